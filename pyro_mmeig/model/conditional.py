"""A model with some sites fixed, presented as posteriors over the rest."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from pyro_mmeig.errors import Disagreement, EIGError
from pyro_mmeig.model.checks.agreement import Watch
from pyro_mmeig.model.compiling import Compilation
from pyro_mmeig.model.cost import Cost
from pyro_mmeig.model.discrete import combinations
from pyro_mmeig.model.handlers import FREE, LIKELIHOOD, PRIOR, Values
from pyro_mmeig.model.prior import PriorSampler, Reserve, simulated_points
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.runner import Route, Runner
from pyro_mmeig.model.scoring import Integrand, defined, rows_of
from pyro_mmeig.model.simulation import PastDraws
from pyro_mmeig.model.sites import Site
from pyro_mmeig.numerics import derivatives
from pyro_mmeig.numerics.density import Evaluation, Tally
from pyro_mmeig.numerics.steps import Steps

if TYPE_CHECKING:
    from pyro_mmeig.compiler.density import Bound

_R = TypeVar("_R")

# Each Hessian holds the square of this many numbers, and takes as many backward passes.
MAX_DIMENSION = 1000
# A normal distribution's interquartile range, in standard deviations.
QUARTILE_RANGE = 1.349


def _layout(sites: list[Site], carried: Names) -> dict[str, slice]:
    layout, dim = {}, 0
    for site in sites:
        if not (site.movable if site.name in carried else site.integrable):
            raise EIGError(
                f"Latent {site.name!r} is neither continuous with a known support nor discrete "
                "with a fixed, finite set of values, so it cannot be integrated out. Truncate it "
                "to a Categorical, or give its distribution a support that biject_to knows."
            )
        if site.free_shape is not None:
            layout[site.name] = slice(dim, dim := dim + site.free_shape.numel())
    return layout


def check_dimension(names: list[str], dim: int) -> None:
    """Refuse a block of latents that is too large."""
    if dim > MAX_DIMENSION:
        raise EIGError(
            f"The latents {names} have {dim} dimensions in one block; the limit is "
            f"{MAX_DIMENSION}. Put independent groups in a pyro.plate and use method='auto', use "
            "a lower-dimensional basis, or integrate some out by hand."
        )


class Conditional:
    """Posteriors over the `free` sites, one for each row of values passed to `given`.

    Free discrete sites are summed out, so the coordinates cover only the continuous ones. This
    class implements `numerics.posteriors.Posteriors`, on whichever engine the model allows.

    Args:
        free: Sites to integrate over. Their densities make the prior.
        scored: Sites whose densities make the likelihood.
        fixed: Sites whose values `given` will supply.
        past: Observed sites to count as part of the prior. `past_draws` then supplies prior
            draws, and `log_past` is the log evidence that normalises the prior.
        carried: Discrete ones among these free sites are not summed, but are part of a point.
    """

    def __init__(
        self,
        runner: Runner,
        free: Names,
        scored: Names,
        fixed: Names,
        past: Names = (),
        past_draws: PastDraws | None = None,
        log_past: float = 0.0,
        carried: Names = (),
    ) -> None:
        self.device, self.fixed, self.scored = runner.design.device, fixed, scored
        sites = [site for site in runner.survey.sites.values() if site.name in free]
        self.free = tuple(site.name for site in sites)
        layout = _layout(sites, carried)
        self._check_size(layout)
        self.dim = max((span.stop for span in layout.values()), default=0)
        discrete, columns = [site for site in sites if site.free_shape is None], {}
        for site in discrete:
            if site.name in carried:
                columns[site.name] = slice(self.dim, self.dim + site.example.numel())
                self.dim += site.example.numel()
        self.integrand = Integrand(
            runner,
            layout,
            self._combinations([site for site in discrete if site.name not in columns]),
            dict.fromkeys(free + past, PRIOR) | dict.fromkeys(scored, LIKELIHOOD),
            torch.zeros(self.dim, device=self.device),
            torch.ones(self.dim, device=self.device),
            log_past,
            carried=columns,
        )
        # With past data in the likelihood, shared draws would give every posterior the same error.
        common = bool(fixed) and any(runner.survey.sites[name].observed for name in scored)
        self.shared_prior = not (common or any(site.sources & set(fixed) for site in sites))
        self.compilation = Compilation()
        self._bound: Bound | None = None
        self._reserve = Reserve(past_draws)
        self.pilot: tuple[Tensor, Values] | None = None  # The draws given to `standardise`.
        self.values: Values = {}
        self.columns = torch.zeros(1, 0)  # The same values, flattened for the compiled engine.
        self.size = 1
        self.tally, self._watch = Tally(), Watch()

    def _check_size(self, layout: dict[str, slice]) -> None:
        check_dimension(list(layout), max((span.stop for span in layout.values()), default=0))

    def _combinations(self, sites: list[Site]) -> Values:
        return combinations(sites)

    @property
    def summed(self) -> Names:
        """The free sites that are summed out."""
        form = self.integrand
        return tuple(n for n in self.free if n not in form.layout and n not in form.carried)

    @property
    def runner(self) -> Runner:
        """The model at its design."""
        return self.integrand.runner

    def _with(self, integrand: Integrand, same_trace: bool) -> "Conditional":
        other = copy.copy(self)
        other.integrand, other._bound = integrand, None
        other._reserve = replace(self._reserve, stock=[], pools={})
        other.compilation = self.compilation if same_trace else Compilation()
        return other

    def noncentred(self) -> "Conditional | None":
        """The same integral with hierarchical sites in units of their own scale, if there are any.

        That removes the funnel where a group's spread shrinks to nothing, but bends the posterior
        where the data are strong, so neither form is always the easier.
        """
        layout = self.integrand.layout
        sites = [self.runner.survey.sites[name] for name in layout]
        names = tuple(s.name for s in sites if s.floating and s.parents & layout.keys())
        return self._with(replace(self.integrand, noncentred=names), False) if names else None

    def on(self, runner: Runner) -> "Conditional":
        """The same integral at the runner's design."""
        portable = self.compilation.portable and runner.design.is_floating_point()
        return self._with(replace(self.integrand, runner=runner), portable)

    def given(self, values: Values, tally: Tally | None = None) -> "Conditional":
        """The posteriors for [rows, *site shape] `values` of the fixed sites."""
        bound = copy.copy(self)
        bound.values = {name: values[name] for name in self.fixed if values}
        bound.size = len(next(iter(values.values()), [None]))
        bound.tally, bound._watch = tally or Tally(), Watch()
        bound._reserve = replace(self._reserve, stock=[])
        if self._bound is not None:
            flat = [value.reshape(bound.size, -1).double() for value in bound.values.values()]
            bound.columns = torch.cat([torch.zeros(bound.size, 0), *flat], 1)
        return bound

    def subset(self, owners: Tensor) -> "Conditional":
        """The chosen posteriors, sharing this batch's tally."""
        chosen = copy.copy(self)
        chosen.values = {name: value[owners] for name, value in self.values.items()}
        chosen.size = len(owners)
        chosen.columns = self.columns if self._bound is None else self.columns[owners]
        return chosen

    def standardise(self, values: Values) -> None:
        """Centre and scale the coordinates on prior draws, so that units cannot matter."""
        if not self.dim:
            return
        self.integrand = self.integrand.unscaled()
        levels = torch.tensor([0.25, 0.5, 0.75], device=self.device)
        free = self.coordinates(values)
        low, middle, high = free.nanquantile(levels, dim=0)
        spread = (high - low) / QUARTILE_RANGE
        scale = torch.where(spread.isfinite() & (spread > 0), spread, 1.0)
        for span in self.integrand.carried.values():
            middle[span], scale[span] = 0.0, 1.0
        self.integrand = replace(
            self.integrand, centre=middle.nan_to_num(0.0, 0.0, 0.0), scale=scale
        )
        self.pilot = (free - self.integrand.centre) / scale, values

    def compile(self) -> None:
        """Move to the compiled engine if the model allows. Call in a sandbox, before `given`.

        A sum over discrete sites alone is one call to torch, unless that would run row by row.
        """
        if self._bound is None and (self.dim or self.looped or self.runner.engine == "compiled"):
            self._bound = self.compilation.bind(self.integrand, self.fixed)
            self.columns = torch.zeros(self.size, 0)

    @property
    def program(self) -> "Bound | None":
        """The compiled density, while it is trusted and nothing needs autograd."""
        usable = self.compilation.density is not None and not torch.is_grad_enabled()
        return self._bound if usable else None

    @property
    def compiled(self) -> bool:
        """Whether the compiled engine serves."""
        return self._bound is not None and self.compilation.density is not None

    @property
    def looped(self) -> bool:
        """Whether every point takes a run of the model to itself."""
        return not self.compiled and self.runner.route("density") is Route.LOOP

    @property
    def steps(self) -> Steps:
        """The engine's versions of the numerical steps."""
        return self._bound.steps if self._bound and self.compiled else Steps()

    @property
    def obstacle(self) -> str:
        """What keeps it slow, if another spelling of the model could avoid that."""
        if self.compilation.avoidable and not self.compiled:
            return self.compilation.obstacle
        return self.runner.obstacle if self.looped else ""

    @property
    def cost(self) -> Cost:
        """What an evaluation takes on the engine that serves."""
        program = self._bound if self.compiled else None
        return Cost(self.integrand, program, self.fixed, self.shared_prior)

    @property
    def prior(self) -> PriorSampler:
        """Draws from the prior, which depend on the fixed values unless it is shared."""
        given = None if self.shared_prior else self.values
        return PriorSampler(self.integrand, self.free, given, self.size, self._reserve)

    def coordinates(self, values: Values) -> Tensor:
        """The points [rows, dim] at which the free sites have the given values."""
        rows = len(next(iter(values.values())))
        blank = torch.zeros(rows, 0, device=self.device)
        if not self.dim:
            return blank
        form = self.integrand
        if not form.noncentred and all(FREE + name in values for name in form.layout):
            return form.pack(values)
        known = {name: values[name] for name in self.free + self.fixed}
        return simulated_points(form, (), blank, known)

    def _run(self, kind: Evaluation, points: Tensor, owners: Tensor) -> Tensor | None:
        if self.program is None or not self.program.has(kind):
            return None
        self.tally.work += self.cost.density(len(points), kind.order)
        return self.program.evaluate(kind, points, self.columns, owners)

    def log_density(self, points: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
        """Log prior and log likelihood [rows] at `points` [rows, dim] of posteriors `owners`."""
        output = self._run(Evaluation.VALUES, points, owners)
        if output is None:
            return self.integrand.log_density(points, self.values, owners, self.tally)
        self.watch(points, owners)
        return defined(output[0], output[1], self.tally)

    def gradients(self, points: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
        """Log prior and log likelihood [2, rows], and their gradients [2, dim, rows]."""
        output = self._run(Evaluation.GRADIENTS, points, owners)
        if output is None:
            return self._differentiate(derivatives.gradients, points, owners)
        values = torch.stack(defined(output[0], output[1], self.tally))
        return values, output[2:].unflatten(0, (2, self.dim))

    @property
    def has_gauss_newton(self) -> bool:
        """Whether `curvature` can be `rough`."""
        return self.program is not None and self.program.has(Evaluation.GAUSS_NEWTON)

    def curvature(
        self, points: Tensor, owners: Tensor, rough: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log joint [rows], its gradient [dim, rows] and its Hessian [dim, dim, rows]."""
        output = self._run(Evaluation.GAUSS_NEWTON if rough else Evaluation.HESSIAN, points, owners)
        if output is None and self.program is not None and self.program.has(Evaluation.GRADIENTS):
            return derivatives.curvature_from(self.gradients, points, owners)
        if output is None:
            if self.integrand.differentiable:
                self.tally.work += self.integrand.seconds(len(points), 2)
            return self._differentiate(derivatives.curvature, points, owners)
        axes = torch.arange(self.dim)
        row, column = torch.maximum(axes, axes[:, None]), torch.minimum(axes, axes[:, None])
        hessian = output[1 + self.dim + row * (row + 1) // 2 + column]
        return defined(torch.zeros(()), output[0], self.tally)[1], output[1 : 1 + self.dim], hessian

    def _differentiate(self, method: Callable[..., Any], points: Tensor, owners: Tensor) -> Any:
        step, results = self.integrand.rows_per_call, list[Tensor]()
        for start in range(0, max(len(points), 1), step):
            rows = slice(start, start + step)
            parts = method(
                self.log_density, points[rows], owners[rows], self.integrand.differentiable
            )
            # Small results that stayed among a huge model's tensors would pin all their memory.
            results = results or [part.new_empty(*part.shape[:-1], len(points)) for part in parts]
            for result, part in zip(results, parts):
                result[..., rows] = part
        return tuple(results)

    def log_likelihood_table(self, points: Tensor, watched: bool = True) -> Tensor:
        """Log likelihood [size, count] at `points` [size or 1, count, dim], `watched` for audit."""
        count = points.shape[1]
        if len(points) > 1 or not self.values:
            owners = torch.arange(self.size, device=self.device).repeat_interleave(count)
            flat = points.expand(self.size, -1, -1).flatten(0, 1)
            return self.log_density(flat, owners)[1].reshape(self.size, count)
        if self.program is None:
            return self.integrand.table(points[0], self.values, self.tally)
        self.tally.work += self.cost.table(self.size, count)
        if watched:
            self.watch(points[0], torch.arange(count) % self.size)
        table = self.program.tabulate(points[0], self.columns)
        return defined(torch.zeros(()), table, self.tally)[1]

    def watch(self, points: Tensor, owners: Tensor, exact_draws: bool = False) -> None:
        """Note some of the rows on which a result rests, for `audit`."""
        if self.program is not None:
            rows = self._watch.select(points, exact_draws)
            self._watch.add(points[rows], rows_of(self.values, owners[rows]), exact_draws)

    def audit(self) -> None:
        """Compare the compiled density with the model on the rows that were watched.

        Raises:
            Disagreement: If they differ. The torch engine serves from then on.
        """
        if self.program is None or not self._watch.points:
            return
        points, values, exact = self._watch.drain(self.runner.route("density") is Route.LOOP)
        owners, rows = torch.arange(len(points)), self.given({FREE: points, **values})
        prior, likelihood = self.program.evaluate(Evaluation.VALUES, points, rows.columns, owners)
        fast = defined(prior, likelihood, Tally())
        plain = self.integrand.log_density(points, values, owners, Tally())
        if not Watch.agrees(torch.stack(fast), torch.stack(plain), exact):
            obstacle = "a compiled density that differed from the model's at some points"
            self.compilation.abandon(obstacle, self.runner.engine)
            raise Disagreement(obstacle)


def audited(posteriors: Conditional, work: Callable[[Conditional], _R]) -> _R:
    """The result of some work on posteriors, redone more slowly if a fast path proves wrong."""
    while True:
        with suppress(Disagreement):
            result = work(posteriors)
            posteriors.audit()
            return result
