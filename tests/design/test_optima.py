"""Searches whose best designs are known, under each kind of constraint."""

import itertools
import math
import pickle
from concurrent.futures import Executor, Future
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import truths
from scipy import optimize

from pyro_mmeig import (
    EIGError,
    EIGWarning,
    Range,
    SequentialDesign,
    optimize_design,
    problems,
    select_measurements,
)

pytestmark = pytest.mark.usefixtures("closed_forms")
UNIT = dist.Normal(0.0, 1.0)


def regression(features, noise=1.0):
    def model(design):
        matrix = features(design)
        weights = pyro.sample("weights", UNIT.expand(matrix.shape[-1:]).to_event(1))
        pyro.sample("y", dist.Normal(matrix @ weights, noise).to_event(1))

    return model


LINEAR = regression(lambda matrix: matrix)
LINE = regression(lambda x: x[:, None])
CUBIC = regression(lambda x: torch.stack([x**power for power in range(4)], 1), 0.001)
# The D-optimal points for a cubic on [-1, 1].
CUBIC_POINTS = [-1, -(0.2**0.5), 0.2**0.5, 1]
BLENDING = regression(lambda x: torch.cat([x, x * x.roll(1, 1)], 1), 0.001)


def test_a_screening_design_is_orthogonal():
    result = optimize_design(
        problems.linear(), torch.zeros(8, 6), bounds=(-1, 1), restarts=1, seed=0
    )
    assert torch.allclose(result.design.T @ result.design, 8 * torch.eye(6), atol=1e-4)
    assert result.converged


@pytest.mark.parametrize(
    "rules",
    [
        {"bounds": (0, 1), "constraint": optimize.LinearConstraint(np.ones(3), 1, 1)},
        {"constraint": dist.constraints.simplex},
    ],
)
def test_blends_are_the_pure_ones_and_the_halves(rules):
    design = optimize_design(BLENDING, torch.ones(6, 3) / 3, restarts=1, seed=0, **rules).design
    halves = {tuple(row) for row in (2 * design).round(decimals=2).tolist()}
    assert halves == {(2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (1, 0, 1), (0, 1, 1)}


def test_several_linear_constraints_from_a_start_that_breaks_them():
    rules = [SimpleNamespace(A=[[1, 2]], lb=-np.inf, ub=4), SimpleNamespace(A=[1, -1], lb=-9, ub=1)]
    result = optimize_design(LINE, [3.0, 3.0], bounds=(0, 3), constraint=rules, seed=0)
    assert result.design.tolist() == pytest.approx([2, 1], abs=1e-4)


def test_a_total_is_shared_by_water_filling():
    gains = torch.tensor([1.0, 0.5, 0.25, 0.1])
    model = regression(lambda effort: torch.diag(gains * effort.sqrt()))
    result = optimize_design(model, bounds=Range(0, 30, size=4, total=30), seed=0)
    assert result.design.tolist() == pytest.approx([16, 13, 1, 0], abs=0.05)


def test_spaced_runs_cluster_at_the_best_points():
    design = optimize_design(
        CUBIC, bounds=Range(-1, 1, size=8, spacing=0.01), restarts=1, seed=0
    ).design
    assert design.diff().min() > 0.01 - 1e-9
    assert design.view(4, 2).mean(1).tolist() == pytest.approx(CUBIC_POINTS, abs=0.012)


def test_real_fields_beside_a_category():
    def model(plan):
        CUBIC(plan["places"] * plan["gain"] * {"dull": 0.5, "sharp": 1.0}[plan["probe"]])

    space = {"probe": ["dull", "sharp"], "gain": (0.5, 1.0), "places": Range(-1, 1, 4, spacing=0)}
    design = optimize_design(model, bounds=space, restarts=1, seed=0).design
    assert design["probe"] == "sharp" and design["gain"] == 1 and type(design["gain"]) is float
    assert design["places"].tolist() == pytest.approx(CUBIC_POINTS, abs=2e-3)


@pytest.mark.parametrize(
    ("initial", "bounds", "best"),
    [
        ([0.5, 3.0, 1.5], [(0, 1), (2, 5), (1, 2)], [1, 5, 2]),
        ([0.5, 0.5], [(0, 1), (0, 2)], [1, 2]),
        ([0.5, 0.5], ([0, 0], [1, 2]), [1, 2]),
        ([0.5, 3.0], optimize.Bounds([0, 2], [1, 5]), [1, 5]),
    ],
)
def test_bounds_in_scipys_forms(initial, bounds, best):
    assert optimize_design(LINE, initial, bounds=bounds, restarts=0, seed=0).design.tolist() == best


def test_bounds_with_two_readings_keep_low_and_high():
    with pytest.warns(EIGWarning, match=r"read as low=\[0.0, 0.5\].*low=\[0.0, 2.0\]"):
        result = optimize_design(LINE, [0.2, 3.0], bounds=[(0, 0.5), (2, 5)], restarts=0, seed=0)
    assert result.design.tolist() == [2, 5]


def test_a_study_takes_pairs_and_linear_constraints():
    study, rule = SequentialDesign(LINE, seed=0), optimize.LinearConstraint([1, 1, 1], ub=5)
    design = study.suggest(bounds=[(0, 1), (0, 5), (0, 2)], constraint=rule, restarts=0).design
    assert design.tolist() == pytest.approx([0, 5, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (optimize.LinearConstraint([1, 1], 3, 4), "No design meets"),
        (
            [optimize.LinearConstraint([1, 1], 1, 1), optimize.LinearConstraint([2, 2], 3, 3)],
            "No design",
        ),
        (optimize.LinearConstraint([1, 1, 1], 0, 1), "must have 2 columns"),
        ({"type": "eq"}, "A, lb and ub"),
    ],
)
def test_bad_constraints(constraint, message):
    with pytest.raises(EIGError, match=message):
        optimize_design(LINE, [0.5, 0.5], bounds=(0, 1), constraint=constraint)


def test_an_eig_without_a_limit_does_not_converge():
    with pytest.warns(EIGWarning, match="still gaining"):
        result = optimize_design(LINE, [1.0], steps=10, restarts=0, seed=0)
    assert not result.converged and result.design.abs() > 1


def test_a_start_on_a_narrow_peak_is_kept_and_reported():
    model = regression(
        lambda x: (9 * torch.exp(-1e8 * (x - 0.3).square().sum()) + x[:1].sin())[None]
    )
    with pytest.warns(EIGWarning, match="Only one of"):
        result = optimize_design(model, [0.3, 0.3], bounds=(0, 3), restarts=1, seed=0)
    assert result.eig > 0.5 * math.log(82)


def test_a_pool_of_thousands():
    pool = torch.cat([0.4 * torch.rand(5000, 3), torch.eye(3)])
    result = select_measurements(problems.linear(0.1), pool, 3, restarts=1, seed=0)
    assert result.index == [5000, 5001, 5002] and result.converged


def test_runs_are_found_in_a_small_corner_of_wide_bounds():
    def model(times):
        rate = pyro.sample("rate", dist.LogNormal(0.0, 0.5))
        pyro.sample("y", dist.Normal(torch.exp(-rate * times), 0.05).to_event(1))

    result = optimize_design(model, [1e3, 2e3, 5e3], bounds=(0, 86400), restarts=0, seed=0)
    assert result.design.min() > 0.5 and result.design.max() < 1.6


def test_a_spacing_that_just_fits():
    result = optimize_design(LINE, bounds=Range(0, 0.3, size=4, spacing=0.1), restarts=0, seed=0)
    assert result.design.tolist() == pytest.approx([0, 0.1, 0.2, 0.3])


def test_a_budget_gives_the_best_of_all_subsets():
    pool = torch.randn(12, 3) * torch.linspace(0.5, 3, 12)[:, None]
    subsets = [pool[list(rows)] for rows in itertools.combinations(range(12), 4)]
    prices = [float(rows.square().sum()) for rows in subsets]
    budget = float(np.quantile(prices, 0.3))
    best = max(truths.linear(rows) for rows, price in zip(subsets, prices) if price <= budget)
    result = select_measurements(
        problems.linear(), pool, 4, cost=lambda rows: rows.square().sum(), budget=budget, seed=0
    )
    assert truths.linear(result.design) == pytest.approx(best)


def separate(rows):
    """Rows of a price and a gain in nats, each about a latent of its own."""
    LINEAR(rows[:, 2:] * torch.expm1(2 * rows[:, 1:2]).sqrt())


def knapsack(*kinds):
    """A pool with `count` rows of each (count, price, gain)."""
    rows = torch.tensor([kind[1:] for kind in kinds for _ in range(kind[0])], dtype=torch.float64)
    return torch.cat([rows, torch.eye(len(rows))], 1)


def test_a_budget_escapes_both_greedy_choices():
    """By gain, the dearest row comes first, and by gain for its price the third kind does."""
    pool = knapsack((1, 70, 4.0), (2, 49, 3.0), (7, 5, 0.31), (10, 0, 0.01))
    options = {"cost": lambda rows: rows[:, 0].sum(), "budget": 100, "restarts": 0, "seed": 0}
    result = select_measurements(separate, pool, 6, initial=[0, 1], **options)
    assert result.eig == pytest.approx(6.04) and result.cost == 98 and result.converged


def test_a_surcharge_that_few_subsets_pay():
    def cost(rows):
        return rows[:, 0].sum() + 50 * ((rows[:, 1] > 1).sum() == 4)

    pool = knapsack((4, 2, 2.0), (26, 1, 0.5))
    result = select_measurements(separate, pool, 4, cost=cost, budget=9, restarts=0, seed=0)
    assert result.eig == pytest.approx(6.5) and result.cost == 7


def test_single_swaps_under_a_budget_say_that_they_are_weak():
    pool = knapsack((1, 70, 4.0), (2, 49, 3.0), (7, 5, 0.31), (10, 0, 0.01))
    options = {"cost": lambda rows: rows[:, 0].sum(), "budget": 100, "objective": "variance"}
    with pytest.warns(EIGWarning, match="budget rules out"):
        result = select_measurements(separate, pool, 6, initial=[0, 3, 4, 5, 6], seed=0, **options)
    assert not result.converged and result.cost <= 100


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (3, {"bounds": (0, 2), "constraint": lambda x: abs(x.sum() - 3) < 1e-9}, "No design but"),
        (17, {"bounds": Range(0, 1, integer=True)}, "too many"),
    ],
)
def test_a_search_without_gradients_says_when_it_is_weak(size, options, message):
    with pytest.warns(EIGWarning, match=message):
        assert not optimize_design(LINE, torch.ones(size), seed=0, **options).converged


class Copying(Executor):
    """Runs each job at once, as a worker would: from its pickle."""

    jobs = 0

    def submit(self, function, *args):
        self.jobs += b"Climb" in args[0]
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function))(*args))
        return future


def test_restarts_on_an_executor_give_the_same_design():
    options, executor = {"bounds": (-1, 1), "restarts": 1, "seed": 0}, Copying()
    here = optimize_design(CUBIC, torch.zeros(3), **options)
    away = optimize_design(CUBIC, torch.zeros(3), executor=executor, **options)
    assert executor.jobs >= 2 and torch.equal(here.design, away.design)


def test_binary_runs_jump_from_where_there_is_no_gradient():
    def model(doses):
        middle = pyro.sample("middle", dist.Categorical(torch.ones(3)))
        pyro.sample("y", dist.Bernoulli(logits=8 * (doses - middle)).to_event(1))

    result = optimize_design(model, [-4.0, 7.0], bounds=(-5, 8), restarts=0, seed=0)
    assert result.design.sort().values.tolist() == pytest.approx([0.5, 1.5], abs=0.03)
