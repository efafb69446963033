"""Gradients and Hessians of a scalar expression, as more expressions.

The Hessian is the sum, over the nonlinear operations, of each one's adjoint times its own second
derivatives times the outer product of its operands' gradients. Chains of operations on one
quantity share a gradient's direction, so each direction needs only one outer product.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import reduce

from pyro_mmeig.compiler import special
from pyro_mmeig.compiler.graph import MAX_NODES, Graph, Node, TooLarge, needed, substitute

# Operations whose derivative is zero wherever it exists.
_FLAT = {"input", "constant", "lt", "le", "eq", "floor", "round"}
# Operations that pass on one operand, and must silence a NaN in the other.
_SWITCHES = {"where", "maximum", "minimum"}


def _bell(x: Node) -> Node:
    return 2 / math.sqrt(math.pi) * (-(x * x)).apply("exp")


def _pow_slopes(y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    logarithm = a.equals(0.0).choose(1.0, a).apply("log")
    return b.apply("gate", special.power(a, b - 1.0)), y * logarithm


# The derivatives of y = f(operands) in each operand.
_SLOPES: dict[str, Callable[..., tuple[Node | float, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "sub": lambda y, a, b: (1.0, -1.0),
    "mul": lambda y, a, b: (b, a),
    "gate": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1.0 / b, -y * (1.0 / b)),
    "where": lambda y, test, a, b: (0.0, test.choose(1.0, 0.0), test.choose(0.0, 1.0)),
    "maximum": lambda y, a, b: (y.equals(a), 1.0 - y.equals(a)),
    "minimum": lambda y, a, b: (y.equals(a), 1.0 - y.equals(a)),
    "logistic": lambda y, x, decay: (y * (1.0 - y), 0.0),
    "softplus": lambda y, x, excess: (special.sigmoid(x), 0.0),
    "abs": lambda y, x: (special.sign(x),),
    "fmod": lambda y, a, b: (1.0, -special.trunc(a / b)),
    "pow": _pow_slopes,
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sqrt": lambda y, x: (0.5 / y,),
    "exp": lambda y, x: (y,),
    "expm1": lambda y, x: (y + 1.0,),
    "log": lambda y, x: (1.0 / x,),
    "log1p": lambda y, x: (1.0 / (1.0 + x),),
    "sin": lambda y, x: (x.apply("cos"),),
    "cos": lambda y, x: (-x.apply("sin"),),
    "erf": lambda y, x: (_bell(x),),
    "erfc": lambda y, x: (-_bell(x),),
    "lgamma": lambda y, x: (special.digamma(x),),
}

# A gradient as a number times a direction, which maps coordinates to nodes.
_Direction = dict[int, Node]
_Formula = tuple[list[Node], list[tuple[int, int]], list[Node], list[Node]]


class Calculus:
    """Derivatives in `variables` of expressions in one graph."""

    def __init__(self, graph: Graph, variables: Sequence[Node]) -> None:
        self.graph, self.variables = graph, list(variables)
        self._gates: set[Node] = set()  # Factors that are zero on a branch that was not taken.
        self._formulas: dict[str, _Formula] = {}

    def _times(self, a: Node, b: Node) -> Node:
        """A product in which zero means that there is no dependence, whatever the other is."""
        graph = self.graph
        if a is graph.zero or b is graph.zero:
            return graph.zero
        if a is graph.one or b is graph.one:
            return a if b is graph.one else b
        if b in self._gates:
            a, b = b, a
        if a in self._gates:
            product = graph.apply("gate", a, b)
            self._gates.add(product)
            return product
        if b.still:
            a, b = b, a
        if a.still and not b.still and b.name == "mul" and b.operands[0].still:
            return self._times(a * b.operands[0], b.operands[1])
        return graph.apply("mul", a, b)

    def _total(self, terms: Sequence[Node]) -> Node:
        if len(terms) == 1:
            return terms[0]
        total = reduce(Node.__add__, terms, self.graph.zero)
        if total.value is None and self._gates.issuperset(terms):
            self._gates.add(total)
        return total

    def _slopes(self, node: Node, moving: Collection[Node]) -> list[tuple[Node, Node]]:
        """Each moving operand, with the node's derivative in it."""
        if node.name == "div" and node.operands[1] not in moving:
            return [(x, 1.0 / node.operands[1]) for x in node.operands[:1] if x in moving]
        slopes = [self.graph.lift(x) for x in _SLOPES[node.name](node, *node.operands)]
        if node.name in _SWITCHES:
            self._gates.update(slope for slope in slopes if slope.value is None)
        zero = self.graph.zero
        return [(x, s) for x, s in zip(node.operands, slopes) if x in moving and s is not zero]

    def moving(self, output: Node, variables: Sequence[Node] | None = None) -> dict[Node, None]:
        """The nodes behind `output` that vary smoothly with the variables, in order."""
        found = dict.fromkeys(self.variables if variables is None else variables)
        for node in needed([output]):
            if node.name not in _FLAT and not found.keys().isdisjoint(node.operands):
                found[node] = None
        return found

    def adjoints(
        self, output: Node, moving: dict[Node, None], silent: Collection[Node] = ()
    ) -> dict[Node, Node]:
        """The derivative of `output` in each moving node, or zero for the `silent` ones."""
        shares: dict[Node, list[Node]] = defaultdict(list, {output: [self.graph.one]})
        found = {}
        for node in reversed(moving):
            # Summing in the order of the model lets each share be used as soon as it is known.
            adjoint = self.graph.zero if node in silent else self._total(shares[node][::-1])
            found[node] = adjoint
            if node.operands and adjoint is not self.graph.zero:
                for operand, slope in self._slopes(node, moving):
                    shares[operand].append(self._times(adjoint, slope))
        return found

    def gradient(self, output: Node) -> list[Node]:
        """The first derivatives."""
        adjoints = self.adjoints(output, self.moving(output))
        return [adjoints[variable] for variable in self.variables]

    def _tangents(self, moving: dict[Node, None]) -> dict[Node, tuple[Node, _Direction]]:
        one = self.graph.one
        found = {node: (one, {axis: one}) for axis, node in enumerate(self.variables)}
        for node in moving:
            if not node.operands:
                continue
            parts = [
                (self._times(slope, found[operand][0]), found[operand][1])
                for operand, slope in self._slopes(node, found)
            ]
            parts = [part for part in parts if part[0] is not self.graph.zero]
            if parts and all(direction is parts[0][1] for _, direction in parts):
                found[node] = self._total([scale for scale, _ in parts]), parts[0][1]
            elif parts:
                entries = defaultdict(list)
                for scale, direction in parts:
                    for axis, entry in direction.items():
                        entries[axis].append(self._times(scale, entry))
                found[node] = one, {axis: self._total(terms) for axis, terms in entries.items()}
        return found

    def _bends(self, node: Node, moving: Collection[Node]) -> list[tuple[Node, Node, Node]]:
        """Pairs of operands, each once, with the node's second derivative in them."""
        name, graph = node.name, self.graph
        a, b = node.operands[0], node.operands[-1]
        if name in ("mul", "gate"):
            return [(a, b, graph.lift(2.0) if a is b else graph.one)]
        if (
            name in _SWITCHES
            or name in ("add", "sub", "abs", "fmod")
            or (name == "div" and b not in moving)
        ):
            return []
        stand_ins, pairs, bends, order = self._formula(name, len(node.operands))
        values = substitute(bends, dict(zip(stand_ins, node.operands)), order)
        twice = 2.0 if a is b else 1.0
        return [
            (node.operands[i], node.operands[j], value if i == j else twice * value)
            for (i, j), value in zip(pairs, values)
        ]

    def _formula(self, name: str, arity: int) -> _Formula:
        """An operation's second derivatives, from differentiating its first ones at stand-ins."""
        if name not in self._formulas:
            graph = self.graph
            stand_ins = graph.inputs(arity)
            result, inner = graph.apply(name, *stand_ins), Calculus(graph, stand_ins)
            rows = [inner.gradient(graph.lift(s)) for s in _SLOPES[name](result, *stand_ins)]
            pairs = [(i, j) for i in range(arity) for j in range(i + 1)]
            bends = [rows[i][j] for i, j in pairs]
            self._formulas[name] = stand_ins, pairs, bends, needed(bends)
        return self._formulas[name]

    def hessian(self, output: Node, silent: Collection[Node] = ()) -> list[Node]:
        """The lower triangle, row by row, as if the adjoints of the `silent` nodes were zero."""
        graph, moving = self.graph, self.moving(output)
        adjoints, tangents = self.adjoints(output, moving, silent), self._tangents(moving)
        weights: dict[tuple[int, int], tuple[_Direction, _Direction, list[Node]]] = {}
        for node in moving:
            if not node.operands or adjoints[node] is graph.zero:
                continue
            for a, b, bend in self._bends(node, tangents):
                if a in tangents and b in tangents:
                    (first, left), (second, right) = tangents[a], tangents[b]
                    weight = self._times(
                        adjoints[node], self._times(bend, self._times(first, second))
                    )
                    if left is right and a is not b:
                        weight = self._times(graph.lift(2.0), weight)
                    weights.setdefault((id(left), id(right)), (left, right, []))[2].append(weight)
        if sum(len(left) * len(right) for left, right, _ in weights.values()) > MAX_NODES / 2:
            raise TooLarge("a Hessian with too many terms")
        terms: dict[tuple[int, int], list[Node]] = defaultdict(list)
        for left, right, parts in weights.values():
            weight = self._total(parts)
            for i, entry in left.items():
                scaled = self._times(weight, entry)
                for j, other in right.items():
                    if left is not right or j <= i:
                        term = self._times(scaled, other)
                        twice = i == j and left is not right
                        terms[max(i, j), min(i, j)] += [term, term] if twice else [term]
        size = len(self.variables)
        return [self._total(terms[i, j]) for i in range(size) for j in range(i + 1)]

    def residuals(self, likelihood: Node, data: Sequence[Node]) -> set[Node]:
        """Differences between data and prediction that enter the likelihood only as squares."""
        moving = self.moving(likelihood)
        known = self.moving(likelihood, data).keys() - moving.keys()
        users = defaultdict(list)
        for node in moving:
            for operand in set(node.operands):
                users[operand].append(node)
        adjoints = self.adjoints(likelihood, moving)
        varying = set(self.variables)
        for node in self.graph.nodes:
            if not varying.isdisjoint(node.operands):
                varying.add(node)
        return {
            node
            for node in moving
            if node.name == "sub" and node.operands[0] in known and len(users[node]) == 1
            if (square := users[node][0]).operands == (node, node) and square.name == "mul"
            if adjoints[square] not in varying
        }
