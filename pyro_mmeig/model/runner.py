"""Run a handler over many rows, by the fastest route that the model allows."""

import math
from contextlib import nullcontext, suppress
from enum import IntEnum

import torch
from torch import Tensor

from pyro_mmeig.errors import EIGError
from pyro_mmeig.model.adapt import Adapter, widen
from pyro_mmeig.model.handlers import HandlerFactory, Lead, Values
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.sites import Model, Survey

# Elements in the model's largest tensor per call: enough to hide Python's overhead, and few
# enough to stay in cache and to bound memory.
_ELEMENTS_PER_CALL = 2**18
# Rows compared with the loop before a stacked design is trusted.
_CHECKED_ROWS = 3
# An adaptive solver takes different steps for a stack than for one row.
_STACK_TOLERANCE = 1e-3
# Rough costs of arithmetic and of Pyro's handlers, for budgeting effort.
_SECONDS_PER_ELEMENT = 1e-9
_SECONDS_PER_SITE = 3e-4
# Errors by which a model says that it has no value at a point.
_UNDEFINED = (ArithmeticError, ValueError, torch.linalg.LinAlgError)


class Route(IntEnum):
    """Ways to evaluate many rows, from fastest to slowest."""

    VMAP = 0
    ADAPTED_VMAP = 1
    STACKED = 2  # One call on a stack of designs, as Pyro's own estimators make.
    LOOP = 3


class Runner:
    """A model at one design. Each kind of job moves down the routes until one works."""

    def __init__(self, model: Model, design: Tensor, survey: Survey, outcomes: Names = ()) -> None:
        self.model, self.design, self.survey, self.outcomes = model, design, survey, outcomes
        self.routes: dict[str, Route] = {}
        self.obstacle = ""
        self.rows_per_call = max(_ELEMENTS_PER_CALL // survey.width, 1)
        self._stack_checked: set[str] = set()

    def route(self, job: str) -> Route:
        """The route now in use for a kind of job."""
        return self.routes.get(job, Route.ADAPTED_VMAP if self.survey.needs_adapter else Route.VMAP)

    def seconds(self, rows: int) -> float:
        """The nominal time to evaluate the density. It depends on the model, not on a clock."""
        arithmetic = rows * self.survey.work * _SECONDS_PER_ELEMENT
        calls = rows if self.route("density") is Route.LOOP else -(-rows // self.rows_per_call)
        return arithmetic + calls * len(self.survey.sites) * _SECONDS_PER_SITE

    def run(self, job: str, factory: HandlerFactory, inputs: Values) -> Values:
        """Apply a handler to each row of `inputs`, and stack its outputs."""
        count = len(next(iter(inputs.values())))
        if count <= self.rows_per_call:
            return self._run(job, factory, inputs)
        parts = [
            self._run(job, factory, {k: v[i : i + self.rows_per_call] for k, v in inputs.items()})
            for i in range(0, count, self.rows_per_call)
        ]
        return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}

    def table(self, job: str, factory: HandlerFactory, rows: Values, columns: Values) -> Values:
        """Apply a handler to every pair of a row and a column; outputs are [rows, columns].

        What depends on a column alone, usually the whole forward model, is computed once.
        """
        height, width = (len(next(iter(side.values()))) for side in (rows, columns))
        step = max(4 * self.rows_per_call // height, 1)
        parts = [
            self._table(job, factory, rows, {k: v[i : i + step] for k, v in columns.items()})
            for i in range(0, width, step)
        ]
        return {key: torch.cat([part[key] for part in parts], 1) for key in parts[0]}

    def _table(self, job: str, factory: HandlerFactory, rows: Values, columns: Values) -> Values:
        height, width = (len(next(iter(side.values()))) for side in (rows, columns))
        route = self.route(job)
        adapted = route is not Route.VMAP

        def column(values: Values) -> Values:
            anchor = _anchor(values) if route is Route.ADAPTED_VMAP else None
            return torch.vmap(lambda row: self._once(factory, row | values, (), adapted, anchor))(
                {key: _rows_last(value) for key, value in rows.items()}
            )

        # A failure means that the model branches on a row's values; the pairs then go as rows.
        with suppress(Exception):
            if route <= Route.ADAPTED_VMAP:
                parts = torch.vmap(column)({k: _rows_last(v) for k, v in columns.items()})
                return {key: value.transpose(0, 1) for key, value in parts.items()}
            if route is Route.LOOP:
                each = [column({k: v[i] for k, v in columns.items()}) for i in range(width)]
                return {key: torch.stack([part[key] for part in each], 1) for key in each[0]}
        flat = {k: v.repeat_interleave(width, 0) for k, v in rows.items()}
        flat |= {k: torch.cat([v] * height) for k, v in columns.items()}
        output = self.run(job, factory, flat)
        return {key: value.unflatten(0, (height, width)) for key, value in output.items()}

    def _run(self, job: str, factory: HandlerFactory, inputs: Values) -> Values:
        while (route := self.route(job)) is not Route.LOOP:
            try:
                if route is Route.STACKED:
                    return self._stacked(job, factory, inputs)
                return self._vmapped(factory, inputs, route is Route.ADAPTED_VMAP, job == "density")
            except Exception as error:  # A fault in the model itself comes back in the loop.
                if route is Route.ADAPTED_VMAP:
                    self.obstacle = str(error).split(". ")[0][:160]
                self.routes[job] = Route(route + 1)
        return self._looped(factory, inputs)

    def single(self, factory: HandlerFactory, inputs: Values) -> Values:
        """Apply a handler to one row, given without a row dimension."""
        return self._once(factory, inputs, (), self.survey.needs_adapter, None)

    def _once(
        self,
        factory: HandlerFactory,
        inputs: Values,
        lead: Lead,
        adapt: bool,
        anchor: Tensor | None,
    ) -> Values:
        handler = factory(self.survey, inputs, lead)
        # A copy, in case the model writes to its design.
        design = self.design.expand(lead + self.design.shape).clone()
        with handler, Adapter(anchor) if adapt else nullcontext():
            self.model(design)
        return {key: widen(value) for key, value in handler.finish().items()}

    def _vmapped(self, factory: HandlerFactory, inputs: Values, adapt: bool, pure: bool) -> Values:
        def row(values: Values) -> Values:
            return self._once(factory, values, (), adapt, _anchor(values) if adapt else None)

        mapped = torch.vmap(row, randomness="error" if pure else "different")
        output: Values = mapped({key: _rows_last(value) for key, value in inputs.items()})
        return output

    def _stacked(self, job: str, factory: HandlerFactory, inputs: Values) -> Values:
        count = len(next(iter(inputs.values())))
        output = self._once(factory, inputs, (count,), True, None)
        if job not in self._stack_checked and count > 1:
            # A plain model can accept a stack and mix its rows up. Random draws cannot always be
            # compared, but a model whose density separates also draws row by row.
            if job != "density" and self.route("density") is not Route.STACKED:
                raise RuntimeError("the model does not take a stack of designs")
            if job == "density":
                alone = self._looped(factory, {k: v[:_CHECKED_ROWS] for k, v in inputs.items()})
                for key, value in alone.items():
                    torch.testing.assert_close(
                        output[key][:_CHECKED_ROWS],
                        value,
                        rtol=_STACK_TOLERANCE,
                        atol=_STACK_TOLERANCE,
                        equal_nan=True,
                    )
            self._stack_checked.add(job)
        return output

    def _looped(self, factory: HandlerFactory, inputs: Values) -> Values:
        rows: list[Values | None] = []
        failure: Exception | None = None
        for index in range(len(next(iter(inputs.values())))):
            row = {key: value[index].clone() for key, value in inputs.items()}
            try:
                rows.append(self.single(factory, row))
            except EIGError:
                raise
            except _UNDEFINED as error:
                rows.append(None)
                failure = error
        template = next((row for row in rows if row is not None), None)
        if template is None:
            raise EIGError(f"The model fails on every row of a batch: {failure!r}") from failure
        blank = {
            key: torch.full_like(value, math.nan if value.is_floating_point() else 0)
            for key, value in template.items()
        }
        return {key: torch.stack([(row or blank)[key] for row in rows]) for key in template}


def _rows_last(value: Tensor) -> Tensor:
    """The same tensor with rows adjacent in memory, which lets small sites vectorise."""
    if value.dim() < 2 or value.stride(0) <= 1 or value[0].numel() > len(value):
        return value
    return value.movedim(0, -1).contiguous().movedim(-1, 0)


def _anchor(values: Values) -> Tensor:
    """A zero that is batched like the rows."""
    return next(iter(values.values())).new_zeros((), dtype=torch.float64)
