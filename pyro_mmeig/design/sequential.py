"""Choose experiments one at a time, each in the light of the results so far."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mmeig.design import storage
from pyro_mmeig.design.candidates import best_design
from pyro_mmeig.design.gradient import optimize_design
from pyro_mmeig.design.observations import checked_round
from pyro_mmeig.design.probes import fingerprint, mismatch, plain_runner
from pyro_mmeig.design.result import DesignResult
from pyro_mmeig.errors import EIGError, warn
from pyro_mmeig.estimators.options import Options
from pyro_mmeig.model.data import MIN_EFFECTIVE_SIZE, DataPosterior, Posterior
from pyro_mmeig.model.designs import as_design, spread_over
from pyro_mmeig.model.examine import examine
from pyro_mmeig.model.history import Round, WithHistory, lasting_latents
from pyro_mmeig.model.roles import Labels, Names, as_names
from pyro_mmeig.model.sandbox import derive_seed, exclusive, resolve_seed, sandbox
from pyro_mmeig.model.sites import Model
from pyro_mmeig.model.unfold import whole_name

# Past designs at which a model that branches on its design is surveyed.
_SURVEYED_ROUNDS = 16


class SequentialDesign:
    """An adaptive experiment: `suggest` a design, run it, `observe` the result, and repeat.

    The only state is the list of rounds. The posterior is fitted afresh from all of them, so
    errors do not pile up and a mode that one fit misses can come back in the next. All rounds
    share the latents whose prior does not depend on the design; the others are new in each.

    Args:
        model: A Pyro model of one experiment.
        observation_labels: As for `estimate`.
        target_labels: As for `estimate`. By default, the latents that the rounds share.
        seed: Makes every suggestion and posterior repeatable. It is saved with the rounds.
        progress: As for `estimate`.
        **options: `method`, `N`, `M`, `num_starts`, `tol`, `proposal`, `executor` and `engine`.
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
        self.model = model
        self._outcomes = as_names("observation_labels", observation_labels)
        self._targets = as_names("target_labels", target_labels)
        self._seed, self._progress = resolve_seed(seed), progress
        self._options = {name: getattr(checked, name) for name in options}
        self._rounds: list[Round] = []
        # Taken when a round is observed, so that saving never has to run the model.
        self._probes: list[dict[str, Any]] = []
        self._posterior: Posterior | None = None

    @property
    def designs(self) -> list[Tensor]:
        """The design of each round so far."""
        return [past.design.clone() for past in self._rounds]

    @property
    def observations(self) -> list[dict[str, Tensor]]:
        """The value of each outcome site, for each round so far."""
        return [{n: value.clone() for n, value in past.outcomes.items()} for past in self._rounds]

    def __repr__(self) -> str:
        return f"SequentialDesign({len(self._rounds)} rounds)"

    def _extended(
        self, design: Tensor, rounds: list[Round], candidates: Sequence[Tensor] = ()
    ) -> tuple[WithHistory, Names, Names]:
        """The model with `rounds` as past data, its outcomes and its targets."""
        others = [*candidates, *(past.design for past in self._rounds[-_SURVEYED_ROUNDS:])]
        with sandbox(derive_seed(self._seed), design.device):
            runner, roles = examine(self.model, design, self._outcomes, self._targets, others)
            seen = runner.survey
        shared = lasting_latents(seen, roles.outcomes)
        targets = self._targets or shared
        if not targets or set(targets) - set(shared):
            raise EIGError(
                f"The priors of {[n for n in targets or roles.targets if n not in shared]} depend "
                "on the design, so they would be new in every round. Draw the unknowns from a "
                "fixed prior, and let the design act on them afterwards."
            )
        return WithHistory(self.model, tuple(rounds), shared), roles.outcomes, targets

    @exclusive
    def suggest(
        self, candidates: Any = None, *, bounds: Any = None, initial: Any = None, **options: Any
    ) -> DesignResult:
        """The most informative next design, given everything observed so far.

        Args:
            candidates: Designs stacked on the first dimension, as for `best_design`.
            bounds: `(low, high)` to search instead, as for `optimize_design`.
            initial: Where that search starts. By default, in the middle of the bounds.
            **options: Keywords for `best_design` or `optimize_design`, for this call only.
        """
        continuous = bounds is not None or initial is not None
        if continuous == (candidates is not None):
            raise EIGError("Pass either candidates, or bounds=(low, high), to suggest().")
        seed = derive_seed(self._seed, len(self._rounds))
        options = {"seed": seed, "progress": self._progress, **self._options, **options}
        if continuous:
            start = self._middle(bounds) if initial is None else initial
            model, outcomes, targets = self._extended(as_design(start, "initial"), self._rounds)
            return optimize_design(model, start, outcomes, targets, bounds=bounds, **options)
        stack = torch.atleast_1d(as_design(candidates, "candidates"))
        model, outcomes, targets = self._extended(stack[0], self._rounds, spread_over(stack))
        return best_design(model, candidates, outcomes, targets, **options)

    def _middle(self, bounds: Any) -> Any:
        if not isinstance(bounds, (tuple, list, Tensor)) or len(bounds) != 2:
            raise EIGError(
                f"bounds must be a pair (low, high) unless initial is given, got {bounds!r}."
            )
        middle = (as_design(bounds[0], "bounds") + as_design(bounds[1], "bounds")) / 2
        if self._rounds and not middle.dim():
            middle = middle.expand_as(self._rounds[-1].design)
        # Python numbers stay such, so that results get the default dtype.
        return middle if any(hasattr(end, "dtype") for end in bounds) else middle.tolist()

    @exclusive
    def observe(self, design: Any, y: Any) -> None:
        """Record the result of an experiment. A refused one leaves the state as it was.

        Args:
            design: The design that was run. It need not be one that was suggested.
            y: The outcome, or a dict with a value for each outcome site.
        """
        if isinstance(design, DesignResult):
            design = design.design if design._exact is None else design._exact
        design = as_design(design).detach().clone()
        outcomes = self._extended(design, [])[1]
        with sandbox(derive_seed(self._seed, len(self._rounds)), design.device):
            runner = plain_runner(self.model, design, outcomes)
            latest, restrictive = checked_round(runner, design, y)
            probe = fingerprint(runner, latest, first=not self._rounds)
        rounds = [*self._rounds, latest]
        if restrictive:
            self._fit(rounds)  # Raises if the rounds contradict each other.
        self._rounds, self._probes, self._posterior = rounds, [*self._probes, probe], None

    def _fit(self, rounds: list[Round]) -> Posterior:
        design = rounds[-1].design
        model, outcomes, _ = self._extended(design, rounds)
        with sandbox(derive_seed(self._seed, len(rounds)), design.device):
            runner = examine(model, design, outcomes, model.shared)[0]
            runner.engine = self._options.get("engine", "auto")
            shared = tuple(n for n in runner.survey.sites if whole_name(n) in model.shared)
            return DataPosterior(runner, shared, self._options.get("num_starts")).describe()

    @property
    @exclusive
    def posterior(self) -> Posterior:
        """The posterior given all rounds: its `modes`, `weights`, `covariances` and `sample`."""
        if not self._rounds:
            raise EIGError("There is no posterior before the first observation. Call observe().")
        if self._posterior is None:
            self._posterior = self._fit(self._rounds)
            if self._posterior.effective_sample_size < MIN_EFFECTIVE_SIZE:
                warn(
                    f"The posterior rests on {self._posterior.effective_sample_size:.0f} effective "
                    "draws. Reparameterise the model so that it is less curved."
                )
        return self._posterior

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rounds, labels, seed and options to a JSON file, atomically."""
        options = {name: value for name, value in self._options.items() if name != "executor"}
        state = {
            "observation_labels": self._outcomes,
            "target_labels": self._targets,
            "seed": self._seed,
            "options": options,
            "model": self._probes,
            "rounds": [
                {
                    "design": storage.encode(past.design),
                    "outcomes": {name: storage.encode(v) for name, v in past.outcomes.items()},
                }
                for past in self._rounds
            ],
        }
        storage.write(path, state)

    @classmethod
    @exclusive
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
        state = storage.read(path)
        labels = state["observation_labels"], state["target_labels"]
        loaded = cls(model, *labels, **{"seed": state["seed"], **state["options"], **options})
        rounds = [
            Round(
                storage.decode(past["design"]),
                {n: storage.decode(v) for n, v in past["outcomes"].items()},
            )
            for past in state["rounds"]
        ]
        if not check_model:
            for past in rounds:
                loaded.observe(past.design, past.outcomes)
            return loaded
        loaded._rounds, loaded._probes = rounds, state["model"]
        if rounds:
            with sandbox(derive_seed(loaded._seed), rounds[0].design.device):
                difference = mismatch(model, rounds, state["model"])
            if difference:
                raise EIGError(
                    f"{path} was saved with another model: {difference}. Pass the original, or "
                    "check_model=False to use these measurements with this one."
                )
        return loaded
