"""The EIG of many designs from a table of likelihoods over one set of draws.

A design's rows are all its outcomes, or else a sample of them, scaled so that sums over rows are
expectations. The draws fall into blocks. An evidence that counts a draw's own block is too high
and one that leaves it out is too low, which gives both bounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.errors import Declined
from pyro_mmeig.inference.likelihoods import Likelihood
from pyro_mmeig.model.checks.densities import rounded_draws
from pyro_mmeig.model.discrete import keys_of
from pyro_mmeig.numerics.mixture import pick
from pyro_mmeig.numerics.replicates import SMALL_SAMPLE, standard_error, unseen_information
from pyro_mmeig.numerics.uniforms import REPLICATES, sobol

# Larger tables are held in float32, whose rounding is far below their sampling error.
_DOUBLE_CELLS = 2**17
# Probabilities of all outcomes add up to one within this, or the outcomes listed are not all.
_COMPLETE = 1e-4
_TINY = 1e-30
# The weight, in draws, of an even distribution in a forecast from other draws.
_SPREAD = 0.1
# The share of outcomes that is spread evenly over the discrete values, unless their mass is tiny.
_EVEN, _NEGLIGIBLE = 0.25, 1e-6
# Sampled outcomes stand for all those of a draw. It is unseen if they hold under this share.
_UNSEEN = 0.02


@dataclass(frozen=True, eq=False)
class Draws:
    """Points in `REPLICATES` blocks, and what the targets are among them.

    Attributes:
        log_weights: The weights by which outcomes are sampled. Scores may use later ones.
        members: The size of the runs of points that agree on the targets.
        labels: [points, classes] indicators of the targets' value, if it is one of a few.
        exact: Whether the points are all that there are.
    """

    points: Tensor
    log_weights: Tensor
    members: int = 1
    labels: np.ndarray | None = None
    exact: bool = False


class Scores(NamedTuple):
    """The columns of `Estimates` that a table gives."""

    value: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    replicates: np.ndarray
    unseen: np.ndarray


def averaged(parts: Sequence[Scores], shares: np.ndarray, drawn: int) -> Scores:
    """The mean over some cases, which came up in these shares among so many `drawn`."""
    if len(parts) == 1:
        return parts[0]
    mean = Scores(*(np.tensordot(shares, np.stack(column), 1) for column in zip(*parts)))
    between = shares @ np.square(np.stack([part.value for part in parts]) - mean.value) / drawn
    within = SMALL_SAMPLE * standard_error(mean.replicates)
    return mean._replace(stderr=np.sqrt(within**2 + between))


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, _TINY))


def listed(kind: Likelihood, designs: Tensor, draws: Draws, audit: bool) -> Tensor | None:
    """Log likelihoods [designs, outcomes, points], if the outcomes can be listed."""
    if kind.states is None:
        return None
    count = kind.num_rows(0)
    outcomes = {name: torch.cat([value] * len(designs)) for name, value in kind.states.items()}
    rows = kind.given(designs.repeat_interleave(count, 0), outcomes)
    table = rows.log_likelihood_table(draws.points[None], audit).unflatten(0, (-1, count))
    if audit:
        rows.audit()
    totals = table.float().exp_().sum(1)
    return None if rows.tally.nonfinite or (totals - 1).abs().max() > _COMPLETE else table


def _parent_weights(kind: Likelihood, draws: Draws) -> Tensor:
    """How often each draw is to generate an outcome. A rare discrete value gets its turn."""
    weights, spans = draws.log_weights.softmax(0), kind.density.integrand.carried.values()
    if not spans:
        return weights
    keys = keys_of(torch.cat([draws.points[:, span] for span in spans], 1))
    labels = keys.unique(return_inverse=True)[1]
    mass = labels.bincount(weights)[labels]
    even = (weights / mass).where(mass > _NEGLIGIBLE, 0.0)
    return weights.lerp(even / even.sum(), _EVEN)


def sampled(kind: Likelihood, designs: Tensor, draws: Draws, count: int, seed: int) -> Tensor:
    """The same for `count` outcomes of each design, over their probability of being drawn."""
    uniforms = sobol(seed, 0, count, kind.num_uniforms, designs.device)
    order, weights = draws.points[:, 0].argsort(), _parent_weights(kind, draws)
    parents = draws.points[order[pick(weights[order].log(), uniforms[:, -1].contiguous())]]
    repeated = designs.repeat_interleave(count, 0)
    outcomes = kind.outcome_table(designs, parents, uniforms)
    each = {name: value.unflatten(0, (-1, count)) for name, value in outcomes.items()}
    if rounded_draws(kind.density.runner.survey, each, axis=1):
        raise Declined("some outcomes round to the edge of their support")
    rows = kind.given(repeated, outcomes)
    table = rows.log_likelihood_table(draws.points[None])
    rows.audit()
    top = table.amax(1, keepdim=True)
    if rows.tally.nonfinite or not top.isfinite().all():
        raise Declined("the likelihood is undefined at some draws")
    chance = table.sub_(top).float().exp_() @ weights.float()
    return table.sub_((count * chance).clamp(min=_TINY).log()[:, None]).unflatten(0, (-1, count))


class Table:
    """Log likelihoods [designs, outcomes, points], to be scored under any weights of the draws.

    The outcomes are all that there are if `summed`, and else a sample.
    """

    def __init__(self, logs: Tensor, draws: Draws, summed: bool) -> None:
        self.draws, self.summed = draws, summed
        self.shape, self.cells = logs.shape[:2], logs.numel()
        dtype = logs.dtype if self.cells <= _DOUBLE_CELLS or draws.exact else torch.float32
        blocks = logs.unflatten(2, (REPLICATES, -1)).permute(2, 0, 1, 3)
        logs = torch.empty(blocks.shape, dtype=dtype).copy_(blocks).clamp_(min=-69.0)
        chances = logs.exp()
        self._chances = chances.flatten(1, 2).numpy()  # [blocks, designs * outcomes, points]
        self._unseen = None if self.summed else (chances.sum(2) < _UNSEEN).to(dtype).numpy()
        if draws.members == 1 and draws.labels is None:
            terms = logs.mul_(chances)
            if not self.summed:  # Rows of one replicate are pooled.
                terms = terms.unflatten(2, (-1, REPLICATES))
            self._negentropy = terms.sum(2).flatten(1, -2).numpy()

    def shortfall(self) -> float:
        """How far from one the probabilities of some draw add up to."""
        totals = torch.from_numpy(self._chances).unflatten(1, self.shape).sum(2)
        return float(totals.sub_(1).abs_().max())

    def _pooled(self, terms: np.ndarray) -> np.ndarray:
        """[blocks, designs, replicates of rows] sums, from [blocks, rows]."""
        parts = 1 if self.summed else REPLICATES
        # NumPy's own sum is slow along so short an axis.
        return np.einsum("bdop->bdp", terms.reshape(REPLICATES, self.shape[0], -1, parts))

    def _hedged(self, chances: np.ndarray, draws: int) -> np.ndarray:
        """A forecast from so many draws that rules out no outcome. Any forecast gives a bound."""
        return (
            chances + (1 / self.shape[1] - chances) * (_SPREAD / draws) if self.summed else chances
        )

    def _given_targets(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Low and high means of log p(y | targets), and where the truth lies between them."""
        draws, chances = self.draws, self._chances
        if draws.labels is not None:
            members = weights[..., None] * draws.labels.reshape(*weights.shape, -1)
            sums, mass = (chances @ members).astype(float), members.sum(1)[:, None].astype(float)
            whole, total = sums.sum(0), mass.sum(0)
            high = sums * (_log(whole) - _log(total))
            # A class that only one block holds is predicted as if it were not known.
            rest, others = whole - sums, total - mass
            spare = rest.sum(-1, keepdims=True) / weights.size / 8
            low = sums * (_log(rest + spare) - _log(others + 1 / weights.size / 8))
            return self._pooled(low.sum(-1)), self._pooled(high.sum(-1)), 1 / 2
        if draws.members == 1:
            both = (self._negentropy @ weights[..., None]).reshape(REPLICATES, self.shape[0], -1)
            return both, both, 0.0
        halves = weights.reshape(REPLICATES, -1, 2, draws.members // 2)
        cells = chances.reshape(REPLICATES, -1, *halves.shape[1:])
        sums, mass = np.einsum("brghm,bghm->brgh", cells, halves), halves.sum(-1)[:, None]
        whole = sums.sum(-1)
        high = whole * (_log(whole) - _log(mass.sum(-1)))
        halved = sums / np.maximum(mass, _TINY)
        low = sums * _log(self._hedged(halved, draws.members**2 // 4))[..., ::-1]
        # Half of a group is twice as far off as the whole.
        return self._pooled(low.sum((2, 3))), self._pooled(high.sum(-1)), 2 / 3

    def scores(self, log_weights: Tensor) -> Scores:
        """The EIG of each design."""
        weights = log_weights.softmax(0).numpy().astype(self._chances.dtype).reshape(REPLICATES, -1)
        weights[weights < 1e-12] = 0.0  # Their products would be subnormal, which is slow.
        parts = (self._chances @ weights[..., None])[..., 0].astype(float)
        evidence, mass = parts.sum(0), self._pooled(parts)
        inside = self._pooled(parts * _log(evidence))
        others = (evidence - parts) / np.maximum(1 - weights.sum(1), _TINY)[:, None]
        outside = self._pooled(parts * _log(self._hedged(others, weights.size)))
        low, high, place = self._given_targets(weights)
        if self.draws.exact:
            low, outside = high, inside
        total = np.einsum("bdp->d", mass)
        middle = low + place * (high - low) - (inside + outside) / 2
        value, lower, upper = (
            np.einsum("bdp->d", terms) / total for terms in (middle, low - inside, high - outside)
        )
        excess = (middle - value[:, None] * mass) * (REPLICATES / total[:, None])
        spread = (excess[..., 0] if self.summed else excess.sum(2)).T * (not self.draws.exact)
        if not self.summed:
            spread = spread + excess.sum(0)
        stderr = SMALL_SAMPLE * standard_error(spread)
        missed = np.full(len(value), 0.0 if self.draws.exact else 1 / weights.size)
        if self._unseen is not None:
            missed += (self._unseen @ weights[..., None]).sum((0, 2))
        bounds = np.minimum(lower, value), np.maximum(upper, value)
        return Scores(value, stderr, *bounds, value[:, None] + spread, unseen_information(missed))
