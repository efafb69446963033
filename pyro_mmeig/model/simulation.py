"""Draw sites from the model, row by row."""

import itertools
from collections.abc import Callable
from functools import partial

from torch import Tensor

from pyro_mmeig.model.checks.agreement import check_routes
from pyro_mmeig.model.handlers import FREE, UNIFORMS, Score, Simulate, Values
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.runner import Runner
from pyro_mmeig.model.sites import Survey
from pyro_mmeig.numerics.uniforms import latin_hypercubes

# Enough draws to place the quartiles of the prior.
_PILOT_DRAWS = 128
# A model with huge sites gets fewer: the numbers in all of them, and the fewest draws.
_PILOT_NUMBERS, _LEAST_DRAWS = 2**22, 8

# Posterior draws of the sites that past data inform, one for each of the given uniforms.
PastDraws = Callable[[Tensor], Values]


def offsets_of(survey: Survey, names: Names) -> dict[str, int]:
    """The first column of uniforms for each of some sites."""
    sizes = (survey.sites[name].uniforms for name in names)
    return dict(zip(names, itertools.accumulate(sizes, initial=0)))


def simulate(
    runner: Runner,
    names: Names,
    uniforms: Tensor,
    given: Values,
    layout: Names = (),
    noncentred: Names = (),
    checked: bool = False,
    across: Values | None = None,
) -> Values:
    """Draw the sites in `names` that are not `given`, using the columns of `uniforms` in turn.

    With further inputs `across`, all rows are drawn for each of theirs, and only draws returned.
    """
    offsets = offsets_of(runner.survey, tuple(name for name in names if name not in given))
    if not offsets and not layout:
        return given
    factory = partial(
        Simulate, offsets=offsets, layout=layout, noncentred=noncentred, checked=checked
    )
    # A draw of latents alone ends before the forward model, and may batch where that cannot.
    job = "prior" if runner.outcomes and offsets.keys().isdisjoint(runner.outcomes) else "draw"
    if across:
        table = runner.table(job, factory, across, {UNIFORMS: uniforms, **given})
        return {name: value.flatten(0, 1) for name, value in table.items()}
    return given | runner.run(job, factory, {UNIFORMS: uniforms, **given}, (*offsets, *layout))


def num_uniforms(runner: Runner, names: Names) -> int:
    """Columns of uniforms for some sites, and a last one for choosing a draw given past data."""
    return sum(runner.survey.sites[name].uniforms for name in names) + 1


def prior_draws(
    runner: Runner,
    names: Names,
    count: int,
    past_draws: PastDraws | None = None,
    layout: Names = (),
) -> Values:
    """A Latin hypercube of draws."""
    uniforms = latin_hypercubes(count, count, num_uniforms(runner, names), runner.design.device)
    return simulate(
        runner, names, uniforms, past_draws(uniforms[:, -1]) if past_draws else {}, layout
    )


def pilot(
    runner: Runner, names: Names, past_draws: PastDraws | None = None, layout: Names = ()
) -> Values:
    """A first few draws, which also settle the route by which the model is run."""

    def work() -> Values:
        count = min(max(_PILOT_NUMBERS // num_uniforms(runner, names), _LEAST_DRAWS), _PILOT_DRAWS)
        values = prior_draws(runner, names, count, past_draws, layout)
        check_routes(runner, sites_in(values))
        return values

    return work() if past_draws else dict(runner.recall((pilot, names, layout), work))


def derived_values(runner: Runner, names: Names, values: Values) -> Values:
    """The values of some point masses, for rows of `values` of the random sites."""
    if not names:
        return {}
    factory = partial(Score, layout={}, terms={}, measured=(), keep=names)
    return runner.run("density", factory, values, names)


def sites_in(values: Values) -> Values:
    """The values without any coordinates."""
    return {name: value for name, value in values.items() if not name.startswith(FREE)}
