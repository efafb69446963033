"""The EIG of one number as the entropy of its draws, less that of its noise.

The density of a draw is read from the distance to its neighbours, so the cost and the error do not
grow with the precision of the data. Values that repeat are atoms, as censoring makes them.

This is Vasicek's m-spacing estimator, as under `scipy.stats.differential_entropy`, with weights.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.errors import Declined
from pyro_mmeig.inference.likelihoods import Likelihood
from pyro_mmeig.methods.reuse.tables import Draws, Scores
from pyro_mmeig.model.checks.densities import rounded_draws
from pyro_mmeig.model.discrete import keys_of
from pyro_mmeig.numerics.replicates import SMALL_SAMPLE, standard_error, unseen_information
from pyro_mmeig.numerics.uniforms import REPLICATES, sobol

# Neighbours on each side: for the estimate, then at a finer and a coarser resolution. Structure
# that one of them cannot see sets them apart, so the bounds take in all three.
_WINDOWS = (8, 2, 24)
# What the corrections for the size of a window may leave, in nats.
_LEAST_ERROR = 0.008
# The correction for uneven gaps is this for random draws, and nothing for a lattice. A study's
# draws lie between, at a place that is only estimated, so each bound allows for all of it.
_ALLOWANCE = 1 / (4 * _WINDOWS[0])


def is_one_number(kind: Likelihood) -> bool:
    """Whether the outcome is."""
    runner = kind.density.runner
    return sum(runner.survey.sites[name].example.numel() for name in runner.outcomes) == 1


def takes(kind: Likelihood, draws: Draws) -> bool:
    """Whether the outcome is one number, and the targets are continuous and all the latents."""
    return is_one_number(kind) and draws.members == 1 and draws.labels is None and not draws.exact


def _unbounded(values: Tensor) -> tuple[Tensor, Tensor]:
    """The values on a scale where they do not crowd at an end, and the log of its slope."""
    low, high = values.aminmax()
    if low < 0:
        return values, torch.zeros_like(values)
    logs = values.clamp(min=1e-300).log()
    rest = (1 - values).clamp(min=1e-300).log() if high <= 1 else torch.zeros_like(values)
    return logs - rest, -logs - rest


class Spacings:
    """One outcome for each design and draw. A `rough` one has a single resolution.

    Attributes:
        first: The scores under the draws' own weights.
    """

    def __init__(
        self, kind: Likelihood, designs: Tensor, draws: Draws, seed: int, audit: bool, rough: bool
    ) -> None:
        points, (name,) = draws.points, kind.density.runner.outcomes
        count, self._windows = len(points), _WINDOWS[: 1 if rough else None]
        uniforms = sobol(seed, 0, count, kind.num_uniforms, points.device)
        # A block is one replicate, in an order that is unrelated to that of its draws.
        uniforms = uniforms.view(-1, REPLICATES, uniforms.shape[1]).transpose(0, 1)
        uniforms = uniforms[:, torch.randperm(count // REPLICATES)].flatten(0, 1)
        repeated, times = designs.repeat_interleave(count, 0), (len(designs), 1)
        outcomes = kind.outcome_table(designs, points, uniforms)
        rows = kind.given(repeated, outcomes)
        own = rows.log_density(points.repeat(times), torch.arange(len(repeated)))[1]
        if audit:
            rows.audit()
        values, survey = outcomes[name].double().view(-1, count), kind.density.runner.survey
        if not (own + values.flatten()).isfinite().all():
            raise Declined("the likelihood is undefined at some draws")
        if rounded_draws(survey, {name: values}, axis=1):
            raise Declined("some outcomes round to the edge of their support")
        if survey.sites[name].free_shape is None and (values % 1 == 0).all():
            values = values + uniforms[:, -1]  # Its density is then the count's probability.
        values, slopes = _unbounded(values)

        # Copies of a draw would look like a cluster, so the first stands for all.
        keys = keys_of(points).numpy()
        _, kept, self._originals = np.unique(keys, return_index=True, return_inverse=True)
        self._blocks = np.eye(REPLICATES)[kept * REPLICATES // count]
        self._own, self.cells = own.view(-1, count).numpy()[:, kept], 8 * own.numel()
        self._order = values.numpy()[:, kept].argsort(1)
        self._sorted = np.take_along_axis(values.numpy()[:, kept], self._order, 1)
        self._slopes = np.take_along_axis(slopes.numpy()[:, kept], self._order, 1)
        edge = np.ones((len(designs), 1), bool)
        self._rises = np.hstack([edge, self._sorted[:, 1:] > self._sorted[:, :-1], edge])
        self._atoms = ~(self._rises[:, :-1] & self._rises[:, 1:])
        self._log_weights, self.first = draws.log_weights, self._scores(draws.log_weights)

    def _log_densities(self, weights: np.ndarray) -> np.ndarray:
        """Those [windows, designs, draws] of the sorted outcomes, given their weights."""
        values, size = self._sorted, self._sorted.shape[1]
        places, edge = np.arange(size), np.ones((len(values), 1), bool)
        rises, atoms = self._rises, self._atoms
        # A run is one atom, or all the draws between two. No window reaches beyond its run.
        cuts = rises & np.hstack([edge, atoms[:, 1:] | atoms[:, :-1], edge])
        first = np.maximum.accumulate(places * cuts[:, :-1], 1)
        last = np.minimum.accumulate(np.where(cuts[:, 1:], places, size)[:, ::-1], 1)[:, ::-1]
        base = size * np.arange(len(values))[:, None]
        sums, squares = weights.cumsum(1).ravel(), np.square(weights).cumsum(1).ravel()

        room, flat = np.minimum(places - first, last - places) // 2 + 1, weights.ravel()

        def around(window: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            reach = np.minimum(room, window)  # Draws thin out quickly in a tail.
            low, high = np.maximum(places - reach, first), np.minimum(places + reach, last)
            return base + low, base + high, np.maximum(high - low, 1)

        # The logs of a mean weight and of a mean gap are both too low on average.
        low, high, count = around(_WINDOWS[0])
        others = sums[high] - sums[low] + flat[low] - weights
        others = np.maximum(others, 0.1 * weights + 1e-15)
        uneven = (squares[high] - squares[low] + flat[low] ** 2 - weights**2) / others**2
        heights, found = np.log(others / count) + (uneven.clip(1 / count, 1) - 1 / count) / 2, []
        for window in self._windows:
            low, high, count = around(window)
            width = values.ravel()[high] - values.ravel()[low]
            found.append(heights - np.log(np.where(width > 0, width, np.nan) / count) - 0.5 / count)
        mass = sums[base + last] - sums[base + first] + flat[base + first]
        return np.where(atoms, np.log(mass + 1e-300), np.stack(found) + self._slopes)

    def scores(self, log_weights: Tensor) -> Scores:
        """The EIG of each design."""
        return (
            self.first if torch.equal(log_weights, self._log_weights) else self._scores(log_weights)
        )

    def _scores(self, log_weights: Tensor) -> Scores:
        weights = np.bincount(self._originals, log_weights.softmax(0).numpy())
        logs = np.empty((len(self._windows), *self._own.shape))
        np.put_along_axis(logs, self._order[None], self._log_densities(weights[self._order]), 2)
        # A draw that stands alone between atoms is an event as rare as itself.
        terms = np.where(np.isnan(logs), -np.log(weights + 1e-300), self._own - logs)
        values = terms @ weights
        if len(values) > 1:
            # Quasi-random draws have even gaps, which need no correction, as finer ones show.
            usual, fine = (1 / (4 * window) for window in _WINDOWS[:2])
            evenness = ((values[1] - values[0]) / (fine - usual)).clip(0, 1)
            shifts = evenness / (4 * np.array(_WINDOWS)[:, None])
            terms, values = terms - shifts[..., None], values - shifts
        spread = REPLICATES * ((terms[0] - values[0, :, None]) * weights) @ self._blocks
        stderr, unseen = SMALL_SAMPLE * standard_error(spread), unseen_information(1 / len(weights))
        stderr = np.hypot(stderr, _LEAST_ERROR)
        allowance = _ALLOWANCE * weights[self._order].sum(1, where=~self._atoms)
        bounds = values.min(0) - allowance, values.max(0) + allowance
        replicates = values[0, :, None] + spread
        return Scores(values[0], stderr, *bounds, replicates, np.full(len(spread), unseen))
