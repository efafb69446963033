"""A graph of scalar operations, with shared subexpressions and symbolic derivatives."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

Node = int


def _where(condition: Any, yes: Any, no: Any, out: Any = None) -> Any:
    chosen = np.where(condition != 0, yes, no)
    if out is not None:
        out[...] = chosen
    return chosen


def _sigmoid(x: Any, out: Any = None) -> Any:
    return np.reciprocal(np.add(np.exp(np.negative(x, out), out), 1.0, out), out)


def _softplus(x: Any, out: Any = None) -> Any:
    return np.add(np.maximum(x, 0.0), np.log1p(np.exp(-np.abs(x))), out)


def _from_torch(function: Callable[[torch.Tensor], torch.Tensor]) -> Callable[..., Any]:
    def kernel(x: Any, out: Any = None) -> Any:
        return np.positive(function(torch.from_numpy(np.asarray(x))).numpy(), out)

    return kernel


def _into(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b, out=None: function(a, b, out=out)


# Each takes its operands and then an optional output array.
KERNELS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "maximum": _into(np.maximum),
    "minimum": _into(np.minimum),
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "where": _where,
    "sigmoid": _sigmoid,
    "softplus": _softplus,
    "atan": np.arctan,
    "copy": np.positive,
    "lgamma": _from_torch(torch.lgamma),
    "digamma": _from_torch(torch.digamma),
    "trigamma": _from_torch(lambda x: torch.polygamma(1, x)),
    "erf": _from_torch(torch.erf),
    **{
        name: getattr(np, name)
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "abs", "sign")
    },
}


class Unrecordable(Exception):
    """The computation is too large for a tape, or uses an operation that a tape lacks."""


class Graph:
    """Nodes are numbered in order of creation, so operands always come before their results."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.nodes: list[tuple[Any, ...]] = []
        self.constants: dict[Node, float] = {}
        self._known: dict[tuple[Any, ...], Node] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def __copy__(self) -> "Graph":
        clone = Graph(self.limit)
        clone.nodes, clone.constants = list(self.nodes), dict(self.constants)
        clone._known = dict(self._known)
        return clone

    def _intern(self, key: tuple[Any, ...]) -> Node:
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = len(self.nodes)
            self.nodes.append(key)
            if node > self.limit:
                raise Unrecordable("too many operations")
        return node

    def input(self, index: int) -> Node:
        """The input with the given position."""
        return self._intern(("input", index))

    def constant(self, value: float) -> Node:
        """A node that always has this value."""
        node = self._intern(("constant", float(value)))
        self.constants[node] = float(value)
        return node

    def apply(self, name: str, *operands: Node) -> Node:
        """The node for `KERNELS[name](*operands)`, simplified where that is exact or harmless."""
        constants, a = self.constants, operands[0]
        if a in constants and all(node in constants for node in operands):
            with np.errstate(all="ignore"):
                return self.constant(KERNELS[name](*(np.float64(constants[n]) for n in operands)))
        if name == "mul" or name == "add":
            b = operands[1]
            if b in constants or (a not in constants and b < a):
                a, b = operands = b, a
            if a == (self.one if name == "mul" else self.zero):
                return b
            if a == self.zero:
                return a
            inner = self.nodes[b]
            if name == "mul" and a in constants and inner[0] == name and inner[1] in constants:
                return self.apply(name, self.apply(name, a, inner[1]), inner[2])
        elif name == "sub" and operands[1] == self.zero:
            return a
        elif name == "sub" and a == self.zero:
            return self.scale(-1.0, operands[1])
        elif name == "div" and constants.get(operands[1], 0.0) != 0:
            return self.scale(1 / constants[operands[1]], a)
        elif name == "where" and (a in constants or operands[1] == operands[2]):
            return operands[1 if constants.get(a) else 2]
        elif name == "pow" and constants.get(operands[1]) in (0, 1, 2, 3, 4):
            result = self.one
            for _ in range(int(constants[operands[1]])):
                result = self.apply("mul", result, a)
            return result
        return self._intern((name, *operands))

    def scale(self, factor: float, node: Node) -> Node:
        """`factor * node`."""
        return self.apply("mul", self.constant(factor), node)

    def shift(self, offset: float, node: Node) -> Node:
        """`offset + node`."""
        return self.apply("add", self.constant(offset), node)

    def dependents(self, inputs: Sequence[Node], last: Node) -> set[Node]:
        """The inputs, and the nodes up to `last` that vary smoothly with them."""
        active = set(inputs)
        for node in range(min(inputs, default=last), last + 1):
            key = self.nodes[node]
            if key[0] not in _FLAT and not active.isdisjoint(key[1:]):
                active.add(node)
        return active

    def with_zeros(self, outputs: Sequence[Node], zeros: Sequence[Node]) -> list[Node]:
        """The outputs as they would be if the nodes in `zeros` were zero."""
        new = dict.fromkeys(zeros, self.zero)
        for node in sorted(self.dependents(zeros, max(outputs)).difference(zeros)):
            name, *operands = self.nodes[node]
            new[node] = self.apply(name, *(new.get(operand, operand) for operand in operands))
        return [new.get(node, node) for node in outputs]

    def gradient(self, output: Node, inputs: Sequence[Node]) -> list[Node]:
        """Derivatives of `output`, by reverse accumulation."""
        active = self.dependents(inputs, output)
        adjoints = {output: self.one}
        for node in sorted(active.difference(inputs), reverse=True):
            if node not in adjoints:
                continue
            for position, operand in enumerate(self.nodes[node][1:]):
                if operand in active:
                    share = self._pull_back(node, position, adjoints[node])
                    adjoints[operand] = self.apply("add", adjoints.get(operand, self.zero), share)
        return [adjoints.get(node, self.zero) for node in inputs]

    def _pull_back(self, node: Node, position: int, adjoint: Node) -> Node:
        """`adjoint` times the derivative of `node` in one of its operands."""
        name, *operands = self.nodes[node]
        apply = self.apply
        if name == "add" or (name == "sub" and position == 0):
            return adjoint
        if name == "sub":
            return self.scale(-1.0, adjoint)
        if name == "mul":
            return apply("mul", adjoint, operands[1 - position])
        if name == "div":
            ratio = apply("mul", adjoint, apply("div", self.one, operands[1]))
            return self.scale(-1.0, apply("mul", ratio, node)) if position else ratio
        if name == "where" and position == 0:
            return self.zero
        if name in ("where", "maximum", "minimum"):
            first = position == (name == "where")
            test = operands[0] if name == "where" else apply("eq", node, operands[0])
            return apply("where", test, *((adjoint, self.zero) if first else (self.zero, adjoint)))
        if name == "pow":
            base, power = operands
            if position:
                return apply("mul", adjoint, apply("mul", node, apply("log", base)))
            slope = apply("mul", power, apply("pow", base, self.shift(-1.0, power)))
            return apply("mul", adjoint, slope)
        if name not in _SLOPES:
            raise Unrecordable(f"no derivative of {name}")
        return apply("mul", adjoint, _SLOPES[name](self, operands[0], node))


# Operations whose derivative is zero wherever it exists.
_FLAT = {"input", "constant", "lt", "le", "eq", "sign"}

# The derivative of y = f(x).
_SLOPES: dict[str, Callable[[Graph, Node, Node], Node]] = {
    "exp": lambda g, x, y: y,
    "expm1": lambda g, x, y: g.apply("exp", x),
    "log": lambda g, x, y: g.apply("div", g.one, x),
    "log1p": lambda g, x, y: g.apply("div", g.one, g.shift(1.0, x)),
    "sqrt": lambda g, x, y: g.scale(0.5, g.apply("div", g.one, y)),
    "sin": lambda g, x, y: g.apply("cos", x),
    "cos": lambda g, x, y: g.scale(-1.0, g.apply("sin", x)),
    "tanh": lambda g, x, y: g.apply("sub", g.one, g.apply("mul", y, y)),
    "atan": lambda g, x, y: g.apply("div", g.one, g.shift(1.0, g.apply("mul", x, x))),
    "abs": lambda g, x, y: g.apply("sign", x),
    "sigmoid": lambda g, x, y: g.apply("mul", y, g.apply("sub", g.one, y)),
    "softplus": lambda g, x, y: g.apply("sigmoid", x),
    "lgamma": lambda g, x, y: g.apply("digamma", x),
    "digamma": lambda g, x, y: g.apply("trigamma", x),
    "erf": lambda g, x, y: g.scale(
        2 / math.sqrt(math.pi), g.apply("exp", g.scale(-1.0, g.apply("mul", x, x)))
    ),
}
