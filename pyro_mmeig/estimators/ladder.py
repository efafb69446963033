"""Choose an estimator for one evidence term, and a stronger one when its bounds are too wide."""

import math
from dataclasses import astuple, replace

from pyro_mmeig.estimators.evidence import Estimator
from pyro_mmeig.estimators.options import Options
from pyro_mmeig.estimators.rungs import ANNEALING, MIXTURES, PRIOR_DRAWS, Catalogue, Rung
from pyro_mmeig.estimators.summary import Quality
from pyro_mmeig.model.conditional import Conditional

# Below this share of effective draws, more of the same mixture will not help.
_HOPELESS_SHARE = 0.15
# Above this share, the mixture's components are the right shape.
_GOOD_SHARE = 0.35
# Starts triple with each step of reach.
_MAX_REACH = 2
# More starts are no use once they stop multiplying the modes by at least this.
_MORE_MODES = 1.02
# Nominal seconds for one outer sample beyond which an estimator is not started unasked.
_MAX_SECONDS = 0.5
# A table of likelihoods over more outcomes than this costs more than a search.
_MAX_TABLE_OUTCOMES = 500
# The pilot's few draws leave about this many times the gap of the first rung of prior draws.
_PILOT_HANDICAP = 3.0
# Nats of gap at that rung beyond which a mixture comes first.
_HOPELESS_PRIOR_GAP = 1.5
# The most prior draws, and the nominal seconds for one sample within which they count as cheap.
_BRUTE = Rung("nmc", len(PRIOR_DRAWS) - 1)
_BRUTE_SECONDS = 2e-3


class Ladder:
    """The estimators that the options allow for one term, and the record of those tried."""

    def __init__(self, forms: tuple[Conditional, ...], options: Options, marginal: bool) -> None:
        self._forms, self.options, term = forms, options, forms[0]
        self.tried: dict[Rung, Quality] = {}
        self._prior_gap = math.inf  # A guess, if sampling the prior was not worth trying.
        self._catalogue = Catalogue(term, options)
        self.roams = self._catalogue.roams
        outcomes = sum(term.runner.survey.sites[name].example.numel() for name in term.fixed)
        looped = term.looped
        # A looped model can fill a table quickly only if the rows differ in outcomes alone.
        tabular = outcomes <= _MAX_TABLE_OUTCOMES and (not looped or marginal and term.shared_prior)
        if not term.dim:
            self.rung = Rung("exact")
        elif options.method == "auto":
            hopeful = self.roams and tabular
            if hopeful and (gap := term.pilot_gap() / _PILOT_HANDICAP) > _HOPELESS_PRIOR_GAP:
                hopeful, self._prior_gap = False, gap
            self.rung = Rung("nmc" if hopeful else "mnis")
        else:
            self.rung = Rung(options.method)

    @property
    def term(self) -> Conditional:
        """The integral, in the coordinates now in use."""
        return self._forms[-1 if self.rung.noncentred else 0]

    def stages(self) -> tuple[Estimator, ...]:
        """The current estimator, followed by those that retry the samples it fails on."""
        return self._catalogue.stages(self.rung, self.term)

    def seconds(self, rung: Rung) -> float:
        """The nominal time for one outer sample."""
        return self._catalogue.seconds(rung, self.term)

    def excess(self, quality: Quality, tol: float, max_gap: float) -> float:
        """How many times wider than wanted the current rung's bounds are."""
        return max(quality.covered_gap / self._allowed(tol), quality.gap / (0.8 * max_gap))

    def _allowed(self, tol: float) -> float:
        # Nested Monte Carlo must hold the bias under tol by its bounds alone. The others rely on
        # the midpoint, because halving their gap can double the time of the whole estimate.
        return {"nmc": 2, "mnis": 4}.get(self.rung.family, 7) * tol

    def climb(self, quality: Quality, excess: float, tol: float) -> None:
        """Move to a more promising rung, or else to the best one tried."""
        if self.rung in self.tried:
            return
        self.tried[self.rung] = quality
        if len(self._forms) > 1 and self.rung.family != "nmc":
            # The first estimator that cares about coordinates tries both, and settles on one.
            twin = replace(self.rung, noncentred=not self.rung.noncentred)
            if twin not in self.tried and sum(r.family != "nmc" for r in self.tried) == 1:
                self.rung = twin
                return
            if twin in self.tried and self.tried[twin].gap < quality.gap:
                self.rung, quality = twin, self.tried[twin]
        for candidate in self._candidates(quality, excess, tol):
            rung = replace(candidate, noncentred=self.rung.noncentred and candidate.family != "nmc")
            if rung not in self.tried and self.seconds(rung) < _MAX_SECONDS:
                self.rung = rung
                return
        self.rung = min(self.tried, key=lambda rung: self.tried[rung].gap)

    def _candidates(self, quality: Quality, excess: float, tol: float) -> list[Rung]:
        family, level, options = self.rung.family, self.rung.level, self.options
        rungs = []
        if family == "nmc" and options.M is None and level + 1 < len(PRIOR_DRAWS):
            slow = self.term.looped
            if not self.roams or (level == 0 and excess < 7) or (slow and quality.gap < 2):
                rungs.append(Rung(family, level + 1))
        elif family == "mnis":
            rungs += self._richer_mixtures(quality, tol)
        if self.roams:
            rungs.append(Rung("mnis"))
            # Few informative outcomes: brute force works whatever the posterior's shape.
            if self._best_gap("nmc") < 1.5:
                rungs.append(_BRUTE)
            # Short ridges: a richer mixture is worth a try before long chains.
            if family == "annealed" and level >= 2 and self._best_gap("mnis") < quality.gap / 2:
                rungs.append(Rung("mnis", 2, 1))
        if self.roams or family == "annealed":
            rungs += self._longer_chains(tol)
        return rungs + [Rung("mnis", 2, 1)] * self.roams

    def _richer_mixtures(self, quality: Quality, tol: float) -> list[Rung]:
        family, level, reach, noncentred = astuple(self.rung)
        options, rungs = self.options, []
        share = quality.stats["effective_size"] / (options.M or MIXTURES[level][0])
        # If the mixture fits wherever it reaches, what is missing is modes or ridges.
        fits = share > _GOOD_SHARE and quality.covered_gap < 1.5 * self._allowed(tol)
        found = [
            seen.stats["modes"]
            for rung, seen in self.tried.items()
            if (rung.family, rung.noncentred) == (family, noncentred)
        ]
        stuck = len(found) > 1 and found[-1] <= _MORE_MODES * found[-2]
        missing = quality.gap > 2 * quality.covered_gap and not stuck
        if fits and missing and options.num_starts is None and reach < _MAX_REACH:
            rungs.append(Rung(family, max(level, 1), reach + 1))
        # With little information, 64 times the prior draws cost less than the richest mixture.
        brute = self._best_gap("nmc") < 8 and self.seconds(_BRUTE) < _BRUTE_SECONDS
        if self.roams and level == 2 and brute:
            rungs.append(_BRUTE)
        close = share > _HOPELESS_SHARE and quality.covered_gap < 0.5 / max(level, 1)
        # If too few starts were asked for, no number of draws will make up for them.
        starved = share > _GOOD_SHARE and quality.gap > max(4 * quality.covered_gap, 1)
        free = options.num_starts is None or (options.M is None and not starved)
        if free and level + 1 < len(MIXTURES) and (close or not self.roams):
            rungs.append(Rung(family, max(level + 1, 2), min(reach + missing, _MAX_REACH)))
        return rungs

    def _best_gap(self, family: str) -> float:
        gaps = [seen.gap for rung, seen in self.tried.items() if rung.family == family]
        return min(gaps, default=self._prior_gap if family == "nmc" else math.inf)

    def _longer_chains(self, tol: float) -> list[Rung]:
        levels = [rung.level for rung in self.tried if rung.family == "annealed"]
        if not levels:
            return [Rung("annealed")]
        # Each level about halves the gap.
        leaps = (2, 1) if self._best_gap("annealed") > 20 * tol else (1,)
        return [Rung("annealed", min(max(levels) + leap, len(ANNEALING) - 1)) for leap in leaps]
