"""The likelihood of any design and outcome, at points that hold the lasting latents."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.errors import Declined, EIGError
from pyro_mmeig.inference.moments import Element, elements_of
from pyro_mmeig.model.adapt import widen
from pyro_mmeig.model.checks.agreement import agree
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.discrete import combinations, is_listable
from pyro_mmeig.model.examine import examine
from pyro_mmeig.model.handlers import LIKELIHOOD, PRIOR, VIOLATIONS, Values
from pyro_mmeig.model.history import lasting_latents
from pyro_mmeig.model.layouts import Decoded
from pyro_mmeig.model.rewrites.gridded import Gridded, TooCoarse
from pyro_mmeig.model.rewrites.unfold import whole_name
from pyro_mmeig.model.roles import Names, Roles, relevant_sites
from pyro_mmeig.model.runner import Runner
from pyro_mmeig.model.simulation import num_uniforms, pilot, simulate
from pyro_mmeig.model.sites import DESIGN, Model
from pyro_mmeig.model.structured import DesignKind, specialised
from pyro_mmeig.numerics.density import Tally
from pyro_mmeig.runtime.sandbox import sandbox

# Beyond this many coordinates, a few thousand weighted draws say little.
_MAX_DIM = 64
# Discrete values are moved one by one, so there may be this many of them.
_MAX_DISCRETE = 256
# Outcomes with up to this many joint values are summed over.
_MAX_OUTCOMES = 256
# The compiled engine looks a value up by comparing its index with each of these many.
_MAX_COMPILED_CHOICES = 64
# Kinds that are kept. A model that makes each design a kind of its own gains nothing beyond this.
_MAX_KINDS = 2048
# Prior draws at which all kinds must agree on what is known before the experiment.
_PROBES = 256
# The mean and the largest error that a grid may leave in log likelihoods.
_GRID_ERRORS = (0.002, 0.05)

# The outcomes and the targets as the user named them.
Labelling = tuple[Names | None, Names | None]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The designs that one density serves.

    Attributes:
        density: Has the outcomes as fixed values, and the design too if there are several.
        states: Every joint value of the outcomes, if they are few.
        probe: Some prior draws.
    """

    density: Conditional
    states: Values | None
    probe: Tensor
    _latest: dict[str, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def elements(self) -> list[Element]:
        """The numbers of an outcome, if they are few and have moments. Ask inside a sandbox."""
        return elements_of(self.density, self.probe)

    @cached_property
    def forgiving(self) -> bool:
        """Whether it may be flat far from a sharp peak, as for outliers, so no draw feels it."""
        runner = self.density.runner
        if self.states is not None or all(runner.survey.sites[n].gaussian for n in runner.outcomes):
            return False
        return not (self.elements and all(each.normal or each.count for each in self.elements))

    def num_rows(self, sampled: int) -> int:
        """The outcomes in a table for one design: all of them, or else so many `sampled` ones."""
        return len(next(iter(self.states.values()))) if self.states else sampled

    def given(self, designs: Tensor, outcomes: Values) -> Conditional:
        """The density for [rows, ...] designs and outcomes."""
        return self.density.given({**outcomes, DESIGN: widen(designs)})

    def outcomes(self, designs: Tensor, points: Tensor, uniforms: Tensor) -> Values:
        """Simulated outcomes for each row, from `uniforms` [rows, num_uniforms]."""
        known = self.density.integrand.latent_values(points)
        known |= {DESIGN: widen(designs)} if DESIGN in self.density.fixed else {}
        return self._drawn(known, uniforms)

    def outcome_table(self, designs: Tensor, points: Tensor, uniforms: Tensor) -> Values:
        """The same for each design at every point in turn, with a row of uniforms for a point."""
        if self._latest.get("points") is not points:  # A search comes back to the same draws.
            self._latest.update(points=points, values=self.density.integrand.latent_values(points))
        across = {DESIGN: widen(designs)} if DESIGN in self.density.fixed else None
        drawn = self._drawn(self._latest["values"], uniforms, across)
        return drawn if across else {n: torch.cat([v] * len(designs)) for n, v in drawn.items()}

    def _drawn(self, known: Values, uniforms: Tensor, across: Values | None = None) -> Values:
        runner = self.density.runner
        names = self.density.free + runner.outcomes
        drawn = simulate(runner, names, uniforms, known, checked=True, across=across)
        if VIOLATIONS in drawn and drawn[VIOLATIONS].any():
            raise Declined("a parameter is out of range at some draws")
        return {name: drawn[name] for name in runner.outcomes}

    @property
    def num_uniforms(self) -> int:
        """Columns of uniforms that `outcomes` may use."""
        runner = self.density.runner
        return num_uniforms(runner, self.density.free + runner.outcomes)

    def audit(self, designs: Tensor, points: Tensor, outcomes: Values) -> None:
        """Hold the compiled density against the model at every row, and so at every design."""
        rows, owners = self.given(designs, outcomes), torch.arange(len(points))
        if rows.program is not None:
            plain = rows.integrand.log_density(points, rows.values, owners, Tally())
            if not agree(torch.stack(rows.log_density(points, owners)), torch.stack(plain)).all():
                raise Declined("the compiled density differs from the model's at some designs")
        if self.gridded:
            self.check_grid(designs, points, outcomes)

    @property
    def gridded(self) -> bool:
        """Whether a latent that is new in each experiment is summed over a grid."""
        return isinstance(self.density.runner.model, Gridded)

    def check_grid(self, designs: Tensor, points: Tensor, outcomes: Values) -> None:
        """Decline unless finer grids give the same likelihood at every row."""
        rows, owners, found = self.given(designs, outcomes), torch.arange(len(points)), []
        assert isinstance(rows.runner.model, Gridded)
        for rule in rows.runner.model.finer:
            runner = rows.runner.at(rows.runner.design, apart=True)
            runner.model = rule
            form = replace(rows.integrand, runner=runner)
            found.append(form.log_density(points, rows.values, owners, Tally())[1].exp())
        errors = torch.stack(found).mean(0).log() - rows.log_density(points, owners)[1]
        if not (errors.abs().max() < _GRID_ERRORS[1] and errors.abs().mean() < _GRID_ERRORS[0]):
            raise TooCoarse("a grid is too coarse for the latent that is new in each round")

    def plain(self, design: Tensor, outcomes: Values, point: Tensor) -> Tensor:
        """The log prior and log likelihood [2] of one row, from the model as it is now."""
        form = self.density.integrand
        values = {**outcomes, DESIGN: widen(design)}
        values = {name: values[name] for name in self.density.fixed}
        if form.discrete:
            rows = {name: value[None] for name, value in values.items()}
            owner = torch.zeros(1, dtype=torch.long)
            return torch.cat(form.log_density(point[None], rows, owner, self.density.tally))
        output = form.runner.single(form.score(), form.unpack(point) | values)
        return torch.stack([output[PRIOR] + form.offset, output[LIKELIHOOD]])


def fleeting_numbers(runner: Runner, roles: Roles) -> list[str]:
    """The continuous latents that are new in each experiment."""
    sites, whole = runner.survey.sites, lasting_latents(runner.survey, roles.outcomes)
    return [
        n for n in roles.latents if whole_name(n) not in whole and sites[n].free_shape is not None
    ]


def on_a_grid(
    runner: Runner,
    roles: Roles,
    targets: Names | None,
    fineness: int,
    others: Sequence[Tensor] = (),
) -> tuple[Runner, Roles]:
    """The same, with such a latent on a grid if it is one number and no target."""
    names = fleeting_numbers(runner, roles)
    if sum(runner.survey.sites[n].example.numel() for n in names) != 1 or roles.derived:
        return runner, roles
    if names[0] in (targets or ()) or whole_name(names[0]) != names[0]:
        return runner, roles
    model = Gridded(runner.model, names[0], fineness=fineness)
    found = examine(model, runner.design, roles.outcomes, targets, others)
    return found if found[0].model is model else (runner, roles)


def lasting(runner: Runner, roles: Roles) -> Names:
    """The latents that all designs share, if draws of those alone can stand for the model."""
    survey = runner.survey
    whole = lasting_latents(survey, roles.outcomes)
    shared = tuple(n for n in survey.random_names if whole_name(n) in whole)
    fleeting = [survey.sites[name] for name in roles.latents if name not in shared]
    informed = relevant_sites(survey, roles.past + roles.derived)
    if not shared or not all(survey.sites[name].movable for name in shared):
        raise Declined("no latent is common to all designs, or one cannot be integrated")
    if any(site.free_shape is not None for site in fleeting):
        raise Declined("the prior of a continuous latent depends on the design")
    if any(DESIGN in survey.sites[name].parents for name in informed):
        raise Declined("past data or computed targets depend on the design")
    return shared


class Likelihoods:
    """A model's lasting latents, and its kinds of design. Build and use it inside a sandbox.

    It starts from the runner and roles of one `kind`. Others are examined with the same `labels`.

    Attributes:
        prior: The lasting latents' density, with the model's own data as its likelihood. The
            values of discrete ones are carried in the last columns of a point.
        nuisances: Those of them that are not targets.

    Raises:
        Declined: If the model has no such latents, or is too slow for thousands of draws.
    """

    def __init__(
        self, kind: DesignKind, runner: Runner, roles: Roles, labels: Labelling, seed: int
    ) -> None:
        self.roles, self._labels, self._engine = roles, labels, runner.engine
        self._densities: dict[Hashable, Likelihood | None] = {}
        self.shared, design = lasting(runner, roles), runner.design
        asked = self.shared if labels[1] is None else roles.targets
        self.nuisances = tuple(name for name in self.shared if name not in asked)
        if design.device.type != "cpu":
            raise Declined("shared draws are made on the CPU, and the design is elsewhere")
        if set(roles.targets) - set(self.shared):
            raise Declined("the prior of a target depends on the design")
        if runner.survey.cut & set(self.shared):
            raise Declined("the model is a black box, so every draw would cost a run")
        self.prior = Conditional(runner, self.shared, self.roles.past, (), carried=self.shared)
        discrete = sum(span.stop - span.start for span in self.prior.integrand.carried.values())
        if self.prior.dim - discrete > _MAX_DIM or discrete > _MAX_DISCRETE:
            raise Declined("the latents have too many dimensions")
        with sandbox(seed, design.device):  # The coordinates must not depend on the first design.
            self.prior.standardise(pilot(runner, self.shared))
            self._probe = self.prior.prior.draw(_PROBES)[0]
        self._compile(self.prior)
        self._first = kind, runner

    def _compile(self, density: Conditional) -> None:
        sites = [density.runner.survey.sites[name] for name in density.integrand.carried]
        few = all(s.choices is not None and len(s.choices) <= _MAX_COMPILED_CHOICES for s in sites)
        moved = density.integrand.layout or not is_listable(density.runner.survey, self.shared)
        if (few and moved) or density.looped or self._engine == "compiled":
            density.compile()
        if density.looped:
            raise Declined("the model runs one sample at a time")

    def _kind(self, runner: Runner, roles: Roles, varying: bool) -> Likelihood | None:
        """The kind at a runner's design, or None if the design cannot be a `varying` input."""
        first = self.roles
        fleeting = set(roles.targets) - set(self.shared) - set(first.nuisances)
        named = (roles.outcomes, roles.past, roles.derived) == (
            first.outcomes,
            first.past,
            first.derived,
        )
        if fleeting or not named or lasting(runner, roles) != self.shared:
            raise Declined("the sites' roles differ between designs")
        runner = runner.at(runner.design, apart=True)
        runner.engine = "auto" if varying and self._engine == "compiled" else self._engine
        free = tuple(dict.fromkeys(self.shared + roles.latents))
        fixed = roles.outcomes + (DESIGN,) * varying
        density = Conditional(runner, free, roles.outcomes, fixed, carried=self.shared)
        ours, theirs = density.integrand, self.prior.integrand
        if (ours.layout, ours.carried) != (theirs.layout, theirs.carried):
            raise Declined("the latents' shapes differ between designs")
        for name in ours.carried:
            mine, known = (form.runner.survey.sites[name].choices for form in (ours, theirs))
            if mine is None or known is None or not torch.equal(mine, known):
                raise Declined("a discrete latent's values differ between designs")
        density.integrand = replace(ours, centre=theirs.centre, scale=theirs.scale)
        sites = [runner.survey.sites[name] for name in roles.outcomes]
        count = np.prod([float(min(site.num_combinations, 1e9)) for site in sites])
        states = combinations(sites) if count <= _MAX_OUTCOMES else None
        kind = Likelihood(density, states, self._probe)
        try:
            self._compile(density)
            if varying and not density.compiled:
                if runner.survey.local or self._engine == "compiled":
                    return None
                pair = {s.name: torch.stack([s.example] * 2) for s in sites}
                both = kind.given(torch.stack([runner.design] * 2), pair)
                both.log_density(self._probe[:2], torch.arange(2))
                self._compile(density)
        except Declined:
            if varying:
                return None
            raise
        # A part of the design that is no tensor can change those unseen.
        if runner.survey is not self.prior.runner.survey and not all(
            agree(*pair).all()
            for pair in zip(self._before(runner), self._before(self.prior.runner))
        ):
            raise Declined("the prior, the past data or the targets differ between designs")
        return kind

    def _before(self, runner: Runner) -> list[Tensor]:
        """At some points: the log prior, the past data's log likelihood and computed targets."""
        form = replace(self.prior.integrand, runner=runner)
        *parts, output = form.by_combination(self._probe, {}, Tally(), self.roles.derived)
        return [*parts, *(output[name].double() for name in self.roles.derived)]

    def _lookup(
        self, key: Hashable, model: Model, design: Tensor, varying: bool
    ) -> Likelihood | None:
        if key not in self._densities:
            if len(self._densities) >= _MAX_KINDS:
                raise Declined("too many designs need a density of their own")
            if varying and key == self._first[0]:
                runner, roles = self._first[1], self.roles
            else:
                with sandbox(0, design.device):
                    runner, roles = examine(model, design, *self._labels)
                    if isinstance(first := self._first[1].model, Gridded):
                        runner, roles = on_a_grid(runner, roles, self._labels[1], first.fineness)
            try:
                with sandbox(0, design.device):
                    self._densities[key] = self._kind(runner, roles, varying)
            except EIGError as error:
                raise Declined(str(error)) from error
        return self._densities[key]

    def kinds(
        self, model: Model, designs: Tensor, apart: bool
    ) -> list[tuple[Likelihood, np.ndarray]]:
        """The kinds among `designs`, each with its positions.

        With `apart`, a design that cannot be an input of the density gets a density to itself.
        """
        found, decoded = [], isinstance(model, Decoded)
        labels: Any = designs[:, -1].numpy() if decoded else np.zeros(len(designs))
        for label in np.unique(labels) if decoded else [0]:
            places = np.flatnonzero(labels == label)
            key, special = specialised(model, designs[places[0]])
            kind = self._lookup(key, special, designs[places[0]], varying=True)
            if kind is not None:
                found.append((kind, places))
                continue
            if not apart:
                raise Declined("the design cannot be an input of the density")
            for place in places:
                numbers = designs[place, :-1] if isinstance(model, Decoded) else designs[place]
                own = self._lookup((key, numbers.numpy().tobytes()), special, designs[place], False)
                assert own is not None
                found.append((own, np.array([place])))
        return found
