import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import truths
from scipy import special, stats

import pyro_mmeig
from pyro_mmeig import EIGError, SequentialDesign, problems

UNIT = dist.Normal(0.0, 1.0)
NORMAL = truths.quantiles(stats.norm())


def trend(day):
    with pyro.plate_stack("designs", day.shape):
        level, slope = pyro.sample("level", UNIT), pyro.sample("slope", UNIT)
        ahead = pyro.deterministic("ahead", level + 2 * slope, event_dim=0)
        pyro.deterministic("growth", ahead.exp(), event_dim=0)
        pyro.deterministic("ends", torch.stack([level, ahead], -1), event_dim=1)
        pyro.sample("rising", dist.Delta((slope > 0).to(slope)))
        pyro.sample("y", dist.Normal(level + slope * day, 0.3))


def explained(day):
    return (1 + 2 * day) ** 2 / (5 * (1.09 + day**2))


def of_a_sign(explained):
    """About the sign of a normal quantity, when this share of its variance is learnt."""
    p = special.ndtr(NORMAL * math.sqrt(explained / (1 - explained)))
    return math.log(2) - (special.entr(p) + special.entr(1 - p)).mean()


@pytest.mark.parametrize("target", ["ahead", "growth"])
def test_a_forecast_has_a_lower_bound_only(check, target):
    days = np.array([1.0, 2.0])
    result = check(trend, days, -np.log(1 - explained(days)) / 2, "y", target)
    assert result.upper.isposinf().all() and result.lower.isfinite().all()
    assert result.diagnostics.target_labels == (target,)


@pytest.mark.parametrize("targets", ["ends", ["level", "ahead"]])
def test_several_computed_quantities(check, targets):
    check(trend, 1.0, truths.linear([1, 1], 0.3), "y", targets)


def test_a_contrast_that_is_measured_very_precisely(check):
    def model(noise):
        arms = pyro.sample("arms", UNIT.expand([3]).to_event(1))
        pyro.sample("y", dist.Normal(pyro.deterministic("gap", arms[0] - arms[1]), noise))

    check(model, 1e-3, math.log(1 + 2e6) / 2, "y", "gap")


@pytest.mark.parametrize("size", [4.0, 1e6])
def test_who_wins(check, size):
    def model(size):
        lean = pyro.sample("lean", UNIT.expand([3]).to_event(1))
        pyro.deterministic("winner", lean.sum(-1) > 0)
        pyro.sample("poll", dist.Normal(lean[..., 0], size.rsqrt()))

    truth = of_a_sign(size / (1 + size) / 3)
    result = check(model, size, truth, "poll", "winner", slack=0.003)
    assert result.lower - 3 * result.stderr < truth < result.upper + 3 * result.stderr


def test_a_function_of_discrete_latents(check):
    def model(slip):
        die = pyro.sample("die", dist.Categorical(torch.ones(6)))
        pyro.deterministic("high", die > 3)
        pyro.sample("y", dist.Bernoulli(die / 5 * (1 - slip)))

    chances = np.array([0.3, 0.9]) * 0.9
    truth = truths.tabulated(np.stack([chances, 1 - chances], 1), [2 / 3, 1 / 3])
    check(model, 0.1, truth, "y", "high", slack=0.003)


def test_searches_and_studies_take_computed_targets():
    assert pyro_mmeig.best_design(trend, [0.0, 2.0, 9.0], "y", "ahead", seed=0).index == 1
    best = pyro_mmeig.optimize_design(trend, 0.5, "y", "rising", bounds=(0, 2), seed=0)
    assert best.design > 1.8
    study = SequentialDesign(trend, "y", "ahead", seed=0)
    study.observe(2.0, 1.0)
    assert study.summary()["ahead"].mean == pytest.approx(5 / 5.09, abs=0.03)
    again = study.suggest([2.0])
    assert abs(again.eig - math.log(1 + 5 / 5.09) / 2) < 3 * again.stderr + 0.01
    first = SequentialDesign(trend, "y", "rising", seed=0).suggest([0.0, 1.0])
    assert first.index == 1 and abs(first.eig - of_a_sign(1 / 2.09)) < 3 * first.stderr + 0.01


def test_an_undefined_target_is_refused():
    def model(noise):
        x = pyro.sample("x", UNIT)
        pyro.deterministic("root", x.sqrt())
        pyro.sample("y", dist.Normal(x, noise))

    with pytest.raises(EIGError, match="NaN or infinite"):
        pyro_mmeig.eig(model, 1.0, "y", "root")


def noisy(outcome, noise=UNIT):
    def model(gain):
        signal = gain * pyro.sample("signal", UNIT)
        pyro.sample("y", dist.Delta(outcome(signal, pyro.sample("noise", noise))))

    return model


@pytest.mark.parametrize(
    "outcome", [torch.add, lambda s, n: (s - n).exp(), lambda s, n: ((s + n) / 4).sigmoid()]
)
def test_noise_that_is_written_as_a_latent(check, outcome):
    result = check(noisy(outcome), 2.0, math.log(5) / 2, "y", "signal")
    assert result.upper.isfinite()


def test_such_noise_of_another_family_and_in_a_study(check, tmp_path):
    model = noisy(torch.add, dist.Laplace(0.0, 0.1))
    check(model, 1.0, truths.additive(NORMAL, 0.1, stats.laplace, reach=20), "y", "signal")
    study = SequentialDesign(noisy(torch.add), "y", "signal", seed=0)
    for y in (1.0, 2.0):
        study.observe(1.0, y)
    study.save(tmp_path / "study.json")
    found = SequentialDesign.load(tmp_path / "study.json", study.model).summary()
    assert list(found) == ["signal"] and found["signal"].mean == pytest.approx(1.0, abs=0.04)


@pytest.mark.parametrize("outcome", [lambda s, n: s + n**3, lambda s, n: (s + n).clamp(max=4)])
def test_noise_that_cannot_be_solved_for(outcome):
    with pytest.warns(pyro_mmeig.EIGWarning, match="only a lower bound"):
        assert 0 < pyro_mmeig.eig(noisy(outcome), 1.0, "y", "signal", seed=0, N=64) < 2
    with pytest.raises(EIGError, match="Write the noise as") as caught:
        pyro_mmeig.eig(noisy(outcome), 1.0, "y", "signal", method="mnis")
    assert "infinite" not in str(caught.value)


def rivals(x, odds=0.5):
    if pyro.sample("curved", dist.Bernoulli(odds)):
        mean = pyro.sample("bend", dist.Normal(3.0, 1.0)) * x**2
    else:
        mean = pyro.sample("slope", UNIT) * x
    pyro.sample("y", dist.Normal(mean, 0.5))


@pytest.mark.parametrize("odds", [0.5, 0.01])
def test_rival_models(check, odds):
    def model(x):
        rivals(x, odds)

    truth = truths.additive(3.0 * (np.arange(1000) < 1000 * odds), 1.25**0.5)
    check(model, 1.0, truth, "y", "curved", slack=0.005)
    check(model, 1.0, truth + math.log(5) / 2)


def test_sampling_does_not_stop_before_a_rare_case_has_come_up():
    def model(size):
        rare = pyro.sample("rare", dist.Bernoulli(0.005))
        pyro.sample("y", dist.Normal(size * rare, 1.0))

    truth = truths.additive(8.0 * (np.arange(1000) < 5), 1.0)
    for seed in range(20):
        result = pyro_mmeig.estimate(model, 8.0, seed=seed)
        assert abs(result.value - truth) < 4 * result.stderr + 0.003


def test_a_study_gives_each_rival_its_probability():
    study = SequentialDesign(rivals, "y", "curved", seed=0)
    assert study.suggest([0.1, 1.0]).index == 1
    study.observe(1.0, 2.0)
    odds = stats.norm.pdf(2, [0, 3], 1.25**0.5)
    found = study.summary()["curved"].probabilities
    assert [found[0], found[1]] == pytest.approx(odds / odds.sum(), abs=0.02)


def test_a_branch_on_a_continuous_latent(check):
    def model(noise):
        x = pyro.sample("x", UNIT)
        mean = pyro.sample("other", dist.Normal(20.0, 1.0)) if x > 0 else x
        pyro.sample("y", dist.Normal(mean, noise))

    means = np.concatenate([-np.abs(NORMAL), 20 + NORMAL])
    check(model, 0.5, truths.additive(means, 0.5))


def test_expected_precision_matches_the_closed_form():
    days = np.array([1.0, 2.0])
    found = pyro_mmeig.expected_precision(trend, days, "y", ["ahead", "slope"], level=0.8, seed=0)
    widths = 2 * stats.norm.ppf(0.9)
    for name, prior, share in (
        ("ahead", 5, explained(days)),
        ("slope", 1, days**2 / (1.09 + days**2)),
    ):
        each, sd = found[name], np.sqrt(prior * (1 - share))
        before = torch.stack([each.prior_sd, each.prior_width / widths])
        np.testing.assert_allclose(before, prior**0.5, rtol=0.01)
        np.testing.assert_allclose(torch.stack([each.sd, each.width / widths]), [sd, sd], rtol=0.02)
        assert each.reliable.all() and (each.sd_stderr < 0.02 * each.sd).all()
    assert repr(found).count("slope") == len(days)


def test_precision_counts_every_mode():
    # The data fix each size and no sign, so the deviation is the mean size.
    found = pyro_mmeig.expected_precision(problems.quadratic(0.05), 1.0, seed=0)["theta"]
    assert ((found.sd - 5).abs() < 3 * found.sd_stderr + 0.05).all() and found.reliable.all()


@pytest.mark.parametrize(("weight", "noise"), [(0.003, 0.02), (0.0003, 0.02), (0.001, 1.0)])
def test_precision_counts_a_light_distant_mode(weight, noise):
    # The reading says nothing of which side the latent is on, and the sides are 30 apart.
    def model(sd):
        side = dist.Categorical(torch.tensor([1 - weight, weight]))
        x = pyro.sample("x", dist.MixtureSameFamily(side, dist.Normal(torch.tensor([0, 30.0]), 1)))
        pyro.sample("y", dist.Normal(torch.where(x > 15, x - 30, x), sd))

    found = pyro_mmeig.expected_precision(model, noise, seed=0)["x"]
    truth = math.sqrt(30**2 * weight * (1 - weight) + noise**2 / (1 + noise**2))
    assert found.reliable and float(found.sd) == pytest.approx(truth, rel=0.03)


def test_least_variance_is_not_most_information():
    def model(squared):
        x = pyro.sample("x", UNIT)
        pyro.sample("y", dist.Normal(torch.where(squared > 0, 50 * x**2, x), 0.5))

    assert pyro_mmeig.best_design(model, [0.0, 1.0], seed=0).index == 1
    result = pyro_mmeig.best_design(model, [0.0, 1.0], objective="variance", seed=0)
    assert result.index == 0 and result.eig == pytest.approx(math.log(5) / 2, abs=0.06)
    assert result.to_frame()["variance"].tolist() == pytest.approx([0.2, 1.0], rel=0.1)
