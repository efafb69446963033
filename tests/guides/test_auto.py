import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Importance, Predictive, Trace_ELBO
from scipy import integrate, stats

from pyro_mmeig import AutoMultimodalLaplace, EIGError, EIGWarning


def squared(y):
    theta = pyro.sample("theta", dist.Normal(0.3, 1.0))
    pyro.sample("y", dist.Normal(theta**2, 0.1), obs=y)


def mass(low, high):
    def joint(theta):
        return stats.norm.pdf(theta, 0.3) * stats.norm.pdf(4.0, theta**2, 0.1)

    return integrate.quad(joint, low, high)[0]


Y = torch.tensor(4.0)
EVIDENCE = mass(-3, -1) + mass(1, 3)
POSITIVE = mass(1, 3) / EVIDENCE


@pytest.fixture(scope="module")
def guide():
    return AutoMultimodalLaplace(squared, seed=0).fit(Y)


def test_modes_weights_and_evidence(guide):
    assert guide.modes["theta"].tolist() == pytest.approx([2, -2], abs=0.003)
    assert guide.weights.tolist() == pytest.approx([POSITIVE, 1 - POSITIVE], abs=0.002)
    assert guide.covariances.flatten().tolist() == pytest.approx([0.025**2] * 2, rel=0.01)
    assert guide.log_evidence == pytest.approx(math.log(EVIDENCE), abs=0.01)
    draws = guide.sample(20_000, seed=1)["theta"]
    assert (draws > 0).float().mean() == pytest.approx(POSITIVE, abs=0.015)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(guide, parallel):
    draws = Predictive(squared, guide=guide, num_samples=600, parallel=parallel)(None)
    assert (draws["theta"] > 0).float().mean() == pytest.approx(POSITIVE, abs=0.06)
    assert draws["y"].median() == pytest.approx(4.0, abs=0.03)


def test_first_call_inside_predictive_fits():
    guide = AutoMultimodalLaplace(squared)
    draws = Predictive(squared, guide=guide, num_samples=50, return_sites=["theta"])(Y)
    assert draws["theta"].abs().median() == pytest.approx(2, abs=0.03)


def test_importance(guide):
    posterior = Importance(squared, guide, num_samples=300).run(Y)
    assert posterior.get_log_normalizer() == pytest.approx(math.log(EVIDENCE), abs=0.03)
    assert posterior.get_ESS() > 280


@pytest.mark.parametrize("vectorised", [False, True])
def test_elbo_is_close_to_the_evidence(guide, vectorised):
    particles = 20_000 if vectorised else 500
    elbo = Trace_ELBO(particles, max_plate_nesting=0, vectorize_particles=vectorised)
    assert elbo.loss(squared, guide, Y) == pytest.approx(-math.log(EVIDENCE), abs=0.1)


def test_plated_latents_match_the_conjugate_posterior():
    data = torch.tensor([1.0, -0.5, 2.0])

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", 3):
            member = pyro.sample("member", dist.Normal(mean, 1.0))
            pyro.sample("y", dist.Normal(member, 0.5), obs=data)

    prior = np.ones((4, 4)) + np.diag([0, 1, 1, 1])
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag([0, 4, 4, 4]))
    evidence = stats.multivariate_normal(cov=prior[1:, 1:] + np.eye(3) / 4).logpdf(data)
    guide = AutoMultimodalLaplace(model, seed=0).fit()
    mode = torch.cat([guide.modes["mean"], guide.modes["member"][0]])
    np.testing.assert_allclose(mode, covariance[:, 1:] @ (4 * data.numpy()), atol=1e-3)
    np.testing.assert_allclose(guide.covariances[0], covariance, atol=1e-4)
    elbo = Trace_ELBO(4000, max_plate_nesting=1, vectorize_particles=True)
    assert elbo.loss(model, guide) == pytest.approx(-evidence, abs=0.1)


def test_constrained_latents_are_in_the_models_units():
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        pyro.sample("count", dist.Poisson(10 * rate), obs=torch.tensor(300.0))
        pyro.sample("split", dist.Multinomial(300, shares), obs=torch.tensor([30.0, 90, 180]))

    guide = AutoMultimodalLaplace(model, seed=0).fit()
    assert guide.modes["rate"].item() == pytest.approx(302 / 11, rel=1e-3)
    assert guide.covariances[0, 0, 0] == pytest.approx(302 / 121, rel=0.01)
    assert guide.modes["shares"][0].tolist() == pytest.approx([0.102, 0.300, 0.597], abs=0.002)
    assert Importance(model, guide, num_samples=200).run().get_ESS() > 170


def test_a_ring_is_flagged_and_its_draws_are_right():
    def model():
        point = pyro.sample("point", dist.Normal(torch.tensor([0.3, 0.0]), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(point.norm(dim=-1), 0.002), obs=torch.tensor(1.5))

    with pytest.warns(EIGWarning, match="curved ridge"):
        guide = AutoMultimodalLaplace(model, seed=0).fit()
    assert guide.log_evidence == pytest.approx(stats.rice(0.3).logpdf(1.5), abs=0.03)


def test_errors():
    with pytest.raises(EIGError, match="not been fitted"):
        AutoMultimodalLaplace(squared).sample(1)
    with pytest.raises(EIGError, match="obs="):
        AutoMultimodalLaplace(squared).fit(None)
    with pytest.raises(EIGError, match="NaN"):
        AutoMultimodalLaplace(squared).fit(torch.tensor(math.nan))

    def discrete():
        pyro.sample("y", dist.Normal(pyro.sample("k", dist.Bernoulli(0.5)), 1.0), obs=Y)

    with pytest.raises(EIGError, match="continuous latents only"):
        AutoMultimodalLaplace(discrete).fit()
