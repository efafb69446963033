import copy
import math
import pickle

import adaptive
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import truths
from scipy import special, stats

import pyro_mmeig
from pyro_mmeig import EIGError, EIGWarning, SequentialDesign, problems
from pyro_mmeig.runtime.budget import Budget

UNIT = dist.Normal(0.0, 1.0)
CURVE = adaptive.PSYCHOMETRIC


def play(study, task, trials, seed=0):
    answer = task.subject(np.random.default_rng(seed))[1]
    for _ in range(trials):
        result = study.suggest(task.candidates)
        study.observe(result, answer(result.design))
    return study


def reading(gain):
    pyro.sample("y", dist.Normal(gain * pyro.sample("x", UNIT), 1.0))


@pytest.mark.parametrize(
    ("task", "sizes"),
    [(CURVE, (160, 24, 8)), (adaptive.GAMBLES, (160, 30)), (adaptive.FRINGES, (1500, 48))],
)
def test_picks_and_posterior_match_a_grid(task, sizes):
    study, grid = SequentialDesign(task.model, seed=0), adaptive.Grid(task, *sizes)
    answer, quality, errors = task.subject(np.random.default_rng(0))[1], [], []
    for _ in range(40):
        result, exact = study.suggest(task.candidates), grid.eig()
        quality.append(exact[result.index] / exact.max())
        errors.append(float((result.eig - exact[result.index]) / result.stderr))
        assert result.estimate.method == "shared" and result.reliable
        study.observe(result, y := answer(result.design))
        grid.observe(result.design, y)
    assert np.mean(quality) > 0.97 and np.std(errors) < 2
    for found, mean, sd in zip(study.summary().values(), *grid.moments()):
        assert abs(found.mean - mean) < 0.15 * sd and found.sd == pytest.approx(sd, rel=0.15)
    assert study.information_gained == pytest.approx(grid.information(), abs=0.15)


@pytest.mark.parametrize("seed", range(6))
def test_a_qubit_keeps_its_side_modes(seed):
    task = adaptive.QUBIT
    study, grid = SequentialDesign(task.model, seed=seed), adaptive.Grid(task, 100_000)
    answer = task.subject(np.random.default_rng(seed))[1]
    for time in 1.2 ** torch.arange(36.0, dtype=torch.float64):
        study.observe(time, y := answer(time))
        grid.observe(time, y)
    assert study.posterior.summary()["omega"].sd == pytest.approx(grid.moments()[1][0], rel=0.15)


def test_intervals_hold_the_truth_as_often_as_they_say():
    task, times, held = adaptive.QUBIT, 1.35 ** torch.arange(14.0, dtype=torch.float64), []
    for seed in range(100):
        truth, answer = task.subject(np.random.default_rng(seed))
        study = SequentialDesign(task.model, seed=seed)
        for time in times:
            study.observe(time, answer(time))
        found = study.summary(0.9)["omega"]
        held.append(bool(found.lower <= truth <= found.upper))
    assert 81 <= sum(held) <= 97  # Three standard deviations of a binomial count.


def test_a_study_depends_on_its_rounds_alone(tmp_path):
    study = play(SequentialDesign(CURVE.model, seed=1), CURVE, 30)
    study.save(tmp_path / "study.json")
    loaded = SequentialDesign.load(tmp_path / "study.json", CURVE.model)
    mistyped = copy.deepcopy(study)
    mistyped.observe(-3.0, 0)
    assert mistyped.summary()["threshold"].mean != study.summary()["threshold"].mean
    assert mistyped.undo() == (-3.0, {"y": 0})
    assert study.posterior.effective_sample_size > 1000  # Looking changes nothing.
    twins = [study, loaded, mistyped, pickle.loads(pickle.dumps(study))]
    for twin in [play(twin, CURVE, 20, seed=2) for twin in twins]:
        assert twin.designs == study.designs
        assert twin.summary()["slope"].mean == study.summary()["slope"].mean


def test_undoing_an_earlier_round():
    study = SequentialDesign(reading, seed=0)
    for y in (4.0, 1.0, 2.0):
        study.observe(1.0, y)
    study.undo(0)
    assert study.summary()["x"].mean == pytest.approx(1.0, abs=0.05)
    with pytest.raises(EIGError, match="index"):
        study.undo(2)


@pytest.mark.parametrize("options", [{}, {"engine": "torch"}, {"num_starts": 8}])
def test_the_posterior_follows_the_model(options):
    noise = [1.0]

    def model(gain):
        pyro.sample("y", dist.Normal(gain * pyro.sample("x", UNIT), noise[0]))

    study = SequentialDesign(model, seed=0, **options)
    study.observe(1.0, 2.0)
    assert study.posterior.modes["x"] == pytest.approx(1.0, abs=1e-3)
    noise[0] = 0.5
    assert study.posterior.modes["x"] == pytest.approx(1.6, abs=1e-3)
    study.model = reading
    assert study.posterior.modes["x"] == pytest.approx(1.0, abs=1e-3)


def test_summary_and_information_match_the_closed_form():
    study = SequentialDesign(reading, seed=0)
    assert study.information_gained == 0
    study.observe(3.0, 5.0)
    found, truth = study.summary(0.8)["x"], stats.norm(1.5, 0.1**0.5)
    expected = truth.mean(), truth.std(), *truth.interval(0.8)
    assert [found.mean, found.sd, found.lower, found.upper] == pytest.approx(expected, abs=0.03)
    assert study.information_gained == pytest.approx((0.1 + 2.25 - 1 + math.log(10)) / 2, abs=0.06)
    assert "80% intervals" in repr(study.summary(0.8))


def test_latents_that_are_new_in_every_round():
    def model(spread):
        own = pyro.sample("own", dist.Normal(pyro.sample("x", UNIT), spread))
        pyro.sample("y", dist.Normal(own, 0.6))

    study = SequentialDesign(model, "y", seed=0)
    for y in (1.0, 2.0):
        study.observe(0.8, y)
    assert study.summary()["x"].mean == pytest.approx(1.0, abs=0.03)
    assert study.information_gained == pytest.approx((math.log(3) + 1 / 3) / 2, abs=0.03)
    result = study.suggest([0.8, 2.0])
    assert result.index == 0 and result.estimate.method == "shared"
    assert abs(result.eig - math.log(4 / 3) / 2) < 3 * result.stderr + 0.002
    assert "own in round 2" in study.posterior.sample(1)
    # Its prior around x has the variance 0.64 and its reading 0.36.
    assert study.summary()["own in round 2"].mean == pytest.approx(0.36 * 1 + 0.64 * 2, abs=0.04)


def test_a_skewed_latent_in_each_round():
    def model(level):
        x, own = pyro.sample("x", UNIT), pyro.sample("own", dist.Gumbel(level, 1.0))
        pyro.sample("y", dist.Bernoulli(logits=own - x))

    x, own = np.linspace(-7, 7, 401), np.linspace(-5, 25, 1201)[:, None]
    seen = (stats.gumbel_r.pdf(own) * special.expit(own - x)).sum(0) * stats.norm.pdf(x)
    study = SequentialDesign(model, seed=0)
    study.observe(0.0, 1.0)
    assert study.summary()["x"].mean == pytest.approx(x @ seen / seen.sum(), abs=0.05)


def test_a_reading_far_in_a_rounds_tail_gets_a_finer_grid():
    def model(mean):
        x, own = pyro.sample("x", UNIT), pyro.sample("own", dist.Exponential(1 / mean))
        pyro.sample("y", dist.Normal(x + own, 0.4))

    x, study = np.linspace(-6, 6, 1201), SequentialDesign(model, seed=0)
    prior = posterior = stats.norm.pdf(x) / stats.norm.pdf(x).sum()
    for y in (0.5, 3.9):
        study.observe(1.0, y)
        posterior = posterior * stats.exponnorm.pdf(y, 2.5, x, 0.4)
    assert study.information_gained == pytest.approx(stats.entropy(posterior, prior), abs=0.04)


@pytest.mark.parametrize("seed", range(3))
def test_a_posterior_mode_in_which_many_rounds_lapsed(seed):
    """Each lapse has the prior chance 0.1, so hardly any start lies near a mode with four."""
    levels = torch.tensor([1.0, 0.4, 1.8, 1.2, 1.4, 0.8, 3.2])
    seen = torch.tensor([1.0, 0.0, 1.0, 0.0, 1.0, 1.0, 0.0])
    shifts, spreads = torch.tensor([0.0, 3.0]), torch.tensor([0.1, 0.5])
    jitter = dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.9, 0.1])), dist.Normal(shifts, spreads)
    )

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.5))
        with pyro.plate("rounds", len(seen)):
            logits = 4 * (levels + pyro.sample("own", jitter) - x)
            pyro.sample("y", dist.Bernoulli(logits=logits), obs=seen)

    x, own = torch.linspace(-6, 8, 701), torch.linspace(-1, 6, 701)
    logits = 4 * (levels[:, None, None] + own - x[:, None])
    chances = ((2 * seen - 1)[:, None, None] * logits).sigmoid() @ jitter.log_prob(own).softmax(0)
    weights = (chances.log().sum(0) - x**2 / 4.5).softmax(0)
    found = pyro_mmeig.AutoMultimodalLaplace(model, seed=seed).fit().sample(20_000)["x"]
    assert float(found.mean()) == pytest.approx(float(weights @ x), abs=0.04)


def test_a_grid_that_is_too_coarse_for_a_rounds_latent_is_not_used():
    def model(spread):
        own = pyro.sample("own", dist.Normal(pyro.sample("x", UNIT), spread))
        pyro.sample("y", dist.Normal(own, 0.01))

    study = SequentialDesign(model, "y", seed=0)
    result = study.suggest([1.0, 2.0])
    assert result.estimate.method != "shared"
    assert abs(result.eig - math.log(2) / 2) < 3 * result.stderr + 1e-3
    study.observe(result, 1.0)
    with pytest.raises(EIGError, match="summary"):
        _ = study.information_gained


def test_excluding_candidates():
    study, gains = SequentialDesign(reading, seed=0), [0.1, 0.3, 0.6, 0.9]
    assert study.suggest(gains, exclude=[3]).index == 2
    for index in (3, 2, 1, 0):
        result = study.suggest(gains, repeats=False)
        assert result.index == index
        study.observe(result.design, 0.0)
    with pytest.raises(EIGError, match="Every candidate"):
        study.suggest(gains, repeats=False)


def test_candidates_that_change_in_place_are_noticed():
    study, gains = SequentialDesign(reading, seed=0), torch.tensor([0.1, 0.5])
    assert study.suggest(gains).index == 1
    gains[0] = 1.0
    assert study.suggest(gains).index == 0


def test_bounds_are_searched_on_the_draws():
    study = SequentialDesign(CURVE.model, seed=0)
    result = study.suggest(bounds=(-40.0, 0.0))
    assert result.estimate.method == "shared"
    assert result.eig > 0.95 * adaptive.Grid(CURVE, 160, 24, 8).eig().max()


def test_precise_data_go_to_the_full_estimator():
    result = SequentialDesign(problems.quadratic(0.1), seed=0).suggest([0.1, 1.0])
    assert result.index == 1 and result.estimate.method == "mnis"
    assert abs(result.eig - truths.quadratic(1.0, 0.1)) < 3 * result.stderr + 0.03


@pytest.mark.parametrize("targets", [None, "threshold"])
def test_a_batch_is_scored_in_one_pass(check, targets):
    grid = adaptive.Grid(CURVE, 200, 20, 5)
    chances = np.stack([grid.chances(level) for level in CURVE.candidates]).reshape(41, 200, -1)
    chances = chances.mean(2) if targets else chances.reshape(41, -1)
    truth = [truths.tabulated(np.stack([p, 1 - p], 1)) for p in chances]
    arguments = CURVE.model, CURVE.candidates, truth, "y", targets
    assert check(*arguments, slack=0.003, design_batch_dims=1).method == "shared"


def test_small_counts_with_a_discrete_nuisance(check):
    def model(dose):
        logit = pyro.sample("x", UNIT) * dose + pyro.sample("batch", dist.Bernoulli(0.3))
        pyro.sample("y", dist.Binomial(5, logits=logit))

    doses, x = np.linspace(0.2, 2, 8), truths.quantiles(stats.norm(), 2000)[:, None]

    def table(logits):
        return stats.binom.pmf(np.arange(6), 5, special.expit(logits))

    truth = [truths.tabulated(0.7 * table(x * d) + 0.3 * table(x * d + 1)) for d in doses]
    assert check(model, doses, truth, "y", "x", slack=0.005, design_batch_dims=1).method == "shared"


def test_a_parameter_out_of_range_is_not_hidden_by_shared_draws():
    def model(gain):
        pyro.sample("y", dist.Bernoulli(gain * pyro.sample("p", dist.Uniform(0.0, 1.0))))

    with pytest.warns(pyro_mmeig.EIGWarning, match="invalid parameter"):
        pyro_mmeig.eig(model, torch.linspace(0.5, 1.3, 9), design_batch_dims=1, seed=0)


def test_a_deadline_that_cuts_a_race_short_keeps_its_leader(monkeypatch):
    def model(gain):
        pyro.sample("y", dist.Bernoulli(logits=gain * pyro.sample("x", UNIT)))

    monkeypatch.setattr(Budget, "refuses", lambda self, cost: True)
    assert SequentialDesign(model, seed=0).suggest(torch.linspace(0, 3, 500)).design > 2.9


def test_a_deadline_holds_while_a_long_list_is_screened():
    def model(gain):
        pyro.sample("y", dist.Normal(gain * pyro.sample("x", UNIT), 1.0))

    with pytest.warns(EIGWarning, match="never scored"):
        study = SequentialDesign(model, seed=0, max_seconds=1e-6)
        result = study.suggest(torch.linspace(0, 3, 5000))
    assert result.design > 2.8 and len(result.history[0].designs) < 100
