"""Nested estimates whose discrete latents are drawn, as part of each point."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyro_mmeig.errors import Declined, EIGError
from pyro_mmeig.estimation.options import Options
from pyro_mmeig.methods.nested.escalation import Escalation
from pyro_mmeig.methods.nested.evidence import MANY, Estimator, Evidence, Truth, bracket
from pyro_mmeig.methods.nested.experiment import Experiment, Term
from pyro_mmeig.methods.nested.levels import PRIOR_DRAWS, Level
from pyro_mmeig.methods.nested.method import Nested
from pyro_mmeig.methods.nested.sampling import PriorSampling
from pyro_mmeig.methods.nested.summary import Quality
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.discrete import is_listable, moves_for
from pyro_mmeig.model.roles import Names
from pyro_mmeig.numerics.metropolis import anneal, move_seconds
from pyro_mmeig.numerics.moves import Moves
from pyro_mmeig.numerics.posteriors import Posteriors

# By effort: sweeps of moves, chains, and the worth of prior draws that makes moves needless.
_ANNEALING = (
    (6, 6, 3),
    (16, 6, 3),
    (40, 7, 5),
    (100, 7, 8),
    (250, 7, 12),
    (600, 9, 24),
    (1500, 11, 48),
)
# However few the columns, there are at least this many moves to a sweep.
_LEAST_SWEEP = 12
# Prior draws to start from: their cost beside that of the chains, the fewest for each chain, and
# the most draws and numbers in all.
_TABLE_SHARE, _LEAST_CANDIDATES, _MAX_DRAWS, _MAX_DRAWN = 0.12, 16, 2**17, 2**23
# They grow with the effort, and leave about this share of the chains' moves to be made.
_DRAWS_PER_SWEEP, _MOVING = 4096, 0.3
# Prior draws that samples cannot share are this many times fewer.
_OWN_DRAWS_COST = 8
# More prior draws are tried while the bounds are within this many times the wanted gap.
_NEAR = 6
# Each level of annealing cuts the gap to under a half, so beyond this excess one is skipped.
_FAR = 12
# Nominal seconds for one sample, at which a first round may take most of the work budget.
_MAX_SECONDS = 0.2


@dataclass(frozen=True)
class Metropolis(Estimator):
    """Annealed importance sampling from the prior, by moves of discrete values too."""

    moves: Moves
    sweeps: int
    chains: int
    covered: float
    name = "annealed"

    @property
    def _steps(self) -> int:
        return self.sweeps * max(self.moves.sweep, _LEAST_SWEEP)

    def _annealing_seconds(self, posteriors: Posteriors) -> float:
        return self._steps * move_seconds(posteriors, MANY * (self.chains + 1)) / MANY

    def _candidates(self, posteriors: Posteriors) -> int:
        """The prior draws from which each chain picks its start."""
        each = posteriors.cost.table(MANY, PRIOR_DRAWS[1]) / MANY / PRIOR_DRAWS[1]
        affordable = _TABLE_SHARE * self._annealing_seconds(posteriors) / each
        most = min(_DRAWS_PER_SWEEP * self.sweeps, _MAX_DRAWS, _MAX_DRAWN // posteriors.dim)
        return max(int(min(affordable, most) / (self.chains + 3)), _LEAST_CANDIDATES)

    def seconds(self, posteriors: Posteriors) -> float:
        return (_MOVING + _TABLE_SHARE) * self._annealing_seconds(posteriors)

    def elements(self, posteriors: Posteriors) -> int:
        return 64 * (posteriors.dim + 1)

    def __call__(self, posteriors: Posteriors, truth: Truth) -> Evidence:
        effort = self._steps, self.chains, self._candidates(posteriors), self.covered
        return bracket(anneal(posteriors, self.moves, *effort, truth.points), truth)


class _DiscreteEscalation(Escalation):
    """Draws from the prior while they nearly suffice, and then ever longer chains."""

    def __init__(self, term: Term, options: Options) -> None:
        form = term.forms[0]
        assert form.pilot is not None
        self._moves = moves_for(form.runner.survey, form.integrand.carried, form.pilot[0])
        super().__init__((form,), options, marginal=False)

    def _first_level(self, marginal: bool) -> Level:
        return Level("annealed" if self.options.method == "annealed" else "nmc")

    def _annealing(self, effort: int) -> Estimator:
        sweeps, chains, covered = _ANNEALING[effort]
        return Metropolis(self._moves, sweeps, self.options.M or chains, covered)

    def stages(self, level: Level | None = None) -> tuple[Estimator, ...]:
        level = level or self.level
        if level.family == "nmc":
            draws = PRIOR_DRAWS[level.effort] // (1 if self.form.shared_prior else _OWN_DRAWS_COST)
            return (PriorSampling(self.options.M or draws, self.options.method == "nmc"),)
        return (self._annealing(level.effort),)

    def seconds(self, level: Level) -> float:
        return self.stages(level)[0].seconds(self.form)

    def _candidates(self, quality: Quality, excess: float, tol: float) -> Iterator[Level]:
        family, effort, pinned = self.level.family, self.level.effort, self.options.method == "nmc"
        if family == "annealed":
            leaps = (2, 1) if excess > _FAR else (1,)
            levels = (Level(family, effort + n) for n in leaps if effort + n < len(_ANNEALING))
            yield from (level for level in levels if self.seconds(level) < _MAX_SECONDS)
            return
        if effort + 1 < len(PRIOR_DRAWS) and not self.options.M and (pinned or excess < _NEAR):
            yield Level(family, effort + 1)
        if not pinned:
            yield Level("annealed")


class _SampledExperiment(Experiment):
    def _integral(self, free: Names, *rest: Any) -> Conditional:
        if is_listable(self.runner.survey, free):
            return super()._integral(free, *rest)
        return Conditional(self.runner, free, *rest, carried=free)  # type: ignore[misc]

    def escalation(self, term: Term, options: Options) -> Escalation:
        if term.forms[0].integrand.carried:
            return _DiscreteEscalation(term, options)
        return super().escalation(term, options)


class DiscreteSampling(Nested):
    """Takes models whose discrete latents are too many to list, or are unbounded counts."""

    experiment = _SampledExperiment

    def accept(self, which: np.ndarray, options: Options) -> None:
        question = self.task.question(int(which[0]))
        survey, latents = question.runner.survey, question.roles.latents
        if is_listable(survey, latents):
            raise Declined("the values of the discrete latents can be listed")
        if options.method not in ("auto", "nmc", "annealed") or options.num_starts:
            if is_listable(survey, latents, slowly=True):
                raise Declined("the options ask for a search for modes")
            raise EIGError(
                "A search for modes needs the discrete latents summed out, and they have too many "
                "joint values for that. Use method='auto', 'annealed' or 'nmc', without num_starts."
            )
        super().accept(which, options)
