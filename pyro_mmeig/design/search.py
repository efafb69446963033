"""What the design tools share: racing some designs, and scoring the winner afresh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_mmeig.design.result import DesignResult, DesignStep
from pyro_mmeig.errors import EIGError
from pyro_mmeig.estimators.collect import collect
from pyro_mmeig.estimators.driver import Problem, drive
from pyro_mmeig.estimators.options import Options
from pyro_mmeig.estimators.run import Run
from pyro_mmeig.estimators.summary import Summary
from pyro_mmeig.estimators.verdict import faults, report
from pyro_mmeig.model.roles import Labels
from pyro_mmeig.model.sites import Model
from pyro_mmeig.posterior.uniforms import REPLICATES
from pyro_mmeig.progress import progress_bar

# Standard errors by which a design must trail before it is dropped, and before it is not a tie.
_DROP, _TIE = 3.0, 2.0
# The early rounds of a race: outer samples, and the tolerance that sets the inner effort.
_HEATS = ((64, 0.5), (256, 0.1))
# On shared random numbers, estimates this close come from one and the same experiment.
_SAME = 1e-9


def _difference_error(first: Summary, second: Summary) -> float:
    """The standard error of a difference, which shared random numbers make small."""
    alone = math.hypot(first.estimate.stderr, second.estimate.stderr)
    left, right = first.estimate.replicates, second.estimate.replicates
    if left is None or right is None:
        return alone
    paired = float((left - right).std()) / math.sqrt(REPLICATES)
    return paired if math.isfinite(paired) else alone


def _limits(run: Run) -> tuple[float, float]:
    """How low and how high the EIG may be, apart from sampling error."""
    summary = run.summary
    if not run.bounded:
        value = summary.estimate.value
        return (value, value) if math.isfinite(value) else (-math.inf, math.inf)
    return summary.lower.value, summary.upper.value


def merit(run: Run) -> float:
    """What a design is ranked by. One whose estimate is in doubt gets only its lower bound."""
    return _limits(run)[0] if faults(run) else run.summary.estimate.value


def _trails(run: Run, leader: Run, errors: float, by_bounds: bool) -> bool:
    """Whether a design is clearly worse than the leader."""
    wary = by_bounds or bool(faults(run))
    high = _limits(run)[1] if wary else run.summary.estimate.value
    low = _limits(leader)[0] if by_bounds else merit(leader)
    return low - high > errors * _difference_error(run.summary, leader.summary)


@dataclass(frozen=True)
class Race:
    """The winner's position, those tied with it, and the tied ones whose estimates are in doubt."""

    winner: int
    tied: list[int]
    doubtful: list[int]


class Contest:
    """A model with the options of one design tool, and the history of the search.

    `dtypes` are those of results, and of the designs in them.
    """

    def __init__(
        self,
        model: Model,
        outcomes: Labels,
        targets: Labels,
        seed: int | None,
        progress: bool | None,
        options: dict[str, Any],
        dtypes: tuple[torch.dtype, torch.dtype],
    ) -> None:
        self.problem = Problem(model, outcomes, targets, Options.from_keywords(options), seed)
        self.progress, (self.dtype, self.design_dtype) = progress, dtypes
        self._varies = False
        self._compared = 0
        self.history: list[DesignStep] = []
        self.broken_gradients = 0
        self._streams = 0

    def check_single(self, design: Tensor, name: str, remedy: str) -> None:
        """Refuse a design that the model reads as several experiments."""
        batch = self.problem.split(design, None)
        if len(batch.designs) > 1:
            raise EIGError(
                f"The model reads {name}, of shape {tuple(design.shape)}, as a batch of separate "
                f"experiments with shape {tuple(batch.shape)}. {remedy}"
            )

    def fresh_stream(self) -> int:
        """Names random numbers that nothing has used yet."""
        self._streams += 1
        return self._streams

    def rough(self, samples: int, tol: float) -> Options:
        """The user's options, with less effort."""
        options = self.problem.options
        return replace(
            options, N=min(samples, options.N or samples), tol=max(tol, options.tol or 0)
        )

    def start(
        self, design: Tensor, stream: int, options: Options | None = None, gradient: bool = False
    ) -> Run:
        """A run at one design, given as the user would give it."""
        return self.problem.start(design.detach(), stream, gradient=gradient, options=options)

    def record(self, stage: str, designs: Tensor, runs: Sequence[Run]) -> None:
        """Add a stage to the history."""
        result = collect(runs, torch.Size([len(runs)]), self.dtype)
        values = [run.summary.estimate.value for run in runs]
        self._varies |= not max(values) - min(values) < _SAME
        self._compared = max(self._compared, len(designs.detach().unique(dim=0)))
        self.history.append(
            DesignStep(stage, designs.detach().to(self.design_dtype), result.value, result.stderr)
        )

    def race(self, designs: Tensor, stage: str, final: bool = True) -> Race:
        """Find the best of `designs` [count, *design shape], dropping clear losers early.

        Without the `final`, the race ends after its rough heats.
        """
        stream, options = self.fresh_stream(), self.problem.options
        self.problem.expect(designs)
        heats = [self.rough(*heat) for heat in _HEATS]
        with progress_bar(self.progress, stage, "designs", len(designs)) as bar:
            runs = {}
            for index, design in enumerate(designs):
                runs[index] = self.start(design, stream, heats[0])
                if options.executor is None:
                    drive([runs[index]])
                bar.update()
            for heat in [*heats, options] if final else heats:
                for run in runs.values():
                    run.retarget(heat)
                drive(list(runs.values()))
                self.record(stage, designs[list(runs)], list(runs.values()))
                runs = self._survivors(runs, _DROP, by_bounds=heat is not options)
                if len(runs) == 1:
                    break
        runs = self._survivors(runs, _TIE, by_bounds=False)
        winner = max(runs, key=lambda index: merit(runs[index]))
        tied = [index for index in runs if index != winner]
        return Race(winner, tied, [index for index in tied if faults(runs[index])])

    @staticmethod
    def _survivors(runs: dict[int, Run], errors: float, by_bounds: bool) -> dict[int, Run]:
        leader = max(runs.values(), key=lambda run: _limits(run)[0] if by_bounds else merit(run))
        return {
            i: run
            for i, run in runs.items()
            if run is leader or not _trails(run, leader, errors, by_bounds)
        }

    def finish(
        self,
        design: Tensor,
        doubtful: int = 0,
        index: int | list[int] | None = None,
        tied: Sequence[int] = (),
    ) -> DesignResult:
        """Score the chosen design on fresh samples, and warn once about any doubt."""
        run = self.start(design, self.fresh_stream())
        drive([run], self.progress)
        notes = []
        # Two designs can be mirror images, so it takes three to show a flat EIG.
        if not run.experiment.reads_design or (self._compared > 2 and not self._varies):
            notes.append(
                "The EIG does not depend on the design, so this one is no better than any other. "
                "The model must compute from its argument: a design held in pyro.param or in a "
                "closure is not searched."
            )
        if doubtful:
            notes.append(
                f"{doubtful} other designs have unreliable estimates whose upper bounds beat the "
                "chosen design. Run estimate() on them to see why."
            )
        if self.broken_gradients:
            notes.append(
                f"{self.broken_gradients} gradients were not finite, and those elements of the "
                "design stood still. Keep the bounds away from where the model is singular."
            )
        if not run.bounded:
            notes.append(
                f"method={run.method!r} has no bounds, so the choice is unchecked. Confirm it with "
                "method='auto'."
            )
        report([run], notes)
        estimate = collect([run], torch.Size(), self.dtype)
        return DesignResult(
            design.detach().to(self.design_dtype, copy=True),
            estimate,
            tuple(self.history),
            index,
            tuple(tied),
            design.detach().clone(),
        )
