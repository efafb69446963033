"""From a posterior's modes to its importance weights in one loop, with no padding in between."""

import math
from typing import Any

import numpy as np

from pyro_mmeig.compiler import algebra, draws, loops
from pyro_mmeig.compiler.jit import loop, part
from pyro_mmeig.compiler.parts import (
    blank_ends,
    copy,
    floored_factor,
    highest,
    log_densities,
    log_determinant,
    log_sum,
)
from pyro_mmeig.numerics.importance import DEFENSIVE
from pyro_mmeig.numerics.mixture import KEPT_WEIGHT, NEGLIGIBLE_DRAWS
from pyro_mmeig.numerics.ridges import (
    CURVED,
    ITERATIONS,
    KEPT,
    LONG,
    PIECE_LENGTH,
    REACH,
    TOLERANCE,
    WORTHWHILE,
)

Array = np.ndarray
# One mixture: its centres [1, parts, dim], precision factors [1, parts, dim, dim] and log weights.
Mixture = tuple[Array, Array, Array]

# The places of the counts. The first two are those of `log_densities`.
EVALUATED, UNDEFINED, CLIMBED, COMPONENTS = range(4)
# A piece with less than this share of a mixture costs as much as any, and is never drawn from.
_WEIGHTLESS = 1e-6


@part
def _blank(parts: int, dim: int) -> Mixture:
    return np.empty((1, parts, dim)), np.empty((1, parts, dim, dim)), np.zeros(parts)


@part
def _with_peaks(mixture: Mixture, dof: float) -> tuple[Array, Array, Array, float]:
    """The fields that `algebra` takes."""
    loc, factor, log_weight = mixture
    dim, peaks = loc.shape[2], np.empty((1, len(log_weight)))
    constant = -dim / 2 * math.log(2 * math.pi)
    if dof < math.inf:
        constant = math.lgamma((dof + dim) / 2) - math.lgamma(dof / 2)
        constant -= dim / 2 * math.log(dof * math.pi)
    for k in range(len(log_weight)):
        peaks[0, k] = log_weight[k] + log_determinant(factor[0, k]) + constant
    return loc, factor, peaks, dof


@part
def _log_prob(mixture: Mixture, dof: float, points: Array) -> Array:
    out = np.empty((1, points.shape[1]))
    algebra.log_prob(_with_peaks(mixture, dof), points, out, np.int64(0), np.int64(1))
    return out[0]


@part
def _normalise(log_weight: Array) -> None:
    total = log_sum(log_weight)
    for k in range(len(log_weight)):
        log_weight[k] -= total


@part
def _pick(log_weight: Array, uniforms: Array) -> Array:
    """As `mixture.pick`, for normalised weights."""
    edges, total, chosen = np.empty(len(log_weight)), 0.0, np.empty((1, len(uniforms)), np.int64)
    for k in range(len(edges)):
        total += math.exp(log_weight[k])
        edges[k] = total
    for draw in range(len(uniforms)):
        below, level = 0, uniforms[draw] * total
        for k in range(len(edges) - 1):
            below += edges[k] < level
        chosen[0, draw] = below
    return chosen


@part
def _curved(job: loops.Job, modes: Mixture, owner: int, counts: Array) -> tuple[Array, ...]:
    """As in `follow_ridges`: the modes that may be curved, the demand for pieces of those that are,
    their axes, longest first, and the deviations along those over a piece's length, which is last.
    """
    loc, factor, log_weight = modes[0][0], modes[1][0], modes[2]
    size, dim, which = np.int64(0), loc.shape[1], np.empty(len(loc), np.int64)
    for k in range(len(loc)):
        least, most = math.inf, 0.0
        for i in range(dim):
            least, most = min(least, factor[k, i, i]), max(most, factor[k, i, i])
        which[size] = k
        size += dim > 1 and least * least < 4 * most and log_weight[k] > math.log(WORTHWHILE / 10)
    precision, turned = np.zeros((size, dim, dim)), np.empty((size, dim, dim))
    values, widths, demand = np.empty((size, dim)), np.empty((size, dim + 1)), np.zeros(size)
    for k in range(size):
        for i in range(dim):
            for j in range(i + 1):
                for a in range(j + 1):
                    precision[k, i, j] += factor[which[k], i, a] * factor[which[k], j, a]
    algebra.eigh(precision, values, turned, np.int64(0), size)
    axes, probes = precision, np.empty((3 * size, dim))
    for k in range(size):
        for a in range(dim):
            values[k, a] = 1 / math.sqrt(abs(values[k, a]))
        for a in range(dim):
            longest = highest(values[k])
            widths[k, a], values[k, longest] = values[k, longest], -1.0
            copy(turned[k, longest], axes[k, a])
        widths[k, dim] = PIECE_LENGTH * math.sqrt(widths[k, dim - 1])
        for side in range(3):
            for i in range(dim):
                reach = 2 * (side - 1) * widths[k, 0] * axes[k, 0, i]
                probes[3 * k + side, i] = loc[which[k], i] + reach
    parts = log_densities(job, probes, owner, counts)
    for k in range(size):
        for row in range(3 * k, 3 * k + 3):
            parts[0, row] += parts[1, row]
        drop = parts[0, 3 * k + 1] - min(parts[0, 3 * k], parts[0, 3 * k + 2])
        for a in range(dim):
            widths[k, a] /= widths[k, dim]
            demand[k] += math.log(widths[k, a]) if widths[k, a] > LONG else 0.0
        curved = widths[k, 0] > LONG and drop > 2 + CURVED
        demand[k] = demand[k] + log_weight[which[k]] / 2 if curved else -math.inf
    return which[:size], demand, axes, widths


@part
def _follow_ridges(
    jobs: Any, modes: Mixture, evidence: float, spread: Array, owner: int, counts: Array
) -> Mixture:
    """As `ridges.follow_ridges`. `spread` [pieces, dim] places the pieces along the long axes."""
    which, demand, axes, widths = _curved(jobs[0], modes, owner, counts)
    (pieces, dim), size, share = spread.shape, len(modes[2]), 0.0
    for k in range(len(which)):
        share += math.exp(modes[2][which[k]]) * (demand[k] > -math.inf)
    if not share > WORTHWHILE:
        return modes
    evenly, owners = np.empty(pieces), np.empty(pieces, np.int64)
    for piece in range(pieces):
        evenly[piece], owners[piece] = (piece + 0.5) / pieces, owner
    _normalise(demand)
    parents = _pick(demand, evenly)[0]
    starts, tethers = np.empty((pieces, dim)), np.zeros((pieces, dim * (dim + 1)))
    for piece, k in enumerate(parents):
        copy(modes[0][0, which[k]], starts[piece])
        length = widths[k, dim]
        for a in range(dim):
            for i in range(dim if widths[k, a] > LONG else 0):
                starts[piece, i] += axes[k, a, i] * REACH * widths[k, a] * length * spread[piece, a]
                pull = axes[k, a, i] / (length * length)
                for j in range(dim):
                    tethers[piece, dim * (i + 1) + j] += pull * axes[k, a, j]
        copy(starts[piece], tethers[piece])
    tops, update = blank_ends(pieces, dim), (*jobs[2][:4], tethers)
    rule, zero = (TOLERANCE, np.int64(ITERATIONS)), np.int64(0)
    made, undefined = loops.climb(jobs[1], update, rule, starts, owners, tops, zero, pieces)
    counts[CLIMBED] += made
    counts[UNDEFINED] += undefined
    chain = _blank(pieces, dim)
    copy(tops[0], chain[0][0])
    copy(tops[2], tops[2])
    floored_factor(chain[0][0], tops[2], chain[1][0], np.zeros(pieces, np.bool_))
    heights = log_densities(jobs[0], chain[0][0], owner, counts)
    # Pieces that overlap share the density at their centres between them.
    overlap, mass = _log_prob(chain, math.inf, chain[0]), np.empty(size + pieces)
    for k in range(size):
        mass[k] = modes[2][k] + evidence
    for k in range(len(which)):
        mass[which[k]] += math.log(KEPT) * (demand[k] > -math.inf)
    for piece in range(pieces):
        weight = heights[0, piece] + heights[1, piece] - overlap[piece]
        mass[size + piece] = weight if weight < math.inf else -math.inf
    _normalise(mass)
    used = size
    for piece in range(pieces):
        owners[used - size] = piece
        used += mass[size + piece] > math.log(_WEIGHTLESS)
    whole = _blank(used, dim)
    for k in range(used):
        source, place = (modes, k) if k < size else (chain, owners[k - size])
        copy(source[0][0, place], whole[0][0, k])
        copy(source[1][0, place], whole[1][0, k])
        whole[2][k] = mass[place + size * (k >= size)]
    _normalise(whole[2])
    return whole


@part
def _draw(mixture: Mixture, dof: float, pool: Array, state: Array, points: Array) -> None:
    """Fill `points` [1, count, dim] from the mixture, but for a defensive share from the `pool`."""
    count, dim = points.shape[1:]
    noise, uniforms = draws.normals(state, count * dim), np.empty((3, count))
    for place in range(uniforms.size):
        uniforms.flat[place] = draws.uniform(state)
    for draw, gamma in enumerate(draws.gammas(state, count, dof / 2)):
        stretch = math.sqrt(dof / 2 / gamma)
        for i in range(dim):
            points[0, draw, i] = stretch * noise[draw * dim + i]
    chosen = _pick(mixture[2], uniforms[0])
    algebra.place(mixture[0], mixture[1], chosen, points, np.int64(0), np.int64(1))
    for draw in range(count):
        if uniforms[1, draw] < DEFENSIVE:
            copy(pool[int(uniforms[2, draw] * len(pool))], points[0, draw])


@part
def _invert(factor: Array, out: Array) -> None:
    """The lower triangles of the inverses of matrices, from their Cholesky factors."""
    dim = factor.shape[1]
    root = np.zeros((dim, dim))
    for k in range(len(factor)):
        for i in range(dim):
            root[i, i] = 1 / factor[k, i, i]
            for j in range(i):
                rest = 0.0
                for a in range(j, i):
                    rest -= factor[k, i, a] * root[a, j]
                root[i, j] = rest * root[i, i]
        for i in range(dim):
            for j in range(i + 1):
                entry = 0.0
                for a in range(i, dim):
                    entry += root[a, i] * root[a, j]
                out[k, i, j] = entry


@part
def _refit(mixture: Mixture, dof: float, points: Array, log_weights: Array) -> None:
    """As a round of `importance.refit`, in place."""
    loc, factor, log_weight = mixture[0][0], mixture[1][0], mixture[2]
    (size, dim), zero = loc.shape, np.int64(0)
    weights, whole, squares = np.zeros((1, len(log_weights))), log_sum(log_weights), 0.0
    if not abs(whole) < math.inf:
        return
    for draw in range(len(log_weights)):
        weights[0, draw] = math.exp(log_weights[draw] - whole)
        squares += weights[0, draw] * weights[0, draw]
    for draw in range(len(log_weights)):
        weights[0, draw] /= squares
    sums = np.zeros((1, size)), np.zeros((1, size, dim)), np.zeros((1, size, dim, dim))
    algebra.moments(_with_peaks(mixture, dof), points, weights, sums, zero, zero + 1)
    total, shift, second = sums[0][0], sums[1][0], sums[2][0]
    inertia, matrices, fresh = 2.0 * (dim + 1), np.zeros(factor.shape), np.empty(factor.shape)
    _invert(factor, matrices)
    for k in range(size):
        for i in range(dim):
            shift[k, i] /= total[k] + inertia
            for j in range(i + 1):
                scatter = (second[k, i, j] + inertia * matrices[k, i, j]) / (total[k] + inertia)
                matrices[k, i, j] = scatter - shift[k, i] * shift[k, j]
    failed, again = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    algebra.cholesky(matrices, np.zeros(size), fresh, failed, zero, size)
    _invert(fresh, matrices)
    algebra.cholesky(matrices, np.zeros(size), fresh, again, zero, size)
    for k in range(size):
        sound = not (failed[k] or again[k]) and abs(log_determinant(fresh[k])) < math.inf
        if sound and total[k] > NEGLIGIBLE_DRAWS:
            copy(fresh[k], factor[k])
            for i in range(dim):
                loc[k, i] += shift[k, i]
        old = math.exp(log_weight[k]) * (inertia + KEPT_WEIGHT / squares)
        log_weight[k] = math.log(total[k] + old)
    _normalise(log_weight)


@loop
def weigh(
    jobs: tuple[loops.Job, ...],
    modes: tuple[Array, Array, Array, Array, Array],
    proposal: tuple[Array, float, int],
    sources: tuple[Array, Array, Array],
    out: tuple[Array, Array, Array],
    counts: Array,
    start: int,
    stop: int,
) -> None:
    """As `Proposal.weigh`. Each posterior has its own random stream.

    Args:
        jobs: For the values, the Hessian and Newton's tethered iteration.
        modes: Their points, factors, log weights and number, and the log evidence.
        proposal: The spread of a ridge's pieces, the degrees of freedom, and the refits.
        sources: A pool of prior draws, a seed for each posterior, and its own point.
        out: The draws with the own point last, their log weights, and their log likelihoods.
    """
    (spread, dof, refits), (pool, seeds, own) = proposal, sources
    dim, count = pool.shape[1], out[0].shape[1] - 1
    state, drawn = np.empty(1, np.uint64), np.empty((1, count, dim))
    for owner in range(start, stop):
        size, state[0] = modes[3][owner], seeds[owner]
        mixture = _blank(size, dim)
        copy(modes[0][owner, :size], mixture[0][0])
        copy(modes[1][owner, :size], mixture[1][0])
        copy(modes[2][owner, :size], mixture[2])
        mixture = _follow_ridges(jobs, mixture, modes[4][owner], spread, owner, counts)
        points, weights = out[0][owner : owner + 1], out[1][owner]
        for left in range(refits, -1, -1):
            _draw(mixture, dof, pool, state, drawn)
            copy(drawn[0], points[0])
            for i in range(dim):  # No refit may see the own point.
                points[0, count, i] = drawn[0, 0, i] if left else own[owner, i]
            prior, likelihood = log_densities(jobs[0], points[0], owner, counts)
            for draw, fitted in enumerate(_log_prob(mixture, dof, points)):
                joint = prior[draw] + likelihood[draw]
                parts = fitted + math.log1p(-DEFENSIVE), prior[draw] + math.log(DEFENSIVE)
                gap = abs(parts[0] - parts[1])
                whole = max(parts[0], parts[1]) + math.log(1 + math.exp(-gap))
                weights[draw] = joint - whole if joint > -math.inf else -math.inf
                out[2][owner, draw] = likelihood[draw]
            counts[COMPONENTS] += len(mixture[2])
            if left:
                _refit(mixture, dof, drawn, weights[:count])
