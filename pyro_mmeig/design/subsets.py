"""Pick the best few measurements from a pool."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_mmeig.design import pools
from pyro_mmeig.design.allowance import Allowance, Subset
from pyro_mmeig.design.objective import Cost, Objective
from pyro_mmeig.design.proposals import Proposals, propose
from pyro_mmeig.design.regions import Pool
from pyro_mmeig.design.restarts import Schedule
from pyro_mmeig.design.result import DesignResult
from pyro_mmeig.design.search import Choice, DesignSearch
from pyro_mmeig.errors import EIGError, check_count
from pyro_mmeig.estimation.options import Options
from pyro_mmeig.estimation.problem import Problem
from pyro_mmeig.model import limits
from pyro_mmeig.model.designs import as_design, presentable, result_dtype
from pyro_mmeig.model.roles import Labels
from pyro_mmeig.model.sites import Model
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.runtime.progress import entry_point

# Every subset is scored if that takes no more estimates than this, or than the greedy search.
_CHEAP = 128
# Under a budget, up to this many subsets are priced, and all are raced if so few are affordable.
_PRICED, _AFFORDABLE = 2**14, 1024
# Random subsets on which a cost must be the sum of its rows' to be taken for that.
_SUMMED = 256
# Each pass makes one swap. There may be as many as there are rows, or else this many.
_MAX_PASSES = 8
# A surrogate that misses the winner's EIG by this many nats may have ranked it wrongly.
_MISSED = 0.25


@entry_point
def select_measurements(
    model: Model,
    pool: Any,
    k: int,
    observation_labels: Labels = None,
    target_labels: Labels = None,
    *,
    repeats: bool = False,
    initial: Sequence[int] = (),
    cost: Cost | None = None,
    budget: float | None = None,
    per_cost: bool = False,
    objective: str = "eig",
    restarts: int = 3,
    seed: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> DesignResult:
    """Choose the `k` rows of `pool` that together are the most informative.

    All subsets are raced if there are few. If each row has outcomes of its own, rows are exchanged
    on shared draws from several starts, and the best ends are raced. Under a budget, several rows
    are traded at once. Otherwise, and for `per_cost` or a variance, rows are added greedily and
    then single swaps are raced. Adding needs a model that accepts fewer than `k` rows, or else the
    swaps start from evenly spaced ones.

    Args:
        model: A Pyro model, called as `model(pool[chosen])` with `chosen` in ascending order.
        pool: Possible measurements, `[count, *measurement shape]`, or a pandas Series or
            DataFrame. A model that reads columns by name gets each as a tensor.
        k: How many to choose.
        observation_labels: As for `estimate`.
        target_labels: As for `estimate`.
        repeats: Whether a row may be chosen more than once.
        initial: Up to `k` rows to start from, such as the choice for a smaller `k`. They are
            passed over if no subset that holds them is within the budget.
        cost: A function that gives the price of `pool[chosen]`, or a column of prices to add up.
        budget: As for `best_design`.
        per_cost: As for `best_design`.
        objective: As for `best_design`.
        restarts: Random subsets to start from, where rows can be exchanged on shared draws.
        seed: As for `estimate`.
        progress: As for `estimate`.
        **options: The other keywords of `estimate`, such as `tol` and `max_seconds`.

    Returns:
        The design `pool[chosen]`, with `chosen` as its `index` and their labels as its `label`.
    """
    given, (model, pool, cost) = pool, pools.numbered(model, pool, cost)
    pool, dtype, k = as_design(pool, "pool"), result_dtype(pool), check_count("k", k)
    if pool.dim() == 0:
        raise EIGError("pool must be a stack of measurements, got one number.")
    size = len(pool)
    limits.check_designs("pool", size)
    limits.check_searched("k rows", k * pool[0].numel())
    if k > size and not repeats:
        raise EIGError(f"Cannot choose k={k} of {size} rows. Lower k, or pass repeats=True.")
    begun = tuple(sorted(check_count("initial", row, 0, size - 1) for row in initial))
    if len(begun) > k or (not repeats and len(set(begun)) < len(begun)):
        raise EIGError(f"initial must hold at most k={k} distinct rows, got {list(initial)}.")
    problem = Problem(
        model, observation_labels, target_labels, Options.from_keywords(options), seed
    )
    search, shown = (
        DesignSearch(problem, Objective(cost, budget, per_cost, objective)),
        presentable(pool, dtype),
    )

    spaced = tuple(index * size // k for index in range(k))
    problem.check_single(
        pool[list(spaced)], "k rows", "Make the rows one experiment, with shared latents."
    )
    subsets = _Subsets(search, Designs(model, pool, dtype, shown), k, repeats)
    choice, chosen = subsets.best(begun, spaced, check_count("restarts", restarts, 0, 10**4))
    if choice is None:
        return pools.labelled(search.finish(subsets.stacked([chosen]), 0, 0, list(chosen)), given)
    return pools.labelled(choice.result(search, list(chosen)), given)


class _Subsets:
    """The search among the choices of `k` of some `rows`."""

    def __init__(self, search: DesignSearch, rows: Designs, k: int, repeats: bool) -> None:
        self.search, self.rows, self.pool = search, rows, rows.tensor
        self.k, self.repeats = k, repeats
        self.allowance: Allowance | None = None

    def stacked(self, subsets: Sequence[Subset] | Tensor) -> Designs:
        shape = len(subsets), len(subsets[0]), *self.pool.shape[1:]
        limits.check_total("The subsets", self.pool[0].expand(shape))
        return replace(self.rows, tensor=self.pool[torch.as_tensor(subsets)])

    def _raced(
        self, subsets: Iterable[Subset], stage: str, favourite: bool = False
    ) -> tuple[Choice, Subset]:
        listed = list(dict.fromkeys(subsets))
        choice = self.search.choose(self.stacked(listed), stage, favourite)
        return choice, listed[choice.winner]

    def _grown(self, subset: Subset) -> list[Subset]:
        rows = (row for row in range(len(self.pool)) if self.repeats or row not in subset)
        return [tuple(sorted((*subset, row))) for row in rows]

    def _every(self) -> Iterable[Subset]:
        every = itertools.combinations_with_replacement if self.repeats else itertools.combinations
        return every(range(len(self.pool)), self.k)

    def _price(self, subset: Subset) -> float:
        return self.search.objective.price(self.pool[list(subset)].to(self.rows.shown))

    def best(self, begun: Subset, spaced: Subset, restarts: int) -> tuple[Choice | None, Subset]:
        """The chosen subset, with the race that it won unless time ran out before one."""
        search, objective, size, k = self.search, self.search.objective, len(self.pool), self.k
        count, found = math.comb(size + (k - 1) * self.repeats, k), None
        if objective.budget is not None:
            if count <= _PRICED:
                subsets = list(self._every())
                if objective.affords(objective.prices(self.stacked(subsets))).sum() <= _AFFORDABLE:
                    return self._raced(subsets, "race")
            if k > 1:
                self.allowance = Allowance(self._price, size, k, self.repeats, objective.limit)
                begun = begun if self._affords(begun) else ()
                if not self._affords(begun):
                    raise objective.refusal(self._price(self.allowance.completed()))
        plain = objective.name == "eig" and not objective.per_cost
        if count > _CHEAP and k > 1 and plain:
            rest = [row for row in dict.fromkeys((*spaced, *range(k))) if row not in begun]
            found = self._proposed(tuple(sorted([*begun, *rest, *spaced][:k])), restarts)
        if found:
            finalists = [*map(tuple, found.points.tolist()), *[begun] * (len(begun) == k)]
            choice, chosen = self._raced(finalists, "race", found.trusted)
            if search.limits.binding or not search.measured(choice).misses(found.value, _MISSED):
                return choice, chosen
            return self._exchanged(chosen, found, restarts)
        if k == 1 or (not begun and count <= max(_CHEAP, 2 * k * size)):
            return self._raced(self._every(), "race")
        chosen = self._greedy(begun, spaced)
        return (None, chosen) if search.limits.binding else self._exchanged(chosen, None)

    def _proposed(self, start: Subset, restarts: int) -> Proposals | None:
        search, allowance = self.search, self.allowance
        region = Pool(self.pool, self.k, self.repeats, allowance)
        climbed = partial(
            propose, search, region, self.stacked, torch.tensor(start), restarts, Schedule()
        )

        def affordable(found: Proposals) -> bool:
            prices = (self._price(tuple(end)) for end in found.points.tolist())
            return all(map(search.objective.affords, prices))

        if allowance:
            allowance.try_sums(search.random(region, _SUMMED))
        found = climbed()
        if found is None or affordable(found):
            return found
        if allowance is None:  # An infinite cost forbids the subset.
            return None
        allowance.drop_sums()  # Some rows cost more together.
        return climbed()

    def _affords(self, subset: Subset) -> bool:
        """Whether the cheapest rows complete a subset within any budget."""
        allowance = self.allowance
        return not allowance or self.search.objective.affords(
            allowance.price(allowance.completed(subset))
        )

    def _greedy(self, begun: Subset, spaced: Subset) -> Subset:
        search, k = self.search, self.k
        if not begun and not self._takes_one_row():
            return self.allowance.completed() if self.allowance else spaced
        chosen, clock, whole = begun, search.limits, search.limits.share
        for count in range(len(begun), k):
            larger = list(filter(self._affords, self._grown(chosen)))
            larger.sort(key=_least_spacing, reverse=True)  # The first may be all there is time for.
            clock.share = whole * (count + 1) / k  # Each row gets its part of any limit.
            if clock.stops():
                chosen = larger[0]
                search.skipped += len(larger)
            else:
                chosen = larger[search.race(self.stacked(larger), "add", final=False).winner]
        return chosen

    def _takes_one_row(self) -> bool:
        try:
            self.search.check(self.stacked([(0,)]))
        except (
            RuntimeError,
            ValueError,
            IndexError,
        ):  # The model's shapes or labels assume k rows.
            return False
        return True

    def _exchanged(
        self, chosen: Subset, found: Proposals | None, sidesteps: int = 0
    ) -> tuple[Choice, Subset]:
        """Race single swaps until none wins: all of them, or those that a surrogate ranks best.

        Then the swaps of some close losers are raced too, which reaches across a level stretch.
        """
        search, beaten, close = self.search, set[Subset](), dict[Subset, float]()
        centre, moves = chosen, 0
        while True:
            if found and self.k * len(self.pool) > _CHEAP:
                swaps = set(map(tuple, found.swaps(torch.tensor(centre), _CHEAP // 2).tolist()))
            else:
                swaps = set(self._swaps(centre))
            # The holder comes first, so that it is scored even if time runs out.
            listed = [chosen, *sorted(swaps - beaten - {chosen})]
            choice, chosen = self._raced(listed, "exchange", True)
            beaten |= {*listed}
            close = {} if choice.winner else close
            close |= {listed[place]: gap for place, gap in search.close(choice).items() if place}
            if search.limits.binding or not (choice.winner or (sidesteps and close)):
                break
            if choice.winner:
                centre, moves = chosen, moves + 1
            else:
                centre, sidesteps = min(close, key=close.__getitem__), sidesteps - 1
                del close[centre]
            if moves == max(_MAX_PASSES, self.k):
                search.ended(False)
                break
        if self.allowance and not all(map(self._affords, self._swaps(chosen))):
            search.doubt(
                "The budget rules out some swaps, and only single rows could be exchanged here, so "
                "a much better subset may exist. Try others as initial=, such as the dearest rows "
                "that are worth having."
            )
        return choice, chosen

    def _swaps(self, chosen: Subset) -> Iterator[Subset]:
        return (s for i in range(self.k) for s in self._grown(chosen[:i] + chosen[i + 1 :]))


def _least_spacing(subset: Subset) -> int:
    return min((after - before for before, after in itertools.pairwise(subset)), default=0)
