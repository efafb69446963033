"""Optimise a continuous design by stochastic gradient ascent."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.constraints import Constraint

from pyro_mmeig.design.result import DesignResult
from pyro_mmeig.design.search import Contest, merit
from pyro_mmeig.errors import EIGError, check_count, check_positive
from pyro_mmeig.estimators.driver import drive
from pyro_mmeig.estimators.run import Run
from pyro_mmeig.model.designs import as_design, presentable, result_dtype
from pyro_mmeig.model.roles import Labels
from pyro_mmeig.model.sandbox import derive_seed, exclusive
from pyro_mmeig.model.sites import Model
from pyro_mmeig.posterior.uniforms import REPLICATES, sobol
from pyro_mmeig.progress import progress_bar

# Outer samples for one step, and the loose tolerance that sets its inner effort.
_STEP_SAMPLES = 128
_STEP_TOL = 0.1
# Random designs scored for each restart, of which the best are kept.
_SCREENED = 8
# The design returned is the average over this last part of the steps, which removes their noise.
_AVERAGED = 0.25
# The range of a constrained design's unconstrained value, for step sizes and random starts.
_SPREAD = 4.0


@dataclass(frozen=True)
class _Space:
    """Coordinates in which a unit step is large, and the map from them to designs."""

    start: Tensor
    to_design: Callable[[Tensor], Tensor]
    boxed: bool

    def random(self, count: int, seed: int) -> Tensor:
        """Coordinates [count, ...] spread over the space."""
        points = sobol(seed, 0, REPLICATES * count, self.start.numel(), self.start.device)
        points = points[::REPLICATES]
        points = points.reshape(count, *self.start.shape)
        return points if self.boxed else self.start + (points - 0.5)


def _box(initial: Tensor, bounds: Any) -> _Space:
    if not isinstance(bounds, (tuple, list, Tensor)) or len(bounds) != 2:
        raise EIGError(f"bounds must be a pair (low, high) or a constraint, got {bounds!r}.")
    try:
        low, high = (
            torch.as_tensor(b, dtype=initial.dtype).to(initial.device).expand_as(initial).double()
            for b in bounds
        )
    except (RuntimeError, TypeError) as error:
        raise EIGError(
            f"bounds must broadcast to the design's shape {tuple(initial.shape)}: {error}"
        ) from error
    if not (low <= high).all() or not (high - low).isfinite().all():
        raise EIGError(
            "bounds must be finite, with low at most high. For a half line, pass a constraint "
            "such as constraints.positive."
        )
    if ((initial < low) | (initial > high)).any():
        raise EIGError("initial lies outside bounds. Start from a design that is allowed.")
    start = ((initial - low) / (high - low)).nan_to_num(0.5)
    return _Space(start, lambda unit: torch.lerp(low, high, unit), boxed=True)


def _constrained(initial: Tensor, constraint: Constraint) -> _Space:
    try:
        transform = biject_to(constraint)
    except NotImplementedError as error:
        raise EIGError(f"{constraint} is not a continuous constraint. Use best_design.") from error
    start = transform.inv(initial.double())
    if not constraint.check(initial).all() or not start.isfinite().all():
        raise EIGError(f"initial must lie strictly inside {constraint}.")
    return _Space(start / _SPREAD, lambda free: transform(_SPREAD * free), boxed=False)


def _space(initial: Tensor, bounds: Any, constraint: Constraint | None) -> _Space:
    if bounds is not None and constraint is not None:
        raise EIGError("Pass bounds or constraint, not both.")
    if isinstance(bounds, Constraint):
        bounds, constraint = None, bounds
    if isinstance(constraint, constraints.interval):
        bounds = constraint.lower_bound, constraint.upper_bound
    if bounds is not None:
        return _box(initial, bounds)
    if constraint is not None:
        return _constrained(initial, constraint)
    scale = 2 * float(initial.abs().max()) or 2.0
    return _Space(initial.double() / scale, lambda free: scale * free, boxed=False)


@exclusive
def optimize_design(
    model: Model,
    initial: Any,
    observation_labels: Labels = None,
    target_labels: Labels = None,
    *,
    bounds: Any = None,
    constraint: Constraint | None = None,
    steps: int = 80,
    restarts: int = 3,
    learning_rate: float = 0.05,
    seed: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> DesignResult:
    """Maximise the EIG over a continuous design.

    Adam climbs from `initial` and from the best of some random designs. The end points and
    `initial` are then raced, so the result is never clearly worse than the start.

    Args:
        model: A Pyro model that is differentiable in its design.
        initial: One design, of any shape.
        observation_labels: As for `estimate`.
        target_labels: As for `estimate`.
        bounds: `(low, high)`, each broadcast to the design. The result may lie on them.
        constraint: A Pyro constraint such as `constraints.simplex`, instead of `bounds`.
        steps: Gradient steps from each start.
        restarts: Starts in addition to `initial`.
        learning_rate: The first step size, as a share of the design's range. It decays to zero.
        seed: As for `estimate`.
        progress: As for `estimate`.
        **options: `method`, `N`, `M`, `num_starts`, `tol`, `proposal`, `executor` and `engine`.

    Returns:
        The best design found, in the shape of `initial`.
    """
    initial, dtype = as_design(initial, "initial").detach(), result_dtype(initial)
    if not initial.is_floating_point():
        initial = initial.double()
    steps, restarts = check_count("steps", steps), check_count("restarts", restarts, minimum=0)
    check_positive("learning_rate", learning_rate)
    space = _space(initial, bounds, constraint)
    corners = space.to_design(torch.stack([space.start, space.start - 0.5, space.start + 0.5]))
    dtypes = dtype, presentable(corners.to(initial.dtype), dtype)
    search = Contest(model, observation_labels, target_labels, seed, progress, options, dtypes)
    search.check_single(initial, "initial", "Pass one design.")
    search.start(initial, 0, gradient=True)

    starts = space.start[None]
    if restarts:
        random = space.random(_SCREENED * restarts, derive_seed(search.problem.seed, 2))
        stream, rough = search.fresh_stream(), search.rough(_STEP_SAMPLES, 5 * _STEP_TOL)
        runs = [search.start(space.to_design(point), stream, rough) for point in random]
        drive(runs)
        search.record("screen", space.to_design(random).to(initial.dtype), runs)
        order = torch.tensor([merit(run) for run in runs]).argsort(descending=True)
        starts = torch.cat([starts, random[order[:restarts]]])
    ends = _ascend(search, space, starts, steps, learning_rate, initial.dtype)
    finalists = torch.cat([space.to_design(ends).to(initial.dtype), initial[None]])
    race = search.race(finalists, "race")
    return search.finish(finalists[race.winner], len(race.doubtful))


def _ascend(
    search: Contest,
    space: _Space,
    starts: Tensor,
    steps: int,
    learning_rate: float,
    dtype: torch.dtype,
) -> Tensor:
    """Adam from each of `starts` [count, ...]. Returns the averaged last points."""
    points = starts.clone().requires_grad_()
    optimiser = torch.optim.Adam([points], learning_rate, betas=(0.8, 0.95), maximize=True)
    options = search.rough(_STEP_SAMPLES, _STEP_TOL)
    previous: list[Run] = []
    tail = []
    with progress_bar(search.progress, "ascent", "steps", steps) as bar, torch.enable_grad():
        for step in range(steps):
            designs, stream = space.to_design(points), search.fresh_stream()
            runs = [search.start(design, stream, options, gradient=True) for design in designs]
            for run, before in zip(runs, previous):
                run.resume_from(before)
            drive(runs)
            search.record("ascent", designs.to(dtype), runs)
            slopes = torch.stack(
                [run.summary.gradient for run in runs if run.summary.gradient is not None]
            )
            broken = ~slopes.isfinite()
            search.broken_gradients += int(broken.reshape(len(runs), -1).any(1).sum())
            optimiser.zero_grad()
            designs.backward(slopes.masked_fill(broken, 0.0))
            optimiser.param_groups[0]["lr"] = (
                learning_rate * (1 + math.cos(math.pi * step / steps)) / 2
            )
            optimiser.step()
            if space.boxed:
                points.data.clamp_(0, 1)
            if step >= (1 - _AVERAGED) * steps - 1:
                tail.append(points.detach().clone())
            previous = runs
            bar.update()
    return torch.stack(tail).mean(0)
