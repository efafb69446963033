"""Models that differ only in their numbers run one program, each on its own numbers."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_mmeig import eig
from pyro_mmeig.compiler import density
from pyro_mmeig.model.kept import STORE

TABLE = torch.tensor([0.3, 1.7, 4.1, 9.3, 22.0], dtype=torch.float64)


def gain(*slopes, noise=0.11):
    return 0.5 * math.log1p(sum(slope**2 for slope in slopes) / noise**2)


def reading(slope, noise=0.11):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(slope * x, noise))


def parameter(k):
    pyro.clear_param_store()
    pyro.param("slope", TABLE[k], dist.constraints.positive)
    return lambda design: reading(pyro.param("slope") * design), 1.0, gain(TABLE[k])


def weight(k):
    layer = torch.nn.Linear(1, 1, bias=False).double()
    layer.weight.data.fill_(TABLE[k])
    return lambda design: reading(layer(design[None])[0]), 1.0, gain(TABLE[k])


def picks(k):
    return lambda rows: reading(TABLE[rows]), torch.tensor([k, k + 1]), gain(*TABLE[k : k + 2])


def count(k):
    size = 7 * 10**k
    return lambda n: reading(1.0, n.double() ** -0.5), torch.tensor(size), 0.5 * math.log1p(size)


def past_data(k):
    def model(design):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("before", dist.Normal(x, TABLE[k]), obs=TABLE[k] / 3)
        pyro.sample("y", dist.Normal(design * x, 0.11))

    return model, 1.0, gain((1 + TABLE[k] ** -2) ** -0.5)


@pytest.mark.parametrize("kind", [parameter, weight, picks, count, past_data])
def test_new_numbers_reach_an_old_program(kind, check):
    options = {"method": "mnis", "engine": "compiled"}
    check(*kind(0), **options)
    forms = density._form.cache_info().misses
    for k in (3, 1):
        shared = check(*kind(k), **options).value
    assert density._form.cache_info().misses == forms

    density._form.cache_clear()
    STORE.clear()
    assert eig(*kind(1)[:2], seed=0, **options) == shared
