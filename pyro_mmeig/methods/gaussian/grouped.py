"""A system whose rows each read the shared latents and those of one group of a plate.

All groups then take their units of noise in the same pass, and are eliminated one by one, so time
and memory are linear in their number.
"""

import torch
from torch import Tensor

from pyro_mmeig.errors import Declined
from pyro_mmeig.methods.gaussian import algebra
from pyro_mmeig.methods.gaussian.system import NOISE, System
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.model.roles import Names


def _places(system: System, names: Names, plate: str, count: int) -> tuple[Tensor, Tensor]:
    """Where the elements of some sites lie: those outside the plate, and [count, size] within."""
    every = torch.arange(system.size(names), device=system.runner.design.device)
    outside, inside = [every[:0]], [every[:0].view(count, 0)]
    for name, own in zip(names, every.split([system.size([name]) for name in names])):
        axis, shape = system.runner.survey.sites[name].axes.get(plate), system.shape(name)
        if axis is None or shape[axis] != count:
            outside.append(own)
        else:
            inside.append(own.view(shape).movedim(axis, 0).reshape(count, -1))
    return torch.cat(outside), torch.cat(inside, 1)


class Groups:
    """A system's matrix with a column for each shared latent, and then for each of a group's own.

    Attributes:
        width: The number of those columns.
    """

    def __init__(self, system: System, plate: str) -> None:
        sites = system.runner.survey.sites.values()
        self._system, count = system, next(n for s in sites for p, n in s.plates if p == plate)
        self._shared, self._own = _places(system, system.latents, plate, count)
        self._loose, self._rows = _places(system, system.scored, plate, count)
        self.width = len(self._shared) + self._own.shape[1]

    def matrix(self, inputs: Values) -> Tensor:
        """[inputs, height, width]. Raises `Declined` if a row reads another group's latents."""
        system, shared = self._system, len(self._shared)
        noise = torch.zeros(1 + self.width, system.width, device=self._own.device)
        units = torch.arange(1, 1 + self.width, device=noise.device)
        noise[units[:shared], self._shared] = noise[units[shared:], self._own] = 1.0
        output, matrix = system.linearised(inputs, {NOISE: noise})

        def times(noise: Tensor) -> Tensor:
            moved = matrix[..., :shared] @ noise[self._shared]
            moved[:, self._rows] += matrix[:, self._rows, shared:] @ noise[self._own]
            return moved

        with torch.no_grad():
            if not system.reproduces(inputs, output, matrix, times):
                raise Declined("the model is undefined, or its groups depend on each other")
        return matrix

    def information(self, matrix: Tensor, rows: int, known: int) -> Tensor:
        """What the first `rows` tell about the noise, if so many of its first numbers are known."""
        shared, own = matrix.tensor_split([len(self._shared)], -1)
        shared = shared[..., self._shared >= known]
        inside, loose = self._rows[:, self._rows[0] < rows], self._loose[self._loose < rows]
        gain, left = algebra.eliminated(
            own[..., self._own[0] >= known][:, inside], shared[:, inside]
        )
        return gain.sum(1) + algebra.information(
            torch.cat([shared[:, loose], left.flatten(1, 2)], 1)
        )
