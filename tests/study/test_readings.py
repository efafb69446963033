"""Real-valued, censored and count outcomes are scored on a study's draws."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import standard_tasks
import torch
import truths
from scipy import special, stats

from pyro_mmeig import SequentialDesign

UNIT = dist.Normal(0.0, 1.0)
X = truths.quantiles(stats.norm(), 1000)[:, None]


def binned(family, edges):
    return truths.tabulated(np.diff(family.cdf(edges), prepend=0, append=1))


END = standard_tasks.Clipped.END_LOGIT
OUTCOMES = {
    "normal": (lambda x: dist.Normal(3 * x, 1.0), lambda: math.log(10) / 2),
    "lognormal": (lambda x: dist.LogNormal(x, 0.5), lambda: math.log(5) / 2),
    "precise": (lambda x: dist.Normal(x, 1e-6), lambda: math.log(1e6)),
    "precise and folded": (lambda x: dist.Normal(x.abs(), 1e-4), lambda: math.log(1e4 / 2)),
    "two numbers": (
        lambda x: dist.Normal(torch.stack([x, -2 * x]), 1.0).to_event(1),
        lambda: math.log(6) / 2,
    ),
    "changing noise": (
        lambda x: dist.Normal(x, (x / 4).exp()),
        lambda: binned(stats.norm(X, np.exp(X / 4)), np.linspace(-8, 14, 500)),
    ),
    "heavy tails": (
        lambda x: dist.StudentT(3.0, x, 0.5),
        lambda: binned(stats.t(3, X, 0.5), np.linspace(-15, 15, 800)),
    ),
    "censored": (
        lambda x: standard_tasks.Clipped(10 * x, torch.tensor(0.5)),
        lambda: binned(stats.norm(10 * X, 0.5), np.linspace(-END, END, 400)),
    ),
    "few counts": (
        lambda x: dist.Poisson((x / 2).exp()),
        lambda: binned(stats.poisson(np.exp(X / 2)), np.arange(30)),
    ),
    "many counts": (
        lambda x: dist.Poisson(1e4 + 200 * x),
        lambda: binned(stats.poisson(1e4 + 200 * X), np.arange(8500, 11500, 10)),
    ),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_the_eig_is_right(name):
    family, truth = OUTCOMES[name]

    def model(gain):
        pyro.sample("y", family(gain * pyro.sample("x", UNIT)))

    result = SequentialDesign(model, seed=0).suggest([0.3, 1.0, 0.6])
    assert result.index == 1 and result.estimate.method == "shared" and result.reliable
    assert abs(result.eig - truth()) < 3 * result.stderr + 0.01 * truth()


def test_the_bounds_hold_for_a_precise_reading_with_heavy_tails():
    def model(noise):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Cauchy(0.0, 1.0)), noise))

    truth = stats.cauchy.entropy() - stats.norm(0, 1e-4).entropy()
    found = [SequentialDesign(model, seed=seed).suggest([1e-4]).estimate for seed in range(4)]
    assert {each.method for each in found} == {"shared"}
    assert np.mean([e.lower for e in found]) < truth < np.mean([e.upper for e in found])


def test_precise_readings_in_a_row():
    def model(noise):
        pyro.sample("y", dist.Normal(pyro.sample("x", UNIT), noise))

    study, precision = SequentialDesign(model, seed=0), 1.0
    for noise in (0.5, 1e-3, 1e-6, 1e-6):
        result, truth = study.suggest([noise]), math.log1p(noise**-2 / precision) / 2
        assert result.estimate.method == "shared"
        assert abs(result.eig - truth) < 3 * result.stderr + 0.01 * truth
        study.observe(result, 0.7)
        precision += noise**-2
    assert study.summary()["x"].sd == pytest.approx(precision**-0.5, rel=0.08)


def test_a_long_list_is_screened_without_losing_the_best():
    """The widest outcome is a coin's worth, so the highest ceilings are not the best designs."""

    def model(design):
        x = pyro.sample("x", UNIT)
        pyro.sample(
            "y", dist.Normal(torch.where(design > 0, 8 * design * x.sign(), design * x), 1.0)
        )

    result = SequentialDesign(model, seed=0).suggest(torch.linspace(-3, 1, 1200))
    assert result.design < -2.9 and result.eig == pytest.approx(math.log(10) / 2, abs=0.05)


def test_a_narrow_peak_is_found_beside_an_earlier_design():
    def model(setting):
        near = torch.exp(-(((setting - 0.4) / 0.002) ** 2).sum())
        pyro.sample("y", dist.Bernoulli(logits=6 * near * pyro.sample("x", UNIT)))

    study = SequentialDesign(model, seed=0)
    study.observe([0.403, 0.398], 1)
    weights, chances = special.expit(6 * math.exp(-3.25) * X[:, 0]), special.expit(6 * X[:, 0])
    yes, noise = (
        np.average(v, weights=weights) for v in (chances, stats.bernoulli.entropy(chances))
    )
    assert study.suggest(bounds=(0.0, 1.0)).eig > 0.85 * (stats.bernoulli.entropy(yes) - noise)
