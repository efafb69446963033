"""A thorough fit of one posterior, for real data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_mmeig.numerics import metropolis
from pyro_mmeig.numerics.annealing import TUNING_STEPS, anneal
from pyro_mmeig.numerics.importance import DEFENSIVE, from_mixture, refit
from pyro_mmeig.numerics.mixture import pick
from pyro_mmeig.numerics.modes import Modes, Search
from pyro_mmeig.numerics.moves import Moves
from pyro_mmeig.numerics.posteriors import Posteriors
from pyro_mmeig.numerics.ridges import follow_ridges

# Draws and starts when the model is cheap; a slow one gets as many as fit in the nominal time.
_DRAWS = 2**15
_STARTS = 256
_SECONDS = 5.0
# Modes are reported to users, so they are located to a thousandth of a standard deviation.
_TOLERANCE = 1e-7
# Below this share of effective draws, annealing is tried as well.
_GOOD_SHARE = 0.15
_CHAINS = 2**12
_STEPS = 200
# So many modes may be combinations of separate choices, of which the prior seldom makes several
# at once. They are recombined into so many starts, for as long as the log evidence rises so much.
_MANY_MODES, _OFFSPRING, _SETTLED, _GENERATIONS = 4, 2048, 0.005, 8
# Draws that miss modes whose mass is still rising are worth no more than this.
_UNSETTLED = 1 / _SETTLED
# For discrete values: sweeps of moves, in turn, and the prior draws from which a chain starts.
_SWEEPS, _CANDIDATES = (4, 16, 64, 256, 1024), 16


@dataclass(frozen=True)
class Fit:
    """The modes of one posterior, and weighted draws [draws, dim] from it."""

    modes: Modes | None
    points: Tensor
    log_weights: Tensor
    log_evidence: float
    effective_size: float


def _affordable(posteriors: Posteriors, wanted: int, order: int, calls: int, least: int) -> int:
    cost = calls * posteriors.cost.density(wanted, order)
    return max(min(wanted, int(wanted * _SECONDS / cost)), least)


def _recombined(posteriors: Posteriors, search: Search, modes: Modes) -> tuple[Modes, bool]:
    """The modes with those that lie a few coordinates from them, and whether that came to an end.

    Each start is a mode with some coordinates taken from another, or from a prior draw.
    """
    count = _affordable(posteriors, _OFFSPRING, 2, calls=80, least=8) // 2 * 2
    dim, search = posteriors.dim, replace(search, first=2, most=2)
    for _ in range(_GENERATIONS):
        known, weights = modes.mixture.loc[0], modes.mixture.log_weight[0]
        first, second = known[pick(weights / 4, torch.rand(2 * count).to(known))].split(count)
        second[::2] = posteriors.prior.draw(count // 2)[0]
        share = dim ** -torch.rand(count, 1).to(known)
        starts = torch.cat([known, second.where(torch.rand_like(first) < share, first)])
        before, modes = modes, search(posteriors, also=starts)
        if not modes.log_evidence - before.log_evidence > _SETTLED:
            return modes, True
    return modes, False


def fit(posteriors: Posteriors, num_starts: int | None = None) -> Fit:
    """Search one posterior for its modes and draw from it."""
    starts = _affordable(posteriors, _STARTS, 2, calls=20, least=8)
    search = Search(starts, 9 * starts, screen=True, tolerance=_TOLERANCE, patient=True)
    if num_starts is not None:
        search = replace(search, first=num_starts, most=num_starts, screen=False)
    modes, settled = search(posteriors), True
    if num_starts is None and posteriors.dim > 2 and modes.mixture.sizes >= _MANY_MODES:
        modes, settled = _recombined(posteriors, search, modes)
    draws = _affordable(posteriors, _DRAWS, 0, calls=1, least=2048)
    mixture = follow_ridges(posteriors, modes, starts)
    mixture = refit(posteriors, mixture.heavy_tailed(), draws // 8, rounds=2)
    drawn = from_mixture(posteriors, mixture, draws, None, DEFENSIVE)
    if drawn.effective_size < _GOOD_SHARE * draws:
        chains = _affordable(posteriors, _CHAINS, 1, calls=_STEPS + TUNING_STEPS, least=0)
        if chains > drawn.effective_size:
            annealed = anneal(posteriors, _STEPS, chains, None)
            drawn = annealed if annealed.effective_size > drawn.effective_size else drawn
    return Fit(
        modes,
        drawn.points[0],
        drawn.log_weights[0],
        float(drawn.lower),
        float(drawn.effective_size if settled else drawn.effective_size.clamp(max=_UNSETTLED)),
    )


def fit_discrete(posteriors: Posteriors, moves: Moves) -> Fit:
    """Draws that hold discrete values, by longer annealing while it is needed and affordable."""
    for sweeps in _SWEEPS:
        steps = sweeps * moves.sweep
        drawn = metropolis.anneal(posteriors, moves, steps, _CHAINS, _CANDIDATES, _CANDIDATES, None)
        size, seconds = (
            float(drawn.effective_size),
            steps * metropolis.move_seconds(posteriors, _CHAINS),
        )
        if size > 2 * _GOOD_SHARE * _CHAINS or seconds > _SECONDS / 2:
            break
    return Fit(None, drawn.points[0], drawn.log_weights[0], float(drawn.lower), size)
