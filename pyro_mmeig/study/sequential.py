"""Choose experiments one at a time, each in the light of the results so far."""

import copy
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from pyro_mmeig.design.candidates import best_of, check_candidates
from pyro_mmeig.design.objective import Cost, Objective
from pyro_mmeig.design.optimize import optimize_design
from pyro_mmeig.design.result import DesignResult
from pyro_mmeig.errors import EIGError, check_count, warn
from pyro_mmeig.estimation import verdict
from pyro_mmeig.estimation.options import Options
from pyro_mmeig.estimation.problem import Problem
from pyro_mmeig.frames import is_pandas, is_table
from pyro_mmeig.inference.data import Posterior
from pyro_mmeig.marginals import BySite, check_level
from pyro_mmeig.model import limits
from pyro_mmeig.model.fields import Caller
from pyro_mmeig.model.history import IN_ROUND, Round
from pyro_mmeig.model.roles import Labels, as_names
from pyro_mmeig.model.sites import Model
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.runtime import progress as stages
from pyro_mmeig.runtime.progress import entry_point
from pyro_mmeig.runtime.sandbox import derive_seed, resolve_seed
from pyro_mmeig.study import export, saving
from pyro_mmeig.study.carried import CarriedPosterior
from pyro_mmeig.study.choosing import NextRound
from pyro_mmeig.study.observations import Entry, results_of
from pyro_mmeig.study.offers import Offers, live_space, middle_of
from pyro_mmeig.study.posterior import StudyPosterior
from pyro_mmeig.study.probes import Probes
from pyro_mmeig.study.refit import Setup
from pyro_mmeig.study.search import search_bounds
from pyro_mmeig.study.smc import THOROUGH

_R = TypeVar("_R")

# Keywords that ask for the gradient search of `optimize_design`.
_ASCENT = {"steps", "restarts", "learning_rate"}
# More designs than the largest well plate holds are surely a slip.
_MAX_BATCH = 10_000


class SequentialDesign:
    """An adaptive experiment: `suggest` a design, run it, `observe` the result, and repeat.

    The posterior is carried from round to round as weighted draws, which depend on nothing but
    the model, the seed and the rounds. All rounds share the latents whose prior does not depend
    on the design; the others are new in each.

    Args:
        model: A Pyro model of one experiment.
        observation_labels: As for `estimate`.
        target_labels: As for `estimate`. By default, the latents that the rounds share.
        seed: Makes every suggestion and posterior repeatable. It is saved with the rounds.
        progress: As for `estimate`.
        **options: The other keywords of `estimate`, such as `tol` and `max_seconds`.
    """

    def __init__(
        self,
        model: Model,
        observation_labels: Labels = None,
        target_labels: Labels = None,
        *,
        seed: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> None:
        if not callable(model):
            raise EIGError(f"model must be a function of the design, got {type(model).__name__}.")
        checked = Options.from_keywords(options)
        self._labels = (
            as_names("observation_labels", observation_labels),
            as_names("target_labels", target_labels),
        )
        self._seed, self._progress = resolve_seed(seed), progress
        self._options = {name: getattr(checked, name) for name in options}
        self._rounds: list[Round] = []
        self._writer = saving.Writer()
        self.model = model

    @property
    def model(self) -> Model:
        """The model. Assign another to see the same rounds in its light."""
        return self._model

    @model.setter
    def model(self, model: Model) -> None:
        engine, starts = self._options.get("engine", "auto"), self._options.get("num_starts")
        setup = Setup(Caller.around(model), self._labels, self._seed, engine, starts)
        self._model, self._posterior = model, StudyPosterior(setup)
        self._probes, self._offers = Probes(), Offers(model)

    def _start_again(self) -> None:
        """Drop all that was prepared, because the model needs a field that was withheld."""
        self.model = self.model

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles leave out what the rounds and the model give again."""
        kept = ("_labels", "_seed", "_progress", "_options")
        own = {"_rounds": [*self._rounds], "_writer": copy.copy(self._writer), "model": self.model}
        return {n: vars(self)[n] for n in kept} | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._writer = saving.Writer()  # Older pickles have none.
        for name, value in state.items():
            setattr(self, name, value)

    @property
    def designs(self) -> list[Any]:
        """The design of each round so far."""
        return [copy.deepcopy(past.design) for past in self._rounds]

    @property
    def observations(self) -> list[dict[str, Tensor]]:
        """The value of each outcome site, for each round so far."""
        return [{n: value.clone() for n, value in past.outcomes.items()} for past in self._rounds]

    def __repr__(self) -> str:
        return f"SequentialDesign({len(self._rounds)} rounds)"

    @entry_point
    def suggest(
        self,
        candidates: Any = None,
        *,
        bounds: Any = None,
        initial: Any = None,
        pending: Any = (),
        exclude: Any = (),
        repeats: bool = True,
        cost: Cost | None = None,
        budget: float | None = None,
        per_cost: bool = False,
        objective: str = "eig",
        **options: Any,
    ) -> DesignResult:
        """The most informative next design, given everything observed so far.

        Args:
            candidates: Designs to choose from, as for `best_design`.
            bounds: A space to search instead, as for `optimize_design`.
            initial: A design that the search includes, and that sets the shape.
            pending: The designs, or results of `suggest`, of experiments that have started and
                not yet reported. The EIG is then what this design adds to theirs.
            exclude: Candidates that may not be chosen, as for `best_design`.
            repeats: Whether a candidate that has been observed, or is pending, may be chosen again.
            cost: As for `best_design`.
            budget: The most that this one design may cost.
            per_cost: As for `best_design`.
            objective: As for `best_design`.
            **options: Keywords for `best_design` or `optimize_design`, for this call only.
        """
        if (bounds is not None or initial is not None) == (candidates is not None):
            raise EIGError("Pass either candidates, or bounds=(low, high), to suggest().")
        began = time.perf_counter()
        wanted, options = Objective(cost, budget, per_cost, objective), self._options | options
        started = [self._one(design) for design in self._each("pending", pending)]
        path = len(self._rounds), *[len(started)] * bool(started)
        seed = options.pop("seed", derive_seed(self._seed, *path))
        options.pop("progress", None)
        used = [*self._rounds, *(Round(one.record(0), {}) for one in started)]

        def posed(near: Designs, keywords: dict[str, Any]) -> NextRound:
            checked = Options.from_keywords(keywords)
            problem = NextRound(self._posterior, self._rounds, started, near, checked, seed)
            problem.budget.start = began  # Reading the candidates counts too.
            return problem

        if candidates is not None:
            Options.from_keywords(options)
            designs = self._offered(candidates)
            allowed = self._offers.allowed(exclude, [] if repeats else used)
            return posed(designs, options).solved(
                lambda problem: best_of(problem.search(wanted), designs, allowed), per_cost
            )
        if len(exclude) or not repeats:
            raise EIGError("exclude and repeats=False need candidates, not bounds.")
        if initial is None:
            initial = middle_of(bounds, used[-1].design if used else None)
        space = live_space(bounds, initial, options.get("constraint"))
        start = initial if space is None else space.design(np.full(space.dim, 0.5))
        live = objective == "eig" and not _ASCENT & options.keys()

        def searched(problem: NextRound) -> DesignResult:
            if live and space and problem.samples:
                earlier = [past.design for past in used]
                if found := search_bounds(problem.search(wanted), problem.samples, space, earlier):
                    return found
            model, outcomes, targets = problem.posed()
            asked: dict[str, Any] = {
                "cost": cost,
                "budget": budget,
                "per_cost": per_cost,
                "objective": objective,
            }
            asked |= {"bounds": bounds, "seed": seed, **options}
            asked["max_seconds"] = problem.options.max_seconds
            return optimize_design(model, initial, outcomes, targets, **asked)

        plain = {n: value for n, value in options.items() if n not in {"constraint", *_ASCENT}}
        return posed(Designs.one(self.model, start), plain).solved(searched, per_cost)

    @entry_point
    def suggest_batch(
        self, candidates: Any = None, *, size: int, pending: Any = (), **options: Any
    ) -> list[DesignResult]:
        """Designs to run together, each the best given those before it.

        Each one's EIG is what it adds to the earlier ones, so the sum is that of the batch.

        Args:
            candidates: As for `suggest`.
            size: How many.
            pending: As for `suggest`.
            **options: The other keywords of `suggest`, such as `bounds` and `repeats`. A `budget`
                or a `max_seconds` holds for each design.
        """
        started, chosen = self._each("pending", pending), list[DesignResult]()
        with stages.stage("batch", "designs", check_count("size", size, 1, _MAX_BATCH)) as stage:
            for stage.done in range(size):
                chosen.append(self.suggest(candidates, pending=started + chosen, **options))
        return chosen

    def _offered(self, candidates: Any) -> Designs:
        designs, new = self._offers.designs(candidates)
        if new:
            check_candidates(Problem(self.model, *self._labels, Options(), 0), designs)
            self._offers.accept(candidates, designs)
        return designs

    def _worth(self, design: Any) -> DesignResult:
        """The EIG of one design as the next."""
        one, seed = self._one(design), derive_seed(self._seed, len(self._rounds))
        options = Options.from_keywords(self._options)
        problem = NextRound(self._posterior, self._rounds, (), one, options, seed)
        return problem.search(Objective()).finish(one, 0)

    def _clear(self) -> None:
        """Drop all rounds, and keep what was prepared for the model."""
        self._rounds = []
        self._posterior.forget()

    def _each(self, name: str, designs: Any) -> list[Any]:
        """The designs in a collection."""
        one = isinstance(designs, (str, Mapping)) or getattr(designs, "ndim", 1) == 0
        if one or not hasattr(designs, "__len__"):
            raise EIGError(f"{name} must be a list of designs. Put a single one in a list.")
        limits.check_designs(name, len(designs))
        if not (is_pandas(designs) and len(designs)):
            return [] if is_table(designs) else list(designs)
        return [
            *map(Designs.of(self.model, designs, name).check_labels().record, range(len(designs)))
        ]

    def _one(self, design: Any) -> Designs:
        if isinstance(design, DesignResult):
            design = design.design if design._exact is None else design._exact
        return Designs.one(self.model, design)

    def _entry(self, design: Any, y: Any, name: str = "") -> Entry:
        one = self._one(design)
        return Entry(one, one.record(0), y, name)

    def _record(self, entries: list[Entry], notes: list[dict[str, Any]]) -> None:
        try:
            for entry in entries[1:]:
                self._posterior.meet(self._rounds, entry.one)
            # Whatever reads the posterior later compares it with the model.
            (rounds, surprises), _ = self._posterior.ask(
                self._rounds, entries[0].one, lambda posterior: posterior.observe(entries), 0
            )
        except BaseException:
            self._posterior.forget()
            raise
        self._rounds = [*self._rounds, *(replace(r, **note) for r, note in zip(rounds, notes))]
        if surprises:
            more = f" So are {len(surprises) - 1} more." * (len(surprises) > 1)
            warn(
                f"{surprises[0]}{more} Check its units. It was recorded, and undo() takes it back."
            )

    @entry_point
    def observe(self, design: Any, y: Any) -> None:
        """Record the result of an experiment. A refused one leaves the state as it was.

        Args:
            design: The design that was run, or the result of `suggest`. It need not be one that
                was suggested.
            y: The outcome, or a dict with a value for each outcome site. `True` and `False` count
                as 1 and 0.
        """
        self._record([self._entry(design, y)], [export.note(design)])

    @entry_point
    def observe_many(self, designs: Any, outcomes: Any) -> None:
        """Record the results of several experiments: all of them, or none if one is refused.

        Args:
            designs: A table, a stack or a list of designs, or the result of `suggest_batch`.
            outcomes: One result for each: a list, an array or a column; or a table or a dict with a
                column for each outcome site. pandas objects are matched by their index.
        """
        each = self._each("designs", designs)
        notes = export.notes(designs)
        results = results_of(outcomes, export.indexed(designs, notes, outcomes), len(each))
        labels = designs.index.tolist() if is_pandas(designs) else range(len(each))
        if each:
            entries = [self._entry(d, y, f"row {n!r}") for d, y, n in zip(each, results, labels)]
            self._record(entries, notes)

    @entry_point
    def undo(self, index: int = -1) -> tuple[Any, dict[str, Tensor]]:
        """Take back a round, by default the last, and return its design and outcomes."""
        count = len(self._rounds)
        if not count:
            raise EIGError("There is no round to undo.")
        place = check_count("index", index, -count, count - 1) % count
        self._writer.hold(self._rounds)
        past, self._rounds = self._rounds[place], self._rounds[:place] + self._rounds[place + 1 :]
        self._posterior.forget()
        self._probes.drop(place)
        return past.design, past.outcomes

    def _read(self, work: Callable[[CarriedPosterior], _R], checks: int = THOROUGH) -> _R:
        """Something about the posterior, with a warning if its draws cannot be trusted."""
        if not self._rounds:
            raise EIGError("There is no posterior before the first observation. Call observe().")
        near = Designs.one(self.model, self._rounds[-1].design)
        found, faults = self._posterior.ask(self._rounds, near, work, checks)
        verdict.announce(None, faults)
        return found

    @property
    @entry_point
    def posterior(self) -> Posterior:
        """The posterior given all rounds: its `modes`, `weights`, `covariances` and `sample`."""
        return self._read(lambda posterior: posterior.described())

    @entry_point
    def summary(self, level: float = 0.9) -> BySite:
        """By site, the posterior's `mean`, `sd` and credible interval from `lower` to `upper`.

        A discrete site, such as the index of rival models, also has `probabilities`.
        """
        return self._summary(level, each_round=True)

    @entry_point
    def _summary(self, level: float, each_round: bool) -> BySite:
        """The latents of `each_round` take a fit to all rounds at once, which is slow."""
        level = check_level(level)
        found = self._read(lambda posterior: posterior.summary(level))
        refitted = any(IN_ROUND in name for name in found)
        if each_round and self._posterior.particles.fleeting and not refitted:
            return BySite(found.title, self.posterior.summary(level) | found)
        return found

    @property
    @entry_point
    def information_gained(self) -> float:
        """What the rounds have told about all lasting latents: KL(posterior, prior), in nats."""
        return self._read(lambda posterior: posterior.information(), 1) if self._rounds else 0.0

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each round, under the labels of the user's tables.

        It has the design or its fields, `round` as `undo` counts it, each outcome, and the `eig`
        of a design that was suggested.
        """
        return export.rounds_frame(self._rounds)

    def to_arviz(self, num_samples: int = 4000) -> Any:
        """The posterior as an ArviZ result, with one chain of draws from `posterior.sample`."""
        return export.arviz_result(self.posterior, num_samples, self._seed)

    def _stages(self, most: int) -> Iterator["SequentialDesign"]:
        """The study as it stood after each of up to `most` of its rounds."""
        twin, count = copy.copy(self), len(self._rounds)
        for stop in np.unique(np.linspace(1, count, min(most, count)).round().astype(int)):
            twin._rounds = self._rounds[:stop]
            yield twin

    @entry_point
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rounds, labels, seed and options to a JSON file, atomically.

        A file with rounds that this study has never held is kept beside it, with a warning.
        """
        options = {name: value for name, value in self._options.items() if name != "executor"}
        probes = self._probes.of(self._posterior.setup, self._rounds, self._seed)
        saved = saving.Saved(self._labels, self._seed, options, probes, self._rounds)
        self._writer.save(path, saved)

    @classmethod
    @entry_point
    def load(
        cls, path: str | os.PathLike[str], model: Model, *, check_model: bool = True, **options: Any
    ) -> "SequentialDesign":
        """Restore what `save` wrote.

        Args:
            path: The file.
            model: The model that it was saved with. Code is never stored.
            check_model: Refuse a model whose sites or densities differ from the saved one's.
                Turn this off to carry the measurements over to a revised model.
            **options: `progress`, `executor`, or estimator options to replace the saved ones.
        """
        saved = saving.load(path)
        loaded = cls(model, *saved.labels, **{"seed": saved.seed, **saved.options, **options})
        loaded._writer.hold(saved.rounds)
        if not check_model:
            for past in saved.rounds:
                note = {"label": past.label, "eig": past.eig}
                loaded._record([loaded._entry(past.design, past.outcomes)], [note])
            return loaded
        loaded._rounds, loaded._probes = saved.rounds, Probes(saved.probes)
        if difference := loaded._probes.mismatch(
            loaded._posterior.setup, saved.rounds, loaded._seed
        ):
            raise EIGError(
                f"{path} was saved with another model: {difference}. Pass the original, or "
                "check_model=False to use these measurements with this one."
            )
        return loaded
