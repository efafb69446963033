"""Translate the torch operations of one run into a scalar graph.

Each tensor that depends on the inputs has a shadow: an integer tensor of the same layout that
holds a graph node for each element. Operations that only move elements run on the shadows as
they are, so indexing, views and in-place writes need no rules of their own.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from pyro_mmeig.tape.graph import KERNELS, Graph, Node, Unrecordable

_MOVES = {
    *("view", "_unsafe_view", "reshape", "expand", "permute", "t", "transpose", "squeeze"),
    *("unsqueeze", "select", "slice", "index", "index_select", "gather", "cat", "stack", "unbind"),
    *("split", "split_with_sizes", "clone", "detach", "alias", "diagonal", "flip", "roll"),
    *("repeat", "squeeze_", "unsqueeze_", "lift_fresh", "diag_embed", "tril", "triu"),
}
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}


def _clamp(g: Graph, x: Node, low: Node | None = None, high: Node | None = None) -> Node:
    x = x if low is None else g.apply("maximum", x, low)
    return x if high is None else g.apply("minimum", x, high)


def _xlogy(g: Graph, x: Node, y: Node) -> Node:
    return g.apply("mul", x, g.apply("log", g.apply("where", x, y, g.one)))


def _softplus(g: Graph, x: Node, beta: Node | None = None, threshold: Node | None = None) -> Node:
    beta = g.one if beta is None else beta
    return g.apply("div", g.apply("softplus", g.apply("mul", x, beta)), beta)


def _cross_entropy(
    g: Graph, x: Node, y: Node, weight: None, positive: None, reduction: Node
) -> Node:
    if weight is not None or positive is not None or reduction != g.zero:
        raise Unrecordable("a weighted or reduced cross entropy")
    return g.apply("sub", g.apply("softplus", x), g.apply("mul", x, y))


_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: partial(lambda name, g, *nodes: g.apply(name, *nodes), name) for name in KERNELS},
    "copy": lambda g, target, source, *_: source,
    "neg": lambda g, x: g.scale(-1.0, x),
    "rsub": lambda g, x, y: g.apply("sub", y, x),
    "reciprocal": lambda g, x: g.apply("div", g.one, x),
    "rsqrt": lambda g, x: g.apply("div", g.one, g.apply("sqrt", x)),
    "relu": lambda g, x: g.apply("maximum", x, g.zero),
    "gt": lambda g, x, y: g.apply("lt", y, x),
    "ge": lambda g, x, y: g.apply("le", y, x),
    "ne": lambda g, x, y: g.apply("sub", g.one, g.apply("eq", x, y)),
    "masked_fill": lambda g, x, mask, value: g.apply("where", mask, value, x),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda g, x, high: _clamp(g, x, None, high),
    "xlogy": _xlogy,
    "softplus": _softplus,
    "binary_cross_entropy_with_logits": _cross_entropy,
}


def _total(g: Graph, nodes: Sequence[Node], name: str = "add") -> Node:
    return reduce(partial(g.apply, name), nodes)


def _logsumexp(g: Graph, nodes: Sequence[Node]) -> Node:
    top = _total(g, nodes, "maximum")
    parts = [g.apply("exp", g.apply("sub", node, top)) for node in nodes]
    return g.apply("add", top, g.apply("log", _total(g, parts)))


def _dot(g: Graph, left: Sequence[Node], right: Sequence[Node]) -> Node:
    return _total(g, [g.apply("mul", a, b) for a, b in zip(left, right)])


_REDUCTIONS: dict[str, Callable[[Graph, Sequence[Node]], Node]] = {
    "sum": _total,
    "mean": lambda g, nodes: g.scale(1 / len(nodes), _total(g, nodes)),
    "logsumexp": _logsumexp,
    "linalg_vector_norm": lambda g, nodes: g.apply("sqrt", _dot(g, nodes, nodes)),
}


class _Recorder(TorchDispatchMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        # Holding each tensor keeps its id from being reused.
        self.shadows: dict[int, tuple[Tensor, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first recording spends a second importing the compiler.

    def attach(self, tensor: Tensor, nodes: Sequence[Node]) -> None:
        shadow = torch.empty_like(tensor, dtype=torch.long)
        shadow.copy_(torch.tensor(nodes, dtype=torch.long).reshape(tensor.shape))
        self.shadows[id(tensor)] = tensor, shadow

    def shadow(self, value: Any) -> Tensor:
        if id(value) in self.shadows:
            return self.shadows[id(value)][1]
        if not isinstance(value, Tensor):
            return torch.tensor(self.graph.constant(value))
        if value.numel() > self.graph.limit:
            raise Unrecordable("a large constant")
        nodes = [self.graph.constant(number) for number in value.reshape(-1).tolist()]
        return torch.tensor(nodes, dtype=torch.long).reshape(value.shape)

    def _is_traced(self, value: Any) -> bool:
        if isinstance(value, (list, tuple)):
            return any(map(self._is_traced, value))
        return id(value) in self.shadows

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if name in _SHAPE_ONLY or not self._is_traced((*args, *kwargs.values())):
            return func(*args, **kwargs)
        result = func(*args, **kwargs)
        if name in _MOVES and not self._is_traced(args[1:]):
            data = args[0]
            source = self.shadow(data) if isinstance(data, Tensor) else list(map(self.shadow, data))
            moved = func(source, *args[1:], **kwargs)  # Padding is node 0, the constant zero.
            for pair in [(result, moved)] if isinstance(result, Tensor) else zip(result, moved):
                self.shadows[id(pair[0])] = pair
            return result
        if not isinstance(result, Tensor) or result.dtype not in (torch.float64, torch.bool):
            raise Unrecordable(name)
        nodes = self._compute(name.removesuffix("_"), args, kwargs, result)
        if not name.endswith("_"):
            self.attach(result, nodes)
        elif self._is_traced(result):
            self.shadow(result).copy_(torch.tensor(nodes).reshape(result.shape))
        else:
            raise Unrecordable("a write into a constant buffer")
        return result

    def _compute(self, name: str, args: Any, kwargs: dict[str, Any], result: Tensor) -> list[Node]:
        graph = self.graph
        if name == "_to_copy" and result.dtype is torch.float64:
            return list(self.shadow(args[0]).reshape(-1).tolist())
        if kwargs:
            raise Unrecordable(f"{name} with options")
        if name in _ELEMENTWISE:
            columns = [
                [None] * result.numel()
                if value is None
                else np.broadcast_to(self.shadow(value).numpy(), result.shape).ravel().tolist()
                for value in args
            ]
            return [_ELEMENTWISE[name](graph, *nodes) for nodes in zip(*columns)]
        if name in _REDUCTIONS:
            shadow, rest = self.shadow(args[0]), list(args[1:])
            if name == "linalg_vector_norm" and rest and rest.pop(0) != 2:
                raise Unrecordable("a norm other than the Euclidean")
            if rest and rest[0] and shadow.dim():
                shadow = shadow.movedim(tuple(rest[0]), tuple(range(-len(rest[0]), 0)))
            groups = shadow.reshape(result.numel(), -1).tolist()
            return [_REDUCTIONS[name](graph, group) for group in groups]
        if name in ("mm", "bmm", "mv", "dot"):
            left, right = map(self.shadow, args)
            right = right[None] if right.dim() == 1 else right.mT
            pairs = torch.broadcast_tensors(left[..., None, :], right[..., None, :, :])
            rows, columns = (side.reshape(result.numel(), -1).tolist() for side in pairs)
            return [_dot(graph, row, column) for row, column in zip(rows, columns)]
        raise Unrecordable(name)


def record(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], limit: int
) -> tuple[Graph, list[Node], list[Node]]:
    """The graph of a function with scalar results, its input elements and its outputs."""
    graph = Graph(limit)
    recorder = _Recorder(graph)
    inputs: list[Node] = []
    examples = [example.clone(memory_format=torch.contiguous_format) for example in examples]
    for example in examples:
        nodes = [graph.input(len(inputs) + index) for index in range(example.numel())]
        recorder.attach(example, nodes)
        inputs += nodes
    with recorder:
        results = function(*examples)
    return graph, inputs, [int(recorder.shadow(result)) for result in results]
