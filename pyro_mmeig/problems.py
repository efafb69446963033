"""The paper's models and other benchmarks, as ordinary Pyro models.

Each function returns a model of the design. All follow Pyro's OED convention, so they also run
in `pyro.contrib.oed`. The latent of interest is `"theta"` and the outcome is `"y"`.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

__all__ = [
    "blood_sampling",
    "four_sensors",
    "huan_marzouk",
    "linear",
    "quadratic",
    "sensor_pairs",
    "sine",
    "six_sensors",
    "sources",
]

Model = Callable[[Tensor], Tensor]

FOUR_SENSOR_ANCHORS = ((0.5, 0.3), (0.3, 0.5))
SIX_SENSOR_ANCHORS = ((0.5, 0.3), (0.3, 0.7))


def quadratic(noise: float | tuple[float, float] = 2.0) -> Model:
    """Three squared parameters, so eight modes. The design is the paper's scalar xi.

    A `(low, high)` pair for `noise` makes its level an unknown, the site `"noise"`.
    """

    def model(design: Tensor) -> Tensor:
        gains = torch.stack([design, 1 - design / 2, torch.ones_like(design)], -1)
        with pyro.plate_stack("designs", design.shape):
            theta = pyro.sample("theta", dist.Uniform(-10.0, 10.0).expand([3]).to_event(1))
            if isinstance(noise, tuple):
                level = pyro.sample("noise", dist.Uniform(*map(float, noise)))[..., None]
            else:
                level = noise
            return pyro.sample("y", dist.Normal(gains * theta**2, level).to_event(1))

    return model


def sensor_pairs(names: str | Sequence[int] | None = None) -> Tensor:
    """A design [distances, 2] for the sensor models, from one-based names such as `"12 15"`.

    Without names, all 14 unknown distances between six sensors.
    """
    if names is None:
        return torch.tensor([pair for pair in itertools.combinations(range(6), 2) if pair[0] < 4])
    numbers = [int(name) for name in (names.split() if isinstance(names, str) else names)]
    return torch.tensor([[number // 10 - 1, number % 10 - 1] for number in numbers])


def _network(prior: Callable[[], dist.Distribution], anchors: Sequence, noise: float) -> Model:
    def model(design: Tensor) -> Tensor:
        with pyro.plate_stack("designs", design.shape[:-2]):
            theta = pyro.sample("theta", prior().to_event(2))
            free = theta.shape[-2]
            ends = torch.nn.functional.one_hot(design.long(), free + len(anchors)).to(theta.dtype)
            signs = ends[..., 0, :] - ends[..., 1, :]
            known = signs[..., free:] @ torch.tensor(
                anchors, dtype=theta.dtype, device=theta.device
            )
            across, up = (
                (signs[..., :free] @ theta[..., axis, None])[..., 0] + known[..., axis]
                for axis in (0, 1)
            )
            return pyro.sample("y", dist.Normal((across**2 + up**2).sqrt(), noise).to_event(1))

    return model


def four_sensors(noise: float = 0.0005) -> Model:
    """Two unknown sensors in the unit square. The paper measures `sensor_pairs("13 14 23 24")`."""
    return _network(lambda: dist.Uniform(0.0, 1.0).expand([2, 2]), FOUR_SENSOR_ANCHORS, noise)


def six_sensors(noise: float = 0.005) -> Model:
    """Four unknown sensors with normal priors, and two anchors.

    The paper measures `sensor_pairs("12 14 15 16 24 25 35 36")`. With `"15 25 35 45"` the
    posterior is four rings.
    """
    return _network(lambda: dist.Normal(0.0, 1.0).expand([4, 2]), SIX_SENSOR_ANCHORS, noise)


def sine(noise: float = 0.1) -> Model:
    """A sine wave of unknown frequency. The design is one time."""

    def model(design: Tensor) -> Tensor:
        with pyro.plate_stack("designs", design.shape):
            theta = pyro.sample("theta", dist.Uniform(0.2, 2.0))
            return pyro.sample("y", dist.Normal(torch.sin(theta * design), noise))

    return model


def huan_marzouk(noise: float = 0.01) -> Model:
    """Huan and Marzouk's nonlinear test. The design is a vector of points in [0, 1]."""

    def model(design: Tensor) -> Tensor:
        with pyro.plate_stack("designs", design.shape[:-1]):
            theta = pyro.sample("theta", dist.Uniform(0.0, 1.0))[..., None]
            mean = theta**3 * design**2 + theta * torch.exp(-(0.2 - design).abs())
            return pyro.sample("y", dist.Normal(mean, noise).to_event(1))

    return model


def blood_sampling() -> Model:
    """Ryan's pharmacokinetic model. The design is a vector of times in [0, 24] hours."""

    def model(design: Tensor) -> Tensor:
        typical = torch.tensor([1.0, 0.1, 20.0], device=design.device).log()
        with pyro.plate_stack("designs", design.shape[:-1]):
            theta = pyro.sample("theta", dist.Normal(typical, math.sqrt(0.05)).to_event(1))
            absorption, elimination, volume = theta.exp()[..., None].unbind(-2)
            decay = torch.exp(-elimination * design) - torch.exp(-absorption * design)
            mean = 400 / volume * absorption / (absorption - elimination) * decay
            return pyro.sample("y", dist.Normal(mean, (0.1 + 0.01 * mean**2).sqrt()).to_event(1))

    return model


def linear(noise: float = 1.0) -> Model:
    """Regression with standard normal coefficients. The design is [observations, coefficients]."""

    def model(design: Tensor) -> Tensor:
        with pyro.plate_stack("designs", design.shape[:-2]):
            prior = dist.Normal(design.new_zeros(design.shape[-1]), 1.0)
            theta = pyro.sample("theta", prior.to_event(1))
            mean = (design @ theta[..., None])[..., 0]
            return pyro.sample("y", dist.Normal(mean, noise).to_event(1))

    return model


def sources(noise: float = 0.2) -> Model:
    """Two exchangeable sources in the plane. The design is where their log intensity is read."""

    def model(design: Tensor) -> Tensor:
        with pyro.plate_stack("designs", design.shape[:-1]):
            theta = pyro.sample("theta", dist.Normal(design.new_zeros(2, 2), 1.0).to_event(2))
            squared = ((theta - design[..., None, :]) ** 2).sum(-1)
            intensity = 0.1 + (1 / (0.01 + squared)).sum(-1)
            return pyro.sample("y", dist.Normal(intensity.log(), noise))

    return model
