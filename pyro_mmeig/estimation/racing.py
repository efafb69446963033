"""A race on common random numbers: designs that clearly trail the leader are dropped each round."""

from dataclasses import dataclass

import numpy as np

from pyro_mmeig.estimation import verdict
from pyro_mmeig.estimation.estimates import Estimates
from pyro_mmeig.numerics.replicates import standard_error

# Standard errors by which a design must trail before it is dropped, and before it is not a tie.
_DROP, _TIE = 3.0, 2.0
# A race is settled when no rival can beat the leader by more than this share of its EIG.
_REGRET = 0.01


def spread_order(positions: np.ndarray) -> np.ndarray:
    """An order in which those that are reached before time runs out span the list."""
    keys = np.zeros_like(positions)
    for bit in range(int(positions.max()).bit_length()):
        keys = 2 * keys + (positions >> bit) % 2
    return positions[keys.argsort()]


def merit(found: Estimates) -> np.ndarray:
    """What designs are ranked by. One whose estimate has a fault competes with its lower bound."""
    return _Standings.of(found, np.ones(len(found))).merit


@dataclass(frozen=True)
class _Standings:
    """Estimates for each unit of cost."""

    value: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    replicates: np.ndarray
    doubtful: np.ndarray
    unseen: np.ndarray

    @classmethod
    def of(cls, found: Estimates, cost: np.ndarray) -> "_Standings":
        trusted = ~found.column("bounded") & np.isfinite(found.value)
        lower, upper = (
            np.where(trusted, found.value, b) / cost for b in (found.lower, found.upper)
        )
        value, stderr, copies = found.value / cost, found.stderr / cost, found.replicates.T / cost
        return cls(
            value, stderr, lower, upper, copies.T, verdict.doubtful(found), found.unseen / cost
        )

    @property
    def merit(self) -> np.ndarray:
        return np.where(self.doubtful, self.lower, self.value)

    def margins(
        self, errors: float, by_bounds: bool, wary: bool = True
    ) -> tuple[np.ndarray, float]:
        """How far each design might lie above the leader, and the leader's merit.

        A `wary` margin allows for a rare event that only the trailing design would tell of.
        """
        floor = self.lower if by_bounds else self.merit
        leader = int(floor.argmax())
        with np.errstate(invalid="ignore"):
            # Shared random numbers make the error of a difference small.
            error = standard_error(self.replicates - self.replicates[leader])
            error = np.where(np.isfinite(error), error, np.hypot(self.stderr, self.stderr[leader]))
            ceiling = np.where(self.doubtful | by_bounds, self.upper, self.value)
            margins = ceiling - floor[leader] + np.maximum(errors * error, wary * self.unseen)
        margins[leader] = 0.0
        return margins, float(floor[leader])

    def contenders(self, errors: float, by_bounds: bool = False, wary: bool = True) -> np.ndarray:
        """The rows of the leader and of those that are not clearly worse."""
        return np.flatnonzero(~(self.margins(errors, by_bounds, wary)[0] < 0))


@dataclass(frozen=True)
class RaceResult:
    """Positions: the winner, those tied with it, and the tied ones that are in doubt.

    `ranking` has all that ran, the best first.
    """

    winner: int
    tied: list[int]
    doubtful: list[int]
    ranking: np.ndarray


class Race:
    """The designs that are still in a race, and how each did when it last ran.

    Args:
        survivors: The positions that take part.
        prices: What each design's estimate is divided by.
        final: Whether a winner is wanted, and not only a rough ranking.

    Attributes:
        rounds: The estimates of each round so far.
        skipped: How many designs a limit left unscored.
    """

    def __init__(self, survivors: np.ndarray, prices: np.ndarray, final: bool) -> None:
        self.survivors, self.prices, self.final = survivors, prices, final
        self.rounds: list[Estimates] = []
        self.skipped = 0
        self._rounds_run, self._merit = np.zeros(len(prices)), np.zeros(len(prices))

    def cut(self, found: Estimates, by_bounds: bool) -> None:
        """Keep those survivors that were scored and are not clearly worse than the leader."""
        standings = _Standings.of(found, self.prices[found.index])
        self.rounds.append(found)
        self.skipped += len(self.survivors) - len(found)
        self._rounds_run[found.index] += 1
        self._merit[found.index] = standings.merit
        self.survivors, self._standings = found.index, standings
        self._keep(standings.contenders(_DROP, by_bounds))

    def narrow(self, count: int) -> None:
        """Keep no more than so many of the survivors: the best."""
        self._keep(np.sort(np.argsort(-self._standings.merit, kind="stable")[:count]))

    def _keep(self, rows: np.ndarray) -> None:
        self.survivors = self.survivors[rows]
        self._standings = _Standings(*(column[rows] for column in vars(self._standings).values()))

    @property
    def doubtful(self) -> bool:
        """Whether any survivor's estimate has a fault."""
        return bool(self._standings.doubtful.any())

    def settled(self, by_bounds: bool) -> bool:
        """Whether more samples could not find a design that is materially better."""
        margins, best = self._standings.margins(_TIE, by_bounds)
        return bool(margins.max() <= _REGRET * max(best, 0.0))

    def result(self) -> RaceResult:
        """How the race stands."""
        winner = int(self._standings.merit.argmax())
        tied = self._standings.contenders(_TIE, wary=False)
        tied = tied[tied != winner]
        order = np.lexsort((-self._merit, -self._rounds_run))
        return RaceResult(
            int(self.survivors[winner]),
            self.survivors[tied].tolist(),
            self.survivors[tied[self._standings.doubtful[tied]]].tolist(),
            order[: np.count_nonzero(self._rounds_run)],
        )
