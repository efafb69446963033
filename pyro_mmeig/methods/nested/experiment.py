"""One model at one design, broken into the evidence terms whose signed sum is the EIG."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_mmeig.estimation.estimates import Report
from pyro_mmeig.estimation.options import Options
from pyro_mmeig.estimation.question import Question
from pyro_mmeig.inference.data import DataPosterior
from pyro_mmeig.methods.nested.escalation import Escalation
from pyro_mmeig.methods.nested.levels import Level
from pyro_mmeig.methods.nested.summary import Summary
from pyro_mmeig.methods.nested.targets import (
    Readout,
    centre_and_spread,
    flattened,
    hidden_information,
    is_discrete,
    target_draws,
)
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.examine import examine
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.model.rewrites.computed import Smoothed, smoothed_name
from pyro_mmeig.model.rewrites.unfold import whole_names
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.simulation import num_uniforms, pilot, simulate, sites_in
from pyro_mmeig.model.sites import DESIGN
from pyro_mmeig.runtime.sandbox import sandbox

# The first noise on a continuous computed target, as a share of its spread.
FIRST_BANDWIDTH = 0.1
# Beyond this level, few prior draws reach the ends of a posterior's interval.
_FAR_LEVEL = 0.98


@dataclass(frozen=True)
class Term:
    """An integral over some sites, whose log adds to the information gain with a sign.

    `forms` holds it in each of the coordinates that may be tried, the model's own first.
    """

    sign: int
    forms: tuple[Conditional, ...]


def hidden_parents(question: Question) -> Names:
    """The sites that must be integrated out to give the density of the targets."""
    seen, roles = question.runner.survey, question.roles
    hidden = seen.ancestors(roles.targets + roles.past) & set(roles.nuisances)
    hidden |= seen.ancestors(roles.targets, suspects=False) & set(roles.outcomes)
    return tuple(name for name in question.drawn if name in hidden)


class Experiment:
    """The gain of one draw is `log p(y | targets) - log p(y)`, both given any `past` data.

    Build it inside a sandbox. A method that integrates or simulates in its own way subclasses it.

    Attributes:
        readout: If there is one, the gain is read off the draws of the one term instead.
        smoothed: The noisy copies that stand for continuous computed targets.
        runs_per_sample: The true runs of the model that an outer sample takes, if those are made
            one by one. Its chunks then stay in this process.
    """

    runs_per_sample = 0

    def __init__(
        self, question: Question, past: DataPosterior | None, bandwidth: float = FIRST_BANDWIDTH
    ) -> None:
        self.past, self.bandwidth, self.reads_design = past, bandwidth, question.reads_design
        self.quantity, self._parameters = question.quantity, question.parameters
        self._pose(question)
        self.readout: Readout | None = None
        self.smoothed: Names = ()
        if self.quantity.objective != "eig" or self.roles.derived:
            question = self._choose_reading(question)
        self.terms = self._terms(hidden_parents(question))
        self._calibrate()

    def _pose(self, question: Question) -> None:
        self.runner, self.roles, self.drawn = question.runner, question.roles, question.drawn

    def sandbox(self, seed: int) -> sandbox:
        """The context in which to run the model."""
        return sandbox(seed, self.runner.design.device, self._parameters)

    def _integral(self, free: Names, *rest: Any) -> Conditional:
        return Conditional(self.runner, free, *rest)

    def _terms(self, above: Names) -> list[Term]:
        def term(sign: int, *arguments: Any) -> Term:
            integral = self._integral(*arguments)
            other = integral.noncentred()
            return Term(sign, (integral,) if other is None else (integral, other))

        roles, known = self.roles, self.roles.targets + self.roles.outcomes
        free = tuple(name for name in roles.latents if name not in self.smoothed)
        past = roles.past, self.past, self.past.log_evidence if self.past else 0.0
        marginal = term(1 if self.readout else -1, free, roles.outcomes, roles.outcomes, *past)
        if self.readout:
            return [marginal]
        if not above:
            return [marginal, term(1, roles.nuisances, roles.outcomes, known)]
        # The density of the targets is an integral too, so p(y | targets) is a ratio of two.
        joint = term(1, roles.nuisances, known + roles.past, known)
        return [marginal, joint, term(-1, above, roles.targets + roles.past, roles.targets)]

    @property
    def num_uniforms(self) -> int:
        """The columns of uniforms behind one outer sample."""
        return num_uniforms(self.runner, self.drawn)

    def _target_draws(self, few: bool = False) -> Values:
        names = whole_names(self.roles.targets) + self.roles.derived
        return target_draws(self.runner, self.drawn, names, self.past, few)

    def _choose_reading(self, question: Question) -> Question:
        """Read discrete targets and variances off posterior draws, and smooth any other target."""
        runner, roles = self.runner, self.roles
        if self.quantity.objective != "eig" or is_discrete(drawn := self._target_draws(few=True)):
            self.readout = Readout.of(self._target_draws(), self.quantity)
            return question
        scales = {name: centre_and_spread(drawn[name]) for name in roles.derived}
        self.smoothed = tuple(map(smoothed_name, roles.derived))
        model, targets = (
            Smoothed(runner.model, scales, self.bandwidth),
            roles.targets + self.smoothed,
        )
        smoothed = Question(
            *examine(model, runner.design, roles.outcomes, targets, question.others)
        )
        smoothed.runner.engine = runner.engine
        self._pose(smoothed)
        return smoothed

    def hidden_by_smoothing(self) -> float:
        """About how many nats the noise on computed targets hides, from simulations alone."""
        with self.sandbox(0):
            names = whole_names(self.smoothed)
            every = (*self.roles.outcomes, *names)
            drawn = target_draws(self.runner, self.drawn, every, self.past, even=False)
            outcomes = flattened({name: drawn[name] for name in self.roles.outcomes})
            return sum(hidden_information(drawn[name], outcomes, self.bandwidth) for name in names)

    @property
    def _continuous(self) -> Names:
        return tuple(self.terms[0].forms[0].integrand.layout)

    def _calibrate(self) -> None:
        drawn = pilot(self.runner, self.drawn, self.past, self._continuous)
        self.examples = sites_in(drawn)
        for term in self.terms:
            for form in term.forms:
                form.standardise(drawn)

    def at(self, question: Question) -> "Experiment":
        """The same for a question that was carried from this one's to another design."""
        other, seen = copy.copy(self), self.runner.survey
        other.runner, other.quantity = self.runner.at(question.runner.design), question.quantity
        other.terms = [
            Term(term.sign, tuple(form.on(other.runner) for form in term.forms))
            for term in self.terms
        ]
        other._calibrate()
        if self.readout and any(
            DESIGN in seen.sites[n].parents for n in seen.ancestors(self.readout.shapes)
        ):
            other.readout = Readout.of(other._target_draws(), self.quantity)
        return other

    def simulate(self, uniforms: Tensor) -> Values:
        """Latents and outcomes for each row of `uniforms` [rows, num_uniforms]."""
        given = self.past(uniforms[:, -1]) if self.past else {}
        layout = () if torch.is_grad_enabled() else self._continuous
        return simulate(self.runner, self.drawn, uniforms, given, layout, checked=True)

    def _control_groups(self) -> list[Names]:
        """The latents and the outcomes, each of which has a control variate."""
        return [self.roles.latents, self.roles.outcomes]

    def controls(self, uniforms: Tensor, values: Values) -> Tensor:
        """Zero-mean measures [rows, groups] of how extreme the draws of each group of sites are."""
        sites, given = self.runner.survey.sites, self.past.values if self.past else {}
        names, groups = [n for n in self.drawn if n not in given], self._control_groups()
        member = torch.tensor([[name in group for group in groups] for name in names])
        member = member.repeat_interleave(torch.tensor([sites[name].uniforms for name in names]), 0)
        extremity = torch.special.ndtri(uniforms[:, : len(member)]).square() - 1
        return extremity @ member.to(extremity)

    @property
    def plain(self) -> bool:
        """Whether a sample is wanted only for its evidence terms."""
        return not (self.quantity.gradient or self.readout or self.runs_per_sample)

    def escalation(self, term: Term, options: Options) -> Escalation:
        """The policy for the effort on one term. Call inside a sandbox."""
        policy = Escalation(term.forms, options, marginal=term is self.terms[0])
        far = (self.quantity.level or 0) > _FAR_LEVEL or (self.readout and self.readout.outliers)
        if far and options.automatic and policy.form.dim:
            policy.level = Level("mnis")
        return policy

    def refuted(self) -> str:
        """After a fast path was found wrong: what that showed of this experiment's assumptions."""
        return ""

    def inadequate(self, summary: Summary, widest: float) -> str:
        """When the bounds stay beyond the `widest` gap: why another method might do better."""
        return ""

    def reported(self, report: Report, summary: Summary) -> Report:
        """The report, with anything that this kind of experiment has to add."""
        return report
