"""What every estimator returns for one evidence term of a chunk of outer samples."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pyro_mmeig.numerics.importance import Weighted
from pyro_mmeig.numerics.modes import Search
from pyro_mmeig.numerics.posteriors import Posteriors

# The midpoint of the two bounds is unbiased to first order. When they are further apart than
# twice this, the lower one has usually missed the posterior altogether.
_MAX_HALF_GAP = 1.5
# For budgeting: the posteriors in a typical batch, and the Newton iterations in a typical search.
MANY, _ITERATIONS = 256, 15


@dataclass(frozen=True)
class Truth:
    """The generating parameters [samples, dim], which are exact posterior draws."""

    points: Tensor
    log_likelihood: Tensor

    def subset(self, owners: Tensor) -> "Truth":
        """Those of some samples."""
        return Truth(self.points[owners], self.log_likelihood[owners])


@dataclass
class Evidence:
    """Estimates [samples] of a log evidence.

    Attributes:
        value: The best single estimate.
        lower: An estimate whose exponential is unbiased; None for a closed-form method.
        upper: An estimate whose negated exponential is unbiased for the reciprocal, or too low.
        control: One or more zero-mean quantities that move with the sample's information gain.
        stats: Diagnostics by name, [samples] each.
        counts: Diagnostics that add up.
        weighted: The draws behind the estimate.
    """

    value: Tensor
    lower: Tensor | None = None
    upper: Tensor | None = None
    control: Tensor | None = None
    stats: dict[str, Tensor] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    weighted: Weighted | None = None


class Estimator(ABC):
    """A way to estimate the evidence of each of a batch of posteriors."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The method's name in results."""

    @abstractmethod
    def __call__(self, posteriors: Posteriors, truth: Truth) -> Evidence:
        """Estimate."""

    def seconds(self, posteriors: Posteriors) -> float:
        """The nominal time for one posterior among many."""
        return posteriors.cost.density(MANY, 0) / MANY

    def elements(self, posteriors: Posteriors) -> int:
        """About how many numbers it holds at once for one posterior."""
        return held_elements(posteriors.dim, 64)

    def for_quantiles(self, draws: int) -> "Estimator":
        """With about so many `draws` to read quantiles off, if that is more than it has."""
        return self

    def for_variances(self) -> "Estimator":
        """With care for light modes, which hold most of a variance if they are far off."""
        return self


def held_elements(dim: int, draws: int, components: int = 0) -> int:
    """The numbers in some draws, a search's Hessians and further mixture components."""
    return draws * (dim + 1) + (8 + 3 * components) * dim**2


def search_seconds(search: Search, posteriors: Posteriors) -> float:
    """The nominal time to search one posterior among many."""
    return _ITERATIONS * posteriors.cost.density(MANY * search.first, 2) / MANY


def bracket(weighted: Weighted, truth: Truth, independent: bool = True) -> Evidence:
    """Both bounds from importance weights. Draws shared between samples give no control."""
    lower, upper = weighted.lower, weighted.upper
    count = weighted.log_weights.shape[1]
    share = (weighted.own_weight - upper).exp().nan_to_num(0.0) / (count + 1)
    stats = {
        "effective_size": weighted.effective_size,
        # With a perfect proposal, the generating parameter holds one share in count + 1.
        "missed_mass": (share * (count + 1) - 1) / count,
    }
    value = upper - ((upper - lower) / 2).clamp(max=_MAX_HALF_GAP)
    control = weighted.likelihood_surprise(truth.log_likelihood) if independent else None
    return Evidence(value, lower, upper, control, stats, weighted=weighted)


def gaps(evidence: Evidence) -> Tensor:
    """How far apart each sample's bounds are."""
    if evidence.upper is None or evidence.lower is None:
        return torch.zeros_like(evidence.value)
    return (evidence.upper - evidence.lower).nan_to_num(math.inf, math.inf)
