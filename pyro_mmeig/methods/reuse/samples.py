"""The draws that designs share, in stages of rising effort."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch

from pyro_mmeig.errors import Declined, Disagreement, EIGError
from pyro_mmeig.estimation.estimates import Estimates, Report
from pyro_mmeig.estimation.options import Options, widest_gap
from pyro_mmeig.estimation.racing import Race
from pyro_mmeig.inference.history import History
from pyro_mmeig.inference.particles import Particles
from pyro_mmeig.methods.reuse.scorer import Effort, Scorer
from pyro_mmeig.methods.reuse.tables import Scores
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.numerics.replicates import least_error
from pyro_mmeig.runtime.sandbox import Parameters, derive_seed, sandbox

# Prior draws in each stage, and the outcomes that are sampled if they cannot be summed.
_STAGES = ((512, 64), (2048, 256), (8192, 256), (32768, 256))
# Beyond this many cells for one design, a nested estimate is the cheaper.
_CELLS_PER_DESIGN = 2**20
# The widest gap between the bounds at which shared draws serve, in tolerances, and at any rate.
_ALLOWED, _ALWAYS_ALLOWED = 4, 0.02
# More draws will not close a gap of this many nats.
HOPELESS = 0.5
# Fewer designs than this are estimated one by one, which takes no longer.
MIN_DESIGNS = 6


@dataclass(frozen=True)
class Stage:
    """Some draws to score on.

    Its tables are `kept` if the same designs will come again. No better stage follows the `last`.
    """

    particles: Particles
    effort: Effort
    kept: bool = False
    last: bool = False


class PriorSamples:
    """Fresh prior draws for each stage. Any method may raise `Declined`."""

    def __init__(self, scorer: Scorer, seed: int, parameters: Parameters | None = None) -> None:
        self._scorer, self._seed, self._parameters = scorer, seed, parameters
        self._made = 0

    @contextmanager
    def _sandbox(self) -> Iterator[None]:
        """Where the model is run. A method that takes designs one by one gives any error again."""
        try:
            with sandbox(
                derive_seed(self._seed, self._made), torch.device("cpu"), self._parameters
            ):
                yield
        except (Disagreement, EIGError) as error:
            raise Declined(str(error)) from error

    def for_racing(self, designs: Designs, race: Race, options: Options) -> Iterator[Stage]:
        """The stages of one race. Before each, some of its survivors may be dropped."""
        return self._fresh(designs)

    def _fresh(self, designs: Designs) -> Iterator[Stage]:
        for draws, outcomes in _STAGES:
            self._made += 1
            with self._sandbox():
                particles = Particles.from_prior(History(self._scorer.likelihoods), draws)
                stage = Stage(particles, Effort(0, draws, outcomes))
                cells = self._scorer.rows(designs, particles, stage.effort) * draws
            if cells > _CELLS_PER_DESIGN * len(designs):
                return
            yield stage
            if particles.generation.exact and self._scorer.summed:
                return

    def for_estimating(self, designs: Designs, count: int) -> Iterator[Stage]:
        """The stages for estimates of `count` designs, on draws that took no part in a race."""
        if count < MIN_DESIGNS:
            raise Declined("so few designs gain nothing from sharing")
        return self._fresh(designs)

    def enough(self, found: Estimates, stage: Stage, options: Options) -> np.ndarray:
        """The standard error at which to stop."""
        return np.asarray(options.tolerance(found.value))

    def estimates(
        self, designs: Designs, which: np.ndarray, stage: Stage, options: Options
    ) -> Estimates:
        """Those of some designs. One has a fault if the draws are too coarse for it."""
        with self._sandbox():
            scores = self._scores(designs, which, stage)
        value, stderr, lower, upper, replicates, unseen = scores
        stderr = np.maximum(stderr, least_error(unseen))
        tol, gaps = self._tolerance(value.max(), stage, options), upper - lower
        self._check_gap(gaps.max())
        coarse = ~(gaps <= self._widest(tol))
        report = self._report(stage)
        reports: tuple[Report, ...] = (report,)
        if coarse.any():
            reports += (replace(report, faults=("The shared draws are too coarse.",)),)
        held = replace(options, N=report.counts["samples"], tol=tol)
        columns = value, stderr, lower, upper, stderr, stderr, replicates
        return Estimates(which, *columns, coarse.astype(int), reports, held, unseen)

    def _scores(self, designs: Designs, which: np.ndarray, stage: Stage) -> Scores:
        return self._scorer.scores(designs, which, stage.particles, stage.effort, stage.kept)

    def _tolerance(self, best: float, stage: Stage, options: Options) -> float:
        return float(options.tolerance(best))

    def _widest(self, tol: float) -> float:
        """The gap between the bounds up to which the draws serve."""
        return float(min(max(_ALLOWED * tol, _ALWAYS_ALLOWED), widest_gap(tol)))

    def _check_gap(self, gap: float) -> None:
        if not gap < HOPELESS:
            raise Declined(f"the bounds from shared draws are {gap:.2g} nats apart")

    def _report(self, stage: Stage) -> Report:
        particles, scorer = stage.particles, self._scorer
        whole, count = particles.generation.exact, len(particles.likelihood)
        draws = count if whole else stage.effort.thinned or stage.effort.stop - stage.effort.start
        return Report(
            "exact" if whole and scorer.summed else "shared",
            scorer.likelihoods.roles,
            scorer.compiled,
            counts=Counter(samples=draws),
            stats={"effective_size": particles.effective_size * draws / count},
        )
