"""Nested importance sampling for a population: the shared latents, and then each group alone.

The product of the groups' estimates is unbiased, so both bounds hold. Their errors add up, which
the gap between the bounds shows, so effort follows the number of groups.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from pyro_mmeig.methods.nested.evidence import (
    MANY,
    Estimator,
    Evidence,
    Truth,
    bracket,
)
from pyro_mmeig.methods.population.groups import Grouped
from pyro_mmeig.methods.population.integrals import (
    Integrals,
    find_modes,
    fit_shared,
    integrate,
)
from pyro_mmeig.numerics.importance import Weighted
from pyro_mmeig.numerics.mixture import Mixture
from pyro_mmeig.numerics.posteriors import Posteriors

# Posterior draws that are then handed on, for gradients and variances.
_HANDED_ON = 32
# Newton iterations in typical searches: of a group from afar, and of the shared latents.
_GROUP_ITERATIONS, _SHARED_ITERATIONS = 6, 6
# The most nats that one sample adds to the gap that is blamed on the groups.
_MAX_BLAME = 5.0

# The integrals at shared latents [samples, draws, dim]: whether those are the generating ones, by
# how much the draws of each group are multiplied, and how many of them are picked.
Integrate = Callable[[Tensor, bool, int, int], Integrals]


def joined(parts: Sequence[Evidence]) -> Evidence:
    """The evidence of all the samples in some parts."""

    def together(records: Sequence[Any]) -> dict[str, Any]:
        names = [f.name for f in fields(records[0]) if torch.is_tensor(getattr(records[0], f.name))]
        return {name: torch.cat([getattr(each, name) for each in records]) for name in names}

    weighted = Weighted(**together([part.weighted for part in parts]))
    stats = {name: torch.cat([part.stats[name] for part in parts]) for name in parts[0].stats}
    return replace(parts[0], **together(parts), stats=stats, weighted=weighted)


@dataclass(frozen=True)
class GroupEstimator(Estimator):
    """What the estimators for populations have in common.

    Their `stats` have `group_gap`: that between the bounds at the generating shared latents.

    Attributes:
        shared_starts: Modes of the shared latents that may be found.
        draws: Of the shared latents, and `members` those of each group for each of them.
        refits: Of the proposal for the shared latents.
        keeps: Whether whole posterior draws are wanted.
        alone: With no shared latents to average over, each group gets this many times the draws.
    """

    shared_starts: int
    draws: int
    refits: int
    members: int
    keeps: bool
    name, alone = "grouped", 4

    def elements(self, posteriors: Posteriors) -> int:
        """It works through its draws in blocks."""
        return 2 * self.draws * posteriors.dim

    def for_quantiles(self, draws: int) -> Estimator:
        return replace(self, draws=max(self.draws, draws // 2))

    def _points(self, groups: Grouped, shared: Tensor, local: Tensor) -> Tensor:
        """[samples, draws, dim] from `shared` in that order and `local` [dim, groups, rows]."""
        if not self.keeps:
            return shared
        points = shared.new_empty(*shared.shape[:2], groups.dim)
        points[..., groups.shared] = shared
        points[..., groups.local] = local.permute(2, 0, 1).unflatten(0, shared.shape[:2])
        return points

    def _alone(self, groups: Grouped, integrate: Integrate) -> Evidence:
        even = torch.zeros(groups.size, _HANDED_ON, device=groups.device)
        nothing = even[..., None][..., :0]
        copies = max(self.alone, 2 * _HANDED_ON * self.keeps // self.members)
        found = integrate(nothing[:, :1], True, copies, _HANDED_ON * self.keeps)
        lower, upper = found.fresh + found.rest, found.counted + found.rest
        points = self._points(groups, nothing, found.picks.mT.flatten(2))
        value = upper - ((upper - lower) / 2).clamp(max=3.0)
        weighted = Weighted(points, even, even, even[:, 0])
        return Evidence(value, lower, upper, found.surprise, weighted=weighted)

    def _weighted(self, groups: Grouped, proposal: Mixture, integrate: Integrate) -> Weighted:
        shared = proposal.place(*proposal.draw(self.draws))
        found = integrate(shared, False, 1, int(self.keeps))
        likelihood = found.fresh.view(groups.size, -1)
        weights = likelihood + found.rest.view_as(likelihood) - proposal.log_prob(shared)
        points = self._points(groups, shared, found.picks.flatten(2))
        return Weighted(points, weights, likelihood, weights[:, 0])

    def _combined(
        self, groups: Grouped, truth: Truth, proposal: Mixture, integrate: Integrate
    ) -> Evidence:
        drawn, own = (
            self._weighted(groups, proposal, integrate),
            truth.points[:, None, groups.shared],
        )
        found = integrate(own, True, 1, 0)
        weight = found.counted + found.rest - proposal.log_prob(own)[:, 0]
        drawn = replace(drawn, own_weight=weight)
        evidence = bracket(drawn, Truth(truth.points, found.counted))
        # The prior's surprise has mean zero too. With both, little but entropy varies.
        shared = drawn.points[..., groups.shared] if self.keeps else drawn.points
        prior = drawn.log_weights - drawn.log_likelihood + proposal.log_prob(shared)
        surprise = replace(drawn, log_likelihood=prior).likelihood_surprise(found.rest)
        assert evidence.control is not None
        evidence.control = torch.stack([evidence.control, surprise], 1)
        gap = (found.counted - found.fresh).nan_to_num(_MAX_BLAME)
        evidence.stats["group_gap"] = gap.clamp(max=_MAX_BLAME)
        return evidence


@dataclass(frozen=True)
class GroupImportance(GroupEstimator):
    """Proposals around modes, which Newton's method finds.

    Attributes:
        starts: Searches in each group.
        wide: The share of a group's draws that are defensive, if groups are few.
    """

    starts: int
    wide: float

    def seconds(self, posteriors: Posteriors) -> float:
        assert isinstance(posteriors, Grouped)
        sizes = len(posteriors.local), len(posteriors.shared)
        local, shared = ((n + 1) * (n + 2) // 2 for n in sizes)
        finding = self.starts * _GROUP_ITERATIONS * local
        fitting = self.shared_starts * (2 * finding + _SHARED_ITERATIONS * (shared + 3) * local)
        weighing = (1 + self.refits) * self.draws * (2 * local + self.members)
        rows = fitting + weighing if sizes[1] else finding + self.alone * self.members
        return posteriors.group_seconds(MANY * rows) / MANY

    def __call__(self, posteriors: Posteriors, truth: Truth) -> Evidence:
        assert isinstance(posteriors, Grouped)
        groups, owners = posteriors, torch.arange(posteriors.size, device=posteriors.device)
        if len(groups.shared):
            centres, modes = fit_shared(groups, self.shared_starts, self.starts)
        else:
            modes = find_modes(groups, truth.points[:, :0].T, owners, self.starts)
        # Where modes are Gaussian, defensive draws are all the error, so few groups get one.
        wide = min(self.wide, self.members / 4 / groups.count)

        def at(shared: Tensor, exact: bool, copies: int, picks: int) -> Integrals:
            """Each row starts from the modes at its nearest centre."""
            near, whose = modes, owners.repeat_interleave(shared.shape[1])
            if len(groups.shared):
                near = modes.rows(whose * self.shared_starts + centres.likeliest(shared).flatten())
            own = truth.points.T[groups.local] if exact else None
            effort = copies * self.members, wide
            return integrate(groups, shared.flatten(0, 1).T, whose, near, *effort, own, picks)

        if len(groups.shared):
            proposal = centres
            for _ in range(self.refits):
                drawn = self._weighted(groups, proposal, at)
                weights = (
                    drawn.log_weights.softmax(1).nan_to_num(0.0) * drawn.effective_size[:, None]
                )
                shared = drawn.points[..., groups.shared] if self.keeps else drawn.points
                proposal = proposal.refitted(proposal.moments(shared, weights))
            evidence = self._combined(groups, truth, proposal, at)
        else:
            evidence = self._alone(groups, at)
        evidence.stats["modes"] = modes.real.sum(1).double().mean(0).view(groups.size, -1).mean(1)
        return evidence
