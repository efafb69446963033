"""Draw sites from the model, row by row."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from pyro_mmeig.errors import EIGError
from pyro_mmeig.model.handlers import LIKELIHOOD, UNIFORMS, Score, Simulate, Values
from pyro_mmeig.model.roles import Names, past_names
from pyro_mmeig.model.runner import Route, Runner
from pyro_mmeig.posterior.uniforms import latin_hypercubes

# Enough draws to place the quartiles of the prior.
_PILOT_DRAWS = 128
_CHECKED_DRAWS = 8

# Values of some sites for each of the given uniforms.
Population = Callable[[Tensor], Values]


def simulate(
    runner: Runner,
    names: Names,
    uniforms: Tensor,
    given: Values,
    layout: Names = (),
    noncentred: Names = (),
    checked: bool = False,
) -> Values:
    """Draw the sites in `names` that are not `given`, using the columns of `uniforms` in turn."""
    offsets, position = {}, 0
    for name in names:
        if name not in given:
            offsets[name], position = position, position + runner.survey.sites[name].uniforms
    factory = partial(
        Simulate, offsets=offsets, layout=layout, noncentred=noncentred, checked=checked
    )
    return given | runner.run("draw", factory, {UNIFORMS: uniforms, **given})


def num_uniforms(runner: Runner, names: Names) -> int:
    """Columns of uniforms for some sites, and a last one for choosing a draw given past data."""
    return sum(runner.survey.sites[name].uniforms for name in names) + 1


def pilot(runner: Runner, names: Names, population: Population | None = None) -> Values:
    """A first few draws, which also settle the route by which the model is run."""
    columns = num_uniforms(runner, names)
    uniforms = latin_hypercubes(_PILOT_DRAWS, _PILOT_DRAWS, columns, runner.design.device)
    values = simulate(runner, names, uniforms, population(uniforms[:, -1]) if population else {})
    scored = dict.fromkeys(
        runner.survey.sites.keys() & {*names, *past_names(runner.survey)}, LIKELIHOOD
    )
    score = partial(Score, layout={}, terms=scored, measured=runner.outcomes)
    some = {name: value[:_CHECKED_DRAWS] for name, value in values.items()}
    first = runner.run("density", score, some)[LIKELIHOOD]
    if runner.route("density") is Route.STACKED:
        runner.routes["draw"] = min(runner.route("draw"), Route.STACKED)
    elif runner.route("density") is Route.LOOP:
        second = runner.run("density", score, some)[LIKELIHOOD]
        if not torch.allclose(first, second, equal_nan=True):
            raise EIGError(
                "The model's density differs between two runs with the same values. Draw every "
                "random quantity with pyro.sample."
            )
    return values
