"""The problem that a study's next design poses, given its rounds and the pending experiments."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import torch

from pyro_mmeig.design.objective import Objective
from pyro_mmeig.design.result import DesignResult
from pyro_mmeig.design.search import DesignSearch
from pyro_mmeig.errors import Declined, Disagreement, EIGError, logger
from pyro_mmeig.estimation.options import Options
from pyro_mmeig.estimation.problem import Problem
from pyro_mmeig.methods.reuse.live import ParticleSamples
from pyro_mmeig.methods.reuse.method import SampleReuse, check_options
from pyro_mmeig.model.history import Round
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.sites import Model
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.runtime.sandbox import derive_seed, sandbox
from pyro_mmeig.study.posterior import StudyPosterior

# Seconds for a suggestion that integrates over the latents of every past round, unless a limit is
# given. Its cost grows steeply with the rounds.
_PATIENCE = 30.0


class _Mixed(Exception):
    """The particles score a design given the pending ones, and other methods along with them."""


class NextRound(Problem):
    """The problem of a study's next design, among designs like `near`.

    Attributes:
        samples: The study's particles, if they serve. They are the samples to reuse.
    """

    def __init__(
        self,
        posterior: StudyPosterior,
        rounds: Sequence[Round],
        pending: Sequence[Designs],
        near: Designs,
        options: Options,
        seed: int | None,
        reuse: bool = True,
    ) -> None:
        super().__init__(posterior.setup.model, *posterior.setup.labels, options, seed)
        self._posterior, self._rounds, self._pending, self._near = posterior, rounds, pending, near
        self._faults: list[str] = []
        self.samples: ParticleSamples | None = None
        for designs in (near, *pending):
            posterior.meet(rounds, designs)
        setup, particles = posterior.setup, posterior.particles
        try:
            check_options(options)
            if options.engine != setup.engine or not reuse:
                raise Declined("the particles run on another engine, or have declined")
            with sandbox(derive_seed(setup.seed), near.tensor.device):
                particles.follow(rounds, near, 1)
                self.samples = particles.samples(pending, self.seed, self.budget)
            self.memo[SampleReuse] = self.samples
            self._faults, self.first = particles.faults(), SampleReuse
        except (Declined, Disagreement) as reason:
            self.memo[SampleReuse] = str(reason)

    def search(self, objective: Objective) -> DesignSearch:
        """A search whose warning says so if the particles cannot be trusted."""
        search = DesignSearch(self, objective)
        search.notes += self._faults
        return search

    @cached_property
    def _extended(self) -> tuple[Model, Names | None, Names | None]:
        started = [Round(one.record(0), {}) for one in self._pending]
        return self._posterior.setup.posed([*self._rounds, *started], self._near)

    def posed(self) -> tuple[Model, Names | None, Names | None]:
        """The model with the rounds as past data, and with the pending outcomes as its own.

        It is built only if a method needs it.
        """
        if self._pending and self.samples:
            raise _Mixed
        fleeting = self._posterior.particles.fleeting
        if fleeting and self.options.automatic and not self.budget.limited:
            self.options = replace(self.options, max_seconds=_PATIENCE)
            self.budget.limits[0] = _PATIENCE
            self.budget.note = (
                f"The latents {fleeting} are new in each round, which is slow, so the study set "
                f"max_seconds={_PATIENCE:.0f}. Integrate them out of the model to make it quick."
            )
        return self._extended

    def _anew(self, pending: Sequence[Designs], near: Designs) -> "NextRound":
        return NextRound(
            self._posterior, self._rounds, pending, near, self.options, self.seed, False
        )

    def solved(self, choose: Callable[["NextRound"], DesignResult], per_cost: bool) -> DesignResult:
        """The result of a search, whose EIG is what the design adds to the pending ones."""
        if self.samples or not self._pending:
            try:
                return choose(self)
            except _Mixed:
                logger.info("The study's particles declined the pending experiments.")
        if per_cost:
            raise EIGError(
                "per_cost cannot allow for pending experiments with this model or these options, "
                "since the study's draws do not serve. Use budget instead."
            )
        result, last = choose(self._anew(self._pending, self._near)), self._pending[-1]
        before = self._anew(self._pending[:-1], last).search(Objective()).finish(last, 0).estimate
        both = result.estimate
        added = replace(
            both,
            value=both.value - before.value,
            stderr=torch.hypot(both.stderr, before.stderr),
            lower=both.lower - before.upper,
            upper=both.upper - before.lower,
            lower_stderr=torch.hypot(both.lower_stderr, before.upper_stderr),
            upper_stderr=torch.hypot(both.upper_stderr, before.lower_stderr),
            reliable=both.reliable & before.reliable,
        )
        return replace(result, estimate=added)
