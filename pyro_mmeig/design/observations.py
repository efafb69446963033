"""Check observations against a model, and a model against saved observations."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from pyro_mmeig.design import storage
from pyro_mmeig.errors import EIGError
from pyro_mmeig.model.handlers import LIKELIHOOD, Score, Values
from pyro_mmeig.model.history import Round
from pyro_mmeig.model.roles import Names, latent_names
from pyro_mmeig.model.runner import Runner
from pyro_mmeig.model.simulation import pilot
from pyro_mmeig.model.sites import Model, Site, first_survey, support_of

# Saved and recomputed log densities may differ by rounding, also from float32 constants.
_AGREEMENT = 1e-5


def _as_value(site: Site, value: Any) -> Tensor:
    try:
        # Through NumPy, a Python float keeps all its digits.
        tensor = (
            value.detach().clone() if isinstance(value, Tensor) else torch.tensor(np.array(value))
        )
    except (TypeError, ValueError) as error:
        raise EIGError(
            f"The observation of {site.name!r} must be numeric, got {value!r}."
        ) from error
    if tensor.squeeze().shape != site.example.squeeze().shape:
        raise EIGError(
            f"The observation of {site.name!r} has shape {tuple(tensor.shape)}, but at this design "
            f"the site has shape {tuple(site.example.shape)}."
        )
    if tensor.is_complex() or not tensor.isfinite().all():
        raise EIGError(
            f"The observation of {site.name!r} holds NaN or infinity. Pass finite values."
        )
    return tensor.reshape(site.example.shape).to(site.example.device)


def _runner(model: Model, design: Tensor, outcomes: Names) -> Runner:
    return Runner(model, *first_survey(model, design, outcomes), outcomes)


def _log_joint(runner: Runner, values: Values) -> Tensor:
    """The log density [rows] of all sites, at [rows, *site shape] values."""
    sites = runner.survey.sites
    terms = {name: LIKELIHOOD for name in sites if name in values or sites[name].observed}
    score = partial(Score, layout={}, terms=terms, measured=runner.outcomes)
    typed = {name: value.to(sites[name].example.dtype) for name, value in values.items()}
    return runner.run("density", score, typed)[LIKELIHOOD]


def checked_round(model: Model, design: Tensor, outcomes: Names, y: Any) -> tuple[Round, bool]:
    """A round from what the user passed. Call inside a sandbox.

    The flag says whether some latent values rule the outcome out, so that it might contradict
    the earlier rounds.
    """
    if not isinstance(y, Mapping) and len(outcomes) == 1:
        y = {outcomes[0]: y}
    if not isinstance(y, Mapping) or set(y) != set(outcomes):
        raise EIGError(f"y must be a dict with a value for each of the outcomes {list(outcomes)}.")
    runner = _runner(model, design, outcomes)
    sites = runner.survey.sites
    values = {name: _as_value(sites[name], y[name]) for name in outcomes}
    examples = {name: site.example for name, site in sites.items()}
    trace = poutine.trace(poutine.condition(model, examples)).get_trace(runner.design)
    for name, value in values.items():
        support = support_of(trace.nodes[name]["fn"])
        whole = not support.is_discrete or bool((value.double() % 1 == 0).all())
        if not whole or not (sites[name].bounded or support.check(value.double()).all()):
            raise EIGError(f"The observation of {name!r} is outside the site's support, {support}.")
        if value.is_floating_point() != sites[name].example.is_floating_point():
            values[name] = value.to(sites[name].example.dtype)
    drawn = pilot(runner, tuple(name for name, site in sites.items() if not site.observed))
    rows = len(next(iter(drawn.values())))
    densities = _log_joint(runner, drawn | {n: v.expand(rows, *v.shape) for n, v in values.items()})
    return Round(design, values), not bool(densities.isfinite().all())


def _probe(
    model: Model, past: Round, latents: Values | None
) -> tuple[dict[str, Any], float | None]:
    """Latent values, as given or drawn, and the log density of a round at them."""
    runner = _runner(model, past.design, tuple(past.outcomes))
    names = latent_names(runner.survey, runner.outcomes)
    examples = {name: runner.survey.sites[name].example for name in names}
    shapes = {name: tuple(value.shape) for name, value in (examples | past.outcomes).items()}
    if latents is not None:
        saved = {name: tuple(value.shape) for name, value in (latents | past.outcomes).items()}
        now = {
            name: tuple(s.example.shape)
            for name, s in runner.survey.sites.items()
            if name in shapes
        }
        if saved != now:
            raise EIGError(f"its sites were {saved}, and now they are {now}")
    values = (latents or examples) | past.outcomes
    density = float(_log_joint(runner, {name: value[None] for name, value in values.items()}))
    encoded = {name: storage.encode(values[name]) for name in names}
    return encoded, density if math.isfinite(density) else None


def fingerprint(model: Model, past: Round) -> dict[str, Any]:
    """Some latent values and the model's log density there, as JSON. Call inside a sandbox."""
    latents, density = _probe(model, past, None)
    return {"latents": latents, "log_density": density}


def mismatch(model: Model, rounds: Sequence[Round], saved: list[dict[str, Any]]) -> str | None:
    """How a model differs from the one that gave a fingerprint, if it does."""
    for number, (past, entry) in enumerate(zip(rounds, saved), 1):
        latents = {name: storage.decode(value) for name, value in entry["latents"].items()}
        try:
            now, before = _probe(model, past, latents)[1], entry["log_density"]
        except EIGError as error:
            return str(error)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            return f"this one fails on the design of round {number} ({error})"
        if (now is None) != (before is None) or not math.isclose(
            now or 0, before or 0, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT
        ):
            return f"a log density in round {number} was {before}, and now it is {now}"
    return None
