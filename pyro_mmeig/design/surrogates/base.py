"""What a local search asks of a surrogate, and the exchange of runs that it drives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from pyro_mmeig.design.regions import Pool
from pyro_mmeig.design.surrogates.predictions import Predictor

# Each sweep for savings accepts this many times the least loss for a saving that the last refused.
_DEARER = 1.3
# The most sweeps that spend what is left of a budget.
_SPENDING = 4


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Use the same random numbers as any other block with this seed, and then go on as before."""
    state = torch.get_rng_state()
    torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(state)


class Exchange(ABC):
    """One design at one set of draws, while its runs are replaced in turn.

    Offers are named by their places in the [offers * rows] runs that it was opened with.
    """

    @abstractmethod
    def gains(self, row: int, places: Tensor, allowed: Callable[[Tensor], Tensor]) -> Tensor:
        """Take a run out, and score the offers for its place, up to a constant.

        The first is the run itself. `allowed` tells which of some are worth a costly score.
        """

    @abstractmethod
    def put(self, row: int, place: int) -> None:
        """Fill the place that `gains` emptied."""


class Surrogate(ABC):
    """A stand-in for the EIG over a region. Use it inside a sandbox.

    `effort` multiplies the samples behind a result.

    Attributes:
        noisy: Whether gradients and exchanges take fresh draws each time.
        offers: How many runs an exchange can afford to score for each row.
        patience: Without noise, how many fruitless shakes of a local optimum it can afford.
    """

    noisy: bool
    offers: int
    patience = 0

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor

    @property
    def stock_per_pass(self) -> int:
        """How many sets of offers, each with a run for every row, one pass takes."""
        runs = self.predictor.runs
        return -(-self.offers // (len(runs.index) if runs and runs.exchangeable else 4))

    def near(self, value: float) -> "Surrogate":
        """The same, with samples that suit designs of about this value."""
        return self

    @abstractmethod
    def values(self, point: Tensor, seed: int, effort: int = 1) -> Tensor:
        """Independent estimates [blocks], on random numbers that depend on `seed` alone."""

    @abstractmethod
    def gradient(self, point: Tensor, effort: int = 1) -> tuple[float, Tensor]:
        """The value and its gradient."""

    @abstractmethod
    def exchange(self, point: Tensor, offers: Tensor, effort: int) -> Exchange:
        """Prepare to score runs [offers, rows, width], of which the first are the point's own."""


class _Pass:
    """The offers for each run of a point."""

    def __init__(self, surrogate: Surrogate, point: Tensor, stock: Tensor, effort: int) -> None:
        self.region, runs = surrogate.predictor.region, surrogate.predictor.runs
        assert runs is not None
        self.runs, self.point, count = runs, point.clone(), len(runs.index)
        nearby = self.region.nearby(point, runs)
        some = stock[torch.randperm(len(stock))[: surrogate.stock_per_pass]]
        offers = torch.cat([point[runs.index][None], nearby, some])
        self.exchange, self.offers = surrogate.exchange(point, offers, effort), offers.flatten(0, 1)
        places = torch.arange(len(self.offers)).view(-1, count)
        # Any row may take another's run or the stock, and its small changes too if those are few.
        own = 1 + len(nearby) * (len(nearby) * count > surrogate.offers // 2)
        common = torch.cat([places[:1], places[own:]]).view(-1, 1).expand(-1, count)
        self._places = torch.cat([places[:own], common]) if runs.exchangeable else places

    def replaced(self, row: int, places: Tensor) -> Tensor:
        points = self.point.repeat(len(places), 1)
        points[:, self.runs.index[row]] = self.offers[places]
        return points

    def best(self, row: int, count: int) -> Tensor:
        """Take a run out, and give the places of the best offers that are allowed instead."""
        places = self._places[:, row]

        def allowed(some: Tensor) -> Tensor:
            return self.region.contains(self.replaced(row, places[some]), self.runs)

        # An offer at which the model is undefined is no candidate.
        gains = self.exchange.gains(row, places, allowed).nan_to_num(*[-torch.inf] * 3)
        gains[0] += 1e-9
        if count > 1 or not allowed(gains.argmax()[None]):
            gains[1:][~allowed(torch.arange(1, len(places)))] = -torch.inf
        best = gains.topk(min(count, len(gains)))
        return places[best.indices[best.values > -torch.inf]]

    def put(self, row: int, place: int) -> None:
        """Fill the place of the run that was taken out."""
        self.exchange.put(row, place)
        self.point[self.runs.index[row]] = self.offers[place]
        self._places[0, row] = place

    def order(self) -> list[int]:
        """The rows, at random."""
        return torch.randperm(len(self.runs.index)).tolist()

    def sweep(self) -> bool:
        """Let each run make way for the best offer, and say whether any did."""
        before = self.point.clone()
        for row in self.order():
            self.put(row, [*self.best(row, 1).tolist(), int(self._places[0, row])][0])
        return not torch.equal(before, self.point)


class _Trade(_Pass):
    """A pass over a pool with a budget, which it may overstep on the way."""

    region: Pool

    def excess(self) -> float:
        return float(self.region.excess(self.point[None], self.runs))

    def _priced(self, row: int) -> tuple[Tensor, Tensor]:
        places = self._places[:, row]
        return places, self.region.excess(self.replaced(row, places), self.runs)

    def _gains(self, row: int, places: Tensor, allowed: Tensor) -> Tensor:
        """Take a run out, and give what each offer would add to it."""
        gains = self.exchange.gains(row, places, allowed.__getitem__)
        return (gains - gains[0]).nan_to_num(*[-torch.inf] * 3).masked_fill(~allowed, -torch.inf)

    def force(self, row: int) -> None:
        """Replace a run by the best other below a random price, whatever the budget."""
        places, excess = self._priced(row)
        others = excess.isfinite() & (self.offers[places] != self.offers[places[0]]).any(1)
        if others.any():
            prices = excess[others].unique()  # Or a price that few rows have is seldom tried.
            ceiling = prices[torch.randint(len(prices), ())]
            self.put(
                row, int(places[self._gains(row, places, others & (excess <= ceiling)).argmax()])
            )

    def save(self, kept: list[int]) -> bool:
        """Meet the budget by the swaps that lose least for what they save, if that can be done."""
        rate = 0.0
        while (over := self.excess()) > 0:
            least, before = torch.inf, over
            for row in self.order():
                if row in kept or over <= 0:
                    continue
                places, excess = self._priced(row)
                saved = over - excess.clamp(min=0)
                if not (saved > 0).any():
                    continue
                gains, saved = self._gains(row, places, saved > 0), saved.clamp(min=1e-300)
                worth, best = (gains + rate * saved).max(0)
                best = best if worth >= 0 else torch.tensor(0)
                least = min(least, float((-gains / saved).min())) if worth < 0 else least
                self.put(row, int(places[best]))
                over = float(excess[best])
            if over >= before and least == torch.inf:
                return False
            rate = _DEARER * (max(least, rate) if least < torch.inf else rate)
        return True


def traded(surrogate: Surrogate, point: Tensor, stock: Tensor, forced: int) -> Tensor | None:
    """A point within a pool's budget, after some runs are `forced` out, if one is found.

    Single swaps stick at a budget, since a dear run can only come in as others leave.
    """
    state = _Trade(surrogate, point, stock, 1)
    rows = state.order()[:forced]
    for row in rows:
        state.force(row)
    if not (state.save(rows) or state.save([])):
        return None
    for _ in range(_SPENDING):
        if not state.sweep() or surrogate.noisy:
            break
    return state.region.tidied(state.point, state.runs)


def exchanged(surrogate: Surrogate, point: Tensor, stock: Tensor, effort: int = 1) -> Tensor:
    """The point after each run in turn has made way for the best that is on offer."""
    state = _Pass(surrogate, point, stock, effort)
    state.sweep()
    return state.region.tidied(state.point, state.runs)


def best_swaps(surrogate: Surrogate, point: Tensor, stock: Tensor, count: int) -> Tensor:
    """About `count` of the best points that differ from a point in one run."""
    state, found = _Pass(surrogate, point, stock, 1), []
    for row in range(rows := len(state.runs.index)):
        found.append(state.replaced(row, state.best(row, 2 + count // rows)))
        state.put(row, row)
    return state.region.tidied(torch.cat(found), state.runs)
