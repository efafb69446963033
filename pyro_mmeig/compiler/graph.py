"""Scalar expressions with shared subexpressions. Booleans and integers are held as floats."""

import gc
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

# Nodes in one graph. Beyond this, building it takes longer than torch needs for the whole job.
MAX_NODES = 600_000


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would walk a growing graph again and again."""
    enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if enabled:
            gc.enable()


def _or(function: Callable[..., float], fallback: Callable[..., Any]) -> Callable[..., float]:
    """`function`, with IEEE's results where Python raises."""

    def safe(*values: float) -> float:
        try:
            return function(*values)
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return float(fallback(*values))

    return safe


# Every operation, and its value on constants. Each follows torch on NaN and infinity.
OPERATIONS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": _or(operator.truediv, np.divide),
    "gate": lambda a, b: a * b if a else 0.0,  # A product in which a first zero silences a NaN.
    "where": lambda test, yes, no: yes if test else no,
    # Functions of x, given exp(-abs(x)) and log1p of that. As single steps they have short slopes.
    "logistic": lambda x, decay: (1.0 if x > 0 else decay) / (1.0 + decay),
    "softplus": lambda x, excess: (x if x > 0 else 0.0) + excess,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "abs": abs,
    "floor": np.floor,
    "round": np.rint,
    "pow": _or(math.pow, np.power),
    "atan2": math.atan2,
    "erf": math.erf,
    "erfc": math.erfc,
    "lgamma": _or(math.lgamma, lambda x: math.inf),
    **{
        name: _or(getattr(math, name), getattr(np, name))
        for name in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "fmod")
    },
}


class Uncompilable(Exception):
    """The computation uses something that has no rule."""


class TooLarge(Uncompilable):
    """The computation has too many scalar operations."""


class Node:
    """An input, a constant, or an operation on earlier nodes.

    `index` is its place in the graph. It is `still` if it is known to be the same for all rows.
    """

    __slots__ = ("graph", "index", "name", "operands", "still", "value")

    def __init__(
        self, graph: "Graph", name: str, operands: tuple["Node", ...], value: float | None = None
    ) -> None:
        self.graph, self.name, self.operands, self.value = graph, name, operands, value
        self.index, self.still = len(graph.nodes), value is not None
        graph.nodes.append(self)
        if self.index > MAX_NODES:
            raise TooLarge(f"more than {MAX_NODES:,} scalar operations")

    def apply(self, name: str, *others: "Operand") -> "Node":
        """An operation with this node as its first operand."""
        graph = self.graph
        return graph.apply(name, self, *(graph.lift(other) for other in others))

    def __add__(self, other: "Operand") -> "Node":
        return self.graph.apply("add", self, self.graph.lift(other))

    def __sub__(self, other: "Operand") -> "Node":
        return self.graph.apply("sub", self, self.graph.lift(other))

    def __mul__(self, other: "Operand") -> "Node":
        return self.graph.apply("mul", self, self.graph.lift(other))

    def __truediv__(self, other: "Operand") -> "Node":
        return self.graph.apply("div", self, self.graph.lift(other))

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Node":
        return self.graph.lift(other) - self

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.lift(other) / self

    def __neg__(self) -> "Node":
        return self * -1.0

    def below(self, other: "Operand") -> "Node":
        """One where this is less than `other`, and else zero."""
        return self.apply("lt", other)

    def above(self, other: "Operand") -> "Node":
        """One where this is greater than `other`, and else zero."""
        return self.graph.lift(other).below(self)

    def equals(self, other: "Operand") -> "Node":
        """One where this equals `other`, and else zero."""
        return self.apply("eq", other)

    def choose(self, yes: "Operand", no: "Operand") -> "Node":
        """`yes` where this is not zero, and else `no`."""
        return self.apply("where", yes, no)


Operand = Node | float
# A graph as plain data: for each node its name, and its operands' places or its value.
Listing = tuple[tuple[Any, ...], ...]
_SIMPLE = {repr(sign * x) for sign in (1, -1) for x in (0.0, 0.5, 1.0, 2.0, math.inf, math.nan)}


def _is_flag(node: Node) -> bool:
    """Whether a node is sure to be zero or one."""
    if node.name == "where":
        return all(side.value in (0, 1) for side in node.operands[1:])
    return node.name in ("lt", "le", "eq")


class Graph:
    """Nodes in order of creation, so operands always come before their results."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Any, Node] = {}
        self.zero, self.one = self.lift(0.0), self.lift(1.0)

    def inputs(self, count: int) -> list[Node]:
        """Some new inputs."""
        return [Node(self, "input", ()) for _ in range(count)]

    def lift(self, value: Operand) -> Node:
        """A node as it is, or the node for a number."""
        if type(value) is Node:
            return value
        key = value if value == value else "nan"
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = Node(self, "constant", (), float(value))  # type: ignore[arg-type]
        return node

    def apply(self, name: str, *operands: Node) -> Node:
        """The node for an operation, simplified only in ways that keep NaN and infinity."""
        a, b = operands[0], operands[-1]
        if a.value is not None:
            if name == "where":
                return operands[1] if a.value else b
            if b.value is not None:
                return self.lift(float(OPERATIONS[name](*(node.value for node in operands))))
        if name == "add" or name == "mul":
            if b.value is not None or (
                a.value is None and (b.index < a.index if a.still is b.still else b.still)
            ):
                a, b = operands = b, a
            if a is (self.one if name == "mul" else self.zero):
                return b
        elif (b is self.zero and name == "sub") or (b is self.one and name == "div"):
            return a
        elif name == "where" and operands[1] is b:
            return b
        elif name == "abs" and a.name == "mul" and a.operands[0].value == -1:
            return self.apply("abs", a.operands[1])
        elif name == "log" and all(map(_is_flag, a.operands if a.name == "mul" else [a])):
            return a.choose(0.0, -math.inf)  # As in a uniform density.
        key = name, *operands
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = Node(self, name, operands)
            node.still = a.still and b.still and (name != "where" or operands[1].still)
        return node


def needed(outputs: Iterable[Node]) -> list[Node]:
    """The nodes behind some outputs, depth first, so that few results are waiting at a time."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(node, False) for node in outputs][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            # The newest operand of a sum is usually the running total.
            operands = node.operands
            if len(operands) == 2 and operands[0].index > operands[1].index:
                operands = operands[::-1]
            stack += [(operand, False) for operand in operands]
    return order


def substitute(
    outputs: Sequence[Node], values: Mapping[Node, Node], order: Sequence[Node] | None = None
) -> list[Node]:
    """The outputs as they would be with some nodes replaced. `order` is `needed(outputs)`."""
    new = dict(values)
    for node in needed(outputs) if order is None else order:
        if node not in new and not new.keys().isdisjoint(node.operands):
            new[node] = node.graph.apply(node.name, *(new.get(x, x) for x in node.operands))
    return [new.get(node, node) for node in outputs]


def listing(inputs: Sequence[Node], outputs: Sequence[Node]) -> Listing:
    """What computes the outputs, as data that is equal for equal computations."""
    places = {node: place for place, node in enumerate(inputs)}
    rows: list[tuple[Any, ...]] = [("input",)] * len(inputs)
    for node in needed(outputs):
        if node not in places:
            places[node] = len(rows)
            operands = [places[operand] for operand in node.operands]
            rows.append((node.name, *operands) if operands else (node.name, repr(node.value)))
    return (*rows, ("outputs", *(places[node] for node in outputs)))


def generalised(rows: Listing) -> tuple[Listing, list[float]]:
    """A listing whose constants are further inputs, and their values.

    Powers keep their exponents, and the numbers that simplify derivatives stay too.
    """
    exponents = {row[2] for row in rows if row[0] == "pow"}
    places = [
        place
        for place, row in enumerate(rows)
        if row[0] == "constant" and row[1] not in _SIMPLE and place not in exponents
    ]
    form = list(rows)
    for place in places:
        form[place] = ("input",)
    return tuple(form), [float(rows[place][1]) for place in places]


def rebuild(rows: Listing, varying: float = math.inf) -> tuple[list[Node], list[Node]]:
    """The inputs and outputs of a listing, in a new graph. Inputs after the `varying` are still."""
    graph, nodes = Graph(), []
    for name, *rest in rows[:-1]:
        if name == "input":
            nodes += graph.inputs(1)
            nodes[-1].still = len(nodes) > varying
        elif name == "constant":
            nodes.append(graph.lift(float(rest[0])))
        else:
            nodes.append(graph.apply(name, *(nodes[place] for place in rest)))
    return [node for node in nodes if node.name == "input"], [nodes[p] for p in rows[-1][1:]]
