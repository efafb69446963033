"""Examine a model, unless its transcript shows that an earlier call has."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_mmeig.model.checks.dependence import looks_elsewhere, nearby
from pyro_mmeig.model.examine import examine
from pyro_mmeig.model.kept import Proof, Store, as_key, fixed_stream
from pyro_mmeig.model.roles import Names, Roles
from pyro_mmeig.model.runner import Route, Runner
from pyro_mmeig.model.sites import DESIGN, Model, Survey
from pyro_mmeig.model.transcript import Transcript, transcribe


class _Examined(NamedTuple):
    """What `examine` found, and the transcripts at the other designs that it may have run."""

    dtype: torch.dtype
    survey: Survey
    roles: Roles
    routes: dict[str, Route]
    obstacle: str
    branches: list[Transcript | None] | None


def _detached(survey: Survey) -> Survey:
    """A copy that shares no tensor with the model, whose owner may change it."""

    def copied(value: Any) -> Any:
        return value.detach().clone() if isinstance(value, Tensor) else value

    sites = {
        name: type(site)(**{field: copied(value) for field, value in vars(site).items()})
        for name, site in survey.sites.items()
    }
    return replace(survey, sites=sites)


def prepare(
    store: Store,
    model: Model,
    design: Tensor,
    outcomes: Names | None,
    targets: Names | None,
    others: Sequence[Tensor] = (),
) -> tuple[Runner, Roles]:
    """As `examine`, with a runner that can `recall` from `store`. Call inside a sandbox."""
    with fixed_stream():
        seen = transcribe(model, design, outcomes or ())
    if seen is None:
        return examine(model, design, outcomes, targets, others)
    digest = seen.digest, outcomes, targets
    known, branches = store.get((digest, as_key(design))), None
    if known and looks_elsewhere(known.survey):  # A design that is met once never pays for this.
        with fixed_stream():
            tried = [*others, *nearby(design.to(known.dtype))]
            branches = [transcribe(model, other, (), tried=True) for other in tried]
        known = known if all(branches) and branches == known.branches else None
    if known:
        dtype, survey, roles, routes, obstacle, _ = known
        runner = Runner(model, design.to(dtype), survey, roles.outcomes)
        runner.routes, runner.obstacle = dict(routes), obstacle
    else:
        with fixed_stream():
            runner, roles = examine(model, design, outcomes, targets, others)
        survey = runner.survey
        # The transcript says nothing of a rewritten model, nor of a solver's other steps.
        if runner.model is not model or survey.solver.line or survey.escaped - {DESIGN}:
            return runner, roles
        if runner.batched:
            survey = runner.survey = _detached(survey)
            routes = dict(runner.routes)
            fact = _Examined(runner.design.dtype, survey, roles, routes, runner.obstacle, branches)
            store.put((digest, as_key(design)), fact)
    local = seen.local or survey.local or not design.is_floating_point()
    runner.proof = Proof(store, digest, model, survey, as_key(runner.design) if local else None)
    return runner, roles
