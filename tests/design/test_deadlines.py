"""The clock is replaced by one that ticks with the work, so nothing here depends on the machine."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import truths

import pyro_mmeig
from pyro_mmeig import EIGError, EIGWarning, problems
from pyro_mmeig.design.surrogates.table import Table
from pyro_mmeig.methods.nested import chunk
from pyro_mmeig.runtime import budget
from pyro_mmeig.runtime.budget import Budget


@pytest.fixture
def clock(monkeypatch):
    """One millisecond passes for each outer sample."""

    class Clock:
        now = 0.0

        def perf_counter(self):
            return self.now

    clock, work = Clock(), chunk.Chunk.__call__

    def timed(self):
        clock.now += self.count / 1000
        return work(self)

    monkeypatch.setattr(budget, "time", clock)
    monkeypatch.setattr(chunk.Chunk, "__call__", timed)
    return clock


def test_estimates_stop_in_time_without_bias(clock):
    errors = []
    for seed in range(12):
        clock.now = 0.0
        result = pyro_mmeig.estimate(problems.sine(), 3.5, tol=1e-4, max_seconds=1.5, seed=seed)
        assert 1.2 < clock.now <= 1.5 and result.diagnostics.stopped_early
        errors.append(float((result.value - truths.sine(3.5)) / result.stderr))
    assert abs(np.mean(errors)) < 1 and np.std(errors) < 2


def test_a_distant_deadline_changes_nothing(clock):
    result = pyro_mmeig.estimate(problems.sine(), 3.5, max_seconds=1000, seed=0)
    assert result.value == pyro_mmeig.eig(problems.sine(), 3.5, seed=0)
    assert not result.diagnostics.stopped_early


def test_a_gradient_search_fits_its_schedule_in(clock):
    result = pyro_mmeig.optimize_design(
        problems.sine(), 3.0, bounds=(2.5, 4), max_seconds=5, method="mnis", seed=0
    )
    assert result.stopped_early and 2.5 < clock.now <= 5
    assert truths.sine(float(result.design)) > truths.sine(3.0)


def test_a_gradient_search_still_looks_beyond_its_start(clock):
    def two_hills(place):
        gain = 0.3 * torch.exp(-20 * (place - 0.5) ** 2) + torch.exp(-((place - 3.5) ** 2))
        pyro.sample("y", dist.Normal(gain * pyro.sample("x", dist.Normal(0.0, 1.0)), 0.3))

    result = pyro_mmeig.optimize_design(
        two_hills, 0.5, bounds=(0, 5), max_seconds=12, method="mnis", seed=0
    )
    assert result.stopped_early and clock.now <= 12 and abs(result.design - 3.5) < 0.3


@pytest.mark.filterwarnings("ignore::pyro_mmeig.EIGWarning")
@pytest.mark.parametrize("seconds", [3, 10])
def test_scoring_the_starts_of_a_search_counts_against_its_deadline(clock, monkeypatch, seconds):
    values = Table.values

    def timed(self, point, seed, effort=1):
        clock.now += 0.5 * effort
        return values(self, point, seed, effort)

    monkeypatch.setattr(Table, "values", timed)
    result = pyro_mmeig.optimize_design(
        problems.sine(), 3.0, bounds=(2.5, 4), max_seconds=seconds, seed=0
    )
    assert result.stopped_early and clock.now <= seconds


def test_a_subset_is_completed_in_time(clock):
    def line(places):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(slope * places, 0.01).to_event(1))

    with pytest.warns(EIGWarning, match="never scored"):
        result = pyro_mmeig.select_measurements(
            line, torch.linspace(0.1, 1, 40), 8, max_seconds=0.4, method="mnis", seed=0
        )
    exact = 0.5 * torch.log1p(result.design.square().sum() / 0.01**2)
    assert len(set(result.index)) == 8 and result.stopped_early and clock.now < 0.5
    assert result.to_frame().chosen.sum() == 1
    assert abs(result.eig - exact) < 4 * result.stderr + 0.03


def test_bounds_need_be_no_closer_than_the_time_allows(clock):
    result = pyro_mmeig.estimate(problems.sine(), 3.5, tol=1e-5, max_seconds=1.5, seed=0)
    assert result.reliable and result.diagnostics.num_samples > 1000


def test_a_race_says_what_it_never_reached(clock):
    with pytest.warns(EIGWarning, match="never scored"):
        result = pyro_mmeig.best_design(
            problems.quadratic(0.1), torch.linspace(0.01, 1, 200), max_seconds=2, seed=0
        )
    assert result.stopped_early and clock.now <= 2 and result.design > 0.7


def test_a_deadline_must_be_positive():
    with pytest.raises(EIGError, match="max_seconds"):
        pyro_mmeig.eig(problems.sine(), 3.5, max_seconds=0)


@pytest.mark.parametrize("note", ["", "The library chose this limit."])
def test_compiling_counts_only_against_a_limit_that_the_caller_set(note, monkeypatch):
    budget = Budget(1000.0)
    budget.note, budget.start = note, budget.start - 2000
    monkeypatch.setattr(Budget, "compiling", Budget.compiling + 2000)
    assert budget.stops() == (not note)
