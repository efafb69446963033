"""Means and standard errors from the independent replicates of randomised quasi-Monte Carlo."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.numerics.uniforms import REPLICATES

# Student's t with 15 degrees of freedom against the normal, at 95%: the variance comes from
# 16 replicates, and users read "two standard errors" as 95%.
SMALL_SAMPLE = 1.09
# Standard errors that chance does not explain.
CHANCE = 5.0
# About the chance that n draws all miss an event of probability 1 / n.
_MISSED = 0.35


@dataclass(frozen=True)
class Mean:
    """An average with its standard error, and the averages of the replicates behind it."""

    value: float
    stderr: float
    replicates: Tensor | None = None


def standard_error(replicates: Any) -> Any:
    """That of the mean of independent estimates along the last axis of a tensor or an array."""
    count = replicates.shape[-1]
    if not isinstance(replicates, np.ndarray):
        return replicates.std(-1) / math.sqrt(count)
    offsets = replicates - replicates.sum(-1, keepdims=True) / count  # `std` is slow on few.
    return np.sqrt(np.square(offsets).sum(-1) / (count * (count - 1)))


def mean_of(values: Tensor, replicate: Tensor, shift: float = 0.0, floor: float = 0.0) -> Mean:
    """`shift` plus the mean of samples, each of which belongs to a `replicate`.

    `floor` is a further standard error, which the replicates share.
    """
    numbers, groups = values.detach().cpu().numpy(), replicate.cpu().numpy()
    sizes, sums = (np.bincount(groups, weights, REPLICATES) for weights in (None, numbers))
    with np.errstate(all="ignore"):
        mean, means = float(sums.sum() / sizes.sum()), sums / sizes + shift
        residuals = (sums - sizes * mean)[sizes > 0]
        if len(residuals) < 2 or not math.isfinite(mean):
            return Mean(mean + shift, math.inf)
        error = SMALL_SAMPLE * float(standard_error(residuals)) * len(residuals) / len(values)
    return Mean(mean + shift, math.hypot(error, floor), torch.from_numpy(means).to(values))


def unseen_information(mass: Any) -> Any:
    """The nats that an event of this probability holds, were it seen without fail."""
    return mass * (1 - np.log(np.maximum(mass, 1e-300)))


def least_error(unseen: Any) -> Any:
    """The standard error below which draws that may have missed so many nats show nothing."""
    return _MISSED * unseen
