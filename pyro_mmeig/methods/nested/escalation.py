"""Choose an estimator for one evidence term, and a stronger one when its bounds are too wide."""

import math
from collections.abc import Iterator
from dataclasses import replace

from pyro_mmeig.estimation.options import Options, widest_gap
from pyro_mmeig.methods.nested.evidence import Estimator
from pyro_mmeig.methods.nested.levels import (
    ANNEALING,
    MIXTURES,
    PRIOR_DRAWS,
    Catalogue,
    Level,
)
from pyro_mmeig.methods.nested.summary import Quality
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.kept import as_key

# The gap that each family may leave, in tolerances. Prior sampling must hold the bias under tol by
# its bounds alone. The others rely on the midpoint, because halving their gap can double the time.
_ALLOWED = {"nmc": 2, "mnis": 4, "annealed": 7}
# The share of the widest reliable gap to aim for, so that chance does not cross it.
_MARGIN = 0.8
# Nominal seconds for one outer sample beyond which an estimator is not started unasked.
_MAX_SECONDS = 0.5

# Prior sampling. A table of likelihoods over more outcomes than this costs more than a search.
_MAX_TABLE_OUTCOMES = 500
# The pilot's few draws leave about this many times the gap of the first level.
_PILOT_HANDICAP = 3.0
# The next level, with eight times the draws, mends a gap of up to this many times the allowed one.
_NEXT_RUNG_MENDS = 7
# Gaps in nats that the most draws are likely to close, and that they just might.
_BRUTE, _BRUTE_LIKELY, _BRUTE_POSSIBLE = Level("nmc", len(PRIOR_DRAWS) - 1), 1.5, 8.0
# Nominal seconds for one sample within which the most draws count as cheap.
_BRUTE_SECONDS = 2e-3
# A model that runs row by row cannot afford searches, so it samples on below this gap.
_LOOPED_GAP = 2.0

# Mixtures. Below the first share of effective draws, more of the same will not help. Above the
# second, the components are the right shape.
_HOPELESS_SHARE, _GOOD_SHARE = 0.15, 0.35
# On the samples that a mixture covers: a gap that nearly passes, in allowed gaps, and one that a
# richer mixture can close, in nats.
_NEARLY, _MENDABLE = 1.5, 0.5
# The whole gap over that on covered samples: when modes are missing, and when most of them are.
_MISSING, _STARVED = 2, 4
# Starts triple with each step of reach, and are no use once they stop multiplying the modes.
_MAX_REACH, _MORE_MODES = 2, 1.02
_REFITTED = Level("mnis", 2, 1)

# Annealing. Each level about halves the gap, so beyond this many tolerances one is skipped.
_FAR = 20
# Where prior sampling leaves a smaller gap than this, it is cheaper than the richest mixture of
# components that a refit has left in the wrong shape.
_ANNEALING_SUITS = 50.0
# Chains are long from this level on.
_LONG_CHAINS = 2
# Annealing has stalled if each level leaves more than this share of the gap.
_STALLED = 0.75


def _pilot_gap(form: Conditional) -> float:
    """The gap between the bounds if a form's pilot draws were the inner samples.

    It is zero where finding it would cost a run of the model.
    """
    if form.pilot is None or form.program is None or not form.shared_prior:
        return 0.0
    points, values = form.pilot

    def gap() -> float:
        table = form.given(values).log_likelihood_table(points[None])
        upper = table.logsumexp(1)
        return float((upper - table.fill_diagonal_(-math.inf).logsumexp(1)).nanmean())

    given = (points, form.integrand.centre, form.integrand.scale, *(values[n] for n in form.fixed))
    return form.integrand.recall((_pilot_gap, type(form), form.fixed, *map(as_key, given)), gap)


class Escalation:
    """One term's effort level, and the record of those tried. Build it inside a sandbox.

    Attributes:
        prior_gap: A guess at the gap that prior sampling would leave, if it was not worth trying.
    """

    def __init__(self, forms: tuple[Conditional, ...], options: Options, marginal: bool) -> None:
        self._forms, self.options, self.prior_gap = forms, options, math.inf
        self.tried: dict[Level, Quality] = {}
        self._catalogue = Catalogue(forms[0], options)
        self.level = self._first_level(marginal)

    def _first_level(self, marginal: bool) -> Level:
        form = self._forms[0]
        if not form.dim or self.options.method != "auto":
            return Level(self.options.method if form.dim else "exact")
        outcomes = sum(form.runner.survey.sites[name].example.numel() for name in form.fixed)
        # A looped model can fill a table quickly only if the rows differ in outcomes alone.
        tabular = not form.looped or marginal and form.shared_prior
        if not (self.options.automatic and tabular and outcomes <= _MAX_TABLE_OUTCOMES):
            return Level("mnis")
        if (gap := _pilot_gap(form) / _PILOT_HANDICAP) > _BRUTE_LIKELY:
            self.prior_gap = gap
            return Level("mnis")
        return Level("nmc")

    @property
    def form(self) -> Conditional:
        """The integral, in the coordinates now in use."""
        return self._forms[-1 if self.level.noncentred else 0]

    def stages(self, level: Level | None = None) -> tuple[Estimator, ...]:
        """A level's estimator, followed by those that retry the samples it fails on."""
        return self._catalogue.stages(level or self.level, self.form)

    def seconds(self, level: Level) -> float:
        """The nominal time for one outer sample."""
        return self._catalogue.seconds(level, self.form)

    def revert(self, level: Level) -> None:
        """Go back to a level, as if no stronger one had been asked for."""
        self.level = level
        self.tried.pop(level, None)

    def excess(self, quality: Quality, tol: float, max_gap: float, entropy: bool) -> float:
        """How many times wider than wanted the current level's bounds are.

        Those on an `entropy` that is read off the draws err evenly, so their midpoint serves.
        """
        allowed = max(self._allowed(tol), entropy * _ALLOWED["mnis"] * tol)
        return max(quality.covered_gap / allowed, quality.gap / (_MARGIN * max_gap))

    def _allowed(self, tol: float) -> float:
        return _ALLOWED[self.level.family] * tol

    def escalate(self, quality: Quality, excess: float, tol: float, dearest: float) -> None:
        """Move to a more promising level, or else to the best one tried.

        One sample of a new level may take at most the `dearest` nominal seconds.
        """
        if self.level in self.tried:
            return
        self.tried[self.level] = quality
        if len(self._forms) > 1 and self.level.family != "nmc":
            # The first estimator that cares about coordinates tries both, and settles on one.
            twin = replace(self.level, noncentred=not self.level.noncentred)
            if twin not in self.tried and sum(r.family != "nmc" for r in self.tried) == 1:
                self.level = twin
                return
            if twin in self.tried and self.tried[twin].gap < quality.gap:
                self.level, quality = twin, self.tried[twin]
        for candidate in self._candidates(quality, excess, tol):
            level = replace(
                candidate, noncentred=self.level.noncentred and candidate.family != "nmc"
            )
            if level not in self.tried and self.seconds(level) < min(dearest, _MAX_SECONDS):
                self.level = level
                return
        self.level = min(self.tried, key=lambda level: self.tried[level].gap)

    def _best_gap(self, family: str) -> float:
        gaps = [seen.gap for level, seen in self.tried.items() if level.family == family]
        return min(gaps, default=self.prior_gap if family == "nmc" else math.inf)

    def _annealing_is_hopeless(self, tol: float) -> bool:
        """Whether it has stalled so far off that halving the gap at each level would not do."""
        gaps = sorted(
            (level.effort, seen.gap)
            for level, seen in self.tried.items()
            if (level.family, level.noncentred) == ("annealed", self.level.noncentred)
        )
        if len(gaps) < 2 or gaps[-1][0] < _LONG_CHAINS:
            return False
        (earlier, before), (effort, gap) = gaps[-2:]
        stalled = math.inf > gap > before * _STALLED ** (effort - earlier)
        return stalled and bool(gap / 2 ** (len(ANNEALING) - 1 - effort) > widest_gap(tol))

    def _candidates(self, quality: Quality, excess: float, tol: float) -> Iterator[Level]:
        """The policy: levels to try after the current one, the most promising first."""
        family, effort, automatic = self.level.family, self.level.effort, self.options.automatic
        if family == "nmc" and self.options.M is None and effort < _BRUTE.effort:
            near = effort == 0 and excess < _NEXT_RUNG_MENDS
            if near or not automatic or (self.form.looped and quality.gap < _LOOPED_GAP):
                yield Level(family, effort + 1)
        if family == "mnis":
            yield from self._richer_mixtures(quality, tol)
        if automatic:
            yield Level("mnis")
            if self._best_gap("nmc") < _BRUTE_LIKELY:  # It works whatever the posterior's shape.
                yield _BRUTE
            long = family == "annealed" and effort >= _LONG_CHAINS
            if long and self._best_gap("mnis") < quality.gap / 2:  # The ridges are short.
                yield _REFITTED
        if not self._annealing_is_hopeless(tol) if automatic else family == "annealed":
            last = max((r.effort for r in self.tried if r.family == "annealed"), default=-1)
            leaps = (2, 1) if last >= 0 and self._best_gap("annealed") > _FAR * tol else (1,)
            yield from (Level("annealed", min(last + leap, len(ANNEALING) - 1)) for leap in leaps)
        if automatic:
            yield _REFITTED

    def _richer_mixtures(self, quality: Quality, tol: float) -> Iterator[Level]:
        level, options, covered = self.level, self.options, quality.covered_gap
        share = quality.stats["effective_size"] / (options.M or MIXTURES[level.effort][0])
        found = [
            seen.stats["modes"]
            for other, seen in self.tried.items()
            if (other.family, other.noncentred) == (level.family, level.noncentred)
        ]
        stuck = len(found) > 1 and found[-1] <= _MORE_MODES * found[-2]
        missing = quality.gap > _MISSING * covered and not stuck
        # If the mixture fits wherever it reaches, what is missing is modes or ridges.
        fits = share > _GOOD_SHARE and covered < _NEARLY * self._allowed(tol)
        if fits and missing and options.num_starts is None and level.reach < _MAX_REACH:
            yield Level("mnis", max(level.effort, 1), level.reach + 1)
        cheap = self._best_gap("nmc") < _BRUTE_POSSIBLE and self.seconds(_BRUTE) < _BRUTE_SECONDS
        if self.options.automatic and cheap and level.effort == _REFITTED.effort:
            yield _BRUTE
        close = share > _HOPELESS_SHARE and covered < _MENDABLE / max(level.effort, 1)
        noisy = self._best_gap("nmc") < _ANNEALING_SUITS
        close &= not (noisy and level.effort == _REFITTED.effort and share < _GOOD_SHARE)
        # If too few starts were asked for, no number of draws will make up for them.
        starved = share > _GOOD_SHARE and quality.gap > max(_STARVED * covered, 1)
        free = options.num_starts is None or (options.M is None and not starved)
        if free and level.effort + 1 < len(MIXTURES) and (close or not self.options.automatic):
            reach = min(level.reach + missing, _MAX_REACH)
            yield Level("mnis", max(level.effort + 1, _REFITTED.effort), reach)
