"""The posterior of a model given the data in its observed sites."""

import math

import torch
from torch import Tensor

from pyro_mmeig.errors import EIGError
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.model.roles import Names, latent_names, past_names
from pyro_mmeig.model.runner import Runner
from pyro_mmeig.model.simulation import pilot
from pyro_mmeig.posterior.mixture import pick
from pyro_mmeig.posterior.modes import Modes
from pyro_mmeig.posterior.single import fit

# With fewer effective draws than this, the posterior is too rough to stand in for a prior.
MIN_EFFECTIVE_SIZE = 300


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
        informed = survey.ancestors(past + also)
        free = tuple(name for name in latent_names(survey) if name in informed)
        self.conditional = posterior = Conditional(runner, free, past, ())
        posterior.standardise(pilot(runner, free))
        self.modes: Modes | None = None
        if posterior.dim:
            fitted = fit(posterior, num_starts)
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
            self.values = posterior.discrete

    def __call__(self, uniforms: Tensor) -> Values:
        """One draw for each uniform, resampled by the weights."""
        index = pick(self.log_weights, uniforms.contiguous())
        return {name: value[index] for name, value in self.values.items()}
