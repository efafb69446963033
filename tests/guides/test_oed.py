import pyro
import pyro.distributions as dist
import pytest
import torch
import truths
from pyro.contrib.oed.eig import posterior_eig, vnmc_eig

from pyro_mmeig import EIGError, oed_guide, problems

# The gains have a spread of about 1.5 nats, so 2000 samples give a standard error of 0.035.
N, CLOSE = 2000, 0.13


def test_vnmc_with_eight_modes_and_batched_designs():
    model, designs = problems.quadratic(1.0), torch.tensor([0.5, 1.0])
    value = vnmc_eig(model, designs, "y", "theta", (N, 20), 0, oed_guide(model), None)
    assert value.tolist() == pytest.approx([truths.quadratic(x, 1.0) for x in (0.5, 1)], abs=CLOSE)


def test_posterior_eig_with_eight_modes():
    model = problems.quadratic(0.1)
    value = posterior_eig(model, torch.ones(1), "y", "theta", N, 0, oed_guide(model), None)
    assert value.item() == pytest.approx(truths.quadratic(1.0, 0.1), abs=CLOSE)


def two_sites(design):
    with pyro.plate_stack("batch", design.shape[:-1]):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        level = pyro.sample("level", dist.LogNormal(0.0, 1.0))
        mean = slope[..., None] * design + level.log()[..., None]
        pyro.sample("y", dist.Normal(mean, 0.1).to_event(1))


DESIGNS = torch.tensor([[[1.0, 1.1], [-1.0, 1.0]], [[0.0, 3.0], [2.0, 2.0]]])
JOINT = torch.tensor(
    [[truths.linear(torch.stack([d, d**0], 1), 0.1) for d in row] for row in DESIGNS]
).float()


def test_several_correlated_sites():
    guide, targets = oed_guide(two_sites), ["slope", "level"]
    upper = vnmc_eig(two_sites, DESIGNS, "y", targets, (N, 10), 0, guide, None)
    lower = posterior_eig(two_sites, DESIGNS, "y", targets, N, 0, guide, None)
    torch.testing.assert_close(upper, JOINT, atol=CLOSE, rtol=0)
    torch.testing.assert_close(lower, JOINT, atol=CLOSE, rtol=0)


def test_posterior_eig_marginalises_a_nuisance():
    value = posterior_eig(two_sites, DESIGNS, "y", "slope", N, 0, oed_guide(two_sites), None)
    truth = JOINT - truths.linear([[1], [1]], 0.1)
    torch.testing.assert_close(value, truth, atol=CLOSE, rtol=0)


def test_model_without_plates_is_refused():
    def plain(design):
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(0.0, 1.0)) * design, 1.0))

    with pytest.raises(EIGError, match="plate"):
        vnmc_eig(plain, torch.ones(2), "y", "theta", (10, 5), 0, oed_guide(plain), None)
