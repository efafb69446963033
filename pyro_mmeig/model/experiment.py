"""One model at one design, broken into the evidence terms whose signed sum is the EIG."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mmeig.errors import EIGError
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.data import DataPosterior
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.model.roles import Names, Roles, assign_roles
from pyro_mmeig.model.runner import Runner
from pyro_mmeig.model.sandbox import Parameters
from pyro_mmeig.model.simulation import num_uniforms, pilot, simulate
from pyro_mmeig.model.sites import DESIGN, Model, Survey, first_survey


@dataclass(frozen=True)
class Term:
    """An integral over some sites, whose log adds to the information gain with a sign."""

    sign: int
    conditional: Conditional


class Experiment:
    """The gain of one draw is `log p(y | targets) - log p(y)`, both given any past data.

    Build it inside a sandbox. `past` is the posterior from another design of the same model,
    and is reused if the design has no bearing on it.
    """

    def __init__(
        self,
        model: Model,
        design: Tensor,
        outcomes: Names | None,
        targets: Names | None,
        past: DataPosterior | None = None,
    ) -> None:
        design, seen = first_survey(model, design, outcomes or ())
        self.roles = roles = assign_roles(seen, outcomes, targets)
        self.runner = Runner(model, design, seen, roles.outcomes)
        self.parameters = Parameters()
        self.drawn = tuple(name for name in seen.sites if name in roles.latents + roles.outcomes)
        self.num_uniforms = num_uniforms(self.runner, self.drawn)
        history = seen.ancestors(roles.past)
        self.past_moves = any(DESIGN in seen.sites[name].parents for name in history)
        self.past = None
        if roles.past:
            self.past = DataPosterior(self.runner) if past is None or self.past_moves else past
        self.terms = [Term(-1, self._marginal()), *self._given_targets(seen, roles)]
        values = pilot(self.runner, self.drawn, self.past)
        # For each term, the coordinates in which it may be integrated.
        self.forms = [
            [form for form in (term.conditional, term.conditional.noncentred()) if form is not None]
            for term in self.terms
        ]
        for forms in self.forms:
            for form in forms:
                form.standardise(values)

    def _marginal(self) -> Conditional:
        roles, log_past = self.roles, self.past.log_evidence if self.past else 0.0
        return Conditional(
            self.runner,
            roles.latents,
            roles.outcomes,
            roles.outcomes,
            roles.past,
            self.past,
            log_past,
        )

    def _given_targets(self, seen: Survey, roles: Roles) -> list[Term]:
        known = roles.targets + roles.outcomes
        hidden = seen.ancestors(roles.targets + roles.past) - set(roles.targets)
        above = tuple(name for name in self.drawn if name in hidden)
        if not above:
            return [Term(1, Conditional(self.runner, roles.nuisances, roles.outcomes, known))]
        # The density of the targets is an integral too, so p(y | targets) is a ratio of two.
        return [
            Term(1, Conditional(self.runner, roles.nuisances, known + roles.past, known)),
            Term(-1, Conditional(self.runner, above, roles.targets + roles.past, roles.targets)),
        ]

    def simulate(self, uniforms: Tensor) -> Values:
        """Latents and outcomes for each row of `uniforms` [rows, num_uniforms]."""
        given = self.past(uniforms[:, -1]) if self.past else {}
        return simulate(self.runner, self.drawn, uniforms, given, checked=True)

    def controls(self, uniforms: Tensor) -> Tensor:
        """Zero-mean measures [rows, 2] of how extreme the latents' and the outcomes' draws are."""
        sites, given = self.runner.survey.sites, self.past.values if self.past else {}
        names = [name for name in self.drawn if name not in given]
        flags = [float(n in self.roles.outcomes) for n in names for _ in range(sites[n].uniforms)]
        outcome = uniforms.new_tensor(flags)
        extremity = torch.special.ndtri(uniforms[:, : len(flags)]).square() - 1
        return extremity @ torch.stack([1 - outcome, outcome], 1)

    @property
    def num_combinations(self) -> float:
        """How many joint values the latents and outcomes can take."""
        sites = [self.runner.survey.sites[name] for name in self.drawn]
        return math.prod(math.inf if site.bounded else site.num_combinations for site in sites)

    def check_differentiable(self) -> None:
        """Refuse a design gradient that would be silently wrong."""
        cut = self.runner.survey.cut & {DESIGN, *(n for n in self.drawn if self._moves(n))}
        if cut:
            raise EIGError(
                f"The model takes {sorted(cut)} out of torch (by NumPy, .item() or .detach()), so "
                "the EIG has no gradient in the design. Keep that step in torch, or detach the "
                "design and compare candidates with best_design."
            )
        if self.past_moves:
            raise EIGError(
                f"The observed sites {list(self.roles.past)} depend on the design, and gradients "
                "through past data are not supported. Compute them from their own, fixed design."
            )

    def _moves(self, name: str) -> bool:
        """Whether a site's value is a differentiable function of the design."""
        seen = self.runner.survey
        reached = any(DESIGN in seen.sites[n].parents for n in seen.ancestors([name]))
        return reached and seen.sites[name].pathwise
