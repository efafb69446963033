"""Pick the best of a list of designs."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pyro_mmeig.design.objective import Cost, Objective
from pyro_mmeig.design.result import DesignResult
from pyro_mmeig.design.search import DesignSearch
from pyro_mmeig.errors import EIGError, add_to_warning, check_count
from pyro_mmeig.estimation.options import Options
from pyro_mmeig.estimation.problem import Problem
from pyro_mmeig.frames import is_pandas, is_table, some
from pyro_mmeig.model.roles import Labels
from pyro_mmeig.model.sites import Model
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.runtime.progress import entry_point


@entry_point
def best_design(
    model: Model,
    candidates: Any,
    observation_labels: Labels = None,
    target_labels: Labels = None,
    *,
    exclude: Any = (),
    cost: Cost | None = None,
    budget: float | None = None,
    per_cost: bool = False,
    objective: str = "eig",
    seed: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> DesignResult:
    """Race candidate designs on shared random numbers, and return the most informative.

    Clear losers are dropped early. A candidate whose estimate is unreliable competes with its
    lower bound, and there is a warning if it wins or might have.

    Args:
        model: A Pyro model of the design.
        candidates: Designs stacked on the first dimension, `[count, *design shape]`; or a list
            of dicts, a pandas DataFrame or Series, or a list of tensors of different lengths.
        observation_labels: As for `estimate`.
        target_labels: As for `estimate`.
        exclude: Candidates that may not be chosen: integers are positions, a pandas `Index` or
            strings are labels, and a Boolean mask marks them.
        cost: A function that gives the price of one design, or the name of a column of prices.
        budget: The most that the chosen design may cost.
        per_cost: Seek the most information for each unit of cost.
        objective: `"eig"`, or `"variance"` for the least expected posterior variance of the
            targets, each as a share of its prior variance.
        seed: As for `estimate`.
        progress: As for `estimate`.
        **options: The other keywords of `estimate`, such as `tol` and `max_seconds`.

    Returns:
        The winner, with its `index` and `label`, and the positions of those `tied` with it.
    """
    problem = Problem(
        model, observation_labels, target_labels, Options.from_keywords(options), seed
    )
    search = DesignSearch(problem, Objective(cost, budget, per_cost, objective))
    designs = Designs.of(model, candidates, "candidates")
    check_candidates(problem, designs)
    return best_of(search, designs, allowed_positions(designs, exclude))


def check_candidates(problem: Problem, designs: Designs) -> None:
    """Refuse a stack of stacks, and warn of labels that look mistyped."""
    designs.check_labels()
    if designs.items is None:
        remedy = "Flatten the candidates to one leading dimension."
        problem.check_single(designs.tensor[0], "one candidate", remedy)


def _labelled(index: Any, labels: list[Any]) -> np.ndarray:
    if unknown := [label for label in labels if label not in index]:
        raise EIGError(
            f"exclude has the labels {some([*map(repr, unknown)])}, which the candidates' index "
            "lacks. Use exclude.intersection(table.index), or set_index() for ids in a column."
        )
    return np.flatnonzero(index.isin(labels))


def _masked(index: Any, mask: Any) -> np.ndarray:
    """The positions that a Boolean Series marks, by label wherever that settles it."""
    marks = np.array(mask.tolist())
    if mask.index.is_(index):
        return np.flatnonzero(marks)
    if not index.isin(mask.index).all():
        raise EIGError("The mask in exclude lacks some of the candidates' labels.")
    marked = index.isin(mask.index[marks])
    if not (mixed := marked & index.isin(mask.index[~marks])).any():
        return np.flatnonzero(marked)
    doubt = (
        f"The mask in exclude marks only some of the rows labelled "
        f"{some(index[mixed].unique().tolist())}, so labels cannot match it to the candidates."
    )
    remedy = "Make it from the table that you pass, or give that a unique index with reset_index()."
    if not mask.index.equals(index):
        raise EIGError(f"{doubt} {remedy}")
    add_to_warning(f"{doubt} It was taken to be in their order. {remedy}")
    return np.flatnonzero(marks)


def _excluded(designs: Designs, exclude: Any) -> Any:
    """The positions that `exclude` stands for."""
    index = None if designs.table is None else designs.table.index
    listed = exclude.tolist() if hasattr(exclude, "tolist") else exclude
    if isinstance(listed, str) or not isinstance(listed, Iterable) or is_table(exclude):
        raise EIGError("exclude must be a list of positions, or a table's index, or a mask.")
    listed = list(listed)
    if not listed:
        return []
    if index is not None and hasattr(exclude, "get_loc"):
        return _labelled(index, listed)
    if all(isinstance(item, (bool, np.bool_)) for item in listed):
        if index is not None and is_pandas(exclude):
            return _masked(index, exclude)
        if len(listed) != len(designs):
            raise EIGError(f"A mask in exclude needs {len(designs)} entries, got {len(listed)}.")
        return np.flatnonzero(listed)
    if index is not None and not any(isinstance(item, numbers.Real) for item in listed):
        return _labelled(index, listed)
    whole = all(isinstance(item, numbers.Integral) for item in listed)
    if (
        index is not None
        and index.dtype.kind in "iuf"
        and whole
        and all(i in index for i in listed)
    ):
        if not all(0 <= item < len(designs) for item in listed):
            raise EIGError(
                f"exclude has {some(listed)}, but plain integers are positions, from 0 to "
                f"{len(designs) - 1}. For labels, pass pandas.Index(exclude)."
            )
        if {*_labelled(index, listed)} != {*listed}:
            add_to_warning(
                f"The integers in exclude were taken as positions, which are the rows labelled "
                f"{some(index[listed].tolist())}. As labels they mean other rows. Pass "
                "pandas.Index(exclude) for labels, or table.index[exclude] for positions."
            )
    return [check_count("exclude", item, 0, len(designs) - 1) for item in listed]


def allowed_positions(designs: Designs, exclude: Any, used: Sequence[int] = ()) -> np.ndarray:
    """Those that are neither excluded nor `used`."""
    free = np.ones(len(designs), dtype=bool)
    free[_excluded(designs, exclude)] = free[list(used)] = False
    if not free.any():
        raise EIGError("Every candidate is excluded or has been used. Offer more, or stop here.")
    return np.flatnonzero(free)


def best_of(
    search: DesignSearch, designs: Designs, allowed: np.ndarray | None = None
) -> DesignResult:
    """The result of one race among the `allowed` positions."""
    race = search.race(designs, "race", allowed=allowed)
    return search.finish(designs, race.winner, len(race.doubtful), race.winner, race.tied)
