"""Sample any distribution as a function of given uniforms.

A distribution's own sampler runs unchanged, but each of torch's random primitives is replaced
by its inverse CDF. That makes sampling work under `vmap`, and gives Sobol outer samples, Latin
hypercube starts and common random numbers for one price.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution
from torch.overrides import TorchFunctionMode

# Returns the next uniforms in the given shape, or None when there are no more.
Source = Callable[[Sequence[int]], Tensor | None]

# The binomial's inverse CDF sums one term for each possible count.
_MAX_BINOMIAL_COUNT = 256
# Enough halvings to pin a Poisson count with a rate up to 1e14.
_POISSON_HALVINGS = 28


def _size(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Sequence[int]:
    size = kwargs.get("size", args)
    return size[0] if len(size) == 1 and not isinstance(size[0], int) else size


def _poisson(u: Tensor, rate: Tensor) -> Tensor:
    reach = 9 * rate.sqrt() + 30
    below, above = (rate - reach).floor().clamp(min=-1), (rate + reach).ceil()
    for _ in range(_POISSON_HALVINGS):
        middle = ((below + above) / 2).ceil()
        enough = torch.special.gammaincc(middle + 1, rate) >= u
        below, above = torch.where(enough, below, middle), torch.where(enough, middle, above)
    return above


def _binomial(u: Tensor, count: Tensor, prob: Tensor) -> Tensor:
    k = torch.arange(int(count.max()), dtype=u.dtype, device=u.device)
    n, p = count.to(u.dtype)[..., None], prob.to(u.dtype)[..., None]
    rest = (n - k).clamp(min=1)
    log_choose = (n + 1).lgamma() - (k + 1).lgamma() - (rest + 1).lgamma()
    mass = (log_choose + torch.xlogy(k, p) + torch.xlogy(rest, 1 - p)).exp()
    return ((mass.cumsum(-1) < u[..., None]) & (k < n)).sum(-1).to(u.dtype)


def _is_small(count: Tensor) -> bool:
    try:
        return bool(count.max() <= _MAX_BINOMIAL_COUNT)
    except RuntimeError:  # The count differs between the rows of a vmap.
        return False


def _categorical(u: Tensor, probs: Tensor) -> Tensor:
    edges = probs.to(u.dtype).cumsum(-1)
    return (edges[..., None, :-1] < (u * edges[..., -1:])[..., None]).sum(-1)


_IN_PLACE: dict[Any, Callable[..., Tensor]] = {
    Tensor.normal_: lambda u, mean=0.0, std=1.0: mean + std * torch.special.ndtri(u),
    Tensor.uniform_: lambda u, low=0.0, to=1.0: low + (to - low) * u,
    Tensor.exponential_: lambda u, lambd=1.0: -torch.log1p(-u) / lambd,
    Tensor.cauchy_: lambda u, median=0.0, sigma=1.0: median + sigma * (math.pi * (u - 0.5)).tan(),
}


def _inverse_cdf(
    func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Sequence[int], Callable[[Tensor], Tensor]] | None:
    """The shape of uniforms that a random primitive needs, and the map to its result."""
    if func in _IN_PLACE:
        return args[0].shape, lambda u: _IN_PLACE[func](u, *args[1:], **kwargs)
    if func in (torch.rand, torch.rand_like):
        return _size(args, kwargs) if func is torch.rand else args[0].shape, torch.clone
    if func in (torch.randn, torch.randn_like):
        return _size(args, kwargs) if func is torch.randn else args[0].shape, torch.special.ndtri
    if kwargs or not args or not isinstance(args[0], Tensor):
        return None
    if func is torch.normal and len(args) == 2:
        return (args[0] + args[1]).shape, lambda u: args[0] + args[1] * torch.special.ndtri(u)
    if func is torch.bernoulli and len(args) == 1:
        return args[0].shape, lambda u: (u < args[0]).to(u.dtype)
    if func is torch.poisson:
        return args[0].shape, lambda u: _poisson(u, args[0].to(u.dtype))
    if func is torch.binomial and _is_small(args[0]):
        return args[0].shape, lambda u: _binomial(u, *args)
    if func is torch.multinomial and args[2:] == (True,):
        return (*args[0].shape[:-1], args[1]), lambda u: _categorical(u, args[0])
    return None


class _FromUniforms(TorchFunctionMode):
    def __init__(self, source: Source) -> None:
        super().__init__()
        self.source = source

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        recipe = _inverse_cdf(func, args, kwargs)
        if recipe is None and func is torch.binomial:
            # Its batching rule needs the count to vary over the rows as the probability does.
            args = args[0] + torch.zeros_like(args[1]), *args[1:]
        uniforms = None if recipe is None else self.source(recipe[0])
        if recipe is None or uniforms is None:
            return func(*args, **kwargs)
        result = recipe[1](uniforms)
        if func in _IN_PLACE:
            # The buffer cannot hold a batched value. A sampler that reads it, and not the
            # result, must give NaN instead of stale memory.
            args[0].fill_(math.nan if args[0].is_floating_point() else 0)
        return result


def _dirichlet(distribution: Dirichlet, sample_shape: Sequence[int] = ()) -> Tensor:
    shape = distribution._extended_shape(torch.Size(sample_shape))
    limits = torch.finfo(torch.float64)
    gammas = torch._standard_gamma(distribution.concentration.double().expand(shape))
    return (gammas / gammas.sum(-1, keepdim=True)).clamp(limits.tiny, 1 - limits.eps)


def _vmap_safe(distribution: Any) -> Any:
    """A copy in which every Dirichlet, also inside Beta and LKJ, samples through gammas."""
    clone = copy.copy(distribution)
    if isinstance(clone, Dirichlet):
        vars(clone)["rsample"] = partial(_dirichlet, distribution)
    for name, part in vars(distribution).items():
        if isinstance(part, Distribution):
            vars(clone)[name] = _vmap_safe(part)
    return clone


def draw(distribution: Any, source: Source, pathwise: bool) -> Tensor:
    """One draw, differentiable in the distribution's parameters if `pathwise`."""
    sampler = _vmap_safe(distribution)
    with _FromUniforms(source):
        value: Tensor = sampler.rsample() if pathwise else sampler.sample().detach()
    return value.double() if value.is_floating_point() else value
