"""The estimators that sample: nested Monte Carlo, mixture importance sampling and annealing.

The mixture estimator is MNIS, of Long, "Multimodal Information Gain in Bayesian Design of
Experiments". With any proposal, the upper bound has the form of VNMC, which Pyro's `vnmc_eig`
documents and credits to Foster et al., arXiv:1903.05480.
"""

from dataclasses import dataclass, field, replace

import torch

from pyro_mmeig.methods.nested.evidence import (
    MANY,
    Estimator,
    Evidence,
    Truth,
    bracket,
    gaps,
    held_elements,
    search_seconds,
)
from pyro_mmeig.numerics.annealing import TUNING_STEPS, anneal
from pyro_mmeig.numerics.importance import from_prior
from pyro_mmeig.numerics.modes import Search
from pyro_mmeig.numerics.posteriors import Posteriors
from pyro_mmeig.numerics.proposal import Proposal
from pyro_mmeig.numerics.uniforms import side_stream

# A sample whose bounds are this many nats apart was not covered by its proposal.
UNCOVERED = 3.0


@dataclass(frozen=True)
class PriorSampling(Estimator):
    """The prior as proposal. `textbook` reports the usual, upward biased, estimate."""

    draws: int
    textbook: bool = False
    name = "nmc"

    def seconds(self, posteriors: Posteriors) -> float:
        return posteriors.cost.table(MANY, self.draws) / MANY

    def elements(self, posteriors: Posteriors) -> int:
        return self.draws if posteriors.shared_prior else held_elements(posteriors.dim, self.draws)

    def __call__(self, posteriors: Posteriors, truth: Truth) -> Evidence:
        before = posteriors.tally.nonfinite
        weighted = from_prior(posteriors, self.draws, truth.log_likelihood)
        evidence = bracket(weighted, truth, independent=False)
        evidence.counts["undefined_prior_draws"] = posteriors.tally.nonfinite - before
        if self.textbook:
            evidence.value = weighted.lower
        return evidence


@dataclass(frozen=True)
class Importance(Proposal, Estimator):
    """The paper's Algorithm 2; with `one_mode`, Laplace importance sampling.

    With `patch`, a sample whose own mode was missed gets its value, but not its bounds, from a
    second search that also starts at the generating parameter. If `even`, light modes get far more
    than their share of the draws.
    """

    search: Search = field(kw_only=True)
    patch: bool = False
    even: bool = False

    @property
    def name(self) -> str:
        return "lais" if self.one_mode else "mnis"

    def seconds(self, posteriors: Posteriors) -> float:
        weighing = posteriors.cost.density(MANY * self.draws, 0) / MANY
        mixing = posteriors.steps.mixture_seconds(
            self.pieces, self.draws + self.pieces, posteriors.dim
        )
        return search_seconds(self.search, posteriors) + (1 + self.refits) * (weighing + mixing)

    def elements(self, posteriors: Posteriors) -> int:
        return held_elements(posteriors.dim, self.draws, self.pieces)

    def for_quantiles(self, draws: int) -> Estimator:
        return replace(self, draws=max(self.draws, draws), patch=False) if draws else self

    def for_variances(self) -> Estimator:
        search = replace(self.search, far=self.search.most > self.search.first)
        return replace(self, search=search, even=True)

    def __call__(self, posteriors: Posteriors, truth: Truth) -> Evidence:
        with side_stream():
            modes = self.search(posteriors)
        modes = replace(modes, mixture=modes.mixture.evened()) if self.even else modes
        weighted = self.weigh(posteriors, modes, truth.points)
        evidence = bracket(weighted, truth)
        evidence.stats["modes"], evidence.counts = modes.mixture.sizes.double(), modes.counts
        if self.one_mode:
            evidence.value = weighted.lower
        if self.patch and len(missed := (gaps(evidence) > UNCOVERED).nonzero()[:, 0]):
            few = posteriors.subset(missed)
            modes = replace(self.search, most=self.search.first)(few, truth.points[missed])
            patched = self.weigh(few, modes, None).lower
            evidence.value[missed] = torch.minimum(patched, weighted.upper[missed])
        return evidence


@dataclass(frozen=True)
class Annealed(Estimator):
    """Annealed importance sampling from the prior."""

    steps: int
    chains: int
    name = "annealed"

    def seconds(self, posteriors: Posteriors) -> float:
        return (self.steps + TUNING_STEPS) * posteriors.cost.density(MANY * self.chains, 1) / MANY

    def __call__(self, posteriors: Posteriors, truth: Truth) -> Evidence:
        return bracket(anneal(posteriors, self.steps, self.chains, truth.points), truth)


@dataclass(frozen=True)
class Summed(Estimator):
    """A term with nothing continuous to integrate."""

    name = "exact"

    def __call__(self, posteriors: Posteriors, truth: Truth) -> Evidence:
        return Evidence(truth.log_likelihood, truth.log_likelihood, truth.log_likelihood)
