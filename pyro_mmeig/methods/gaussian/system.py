"""Write Gaussian sites as `residual + matrix @ noise`, with standard normal noise on both sides.

The matrix takes one pass through the model for each of its rows or each of its columns, whichever
are fewer.
"""

import itertools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_mmeig.methods.gaussian.linearity import SECONDS_PER_ELEMENT, SECONDS_PER_PRODUCT
from pyro_mmeig.model.families import core_of, masks_of
from pyro_mmeig.model.handlers import HandlerFactory, Lead, Score, Values
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.runner import Runner
from pyro_mmeig.model.sites import Message, Model, Site, Survey
from pyro_mmeig.model.whitening import coloured, log_peak, whitened

NOISE = "<noise>"
ROWS = "<rows>"
# For each scored site, its log density at a residual of zero.
PEAKS = "<peaks>"
# NaN if any scale is out of range, and else zero.
_RANGE = "<range>"
# Numbers in the largest tensor of one call. Every call repeats what its rows have in common.
ELEMENTS = 2**22
# Entries of one matrix: 400 MB, and under a minute to factor.
MAX_ENTRIES = 5 * 10**7
# A tensor that is indexed this many times is taken apart once.
_REPEATED = 4
# A backward pass costs about this many forward ones.
_BACKWARD = 2
# Noise at which the matrix is checked, in standard deviations, and the misfit that rounding
# explains, as a share of the terms that were summed.
_PROBES, _ROUNDING = (0.3, 1.0, 8.0), 1e-7


class _Unbinding(TorchFunctionMode):
    """Answer `kicks[step]` from one `unbind`. Or each step's gradient is as long as all of them."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[tuple[int, int], tuple[Tensor, int]] = {}
        self._parts: dict[tuple[int, int], tuple[Tensor, ...]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__getitem__:
            tensor, index = args
            last = type(index) is tuple and len(index) == 2 and index[0] is Ellipsis
            if type(index := index[1] if last else index) is int:
                key = id(tensor), -last
                self._seen[key] = tensor, self._seen.get(key, (None, 0))[1] + 1
                if self._seen[key][1] == _REPEATED:
                    self._parts[key] = tensor.unbind(-last)
                if key in self._parts:
                    return self._parts[key][index]
        return func(*args, **(kwargs or {}))


@dataclass(frozen=True)
class _Unbound:
    model: Model

    def __call__(self, design: Any) -> Any:
        with _Unbinding():
            return self.model(design)


class _Residuals(Score):
    """Score the sites in `terms` as usual, and give the `ROWS` of a system at its `NOISE`."""

    def __init__(
        self, survey: Survey, inputs: Values, lead: Lead, system: "System", **scoring: Any
    ) -> None:
        if lead:
            raise RuntimeError("a stack of designs has no single matrix")
        super().__init__(survey, inputs, lead, **scoring)
        self.system = system
        self.needed = {*self.needed, *system.latents, *system.scored, *system.read}
        self.waiting = len(self.needed)
        self._rows: Values = {}
        self._read: Values = {}
        self._peaks: Values = {}
        self._scales = [self.survey.sites[system.latents[0]].example.new_zeros(())]
        self._noise: Values = {}
        if NOISE in inputs:
            sizes = [survey.sites[name].example.numel() for name in system.latents]
            self._noise = dict(zip(system.latents, inputs[NOISE].split(sizes)))

    def visit(self, site: Site, distribution: Any, msg: Message) -> Tensor:
        if site.name in self._noise:
            noise = self._noise[site.name].reshape(self.shape(site, distribution))
            value, stretch = coloured(core_of(distribution), noise)
            self._scales.append(stretch.sum())
        elif site.name in self.system.scored:
            value = self.given(site, distribution)
            self._whiten(site, distribution, msg, value, site.name in self.measured)
        else:
            value = super().visit(site, distribution, msg)
        if site.name in self.system.read:
            self._read[site.name] = value.reshape(-1).clone()  # The model may write to it.
        return value

    def visit_data(self, site: Site, distribution: Any, msg: Message, value: Tensor) -> None:
        if site.name in self.system.scored:
            self._whiten(site, distribution, msg, value, masked=True)
        else:
            super().visit_data(site, distribution, msg, value)

    def _whiten(
        self, site: Site, distribution: Any, msg: Message, value: Tensor, masked: bool
    ) -> None:
        core = core_of(distribution)
        rows, peak = -whitened(core, value), log_peak(core)
        if site.scaled:
            weight = torch.as_tensor(msg["scale"]).double()
            weight = weight[(..., *[None] * len(distribution.event_shape))]
            rows, peak = rows * weight.sqrt(), peak * weight
        for mask in masks_of(distribution, msg["mask"]) * masked:
            rows, peak = rows.where(mask, 0.0), peak.where(mask, 0.0)
        shape = self.system.shape(site.name)
        self._rows[site.name] = (
            rows.reshape(-1) if rows.numel() == shape.numel() else rows.expand(shape).reshape(-1)
        )
        self._peaks[site.name] = peak.sum() * (shape.numel() / peak.numel())

    def finish(self) -> Values:
        output, system = super().finish(), self.system
        rows = [self._rows[n] for n in system.scored] + [self._read[n] for n in system.read]
        peaks = torch.stack([self._scales[0], *(self._peaks[name] for name in system.scored)])
        checked = 0 * (peaks.sum() + torch.stack(self._scales).sum())
        whole = rows[0] if len(rows) == 1 else torch.cat(rows)
        return output | {ROWS: whole, PEAKS: peaks[1:], _RANGE: checked}


@dataclass(frozen=True)
class System:
    """Some sites as an affine function of the noise behind some Gaussian `latents`.

    Attributes:
        scored: Gaussian sites, whose rows are their residuals in units of their own noise.
        read: Sites whose rows, which come last, are their values.
        work: The nominal seconds of one run for what depends on the latents.
        scoring: The arguments of `Score`, for the other sites.
    """

    runner: Runner
    latents: Names
    scored: Names
    read: Names = ()
    work: float = 0.0
    scoring: dict[str, Any] = field(default_factory=dict)

    def shape(self, name: str) -> torch.Size:
        """That of a site's rows. Past data may be repeated over a larger distribution."""
        site = self.runner.survey.sites[name]
        return site.shape if site.observed else site.example.shape

    def size(self, names: Collection[str]) -> int:
        """The numbers in some sites."""
        return sum(self.shape(name).numel() for name in names)

    @cached_property
    def height(self) -> int:
        """The rows of the matrix."""
        return self.size(self.scored + self.read)

    @cached_property
    def width(self) -> int:
        """Its columns."""
        return self.size(self.latents)

    @cached_property
    def _routes(self) -> dict[str, float]:
        """The nominal seconds for one matrix by each route, if all inputs have their own priors."""
        survey = self.runner.survey
        likelihood = self.work + self.height * SECONDS_PER_ELEMENT
        sites = [survey.sites[name] for name in self.latents]
        whole = likelihood + self.width * SECONDS_PER_ELEMENT
        whole += (
            sum(s.shape.numel() * s.shape[-1] for s in sites if s.gaussian == "joint")
            * SECONDS_PER_PRODUCT
        )
        # Going back over a write to a buffer copies the whole buffer.
        back = whole + survey.writes * survey.operations * survey.width * SECONDS_PER_ELEMENT
        shared = all(site.parents <= set(self.latents) for site in sites)
        return {
            "forward": self.width * whole,
            "backward": math.inf
            if survey.cut & set(self.latents)
            else _BACKWARD * self.height * back,
            "basis": self.width * likelihood
            if shared and self.width**2 <= MAX_ENTRIES
            else math.inf,
        }

    @property
    def _backwards(self) -> bool:
        return self._routes["backward"] < self._routes["forward"]

    def seconds(self, with_basis: bool) -> float:
        """The nominal time for one matrix among many."""
        return min(time for route, time in self._routes.items() if with_basis or route != "basis")

    def repays_basis(self, count: int) -> bool:
        """Whether so many matrices take less time if the `basis` is found first."""
        return self._routes["forward"] + count * self._routes["basis"] < count * self.seconds(False)

    @property
    def inputs_per_call(self) -> int:
        """How many matrices to find at once."""
        return max(ELEMENTS // max(self.height * self.width, self.runner.survey.work // 2), 1)

    @staticmethod
    def undefined(output: Values) -> Tensor:
        """NaN where some scale is out of range, and else zero."""
        return output[_RANGE]

    @property
    def handler(self) -> HandlerFactory:
        """That which gives the rows."""
        plain: dict[str, Any] = {"layout": {}, "terms": {}, "measured": self.runner.outcomes}
        return partial(_Residuals, system=self, **plain | self.scoring)

    @cached_property
    def _wide(self) -> Runner:
        """A runner for larger batches, whose failures say nothing about the model's density."""
        runner = self.runner.at(self.runner.design, apart=True)
        runner.rows_per_call = max(ELEMENTS // max(runner.survey.width, self.width, self.height), 1)
        if self._backwards and not runner.survey.writes:
            runner.model = _Unbound(runner.model)
        return runner

    def _runner(self) -> Runner:
        self._wide.design = self.runner.design
        return self._wide

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, device=self.runner.design.device)

    def _units(self, size: int, step: int) -> Any:
        """The rows of an identity matrix, some at a time."""
        for start in range(0, size, step):
            block = self._zeros(min(step, size - start), size)
            block.diagonal(start).fill_(1.0)
            yield block

    def at(self, inputs: Values, noise: Tensor | None = None) -> Values:
        """The output for each row of `inputs`, by default without noise."""
        count = len(next(iter(inputs.values())))
        noise = self._zeros(count, self.width) if noise is None else noise
        return self._runner().run("density", self.handler, inputs | {NOISE: noise})

    def table(self, inputs: Values, columns: Values) -> Values:
        """The outputs [inputs, columns, ...] for every pair."""
        return self._runner().table("density", self.handler, inputs, columns)

    def by_site(self, rows: Tensor) -> Values:
        """The values of the sites that are read, from rows [count, height] that hold no others."""
        parts = rows.split([self.size([name]) for name in self.read], 1)
        return {name: part.reshape(-1, *self.shape(name)) for name, part in zip(self.read, parts)}

    def basis(self) -> Values:
        """The latents' values without noise, and then at each unit of noise."""
        reader = System(self.runner, self.latents, (), self.latents)
        units = self._units(self.width, self._wide.rows_per_call)
        blocks = itertools.chain([self._zeros(1, self.width)], units)
        return reader.by_site(torch.cat([reader.at({NOISE: each}, each)[ROWS] for each in blocks]))

    def linearised(self, inputs: Values, basis: Values | None = None) -> tuple[Values, Tensor]:
        """The output without noise, and the matrix [inputs, height, width].

        A `basis` spares the work of the priors, if those are the same for all inputs.
        """
        if basis is None and self._backwards:
            return self._backward(inputs)
        if basis is None:
            basis = {
                NOISE: torch.cat([self._zeros(1, self.width), *self._units(self.width, self.width)])
            }
        table = self.table(inputs, basis)
        output = {key: value[:, 0] for key, value in table.items()}
        return output, (table[ROWS][:, 1:] - table[ROWS][:, :1]).mT

    def _backward(self, inputs: Values) -> tuple[Values, Tensor]:
        count, graph = len(next(iter(inputs.values()))), torch.is_grad_enabled()
        with torch.enable_grad():
            noise = self._zeros(count, self.width).requires_grad_()
            output = self.at(inputs, noise)
        rows = output[ROWS]

        def pulled(unit: Tensor) -> Tensor:
            return torch.autograd.grad(rows, noise, unit.expand_as(rows), True, graph)[0]

        if not rows.requires_grad:
            return output, self._zeros(count, self.height, self.width)
        units = self._units(self.height, max(self._wide.rows_per_call // count, 1))
        matrix = torch.cat([torch.vmap(pulled)(block) for block in units]).transpose(0, 1)
        return output if graph else {key: value.detach() for key, value in output.items()}, matrix

    def reproduces(
        self,
        inputs: Values,
        output: Values,
        matrix: Tensor,
        times: Callable[[Tensor], Tensor] | None = None,
    ) -> bool:
        """Whether the model is defined and agrees with the matrix, near and far from the mean.

        `times` gives its product with columns of noise, if it is stored without its zeros.
        """
        noise = torch.randn(len(_PROBES), self.width, device=matrix.device)
        noise *= noise.new_tensor(_PROBES)[:, None]
        found, rest = self.table(inputs, {NOISE: noise})[ROWS].mT, output[ROWS][..., None]
        misfit = (found - rest - (times or matrix.matmul)(noise.T)).abs() + output[_RANGE][
            :, None, None
        ]
        terms = torch.linalg.vector_norm(matrix, dim=2, keepdim=True) * max(_PROBES) + rest.abs()
        return bool((misfit <= _ROUNDING * terms).all())
