"""A traced log density, and the programs for it and its derivatives."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.compiler import loops, machine, special
from pyro_mmeig.compiler.calculus import Calculus
from pyro_mmeig.compiler.graph import (
    MAX_NODES,
    Listing,
    Node,
    TooLarge,
    generalised,
    listing,
    needed,
    rebuild,
    substitute,
    uncollected,
)
from pyro_mmeig.compiler.jobs import array, job
from pyro_mmeig.compiler.program import SECONDS_PER_SUM, Program, assemble
from pyro_mmeig.compiler.steps import CompiledSteps
from pyro_mmeig.numerics.density import Evaluation
from pyro_mmeig.runtime import threads

# Rough costs in sums: a row's way into and out of the machine, and a table's cell once it is used.
_ROW_COST, _CELL_COST = 20, 60
_BYTES_PER_ROW = 400
# Beyond these nodes, building a program takes longer than it saves: differences of the gradient
# stand in for the Hessian, and Newton's steps for Gauss-Newton's.
_MAX_HESSIAN = {Evaluation.HESSIAN: 60_000, Evaluation.GAUSS_NEWTON: 10_000}


@dataclass(frozen=True)
class Density:
    """A log prior, log likelihood and log joint.

    Its inputs are `dim` coordinates, then `columns` values that are fixed for each posterior, then
    numbers that all share. Densities that differ only in their constants, such as a model's
    parameters, its past data or the entries that a design picks from a table, share programs.
    """

    rows: Listing
    dim: int
    columns: int

    @staticmethod
    @uncollected()
    def of(
        inputs: Sequence[Sequence[Node]],
        outputs: Sequence[Node],
        cases: Sequence[dict[Node, float]],
    ) -> "Density":
        """From a traced prior and likelihood, summed over `cases` of some discrete inputs.

        `inputs` are the coordinates, the fixed values and the shared numbers.
        """
        order, lift = needed(outputs), outputs[0].graph.lift
        if len(order) * len(cases) > MAX_NODES / 4:
            raise TooLarge("too many operations over all values of the discrete latents")
        parts = [
            substitute(outputs, {x: lift(value) for x, value in case.items()}, order)
            for case in cases
        ]
        prior, likelihood = parts[0]
        joint = special.logsumexp([a + b for a, b in parts])
        if len(parts) > 1:
            prior = special.logsumexp([a for a, _ in parts])
            likelihood = prior.equals(-math.inf).choose(prior, joint - prior)
        rows = listing([x for some in inputs for x in some], [prior, likelihood, joint])
        return Density(rows, len(inputs[0]), len(inputs[1]))

    @property
    def nbytes(self) -> int:
        """About how much memory it takes, once its programs are built."""
        return _BYTES_PER_ROW * len(self.rows)

    def __reduce__(self) -> tuple[object, ...]:
        return Density, (self.rows, self.dim, self.columns)

    def at(self, shared: Tensor) -> "Bound":
        """With the values of its shared inputs."""
        return Bound(self, shared)

    @functools.cached_property
    def general(self) -> "tuple[_Form, np.ndarray]":
        """What it has in common with densities that differ in their numbers, and those numbers."""
        rows, numbers = generalised(self.rows)
        return _form(rows, self.dim, self.columns), np.array(numbers, np.float64)

    def program(self, kind: Evaluation) -> Program | None:
        """The program of a kind, or None if it would be too large or is no different."""
        return self.general[0].program(kind)


class _Form:
    """The programs of all densities with one listing, once their constants are shared inputs."""

    def __init__(self, rows: Listing, dim: int, columns: int) -> None:
        self.rows, self.dim, self.columns = rows, dim, columns
        self._programs: dict[Evaluation, Program | None] = {}

    def program(self, kind: Evaluation) -> Program | None:
        """The program of a kind, or None if it would be too large or is no different."""
        if kind not in self._programs:
            try:
                self._programs[kind] = self._assemble(kind)
            except TooLarge:
                self._programs[kind] = None
        return self._programs[kind]

    def _hessian_nodes(self) -> int:
        """About how many nodes a Hessian takes, from the coordinates behind each nonlinear step."""
        reach: list[int] = []
        total = len(self.rows)
        for place, (name, *operands) in enumerate(self.rows[:-1]):
            parts = [] if name == "constant" else [reach[x] for x in operands]
            reach.append(functools.reduce(int.__or__, parts, 1 << place if place < self.dim else 0))
            if name == "mul" and all(parts):
                total += parts[0].bit_count() * (parts[1].bit_count() + 1)
        return total

    @uncollected()
    def _assemble(self, kind: Evaluation) -> Program | None:
        if kind.order == 2 and self._hessian_nodes() > _MAX_HESSIAN[kind]:
            return None
        # In a new graph, so that rounding does not depend on which programs were asked for earlier.
        inputs, (prior, likelihood, joint) = rebuild(self.rows, self.dim + self.columns)
        points, fixed = inputs[: self.dim], inputs[self.dim : self.dim + self.columns]
        calculus, traced = Calculus(prior.graph, points), len(prior.graph.nodes)
        outputs, shared = [prior, likelihood], inputs[self.dim + self.columns :]
        if kind in (Evaluation.TABLE, Evaluation.MARGINS):
            margins = _margins(likelihood, points, fixed)
            if kind is Evaluation.MARGINS:
                return assemble(margins, fixed, (), shared) if margins else None
            known = prior.graph.inputs(len(margins))
            outputs = substitute([likelihood], dict(zip(margins, known)))
            return assemble(outputs, points, fixed + known, shared, staged=True)
        if kind is Evaluation.GRADIENTS:
            outputs += calculus.gradient(prior) + calculus.gradient(likelihood)
        elif kind in (Evaluation.HESSIAN, Evaluation.GAUSS_NEWTON):
            silent = calculus.residuals(joint, fixed) if kind is Evaluation.GAUSS_NEWTON else set()
            if kind is Evaluation.GAUSS_NEWTON and not silent:
                return None
            outputs = [joint, *calculus.gradient(joint), *calculus.hessian(joint, silent)]
        return assemble(outputs, points, fixed, shared, traced)


_form = functools.lru_cache(maxsize=32)(_Form)


def _margins(output: Node, points: Sequence[Node], fixed: Sequence[Node]) -> list[Node]:
    """The last results on the way to `output` that read `fixed` values and no point."""
    moving, own = set(points), set(fixed)
    found: dict[Node, None] = {}
    for node in needed([output]):
        if not moving.isdisjoint(node.operands):
            moving.add(node)
            found.update({x: None for x in node.operands if x in own and x.operands})
        elif not own.isdisjoint(node.operands):
            own.add(node)
    return list(found)


class Bound:
    """A density at one design. `shared` are the values of its shared inputs."""

    steps = CompiledSteps()

    def __init__(self, density: Density, shared: Tensor) -> None:
        self.density, self.shared = density, shared
        self._numbers: dict[Evaluation, np.ndarray] = {}

    def has(self, kind: Evaluation) -> bool:
        """Whether there is a program of this kind."""
        return self.density.program(kind) is not None

    def job(self, kind: Evaluation, fixed: Tensor, rows: int = 0) -> tuple[Program, loops.Job]:
        """The program of a kind, and its job for posteriors with `fixed` [posteriors, columns]."""
        program = self.density.program(kind)
        assert program is not None
        if kind not in self._numbers:
            self._numbers[kind], first = program.constants, program.prologue
            if first is not None:
                out, row = np.empty((first.outputs, 1)), np.zeros(1, np.int64)
                given = np.concatenate([array(self.shared), self.density.general[1]])
                once = job(first, first.constants, given[None])
                loops.evaluate(once, np.zeros((1, 0)), row, out, 0, 1)
                self._numbers[kind] = out.reshape(-1)
        return program, job(program, self._numbers[kind], array(fixed), rows)

    def evaluate(self, kind: Evaluation, points: Tensor, fixed: Tensor, owners: Tensor) -> Tensor:
        """The outputs [outputs, rows] at `points` [rows, dim] of the posteriors `owners`."""
        program, work = self.job(kind, fixed, len(points))
        out = np.empty((program.outputs, len(points)))
        task = functools.partial(loops.evaluate, work, array(points), array(owners), out)
        threads.spread(
            task, len(points), len(points) * program.cost * SECONDS_PER_SUM, machine.LANES
        )
        return torch.from_numpy(out)

    def tabulate(self, points: Tensor, fixed: Tensor) -> Tensor:
        """The log likelihood [posteriors, rows] at `points` [rows, dim]."""
        if self.has(Evaluation.MARGINS):
            owners = torch.zeros(len(fixed), dtype=torch.long)
            fixed = torch.cat([fixed, self.evaluate(Evaluation.MARGINS, fixed, fixed, owners).T], 1)
        program, work = self.job(Evaluation.TABLE, fixed)
        out = np.empty((len(fixed), len(points)))
        task = functools.partial(loops.tabulate, work, program.split, array(points), out)
        threads.spread(task, len(points), self.table_seconds(*out.shape), machine.LANES)
        return torch.from_numpy(out)

    def table_seconds(self, size: int, count: int) -> float:
        """The nominal time for `tabulate`."""
        program = self.density.program(Evaluation.TABLE)
        assert program is not None
        again = 1 - program.split / len(program.code)
        return count * (program.cost * (1 + size * again) + size * _CELL_COST) * SECONDS_PER_SUM

    def seconds(self, rows: int, order: int) -> float:
        """The nominal time for derivatives up to `order`.

        The derivatives' programs take time to build, so their cost is guessed from the density's.
        """
        program, dim = self.density.program(Evaluation.VALUES), self.density.dim
        assert program is not None
        cost = (program.cost, 3 * program.cost, (2 + dim / 2) * program.cost + dim**3 / 2)[order]
        return rows * (cost + _ROW_COST * dim) * SECONDS_PER_SUM
