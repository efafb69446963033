"""A budget for subsets of a pool, quick enough to price every offer of an exchange."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Subset = tuple[int, ...]

# An infinite price is held at this, so that dropping one of two such rows is seen to help.
_PROHIBITIVE = 1e100
# Prices that differ by less than this share are the same but for float32 rounding.
_ROUNDING = 1e-5
# The most subsets whose prices are remembered.
_REMEMBERED = 2**17


class Allowance:
    """Prices subsets of `size` rows with the user's function, or by a sum if that is the same.

    Attributes:
        limit: The most that a subset may cost.
        singles: The price of each row alone.
    """

    def __init__(
        self, price: Callable[[Subset], float], size: int, k: int, repeats: bool, limit: float
    ) -> None:
        self._price, self._k, self._repeats = price, k, repeats
        self.limit = min(limit, _PROHIBITIVE / 2)
        self._known: dict[Subset, float] = {}
        self.singles = torch.tensor(
            [self.price((row,)) for row in range(size)], dtype=torch.float64
        )
        self._cheapest: list[int] = self.singles.argsort(stable=True)[:k].tolist()
        self._overhead: float | None = None

    def __getstate__(self) -> dict[str, object]:
        """A worker's copy only adds prices up, so the user's function need not be sent."""
        return vars(self) | {"_price": None, "_known": {}}

    def price(self, subset: Subset) -> float:
        """By the user's function."""
        if subset not in self._known:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            self._known[subset] = self._price(subset)
        return self._known[subset]

    def completed(self, subset: Subset = ()) -> Subset:
        """With the cheapest rows that are left."""
        rest = [row for row in self._cheapest if row not in subset]
        rest = self._cheapest[:1] * self._k if self._repeats else rest
        return tuple(sorted((*subset, *rest[: self._k - len(subset)])))

    @property
    def additive(self) -> bool:
        """Whether a subset is taken to cost the sum of its rows and a constant."""
        return self._overhead is not None

    def _sums(self, points: Tensor) -> Tensor:
        return self.singles.clamp(max=_PROHIBITIVE)[points].sum(-1)

    def try_sums(self, points: Tensor) -> None:
        """Price by sums from now on, if they give the prices of these points."""
        least = self.completed()
        self._overhead = self.price(least) - float(self._sums(torch.tensor(least)))
        sums = (self._sums(points) + self._overhead).clamp(max=_PROHIBITIVE)
        prices = self._each(points.tolist()).clamp(max=_PROHIBITIVE)
        if not torch.allclose(sums, prices, _ROUNDING, 0.0):
            self.drop_sums()

    def drop_sums(self) -> None:
        """Price every subset by the user's function from now on."""
        self._overhead = None

    def _each(self, subsets: Sequence[Sequence[int]]) -> Tensor:
        return torch.tensor([self.price(tuple(rows)) for rows in subsets], dtype=torch.float64)

    def excess(self, points: Tensor) -> Tensor:
        """How far the prices of some points [count, k] are above the limit, or below it."""
        if self._overhead is None:
            return self._each(points.tolist()).clamp(max=_PROHIBITIVE) - self.limit
        return self._sums(points) + self._overhead - self.limit
