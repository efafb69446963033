"""Sample any distribution as a function of given uniforms.

A distribution's own sampler runs unchanged, but each of torch's random primitives is replaced
by its inverse CDF. That makes sampling work under `vmap`, and gives Sobol outer samples, Latin
hypercube starts and common random numbers for one price.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, Multinomial, VonMises
from torch.overrides import TorchFunctionMode

from pyro_mmeig.model.families import core_of

# Returns the next uniforms in the given shape, or None when there are no more.
Source = Callable[[Sequence[int]], Tensor | None]

# The binomial's inverse CDF sums one term for each possible count.
_MAX_BINOMIAL_COUNT = 256
# A draw from a longer table of probabilities is found by bisection.
_MAX_COMPARED = 256
# The Cornish-Fisher guess at a Poisson count is off by under 16, whatever the rate.
_POISSON_HALVINGS = 5
# Each succeeds at least 65% of the time, so all fail less than once in 1e14 draws.
_VON_MISES_ATTEMPTS = 32


def _size(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Sequence[int]:
    size = kwargs.get("size", args)
    return size[0] if len(size) == 1 and not isinstance(size[0], int) else size


def _poisson(u: Tensor, rate: Tensor) -> Tensor:
    z = torch.special.ndtri(u).clamp(-9.0, 9.0)
    guess = (rate + z * rate.sqrt() + (z * z - 1) / 6).floor()
    below = (guess - 2 ** (_POISSON_HALVINGS - 1)).clamp(min=-1)
    above = below + 2**_POISSON_HALVINGS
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
        count.data_ptr()
    except RuntimeError:  # The count differs between the rows of a vmap.
        return False
    return bool(count.max() <= _MAX_BINOMIAL_COUNT)


def _categorical(u: Tensor, probs: Tensor) -> Tensor:
    edges = probs.to(u.dtype).cumsum(-1)
    if edges.shape[-1] > _MAX_COMPARED:
        return torch.searchsorted(edges, u * edges[..., -1:]).clamp(max=edges.shape[-1] - 1)
    return (edges[..., None, :-1] < (u * edges[..., -1:])[..., None]).sum(-1)


_IN_PLACE: dict[Any, Callable[..., Tensor]] = {
    Tensor.normal_: lambda z, mean=0.0, std=1.0: mean + std * z,
    Tensor.uniform_: lambda u, low=0.0, to=1.0: low + (to - low) * u,
    Tensor.exponential_: lambda u, lambd=1.0: -torch.log1p(-u) / lambd,
    Tensor.cauchy_: lambda u, median=0.0, sigma=1.0: median + sigma * (math.pi * (u - 0.5)).tan(),
}


@dataclass(frozen=True)
class Recipe:
    """A random primitive as a function of uniforms, and of normals if that is simpler."""

    shape: Sequence[int]
    of_uniform: Callable[[Tensor], Tensor]
    of_normal: Callable[[Tensor], Tensor] | None = None


def _gaussian(shape: Sequence[int], function: Callable[[Tensor], Tensor]) -> Recipe:
    return Recipe(shape, lambda u: function(torch.special.ndtri(u)), function)


def inverse_cdf(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Recipe | None:
    """The recipe for a call, if it is to a random primitive that has one."""
    if func in _IN_PLACE:
        kind = _gaussian if func is Tensor.normal_ else Recipe
        return kind(args[0].shape, lambda x: _IN_PLACE[func](x, *args[1:], **kwargs))
    if func in (torch.rand, torch.rand_like):
        return Recipe(_size(args, kwargs) if func is torch.rand else args[0].shape, torch.clone)
    if func in (torch.randn, torch.randn_like):
        return _gaussian(_size(args, kwargs) if func is torch.randn else args[0].shape, torch.clone)
    if kwargs or not args or not isinstance(args[0], Tensor):
        return None
    if func is torch.normal and len(args) == 2:
        return _gaussian((args[0] + args[1]).shape, lambda z: args[0] + args[1] * z)
    if func is torch.bernoulli and len(args) == 1:
        return Recipe(args[0].shape, lambda u: (u < args[0]).to(u.dtype))
    if func is torch.poisson:
        return Recipe(args[0].shape, lambda u: _poisson(u, args[0].to(u.dtype)))
    if func is torch.binomial and _is_small(args[0]):
        return Recipe(args[0].shape, lambda u: _binomial(u, *args))
    if func is torch.multinomial and args[2:] == (True,):
        return Recipe((*args[0].shape[:-1], args[1]), lambda u: _categorical(u, args[0]))
    return None


class _FromUniforms(TorchFunctionMode):
    def __init__(self, source: Source) -> None:
        super().__init__()
        self.source = source

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.matmul and not kwargs and args[0].dim() == 2 and args[1].shape[1:] == (1,):
            # As it stands, vmap would copy a Cholesky factor for every row.
            return (args[1].mT @ args[0].mT).mT
        recipe = inverse_cdf(func, args, kwargs)
        if recipe is None and func is torch.binomial:
            # Its batching rule needs the count and the probability to vary over the same rows.
            args = args[0] + torch.zeros_like(args[1]), args[1] + torch.zeros_like(args[0])
        uniforms = None if recipe is None else self.source(recipe.shape)
        if recipe is None or uniforms is None:
            return func(*args, **kwargs)
        result = recipe.of_uniform(uniforms)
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


def _von_mises(distribution: VonMises, sample_shape: Sequence[int] = ()) -> Tensor:
    """Best and Fisher's rejection sampler, with all its attempts made at once."""
    shape = distribution._extended_shape(torch.Size(sample_shape))
    kappa = distribution.concentration.double().clamp(min=1e-6)[..., None]
    tau = 1 + (1 + 4 * kappa**2).sqrt()
    rho = 2 * kappa / (tau + (2 * tau).sqrt())
    r = (1 + rho**2) / (2 * rho)
    turn = 2 * torch.rand(*shape, _VON_MISES_ATTEMPTS, device=kappa.device) - 1
    z = (math.pi * turn).cos()
    f = (1 + r * z) / (r + z)
    c = kappa * (r - f)
    accepted = (c / torch.rand(turn.shape, device=kappa.device)).log() + 1 >= c
    first = accepted & (accepted.cumsum(-1) == 1)
    angle = (turn.sign() * f.clamp(-1, 1).acos() * first).sum(-1)
    return (angle + math.pi + distribution.loc) % (2 * math.pi) - math.pi


def _multinomial(distribution: Multinomial, sample_shape: Sequence[int] = ()) -> Tensor:
    """Split the trials between halves of the classes, and so on. Torch would draw every trial."""
    shape = distribution._extended_shape(torch.Size(sample_shape))
    size = 2 ** (shape[-1] - 1).bit_length()
    probs = torch.nn.functional.pad(
        distribution.probs.double().expand(shape), (0, size - shape[-1])
    )
    counts = probs.new_full((*shape[:-1], 1), distribution.total_count)
    while counts.shape[-1] < size:
        halves = probs.detach().reshape(*counts.shape, 2, -1).sum(-1)
        first = torch.binomial(counts, (halves[..., 0] / halves.sum(-1)).nan_to_num(0.0))
        counts = torch.stack([first, counts - first], -1).flatten(-2)
    return counts[..., : shape[-1]]


def vmap_safe(distribution: Any) -> Any:
    """A copy in which Dirichlets, also inside Beta and LKJ, and von Mises draw without branches."""
    clone = copy.copy(distribution)
    if isinstance(clone, Dirichlet):
        vars(clone)["rsample"] = partial(_dirichlet, distribution)
    if isinstance(clone, VonMises):
        vars(clone)["sample"] = partial(_von_mises, distribution)
    for name, part in vars(distribution).items():
        if isinstance(part, Distribution):
            vars(clone)[name] = vmap_safe(part)
    return clone


def as_pyro_does(distribution: Any, shape: Sequence[int] = ()) -> Tensor:
    """Draws by the method that `pyro.sample` uses. A straight-through family's two differ."""
    method = distribution.rsample if distribution.has_rsample else distribution.sample
    core = core_of(distribution)
    if type(core) in (Multinomial, dist.Multinomial) and core.total_count > _MAX_BINOMIAL_COUNT:
        method = partial(
            _multinomial, core.expand((*distribution.batch_shape, *distribution.event_shape[:-1]))
        )
    value: Tensor = method(torch.Size(shape)) if shape else method()
    return value


def draw(distribution: Any, source: Source, pathwise: bool) -> Tensor:
    """One draw, differentiable in the distribution's parameters if `pathwise`."""
    sampler = vmap_safe(distribution)
    with _FromUniforms(source):
        value: Tensor = as_pyro_does(sampler)
    value = value if pathwise else value.detach()
    return value.double() if value.is_floating_point() else value
