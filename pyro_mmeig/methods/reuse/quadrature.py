"""Outcomes on an even grid, which turns an integral over one or two numbers into a sum.

For smooth bells the trapezoid rule's error falls faster than any power of the step. Each draw's
probabilities must add up to one on the grid, as those of listed outcomes must.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch import distributions as stock

from pyro_mmeig.inference.likelihoods import Likelihood
from pyro_mmeig.inference.moments import Element
from pyro_mmeig.methods.reuse.tables import Draws, Table

# The step and the reach beyond the last mean, in standard deviations. A normal density then adds
# up to one within 1e-4. Counts other than Poisson's and binomial ones can be far more skewed.
_BELL, _SKEWED = (1.4, 4.2), (0.4, 12.0)
# Counts beyond that reach, which a low rate needs.
_SPARE_COUNTS = 3
# The most nodes for one number, and for two.
_MAX_NODES = (160, 900)
# Cells in one table, which then stays in cache.
_CELLS = 2**19
# A grid serves if each draw's probabilities add up to one within this.
_COMPLETE = 2e-3


class _Axis(NamedTuple):
    """For one number: its moments [designs, points], and each design's range and widest step."""

    element: Element
    mean: Tensor
    sd: Tensor
    low: Tensor
    span: Tensor
    step: Tensor

    @classmethod
    def of(cls, element: Element, designs: Tensor, points: Tensor, audit: bool) -> "_Axis":
        mean, variance = element.at(designs, points, audit)
        bell = issubclass(element.family, (stock.Normal, stock.Poisson, stock.Binomial))
        sd, (step, reach) = variance.sqrt_(), _BELL if bell else _SKEWED
        low, high = mean.add(sd, alpha=-reach).amin(1), mean.add(sd, alpha=reach).amax(1)
        steps = step * sd.amin(1)
        if element.count:
            low, high = (low - _SPARE_COUNTS).floor().clamp(min=0), high + _SPARE_COUNTS
            steps = steps.floor().clamp(min=1)
        return cls(element, mean, sd, low, high - low, steps)

    @property
    def sizes(self) -> Tensor:
        """The nodes that each design needs, or NaN."""
        return (self.span / self.step).ceil() + 1

    def rows(self, chosen: Tensor) -> "_Axis":
        """That of some designs."""
        return _Axis(self.element, *(column[chosen] for column in self[1:]))

    def nodes(self) -> tuple[Tensor, Tensor]:
        """As many nodes [designs, nodes] for each design, from its low end, and their steps."""
        count = int(self.sizes.max())
        steps = self.span / (count - 1)
        steps = steps.ceil() if self.element.count else steps
        return steps[:, None] * torch.arange(count), steps

    def normal_logs(self) -> Tensor:
        """The log probabilities [designs, nodes, points] of a normal outcome's cells."""
        nodes, steps = self.nodes()
        width = (math.sqrt(2) * self.sd).float()
        peak = (steps.float()[:, None] / (math.sqrt(math.pi) * width)).log_()
        offsets = nodes.float()[..., None] - (self.mean - self.low[:, None]).float()[:, None]
        offsets /= width[:, None]
        return torch.addcmul(peak[:, None], offsets, offsets, value=-1, out=offsets)


def _gridded(
    kind: Likelihood, designs: Tensor, points: Tensor, axes: list[_Axis], audit: bool
) -> Tensor:
    """The log probabilities [designs, nodes, points] of the cells of each design's grid."""
    if axes[0].element.normal:
        first, *second = (axis.normal_logs() for axis in axes)
        return (first[:, :, None] + second[0][:, None]).flatten(1, 2) if second else first
    nodes, steps = zip(*(axis.nodes() for axis in axes))
    counts = [axis.low[:, None] + own for axis, own in zip(axes, nodes)]
    if len(counts) == 2:
        counts = [*torch.broadcast_tensors(counts[0][:, :, None], counts[1][:, None])]
    flat, survey, outcomes = torch.stack(counts, -1).flatten(0, -2), kind.density.runner.survey, {}
    for name in kind.density.runner.outcomes:
        example = survey.sites[name].example
        outcomes[name] = flat[:, : example.numel()].reshape(-1, *example.shape).to(example)
        flat = flat[:, example.numel() :]
    rows = kind.given(designs.repeat_interleave(counts[0][0].numel(), 0), outcomes)
    table = rows.log_likelihood_table(points[None], audit).unflatten(0, (len(designs), -1))
    if audit:
        rows.audit()
    return table.add_(torch.stack(steps).log().sum(0)[:, None, None])


def takes(kind: Likelihood) -> bool:
    """Whether the numbers of the outcome are all normal, or all counts."""
    found = kind.elements
    return bool(found) and (all(e.normal for e in found) or all(e.count for e in found))


def tables(
    kind: Likelihood, designs: Tensor, draws: Draws, audit: bool
) -> Iterator[tuple[np.ndarray, Table]]:
    """Those of the designs that a grid serves, with their positions."""
    if not takes(kind):
        return
    axes = [_Axis.of(element, designs, draws.points, audit) for element in kind.elements]
    sizes, order = torch.stack([axis.sizes for axis in axes]).prod(0).sort(stable=True)
    stop = int((sizes <= _MAX_NODES[len(axes) - 1]).sum())
    while stop:  # Designs that need about as many nodes go together.
        start = max(stop - max(_CELLS // (int(sizes[stop - 1]) * len(draws.points)), 1), 0)
        own, stop = order[start:stop], start
        logs = _gridded(kind, designs[own], draws.points, [a.rows(own) for a in axes], audit)
        table = Table(logs, draws, summed=True)
        if table.shortfall() < _COMPLETE:
            yield own.numpy(), table
