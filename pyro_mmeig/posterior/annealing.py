"""Annealed importance sampling from the prior, with a reverse chain for the other bound.

Each temperature gets one Metropolis-corrected leapfrog step, and momentum carries over between
them. The correction makes the weights valid even when gradients are wrong or missing.
"""

import math

import torch
from torch import Tensor

from pyro_mmeig.posterior.density import Posteriors, draw_each, log_densities, standard_normal
from pyro_mmeig.posterior.importance import Weighted

# The part of the momentum that survives each step.
_PERSISTENCE = 0.88
# A rejection reverses the momentum, so steps are tuned to be accepted most of the time.
_ACCEPTANCE = 0.82
# Below one, more steps go to the cold end, where chains lag behind in narrow valleys.
_PACE = 0.75
# The tuning run: few chains, and a few steps at each of a few temperatures.
_TUNING_CHAINS = 8
_KNOTS = 40
_STEPS_PER_KNOT = 3
TUNING_STEPS = _KNOTS * _STEPS_PER_KNOT
# Prior draws that show how sharp the likelihood is.
_PROBES = 32


class _Chains:
    """Chains laid out as [dim, posteriors, chains]."""

    def __init__(self, posteriors: Posteriors, points: Tensor) -> None:
        size, count, _ = points.shape
        self.posteriors = posteriors
        self.owners = torch.arange(size, device=points.device).repeat_interleave(count)
        self.point = points.permute(2, 0, 1).contiguous()
        self.momentum = standard_normal(*self.point.shape, device=points.device)
        self.value, self.gradient = self._evaluate(self.point)

    def _evaluate(self, point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.posteriors.gradients(point.flatten(1).T, self.owners)
        # Any force gives a valid move, so a missing one may be zero.
        gradient = gradient.nan_to_num_(0.0, 0.0, 0.0)
        return value.reshape(2, *point.shape[1:]), gradient.reshape(2, *point.shape)

    def force(self, beta: Tensor) -> Tensor:
        return torch.addcmul(self.gradient[0], self.gradient[1], beta)

    def move(self, beta: Tensor, step: Tensor) -> Tensor:
        """One step on prior times likelihood to the power `beta`. Returns where it was accepted."""
        noise = standard_normal(*self.point.shape, device=self.point.device)
        momentum = noise.mul_(math.sqrt(1 - _PERSISTENCE**2)).add_(
            self.momentum, alpha=_PERSISTENCE
        )
        kicked = torch.addcmul(momentum, step, self.force(beta), value=0.5)
        point = torch.addcmul(self.point, step, kicked)
        value, gradient = self._evaluate(point)
        kicked.addcmul_(step, torch.addcmul(gradient[0], gradient[1], beta), value=0.5)
        change = value - self.value
        log_ratio = change[0] + beta * change[1] + (momentum.square() - kicked.square()).sum(0) / 2
        accepted = torch.rand_like(log_ratio).log() < log_ratio
        undo = (~accepted).flatten().nonzero()[:, 0]
        new = point, value, gradient, kicked
        for fresh, old in zip(new, (self.point, self.value, self.gradient, momentum.neg_())):
            fresh.view(-1, accepted.numel())[:, undo] = old.view(-1, accepted.numel())[:, undo]
        self.point, self.value, self.gradient, self.momentum = new
        return accepted


def _sharpness(posteriors: Posteriors) -> Tensor:
    """The spread [posteriors, 1] of the log likelihood under the prior."""
    likelihood = log_densities(posteriors, draw_each(posteriors, _PROBES))[1]
    finite = likelihood.where(likelihood.isfinite(), math.nan)
    levels = torch.tensor([0.25, 0.9], device=finite.device)
    low, high = finite.nanquantile(levels, dim=1)
    return (high - low).nan_to_num(1.0).clamp(min=1.0)[:, None]


def _temperature(sharpness: Tensor, progress: Tensor | float) -> Tensor:
    """About linear until the likelihood matters, and about geometric after."""
    return torch.expm1(sharpness.log1p() * progress**_PACE) / sharpness


def _tune(posteriors: Posteriors, sharpness: Tensor) -> Tensor:
    """Log step sizes [knots + 1, dim, posteriors], from chains that are then thrown away.

    The mean squared force along an axis is the mean curvature along it.
    """
    chains = _Chains(posteriors, draw_each(posteriors, _TUNING_CHAINS))
    gain = torch.full_like(sharpness[:, 0], math.log(0.7) - math.log(posteriors.dim) / 4)
    steps = []
    curvature = torch.zeros_like(chains.point[..., 0])
    for knot in range(_KNOTS + 1):
        beta = _temperature(sharpness, max(knot, 0.1) / _KNOTS)
        for _ in range(_STEPS_PER_KNOT):
            # The median ignores a chain that is far behind the others.
            latest = (2 * chains.force(beta).square().median(-1).values).clamp(min=0.5).log()
            curvature = curvature.lerp(latest, 0.3)
            accepted = chains.move(beta, (gain - curvature / 2).exp()[..., None])
            gain = (gain + 0.6 * (accepted.double().mean(1) - _ACCEPTANCE)).clamp(max=0.5)
        steps.append(gain - curvature / 2)
    padded = torch.stack([steps[0]] * 2 + steps + [steps[-1]] * 2)
    return padded.unfold(0, 5, 1).mean(-1)


def anneal(posteriors: Posteriors, steps: int, count: int, own: Tensor | None) -> Weighted:
    """Run `count` chains from the prior to each posterior, and one back from its exact draw."""
    sharpness = _sharpness(posteriors)
    knots = _tune(posteriors, sharpness)
    starts = draw_each(posteriors, count)
    chains = _Chains(
        posteriors, torch.cat([starts, starts[:, :1] if own is None else own[:, None]], 1)
    )
    log_weights = torch.zeros_like(chains.value[0])
    side = (torch.arange(count + 1, device=starts.device) == count).long()  # 1 is the reverse.
    beta = side.double().expand_as(log_weights)

    def step_size(progress: float) -> Tensor:
        knot = min(int(progress * _KNOTS), _KNOTS - 1)
        return knots[knot].lerp(knots[knot + 1], progress * _KNOTS - knot).exp()

    for index in range(1, steps + 1):
        ahead = index / steps
        both = _temperature(sharpness, sharpness.new_tensor([ahead, 1 - ahead]))
        before, beta = beta, both[:, side]
        log_weights += (beta - before).abs() * chains.value[1]
        if index < steps:
            # Curvature varies along a ridge, so some steps must be shorter than the tuned one.
            step = torch.rand_like(beta).mul_(0.7).add_(0.6).expand_as(chains.point).clone()
            step[..., :count] *= step_size(ahead)[..., None]
            step[..., count] *= step_size(1 - ahead)
            chains.move(beta, step)
    points = chains.point.permute(1, 2, 0)[:, :count]
    return Weighted(
        points, log_weights[:, :count], chains.value[1, :, :count], log_weights[:, count]
    )
