"""Where a search may move: a design as a flat vector, its limits, and the rows that it may have."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.design.allowance import Allowance
from pyro_mmeig.numerics import polytopes
from pyro_mmeig.numerics.uniforms import sobol_sequence

# Numbers of a row that one pass offers to change singly, and the moves that it offers for each.
_COORDINATES = 24
# The sizes of small moves, as a share of a range.
_NUDGES = (0.1, 0.02)
# The least share of a range on a log scale of offers, and the share of inner offers on that scale.
_CLOSEST, _EARLY = 1e-6, 0.3
# A step of this share of a range shows which way a gradient can be followed.
_PROBE = 1e-4
# How far from its limits, as a share of a range, a model that is singular on them is kept.
_HAIR = 1e-7
# Rows of a pool that are offered as the nearest to a chosen one, and the most to look among.
_NEIGHBOURS, _SEARCHED = 12, 4096


@dataclass(frozen=True)
class Rows:
    """The runs of a design.

    Attributes:
        index: [rows, width] places in the flat design.
        exchangeable: Whether a run is worth the same in any position.
    """

    index: Tensor
    exchangeable: bool = False


class Region(ABC):
    """A set of points [size], each of which stands for a design. Use it inside a sandbox.

    Attributes:
        groupings: The `Rows.index` of each way in which the design might be a list of runs.
        allowance: The budget that its points must meet, if any.
    """

    groupings: Sequence[Tensor]
    device: torch.device
    allowance: Allowance | None = None

    @abstractmethod
    def designs(self, points: Tensor) -> Tensor:
        """What the model takes for `points` [..., size]."""

    @abstractmethod
    def random(self, count: int) -> Tensor:
        """Points [count, size] that are spread over the region."""

    def probes(self, count: int) -> Tensor:
        """At least `count` points at which to test the model, in pairs of one scale."""
        return self.random(count)

    @abstractmethod
    def stock(self, rows: Rows, count: int) -> Tensor:
        """[count, rows, width] runs worth trying in any design."""

    @abstractmethod
    def nearby(self, point: Tensor, rows: Rows) -> Tensor:
        """[count, rows, width] small changes to each run of a point."""

    @abstractmethod
    def contains(self, points: Tensor, rows: Rows) -> Tensor:
        """Which of some points are allowed, once they are `tidied`."""

    @abstractmethod
    def tidied(self, points: Tensor, rows: Rows) -> Tensor:
        """The points, with exchangeable runs in the order that the region asks for."""


@dataclass(frozen=True)
class Linear:
    """`low <= matrix @ point[places] <= high`, for each row `places` of `index`."""

    index: Tensor
    matrix: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Continuum(Region):
    """The points between `low` and `high` that meet some linear constraints.

    Args:
        centre: With `scale`, the box in which to look, and the size of a large step.
        to_design: From points [..., size] to designs.
        linear: Constraints on parts of a point that do not overlap.
        ascending: Places whose values those keep in order, and the least gap between them.
    """

    def __init__(
        self,
        limits: tuple[Tensor, Tensor],
        centre: Tensor,
        scale: Tensor,
        to_design: Callable[[Tensor], Tensor],
        groupings: Sequence[Tensor],
        linear: Sequence[Linear] = (),
        ascending: tuple[Tensor, float] | None = None,
    ) -> None:
        (self.low, self.high), self.centre, self.scale = limits, centre, scale.clone()
        self._to_design, self.groupings, self._ascending = to_design, groupings, ascending
        self.device = centre.device
        for block in linear:  # One metric serves all the rows of a block.
            widest = self.scale[block.index].amax(0)
            self.scale[block.index] = torch.where(widest > 0, widest, 1.0)
        self._linear, self.blocks = linear, [self._scaled(block) for block in linear]

    def inset(self) -> "Continuum":
        """The same with its limits drawn in by a hair, if that leaves any point."""
        other, hair = copy.copy(self), _HAIR * self.scale * (self.low < self.high)
        other.low, other.high = self.low + hair, self.high - hair
        other.blocks = [other._scaled(block) for block in self._linear]
        return self if other.project(self.centre).isnan().any() else other

    def _scaled(self, block: Linear) -> Linear:
        """With the limits among its constraints, and unit normals in the steps' coordinates."""
        scale, centre = (part[block.index].cpu().numpy() for part in (self.scale, self.centre))
        matrix = np.vstack([block.matrix, np.eye(scale.shape[1])])
        lengths = np.linalg.norm(matrix * scale[0], axis=1)
        lengths[lengths == 0] = 1.0
        low, high = (
            (np.hstack([np.tile(own, (len(scale), 1)), box[block.index].cpu()]) - centre @ matrix.T)
            / lengths
            for own, box in ((block.low, self.low), (block.high, self.high))
        )
        return Linear(block.index, matrix * scale[0] / lengths[:, None], low, high)

    def _units(self, points: Tensor, block: Linear) -> np.ndarray:
        return ((points - self.centre) / self.scale)[..., block.index].cpu().numpy()

    def designs(self, points: Tensor) -> Tensor:
        return self._to_design(points)

    def project(self, points: Tensor, blocks: Sequence[Linear] | None = None) -> Tensor:
        """The nearest allowed points, or NaN if there are none."""
        result = points.clone()
        for block in self.blocks if blocks is None else blocks:
            units = self._units(points, block)
            low, high = (
                np.broadcast_to(end, units.shape[:-2] + end.shape).reshape(-1, end.shape[1])
                for end in (block.low, block.high)
            )
            flat = polytopes.project(units.reshape(len(low), -1), block.matrix, low, high)
            moved = torch.as_tensor(flat.reshape(units.shape), device=points.device)
            result[..., block.index] = self.centre[block.index] + self.scale[block.index] * moved
        return result.clamp(self.low, self.high)

    def tangent(self, points: Tensor, slopes: Tensor) -> Tensor:
        """The part of some slopes, in units of `scale`, that does not lead out of the region."""
        size = slopes.abs().amax(-1, keepdim=True).clamp(min=1e-300) / _PROBE
        moved = self.project(points + self.scale * slopes / size) - points
        return moved * size / torch.where(self.scale > 0, self.scale, 1.0)

    def random(self, count: int) -> Tensor:
        units = sobol_sequence(count, len(self.low), self.low.device)
        points = self.centre + self.scale * (units - 0.5)
        if self._ascending:
            places = self._ascending[0]
            points[:, places] = points[:, places].sort(1).values
        return self.project(points)

    def probes(self, count: int) -> Tensor:
        """Also some near the lower limits, in case the model is flat everywhere else."""
        shares = torch.logspace(-1, math.log10(_CLOSEST), 4).repeat_interleave(2)[:, None]
        close = (self.centre - self.scale / 2).lerp(self.random(len(shares)), shares)
        return torch.cat([self.random(count), self.project(close)])

    def _runs(self, points: Tensor, rows: Rows) -> Tensor:
        """The runs of some points, held to the constraints that concern single runs."""
        own = [b for b in self.blocks if len(rows.index) in (1, len(b.index))]
        return self.project(points, own)[:, rows.index]

    def stock(self, rows: Rows, count: int) -> Tensor:
        """Good runs tend to lie on the edge, so most are corners, edges or on an axis."""
        shape, width = (count, *rows.index.shape), rows.index.shape[1]
        axial = torch.randint(width, (*shape[:2], 1)) == torch.arange(width)
        inside = torch.rand(shape) - 0.5
        kinds = [
            inside,
            inside.sign(),
            3 * inside,
            torch.randint(-1, 2, shape),
            axial * inside.sign(),
        ]
        kind = torch.randint(len(kinds), (1, *shape[:2], 1)) * (width > 1)
        units = torch.stack(kinds).gather(0, kind.expand(1, *shape))[0].clamp(-0.5, 0.5)
        # Wide limits on a time or a dose leave all that matters close to the lower one.
        early = torch.rand(*shape[:2], 1) < _EARLY
        units = torch.where(early & (kind[0] == 0), _CLOSEST ** torch.rand(shape) - 0.5, units)
        points = self.centre.repeat(count, 1)
        points[:, rows.index] += self.scale[rows.index] * units
        return self._runs(points, rows)

    def nearby(self, point: Tensor, rows: Rows) -> Tensor:
        runs, centre, scale = (part[rows.index] for part in (point, self.centre, self.scale))
        values = [centre - scale / 2, centre, centre + scale / 2]
        values += [runs + size * scale * torch.randn(runs.shape) for size in _NUDGES]
        values += [runs + scale * torch.randn(runs.shape) * _CLOSEST ** torch.rand(runs.shape)]
        chosen = torch.randperm(runs.shape[1])[:_COORDINATES, None] == torch.arange(runs.shape[1])
        offers = [torch.where(chosen[:, None], value, runs) for value in values]
        points = point.repeat(sum(map(len, offers)), 1)
        points[:, rows.index] = torch.cat(offers)
        if self._ascending:  # A run may join a cluster at either end.
            places, gap = self._ascending
            beside = point.repeat(2, 1)
            beside[:, places] += torch.tensor([[-gap], [gap]])
            points = torch.cat([points, beside])
        return self._runs(points, rows)

    def tidied(self, points: Tensor, rows: Rows) -> Tensor:
        if not (self._ascending and rows.exchangeable):
            return points
        places = self._ascending[0]
        if not torch.isin(places, rows.index).all():
            return points
        return _reordered(points, rows, points[..., places].argsort(-1))

    def contains(self, points: Tensor, rows: Rows) -> Tensor:
        points = self.tidied(points, rows)
        inside = ((points >= self.low) & (points <= self.high)).all(-1)
        for block in self.blocks:
            levels, slack = self._units(points, block) @ block.matrix.T, 2 * polytopes.SLACK
            met = (levels >= block.low - slack) & (levels <= block.high + slack)
            inside &= torch.as_tensor(met.all((-1, -2)), device=points.device)
        return inside


def _reordered(points: Tensor, rows: Rows, order: Tensor) -> Tensor:
    result = points.clone()
    result[..., rows.index] = points[..., rows.index].take_along_dim(order[..., None], -2)
    return result


class Pool(Region):
    """Choices of `k` rows of a pool, as their positions in ascending order.

    Its random points take no account of an `allowance`.
    """

    def __init__(
        self, pool: Tensor, k: int, repeats: bool, allowance: Allowance | None = None
    ) -> None:
        self._pool, self._k, self._repeats, self.allowance = pool, k, repeats, allowance
        self.groupings, self.device = [torch.arange(k)[:, None]], pool.device

    def designs(self, points: Tensor) -> Tensor:
        return self._pool[points]

    def random(self, count: int) -> Tensor:
        size, k = len(self._pool), self._k
        if self._repeats:
            return torch.randint(size, (count, k)).sort(1).values
        return torch.randint(size - k + 1, (count, k)).sort(1).values + torch.arange(k)

    def stock(self, rows: Rows, count: int) -> Tensor:
        """The whole pool, however few were asked for."""
        order, k = torch.randperm(len(self._pool)), self._k
        if not rows.exchangeable:
            return order[:, None, None].expand(-1, k, 1)
        return order[torch.arange(-(-len(order) // k) * k) % len(order)].view(-1, k, 1)

    def nearby(self, point: Tensor, rows: Rows) -> Tensor:
        size = len(self._pool)
        some = torch.arange(size) if size <= _SEARCHED else torch.randint(size, (_SEARCHED,))
        others, own = (self._pool[part].reshape(len(part), -1).double() for part in (some, point))
        spread = others.std(0, correction=0).clamp(min=1e-100)
        distances = torch.cdist(others / spread, own / spread)
        return some[distances.topk(min(_NEIGHBOURS, size), 0, largest=False).indices[..., None]]

    def tidied(self, points: Tensor, rows: Rows) -> Tensor:
        return points.sort(-1).values if rows.exchangeable else points

    def excess(self, points: Tensor, rows: Rows) -> Tensor:
        """How far some points are over any budget. It is infinite for those that are no choice."""
        points = self.tidied(points, rows)
        chosen = (points.diff() >= (not self._repeats)).all(-1)
        found = torch.zeros(len(points), dtype=torch.float64).masked_fill_(~chosen, math.inf)
        if self.allowance:
            found[chosen] = self.allowance.excess(points[chosen])
        return found

    def contains(self, points: Tensor, rows: Rows) -> Tensor:
        return self.excess(points, rows) <= 0
