"""Find what each site depends on by redrawing the sites that it is supposed to ignore."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_mmeig.errors import raise_if_ours
from pyro_mmeig.model.families import limits_of, log_density, unmasked
from pyro_mmeig.model.handlers import Handler, Lead, Values, site_density
from pyro_mmeig.model.runner import Route, Runner
from pyro_mmeig.model.simulation import prior_draws
from pyro_mmeig.model.sites import DESIGN, Message, Site, Survey, first_survey

# Rows on which a site is redrawn: when the model runs in batches, and when it runs row by row.
_ROWS, _LOOPED_ROWS = 256, 32
# Rows over all the sites that are redrawn, and the fewest for any one.
_TOTAL_ROWS, _LEAST_ROWS = 2**13, 16
# A sum's last digits depend on where its row sits in a vector register.
_ROUNDING = 1e-11
_LIMITS = "<limits>"


class _Signature(Handler):
    """For each of the `watched` sites, a number that changes when its distribution does."""

    def __init__(
        self, survey: Survey, inputs: Values, lead: Lead, *, watched: Collection[str]
    ) -> None:
        super().__init__(survey, inputs, lead, needed=watched)

    def visit(self, site: Site, distribution: Any, msg: Message) -> Tensor:
        if site.point_mass and site.name not in self.inputs:
            value = distribution.sample()
        else:
            value = self.given(site, distribution)
        self.visit_data(site, distribution, msg, value)
        return value

    def visit_data(self, site: Site, distribution: Any, msg: Message, value: Tensor) -> None:
        if site.name not in self.needed:
            return
        if site.point_mass:
            self.add(site.name, distribution.sample().double())
        elif not site.has_density:
            return
        else:
            self.add(site.name, site_density(site, distribution, msg, value))
            if not site.observed:
                self.add(site.name, log_density(unmasked(distribution), value))
        for limit in limits_of(distribution):
            if isinstance(limit, Tensor):
                self.add(site.name + _LIMITS, limit + torch.zeros_like(value))


def _differs(first: Tensor, second: Tensor) -> Tensor:
    return ~torch.isclose(first, second, _ROUNDING, _ROUNDING, equal_nan=True)


def _on_every_branch(survey: Survey, values: Values) -> Values:
    """The values with a quarter of the rows spread evenly over the discrete sites' choices."""
    spread = dict(values)
    for name, value in values.items():
        site = survey.sites[name]
        if site.choices is not None and not site.bounded:
            rows = len(value) // 4
            picks = torch.randint(len(site.choices), (value[:rows].numel(),), device=value.device)
            chosen = site.choices[picks[: len(picks) // site.choices[0].numel()]]
            spread[name] = torch.cat([chosen.reshape(value[:rows].shape).to(value), value[rows:]])
    return spread


def nearby(design: Tensor) -> Iterator[Tensor]:
    """Designs of the same shape that may take other branches of the model."""
    if design.dtype is torch.bool:
        yield ~design
        return
    if design.is_floating_point():
        yield design * 0.87 + 0.01
    yield from (design + 1, design - 1, torch.zeros_like(design), -design, 10 * design)


def looks_elsewhere(survey: Survey) -> bool:
    """Whether it takes the model's branches at other designs to tell which sites are outcomes."""
    return DESIGN in survey.escaped and not survey.future


def _elsewhere(runner: Runner, others: Sequence[Tensor]) -> Iterator[Survey]:
    """Surveys at other designs, which show the links on the branches that this design skips."""
    for design in [*others, *nearby(runner.design)]:
        try:
            yield first_survey(runner.model, design, runner.survey.future)[1]
        except Exception as error:  # The model need not accept a design that nobody asked for.
            raise_if_ours(error)
            continue


def _reading_design(runner: Runner, values: Values, watched: list[str]) -> set[str]:
    """Those of the `watched` sites that change with the design."""
    factory = partial(_Signature, watched=watched)
    before = runner.run("density", factory, values)
    for design in nearby(runner.design):
        try:
            after = runner.at(design, apart=True).run("density", factory, values)
        except Exception as error:  # As in `_elsewhere`.
            raise_if_ours(error)
            continue
        return {
            name for name in watched if name in before and _differs(before[name], after[name]).any()
        }
    return set()


def _redrawn(runner: Runner, values: Values, unseen: dict[str, list[str]]) -> dict[str, set[str]]:
    """For each output of `_Signature`, the sources whose redrawing changes it."""
    sources = list(dict.fromkeys(source for some in unseen.values() for source in some))
    rows = min(len(next(iter(values.values()))), max(_TOTAL_ROWS // len(sources), _LEAST_ROWS))
    order = torch.randperm(len(next(iter(values.values()))))[:rows]
    stack = {
        name: torch.cat([value[order.roll(int(name == s))] for s in (None, *sources)])
        for name, value in values.items()
    }
    found = {}
    for key, value in runner.run("density", partial(_Signature, watched=unseen), stack).items():
        table = value.reshape(-1, rows)
        changed = _differs(table[1:], table[:1]).any(1).tolist()
        # A site's density also changes when the site itself is redrawn.
        found[key] = {source for source, flag in zip(sources, changed) if flag} - {key}
    return found


def tested_survey(runner: Runner, others: Sequence[Tensor] = ()) -> Survey:
    """The runner's survey with every link that a test reveals. Call inside a sandbox.

    `others` are further designs that the same call will meet.
    """
    survey = runner.survey
    sites = dict(survey.sites)
    random = survey.random_names
    unseen: dict[str, list[str]] = {}
    earlier: list[str] = []
    for name, site in sites.items():
        if missing := [source for source in earlier if source not in site.parents]:
            unseen[name] = missing
        earlier += [name] if name in random else []
    blind = [name for name, site in sites.items() if DESIGN not in site.parents]
    watched = [name for name in sites if name in unseen or name in blind]
    needed = tuple(name for name in random if watched and name in survey.up_to(watched))
    if needed:
        values = prior_draws(runner, needed, _LOOPED_ROWS)
        if unseen and runner.route("draw") is not Route.LOOP:
            values = prior_draws(runner, needed, _ROWS)
        values = _on_every_branch(survey, values)
        found = _redrawn(runner, values, unseen) if unseen else {}
        few = {name: value[:_LEAST_ROWS] for name, value in values.items()}
        moved = _reading_design(runner, few, blind) if blind else set()
        for name, site in sites.items():
            parents = site.parents | found.get(name, set()) | ({DESIGN} if name in moved else set())
            bounded = site.bounded or bool(found.get(name + _LIMITS))
            sites[name] = replace(site, parents=parents, bounded=bounded)
    links = {name: set(site.parents) for name, site in sites.items()}
    if looks_elsewhere(survey):
        for other in _elsewhere(runner, others):
            for name, site in other.sites.items():
                links.setdefault(name, set()).update(site.parents)
    return replace(survey, sites=sites, links={name: frozenset(s) for name, s in links.items()})
