"""What the design tools share: racing some designs, and scoring the winner afresh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.design.objective import Objective
from pyro_mmeig.design.regions import Region
from pyro_mmeig.design.result import DesignResult, DesignStep, Ledger
from pyro_mmeig.estimation import verdict
from pyro_mmeig.estimation.collect import collect
from pyro_mmeig.estimation.driver import Driver
from pyro_mmeig.estimation.estimates import Estimates, Report
from pyro_mmeig.estimation.method import Task
from pyro_mmeig.estimation.problem import Problem
from pyro_mmeig.estimation.question import Quantity, Question
from pyro_mmeig.estimation.racing import Race, RaceResult
from pyro_mmeig.methods import METHODS
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.runtime.sandbox import derive_seed, sandbox

# On shared random numbers, estimates this close come from one and the same experiment.
_SAME = 1e-9
# The share of a deadline that goes to the choice. The rest is for measuring it.
_CHOOSING = 0.75
# A lead of this many nats can be shown with less effort than a race's first round takes.
_WIDE = 3.0
# The tolerances that are tried for that in turn, as shares of the lead.
_LOOSE = (1 / 2, 1 / 3, 1 / 6)
# A race does not tell apart designs that differ by less than this share.
_MATTERS = 0.01
# The best end is a lone find if all others trail it by this share, and by this many nats.
_APART, _APART_NATS = 0.03, 0.02


def gain_of(after: Tensor, before: Tensor) -> tuple[float, float]:
    """The mean and standard error of paired differences. Any value beats an undefined one."""
    gains = (after.nan_to_num(-math.inf) - before.nan_to_num(-math.inf)).nan_to_num(-1e300)
    error = float(gains.std().nan_to_num(0.0, 0.0)) if len(gains) > 1 else 0.0
    return float(gains.mean()), error / math.sqrt(len(gains))


def lead(values: Tensor) -> float:
    """How far the first of some ranked estimates [ends, replicates] is ahead, if that is far."""
    if len(values) < 2:
        return 0.0
    gain, error = gain_of(values[0], values[1])
    return gain if gain > 3 * error + max(_APART * float(values[0].mean()), _APART_NATS) else 0.0


@dataclass(frozen=True)
class Choice:
    """The winner among some designs, how many others are in doubt, and its last estimate."""

    designs: Designs
    winner: int
    doubtful: int
    estimate: Estimates

    @property
    def design(self) -> Any:
        """The winner, in the user's form."""
        return self.designs.given(self.winner)

    @property
    def exact(self) -> bool:
        """Whether its estimate has no error."""
        found = self.estimate
        return bool(found.lower[0] == found.upper[0] and found.stderr[0] == 0)

    def misses(self, value: float, margin: float) -> bool:
        """Whether a value is clearly further than `margin` from its EIG."""
        found, margin = self.estimate, margin + 3 * self.estimate.stderr[0]
        return not found.lower[0] - margin <= value <= found.upper[0] + margin

    def result(self, search: "DesignSearch", index: list[int] | None = None) -> DesignResult:
        """That of the search which it ends."""
        return search.finish(self.designs, self.winner, self.doubtful, index)


class DesignSearch:
    """An objective on a problem, and the history of one search for its best design.

    Attributes:
        skipped: How many designs a limit left unscored.
        notes: What the optimiser has to add to the call's one warning.
        converged: Whether the optimiser had settled.
    """

    def __init__(self, problem: Problem, objective: Objective) -> None:
        self.problem, self.objective, self.limits = problem, objective, problem.budget
        self.limits.share = _CHOOSING
        self.skipped, self.notes, self.converged = 0, list[str](), True
        self._history: list[DesignStep] = []
        self._ledger = Ledger(objective.name)
        self._varies, self._compared = False, 0
        self._failures, self._apart, self._doubted = 0, "", False
        self._latest: Estimates | None = None
        self._measured: tuple[Designs, int, Estimates] | None = None

    def driver(
        self,
        designs: Designs,
        gradient: bool = False,
        previous: Driver | None = None,
        stream: tuple[int, ...] | None = None,
    ) -> Driver:
        """What estimates the objective at some designs, before any cost is allowed for."""
        quantity = Quantity(self.objective.name, gradient=gradient)
        return Driver(Task(self.problem, designs, quantity, stream), METHODS, previous)

    def check(self, designs: Designs, gradient: bool = False) -> None:
        """Raise whatever an estimate at the first of some designs would, without making one."""
        self.driver(designs, gradient, stream=(0,)).check(0)

    def question(self, designs: Designs) -> Question:
        """That of the first of some designs."""
        return Task(self.problem, designs, Quantity(self.objective.name), (0,)).question(0)

    def random(self, region: Region, count: int) -> Tensor:
        """Points that are spread over a region, and depend on the call's seed alone."""
        with sandbox(derive_seed(self.problem.seed, 2), region.device):
            return region.random(count)

    def record(self, stage: str, designs: Designs, found: Estimates) -> None:
        """Add a stage to the history."""
        self._log(stage, designs, found.index, found.value, found.stderr)
        self._ledger.note(designs, found)

    def note(self, stage: str, designs: Designs, values: Tensor) -> None:
        """Add a surrogate's values [designs, replicates] to the history."""
        errors = [gain_of(row, 0 * row)[1] for row in values]
        self._log(stage, designs, np.arange(len(designs)), values.mean(1).numpy(), np.array(errors))

    def _log(self, stage: str, designs: Designs, index: np.ndarray, *columns: np.ndarray) -> None:
        with np.errstate(invalid="ignore"):
            self._varies |= not np.ptp(columns[0]) < _SAME
        if not self._varies:
            distinct = designs.tensor.detach()[index].unique(dim=0)
            self._compared = max(self._compared, len(distinct))
        value, stderr = (
            torch.tensor(column, dtype=designs.dtype, device=designs.tensor.device)
            for column in columns
        )
        self._history.append(DesignStep(stage, designs.several(index), value, stderr))

    def ended(self, settled: bool, failures: int = 0) -> None:
        """Note whether the best climb settled, and how many gradients were not finite."""
        self.converged, self._failures = self.converged and settled, self._failures + failures

    def doubt(self, note: str) -> None:
        """Note why a search that has stopped gaining may still be far from the best design."""
        self.notes, self._doubted = [*self.notes, note], True

    def apart(self, values: Tensor) -> None:
        """Note whether only one of the ranked ends [ends, replicates] came near the best."""
        self._apart = (
            f"Only one of {len(values)} starts ended near the best design, and the next fell "
            f"{lead(values):.2g} nats short, so a better one may exist. Raise restarts."
        ) * bool(lead(values))

    def race(
        self, designs: Designs, stage: str, final: bool = True, allowed: np.ndarray | None = None
    ) -> RaceResult:
        """Find the best of the `allowed` positions that are within budget, dropping losers early.

        Without the `final`, the race ends after its rough rounds.
        """
        objective, prices = self.objective, self.objective.prices(designs)
        entrants = np.arange(len(designs)) if allowed is None else allowed
        if prices is not None:
            if not objective.affords(prices[entrants]).any():
                raise objective.refusal(prices[entrants].min())
            entrants = entrants[objective.affords(prices[entrants])]
        self._ledger.open(designs, prices)
        divisors = prices if prices is not None and objective.per_cost else np.ones(len(designs))
        race = Race(entrants, divisors, final)
        self.driver(designs).race(race)
        for found in race.rounds:
            self.record(stage, designs, found)
        self.skipped, self._latest = self.skipped + race.skipped, race.rounds[-1]
        return race.result()

    def overtaken(self, designs: Designs, race: RaceResult) -> bool:
        """Whether the first design lost a race by more than noise, and by enough to matter."""
        value, _, price = self._ledger.open(designs, None)
        worth = value / price if self.objective.per_cost else value
        gain = worth[race.winner] - worth[0]
        return 0 not in race.tied and bool(gain > _MATTERS * abs(worth[race.winner]))

    def close(self, choice: Choice) -> dict[int, float]:
        """The positions of a race's losers that trail by too little to matter, and by how much."""
        value = self._ledger.open(choice.designs, None)[0]
        behind = value[choice.winner] - value
        near = np.flatnonzero(behind <= _MATTERS * abs(value[choice.winner])).tolist()
        return {place: float(behind[place]) for place in near if place != choice.winner}

    def choose(
        self, designs: Designs, stage: str, favourite: bool = False, margin: float = 0.0
    ) -> Choice:
        """The winner of a race. If the first design is the `favourite`, it takes a tie.

        If it is thought to lead by a wide `margin`, very loose bounds may be enough to show that.
        """
        if margin > _WIDE and not self.limits.limited:
            driver = self.driver(designs)
            for share in _LOOSE:
                found = driver.refine(options=self.problem.options.rough(64, share * margin))
                self.record(stage, designs, found)
                rough = Race(np.arange(len(designs)), np.ones(len(designs)), final=False)
                rough.cut(found, by_bounds=True)
                if rough.survivors.tolist() == [0]:
                    return Choice(designs, 0, 0, found.rows(np.arange(1)))
        race = self.race(designs, stage)
        winner = 0 if favourite and 0 in race.tied and 0 not in race.doubtful else race.winner
        assert self._latest is not None
        last = self._latest.rows(np.flatnonzero(self._latest.index == winner))
        return Choice(designs, winner, len(race.doubtful), last)

    def _measure(self, designs: Designs, winner: int) -> Estimates:
        if not (self._measured and self._measured[0] is designs and self._measured[1] == winner):
            found = Driver(Task(self.problem, designs, Quantity()), METHODS).refine([winner])
            self._measured = designs, winner, found
        return self._measured[2]

    def measured(self, choice: Choice) -> Choice:
        """The choice with the estimate that its result would have, if there is no limit."""
        if self.limits.limited:
            return choice
        return replace(choice, estimate=self._measure(choice.designs, choice.winner))

    def _notes(self, report: Report, doubtful: int, named: bool) -> list[str]:
        notes = []
        # Two designs can be mirror images, so it takes three to show a flat EIG.
        if not (report.reads_design or named) or (self._compared > 2 and not self._varies):
            notes.append(
                "The EIG does not depend on the design, so this one is no better than any other. "
                "The model must compute from its argument: a design held in pyro.param or in a "
                "closure is not searched. Check also that the targets vary, and bear on an outcome."
            )
        if doubtful:
            notes.append(
                f"{doubtful} other designs have unreliable estimates whose upper bounds beat the "
                "chosen design. Run estimate() on them to see why."
            )
        if not self.problem.options.bounded:
            notes.append(
                f"method={report.method!r} has no bounds, so the choice is unchecked. Confirm it "
                "with method='auto'."
            )
        if self._failures:
            notes.append(
                f"{self._failures} gradients were not finite, and those elements of the design "
                "stood still. Keep the bounds away from where the model is singular."
            )
        if not (self.converged or self.limits.binding):
            notes.append(
                "The search was still gaining when it ended, so a better design exists nearby. "
                "Search again from this one, raise steps if you set it, and give bounds if the EIG "
                "can grow without limit."
            )
        notes += [self._apart] * bool(self._apart and not self.limits.binding)
        notes += [self.limits.note] * bool(self.limits.note and self.limits.binding)
        return notes + verdict.unscored(self.skipped) + self.notes

    def finish(
        self,
        designs: Designs,
        winner: int,
        doubtful: int = 0,
        index: int | list[int] | None = None,
        tied: Sequence[int] = (),
    ) -> DesignResult:
        """The result for one of some designs: its EIG on fresh samples, and the one warning."""
        self.limits.share = 1.0
        found = self._measure(designs, winner)
        verdict.announce(found, self._notes(found.report(0), doubtful, designs.items is not None))
        self._ledger.open(designs, None)
        self._ledger.winner = designs, winner
        return DesignResult(
            designs.given(winner),
            collect(found, torch.Size(), designs, self.limits.runs),
            tuple(self._history),
            index,
            tuple(tied),
            designs.tensor[winner].detach().clone() if designs.items is None else None,
            None if self.objective.cost is None else self.objective.price(designs.given(winner)),
            self.limits.binding,
            self._ledger,
            converged=self.converged and not (self.limits.binding or self._doubted),
        )
