"""Outcomes that are independent given the latents, as arrays of their parameters.

Parameters are [..., elements, count] and outcomes are [..., elements]. For an exponential family,
the likelihood of every outcome at every draw is one matrix product.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import one_hot, softplus

from pyro_mmeig.model import noise

# Logits and log likelihoods are held within these, so that they can be subtracted.
_LARGEST_LOGIT, _LEAST_LOG = 40.0, -1e8
# The gradient for a categorical outcome takes the square of its number of values.
_MAX_VALUES = 16
_TINY, _RARE = 1e-14, 1e-7


@dataclass(frozen=True)
class Family:
    """Any stock distribution of one number, rebuilt from the parameters with these `names`.

    Attributes:
        count: How many numbers those parameters hold for one element.
    """

    kind: Any
    names: tuple[str, ...]
    count: int

    def packed(self, core: Any) -> Tensor:
        """The parameters [*batch shape, count] of a distribution."""
        parts = [getattr(core, name).double().expand(core.batch_shape) for name in self.names]
        return torch.stack(parts, -1) if len(parts) > 1 else parts[0][..., None]

    def distribution(self, parameters: Tensor) -> Any:
        """The distribution with some parameters."""
        return self.kind(**dict(zip(self.names, parameters.unbind(-1))))

    def working(self, parameters: Tensor) -> Tensor:
        """The parameters as large tables are to take them."""
        return parameters

    def observed(self, value: Tensor) -> Tensor:
        """The outcome as this family takes it, from the value of a site."""
        return value

    def sample(self, parameters: Tensor) -> Tensor:
        """Outcomes that move with the parameters, and are close to those at close ones."""
        found = self.distribution(parameters)
        if found.has_rsample:
            return noise.draw(found, torch.rand, True)
        counts = (
            found.sample() if parameters.requires_grad else noise.draw(found, torch.rand, False)
        )
        return following(counts, found) if parameters.requires_grad else counts

    def table(self, outcomes: Tensor, parameters: Tensor) -> Tensor:
        """Log likelihoods [groups, outcomes, draws], up to a term in the outcome alone."""
        terms = self.distribution(parameters[:, None]).log_prob(outcomes[:, :, None])
        return terms.clamp(min=_LEAST_LOG).sum(-1)

    def moments(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """A mean and a variance [..., elements, any], or else a location and a squared scale."""
        found = self.distribution(parameters)
        if "loc" in self.names:
            return found.loc[..., None], found.scale[..., None] ** 2
        return found.mean[..., None], found.variance[..., None].clamp(min=_TINY)


def following(counts: Tensor, distribution: Any) -> Tensor:
    """Counts with the derivative that keeps their standard scores.

    That gives the exact gradient of the mean of any quadratic in them, and a close one otherwise,
    with far less noise than the score function.
    """
    mean, spread = distribution.mean, distribution.variance.clamp(min=_TINY).log() / 2
    moved: Tensor = mean + (counts - mean.detach()) * spread
    return counts + (moved - moved.detach())


def _product(statistics: Tensor, natural: Tensor, normaliser: Tensor) -> Tensor:
    offset = normaliser.sum(-1)[:, None]
    return torch.baddbmm(offset, statistics.flatten(2), natural.flatten(2).mT, beta=-1)


class Normal(Family):
    def observed(self, value: Tensor) -> Tensor:
        return value.log() if self.kind is dist.LogNormal else value

    def sample(self, parameters: Tensor) -> Tensor:
        loc, scale = parameters.unbind(-1)
        return loc + scale * torch.randn(loc.shape, dtype=torch.float32)

    def table(self, outcomes: Tensor, parameters: Tensor) -> Tensor:
        loc, scale = parameters.unbind(-1)
        centre, precision = loc.detach()[:, :1], scale**-2
        loc, outcomes = loc - centre, outcomes - centre
        statistics = torch.cat([outcomes, -0.5 * outcomes**2], -1)
        natural = torch.cat([loc * precision, precision], -1)
        return _product(statistics, natural, 0.5 * loc**2 * precision + scale.log())

    def moments(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return parameters[..., :1], parameters[..., 1:] ** 2


class Binomial(Family):
    def table(self, outcomes: Tensor, parameters: Tensor) -> Tensor:
        logits = parameters[..., 0].clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT)
        return _product(outcomes, logits, parameters[..., 1] * softplus(logits))


class Poisson(Family):
    def table(self, outcomes: Tensor, parameters: Tensor) -> Tensor:
        return _product(outcomes, parameters.clamp(min=_TINY).log(), parameters[..., 0])


class Few(Family, ABC):
    """An outcome with few values, which can be summed over. Its parameters are logits."""

    def working(self, parameters: Tensor) -> Tensor:
        return parameters.detach()

    @abstractmethod
    def chances(self, parameters: Tensor) -> Tensor:
        """The float32 probabilities [values, ...] of each value."""

    @abstractmethod
    def pull(self, parameters: Tensor, outcomes: Tensor, weights: Tensor) -> Tensor:
        """The information's gradient in the parameters, summed over the posteriors of outcomes.

        Each element's own value is summed out, against what the other elements predict of it.
        """


class Bernoulli(Few):
    def packed(self, core: Any) -> Tensor:
        return super().packed(core).clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT)

    def working(self, parameters: Tensor) -> Tensor:
        return parameters.detach().float()

    def sample(self, parameters: Tensor) -> Tensor:
        chance = parameters[..., 0].sigmoid()
        return (torch.rand(chance.shape, dtype=torch.float32) < chance).to(chance)

    def table(self, outcomes: Tensor, parameters: Tensor) -> Tensor:
        return _product(outcomes, parameters, softplus(parameters[..., 0]))

    def moments(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        mean = parameters.sigmoid()
        return mean, (mean * (-parameters).sigmoid()).clamp(min=_TINY)

    def chances(self, parameters: Tensor) -> Tensor:
        logits = parameters[..., 0].float()
        return torch.stack([logits, -logits]).sigmoid_().clamp_(min=_RARE)

    def pull(self, parameters: Tensor, outcomes: Tensor, weights: Tensor) -> Tensor:
        logits = parameters[..., 0].float().clamp(-20, 20)
        odds, seen = logits.exp(), outcomes.float()
        against, towards = (weights @ torch.cat([1 / odds, odds], -1)).log_().chunk(2, -1)
        others = torch.where(seen > 0, -against, towards)
        # Dividing a posterior by the chance of what was seen takes that element out of it.
        yes, no = seen * others.sigmoid(), (1 - seen) * (-others).sigmoid()
        sums = (weights.mT @ torch.cat([yes, no, yes * others, no * others], -1)).chunk(4, -1)
        excess = logits * (sums[0] + odds * sums[1]) - sums[2] - odds * sums[3]
        return (excess / (1 + odds))[..., None]


class Categorical(Few):
    def packed(self, core: Any) -> Tensor:
        logits: Tensor = core.logits.clamp(min=-_LARGEST_LOGIT)
        return logits.double().expand(*core.batch_shape, self.count)

    def sample(self, parameters: Tensor) -> Tensor:
        return noise.draw(dist.Categorical(logits=parameters), torch.rand, False)

    def table(self, outcomes: Tensor, parameters: Tensor) -> Tensor:
        return one_hot(outcomes, self.count).flatten(2).double() @ parameters.flatten(2).mT

    def moments(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return parameters.exp(), parameters.exp()  # These give the Fisher information exactly.

    def chances(self, parameters: Tensor) -> Tensor:
        return parameters.float().exp().clamp(min=_RARE).movedim(-1, 0)

    def pull(self, parameters: Tensor, outcomes: Tensor, weights: Tensor) -> Tensor:
        logs = parameters.float().clamp(min=-20)
        odds = (logs[..., None, :] - logs[..., None]).exp()  # Of each value, against each seen.
        means = (weights @ odds.flatten(2)).unflatten(2, odds.shape[2:])
        others = means.take_along_dim(outcomes[..., None, None], 3)[:, :, :, 0].log()
        others = (weights.mT @ others.log_softmax(-1).flatten(2)).view(logs.shape)
        return logs.exp() * (weights.sum(1)[..., None, None] * logs - others)


_LOCATION = ("loc", "scale")
_FAMILIES: dict[str, tuple[type[Family], tuple[str, ...]]] = {
    "Normal": (Normal, _LOCATION),
    "LogNormal": (Normal, _LOCATION),
    "Bernoulli": (Bernoulli, ("logits",)),
    "Binomial": (Binomial, ("logits", "total_count")),
    "Poisson": (Poisson, ("rate",)),
    "Categorical": (Categorical, ("logits",)),
    "OrderedLogistic": (Categorical, ("logits",)),
    "Beta": (Family, ("concentration1", "concentration0")),
    "Cauchy": (Family, _LOCATION),
    "Exponential": (Family, ("rate",)),
    "Gamma": (Family, ("concentration", "rate")),
    "Geometric": (Family, ("logits",)),
    "Gumbel": (Family, _LOCATION),
    "Laplace": (Family, _LOCATION),
    "NegativeBinomial": (Family, ("logits", "total_count")),
    "StudentT": (Family, ("df", *_LOCATION)),
    "Weibull": (Family, ("scale", "concentration")),
}


def family_of(core: Any) -> Family | None:
    """The family that a distribution seems to be of. Compare their densities before trusting it."""
    name = type(core).__name__
    if name not in _FAMILIES or not type(core).__module__.startswith(("torch.", "pyro.")):
        return None
    family, names = _FAMILIES[name]
    count = core.logits.shape[-1] if family is Categorical else len(names)
    return None if count > _MAX_VALUES else family(getattr(dist, name), names, count)


# A location's information is `1 / variance`, and a normal log variance's is a half.
SPREAD_WEIGHT = math.sqrt(0.5)
