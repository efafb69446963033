"""One design's nested estimate: the effort level of each term, and the samples so far."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyro_mmeig.errors import Disagreement, logger
from pyro_mmeig.estimation.options import Options, widest_gap
from pyro_mmeig.methods.nested import sizing
from pyro_mmeig.methods.nested.chunk import Chunk, Plan
from pyro_mmeig.methods.nested.experiment import FIRST_BANDWIDTH, Experiment
from pyro_mmeig.methods.nested.levels import Level
from pyro_mmeig.methods.nested.readouts import linked
from pyro_mmeig.methods.nested.smoothing import Smoothing
from pyro_mmeig.methods.nested.summary import Samples, Summary, summarise
from pyro_mmeig.runtime.budget import Budget
from pyro_mmeig.runtime.sandbox import derive_seed

# A few samples measure the gap roughly. If more are to come, it may be this much too wide.
_LEEWAY = 1.4


@dataclass(frozen=True)
class Sampled:
    """The outer samples that one plan has made."""

    plan: Plan
    parts: tuple[Samples, ...] = ()
    count: int = 0

    @property
    def work(self) -> float:
        """The nominal seconds behind them."""
        return sum(part.work for part in self.parts)


class Run:
    """The state of one design's estimate. `build` gives its experiment at any bandwidth.

    Attributes:
        stopped: Whether the budget has held it back.
        abandoned: Why its method should give way to the next, if it should.
    """

    def __init__(
        self, build: Callable[[float], Experiment], options: Options, seed: int, budget: Budget
    ) -> None:
        self._build, self.options, self._seed, self.budget = build, options, seed, budget
        self._pace = budget.pace  # What a nominal second has been seen to cost.
        self._spent = 0.0  # The nominal seconds of all samples, also those that were discarded.
        self.stopped, self.abandoned = False, ""
        self._begin(FIRST_BANDWIDTH)
        self.smoothing = Smoothing(converged=not self.experiment.smoothed)

    def _begin(self, bandwidth: float) -> None:
        self.experiment = experiment = self._build(bandwidth)
        with experiment.sandbox(derive_seed(self._seed)):
            for term in experiment.terms:
                if term.forms[0].free:
                    term.forms[0].compile()
            self.terms = [experiment.escalation(term, self.options) for term in experiment.terms]
        self._first_levels = self.levels
        self._sampled: dict[tuple[Level, ...], Sampled] = {}  # Effort may return to a level.
        self._summary: Summary | None = None

    @property
    def levels(self) -> tuple[Level, ...]:
        """The effort level of each term."""
        return tuple(term.level for term in self.terms)

    @property
    def sampled(self) -> Sampled:
        """The samples at the present levels."""
        if self.levels not in self._sampled:
            with self.experiment.sandbox(derive_seed(self._seed)):
                plan = Plan.of(self.experiment, self.terms, self.options)
            self._sampled[self.levels] = Sampled(plan)
        return self._sampled[self.levels]

    @property
    def count(self) -> int:
        """How many of those there are."""
        return self._sampled[self.levels].count if self.levels in self._sampled else 0

    @property
    def started(self) -> bool:
        """Whether there is an estimate."""
        return self._summary is not None

    @property
    def summary(self) -> Summary:
        """The estimate so far."""
        assert self._summary is not None, "no samples yet"
        return self._summary

    def resume_from(self, other: "Run") -> None:
        """Begin with the effort that a run at a nearby design ended with."""
        if self.experiment.bandwidth != other.experiment.bandwidth:
            self._begin(other.experiment.bandwidth)
        self.smoothing = Smoothing(other.smoothing.converged)
        for term, before in zip(self.terms, other.terms):
            term.level = before.level if term.form.dim else term.level

    def follow(self, pilots: Sequence["Run"]) -> None:
        """Begin where runs at other designs ended, if all began like this one and agree."""
        mine = self._first_levels, self.experiment.bandwidth, pilots[0].levels
        if all((p._first_levels, p.experiment.bandwidth, p.levels) == mine for p in pilots):
            self.resume_from(pilots[0])

    def retarget(self, options: Options) -> None:
        """Go on with another sample count and tolerance, keeping the samples that still serve."""
        self.options = options
        if self.count:
            self._review()

    def _seconds(self) -> float:
        return sum(term.seconds(term.level) for term in self.terms)

    def cost(self, samples: int) -> np.ndarray:
        """The seconds and runs that more samples are likely to take."""
        seconds, runs = samples * self._seconds() * self._pace if samples else (0.0, 0.0)
        return np.array([seconds, samples * self.experiment.runs_per_sample or runs])

    def clock(self, spent: np.ndarray, samples: int) -> None:
        """Note what some samples took."""
        self._pace = self.budget.pace = spent / (samples * self._seconds())

    @property
    def _past_size(self) -> float:
        return self.experiment.past.effective_size if self.experiment.past else math.inf

    def wanted(self) -> int:
        """How many outer samples there should be after the next round."""
        if self.abandoned:
            return self.count
        if self.count:
            work = self.sampled.work, self._spent - self.sampled.work
            return sizing.next_round(self.options, self.summary, self.count, *work, self._past_size)
        least, affordable = self.sampled.plan.least_samples, self.budget.affords(self.cost(1))
        return sizing.first_round(self.options, self._seconds(), least, affordable)

    def chunks(self, total: int) -> list[Chunk]:
        """The work that brings the run to `total` samples."""
        if total <= self.count:
            return []
        plan = self.sampled.plan
        step = plan.chunk_size(self.experiment, self._seconds())
        return [
            Chunk(self.experiment, plan, self._seed, start, min(step, total - start))
            for start in range(self.count, total, step)
        ]

    def absorb(self, results: Sequence[Samples | Disagreement], total: int) -> None:
        """Take in a round's results. If they call for stronger estimators, start again."""
        parts = [part for part in results if isinstance(part, Samples)]
        self._spent += sum(part.work for part in parts)
        if len(parts) < len(results):
            logger.info("Sampling starts again, because of %s", set(results) - set(parts))
            # Whatever the faulty path computed is in doubt, in earlier rounds too.
            self._sampled, self.abandoned = {}, self.experiment.refuted()
            return
        experiment, everything = self.experiment, (*self.sampled.parts, *parts)
        self._sampled[self.levels] = replace(self.sampled, parts=everything, count=total)
        signs = [term.sign for term in experiment.terms]
        with experiment.sandbox(0):  # With more than one thread, sums would round differently.
            summary = summarise(everything, signs, self.options.bounded, self._past_size)
        self._summary = linked(summary, experiment.readout) if experiment.readout else summary
        self._review()

    def _tolerance(self) -> float:
        """What the bounds are held to. They need be no closer than the limits let the error get."""
        estimate = self.summary.estimate
        if not self.budget.limited or self.options.N:
            return float(self.options.tolerance(estimate.value))
        more = 0.0 if self.stopped else self.budget.affords(self.cost(self.count))
        return float(self.options.relaxed(estimate.value, estimate.stderr / math.sqrt(1 + more)))

    def _dearest(self) -> float:
        """The most that a stronger estimator may be forecast to take for one sample."""
        if self.budget.limited:
            return math.inf
        dearest = sizing.dearest_sample(self.options, self.summary, self.count, self._spent)
        if self.levels[0].family == "annealed":  # Longer chains overrun a forecast as these did.
            dearest /= max(self.sampled.work / (self.count * self._seconds()), 1.0)
        return dearest

    def _escalate(self) -> None:
        """Raise the effort on each term whose bounds are too wide, if the limits allow."""
        summary, tol, readout = self.summary, self._tolerance(), self.experiment.readout
        inexact = [(term, q) for term, q in zip(self.terms, summary.terms) if term.form.dim]
        leeway = _LEEWAY if self.count <= sizing.SMALL_ROUND < self.wanted() else 1
        before, count, widest = self.levels, self.count, widest_gap(tol)
        dearest = self._dearest()
        for term, quality in inexact:
            others = sum(q.gap for _, q in inexact if q is not quality and q.gap < widest)
            room = max(widest - others, widest / len(inexact))
            excess = term.excess(quality, tol, room, bool(readout and readout.classes))
            if not excess <= leeway:
                term.escalate(quality, excess, tol, dearest)
        # That discards the samples, so sound ones are given up only if as many can be had again.
        sound = summary.gap <= replace(self.options, tol=None).tolerance(summary.estimate.value)
        fresh = max(2 * sizing.HURRIED_ROUND, count * sound)
        if not self.count and self.budget.refuses(self.cost(fresh)):
            self.stopped = True
            for term, level in zip(self.terms, before):
                term.revert(level)

    def _review(self) -> None:
        if not self.options.bounded or self.options.method == "lais":
            return
        summary, before = self.summary, self.levels
        self._escalate()
        if self.levels != before:
            logger.info("Effort goes to %s: the bounds are %.3g apart", self.levels, summary.gap)
            if self.count:
                self.absorb([], self.count)
            return
        widest = widest_gap(self.options.tolerance(summary.estimate.value))
        if not (summary.gap <= widest or self.budget.limited or self.options.N):
            self.abandoned = self.experiment.inadequate(summary, widest)
        if not (self.abandoned or self.smoothing.converged):
            self._narrow()

    def _narrow(self) -> None:
        """Cut the noise on computed targets, until that no longer raises the estimate."""
        estimate = self.summary.estimate
        self.smoothing = self.smoothing.after(
            estimate, self.options, self.experiment.hidden_by_smoothing
        )
        if bandwidth := self.smoothing.finer(self.experiment.bandwidth, self.summary):
            if self.budget.refuses(self.cost(2 * self.count)):
                self.stopped = True
                return
            logger.info(
                "The bandwidth goes to %.2g: %.3f may still rise", bandwidth, estimate.value
            )
            self.smoothing = replace(self.smoothing, coarser=estimate)
            self._begin(bandwidth)
