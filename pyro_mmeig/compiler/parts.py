"""Small steps that the loops over whole posteriors share."""

import math

import numpy as np

from pyro_mmeig.compiler import algebra, loops
from pyro_mmeig.compiler.jit import part
from pyro_mmeig.numerics.mixture import MIN_PRECISION, SMALLEST_SHARE

Array = np.ndarray


@part
def copy(source: Array, target: Array) -> None:
    """Between contiguous arrays, with zero for what is not finite."""
    for place in range(source.size):
        value = source.flat[place]
        target.flat[place] = value if abs(value) < math.inf else 0.0


@part
def highest(values: Array) -> int:
    """The place of the first of the largest."""
    best, height = 0, -math.inf
    for place in range(len(values)):
        if values[place] > height:
            best, height = place, values[place]
    return best


@part
def log_sum(values: Array) -> float:
    """The log of the sum of exponentials."""
    top, total = values[highest(values)], 0.0
    for value in values:
        total += math.exp(value - top)
    return float(top + math.log(total)) if abs(top) < math.inf else float(top)


@part
def log_determinant(factor: Array) -> float:
    """That of a triangular matrix. The product of a few pivots cannot overflow."""
    total, product = 0.0, 1.0
    for i in range(len(factor)):
        product *= factor[i, i]
        if i % 8 == 7:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@part
def floored_factor(points: Array, precision: Array, factor: Array, weak: Array) -> None:
    """As `mixture.floored_factor`, into the last two arguments."""
    (rows, dim), zero = points.shape, np.int64(0)
    floor = np.empty(rows)
    for row in range(rows):
        length = 1.0
        for i in range(dim):
            length += points[row, i] * points[row, i]
        floor[row] = MIN_PRECISION / length
    algebra.cholesky(precision, floor, factor, weak, zero, rows)
    count, which = zero, np.empty(rows, np.int64)
    for row in range(rows):
        which[count] = row
        count += weak[row]
    if not count:
        return
    matrices, values = np.empty((count, dim, dim)), np.empty((count, dim))
    axes = np.empty((count, dim, dim))
    for k in range(count):
        copy(precision[which[k]], matrices[k])
    algebra.eigh(matrices, values, axes, zero, count)
    for k in range(count):
        least = floor[which[k]]
        for a in range(dim):
            least = max(least, SMALLEST_SHARE * abs(values[k, a]))
        for i in range(dim):
            for j in range(i + 1):
                entry = 0.0
                for a in range(dim):
                    entry += axes[k, a, i] * max(abs(values[k, a]), least) * axes[k, a, j]
                matrices[k, i, j] = entry
    algebra.cholesky(matrices, np.zeros(count), axes, np.zeros(count, np.bool_), zero, count)
    for k in range(count):
        copy(axes[k], factor[which[k]])


@part
def log_densities(job: loops.Job, points: Array, owner: int, counts: Array) -> Array:
    """The log prior and likelihood [2, rows] of one posterior, as `scoring.defined` gives them.

    The evaluations, and those that were undefined, are added to the first two `counts`.
    """
    rows = len(points)
    out, owners = np.empty((2, rows)), np.empty(rows, np.int64)
    for row in range(rows):
        owners[row] = owner
    loops.evaluate(job, points, owners, out, np.int64(0), rows)
    counts[0] += rows
    for row in range(rows):
        if not out[0, row] + out[1, row] < math.inf:
            counts[1] += out[0, row] > -math.inf
            out[0, row] = out[0, row] if out[0, row] < math.inf else -math.inf
            out[1, row] = -math.inf
    return out


@part
def blank_ends(rows: int, dim: int) -> tuple[Array, Array, Array, Array]:
    """Room for the results of `loops.climb`."""
    shape = rows, dim
    return np.empty(shape), np.empty(rows), np.empty((rows, dim, dim)), np.empty(rows, np.int64)
