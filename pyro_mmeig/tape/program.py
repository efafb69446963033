"""Evaluate part of a scalar graph on many rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyro_mmeig.tape.graph import KERNELS, Graph, Node

# Rows at a time: the live arrays then fit in the second-level cache.
_BLOCK = 4096


class Program:
    """The operations that some outputs need, in order, writing to a few reused arrays."""

    def __init__(self, graph: Graph, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        last_use: dict[Node, Node] = dict.fromkeys(outputs, len(graph.nodes))
        for node in range(max(outputs), -1, -1):
            if node in last_use and graph.nodes[node][0] in KERNELS:
                for operand in graph.nodes[node][1:]:
                    last_use.setdefault(operand, node)

        # Slots are numbered: inputs, outputs, constants, then scratch arrays.
        slots = {node: index for index, node in enumerate(inputs)}
        constants = [node for node in last_use if node in graph.constants]
        first = len(inputs) + len(outputs)
        slots |= {node: first + index for index, node in enumerate(constants)}
        for index, node in enumerate(outputs):
            slots.setdefault(node, len(inputs) + index)
        first += len(constants)
        self._constants = [np.array(graph.constants[node]) for node in constants]
        self._outputs, self._scratch = len(outputs), 0
        self._steps: list[tuple[Callable[..., Any], tuple[int, ...]]] = []
        idle: list[int] = []
        for node in sorted(last_use):
            name, *operands = graph.nodes[node]
            if name not in KERNELS:
                continue
            idle += {slots[n] for n in operands if last_use[n] == node and slots[n] >= first}
            if node not in slots:
                slots[node] = idle.pop() if idle else first + self._scratch
                self._scratch = max(self._scratch, slots[node] - first + 1)
            self._steps.append((KERNELS[name], (*(slots[n] for n in operands), slots[node])))
        for index, node in enumerate(outputs, len(inputs)):
            if slots[node] != index:
                self._steps.append((KERNELS["copy"], (slots[node], index)))

    def __call__(self, *inputs: np.ndarray) -> np.ndarray:
        """[outputs, rows] from [some inputs, rows] arrays that together hold every input."""
        rows = inputs[0].shape[1]
        output = np.empty((self._outputs, rows))
        scratch = np.empty((self._scratch, min(rows, _BLOCK)))
        with np.errstate(all="ignore"):  # The caller counts NaNs.
            for start in range(0, rows, _BLOCK):
                block = slice(start, start + _BLOCK)
                slot = [row for part in (*inputs, output) for row in part[:, block]]
                slot += [*self._constants, *scratch[:, : len(slot[0])]]
                for kernel, where in self._steps:
                    if len(where) == 3:
                        kernel(slot[where[0]], slot[where[1]], slot[where[2]])
                    else:
                        kernel(*[slot[index] for index in where])
        return output
