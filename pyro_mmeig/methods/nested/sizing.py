"""The policy for the number of outer samples: how a run grows, round by round."""

import math

from pyro_mmeig.estimation.options import Options, widest_gap
from pyro_mmeig.methods.nested.summary import Summary
from pyro_mmeig.numerics.uniforms import REPLICATES

# The caps on effort when N is not given. The time is nominal, so results do not depend on a clock.
MAX_SAMPLES = 2**18
MAX_SECONDS = 20.0
# With the samples of weaker estimators, which were discarded, a design may take this long.
SECONDS_IN_ALL = 30.0
# An estimate that more samples cannot make reliable gets this share of the time.
_FUTILE_SHARE = 0.25
# Bounds this many times too wide do not close by chance, and an error this share of a gap is small.
_HOPELESS, _SMALL_BESIDE = 1.5, 0.25
# Sobol points beat the square-root law a little: samples go with this power of the precision.
_POWER = 1.7
# The first round tests an estimator. It is small if the larger would take so many seconds.
SMALL_ROUND, _LARGE_ROUND, _FIRST_ROUND_SECONDS = 64, 256, 0.05
# Near a limit it is this small, unless what is left would pay for several of the usual ones.
HURRIED_ROUND, _SEVERAL = 32, 8
# An early standard error is rough, so a run that has taken this long grows cautiously.
_COSTLY_SECONDS = 0.05
# The most that a run grows in a round, and the most blocks of Sobol points in a replicate.
_CAUTIOUS, _BOLD = (4, 8), (8, 4)


def _whole_replicates(count: float, blocks: int) -> int:
    """Round up so that a replicate holds a few blocks of 2^k points, where Sobol is most even."""
    each = max(count / REPLICATES, 1)
    block = max(2 ** math.ceil(math.log2(each)) // blocks, 1)
    return int(REPLICATES * block * math.ceil(each / block))


def first_round(options: Options, seconds: float, least: int, affordable: float) -> int:
    """For samples that take so many nominal seconds each, of which the limits allow so many."""
    first = _LARGE_ROUND if _LARGE_ROUND * seconds < _FIRST_ROUND_SECONDS else SMALL_ROUND
    first = max(first, least)
    if affordable < _SEVERAL * first:
        return min(options.N or first, HURRIED_ROUND)
    return options.N if options.N and 2 * first > options.N else first


def target_error(options: Options, summary: Summary) -> float:
    """The standard error at which sampling stops."""
    return float(options.tolerance(summary.estimate.value, 1.5 * summary.error_floor))


def dearest_sample(options: Options, summary: Summary, count: int, spent: float) -> float:
    """The nominal seconds that a sample of a stronger estimator may take, after those `spent`.

    What is left must buy a reliable error, or at least one that is small beside the present gap.
    """
    if options.N or not options.automatic:
        return math.inf
    estimate = summary.estimate
    errors = (each.max_error(estimate.value) for each in (options, Options()))
    needed = count * (estimate.stderr / max(*errors, _SMALL_BESIDE * summary.gap)) ** _POWER
    return float(
        (SECONDS_IN_ALL - spent) / (needed if SMALL_ROUND < needed < math.inf else SMALL_ROUND)
    )


def _allowance(options: Options, summary: Summary, work: float, discarded: float) -> float:
    """The nominal seconds for all samples of the present estimator, which has taken `work`."""
    estimate, least = summary.estimate, _FUTILE_SHARE * MAX_SECONDS
    seconds = min(MAX_SECONDS, SECONDS_IN_ALL - discarded)
    if options.tol is not None or seconds <= least:
        return max(seconds, least)
    wide = options.bounded and summary.gap > _HOPELESS * widest_gap(target_error(options, summary))
    reachable = estimate.stderr * (work / seconds) ** (1 / _POWER)
    return least if wide or reachable > options.max_error(estimate.value) else seconds


def next_round(
    options: Options, summary: Summary, count: int, work: float, discarded: float, useful: float
) -> int:
    """The total after `count` samples that took `work`. No more than `useful` can help."""
    if options.N:
        return min(options.N, 16 * count)
    estimate = summary.estimate
    ratio = estimate.stderr / target_error(options, summary)
    # More samples cannot help an estimate that is infinite or whose bias dwarfs its error.
    biased = options.bounded and summary.gap > max(10 * estimate.stderr, 1.0)
    short = options.least_samples(estimate.value) / count
    if max(ratio, short) <= 1 or not ratio < math.inf or biased or count > useful:
        return count
    most, blocks = _CAUTIOUS if work > _COSTLY_SECONDS else _BOLD
    growth = max(1.1 * ratio**_POWER, short, 1.3)
    if work > _COSTLY_SECONDS and count >= _LARGE_ROUND and growth < 2 * most:
        most = 2  # It is nearly there, and a rough error would have it overshoot.
    wanted = _whole_replicates(count * min(growth, most), blocks)
    seconds = _allowance(options, summary, work, discarded)
    affordable = min(count * seconds / max(work, 1e-9), MAX_SAMPLES)
    if wanted <= affordable:
        return wanted
    return int(affordable) // REPLICATES * REPLICATES if affordable > 1.3 * count else count
