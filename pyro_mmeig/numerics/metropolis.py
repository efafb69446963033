"""Annealed importance sampling by Metropolis moves, with a reverse chain for the other bound.

A chain does not start at the prior. It picks its start among many prior draws, at the highest
power of the likelihood that they still cover, and takes their mean weight as its own. So only the
rarer outcomes need any moves. Other draws settle that power, which keeps the weights unbiased.
"""

import math

import torch
from torch import Tensor

from pyro_mmeig.numerics.importance import Weighted
from pyro_mmeig.numerics.mixture import pick
from pyro_mmeig.numerics.moves import Moves
from pyro_mmeig.numerics.posteriors import Posteriors

# The draws that settle the power are as many as those of this many chains.
_PILOTS = 2
# The lowest log power, and the log power below which a chain takes all its steps.
_COLDEST, _FULL_RANGE = -32.0, -4.0
# Numbers in a table of likelihoods, or in its draws, that are held at once.
_CELLS = 2**21
# The nominal time of a move beside the density: for the whole batch, and for each chain.
_SECONDS_PER_MOVE, _SECONDS_PER_CHAIN = 6e-4, 2e-7


def move_seconds(posteriors: Posteriors, chains: int) -> float:
    """The nominal time for one move of some chains."""
    return posteriors.cost.density(chains, 0) + _SECONDS_PER_MOVE + chains * _SECONDS_PER_CHAIN


def _first_power(pilot: Tensor, covered: float) -> Tensor:
    """The highest log power at which log likelihoods [posteriors, draws] are worth enough draws."""
    # The noise of a start is not mended by moves, so long chains begin where it is far smaller.
    most = max(covered**2 / 3, covered)
    best = pilot.topk(min(64 + int(3 * most), pilot.shape[1]), 1).values
    powers = torch.linspace(_COLDEST, 0.0, 65, device=pilot.device)
    worth = 1 / (powers.exp()[:, None] * best[:, None]).softmax(2).square().sum(2)
    wanted = (worth[:, :1] / 2).clamp(max=most)
    lower = powers[((worth > wanted).sum(1) - 1).clamp(min=0)]
    return lower.where(~(worth[:, -1] > covered), 0.0)


def _starts(
    posteriors: Posteriors, count: int, candidates: int, covered: float
) -> tuple[Tensor, ...]:
    """The first log power and the likelihood's spread, and the starts and log masses of chains."""
    draws, parts = (_PILOTS + count) * candidates, []
    shared = posteriors.prior.draw(draws) if posteriors.shared_prior else None
    step = max(_CELLS // (draws * (posteriors.dim if shared is None else 1)), 1)
    # A table runs the forward model once for all its rows, so it takes many of them.
    step = step if shared is None else max(step, min(64, 8 * step))
    for rows in torch.arange(posteriors.size, device=posteriors.device).split(step):
        some = posteriors.subset(rows)
        points = some.prior.draw(draws) if shared is None else shared
        table, split = some.log_likelihood_table(points), _PILOTS * candidates
        power, few = _first_power(table[:, :split], covered), table[:, :64]
        spread = few.amax(1) - few.where(few.isfinite(), math.nan).nanmedian(1).values
        weights = table[:, split:].mul_(power.exp()[:, None]).unflatten(1, (count, -1))
        weights[:, -1, -1] = -math.inf  # The place that the reverse chain's end will take.
        mass = weights.logsumexp(2)
        chosen = pick(weights, torch.rand_like(mass)[..., None])[..., 0]
        chosen += split + candidates * torch.arange(count, device=rows.device)
        picked = points[rows[:, None] * 0 if len(points) == 1 else rows[:, None] - rows[0], chosen]
        parts.append((power, spread.nan_to_num(1.0, 1.0, 1.0), picked, mass))
    return tuple(map(torch.cat, zip(*parts)))


def _walk(
    posteriors: Posteriors, moves: Moves, steps: int, starts: Tensor, power: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The ends, log weights and log likelihoods of chains, of which the last goes in reverse."""
    (size, count, _), device = starts.shape, starts.device
    power, order = power.sort()
    # Each chain moves in the middle of the run, and the kinds of move read the same backwards.
    # So a reverse chain retraces the moves of a forward one.
    idle = ((1 - (power / _FULL_RANGE).clamp(max=1)) * (steps // 2)).long()
    length, points = steps - 2 * idle, starts[order].flatten(0, 1)
    owners, spread = order.repeat_interleave(count), spread[order, None]
    direction = (torch.arange(count, device=device) == count - 1).long()
    prior, likelihood = posteriors.log_density(points, owners)
    before = torch.stack([power.exp(), torch.ones_like(power)], 1)[:, direction].flatten()
    log_weights = torch.zeros_like(prior)
    moving = torch.searchsorted(idle, torch.arange(steps, device=device)).tolist()
    for step in range(1, steps):
        turn = min(step, steps - step)
        if not (active := moving[turn]):
            continue
        rows, done = slice(active * count), (step - idle[:active]) / length[:active]
        both = (power[:active, None] * torch.stack([1 - done, done], 1)).exp()
        beta, finest = (
            x[:, direction].flatten() for x in (both, (1 + both * spread[:active]).rsqrt())
        )
        log_weights[rows] += (beta - before[rows]).abs() * likelihood[rows]
        before[rows], here = beta, points[rows]
        columns, values = moves.propose(here, turn, finest[:, None])
        old = here.gather(1, columns)
        new = posteriors.log_density(here.scatter_(1, columns, values), owners[rows])
        chance = torch.rand(len(here), dtype=torch.float32, device=device).log_()
        accepted = chance < new[0] - prior[rows] + beta * (new[1] - likelihood[rows])
        here.scatter_(1, columns, values.where(accepted[:, None], old))
        prior[rows] = new[0].where(accepted, prior[rows])
        likelihood[rows] = new[1].where(accepted, likelihood[rows])
        posteriors.tally.work += _SECONDS_PER_MOVE + len(here) * _SECONDS_PER_CHAIN
    last = torch.stack([torch.ones_like(power), power.exp()], 1)[:, direction].flatten()
    log_weights += ((last - before).abs() * likelihood).where(last != before, 0.0)
    posteriors.watch(points, owners)
    back = order.argsort()
    ends, weights, found = (
        x.unflatten(0, (size, count))[back] for x in (points, log_weights, likelihood)
    )
    return ends, weights, found


def anneal(
    posteriors: Posteriors,
    moves: Moves,
    steps: int,
    count: int,
    candidates: int,
    covered: float,
    own: Tensor | None,
) -> Weighted:
    """Run `count` chains to each posterior, and one back from its exact draw.

    Each picks its start among so many `candidates`. The reverse chain's end joins one such set.
    A posterior needs no moves if two such sets are worth more than `covered` even draws.
    """
    power, spread, starts, mass = _starts(posteriors, count + 1, candidates, covered)
    if own is not None:
        starts[:, -1] = own
    points, log_weights, likelihood = _walk(posteriors, moves, steps, starts, power, spread)
    joined = torch.logaddexp(mass[:, -1], power.exp() * likelihood[:, -1])
    return Weighted(
        points[:, :-1],
        (log_weights + mass)[:, :-1] - math.log(candidates),
        likelihood[:, :-1],
        log_weights[:, -1] + joined - math.log(candidates),
    )
