"""The posterior of a model given the data in its observed sites."""

import math
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from pyro_mmeig.errors import EIGError, check_count
from pyro_mmeig.model.conditional import Conditional, audited
from pyro_mmeig.model.handlers import Score, Values
from pyro_mmeig.model.roles import Names, latent_names, past_names, relevant_sites
from pyro_mmeig.model.runner import Runner
from pyro_mmeig.model.sandbox import derive_seed, resolve_seed
from pyro_mmeig.model.simulation import pilot
from pyro_mmeig.model.unfold import whole_name, whole_names
from pyro_mmeig.posterior.mixture import covariance_roots, pick
from pyro_mmeig.posterior.modes import Modes
from pyro_mmeig.posterior.single import fit

# With fewer effective draws than this, the posterior is too rough to stand in for a prior.
MIN_EFFECTIVE_SIZE = 300
# The step, in standard deviations, of the differences that carry covariances to the model's units.
_STEP = 1e-2


@dataclass(frozen=True, eq=False)
class Posterior:
    """A posterior in the model's own units, as float64 tensors.

    Attributes:
        modes: For each latent site, its value [modes, *site shape] at the modes, heaviest first.
            A discrete site takes its most probable value there.
        weights: The modes' shares [modes] of the posterior.
        covariances: [modes, n, n] over the `continuous_sites`, flattened and joined.
        continuous_sites: The names of the latents that are not discrete.
        log_evidence: The log probability of the data.
        effective_sample_size: How many independent draws stand behind `sample`.
    """

    modes: Values
    weights: Tensor
    covariances: Tensor
    continuous_sites: Names
    log_evidence: float
    effective_sample_size: float
    _draws: Values = field(repr=False)
    _log_weights: Tensor = field(repr=False)

    def sample(self, num_samples: int, *, seed: int | None = None) -> Values:
        """Draws [num_samples, *site shape], resampled by their importance weights."""
        generator = torch.Generator().manual_seed(derive_seed(resolve_seed(seed)))
        count = check_count("num_samples", num_samples)
        uniforms = torch.rand(count, dtype=torch.float64, generator=generator)
        index = pick(self._log_weights, uniforms.to(self.weights.device))
        return {name: value[index] for name, value in self._draws.items()}


class DataPosterior:
    """Weighted draws of the latents that the data inform, and of any others in `also`.

    Attributes:
        conditional: The posterior as a density.
        modes: Its modes, or None if every latent is discrete.
        values: The draws, [draws, *site shape] for each site.
        log_weights: Their unnormalised log weights.
        log_evidence: The log probability of the data.
        effective_size: How many independent draws they are worth; infinite if exact.
    """

    def __init__(self, runner: Runner, also: Names = (), num_starts: int | None = None) -> None:
        survey, device = runner.survey, runner.design.device
        past = past_names(survey)
        self.sites = informed = relevant_sites(survey, past + also)
        free = tuple(name for name in latent_names(survey, runner.outcomes) if name in informed)
        self.conditional = posterior = Conditional(runner, free, past, ())
        posterior.standardise(pilot(runner, free))
        self.modes: Modes | None = None
        if posterior.dim:
            posterior.compile()
            fitted = audited(posterior, partial(fit, num_starts=num_starts))
            alive = fitted.log_weights > -math.inf
            self.modes, self.log_weights = fitted.modes, fitted.log_weights[alive]
            self.log_evidence, self.effective_size = fitted.log_evidence, fitted.effective_size
        else:
            self.log_weights = posterior.log_joint_of_combinations()
            self.log_evidence = float(self.log_weights.logsumexp(0))
            self.effective_size = math.inf
        if not math.isfinite(self.log_evidence):
            raise EIGError(
                f"The data at {list(past)} have zero or undefined probability wherever the search "
                "looked. Check them for NaN and for values outside the site's support."
            )
        if posterior.dim:
            owners = torch.zeros(len(self.log_weights), dtype=torch.long, device=device)
            self.values = posterior.site_values(fitted.points[alive], owners)
        else:
            self.values = posterior.integrand.discrete

    def _as_written(self, values: Values) -> Values:
        """The values with each unfolded latent in the place of its parts."""
        wholes = tuple(name for name in whole_names(list(values)) if name not in values)
        if not wholes:
            return values
        score = partial(Score, layout={}, terms={}, measured=(), keep=wholes)
        kept = {name: value for name, value in values.items() if whole_name(name) == name}
        return kept | self.conditional.runner.run("density", score, values)

    def describe(self) -> Posterior:
        """The posterior for users. Call inside a sandbox."""
        posterior, draws = self.conditional, self._as_written(self.values)
        continuous = whole_names(list(posterior.integrand.layout))
        if self.modes is None:
            weights, order = self.log_weights.softmax(0).sort(descending=True)
            order, weights = order[weights > 0], weights[weights > 0]
            modes = {name: value[order] for name, value in draws.items()}
            covariances = weights.new_zeros(len(weights), 0, 0)
        else:
            mixture, dim = self.modes.mixture, posterior.dim
            axes = _STEP * covariance_roots(mixture.factor[0])
            points = mixture.loc[0, :, None] + torch.cat([0 * axes[:, :1], axes, -axes], 1)
            owners = torch.zeros(points.shape[:2], dtype=torch.long, device=posterior.device)
            values = posterior.site_values(points.flatten(0, 1), owners.flatten(), best=True)
            values = self._as_written(values)
            modes = {name: value[:: 2 * dim + 1] for name, value in values.items()}
            flat = torch.cat([values[name].reshape(*owners.shape, -1) for name in continuous], -1)
            slopes = (flat[:, 1 : dim + 1] - flat[:, dim + 1 :]) / (2 * _STEP)
            weights, covariances = mixture.log_weight[0].exp(), slopes.mT @ slopes
        return Posterior(
            modes,
            weights,
            covariances,
            continuous,
            self.log_evidence,
            self.effective_size,
            draws,
            self.log_weights,
        )

    def __call__(self, uniforms: Tensor) -> Values:
        """One draw for each uniform, resampled by the weights."""
        index = pick(self.log_weights, uniforms.contiguous())
        return {name: value[index] for name, value in self.values.items()}
