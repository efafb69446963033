"""Score designs on a set of particles, keeping the tables for as long as the draws last."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pyro_mmeig.errors import Declined
from pyro_mmeig.inference.likelihoods import Likelihood, Likelihoods
from pyro_mmeig.inference.particles import Generation, Particles
from pyro_mmeig.inference.pending import Results
from pyro_mmeig.methods.reuse import quadrature, spacings
from pyro_mmeig.methods.reuse.nesting import nested
from pyro_mmeig.methods.reuse.screening import Ceilings
from pyro_mmeig.methods.reuse.tables import Draws, Scores, Table, averaged, listed, sampled
from pyro_mmeig.model.discrete import keys_of
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.numerics.mixture import pick
from pyro_mmeig.numerics.uniforms import REPLICATES
from pyro_mmeig.runtime.budget import Budget
from pyro_mmeig.runtime.sandbox import derive_seed

# Cells in one table, and in all that are kept.
_TABLE_CELLS, _KEPT_CELLS = 2**20, 2**25
# Targets with up to this many values are told apart by their value.
_MAX_CLASSES = 64
# The draws that one group with the same targets stands for.
_DRAWS_PER_GROUP = 8
# Nats from which spacings rank designs better than a table of sampled outcomes, and from which
# they measure one better. Their own error is a few hundredths.
_SPACED = (0.3, 1.5)
# Nodes that a grid is expected to need, and the draws behind a ceiling.
_USUAL_NODES, _CEILING_DRAWS = 16, 128

# What scores some designs, each with their positions.
_Parts = list[tuple[np.ndarray, Table | spacings.Spacings]]


@dataclass(frozen=True)
class Effort:
    """The draws `start` to `stop`, and how many outcomes to sample if they cannot be summed.

    Attributes:
        thinned: If not zero, so many are resampled from those draws for a rough score.
        members: Draws of the nuisances for each draw of the targets.
    """

    start: int
    stop: int
    outcomes: int
    thinned: int = 0
    members: int = 32

    def growth(self, earlier: "Effort") -> float:
        """At most how many times longer this takes."""
        cells = [
            (each.stop - each.start) * each.outcomes * each.members for each in (self, earlier)
        ]
        return cells[0] / cells[1]


class Scorer:
    """Scores for the designs of one model. Use it inside a sandbox.

    A `live` one must not leave a study waiting for a slower method. It also takes designs that
    each need a density of their own, and outcomes that are too precise for a table.
    """

    def __init__(self, likelihoods: Likelihoods, seed: int, live: bool) -> None:
        self.likelihoods, self._seed, self._live = likelihoods, seed, live
        self._generation: Generation | None = None
        self._draws: dict[Hashable, Draws] = {}
        self._tables: dict[Hashable, _Parts] = {}
        self._ceilings: dict[Likelihood, Ceilings] = {}
        self._designs: Designs | None = None
        self._kinds: list[tuple[Likelihood, np.ndarray]] = []
        self._audited: set[Likelihood] = set()

    @property
    def summed(self) -> bool:
        """Whether the outcomes of the latest designs can be listed."""
        return all(kind.states is not None for kind, _ in self._kinds)

    @property
    def compiled(self) -> bool:
        """Whether the compiled engine serves for them."""
        return all(kind.density.compiled for kind, _ in self._kinds)

    def knows(self, designs: Designs) -> bool:
        """Whether these are the latest designs, whose `kinds` take no run of the model."""
        return designs is self._designs

    def adopt(self, other: "Scorer") -> None:
        """Take the designs that another has held against the model."""
        if other._designs is not self._designs:
            self._designs, self._kinds = other._designs, other._kinds
            self._tables, self._ceilings = {}, {}

    def kinds(self, designs: Designs, particles: Particles) -> list[tuple[Likelihood, np.ndarray]]:
        """The kinds among some designs. Each new design is held against the model."""
        if not self.knows(designs):
            kinds = self.likelihoods.kinds(designs.model, designs.tensor.detach(), self._live)
            for kind, places in kinds:
                if len(places) > 1 or kind not in self._audited:
                    rows = designs.tensor.detach()[np.resize(places, max(len(places), 512))]
                    pool = particles.generation.points
                    points = pool[torch.randint(len(pool), (len(rows),))]
                    uniforms = torch.rand(len(rows), kind.num_uniforms)
                    kind.audit(rows, points, kind.outcomes(rows, points, uniforms))
            self._designs, self._kinds, self._tables, self._ceilings = designs, kinds, {}, {}
        return self._kinds

    def _classes(self, points: Tensor) -> np.ndarray | None:
        """Indicators of the targets' value, unless it is continuous."""
        prior, roles = self.likelihoods.prior, self.likelihoods.roles
        if set(roles.targets) & prior.integrand.layout.keys():
            if roles.derived:
                raise Declined("continuous and computed targets are mixed")
            return None
        values = prior.integrand.latent_values(points, roles.derived)
        flat = [values[n].reshape(len(points), -1).double() for n in roles.targets + roles.derived]
        labels = keys_of(torch.cat(flat, 1)).unique(return_inverse=True)[1]
        if labels.max() >= _MAX_CLASSES:
            raise Declined("the targets have too many values")
        return one_hot(labels).float().numpy()

    def _build(self, particles: Particles, effort: Effort) -> Draws:
        born, likelihoods = particles.generation, self.likelihoods
        part = slice(None) if born.exact else slice(effort.start, effort.stop)
        points, weights = born.points[part], born.log_weights[part]
        if effort.thinned and not born.exact:
            # One from each stratum. Even steps would meet the pattern of quasi-random draws.
            order, count = points[:, 0].argsort(), effort.thinned
            marks = (torch.arange(count) + torch.rand(count)) / count
            chosen = order[pick(particles.log_weights[part][order], marks)]
            points, weights = points[chosen.view(-1, REPLICATES).T.flatten()], torch.zeros(count)
        spare = -len(points) % REPLICATES
        points = torch.cat([points, points[:1].expand(spare, -1)])
        draws = Draws(points, pad(weights, (0, spare), value=-torch.inf), exact=born.exact)
        if not likelihoods.nuisances:
            return draws
        labels = self._classes(points)
        if labels is not None:
            return replace(draws, labels=labels)
        form, targets = likelihoods.prior.integrand, likelihoods.roles.targets
        if set(targets) & form.carried.keys():
            raise Declined("discrete and continuous targets are mixed")
        asked = torch.zeros(particles.history.dim, dtype=torch.bool)
        for name in targets:
            asked[form.layout[name]] = True
        groups = max(len(points) // _DRAWS_PER_GROUP // REPLICATES, 1) * REPLICATES
        members = effort.members
        return Draws(*nested(particles.history, born, part, asked, groups, members), members)

    def _weighted(self, particles: Particles, effort: Effort) -> tuple[Draws, Tensor]:
        """The draws for an effort, and their log weights now."""
        born, span = particles.generation, (effort.start, effort.stop)
        if born is not self._generation:
            self._generation, self._draws, self._audited = born, {}, set()
            self._tables, self._ceilings = {}, {}
        key = (
            *span,
            effort.members,
            effort.thinned,
            int(particles.counts.sum()) * bool(effort.thinned),
        )
        if key not in self._draws:
            torch.default_generator.manual_seed(derive_seed(self._seed, *key))
            self._draws[key] = self._build(particles, effort)
        draws = self._draws[key]
        if draws.members > 1:
            before = pad(born.counts, (0, len(particles.counts) - len(born.counts)))
            since = particles.history.evaluate(draws.points, (particles.counts - before)[None])[1]
            return draws, draws.log_weights + since
        if effort.thinned and not born.exact:
            return draws, draws.log_weights
        weights = particles.log_weights[slice(None) if born.exact else slice(*span)]
        spare = len(draws.points) - len(weights)
        return draws, pad(weights, (0, spare), value=-torch.inf) if spare else weights

    def rows(self, designs: Designs, particles: Particles, effort: Effort) -> int:
        """How many outcomes a table of all the designs has."""
        return sum(
            len(places) * kind.num_rows(effort.outcomes)
            for kind, places in self.kinds(designs, particles)
        )

    def ceilings(
        self, designs: Designs, particles: Particles, results: Results | None, budget: Budget
    ) -> np.ndarray:
        """About the most that each design could tell.

        It is infinite if the outcome has no moments, and NaN if there was no time for it.
        """
        self._weighted(particles, Effort(0, REPLICATES, 0))
        born, found = particles.generation, np.full(len(designs), np.inf)
        part = slice(None) if born.exact else slice(_CEILING_DRAWS)
        points, weights = born.points[part], particles.log_weights[None, part]
        weights = weights + results.log_likelihoods(points) if results else weights
        for kind, places in self.kinds(designs, particles):
            if kind.elements and len(points) * len(places) * 3 <= _KEPT_CELLS:
                if kind not in self._ceilings:
                    self._ceilings[kind] = Ceilings(kind, designs.tensor.detach()[places], points)
                found[places] = self._ceilings[kind].under(weights, budget)
        return found

    def scores(
        self,
        designs: Designs,
        chosen: np.ndarray,
        particles: Particles,
        effort: Effort,
        keep: bool,
        results: Results | None = None,
    ) -> Scores:
        """Those of the `chosen` designs, which are in ascending order. Tables may be kept.

        They are averaged over any `results` of pending experiments.
        """
        tensor = designs.tensor.detach()
        if effort.thinned and not self.knows(designs):
            kinds = self.likelihoods.kinds(designs.model, tensor, self._live)
        else:
            kinds = self.kinds(designs, particles)
        if effort.thinned and all(self._only_spaced(kind) for kind, _ in kinds):
            effort = replace(effort, thinned=effort.thinned // 2)
        draws, weights = self._weighted(particles, effort)
        cases = [*weights + results.log_likelihoods(draws.points)] if results else [weights]
        shares, drawn = (results.shares.numpy(), results.drawn) if results else (np.ones(1), 1)
        parts, order, keep = [], [], (keep or len(chosen) == 1) and not effort.thinned
        for kind, places in kinds:
            places = (
                np.intersect1d(places, chosen, assume_unique=True) if len(kinds) > 1 else chosen
            )
            rows = kind.num_rows(_USUAL_NODES if self._live else effort.outcomes)
            step = max(_TABLE_CELLS // (rows * len(draws.points)), 1)
            for start in range(0, len(places), step):
                some = places[start : start + step]
                for own, table in self._kept(kind, tensor[some], draws, effort, keep):
                    order.append(some[own])
                    parts.append(averaged([*map(table.scores, cases)], shares, drawn))
        if len(parts) == 1 and np.array_equal(order[0], chosen):
            return parts[0]
        back = np.concatenate(order).argsort()
        return Scores(*(np.concatenate(column)[back] for column in zip(*parts)))

    def _only_spaced(self, kind: Likelihood) -> bool:
        """Whether spacings take the place of a table. They rank as well on half the draws."""
        tabled = kind.states is not None or self.likelihoods.nuisances or quadrature.takes(kind)
        return not tabled and spacings.is_one_number(kind)

    def _kept(
        self, kind: Likelihood, designs: Tensor, draws: Draws, effort: Effort, keep: bool
    ) -> _Parts:
        key = kind, effort, designs.numpy().tobytes()
        parts = self._tables.get(key)
        if parts is None:
            seed = derive_seed(self._seed, effort.start, effort.stop, effort.outcomes)
            torch.default_generator.manual_seed(seed)
            audit = kind not in self._audited and not effort.thinned
            parts = self._made(kind, designs, draws, effort, seed, audit)
            self._audited |= {kind} if audit else set()
            held = (table.cells for each in (parts, *self._tables.values()) for _, table in each)
            if keep and sum(held) <= _KEPT_CELLS:
                self._tables[key] = parts
        return parts

    def _made(
        self,
        kind: Likelihood,
        designs: Tensor,
        draws: Draws,
        effort: Effort,
        seed: int,
        audit: bool,
    ) -> _Parts:
        """For each design, the first that serves: a sum, a grid, spacings or sampled outcomes."""
        rest, logs = np.arange(len(designs)), listed(kind, designs, draws, audit)
        if logs is not None:
            return [(rest, Table(logs, draws, summed=True))]
        parts: _Parts = [*quadrature.tables(kind, designs, draws, audit)] if self._live else []
        for own, _ in parts:
            rest = np.setdiff1d(rest, own)
        if not len(rest):
            return parts
        torch.default_generator.manual_seed(seed)
        spaced, gap = None, np.inf
        if self._live and spacings.takes(kind, draws):
            rough = bool(effort.thinned)
            spaced = spacings.Spacings(kind, designs[rest], draws, seed, audit, rough)
            found = spaced.first
            if found.value.max() > _SPACED[effort.start > 0]:
                return [*parts, (rest, spaced)]
            gap = (found.upper - found.lower).max()
        torch.default_generator.manual_seed(seed)
        step, tables = max(_TABLE_CELLS // (effort.outcomes * len(draws.points)), 1), []
        for own in np.split(rest, range(step, len(rest), step)):
            table = Table(sampled(kind, designs[own], draws, effort.outcomes, seed), draws, False)
            if (
                spaced
                and ((found := table.scores(draws.log_weights)).upper - found.lower).max() > gap
            ):
                return [*parts, (rest, spaced)]  # Some rare outcomes are precise.
            tables.append((own, table))
        return [*parts, *tables]
