"""A batch of Gaussian or Student-t mixtures."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_mmeig.numerics.uniforms import standard_normal

# Elements in the [mixtures, components, points, dim] block that is worked on at once.
_BLOCK = 2**19
# No component may be much wider than the prior. The floor on its precision fades with distance
# from the prior's centre, where a heavy-tailed prior does allow wide modes.
MIN_PRECISION = 0.1
# An eigenvalue below this share of the largest would not keep a matrix definite in floating point.
SMALLEST_SHARE = 1e-13
# After a refit every component keeps this part of its old weight, in case the draws missed it.
KEPT_WEIGHT = 0.1
# A component with fewer draws than this would barely move.
NEGLIGIBLE_DRAWS = 0.05
# A mixture's moments take about this many times as long as its density.
MOMENTS_COST = 4

Moments = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True)
class Mixture:
    """Mixtures whose unused components come last and have a log weight of -inf.

    Attributes:
        loc: [mixtures, components, dim]
        factor: [mixtures, components, dim, dim], lower Cholesky factors of the precisions.
        log_weight: [mixtures, components], normalised.
        dof: The components' degrees of freedom; infinite for Gaussians.
    """

    loc: Tensor
    factor: Tensor
    log_weight: Tensor
    dof: float = math.inf

    @cached_property
    def sizes(self) -> Tensor:
        """The number of components in each mixture."""
        return (self.log_weight > -math.inf).sum(1)

    @property
    def log_root_precision(self) -> Tensor:
        """Half the log determinant of each component's precision."""
        return log_determinant(self.factor)

    def heavy_tailed(self) -> "Mixture":
        """The same with Student-t components."""
        return replace(self, dof=heavy_tails(self.loc.shape[-1]))

    def evened(self) -> "Mixture":
        """The same with half of the weight shared equally among the components."""
        equal = torch.where(self.log_weight > -math.inf, 0.0, self.log_weight).log_softmax(1)
        return replace(self, log_weight=torch.logaddexp(self.log_weight, equal) - math.log(2))

    def subset(self, rows: Tensor) -> "Mixture":
        """Some of the mixtures."""
        return Mixture(self.loc[rows], self.factor[rows], self.log_weight[rows], self.dof)

    def heaviest(self) -> "Mixture":
        """The first component alone."""
        weight = torch.zeros_like(self.log_weight[:, :1])
        return Mixture(self.loc[:, :1], self.factor[:, :1], weight, self.dof)

    def _blocks(self, count: int) -> Iterator[tuple[Tensor, "Mixture"]]:
        """Groups of mixtures of similar size, each without the padding that it does not need."""
        sizes, order = self.sizes.sort(descending=True, stable=True)
        start, dim = 0, self.loc.shape[-1]
        while start < len(order):
            width = int(sizes[start])
            rows = order[start : start + max(_BLOCK // (width * max(count, dim) * dim), 1)]
            parts = (tensor[rows, :width] for tensor in (self.loc, self.factor, self.log_weight))
            yield rows, Mixture(next(parts), next(parts), next(parts), self.dof)
            start += len(rows)

    def _distances(self, points: Tensor) -> Tensor:
        """Squared Mahalanobis distances [mixtures, components, points]."""
        whiten = self.factor.mT
        centres = (whiten * self.loc[:, :, None]).sum(-1).flatten(1)[..., None]
        whitened = torch.baddbmm(centres, whiten.flatten(1, 2), points.mT, beta=-1)
        return whitened.square_().unflatten(1, self.loc.shape[1:]).sum(2)

    @cached_property
    def log_peak(self) -> Tensor:
        """Each component's weighted log density at its own centre."""
        dim, dof = self.loc.shape[-1], self.dof
        constant = -dim / 2 * math.log(2 * math.pi)
        if dof < math.inf:
            constant = math.lgamma((dof + dim) / 2) - math.lgamma(dof / 2)
            constant -= dim / 2 * math.log(dof * math.pi)
        return self.log_weight + self.log_root_precision + constant

    def _log_terms(self, distances: Tensor) -> Tensor:
        dim, dof = self.loc.shape[-1], self.dof
        if dof < math.inf:
            distances = (distances / dof).add_(1).log_().mul_(dof + dim)
        return torch.add(self.log_peak[..., None], distances, alpha=-0.5)

    def log_prob(self, points: Tensor) -> Tensor:
        """The log density [mixtures, count] at `points` [mixtures, count, dim]."""
        result = points.new_empty(points.shape[:2])
        for rows, block in self._blocks(points.shape[1]):
            step = max(_BLOCK // block.loc.numel(), 1)
            parts = [block._log_terms(block._distances(p)) for p in points[rows].split(step, 1)]
            result[rows] = torch.cat([part.logsumexp(1) for part in parts], 1)
        return result

    def likeliest(self, points: Tensor) -> Tensor:
        """The component [mixtures, count] that each of `points` most probably came from."""
        return self._log_terms(self._distances(points)).argmax(1)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """The noise [mixtures, count, dim] and the components that `place` makes into draws."""
        size, _, dim = self.loc.shape
        device = self.loc.device
        noise = standard_normal(size, count, dim, device=device)
        chosen = pick(self.log_weight, torch.rand(size, count, device=device))
        if self.dof < math.inf:
            half = torch.full((size, count, 1), self.dof / 2, device=device)
            noise *= (half / torch._standard_gamma(half)).sqrt()
        return noise, chosen

    def place(self, noise: Tensor, chosen: Tensor) -> Tensor:
        """Map standard `noise` through the `chosen` components."""
        (size, count, dim), width, device = noise.shape, self.loc.shape[1], noise.device
        roots = covariance_roots(self.factor)
        if width == 1:
            return self.loc + noise @ roots[:, 0]
        index = (chosen + width * torch.arange(size, device=device)[:, None]).flatten()
        points = self.loc.flatten(0, 1)[index]
        for axis in range(dim):
            points.addcmul_(noise[..., axis].reshape(-1, 1), roots[:, :, axis].flatten(0, 1)[index])
        return points.view(size, count, dim)

    def moments(self, points: Tensor, weights: Tensor) -> Moments:
        """Each component's share of weighted draws, and their first two moments about it."""
        sums = self.blank_moments()
        for rows, block in self._blocks(points.shape[1]):
            terms = block._log_terms(block._distances(points[rows]))
            shares = terms.softmax(1).nan_to_num(0.0) * weights[rows, None]
            offsets = points[rows, None] - block.loc[:, :, None]
            weighted = shares[..., None] * offsets
            for whole, part in zip(sums, (shares.sum(-1), weighted.sum(2), weighted.mT @ offsets)):
                whole[rows, : part.shape[1]] = part
        return sums

    def blank_moments(self) -> Moments:
        """Zeros in the shapes of `moments`."""
        zeros = self.loc.new_zeros
        return zeros(self.log_weight.shape), zeros(self.loc.shape), zeros(self.factor.shape)

    def refitted(self, moments: Moments) -> "Mixture":
        """One step of expectation maximisation, from draws whose weights count effective draws.

        The old fit counts as a few extra draws, so that a component with few of its own stays put.
        """
        inertia, moved = 2.0 * (self.loc.shape[-1] + 1), moments[0] > NEGLIGIBLE_DRAWS
        total, first, second = (part[moved] for part in moments)
        shift = first / (total[:, None] + inertia)
        scatter = second + inertia * torch.cholesky_inverse(self.factor[moved])
        covariance = scatter / (total[:, None, None] + inertia) - shift[..., None] * shift[:, None]
        fresh, failed = torch.linalg.cholesky_ex(torch.linalg.inv_ex(covariance).inverse)
        good = (failed == 0) & fresh.sum((-1, -2)).isfinite()
        loc, factor = self.loc.clone(), self.factor.clone()
        loc[moved] += shift.where(good[:, None], 0)
        factor[moved] = fresh.where(good[:, None, None], factor[moved])
        old = self.log_weight.exp() * (inertia + KEPT_WEIGHT * moments[0].sum(1, keepdim=True))
        return Mixture(loc, factor, (moments[0] + old).log().log_softmax(1), self.dof)


def heavy_tails(dim: int) -> float:
    """A proposal's degrees of freedom. A fixed number would waste draws in high dimension."""
    return 3.0 + dim / 2


def log_determinant(factor: Tensor) -> Tensor:
    """That of triangular matrices [..., dim, dim]. Products of a few pivots cannot overflow."""
    pivots = factor.diagonal(dim1=-2, dim2=-1)
    return sum((some.prod(-1).log() for some in pivots.split(8, -1)), pivots.new_zeros(()))


def covariance_roots(factor: Tensor) -> Tensor:
    """For precision factors [..., dim, dim], matrices whose rows are axes of one deviation."""
    identity = torch.eye(factor.shape[-1], device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def floored_factor(
    points: Tensor,
    precision: Tensor,
    cholesky: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    eigh: Callable[[Tensor], tuple[Tensor, Tensor]],
) -> tuple[Tensor, Tensor]:
    """Cholesky factors of `precision` [rows, dim, dim] with its eigenvalues made safe.

    The second result says which rows needed that.
    """
    floor = MIN_PRECISION / (1 + points.square().sum(-1, keepdim=True))
    factor, weak = cholesky(precision, floor[:, 0])
    if weak.any():
        values, vectors = eigh(precision[weak])
        least = torch.maximum(floor[weak], SMALLEST_SHARE * values.abs().amax(-1, keepdim=True))
        rebuilt = vectors * torch.maximum(values.abs(), least)[:, None] @ vectors.mT
        factor[weak] = cholesky(rebuilt, 0 * least[:, 0])[0]
    return factor, weak


def pick(log_weights: Tensor, uniforms: Tensor) -> Tensor:
    """Indices into the last axis of `log_weights`, one for each uniform, by the inverse CDF."""
    edges = log_weights.softmax(-1).nan_to_num(1.0).cumsum(-1)
    return torch.searchsorted(edges, uniforms * edges[..., -1:]).clamp(max=edges.shape[-1] - 1)
