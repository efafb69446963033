"""A study's particles, as a function of its seed and its rounds alone."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.errors import Declined, Disagreement, EIGError
from pyro_mmeig.estimation.verdict import posterior_faults
from pyro_mmeig.inference.data import Posterior, as_written, described
from pyro_mmeig.inference.history import History
from pyro_mmeig.inference.likelihoods import (
    Likelihood,
    Likelihoods,
    fleeting_numbers,
    lasting,
    on_a_grid,
)
from pyro_mmeig.inference.particles import Particles, evenly, rehearse
from pyro_mmeig.inference.peaks import find_peaks
from pyro_mmeig.inference.pending import Future, with_experiment
from pyro_mmeig.marginals import BySite, marginals
from pyro_mmeig.methods.reuse.live import ParticleSamples
from pyro_mmeig.methods.reuse.scorer import Scorer
from pyro_mmeig.model.checks.agreement import agree
from pyro_mmeig.model.designs import spread_over
from pyro_mmeig.model.examine import examine
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.model.history import Round
from pyro_mmeig.model.rewrites.gridded import TooCoarse
from pyro_mmeig.model.rewrites.unfold import whole_names
from pyro_mmeig.model.runner import Runner
from pyro_mmeig.model.sites import DESIGN
from pyro_mmeig.model.structured import Designs, specialised
from pyro_mmeig.runtime.budget import Budget
from pyro_mmeig.runtime.sandbox import derive_seed
from pyro_mmeig.study.observations import Entry, checked_outcomes
from pyro_mmeig.study.refit import Setup
from pyro_mmeig.study.surprise import SIMULATED, UNLIKELY, surprises

_DRAWS = 4096
# For `posterior`: draws, starts of each sort, and the tolerance and iterations of a search.
_FINAL_DRAWS, _FINAL_STARTS, _TOLERANCE, _ITERATIONS = 2**15, 64, 1e-7, 100
# Rounds before the first search for lost modes. Until then the draws are dense enough.
_FIRST_SEARCH = 12
# Rounds at which the model is shown to be unchanged, when nobody is waiting.
THOROUGH = 16
# A reading is examined if its log density is this much lower than is usual in so many rounds.
_LOWER, _COMPARED = 3.0, 16
# Draws at which the grid for a round's own latent is checked.
_ON_THE_GRID = 32
# How many times the nodes it gets once a round has found it too coarse.
_FINE_GRID = 4


def _search_is_due(rounds: int) -> bool:
    """After 12, 16, 24, 32, 48, ... rounds, so that searches cost the same for each round."""
    return rounds >= _FIRST_SEARCH and rounds // (rounds & -rounds) in (1, 3)


@dataclass(frozen=True)
class _Checkpoint:
    """Densities on which the particles rest, by which a change in the model shows."""

    kind: Likelihood
    design: Tensor
    outcomes: Values
    point: Tensor
    densities: Tensor

    def holds(self) -> bool:
        try:
            now = self.kind.plain(self.design, self.outcomes, self.point)
        except Exception:  # The model that made the checkpoint did not fail here.
            return False
        return bool(agree(now, self.densities).all())


class _Sampler:
    """An SMC sampler that takes in one round after another. Any method may raise `Declined`."""

    def __init__(self, likelihoods: Likelihoods, seed: int) -> None:
        self.likelihoods, self.rounds, self._seed = likelihoods, 0, seed
        self.scorer = self._scorer()
        self._foreseen: tuple[list[Any], list[tuple[Future, Scorer]]] = [], []
        if likelihoods.prior.compiled:
            rehearse(likelihoods.prior.steps)
        self.reseed()
        self.particles = Particles.from_prior(History(likelihoods), _DRAWS)
        self.first_evidence = self.particles.log_evidence
        self._checkpoints: list[_Checkpoint] = []
        self._forecasts: list[float] = []  # The log density of each round given the earlier ones.

    def reseed(self) -> None:
        torch.default_generator.manual_seed(derive_seed(self._seed, self.rounds))

    def kind(self, one: Designs) -> Likelihood:
        """The kind of the first of some designs."""
        return self.likelihoods.kinds(one.model, one.tensor[:1].detach(), apart=True)[0][0]

    def runner(self, one: Designs) -> Runner:
        """The model at one design."""
        runner = self.kind(one).density.runner
        return runner.at(one.tensor[0].detach().to(runner.design.dtype))

    def _checkpoint(
        self, kind: Likelihood, design: Tensor, outcomes: Values, table: Tensor
    ) -> _Checkpoint:
        """That of a result, given its log likelihood at every draw."""
        born, finite = self.particles.generation, np.flatnonzero(np.isfinite(table.numpy()))
        index = int(finite[self.rounds % len(finite)]) if len(finite) else 0
        densities = torch.stack([born.log_prior[index], table[index]])
        return _Checkpoint(kind, design, outcomes, born.points[index], densities)

    def watch(self, designs: Designs) -> None:
        """Before any round, take a checkpoint from a design that is only being considered."""
        if not self._checkpoints:
            kind, design = self.kind(designs), designs.tensor[0].detach()
            sites = kind.density.runner.survey.sites
            examples = {name: sites[name].example for name in self.likelihoods.roles.outcomes}
            table = self.particles.table(kind, design, examples)
            self._checkpoints.append(self._checkpoint(kind, design, examples, table))

    def current(self, count: int = 1) -> bool:
        """Whether the model still gives the densities of the latest round, and of some others."""
        step = -(-len(self._checkpoints) // count) or 1
        return all(checkpoint.holds() for checkpoint in self._checkpoints[::-step])

    def advance(self, one: Designs, outcomes: Values) -> None:
        """Take in one more round."""
        kind, design = self.kind(one), one.tensor[0].detach()
        sites = kind.density.runner.survey.sites
        if set(outcomes) != set(self.likelihoods.roles.outcomes):
            raise Declined("a round has other outcomes than the first")
        outcomes = {n: outcomes[n].to(sites[n].example) for n in self.likelihoods.roles.outcomes}
        reweighted, table = self.particles.after(kind, design, outcomes)
        checkpoint = self._checkpoint(kind, design, outcomes, table)
        self.rounds, self._foreseen = self.rounds + 1, ([], [])
        self.reseed()
        self._forecasts.append(reweighted.log_evidence - self.particles.log_evidence)
        # What the draws take for an outlier may be the first sign of another mode.
        doubted = kind.forgiving and (self.rounds < _FIRST_SEARCH or self._unusual())
        self.particles = reweighted.refreshed(doubted or _search_is_due(self.rounds))
        self._checkpoints.append(checkpoint)
        if kind.gridded:  # As the posterior moves, earlier readings may come to lie in a tail.
            self._check_grid(self._checkpoints[0 if _search_is_due(self.rounds) else -1 :])
        if self.particles.history.undefined:  # The full estimator counts and reports these.
            raise Declined("the likelihood is undefined at some draws")

    def _check_grid(self, rounds: Sequence[_Checkpoint]) -> None:
        count = max(_ON_THE_GRID // len(rounds), 4)
        points = self.particles.generation.points[evenly(self.particles.log_weights, count)]
        for past in rounds:
            outcomes = {n: value.expand(count, *value.shape) for n, value in past.outcomes.items()}
            past.kind.check_grid(past.design.expand(count, *past.design.shape), points, outcomes)

    def futures(self, pending: Sequence[Designs]) -> list[tuple[Future, Scorer]]:
        """What may come of some experiments. Those of the last call are not simulated again."""
        if not pending:
            return [(Future(self.particles), self.scorer)]
        experiments = [(self.kind(one), one.tensor[0].detach()) for one in pending]
        keys = [(kind, design.double().numpy().tobytes()) for kind, design in experiments]
        known, futures = self._foreseen
        if not known or known != keys[: len(known)]:
            known, futures = [], [(Future(self.particles), self.scorer)]
        for place in range(len(known), len(keys)):
            torch.default_generator.manual_seed(derive_seed(self._seed, self.rounds, place))
            scorers = {id(future.particles): scorer for future, scorer in futures}
            futures = [
                (future, scorers.get(id(future.particles)) or self._scorer(place, number))
                for number, future in enumerate(
                    with_experiment([future for future, _ in futures], experiments[place])
                )
            ]
        self._foreseen = keys, futures
        return futures

    def _scorer(self, *path: int) -> Scorer:
        return Scorer(self.likelihoods, derive_seed(self._seed, *path), live=True)

    def _unusual(self) -> bool:
        *earlier, forecast = self._forecasts[-_COMPARED:]
        return not earlier or forecast < statistics.median(earlier) - _LOWER

    def surprises(self, before: Particles) -> list[str]:
        """What to say if the latest round is far from what the draws `before` it foretold."""
        last, forecast = self._checkpoints[-1], self._forecasts[-1]
        kind = last.kind
        if kind.states is not None:
            if forecast + math.log(kind.num_rows(0) / 2) > UNLIKELY:
                return []
            return [
                "The outcome is a surprise: the model gave it less than one chance in a million."
            ]
        if not self._unusual():
            return []
        points = before.generation.points[evenly(before.log_weights, SIMULATED)]
        designs = last.design.expand(SIMULATED, *last.design.shape)
        drawn = kind.outcomes(designs, points, torch.rand(SIMULATED, kind.num_uniforms))
        return surprises(last.outcomes, drawn)


class ParticlePosterior:
    """A `CarriedPosterior` as the particles of an SMC sampler.

    Attributes:
        fleeting: The continuous latents that are new in each round, once the model is examined.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self.fleeting = setup, list[str]()
        self._likelihoods: Likelihoods | None = None
        self._fineness = 1
        self.forget()

    def forget(self) -> None:
        """Start again from the prior."""
        if self._fineness > 1:  # The round that called for it may have gone.
            self._likelihoods, self._fineness = None, 1
        self._state: _Sampler | None = None
        self._declined = ""
        self._described: tuple[Particles, Posterior] | None = None

    @property
    def _sampler(self) -> _Sampler:
        assert self._state is not None, "follow() comes first"
        return self._state

    def _examined(self, near: Designs) -> Likelihoods:
        setup, first = self._setup, near.tensor[0].detach()
        kind, model = specialised(near.model, first)
        others = spread_over(near.tensor) if near.items is None else ()
        runner, roles = examine(model, first, *setup.labels, others)
        self.fleeting = fleeting_numbers(runner, roles)
        runner, roles = on_a_grid(runner, roles, setup.labels[1], self._fineness, others)
        runner.engine, targets = setup.engine, setup.labels[1]
        shared = lasting(runner, roles)
        if setup.chosen.names & set(shared):
            raise Declined("a part of the design that is no tensor chooses a prior")
        if DESIGN in runner.survey.escaped and set(roles.latents) - set(shared):
            raise Declined("the design leaves torch before some latents are drawn")
        if targets is None:
            fleeting = tuple(name for name in roles.latents if name not in shared)
            roles = replace(roles, targets=shared, nuisances=fleeting)
        return Likelihoods(kind, runner, roles, setup.labels, derive_seed(setup.seed, 0, 4))

    def _catch_up(self, rounds: Sequence[Round], near: Designs, checks: int) -> None:
        if self._likelihoods is None:
            self._likelihoods, checks = self._examined(near), 0
        self._state = self._state or _Sampler(
            self._likelihoods, derive_seed(self._setup.seed, 0, 5)
        )
        for past in rounds[self._state.rounds :]:
            self._state.advance(Designs.one(self._setup.model, past.design), past.outcomes)
        self._state.watch(near)
        if checks and not self._state.current(checks):
            self._likelihoods = None
            self.forget()
            self._catch_up(rounds, near, 0)
            if not self._sampler.current(THOROUGH):
                raise Declined("the model's density differs from run to run")

    def follow(self, rounds: Sequence[Round], near: Designs, checks: int) -> None:
        self._rounds = rounds
        try:
            while not self._declined:
                try:
                    self._catch_up(rounds, near, checks)
                    break
                except TooCoarse:
                    if self._fineness == _FINE_GRID:
                        raise
                    self._state, self._likelihoods, self._fineness = None, None, _FINE_GRID
        except (Declined, Disagreement, EIGError) as reason:  # A refit gives any error again.
            self._state, self._likelihoods, self._declined = None, None, str(reason)
        except BaseException:  # An interrupt may have left a round half taken in.
            self.forget()
            raise
        if self._declined:
            raise Declined(self._declined)

    def observe(self, entries: Sequence[Entry]) -> tuple[list[Round], list[str]]:
        rounds, notes, known = list[Round](), list[str](), [*self._rounds]
        for entry in entries:
            with entry.blamed():
                values = checked_outcomes(self._sampler.runner(entry.one), entry.y, scored=True)
            rounds.append(Round(entry.design, values))
        for entry, new in zip(entries, rounds):
            before = self._sampler.particles
            known.append(new)
            self.follow(known, entry.one, 0)
            notes += map(entry.about, self._sampler.surprises(before))
        return rounds, notes

    def samples(self, pending: Sequence[Designs], seed: int, budget: Budget) -> ParticleSamples:
        """The draws on which to choose the next design. Call inside a sandbox."""
        return ParticleSamples(self._sampler.futures(pending), seed, budget)

    def _values(self, particles: Particles) -> Values:
        prior, roles = self._sampler.likelihoods.prior, self._sampler.likelihoods.roles
        values = prior.integrand.latent_values(particles.generation.points, roles.derived)
        return as_written(prior.runner, values)

    def summary(self, level: float) -> BySite:
        continuous = whole_names(list(self._sampler.likelihoods.prior.integrand.layout))
        particles = self._sampler.particles
        return marginals(self._values(particles), particles.log_weights, continuous, level)

    def information(self) -> float:
        particles = self._sampler.particles
        weights, likelihood = particles.log_weights.softmax(0), particles.likelihood
        if self._sampler.likelihoods.roles.past:
            points = particles.generation.points
            likelihood = likelihood - particles.history.evaluate(points, torch.ones(1, 1))[1]
        mean = float(weights @ likelihood.where(weights > 0, 0.0))
        return max(mean - particles.log_evidence + self._sampler.first_evidence, 0.0)

    def described(self) -> Posterior:
        """From a thorough search and more draws. The particles stay as they are."""
        if self._setup.num_starts:
            raise Declined("num_starts fixes the search")
        if self.fleeting:
            raise Declined("the draws lack the latents of each round")
        particles, peaks = self._sampler.particles, None
        if self._described and self._described[0] is particles:
            return self._described[1]
        self._sampler.reseed()
        if not particles.generation.exact:
            count = 2 * _DRAWS if particles.history.moves else _FINAL_DRAWS  # Sweeps are slow.
            particles = particles.renewed(count, _FINAL_STARTS)
        if not (particles.generation.exact or particles.history.moves):
            starts = particles.starts(_FINAL_STARTS)
            peaks = find_peaks(particles.history, particles.counts, starts, _TOLERANCE, _ITERATIONS)
            if peaks is None:
                raise Declined("no search found a mode")
        found = described(
            self._sampler.likelihoods.prior.given({}),
            None if peaks is None else (peaks.mixture, peaks.points),
            self._values(particles),
            particles.log_weights,
            particles.log_evidence,
            particles.effective_size,
        )
        self._described = self._sampler.particles, found
        return found

    def faults(self) -> list[str]:
        return posterior_faults(self._sampler.particles.effective_size)
