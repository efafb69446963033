"""Pick the best of a list of designs."""

from typing import Any

from pyro_mmeig.design.result import DesignResult
from pyro_mmeig.design.search import Contest
from pyro_mmeig.errors import EIGError
from pyro_mmeig.model.designs import as_design, presentable, result_dtype
from pyro_mmeig.model.roles import Labels
from pyro_mmeig.model.sandbox import exclusive
from pyro_mmeig.model.sites import Model


@exclusive
def best_design(
    model: Model,
    candidates: Any,
    observation_labels: Labels = None,
    target_labels: Labels = None,
    *,
    seed: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> DesignResult:
    """Race candidate designs on shared random numbers, and return the most informative.

    Clear losers are dropped early. A candidate whose estimate is unreliable competes with its
    lower bound, and there is a warning if it wins or might have.

    Args:
        model: A Pyro model of the design.
        candidates: Designs stacked on the first dimension, `[count, *design shape]`.
        observation_labels: As for `estimate`.
        target_labels: As for `estimate`.
        seed: As for `estimate`.
        progress: As for `estimate`.
        **options: `method`, `N`, `M`, `num_starts`, `tol`, `proposal`, `executor` and `engine`.

    Returns:
        The winner, with its `index` and the indices of those statistically `tied` with it.
    """
    candidates, dtype = as_design(candidates, "candidates"), result_dtype(candidates)
    if candidates.dim() == 0:
        raise EIGError("candidates must be a stack of designs, got one number. Use eig() for one.")
    dtypes = dtype, presentable(candidates, dtype)
    search = Contest(model, observation_labels, target_labels, seed, progress, options, dtypes)
    search.check_single(
        candidates[0], "one candidate", "Flatten the candidates to one leading dimension."
    )
    race = search.race(candidates, "race")
    return search.finish(candidates[race.winner], len(race.doubtful), race.winner, race.tied)
