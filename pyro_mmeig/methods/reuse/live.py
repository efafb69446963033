"""A study's particles as the samples to reuse. One half chooses, and the other measures."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pyro_mmeig.errors import Declined
from pyro_mmeig.estimation.estimates import Estimates
from pyro_mmeig.estimation.options import Options, widest_gap
from pyro_mmeig.estimation.racing import Race
from pyro_mmeig.inference.pending import Future, Results
from pyro_mmeig.methods.reuse.samples import HOPELESS, PriorSamples, Stage
from pyro_mmeig.methods.reuse.scorer import Effort, Scorer
from pyro_mmeig.methods.reuse.tables import Scores, averaged
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.numerics.replicates import least_error
from pyro_mmeig.runtime.budget import Budget
from pyro_mmeig.runtime.sandbox import derive_seed

# A study whose first table would be larger than this starts with a quarter of its draws.
_LIVE_CELLS = 2**20
# Outcomes that are sampled for a choice, and at each attempt to measure it.
_CHOOSING, _MEASURING = 64, (256, 2048)
# Draws for a rough score at each attempt, and the gap between the bounds up to which it ranks.
_ROUGH_DRAWS, _RANKED = (256, 1024), 1.0
# Draws of the nuisances for each of the targets at later attempts.
_MEMBERS = (128, 512)
# Designs that reach the last stage of a race.
FINALISTS = 8
# A longer list than this is screened. Its designs are scored in blocks that start at this size.
_LONG, _BLOCK = 512, 32
# Results of pending experiments over which a choice is averaged, and its measurement.
_RESULTS = (64, 256)
# The least default tolerance of a choice, and the gap from which it gets more members.
_CHOOSING_TOL, _WIDE = 0.03, 0.1
# A subject is waiting, so these standard errors will do at a first attempt and at the last.
_ENOUGH = (0.05, 0.2)


class ParticleSamples(PriorSamples):
    """Each future has a scorer of its own. Without pending experiments there is one."""

    def __init__(self, futures: Sequence[tuple[Future, Scorer]], seed: int, budget: Budget) -> None:
        super().__init__(futures[0][1], seed)
        self._futures, self._particles = futures, futures[0][0].particles
        self._half, self._budget = -(-len(self._particles.likelihood) // 2), budget
        self._results: dict[tuple[Future, bool], Results] = {}

    def _foreseen(self, future: Future, measuring: bool) -> Results | None:
        """Results of the pending experiments, for subjects from the half that is not scored."""
        if future.waiting and (future, measuring) not in self._results:
            torch.default_generator.manual_seed(derive_seed(self._seed, len(self._results), 1))
            other = slice(self._half) if measuring else slice(self._half, None)
            part = slice(None) if future.particles.generation.exact else other
            most = _RESULTS[measuring] // len(self._futures)
            self._results[future, measuring] = future.results(most, part)
        return self._results.get((future, measuring))

    def _scores(self, designs: Designs, which: np.ndarray, stage: Stage) -> Scores:
        parts, effort, alone = [], stage.effort, len(self._futures) == 1
        for future, scorer in self._futures:
            results = self._foreseen(future, effort.start > 0)
            if not effort.thinned:
                self._scorer.kinds(designs, self._particles)
            scorer.adopt(self._scorer)
            keep = stage.kept and alone
            parts.append(scorer.scores(designs, which, future.particles, effort, keep, results))
        return averaged(parts, np.full(len(parts), 1 / len(parts)), len(parts))

    def roughly(self, designs: Designs, options: Options, which: Any = None) -> Estimates:
        """Quick estimates of designs that will not come again. None is held against the model."""
        which = np.arange(len(designs)) if which is None else which
        for draws in _ROUGH_DRAWS:
            stage = Stage(self._particles, Effort(0, self._half, _CHOOSING // 2, thinned=draws))
            found = self.estimates(designs, which, stage, options)
            # Where the draws are too few, the estimates of the best designs all stop at one height.
            if (found.upper - found.lower)[found.lower.argmax()] < _RANKED:
                return replace(found, value=np.minimum(found.value, found.lower + _RANKED / 2))
        raise Declined("the data are too precise for the draws to rank designs")

    def _screen(self, designs: Designs, race: Race, options: Options) -> None:
        """Score designs in the order of their ceilings, until no other could lead."""
        parts, budget = [], self._budget
        with self._sandbox():
            for future, scorer in self._futures:
                scorer.adopt(self._scorer)
                results = self._foreseen(future, False)
                parts.append(scorer.ceilings(designs, future.particles, results, budget))
        ceilings = np.mean(parts, 0) / race.prices
        reached = race.survivors[~np.isnan(ceilings[race.survivors])]
        if (ceilings[reached] == np.inf).all():
            return
        waiting = reached[np.argsort(-ceilings[reached], kind="stable")]
        merit, size = np.full(len(designs), -np.inf), _BLOCK
        while len(waiting):
            block, waiting, size = np.sort(waiting[:size]), waiting[size:], 2 * size
            before = budget.spent()
            found = self.roughly(designs, options, block)
            merit[block] = found.value / race.prices[block]
            leader = merit.argmax()
            # A ceiling that the leader passes is no bound, and all are taken to be as much too low.
            waiting = waiting[ceilings[waiting] > min(merit[leader], ceilings[leader])]
            cost = (budget.spent() - before) * min(size, len(waiting)) / len(block)
            if budget.refuses(cost):
                break
        race.skipped += len(race.survivors) - len(reached) + len(waiting)
        race.survivors = np.sort(np.argsort(-merit)[: min(FINALISTS, len(reached))])

    def for_racing(self, designs: Designs, race: Race, options: Options) -> Iterator[Stage]:
        particles, half = self._particles, self._half
        full, nuisances = Effort(0, half, _CHOOSING), self._scorer.likelihoods.nuisances
        with nullcontext() if self._scorer.knows(designs) else self._sandbox():
            rows = self._scorer.rows(designs, particles, full)
        if len(race.survivors) > _LONG and rows > FINALISTS * len(designs):
            self._screen(designs, race, options)
        few = rows * half <= _LIVE_CELLS
        if few or particles.generation.exact or len(race.survivors) <= FINALISTS:
            yield Stage(particles, full, kept=few or len(race.survivors) > FINALISTS)
        else:
            yield Stage(particles, replace(full, stop=half // 4), kept=True)
            last, cheap = race.rounds[-1], self._scorer.summed and not nuisances
            # If no design tells anything yet, a rare event may decide, which takes all the draws.
            if not cheap or last.value.max() > least_error(last.unseen.max()):
                self._narrow(race)
            yield Stage(particles, full)
        last = race.rounds[-1]
        if nuisances and (last.upper - last.lower).max() > _WIDE:
            self._narrow(race)
            yield Stage(particles, replace(full, members=_MEMBERS[0]))
        elif race.doubtful and len(race.survivors) <= FINALISTS:
            # Both halves choose among these few, or a far slower method would have to.
            yield Stage(particles, replace(full, stop=2 * half))

    def _narrow(self, race: Race) -> None:
        """Keep the leaders, unless the draws are too coarse to tell which those are."""
        last = race.rounds[-1]
        if (last.upper - last.lower).max() < HOPELESS:
            race.narrow(FINALISTS)

    def for_estimating(self, designs: Designs, count: int) -> Iterator[Stage]:
        first, second = (Effort(self._half, 2 * self._half, count) for count in _MEASURING)
        yield Stage(self._particles, first)
        if self._scorer.likelihoods.nuisances:
            yield Stage(self._particles, replace(first, members=_MEMBERS[0]))
            second = replace(first, members=_MEMBERS[1])
        yield Stage(self._particles, second, last=True)

    def enough(self, found: Estimates, stage: Stage, options: Options) -> np.ndarray:
        usual = np.minimum(options.max_error(found.value), _ENOUGH[0])
        return np.asarray(options.tol or (_ENOUGH[1] if stage.last else usual))

    def _tolerance(self, best: float, stage: Stage, options: Options) -> float:
        """Designs share the bias of their draws, so a choice can bear wider bounds than a value."""
        return float(options.tolerance(best, 0.0 if stage.effort.start else _CHOOSING_TOL))

    def _widest(self, tol: float) -> float:
        return float(widest_gap(tol))

    def _check_gap(self, gap: float) -> None:
        """A wide gap at one design must not send all the others to a slower method."""
