"""Choose an estimator for one evidence term, and a stronger one when its bounds are too wide."""

from dataclasses import dataclass, replace

from pyro_mmeig.estimators.evidence import Estimator
from pyro_mmeig.estimators.laplace import Laplace, Manifold
from pyro_mmeig.estimators.options import Options
from pyro_mmeig.estimators.sampling import Annealed, Importance, Nested, Summed
from pyro_mmeig.estimators.summary import Quality
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.runner import Route
from pyro_mmeig.posterior.annealing import TUNING_STEPS
from pyro_mmeig.posterior.modes import Search

# Inner draws, by level of effort.
_PRIOR_DRAWS = (512, 4096, 32768)
_MIXTURE_DRAWS = (64, 256, 1024)
_RIDGE_PIECES = (32, 96, 256)
_TANGENT_DRAWS = 32
# Temperatures and chains, by level of effort.
_ANNEALING = ((100, 8), (300, 8), (600, 16), (1200, 24), (2400, 32))
# Starts in the first round. A round costs little more with 24 than with 8 if the model is cheap.
_FEW_STARTS, _MANY_STARTS = 6, 24
_CHEAP_HESSIAN = 2e-5
# The first search accepts more signs of missed modes, because the bounds will check it.
_QUICK_LONELY = 0.25
# Newton iterations in a typical search, for budgeting.
_ITERATIONS = 15
# Below this share of effective draws, more of the same mixture will not help.
_HOPELESS_SHARE = 0.15
# Nominal seconds for one outer sample beyond which an estimator is not started unasked.
_MAX_SECONDS = 0.5
# A table of likelihoods over more outcomes than this costs more than a search.
_MAX_TABLE_OUTCOMES = 500


@dataclass(frozen=True)
class Rung:
    """A family of estimators and a level of effort within it."""

    family: str
    level: int = 0


class Ladder:
    """The estimators that the options allow for one term, and the record of those tried."""

    def __init__(self, term: Conditional, options: Options, marginal: bool) -> None:
        self.term, self.options = term, options
        self.tried: dict[Rung, Quality] = {}
        pinned = options.M is not None or options.num_starts is not None
        self.roams = options.method == "auto" and not pinned and options.proposal == "student"
        outcomes = sum(term.runner.survey.sites[name].example.numel() for name in term.fixed)
        looped = term.runner.route("density") is Route.LOOP
        # A looped model can fill a table quickly only if the rows differ in outcomes alone.
        tabular = outcomes <= _MAX_TABLE_OUTCOMES and (not looped or marginal and term.shared_prior)
        if not term.dim:
            self.rung = Rung("exact")
        elif options.method == "auto":
            self.rung = Rung("nmc" if self.roams and tabular else "mnis")
        else:
            self.rung = Rung(options.method)
        cheap = term.seconds(1024, 2) / 1024 < _CHEAP_HESSIAN
        self._starts = _MANY_STARTS if cheap else _FEW_STARTS

    def _search(self, level: int) -> Search:
        if self.options.num_starts is not None:
            return Search(self.options.num_starts, self.options.num_starts)
        first = self._starts * 3**level
        # Without bounds, nothing would reveal that a quick search had missed modes.
        if level == 0 and self.options.method in ("auto", "mnis"):
            return Search(first, 3 * _MANY_STARTS, _QUICK_LONELY)
        return Search(first, 3 * _MANY_STARTS * 3 ** max(level, 1), screen=level > 0)

    def _estimator(self, rung: Rung) -> Estimator:
        family, level, inner = rung.family, rung.level, self.options.M
        if family == "exact":
            return Summed()
        if family == "nmc":
            return Nested(inner or _PRIOR_DRAWS[level], textbook=self.options.method == "nmc")
        if family == "annealed":
            steps, chains = _ANNEALING[level]
            return Annealed(steps, inner or chains)
        if family == "manifold":
            return Manifold(self._search(0), inner or _TANGENT_DRAWS)
        if family in ("mla", "laplace"):
            return Laplace(self._search(0), one_mode=family == "laplace")
        return Importance(
            self._search(level),
            inner or _MIXTURE_DRAWS[level],
            _RIDGE_PIECES[level],
            refits=level,
            gaussian=self.options.proposal == "gaussian",
            one_mode=family == "lais",
        )

    def stages(self) -> tuple[Estimator, ...]:
        """The current estimator, followed by those that retry the samples it fails on."""
        rung, first = self.rung, self._estimator(self.rung)
        retries: list[Rung] = []
        if rung.family == "mnis" and self.options.M is None and self.options.num_starts is None:
            retries = [
                Rung("mnis", min(rung.level + 1, 2)),
                *([Rung("annealed", 2)] if self.roams else []),
            ]
        elif rung.family == "annealed" and self.options.M is None:
            retries = [Rung("annealed", min(rung.level + 2, len(_ANNEALING) - 1))]
            retries += [Rung("mnis", 2)] if self.roams else []
        stages = [
            first,
            *(self._estimator(r) for r in retries if self.seconds(r) < 4 * _MAX_SECONDS),
        ]
        last = max((i for i, s in enumerate(stages) if isinstance(s, Importance)), default=0)
        if isinstance(stage := stages[last], Importance):
            stages[last] = replace(stage, patch=True)
        return tuple(stages)

    def seconds(self, rung: Rung) -> float:
        """The nominal time for one outer sample, when there are many."""
        estimator, term, many = self._estimator(rung), self.term, 256
        if isinstance(estimator, Annealed):
            return (
                (estimator.steps + TUNING_STEPS) * term.seconds(many * estimator.chains, 1) / many
            )
        if isinstance(estimator, Nested):
            return term.seconds(estimator.draws, 0) / many
        starts = getattr(getattr(estimator, "search", None), "first", 0)
        searching = _ITERATIONS * term.seconds(many * starts, 2) if starts else 0.0
        return (searching + term.seconds(many * getattr(estimator, "draws", 1), 0)) / many

    def excess(self, quality: Quality, tol: float, max_gap: float) -> float:
        """How many times wider than wanted the current rung's bounds are."""
        # Cheap estimators must hold the bias under tol by the bounds alone. Annealing relies on
        # the midpoint, because halving its gap doubles the time of the whole estimate.
        allowed = {"nmc": 2, "mnis": 3}.get(self.rung.family, 5) * tol
        return max(quality.covered_gap / allowed, quality.gap / (0.8 * max_gap))

    def climb(self, quality: Quality, excess: float) -> bool:
        """Move to a more promising rung, or else to the best one tried. Say if it changed."""
        current = self.rung
        if current in self.tried:
            return False
        self.tried[current] = quality
        for rung in self._candidates(quality, excess):
            if rung not in self.tried and self.seconds(rung) < _MAX_SECONDS:
                self.rung = rung
                return True
        self.rung = min(self.tried, key=lambda rung: self.tried[rung].gap)
        return self.rung != current

    def _candidates(self, quality: Quality, excess: float) -> list[Rung]:
        family, level, options = self.rung.family, self.rung.level, self.options
        rungs = []
        if family == "nmc" and options.M is None and level + 1 < len(_PRIOR_DRAWS):
            slow = self.term.runner.route("density") is Route.LOOP
            if not self.roams or (level == 0 and excess < 7) or (slow and quality.gap < 2):
                rungs.append(Rung(family, level + 1))
        elif family == "mnis" and level + 1 < len(_MIXTURE_DRAWS):
            share = quality.stats["effective_size"] / _MIXTURE_DRAWS[level]
            close = share > _HOPELESS_SHARE and quality.covered_gap < 0.5 / (level + 1)
            if (options.M is None or options.num_starts is None) and (close or not self.roams):
                rungs.append(Rung(family, level + 1))
        elif family == "annealed":
            top = len(_ANNEALING) - 1
            rungs += [Rung(family, min(level + leap, top)) for leap in (2, 1)[excess < 5 :]]
        if self.roams:
            rungs.append(Rung("mnis"))
            # Few informative outcomes: brute force works whatever the posterior's shape.
            if any(rung.family == "nmc" and seen.gap < 1.5 for rung, seen in self.tried.items()):
                rungs.append(Rung("nmc", 2))
            rungs += [Rung("annealed"), Rung("mnis", 1)]
        return rungs
