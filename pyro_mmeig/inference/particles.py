"""Weighted draws that follow a posterior from round to round.

This is iterated batch importance sampling (IBIS) with adaptive tempering, as in the `smc_samplers`
module of Chopin's library `particles`.

Between renewals a round only reweights them. A renewal resamples them and makes Metropolis moves
on the whole history, so no error of an earlier approximation is built on. They follow a flattened
posterior, which keeps draws in light modes: those set a standard deviation, and may come back.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pyro_mmeig.errors import Declined
from pyro_mmeig.inference.history import IMPOSSIBLE, History, result_key
from pyro_mmeig.inference.likelihoods import Likelihood
from pyro_mmeig.inference.peaks import Peaks, find_peaks
from pyro_mmeig.inference.proposal import Blend, Proposal, crossed
from pyro_mmeig.inference.sweeps import swept
from pyro_mmeig.model.checks.densities import edge_hits
from pyro_mmeig.model.discrete import combinations, keys_of
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.numerics.mixture import pick
from pyro_mmeig.numerics.steps import Steps
from pyro_mmeig.numerics.uniforms import REPLICATES, sobol, standard_normal

# Shares of effective draws: at which they are renewed, below which that takes several stages and
# a search, and that flattening must leave.
THIN, _COLLAPSED, _FLATTENED = 0.25, 0.08, 0.6
# Powers of the likelihood that the draws may follow.
_FLATTENINGS = (0.25, 0.35, 0.5, 0.65, 0.8)
# Sweeps of moves end when this share of the draws has moved, or at the most.
_MOVED, _MAX_SWEEPS = 0.85, 12
# They go on while one draw has more than this share as its copies.
_COPIES = 0.005
# And while the draws lack this much mass where the proposals are so many times too few.
_LACKING, _HEAVY = 0.004, 2.0
_MAX_STAGES = 200
# Results whose likelihoods a generation remembers.
_KEPT_TABLES = 128
# The share of prior draws that may have been rounded to one extreme value.
_ROUNDED = 0.005
# A search climbs from the likeliest few of many prior draws, from plain ones, and from the draws.
_SCREENED, _STARTS, _ITERATIONS = 2048, 8, 20
# Stages after which tempering looks for a posterior that lies beyond all its draws, and the starts
# and iterations of that search.
_LEAPS, _LEAP_STARTS, _LEAP_ITERATIONS = (4, 12, 36, 108), 32, 100
# Points with other discrete values that are screened, and the weight from which one is missed.
_REDRAWN, _MISSED = 512, 1e-3
# Points that are scattered to find the peaks of single results, their spread in widths of the
# prior, and the results that they are tried on.
_SCATTERED, _SCATTER, _FITTED = 2**15, 1.5, 8
# The share of proposals that go to the modes that a search found.
_FOUND = 0.3


def effective_share(log_weights: Tensor) -> float:
    """The effective number of some draws, as a share of all."""
    return 1 / float(log_weights.softmax(0).square().sum()) / len(log_weights)


def evenly(weights: Tensor, count: int) -> Tensor:
    """Systematic resampling by log `weights`. Copies of a draw stay side by side."""
    return pick(weights, (torch.arange(count) + torch.rand(())) / count)


@cache
def rehearse(steps: Steps) -> None:
    """Use the loops of a renewal once, so that no later trial waits for them to be compiled."""
    points, precision = torch.eye(2), torch.eye(2).repeat(2, 1, 1)
    proposal = Proposal.of(points, torch.full([2], 0.5), points, 2, steps)
    proposal.log_prob(proposal.draw(2))
    steps.cluster(points[None], torch.zeros(1, 2), precision[None], torch.arange(2)[None])
    steps.factor(points, precision)
    steps.eigh(precision)


def _lagging(proposed: Tensor, held: Tensor) -> bool:
    """Whether independent proposals show mass that the draws lack, from the log weights of both."""
    heavy = proposed.logsumexp(0) - math.log(len(proposed) / _HEAVY)
    mass = float(proposed.softmax(0)[proposed > heavy].sum())
    lack = mass - float((held > heavy).double().mean())
    return effective_share(proposed) > THIN and lack > _LACKING + mass / 4


def _stacked(*powers: Tensor) -> Tensor:
    return torch.stack([pad(each, (0, max(map(len, powers)) - len(each))) for each in powers])


@dataclass(frozen=True, eq=False)
class Generation:
    """Draws from one renewal to the next.

    Attributes:
        points: [draws, columns], in `REPLICATES` blocks that are nearly independent.
        powers: Those of the history that they follow.
        followed: The log likelihood [draws] at those powers.
        log_scale: The log evidence at those powers.
        counts: The powers of the posterior at the renewal, and `log_weights` their weights then.
        prior_draws: Kept for searches and for discrete values.
        exact: Whether the points are all the values that the latents can take.
    """

    points: Tensor
    log_prior: Tensor
    powers: Tensor
    followed: Tensor
    log_scale: float
    counts: Tensor
    log_weights: Tensor
    prior_draws: Tensor
    exact: bool = False

    @cached_property
    def tables(self) -> dict[tuple[Likelihood, bytes], Tensor]:
        """The log likelihoods of listed results so far, since those tend to come again."""
        return {}

    @cached_property
    def originals(self) -> Tensor:
        """For each point, a number that it shares only with its copies."""
        return keys_of(self.points).unique(return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Particles:
    """A generation, weighted for the posterior whose powers are `counts`."""

    history: History
    generation: Generation
    counts: Tensor
    likelihood: Tensor

    @classmethod
    def from_prior(cls, history: History, count: int) -> "Particles":
        """Draws given the model's own data, if it has any."""
        prior, exact = history.prior, not (history.dim or history.moves)
        if exact:
            sites = [prior.runner.survey.sites[name] for name in prior.free]
            points = prior.coordinates(combinations(sites))
        else:
            seed = int(torch.randint(2**62, ()))
            uniforms = sobol(seed, 0, count, prior.prior.num_uniforms, prior.device)
            blocks = uniforms.unflatten(0, (-1, REPLICATES)).transpose(0, 1).flatten(0, 1)
            points = prior.prior.from_uniforms(blocks)[0]
        counts = torch.ones(1)
        density, own = history.evaluate(points, counts[None], audit=True)
        if not exact and not density.isfinite().all():
            raise Declined("the prior's density is not finite at its own draws")
        if edge_hits(points[:, : history.dim]).any(1).double().mean() > _ROUNDED:
            raise Declined("some prior draws round to the edge of their support")
        followed = -density - math.log(len(points)) if exact else torch.zeros_like(own)
        born = Generation(
            points, density, 0 * counts, followed, 0.0, counts, own - followed, points, exact
        )
        return cls(history, born, counts, own).refreshed(search=False)

    @cached_property
    def log_weights(self) -> Tensor:
        """Unnormalised."""
        return self.likelihood - self.generation.followed

    @cached_property
    def log_evidence(self) -> float:
        """The log probability of all the data."""
        total = float(self.log_weights.logsumexp(0))
        return self.generation.log_scale + total - math.log(len(self.likelihood))

    @cached_property
    def effective_size(self) -> float:
        """How many equally weighted draws these are worth. Copies count as one."""
        if self.generation.exact:
            return math.inf
        if not self.history.dim:  # Independent draws of discrete values repeat too.
            return effective_share(self.log_weights) * len(self.likelihood)
        weights = self.generation.originals.bincount(self.log_weights.softmax(0))
        return 1 / float(weights.square().sum())

    def table(self, kind: Likelihood, design: Tensor, outcomes: Values) -> Tensor:
        """The log likelihood of a result at each draw."""
        rows = kind.given(design[None], {name: value[None] for name, value in outcomes.items()})
        table = rows.log_likelihood_table(self.generation.points[None], watched=False)[0]
        self.history.undefined += rows.tally.nonfinite
        return table

    def after(
        self, kind: Likelihood, design: Tensor, outcomes: Values
    ) -> tuple["Particles", Tensor]:
        """The same draws with one more result, and its `table`."""
        known, key = self.generation.tables, (kind, result_key(design, outcomes))
        table = known[key] if key in known else self.table(kind, design, outcomes)
        if kind.states is not None and len(known) < _KEPT_TABLES and not self.history.undefined:
            known[key] = table
        place = self.history.place(kind, design, outcomes)
        counts = pad(self.counts, (0, max(place + 1 - len(self.counts), 0)))
        counts[place] += 1
        total = self.likelihood + table.clamp(min=IMPOSSIBLE)
        return Particles(self.history, self.generation, counts, total), table

    def refreshed(self, search: bool) -> "Particles":
        """These draws, or new ones if they have thinned out or it is time to `search`."""
        if not self.log_weights.max() > IMPOSSIBLE / 2:
            raise Declined("the data are impossible at every draw")
        if self.generation.exact:
            return self
        share = effective_share(self.log_weights)
        if self.history.moves:
            return self if share > THIN and not search else self.renewed(len(self.likelihood), 0)
        if share > THIN and not search and not self._misses_a_value:
            return self
        search = search or share < _COLLAPSED or self._scarce
        return self.renewed(len(self.likelihood), _STARTS * search)

    @cached_property
    def _scarce(self) -> bool:
        choices = self.history.choices
        weights = self.log_weights.softmax(0) if choices.count else None
        return weights is not None and choices.any_scarce(self.generation.points, weights)

    def _other_values(self, count: int) -> Tensor:
        """Starts with discrete values that the draws may lack: the likeliest point of each."""
        born, choices, dim = self.generation, self.history.choices, self.history.dim
        own = born.points[evenly(self.log_weights, _REDRAWN)]
        own[::4] = born.prior_draws[torch.randint(len(born.prior_draws), (_REDRAWN // 4,))]
        halves = own[torch.randperm(_REDRAWN)].chunk(2)
        pool = torch.cat([choices.redrawn(*pair) for pair in zip(halves, (1, choices.count))])
        order = self.history.evaluate(pool, self.counts[None]).sum(0).argsort(descending=True)
        inverse = keys_of(pool[order, dim:]).unique(return_inverse=True)[1]
        first = np.sort(np.unique(inverse.numpy(), return_index=True)[1])
        return pool[order[first[:count]]]

    @cached_property
    def _misses_a_value(self) -> bool:
        """Whether some discrete values have far more of the posterior than of the draws."""
        if not self._scarce:
            return False
        own, dim = self.generation.points, self.history.dim
        starts = torch.cat([self._other_values(2 * _STARTS), own[evenly(self.log_weights, 2)]])
        peaks = find_peaks(self.history, self.counts, starts, 0.05, _ITERATIONS)
        if peaks is None:
            return False
        holds = keys_of(peaks.points[:, dim:])[:, None] == keys_of(own[:, dim:])
        held = holds.double() @ self.log_weights.softmax(0)
        return bool((peaks.mixture.log_weight[0].exp() > _MISSED + 2 * held).any())

    def renewed(self, count: int, starts: int, flatten: bool = True) -> "Particles":
        """A new generation of `count` draws, after a search from `starts` points of each sort."""
        state = self
        for stage in range(_MAX_STAGES):
            if state.effective_size >= _COLLAPSED * len(state.likelihood):
                break
            leaps = stage in _LEAPS and not self.history.moves
            state = (leaps and state._leapt()) or state._bridged()
        else:
            raise Declined("tempering takes too many stages")
        if self.history.moves:
            return state._moved(state.counts, state.likelihood, count, None)
        # Flattened data might not outweigh the prior against a rare value.
        power = state._flattening() if flatten and not state._misses_a_value else 1.0
        flattened = power * state.counts, power * state.likelihood
        state = state._moved(*flattened, count, state._found(power, starts) if starts else None)
        # Where prior and data conflict, a flattened posterior lies elsewhere.
        thin = power < 1 and state.effective_size < THIN * count
        return state.renewed(count, starts, flatten=False) if thin else state

    def _bridged(self) -> "Particles":
        """Draws part of the way to the posterior, as far as the weights allow."""
        born, low, high = self.generation, -60.0, 0.0
        for _ in range(14):
            middle = (low + high) / 2
            enough = effective_share(math.exp(middle) * self.log_weights) > THIN
            low, high = (middle, high) if enough else (low, middle)
        # However short the step, draws that are impossible have to go.
        part = math.exp(max(low, -40.0))
        before, after = _stacked(born.powers, self.counts)
        powers = before.lerp(after, part)
        return self._moved(powers, born.followed + part * self.log_weights, len(born.points), None)

    def _leapt(self) -> "Particles | None":
        """Draws around the posterior's modes, if those lie far out and describe it well."""
        born, history, count = self.generation, self.history, len(self.likelihood)
        peaks = find_peaks(history, self.counts, self.starts(_LEAP_STARTS), 0.05, _LEAP_ITERATIONS)
        if peaks is None or torch.equal(
            peaks.points[0].clamp(*born.points.aminmax(dim=0)), peaks.points[0]
        ):
            return None
        proposal = Blend(Proposal.around(peaks, history.prior.steps))
        points = proposal.draw(count)
        prior, likelihood = history.evaluate(points, self.counts[None])
        weights = prior + likelihood - proposal.log_prob(points)
        if not effective_share(weights) > _COLLAPSED:
            return None
        kept, log_scale = evenly(weights, count), float(weights.logsumexp(0)) - math.log(count)
        fields = points[kept], prior[kept], self.counts, likelihood[kept], log_scale, self.counts
        born = Generation(*fields, torch.zeros(count), born.prior_draws)
        return Particles(history, born, self.counts, likelihood[kept])

    def _flattening(self) -> float:
        """The lowest power whose draws could be had from these and would still weigh evenly."""

        def scale(power: float) -> float:
            return float((power * self.likelihood - self.generation.followed).logsumexp(0))

        for power in _FLATTENINGS:
            left = 2 * scale(1.0) - scale(power) - scale(2 - power)
            share = effective_share(power * self.likelihood - self.generation.followed)
            if left > math.log(_FLATTENED) and share > _COLLAPSED:
                return power
        return 1.0

    def starts(self, count: int) -> Tensor:
        """Where to search from: `count` points of each sort."""
        pool = self.generation.prior_draws
        pool = pool[torch.randperm(len(pool))[:_SCREENED]]
        likeliest = self.history.evaluate(pool, self.counts[None])[1].topk(
            min(2 * count, len(pool))
        )
        own = self.generation.points[evenly(self.log_weights / 2, count)]
        others = [self._other_values(2 * count)] if self.history.choices.count else []
        others += [self._best_fits()] if self.history.forgiving else []
        return torch.cat([pool[likeliest.indices], pool[:count], own, *others])

    def _best_fits(self) -> Tensor:
        """Among many points all over the prior, those that best fit each of the latest results."""
        prior, dim = self.generation.prior_draws, self.history.dim
        pool = prior[torch.randint(len(prior), (_SCATTERED,))]
        pool[:, :dim] = _SCATTER * standard_normal(_SCATTERED, dim, device=pool.device)
        latest = one_hot(torch.arange(len(self.counts))[-_FITTED:]).double()
        return pool[self.history.evaluate(pool, latest)[1:].topk(2).indices.flatten()]

    def _found(self, power: float, starts: int) -> Peaks | None:
        powers = power * self.counts
        return find_peaks(self.history, powers, self.starts(starts), 0.05, _ITERATIONS)

    def _moved(
        self, powers: Tensor, followed: Tensor, count: int, found: Peaks | None
    ) -> "Particles":
        """Draws that follow `powers`, at which the present ones have the likelihood `followed`."""
        born, history = self.generation, self.history
        weights, both = followed - born.followed, _stacked(powers, self.counts)
        log_scale = born.log_scale + float(weights.logsumexp(0)) - math.log(len(weights))
        state = torch.stack([born.log_prior, followed, self.likelihood])
        if history.moves:
            chosen = evenly(weights, count)
            moves = swept(history, both, born.points[chosen], state[:, chosen])
            return self._born(*moves, both[0], log_scale)
        steps = history.prior.steps
        fitted = Proposal.of(born.points, weights.softmax(0), born.prior_draws, history.dim, steps)
        around = [(_FOUND * s, part) for s, part in Proposal.around(found, steps)] if found else []
        proposal = Blend([(1 - _FOUND * bool(around), fitted), *around])
        chosen = evenly(weights, count)
        points = born.points[chosen]
        state, moved, jumping = state[:, chosen], torch.zeros(count, dtype=torch.bool), True
        lagging, held = False, None  # The proposal's density at the points, while it is known.
        for sweep in range(_MAX_SWEEPS):
            jump = jumping or sweep % 3 == 0
            trial = proposal.draw(count) if jump else self._stepped(points, fitted, sweep)
            fresh = history.evaluate(trial, both, audit=not sweep)
            new, old = fresh[0] + fresh[1], state[0] + state[1]
            if jump:
                held = proposal.log_prob(points) if held is None else held
                offered = proposal.log_prob(trial)
                new, old = new - offered, old - held
            if not sweep:
                direct, share = float(new.logsumexp(0)) - math.log(count), effective_share(new)
                # Proposals are an importance sample. If it finds more mass, a mode had been lost.
                lost = found is not None and direct > log_scale + 0.1 + 3 / math.sqrt(share * count)
                log_scale = direct if lost or share > THIN else log_scale
                if lost:
                    chosen = evenly(new, count)
                    points, state, held = trial[chosen], fresh[:, chosen], offered[chosen]
                    continue
            accepted = torch.rand(count).log() < new - old
            points, state = trial.where(accepted[:, None], points), fresh.where(accepted, state)
            held = offered.where(accepted, held) if jump and held is not None else None
            moved |= accepted
            jumping = float(accepted.double().mean()) > THIN if jump else jumping
            # Independent proposals are slow to leave a draw that lies far out, and is much copied.
            stuck = int(chosen[~moved].bincount(minlength=1).max()) > _COPIES * count
            jumping &= not (stuck and sweep)
            lagging = _lagging(new, new.where(accepted, old)) if jump else lagging
            if sweep and not (stuck or lagging) and moved.double().mean() > _MOVED:
                break
        return self._born(points, state, both[0], log_scale)

    def _born(self, points: Tensor, state: Tensor, powers: Tensor, log_scale: float) -> "Particles":
        """With a new generation, whose `state` is the log prior and both log likelihoods."""
        prior, followed, likelihood = state
        born = Generation(
            points,
            prior,
            powers,
            followed,
            log_scale,
            self.counts,
            likelihood - followed,
            self.generation.prior_draws,
        )
        return Particles(self.history, born, self.counts, likelihood)

    def _stepped(self, points: Tensor, fitted: Proposal, sweep: int) -> Tensor:
        """Symmetric steps: local ones, or by differences of draws with other discrete values."""
        if sweep % 3 == 2:
            return fitted.nudged(points)
        return self.history.choices.redrawn(crossed(points, points, self.history.dim), 0.5)
