"""What the numerical core needs to know about a batch of posteriors."""

from typing import Protocol

import torch
from torch import Tensor

from pyro_mmeig.numerics.density import Densities
from pyro_mmeig.numerics.steps import Steps

# Prior draws that posteriors share; enough that sharing adds no visible correlation.
_POOL = 2048


class Prior(Protocol):
    """A source of prior draws, in the coordinates of the posteriors."""

    def draw(self, count: int, stratum: int = 1, even: bool = False) -> Tensor:
        """Draws [size or 1, count, dim]; each run of `stratum` is a Latin hypercube."""

    def spread_points(self) -> Tensor | None:
        """Two independent pools [2, count, dim] of evenly spread draws, if they are cheap."""

    def far_points(self) -> Tensor | None:
        """A few draws [count, dim] from the outlying parts of the prior, if draws are cheap."""


class Cost(Protocol):
    """Nominal seconds, which depend on the model and not on a clock."""

    def density(self, rows: int, order: int) -> float:
        """For the density and its derivatives up to `order`."""

    def table(self, size: int, count: int) -> float:
        """For the likelihoods of `size` posteriors at `count` prior draws."""


class Posteriors(Densities, Protocol):
    """The densities, with their prior, their cost and their engine."""

    shared_prior: bool

    @property
    def prior(self) -> Prior:
        """Draws from the prior."""

    @property
    def cost(self) -> Cost:
        """What an evaluation takes."""

    @property
    def steps(self) -> Steps:
        """The engine's versions of the numerical steps."""

    def watch(self, points: Tensor, owners: Tensor) -> None:
        """Note rows on which a result rests, so that a fast density is checked there."""

    def log_likelihood_table(self, points: Tensor) -> Tensor:
        """Log likelihood [size, count] at `points` [size or 1, count, dim]."""

    def subset(self, owners: Tensor) -> "Posteriors":
        """The chosen posteriors, sharing this batch's tally."""


def draw_each(posteriors: Posteriors, count: int, stratum: int = 1, even: bool = False) -> Tensor:
    """Prior draws [size, count, dim], different for each posterior.

    A prior that all share is drawn once, as a pool from which each takes whole strata.
    """
    size, strata = posteriors.size, -(-count // stratum)
    if not posteriors.shared_prior:
        return posteriors.prior.draw(strata * stratum, stratum, even)[:, :count]
    pooled = min(size * strata, max(_POOL // stratum, 4 * strata))
    pool = posteriors.prior.draw(pooled * stratum, stratum, even).reshape(pooled, stratum, -1)
    first = torch.arange(size, device=pool.device)[:, None] * strata
    picks = (first + torch.arange(strata, device=pool.device)) % pooled
    return pool[picks].flatten(1, 2)[:, :count]
