"""A model with some sites fixed, presented as posteriors over the rest."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_mmeig.errors import EIGError
from pyro_mmeig.model.discrete import combinations
from pyro_mmeig.model.handlers import FREE, LIKELIHOOD, PRIOR, Score, Values
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.runner import Route, Runner
from pyro_mmeig.model.simulation import Population, num_uniforms, simulate
from pyro_mmeig.model.sites import Site
from pyro_mmeig.posterior import derivatives
from pyro_mmeig.posterior.density import Tally
from pyro_mmeig.posterior.uniforms import latin_hypercubes
from pyro_mmeig.tape.density import GAUSS_NEWTON, DensityTape

# Each Hessian holds the square of this many numbers, and takes as many backward passes.
MAX_DIMENSION = 1000
# Rough costs, for budgeting effort: a gradient against a value, one operation on a tape with
# its share of the algorithm around it, and the overhead of a tape call counted in rows.
_BACKWARD_COST = 3
_SECONDS_PER_NODE = 5e-10
_TAPE_CALL_ROWS = 1000
_SECONDS_PER_CELL = 1e-8
# Points at which a tape must agree with the model.
_CHECKED_POINTS = 16
# Sites at least this large vectorise well with one row after another in memory.
_WIDE = 64
# Likelihoods computed at once for a table, before discrete sites are summed out.
_TABLE_CELLS = 2**21
# A normal distribution's interquartile range, in standard deviations.
_QUARTILE_RANGE = 1.349


def _check_latent(site: Site) -> None:
    if site.free_shape is None and (site.choices is None or site.bounded):
        raise EIGError(
            f"Latent {site.name!r} is neither continuous with a known support nor discrete with a "
            "fixed, finite set of values, so it cannot be integrated out. Truncate it to a "
            "Categorical, or give its distribution a support that biject_to knows."
        )


class Conditional:
    """Posteriors over the `free` sites, one for each row of values passed to `given`.

    Free discrete sites are summed out, so the coordinates cover only the continuous ones. This
    class implements `posterior.density.Posteriors`.

    Args:
        free: Sites to integrate over. Their densities make the prior.
        scored: Sites whose densities make the likelihood.
        fixed: Sites whose values `given` will supply.
        past: Observed sites to count as part of the prior. `population` then supplies prior
            draws, and `log_past` is the log evidence that normalises the prior.
    """

    def __init__(
        self,
        runner: Runner,
        free: Names,
        scored: Names,
        fixed: Names,
        past: Names = (),
        population: Population | None = None,
        log_past: float = 0.0,
    ) -> None:
        self.runner, self.device, self.fixed = runner, runner.design.device, fixed
        sites = [site for site in runner.survey.sites.values() if site.name in free]
        self.free = tuple(site.name for site in sites)
        self.layout: dict[str, slice] = {}
        self.dim = 0
        for site in sites:
            _check_latent(site)
            if site.free_shape is not None:
                self.layout[site.name] = slice(self.dim, self.dim + site.free_shape.numel())
                self.dim += site.free_shape.numel()
        if self.dim > MAX_DIMENSION:
            raise EIGError(
                f"The latents {list(self.layout)} have {self.dim} dimensions; the limit is "
                f"{MAX_DIMENSION}. Use a lower-dimensional basis, or integrate some out by hand."
            )
        self.discrete = combinations([site for site in sites if site.free_shape is None])
        self.num_combinations = len(next(iter(self.discrete.values()), [None]))
        self.shared_prior = not any(site.parents & set(fixed) for site in sites)
        terms = dict.fromkeys(free + past, PRIOR) | dict.fromkeys(scored, LIKELIHOOD)
        self._score = partial(Score, layout=self.layout, terms=terms, measured=runner.outcomes)
        self._noncentred: Names = ()
        self._population, self._log_past = population, log_past
        self.centre = torch.zeros(self.dim, device=self.device)
        self.scale = torch.ones(self.dim, device=self.device)
        self.values: Values = {}
        self.size = 1
        self.tally = Tally()
        self._tape: DensityTape | None = None
        self._examples: Values = {}  # Prior draws, kept until `record` has used them.
        self._flat: Tensor | None = None

    def noncentred(self) -> "Conditional | None":
        """The same integral with hierarchical sites in units of their own scale, if there are any.

        That removes the funnel where a group's spread shrinks to nothing, but bends the posterior
        where the data are strong, so neither form is always the easier.
        """
        sites = [self.runner.survey.sites[name] for name in self.layout]
        names = tuple(s.name for s in sites if s.floating and s.parents & self.layout.keys())
        if not names:
            return None
        other = copy.copy(self)
        other._noncentred, other._tape = names, None
        other._score = partial(self._score, noncentred=names)
        other.centre, other.scale = torch.zeros_like(self.centre), torch.ones_like(self.scale)
        return other

    def given(self, values: Values, tally: Tally | None = None) -> "Conditional":
        """The posteriors for [rows, *site shape] `values` of the fixed sites."""
        bound = copy.copy(self)
        bound.values = {name: values[name] for name in self.fixed}
        bound.size = len(next(iter(values.values()), [None]))
        bound.tally, bound._flat = tally or Tally(), None
        return bound

    def subset(self, owners: Tensor) -> "Conditional":
        """The chosen posteriors, sharing this batch's tally."""
        chosen = self.given(
            {name: value[owners] for name, value in self.values.items()}, self.tally
        )
        chosen.size = len(owners)
        return chosen

    def standardise(self, values: Values) -> None:
        """Centre and scale the coordinates on prior draws, so that units cannot matter."""
        if not self.dim:
            return
        self._examples = {name: value[:_CHECKED_POINTS] for name, value in values.items()}
        levels = torch.tensor([0.25, 0.5, 0.75], device=self.device)
        low, middle, high = self.coordinates(values).nanquantile(levels, dim=0)
        spread = (high - low) / _QUARTILE_RANGE
        self.centre = middle.nan_to_num(0.0, 0.0, 0.0)
        self.scale = torch.where(spread.isfinite() & (spread > 0), spread, 1.0)

    @property
    def _offset(self) -> Tensor:
        return self.scale.log().sum() - self._log_past

    @property
    def differentiable(self) -> bool:
        """Whether autograd gives the true derivatives of `log_density`."""
        cut = self.runner.survey.cut & self.layout.keys()
        return not cut and self.runner.route("density") is not Route.LOOP

    @property
    def rows_per_call(self) -> int:
        """How many points fit in one cache-sized evaluation."""
        return max(self.runner.rows_per_call // self.num_combinations, 1)

    def seconds(self, rows: int, order: int) -> float:
        """The nominal time for the density and its derivatives up to `order`."""
        if self._tape is not None:
            passes = (1, _BACKWARD_COST, 3 * self.dim)[order]
            return passes * (rows + _TAPE_CALL_ROWS) * self._tape.size * _SECONDS_PER_NODE
        passes = (1, _BACKWARD_COST if self.differentiable else 2 * self.dim + 1, 2 * self.dim)[
            order
        ]
        return passes * self.runner.seconds(rows * self.num_combinations)

    def table_seconds(self, size: int, count: int) -> float:
        """The nominal time for the likelihoods of `size` posteriors at `count` prior draws."""
        if not self.shared_prior:
            return self.seconds(size * count, 0)
        cell = sum(self.runner.survey.sites[name].example.numel() for name in self.fixed)
        return (
            self.seconds(count, 0) + size * count * self.num_combinations * cell * _SECONDS_PER_CELL
        )

    def coordinates(self, values: Values) -> Tensor:
        """The points [rows, dim] at which the free sites have the given values."""
        rows = len(next(iter(values.values())))
        blank = torch.zeros(rows, 0, device=self.device)
        if not self.dim:
            return blank
        known = {name: values[name] for name in self.free + self.fixed}
        return self._simulate((), blank, known)

    def _simulate(self, names: Names, uniforms: Tensor, given: Values) -> Tensor:
        drawn = simulate(self.runner, names, uniforms, given, tuple(self.layout), self._noncentred)
        return (drawn[FREE] - self.centre) / self.scale

    def draw_prior(self, count: int, stratum: int = 1, even: bool = False) -> Tensor:
        """Prior draws [size or 1, count, dim]; each run of `stratum` is a Latin hypercube."""
        size = 1 if self.shared_prior else self.size
        uniforms = latin_hypercubes(
            size * count, stratum, num_uniforms(self.runner, self.free), self.device, even
        )
        given = {} if self._population is None else self._population(uniforms[:, -1])
        if not self.shared_prior:
            given |= {name: v.repeat_interleave(count, 0) for name, v in self.values.items()}
        return self._simulate(self.free, uniforms, given).reshape(size, count, self.dim)

    def _inputs(self, points: Tensor, values: Values) -> Values:
        """One row for each point and each combination of the discrete sites."""
        inputs = {FREE: torch.addcmul(self.centre, points, self.scale), **values}
        if not self.discrete:
            return inputs
        inputs = {k: v.repeat_interleave(self.num_combinations, 0) for k, v in inputs.items()}
        repeats = torch.arange(self.num_combinations, device=self.device).repeat(len(points))
        return inputs | {name: value[repeats] for name, value in self.discrete.items()}

    def _by_combination(self, output: Values, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """Log prior and log likelihood [*shape, combinations], with NaN counted as impossible."""
        zero = torch.zeros((), device=self.device).expand(*shape, self.num_combinations)
        prior, likelihood = (
            output[key].reshape(zero.shape) if key in output else zero
            for key in (PRIOR, LIKELIHOOD)
        )
        self.tally.evaluations += zero.numel()
        if not (prior.sum() + likelihood.sum()) < math.inf:
            undefined = ~(prior + likelihood < math.inf)
            self.tally.nonfinite += int((undefined & (prior > -math.inf)).sum())
            prior = torch.where(prior < math.inf, prior, -math.inf)
            likelihood = torch.where(undefined, -math.inf, likelihood)
        return prior, likelihood

    def _summed(self, prior: Tensor, likelihood: Tensor) -> tuple[Tensor, Tensor]:
        if not self.discrete:
            return prior[..., 0], likelihood[..., 0]
        marginal = prior.logsumexp(-1)
        joint = (prior + likelihood).logsumexp(-1)
        return marginal, torch.where(marginal > -math.inf, joint - marginal, -math.inf)

    def _evaluate(self, points: Tensor, owners: Tensor, keep: bool = False) -> Values:
        values = {
            name: value.movedim(0, -1).index_select(-1, owners).movedim(-1, 0)
            if value[0].numel() < _WIDE
            else value[owners]
            for name, value in self.values.items()
        }
        inputs = self._inputs(points, values)
        passes = _BACKWARD_COST if torch.is_grad_enabled() else 1
        self.tally.work += passes * self.runner.seconds(len(inputs[FREE]))
        return self.runner.run("density", partial(self._score, keep=keep), inputs)

    def log_density(self, points: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
        """Log prior and log likelihood [rows] at `points` [rows, dim] of posteriors `owners`."""
        output = self._replay(0, points, owners)
        return self._log_density(points, owners) if output is None else (output[0], output[1])

    def _log_density(self, points: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
        step = self.rows_per_call
        if len(points) > step:
            parts = [
                self._log_density(p, o) for p, o in zip(points.split(step), owners.split(step))
            ]
            return torch.cat([p for p, _ in parts]), torch.cat([q for _, q in parts])
        output = self._evaluate(points, owners)
        prior, likelihood = self._summed(*self._by_combination(output, (len(points),)))
        return prior + self._offset, likelihood

    def gradients(self, points: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
        """Log prior and log likelihood [2, rows], and their gradients [2, dim, rows]."""
        output = self._replay(1, points, owners)
        if output is None:
            return self._differentiate(derivatives.gradients, points, owners)
        return output[:2], output[2:].unflatten(0, (2, self.dim))

    def curvature(self, points: Tensor, owners: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log joint [rows], its gradient [dim, rows] and its Hessian [dim, dim, rows]."""
        output = self._replay(2, points, owners)
        if output is not None:
            return self._unpack(output)
        if self.differentiable:
            self.tally.work += (
                2 * self.dim * self.runner.seconds(len(points) * self.num_combinations)
            )
        return self._differentiate(derivatives.curvature, points, owners)

    def gauss_newton(self, points: Tensor, owners: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """As `curvature`, with the Hessian that zero residuals would give; None if unavailable."""
        output = self._replay(GAUSS_NEWTON, points, owners)
        return None if output is None else self._unpack(output)

    def _unpack(self, output: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        hessian = output[2 + self.dim :].unflatten(0, (self.dim, self.dim))
        return output[0] + output[1], output[2 : 2 + self.dim], hessian

    def _differentiate(self, method: Callable[..., Any], points: Tensor, owners: Tensor) -> Any:
        step = self.rows_per_call
        parts = [
            method(self.log_density, some, whose, self.differentiable)
            for some, whose in zip(points.split(step), owners.split(step))
        ]
        return tuple(torch.cat(part, -1) for part in zip(*parts))

    def _replay(self, order: int, points: Tensor, owners: Tensor) -> Tensor | None:
        """The recorded density and its derivatives up to `order`, if the model can be recorded."""
        if self._tape is None or torch.is_grad_enabled():
            return None
        if self._flat is None:
            flat = [value.reshape(self.size, -1).double() for value in self.values.values()]
            self._flat = torch.cat([torch.zeros(self.size, 0), *flat], 1).T.contiguous()
        output = self._tape.run(order, points.T, self._flat, owners)
        if output is not None:
            self.tally.work += self.seconds(len(points), min(order, 2))
            shape = (len(points),)
            prior, likelihood = self._by_combination(
                {PRIOR: output[0], LIKELIHOOD: output[1]}, shape
            )
            output[0], output[1] = prior[:, 0], likelihood[:, 0]
        return output

    def record(self) -> None:
        """Try, once, to put the density on a tape. Call inside a sandbox, before `given`.

        Workers never do this for themselves, so that cost and rounding are the same everywhere.
        """
        examples, self._examples = self._examples, {}
        if examples and not self.discrete and self.device.type == "cpu":
            # Each draw is checked with its own outcome and with another's.
            points = self.coordinates(examples).repeat(2, 1)
            owners = torch.arange(len(points) // 2)
            owners = torch.cat([owners, owners.roll(1)])
            self._tape = self.given(examples)._checked_tape(points, owners)

    def _checked_tape(self, points: Tensor, owners: Tensor) -> DensityTape | None:
        def density(point: Tensor, *values: Tensor) -> list[Tensor]:
            inputs = dict(zip(self.values, values))
            output = self.runner.single(
                self._score, {FREE: point * self.scale + self.centre, **inputs}
            )
            return [output[PRIOR] + self._offset, output.get(LIKELIHOOD, torch.zeros(()))]

        expected = torch.stack(self._log_density(points, owners))
        if self.runner.route("density") > Route.ADAPTED_VMAP:
            return None
        examples = [points, *(value[owners] for value in self.values.values())]
        return DensityTape.checked(density, examples, expected)

    def log_likelihood_table(self, points: Tensor) -> Tensor:
        """Log likelihood [size, count] at `points` [size or 1, count, dim]."""
        count = points.shape[1]
        if len(points) > 1 or not self.values:
            owners = torch.arange(self.size, device=self.device).repeat_interleave(count)
            flat = points.expand(self.size, -1, -1).flatten(0, 1)
            return self.log_density(flat, owners)[1].reshape(self.size, count)
        parts = []
        for some in points[0].split(max(_TABLE_CELLS // (self.size * self.num_combinations), 1)):
            output = self.runner.table("density", self._score, self.values, self._inputs(some, {}))
            self.tally.work += self.table_seconds(self.size, len(some))
            parts.append(self._summed(*self._by_combination(output, (self.size, len(some))))[1])
        return torch.cat(parts, 1)

    def log_joint_of_combinations(self) -> Tensor:
        """The log joint [combinations] of one posterior whose free sites are all discrete."""
        point = torch.zeros(1, 0, device=self.device)
        output = self._evaluate(point, torch.zeros(1, dtype=torch.long, device=self.device))
        return torch.add(*self._by_combination(output, (1,)))[0]

    def site_values(self, points: Tensor, owners: Tensor, best: bool = False) -> Values:
        """The free sites' values at `points`. Discrete ones are drawn, or the `best` are taken."""
        parts = []
        for some, whose in zip(points.split(self.rows_per_call), owners.split(self.rows_per_call)):
            output = self._evaluate(some, whose, keep=True)
            prior, likelihood = self._by_combination(output, (len(some),))
            gumbel = 0.0 if best else -torch.empty_like(prior).exponential_().log()
            chosen = (prior + likelihood + gumbel).argmax(1)
            rows = torch.arange(len(some), device=self.device) * self.num_combinations + chosen
            parts.append(
                {name: output[name][rows] for name in self.layout}
                | {name: value[chosen] for name, value in self.discrete.items()}
            )
        return {name: torch.cat([part[name] for part in parts]) for name in self.free}
