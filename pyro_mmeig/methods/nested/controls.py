"""A control variate for costly samples, from a cheap guess at each one's information gain.

The guess is the Laplace approximation at the generating parameter. Its mean is found on many more
draws than get a full estimate, so the samples need only measure how far off the guess is.
Where points hold discrete values, the guess is from a few prior draws under flattened likelihoods.
"""

import torch
from torch import Tensor

from pyro_mmeig.methods.nested.experiment import Experiment
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.numerics.importance import Weighted
from pyro_mmeig.numerics.mixture import log_determinant
from pyro_mmeig.numerics.uniforms import REPLICATES

# Guesses for each sample, and the share of its nominal time that they may take.
_GUESSES, _SHARE = 16, 0.6
# Posterior draws over which a sample's own guess is averaged.
_RESAMPLED = 8
# The nominal time for one uniform's way through the simulation.
_SECONDS_PER_UNIFORM = 1e-7
# For discrete values: the prior draws, the likelihood's powers, and the rows of one table.
_DRAWS, _POWERS, _ROWS = 256, (1 / 64, 1 / 8, 1.0), 4096


def affordable_guesses(experiment: Experiment, form: Conditional, seconds: float) -> int:
    """How many guesses to make for a sample that takes this nominal time."""
    # A population has no program for whole points, and its weighted draws omit the groups.
    if form.program is None or not form.dim or experiment.runner.looped("draw"):
        return 0
    if not form.integrand.carried:
        each = form.cost.density(1, 2) * (1 + form.dim**2 / 64)
    elif form.prior.spread_points() is not None:
        each = form.cost.table(_ROWS, _DRAWS) / _ROWS
    else:
        return 0
    each += experiment.runner.seconds(1024) / 1024 + experiment.num_uniforms * _SECONDS_PER_UNIFORM
    return _GUESSES if _GUESSES * each < _SHARE * seconds else 0


def _flattened_evidences(posteriors: Conditional) -> Tensor:
    """[posteriors, powers]. A few draws miss a posterior, but tell how rare its outcome is."""
    pools, parts = posteriors.prior.spread_points(), []
    assert pools is not None
    for rows in torch.arange(posteriors.size).split(_ROWS):
        table = posteriors.subset(rows).log_likelihood_table(pools[:1, :_DRAWS])
        parts.append(torch.stack([(power * table).logsumexp(1) for power in _POWERS], 1))
    return torch.cat(parts)


def _guesses(posteriors: Conditional, points: Tensor, owners: Tensor) -> Tensor:
    """The parts [rows, parts] of the guess at each of `points`."""
    if carried := posteriors.integrand.carried:
        total = torch.cat([points[:, span] for span in carried.values()], 1).sum(1)
        own = torch.stack([*posteriors.log_density(points, owners), total], 1)
        return torch.cat([own, _flattened_evidences(posteriors)[owners]], 1)
    hessian = posteriors.curvature(points, owners, posteriors.has_gauss_newton)[2]
    # No posterior is much wider than the prior, whose precision is about one.
    precision = torch.eye(posteriors.dim) / 4 - hessian.flatten(0, 1).T.contiguous().view(
        -1, *hessian.shape[:2]
    )
    factor = posteriors.steps.cholesky(precision, torch.zeros(len(points)))[0]
    parts = [log_determinant(factor), posteriors.log_density(points, owners)[0]]
    return torch.stack(parts, 1)


def guessed_controls(
    form: Conditional, values: Values, replicate: Tensor, weighted: Weighted | None
) -> Tensor:
    """Zero-mean controls [samples, parts]. `values` hold the samples, and then the further draws.

    Each replicate has further draws of its own, so its mean stays independent of the others'.
    A sample's guess is averaged over its `weighted` draws. That leaves its expectation as it is,
    and removes the luck of which mode the generating parameter lay in.
    """
    posteriors, count = form.given(values), len(replicate)
    points, owners = posteriors.coordinates(values), torch.arange(posteriors.size)
    own = points[:count, None]
    if weighted is not None:
        own = weighted.resample(points[:count], _RESAMPLED, exact=True)
    whose = owners[:count].repeat_interleave(own.shape[1])
    everything = torch.cat([own.flatten(0, 1), points[count:]]), torch.cat([whose, owners[count:]])
    guesses = _guesses(posteriors, *everything).nan_to_num(0.0, 0.0, 0.0)  # Any function is valid.
    near, further = guesses.tensor_split([len(whose)])
    means = further.unflatten(0, (-1, REPLICATES)).mean(0)
    return near.unflatten(0, (count, -1)).mean(1) - means[replicate]
