"""Put one continuous latent on a grid, so that the sum over a discrete site integrates it out.

This is the trapezoid rule in unconstrained space, around the mean of the latent's own distribution
and with steps that grow in its tails. Whoever relies on it must compare it with `finer` rules.
"""

from dataclasses import dataclass, replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_mmeig.errors import Declined, EIGError
from pyro_mmeig.model.families import bijection, core_of
from pyro_mmeig.model.rewrites.unfold import outside_plates, part_name
from pyro_mmeig.model.sites import Message, Model

_NODES = 48
# The standard deviations beyond which steps grow exponentially.
_BEND = 3.0


class TooCoarse(Declined):
    """Finer rules give another likelihood."""


def _nodes(distribution: Any, marks: Tensor) -> tuple[Tensor, Tensor]:
    """Values [nodes, *shape] at even `marks`, and their log weights [nodes]."""
    core, shape = core_of(distribution), distribution.batch_shape + distribution.event_shape
    if isinstance(core, torch.distributions.TransformedDistribution):
        values, logs = _nodes(core.base_dist, marks)
        for transform in core.transforms:
            values = transform(values)
        return values.reshape(-1, *shape), logs
    try:
        mean, sd, transform = core.mean, core.stddev, bijection(core)
    except NotImplementedError as error:
        raise EIGError("A latent has no moments by which to place a grid.") from error
    centre, marks = transform.inv(mean), marks.reshape(-1, *[1] * mean.dim()) / _BEND
    width = sd / transform.log_abs_det_jacobian(centre, mean).exp()
    free = centre + width * (_BEND * marks.sinh())
    values = transform(free)
    logs = core.log_prob(values) + transform.log_abs_det_jacobian(free, values) + marks.cosh().log()
    return values.reshape(-1, *shape), logs.reshape(-1)


class _Grid(Messenger):
    def __init__(self, name: str, marks: Tensor) -> None:
        super().__init__()
        self.name, self.marks = name, marks

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] == self.name:
            values, logs = _nodes(msg["fn"], self.marks)
            with outside_plates():
                node = pyro.sample(part_name(self.name, "node"), dist.Categorical(logits=logs))
            value = values.index_select(0, node.reshape(1))[0]
            msg["fn"] = dist.Delta(value, event_dim=len(msg["fn"].event_shape))


@dataclass(frozen=True)
class Gridded:
    """A model in which the latent `name`, of one element, takes a few dozen values.

    With more `fineness` it takes so many times as many, over the same span.
    """

    model: Model
    name: str
    step: float = 0.2
    shift: float = 0.0
    fineness: int = 1

    @property
    def finer(self) -> list["Gridded"]:
        """Rules whose mean has shorter steps, and reaches over twice as far."""
        return [replace(self, step=1.5 * self.step, shift=shift) for shift in (-0.25, 0.25)]

    def __call__(self, design: Any) -> Any:
        count, step = _NODES * self.fineness, self.step / self.fineness
        with _Grid(self.name, step * (torch.arange(count) - (count - 1) / 2 + self.shift)):
            return self.model(design)
