"""Plates, batch dimensions and the forms that a design can take."""

from contextlib import ExitStack

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import truths

import pyro_mmeig
from pyro_mmeig import EIGError, problems

X = torch.tensor([0.5, 1.0, 2.0])
JOINT = truths.linear(X[:, None])
EACH = [truths.linear(x) for x in X]


def scalar(design):
    theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(theta * design, 1.0))


def stacked(design):
    with pyro.plate_stack("batch", design.shape):
        scalar(design)


def exit_stack(design):
    with ExitStack() as stack:
        for i, size in enumerate(reversed(design.shape)):
            stack.enter_context(pyro.plate(f"p{i}", size, dim=-1 - i))
        scalar(design)


def latent_outside(design):
    theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
    with pyro.plate_stack("batch", design.shape):
        pyro.sample("y", dist.Normal(theta * design, 1.0))


def one_plate(design):
    with pyro.plate("designs", design.shape[0]):
        scalar(design)


def broadcasting(design):
    theta = pyro.sample("theta", dist.Normal(torch.zeros(design.shape), 1.0))
    pyro.sample("y", dist.Normal(theta * design, 1.0))


@pytest.mark.parametrize("model", [stacked, exit_stack, latent_outside, one_plate, broadcasting])
def test_batch_of_experiments(check, model):
    assert check(model, X, EACH).diagnostics.batch_shape == (3,)


def sized(design):
    theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
    with pyro.plate("data", len(design)):
        pyro.sample("y", dist.Normal(theta * design, 1.0))


def unsized(design):
    theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
    with pyro.plate("data"):
        pyro.sample("y", dist.Normal(theta * design, 1.0))


def looped(design):
    theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
    for i in pyro.plate("data", len(design)):
        pyro.sample(f"obs_{i}", dist.Normal(theta * design[i], 1.0))


def batch_and_data_plates(design):
    with pyro.plate_stack("batch", design.shape[:-1], rightmost_dim=-2):
        sized_last = pyro.plate("data", design.shape[-1], dim=-1)
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        with sized_last:
            pyro.sample("y", dist.Normal(theta * design, 1.0))


@pytest.mark.parametrize("model", [scalar, sized, unsized, looped, batch_and_data_plates])
def test_one_experiment(check, model):
    check(model, X, JOINT)


def test_batch_plate_beside_a_data_plate_of_the_same_size(check):
    design = torch.stack([X, 2 * X, 3 * X])
    check(batch_and_data_plates, design, [truths.linear(row[:, None]) for row in design])


def test_two_batch_dimensions_and_two_event_dimensions(check):
    design = torch.randn(2, 2, 3, 2)
    truth = [[truths.linear(x) for x in row] for row in design]
    check(problems.linear(), design, truth)


def test_stray_dimension_is_kept_and_can_be_overridden(check):
    check(stacked, X[:, None], [[value] for value in EACH])
    check(stacked, X[:, None], EACH, design_batch_dims=1)
    check(latent_outside, X, JOINT, design_batch_dims=0)


def test_plain_model_takes_a_stack(check):
    check(
        sized, torch.stack([X, 2 * X]), [JOINT, truths.linear(2 * X[:, None])], design_batch_dims=1
    )


@pytest.mark.parametrize(
    ("design", "dtype"),
    [
        (2.0, torch.float32),
        (2, torch.float32),
        ([2.0], torch.float32),
        (np.array([2.0]), torch.float64),
        (np.float64(2), torch.float64),
        (torch.tensor(2), torch.float32),
        (torch.tensor(2.0, dtype=torch.float64), torch.float64),
    ],
)
def test_design_types(check, design, dtype):
    assert check(scalar, design, EACH[2]).value.dtype == dtype


def test_integer_design_in_a_matrix_product(check):
    def model(design):
        w = pyro.sample("w", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(design @ w, 1.0).to_event(1))

    check(model, [[1, 2], [0, 1]], truths.linear([[1, 2], [0, 1]]))


def test_design_indexes_the_prior(check):
    def model(design):
        with pyro.plate_stack("batch", design.shape):
            theta = pyro.sample("theta", dist.Normal(0.0, X[design]))
            pyro.sample("y", dist.Normal(theta, 1.0))

    check(model, torch.arange(3), EACH)


def test_constant_that_varies_across_the_batch_is_refused():
    def model(design):
        with pyro.plate_stack("batch", design.shape):
            theta = pyro.sample("theta", dist.Normal(0.0, X))
            pyro.sample("y", dist.Normal(theta * design, 1.0))

    with pytest.raises(EIGError, match="differs across the batch"):
        pyro_mmeig.eig(model, torch.ones(3))
