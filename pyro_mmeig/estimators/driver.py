"""Set up a run for each design in a batch, and drive them together."""

from collections.abc import Sequence
from contextlib import closing

import torch
from torch import Tensor

from pyro_mmeig.errors import EIGError
from pyro_mmeig.estimators.execution import execute
from pyro_mmeig.estimators.options import CLOSED_FORM, Options
from pyro_mmeig.estimators.run import Run
from pyro_mmeig.model.data import DataPosterior
from pyro_mmeig.model.designs import Batch, split, spread_over
from pyro_mmeig.model.experiment import Experiment
from pyro_mmeig.model.roles import Labels, as_names
from pyro_mmeig.model.sandbox import Parameters, derive_seed, resolve_seed, sandbox
from pyro_mmeig.model.sites import Model
from pyro_mmeig.progress import progress_bar

# A design that needs few samples keeps step with others that need up to this many times more.
# Neighbours on a curve then share all their random numbers.
_KEEP_STEP = 4


class Problem:
    """A model with its labels and options, ready to be estimated at any design."""

    def __init__(
        self, model: Model, outcomes: Labels, targets: Labels, options: Options, seed: int | None
    ) -> None:
        if not callable(model):
            raise EIGError(f"model must be a function of the design, got {type(model).__name__}.")
        self.model, self.options, self.seed = model, options, resolve_seed(seed)
        self.outcomes = as_names("observation_labels", outcomes)
        self.targets = as_names("target_labels", targets)
        self._parameters = Parameters()
        self._past: DataPosterior | None = None
        self._templates: dict[tuple[torch.Size, torch.dtype], Experiment] = {}
        self._others: Sequence[Tensor] = ()

    def split(self, design: Tensor, batch_dims: int | None) -> Batch:
        """The single experiments in a design."""
        with sandbox(derive_seed(self.seed), design.device, self._parameters):
            return split(self.model, design, self.outcomes, self.targets, batch_dims)

    def expect(self, designs: Tensor) -> None:
        """Say which designs are to come, so that the sites' roles are the same for all."""
        self._others = spread_over(designs)

    def experiment(self, design: Tensor) -> Experiment:
        """The model at one design, as `split` gives it."""
        with sandbox(derive_seed(self.seed), design.device, self._parameters):
            try:
                experiment = self._build(design)
            except (TypeError, IndexError, RuntimeError) as error:
                if hasattr(error, "add_note"):  # From Python 3.11.
                    error.add_note(
                        f"pyro_mmeig ran the model on one design of shape {tuple(design.shape)}. "
                        "If it expects another, reshape the design or the candidates."
                    )
                raise
        self._parameters, self._past = experiment.parameters, experiment.past
        return experiment

    def _build(self, design: Tensor) -> Experiment:
        key = design.shape, design.dtype
        experiment = self._templates[key].at(design) if key in self._templates else None
        if experiment is None:
            labels = self.outcomes, self.targets
            experiment = Experiment(
                self.model, design, *labels, self._past, self._others, self.options.engine
            )
            self._templates[key] = experiment
        return experiment

    def start(
        self, design: Tensor, *stream: int, gradient: bool = False, options: Options | None = None
    ) -> Run:
        """A run at one design. Runs with the same `stream` share their random numbers."""
        experiment, options = self.experiment(design), options or self.options
        if gradient:
            if options.method in CLOSED_FORM:
                raise EIGError(
                    f"method={options.method!r} has no gradient in the design. Use 'auto' or "
                    "'mnis', or detach the design."
                )
            experiment.check_differentiable()
        return Run(experiment, options, derive_seed(self.seed, 1, *stream), gradient)


def _in_step(runs: Sequence[Run]) -> list[int]:
    wanted = [run.wanted() for run in runs]
    keys = [run.rungs for run in runs]
    totals = []
    for run, own, key in zip(runs, wanted, keys):
        if run.count and run.method != "annealed":
            run.needed = own if own > run.count or not run.needed else run.needed
            peers = [w for w, k in zip(wanted, keys) if k == key and w <= _KEEP_STEP * run.needed]
            own = max([own, *peers])
        totals.append(own)
    return totals


def drive(runs: Sequence[Run], progress: bool | None = False) -> None:
    """Work on the runs until each has what it wants."""
    with progress_bar(progress, "EIG", "samples") as bar:
        while True:
            totals = _in_step(runs)
            work = [run.chunks(total) for run, total in zip(runs, totals)]
            chunks = [chunk for some in work for chunk in some]
            if not chunks:
                return
            bar.total += sum(chunk.count for chunk in chunks)
            with closing(execute(chunks, runs[0].options.executor)) as results:
                for run, total, some in zip(runs, totals, work):
                    parts = []
                    for chunk in some:
                        parts.append(next(results))
                        bar.update(chunk.count)
                    if parts:
                        run.absorb(parts, total)
