"""A ceiling on the EIG of every design in a long list, from the outcome's two moments.

No distribution has more entropy than a normal one of its variance. For normal noise that gives a
true bound. For other noise, those who use it must compare it with the designs that they score.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.estimation.racing import spread_order
from pyro_mmeig.inference.likelihoods import Likelihood
from pyro_mmeig.runtime.budget import Budget

# Cells that are computed at once, so that they stay in cache.
_CELLS = 2**16
# A block is begun if there is time for this many. The rest of it goes to scoring the leaders.
_RESERVE = 8


class Ceilings:
    """The moments of some designs of one kind at some points, to be weighted in any way."""

    def __init__(self, kind: Likelihood, designs: Tensor, points: Tensor) -> None:
        self._order, self._done = spread_order(np.arange(len(designs))), 0
        self._elements, self._designs, self._points = kind.elements, designs[self._order], points
        shape = len(kind.elements), 3, len(designs), len(points)
        self._tables = torch.empty(shape, dtype=torch.float32)

    def _extend(self) -> None:
        """Add the next block of designs."""
        block = slice(self._done, self._done + max(_CELLS // len(self._points), 1))
        some = self._designs[block]
        for element, (offset, square, log) in zip(self._elements, self._tables[:, :, block]):
            mean, variance = element.at(some, self._points, audit=False)
            # In units of each design's noise, which float32 can hold.
            unit = variance.clamp_(min=1e-3 if element.count else 1e-300).mean(1, keepdim=True)
            offset.copy_(mean.sub_(mean.mean(1, keepdim=True)).mul_(unit.rsqrt()))
            log.copy_(variance.div_(unit))
            torch.addcmul(log, offset, offset, out=square)
            log.log_()
        self._done += len(some)

    def under(self, log_weights: Tensor, budget: Budget) -> np.ndarray:
        """The ceilings [designs], averaged over rows of weights.

        An undefined one is infinite, and one for which there was no time is NaN.
        """
        while self._done < len(self._order):
            before = budget.spent()
            self._extend()
            if budget.refuses(_RESERVE * (budget.spent() - before)):
                break
        tables, found = self._tables[:, :, : self._done], np.full(len(self._order), np.nan)
        weights = log_weights.softmax(1).float().T
        gains = torch.zeros(self._done)
        for offset, square, log in tables:
            gains += ((square @ weights - (offset @ weights) ** 2).log() - log @ weights).mean(
                1
            ) / 2
        found[self._order[: self._done]] = gains.nan_to_num(torch.inf, torch.inf, torch.inf).numpy()
        return found
