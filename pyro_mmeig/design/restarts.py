"""Climb a surrogate from one start, by exchange and ascent in turn, here or on an executor."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from pyro_mmeig.design.ascent import adam, lbfgs
from pyro_mmeig.design.regions import Continuum, Pool
from pyro_mmeig.design.search import gain_of
from pyro_mmeig.design.surrogates.base import Surrogate, exchanged, traded
from pyro_mmeig.errors import logger
from pyro_mmeig.runtime import progress
from pyro_mmeig.runtime.budget import Budget
from pyro_mmeig.runtime.sandbox import Parameters, sandbox
from pyro_mmeig.runtime.shipping import received, send

# Rounds after which a search that still gains is given up, and the steps of a round's ascent.
MAX_ROUNDS, _ROUND_STEPS = 12, 40
# Gains below these shares of the value end a restart, and the polish of the best one.
_ROUGH, _FINE = 0.02, 3e-4
# Without noise, a gain is weighed against this much smaller a share.
_NOISELESS = 0.01
# Gradients along the way of an ascent, whose mean gives its gain.
_STATIONS = 8
# The most passes that a polish makes to offer every row of a large pool.
_SWEEPS = 64
# An ascent that loses this share of the value is followed by steps that are this much shorter.
_OVERSHOT, _SHORTER = 0.005, 10
# Runs that are replaced at random to leave a local optimum.
_SHAKEN = 3


@dataclass(frozen=True)
class Schedule:
    """The `steps` and `learning_rate` of `optimize_design`."""

    steps: int | None = None
    rate: float = 0.05

    def rounds(self, length: int) -> tuple[int, int]:
        """The most rounds of ascent, and the steps of each. It takes two to see a search settle."""
        if self.steps is None:
            return MAX_ROUNDS, length
        length = min(length, max(self.steps // 2, 1))
        return self.steps // length, length


@dataclass(frozen=True)
class End:
    """Where a climb ended, and how many of its gradients were not finite."""

    point: Tensor
    settled: bool
    failures: int = 0


@dataclass(frozen=True)
class Climb:
    """One local search. Its end depends on nothing else, wherever it is run.

    Attributes:
        smooth: Whether the gradient may be followed.
        shakes: Without noise or under a budget, how often in a row it may fail to leave an optimum.
        effort: Above one, it polishes a good design with more samples.
    """

    surrogate: Surrogate
    start: Tensor
    stock: Tensor | None
    smooth: bool
    schedule: Schedule
    shakes: int
    seed: int
    parameters: Parameters
    effort: int = 1

    def __call__(self, limits: Budget) -> End:
        with sandbox(self.seed, self.start.device, self.parameters):
            start = self._swept(limits) if self.effort > 1 else self.start
            if self.surrogate.predictor.region.allowance:
                return self._budgeted(start, limits)
            return (self._noisy if self.surrogate.noisy else self._noiseless)(start, limits)

    def _swept(self, limits: Budget) -> Tensor:
        """The start after all of a pool that is too large for one pass has been on offer."""
        surrogate, point = self.surrogate, self.start
        if self.stock is None or not isinstance(surrogate.predictor.region, Pool):
            return point
        parts = self.stock.split(surrogate.stock_per_pass)
        for part in parts[:_SWEEPS] if len(parts) > 2 else ():
            if not limits.stops():
                point = exchanged(surrogate, point, part, 1 + surrogate.noisy)
        return point

    def fingerprint(self) -> Tensor:
        """Numbers by which another process can tell that it has the same model."""
        with sandbox(self.seed, self.start.device, self.parameters):
            return self.surrogate.values(self.start, self.seed)

    def matches(self, fingerprint: Tensor) -> bool:
        """Whether that of the original is this copy's too."""
        return torch.allclose(self.fingerprint(), fingerprint, 1e-6, 1e-9, equal_nan=True)

    def _exchanged(self, surrogate: Surrogate, point: Tensor) -> Tensor:
        return point if self.stock is None else exchanged(surrogate, point, self.stock, self.effort)

    def _ascended(
        self, surrogate: Surrogate, point: Tensor, rate: float, limits: Budget
    ) -> tuple[Tensor, int]:
        region = surrogate.predictor.region
        assert isinstance(region, Continuum)

        def gradients(points: Tensor) -> Tensor:
            return surrogate.gradient(points[0], self.effort)[1][None]

        steps = self.schedule.rounds(_ROUND_STEPS)[1]
        ends, failures = adam(gradients, region, point[None], steps, rate, limits)
        return ends[0], failures

    def _noisy(self, point: Tensor, limits: Budget) -> End:
        """Rounds of exchange and ascent. A polish, or a design without runs, ends by ascent."""
        failures, share = 0, _FINE if self.effort > 1 else _ROUGH
        rounds, settled = self.schedule.rounds(_ROUND_STEPS)[0], self.stock is None
        effort = 1 if settled else self.effort
        level = self.surrogate.values(point, self.seed, effort)
        rate = self.schedule.rate / self.effort
        while rounds and not settled and not limits.stops():
            surrogate, rounds = self.surrogate.near(float(level.mean())), rounds - 1
            trial = swapped = self._exchanged(surrogate, point)
            if self.smooth:
                trial, failed = self._ascended(surrogate, trial, rate, limits)
                failures += failed
            reached = surrogate.values(trial, self.seed, self.effort)
            gain, error = gain_of(reached, level)
            logger.info("A round of exchange gains %.4f ± %.4f", gain, error)
            settled = gain <= max(2 * error, share * abs(float(level.mean())))
            if settled and self.smooth:
                unmoved = surrogate.values(swapped, self.seed, self.effort)
                if _overshot(*gain_of(reached, unmoved), float(unmoved.mean())):
                    trial, reached, rate, settled = swapped, unmoved, rate / _SHORTER, False
                    gain, error = gain_of(reached, level)
            if gain > -error:
                point, level = trial, reached
        if not self.smooth or not settled or (self.stock is not None and self.effort == 1):
            return End(point, settled, failures)
        surrogate = self.surrogate.near(float(level.mean()))
        for _ in range(rounds):
            if limits.stops():
                break
            trial, failed = self._ascended(surrogate, point, rate, limits)
            # The gradient's integral along a short way is far quieter than a difference of values.
            shares = (torch.arange(_STATIONS) + torch.rand(_STATIONS)) / _STATIONS
            stations = point.lerp(trial, shares[:, None])
            rises = [surrogate.gradient(x, self.effort)[1] @ (trial - point) for x in stations]
            first, second = torch.stack(rises).view(-1, 2).T
            gain, failures = float((first + second).mean() / 2), failures + failed
            error = float((first - second).norm()) / _STATIONS
            logger.info("A round of ascent gains %.4f ± %.4f", gain, error)
            # The stations can miss a narrow peak that the way leaves.
            reached, value = surrogate.values(trial, self.seed, effort), float(level.mean())
            if _overshot(gain, error, value) or _overshot(*gain_of(reached, level), value):
                rate /= _SHORTER
                continue
            if gain > -error:
                point, level = trial, reached
            if not gain > max(error, share * abs(float(level.mean()))):
                return End(point, True, failures)
        return End(point, self.stock is not None and not rounds, failures)

    def _local(self, point: Tensor, limits: Budget) -> tuple[Tensor, float, bool]:
        """The nearest point that neither an exchange nor a step can improve."""
        surrogate, region = self.surrogate, self.surrogate.predictor.region
        rounds, steps = self.schedule.rounds(_ROUND_STEPS)
        evaluate = partial(surrogate.gradient, effort=self.effort)
        share = _NOISELESS * (_FINE if self.effort > 1 else _ROUGH)
        value = float(surrogate.values(point, 0, self.effort).nan_to_num(-math.inf))
        for _ in range(3 * MAX_ROUNDS):
            if limits.stops():
                break
            before, trial, calm = value, self._exchanged(surrogate, point), True
            if (reached := float(surrogate.values(trial, 0, self.effort))) > value:
                point, value = trial, reached
            if self.smooth and value - before <= _ROUGH * abs(value):
                if not rounds:
                    break
                assert isinstance(region, Continuum)
                point, value, calm = lbfgs(evaluate, region, point, steps, share / 10, limits)
                rounds -= self.schedule.steps is not None
            if calm and value - before <= 3 * share * abs(value):
                return point, value, True
        return point, value, False

    def _noiseless(self, start: Tensor, limits: Budget) -> End:
        """Iterated local search: a few runs of the best design so far are replaced at random."""
        region, runs = self.surrogate.predictor.region, self.surrogate.predictor.runs
        (point, value, settled), idle = self._local(start, limits), 0
        assert runs is not None
        patience = self.shakes * (settled and len(runs.index) > _SHAKEN)
        while idle < patience and not limits.stops():
            trial, idle = point.clone(), idle + 1
            for row in torch.randperm(len(runs.index))[:_SHAKEN]:
                assert self.stock is not None
                trials = trial.repeat(8, 1)
                trials[:, runs.index[row]] = self.stock[torch.randint(len(self.stock), (8,)), row]
                trial = next(iter(trials[region.contains(trials, runs)]), trial)
            trial, reached, calm = self._local(region.tidied(trial, runs), limits)
            logger.info("A shake leads from %.4f to %.4f", value, reached)
            if reached >= value - 1e-9:
                idle *= reached - value <= _FINE * abs(value)
                point, value, settled = trial, reached, calm
        return End(point, settled)

    def _budgeted(self, start: Tensor, limits: Budget) -> End:
        """Iterated local search, in which a few runs are forced in and the others pay for them."""
        surrogate, stock = self.surrogate, self.stock
        allowance = surrogate.predictor.region.allowance
        assert allowance is not None and stock is not None

        def scored(point: Tensor) -> tuple[Tensor, Tensor]:
            return point, surrogate.values(point, self.seed, self.effort)

        if allowance.excess(start[None]) > 0:
            found = traded(surrogate, start, stock, 0)
            start = torch.tensor(allowance.completed()) if found is None else found
        (point, level), idle = scored(start), 0
        while idle < self.shakes and not limits.stops():
            forced = 1 + idle % min(_SHAKEN, len(point) - 1)
            trial, idle = (
                traded(surrogate.near(float(level.mean())), point, stock, forced),
                idle + 1,
            )
            if trial is not None and not torch.equal(trial, point):
                trial, reached = scored(trial)
                gain, error = gain_of(reached, level)
                logger.info("A trade gains %.4f ± %.4f", gain, error)
                if gain > error:
                    point, level = trial, reached
                    idle *= gain <= max(2 * error, _FINE * abs(float(level.mean())))
        if surrogate.noisy:
            return self._noisy(point, limits)
        point, _, settled = self._local(point, limits)
        return End(point, settled)


def _overshot(gain: float, error: float, value: float) -> bool:
    """Whether an ascent clearly lost ground, which means that its steps were too long."""
    return gain < -3 * error - _OVERSHOT * abs(value)


def run(climbs: Sequence[Climb], executor: Executor | None, limits: Budget) -> list[End]:
    """The end of each climb. Call outside any sandbox.

    Threads would only take turns at Pyro's one handler stack, and workers cannot share a deadline,
    so in those cases the climbs run here. Each then gets its part of the time.
    """
    away = executor is not None and not isinstance(executor, ThreadPoolExecutor)
    futures, ends, whole = [], [], limits.share
    begun = min(float((limits.spent() / limits.limits).max()), whole)
    try:
        for climb in climbs if executor and away and not limits.limited and climbs[1:] else ():
            assert executor is not None
            recognised = partial(climb.matches, climb.fingerprint())
            futures.append(send(executor, partial(climb, Budget()), recognised))
        with progress.stage("searching", "starts", len(climbs)) as stage:
            for stage.done, climb in enumerate(climbs):
                limits.share = begun + (whole - begun) * (stage.done + 1) / len(climbs)
                end = received(futures[stage.done]) if futures else None
                ends.append(end or climb(limits))
    finally:
        limits.share = whole
        for future in futures:
            future.cancel()
    return ends
