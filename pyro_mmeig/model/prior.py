"""Prior draws of an integrand's free sites, in its coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pyro_mmeig.model.handlers import Values
from pyro_mmeig.model.kept import as_key, fixed_stream
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.scoring import Integrand
from pyro_mmeig.model.simulation import PastDraws, num_uniforms, simulate
from pyro_mmeig.numerics.uniforms import latin_hypercubes, sobol_sequence

# Numbers that a run of the model draws beyond those asked for, and points in an even pool.
_SPARE_NUMBERS, _SPREAD_POINTS = 2**13, 2**11
# The numbers that it may compute on the way to those spare draws.
_SPARE_WORK = 2**22
# Outlying points, and the most draws and numbers among which they are sought.
_FAR_POINTS, _FAR_DRAWS, _FAR_NUMBERS = 8, 2**16, 2**19


def simulated_points(form: Integrand, names: Names, uniforms: Tensor, given: Values) -> Tensor:
    """The points [rows, dim] at `given` values, with the other sites among `names` drawn."""
    drawn = simulate(form.runner, names, uniforms, given, tuple(form.layout), form.noncentred)
    return form.pack(drawn)


def _far_apart(points: Tensor, count: int) -> Tensor:
    """Some of `points` [rows, dim], each the furthest from the centre and from those before it."""
    points = points[points.isfinite().all(1)]
    distances, chosen = points.square().sum(1), []
    for _ in range(count):
        chosen.append(points[distances.argmax()])
        distances = distances.minimum((points - chosen[-1]).square().sum(1))
    return torch.stack(chosen)


@dataclass(frozen=True)
class Reserve:
    """What samplers of one prior share: any past data's draws, spare draws, and fixed pools."""

    past: PastDraws | None
    stock: list[Tensor] = field(default_factory=list)
    pools: dict[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class PriorSampler:
    """For `size` posteriors. `given` are their fixed values, or None if they share the prior."""

    integrand: Integrand
    free: Names
    given: Values | None
    size: int
    reserve: Reserve

    @property
    def num_uniforms(self) -> int:
        """The columns of uniforms behind one draw."""
        return num_uniforms(self.integrand.runner, self.free)

    @property
    def _cheap(self) -> bool:
        return self.given is None and not self.integrand.runner.looped("prior")

    def draw(self, count: int, stratum: int = 1, even: bool = False) -> Tensor:
        """Draws [size or 1, count, dim]; each run of `stratum` is a Latin hypercube."""
        if stratum > 1 or not self._cheap:
            return self._draw(count, stratum, even)
        # A run of the model costs more than its rows, so each one leaves some for later calls.
        stock = self.reserve.stock.pop() if self.reserve.stock else None
        if stock is None or stock.shape[1] < count:
            sites = self.integrand.runner.survey.sites
            width = max((sites[name].width for name in self.free), default=1)
            spare = min(_SPARE_NUMBERS // max(len(self.integrand.centre), 4), _SPARE_WORK // width)
            stock = self._draw(count + spare, 1, False)
        self.reserve.stock.append(stock[:, count:])
        return stock[:, :count]

    def spread_points(self) -> Tensor | None:
        """Two independent pools [2, count, dim] of evenly spread draws, if they are cheap."""

        def pools() -> Tensor:
            shape = _SPREAD_POINTS, self.num_uniforms, self.integrand.centre.device
            drawn = self.from_uniforms(torch.cat([sobol_sequence(*shape) for _ in range(2)]))
            return drawn[0].unflatten(0, (2, -1))

        return self._pool("spread", pools)

    def far_points(self) -> Tensor | None:
        """A few draws [count, dim] from the outlying parts of the prior, if draws are cheap."""

        def points() -> Tensor:
            count = max(min(_FAR_DRAWS, _FAR_NUMBERS // self.num_uniforms), _SPREAD_POINTS)
            uniforms = sobol_sequence(count, self.num_uniforms, self.integrand.centre.device)
            return _far_apart(self.from_uniforms(uniforms)[0], _FAR_POINTS)

        return self._pool("far", points)

    def _pool(self, name: str, make: Callable[[], Tensor]) -> Tensor | None:
        if not self._cheap:
            return None
        form, pools = self.integrand, self.reserve.pools
        if name not in pools:
            with fixed_stream():  # Whichever chunk or process asks first, they are the same.
                key = PriorSampler, name, self.free, as_key(form.centre), as_key(form.scale)
                pools[name] = make() if self.reserve.past else form.recall(key, make)
        return pools[name]

    def _draw(self, count: int, stratum: int, even: bool) -> Tensor:
        size, device = 1 if self.given is None else self.size, self.integrand.centre.device
        uniforms = latin_hypercubes(size * count, stratum, self.num_uniforms, device, even)
        return self.from_uniforms(uniforms, size)

    def from_uniforms(self, uniforms: Tensor, size: int = 1) -> Tensor:
        """Draws [size, count, dim] from `uniforms` [size * count, num_uniforms]."""
        count, past = len(uniforms) // size, self.reserve.past
        given = {} if past is None else past(uniforms[:, -1])
        given |= {name: v.repeat_interleave(count, 0) for name, v in (self.given or {}).items()}
        points = simulated_points(self.integrand, self.free, uniforms, given)
        return points.unflatten(0, (size, count))
