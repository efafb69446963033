"""A recorded log density that is used only after it has matched the model."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.tape.graph import Graph, Node, Unrecordable
from pyro_mmeig.tape.program import Program
from pyro_mmeig.tape.record import record

# Beyond these sizes, of the density and with its derivatives, torch's array operations win.
_DENSITY_NODES = 3000
_DERIVATIVE_NODES = 30_000
# The tape does the model's arithmetic in another order, and float32 constants in float64.
_AGREEMENT = 1e-6

# Asks for order 2 with the Hessian that zero residuals would give.
GAUSS_NEWTON = 3

Density = Callable[..., Sequence[Tensor]]


class DensityTape:
    """The log prior and log likelihood as functions of a point and of some fixed values."""

    def __init__(self, density: Density, examples: Sequence[Tensor]) -> None:
        self._graph, self._inputs, self._outputs = record(density, examples, _DENSITY_NODES)
        self.size, self._graph.limit = len(self._graph.nodes), _DERIVATIVE_NODES
        self._point = self._inputs[: examples[0].numel()]
        self._programs: dict[int, Program | None] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_programs": {}}  # They hold closures, and are quick to rebuild.

    @classmethod
    def checked(
        cls, density: Density, examples: Sequence[Tensor], expected: Tensor
    ) -> "DensityTape | None":
        """A tape that gives `expected` [2, rows] on the rows of `examples`, or None."""
        try:
            tape = cls(density, [example[0] for example in examples])
        except (Unrecordable, RuntimeError, TypeError):  # A form of call that has no rule.
            return None
        rows = len(examples[0])
        flat = torch.cat([example.reshape(rows, -1).double() for example in examples], 1).T
        actual = tape.run(0, flat, flat[:0], torch.arange(rows))
        finite = expected.isfinite().all(0)
        if actual is None or not finite.any() or not torch.equal(finite, actual.isfinite().all(0)):
            return None
        agree = torch.allclose(actual[:, finite], expected[:, finite], _AGREEMENT, _AGREEMENT)
        return tape if agree else None

    def run(self, order: int, points: Tensor, fixed: Tensor, owners: Tensor) -> Tensor | None:
        """Evaluate at `points` [dim, rows] with columns `owners` of `fixed`; None if too large.

        The rows of the result are the log prior and log likelihood, followed for order 1 by the
        gradient of each, and for order 2 by the gradient and Hessian of their sum.
        """
        if order not in self._programs:
            try:
                self._programs[order] = self._compile(order)
            except Unrecordable:
                self._programs[order] = None
        program = self._programs[order]
        if program is None:
            return None
        values = np.take(fixed.numpy(), owners.numpy(), axis=1)
        return torch.from_numpy(program(points.detach().contiguous().numpy(), values))

    def _compile(self, order: int) -> Program:
        # On a copy, so that rounding does not depend on which orders were asked for earlier.
        graph, point, outputs = copy.copy(self._graph), self._point, list(self._outputs)
        if order == 1:
            outputs += [node for part in self._outputs for node in graph.gradient(part, point)]
        elif order >= 2:
            if self.size * len(point) > _DERIVATIVE_NODES / 3:
                raise Unrecordable("the Hessian would be too large")
            gradient = graph.gradient(graph.apply("add", *self._outputs), point)
            rows = [graph.gradient(node, point[: i + 1]) for i, node in enumerate(gradient)]
            span = range(len(point))
            hessian = [rows[max(i, j)][min(i, j)] for i in span for j in span]
            if order == GAUSS_NEWTON:
                exact, hessian = hessian, graph.with_zeros(hessian, self._residuals(graph))
                if hessian == exact:
                    raise Unrecordable("the Hessian does not depend on any residual")
            outputs += gradient + hessian
        return Program(graph, self._inputs, outputs)

    def _residuals(self, graph: Graph) -> list[Node]:
        """Differences between data and prediction in which the log likelihood is quadratic."""
        likelihood = self._outputs[1]
        moving = graph.dependents(self._point, likelihood)
        data = graph.dependents(self._inputs[len(self._point) :], likelihood) - moving
        differences = [
            node
            for node in sorted(moving)
            if graph.nodes[node][0] == "sub" and graph.nodes[node][1] in data
        ]
        slopes = graph.gradient(likelihood, differences) if differences else []
        return [
            node
            for node, slope in zip(differences, slopes)
            if graph.constants.get(graph.gradient(slope, [node])[0], 0.0) < 0
        ]
