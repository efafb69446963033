"""The unit of work: simulate some outer samples and estimate each one's evidence terms."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mmeig.errors import Disagreement, EIGError
from pyro_mmeig.estimation.options import Options
from pyro_mmeig.methods.nested.controls import affordable_guesses, guessed_controls
from pyro_mmeig.methods.nested.escalation import Escalation
from pyro_mmeig.methods.nested.evidence import Estimator, Truth
from pyro_mmeig.methods.nested.experiment import Experiment
from pyro_mmeig.methods.nested.readouts import Read
from pyro_mmeig.methods.nested.retries import run_stages
from pyro_mmeig.methods.nested.sampling import PriorSampling
from pyro_mmeig.methods.nested.summary import Samples
from pyro_mmeig.model.checks.agreement import agree
from pyro_mmeig.model.checks.densities import edge_hits, rounded_draws
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.gradients import design_gradient, differentiating
from pyro_mmeig.model.handlers import MISFIT, SCORE, VIOLATIONS, Values
from pyro_mmeig.numerics.density import Tally, log_densities
from pyro_mmeig.numerics.uniforms import REPLICATES, side_stream, sobol
from pyro_mmeig.runtime.sandbox import derive_seed, exclusive

# Posterior draws for each outer sample in a design gradient.
_GRADIENT_DRAWS = 16

# Bounds on a chunk: samples, tensor elements held at once, and nominal time.
_MAX_SAMPLES, _MAX_ELEMENTS, _MAX_SECONDS = 2048, 2**24, 3.0
# Data are precise enough for Laplace's guess if prior sampling would be off by this many nats.
_PRECISE = 50.0
# Reading targets off prior draws costs a chunk as much as one sample for every so many of those.
_DRAWS_PER_SAMPLE = 4


@dataclass(frozen=True)
class Plan:
    """What is done for each outer sample. All chunks that are pooled have the same plan.

    Attributes:
        forms: Each of the experiment's terms, in the coordinates to use.
        stages: For each term, the estimator and those that retry its failures.
        guesses: Further draws for each sample, for `guessed_controls`.
        least_samples: Fewer than this in a round would waste its fixed costs.
    """

    forms: tuple[Conditional, ...]
    stages: tuple[tuple[Estimator, ...], ...]
    guesses: int
    least_samples: int = 0

    @classmethod
    def of(cls, experiment: Experiment, terms: Sequence[Escalation], options: Options) -> "Plan":
        """That for the terms' present effort levels. Call inside a sandbox."""
        forms = tuple(term.form for term in terms)
        for form in forms if any(term.level.noncentred for term in terms) else ():
            form.compile()
        stages = tuple(term.stages() for term in terms)
        first = stages[0][0]
        if experiment.readout is not None:
            least = first.draws // _DRAWS_PER_SAMPLE if isinstance(first, PriorSampling) else 0
            read = Read(first, experiment.readout, pinned=options.M is not None)
            return cls(forms, ((read,),), 0, min(least, _MAX_SAMPLES))
        precise = not isinstance(first, PriorSampling) and terms[0].prior_gap > _PRECISE
        seconds = sum(term.seconds(term.level) for term in terms) * (precise and experiment.plain)
        return cls(forms, stages, affordable_guesses(experiment, forms[0], seconds))

    def chunk_size(self, experiment: Experiment, seconds: float) -> int:
        """The samples in a chunk, if each takes so many nominal seconds."""
        elements = experiment.num_uniforms
        elements += sum(each[0].elements(form) for form, each in zip(self.forms, self.stages))
        elements += _GRADIENT_DRAWS * experiment.runner.survey.work * experiment.quantity.gradient
        elements += self.guesses * (experiment.num_uniforms + 3 * self.forms[0].dim ** 2)
        size = min(_MAX_SAMPLES, _MAX_ELEMENTS / elements, max(_MAX_SECONDS / seconds, 64))
        return int(2 ** int(math.log2(max(size, REPLICATES))))


def _felt_rounding(posteriors: Conditional, truth: Truth) -> int:
    """For how many samples the likelihood still changes where a latent was rounded to an edge."""
    inward = torch.where(edge_hits(truth.points), 0.97 * truth.points, truth.points)
    owners = torch.arange(posteriors.size, device=posteriors.device)
    return int((~agree(posteriors.log_density(inward, owners)[1], truth.log_likelihood)).sum())


@dataclass(frozen=True)
class Chunk:
    """Outer samples `start` to `start + count`. The result depends on nothing else."""

    experiment: Experiment
    plan: Plan
    seed: int
    start: int
    count: int

    @exclusive
    def __call__(self) -> "Samples | Disagreement":
        experiment = self.experiment
        device = experiment.runner.design.device
        with experiment.sandbox(derive_seed(self.seed, self.start)):
            uniforms = sobol(
                derive_seed(self.seed), self.start, self.count, experiment.num_uniforms, device
            )
            further = self.plan.guesses * REPLICATES * -(-self.count // REPLICATES)
            everything, width = uniforms, uniforms.shape[1]
            if further:
                more = sobol(self.seed + 1, self.start * self.plan.guesses, further, width, device)
                everything = torch.cat([uniforms, more])
            state = torch.get_rng_state()
            try:
                return self._estimate(uniforms, experiment.simulate(everything), state)
            except Disagreement as finding:
                return finding

    def _truths(self, values: Values, posteriors: list[Conditional]) -> tuple[list[Truth], Tensor]:
        """Each term's generating parameters, and which samples the model is defined for."""
        truths: list[Truth] = []
        owners = torch.arange(self.count, device=self._device)
        defined = values[VIOLATIONS] == 0 if VIOLATIONS in values else owners >= 0
        for each in posteriors:
            points, first = each.coordinates(values), posteriors[0]
            if truths and not (each.free or first.summed) and each.scored == first.scored:
                # With nothing to integrate, this is the likelihood that the first term has found.
                truths.append(Truth(points, truths[0].log_likelihood))
                continue
            each.watch(points, owners, exact_draws=True)
            prior, likelihood = each.log_density(points, owners)
            truths.append(Truth(points, likelihood))
            defined &= (prior + likelihood).isfinite()
        return truths, defined.nonzero()[:, 0]

    @property
    def _device(self) -> torch.device:
        return self.experiment.runner.design.device

    def _estimate(self, uniforms: Tensor, drawn: Values, state: Tensor) -> Samples:
        values = {name: value[: self.count] for name, value in drawn.items()}
        experiment, tally = self.experiment, Tally()
        posteriors = [form.given(values, tally) for form in self.plan.forms]
        truths, kept = self._truths(values, posteriors)
        counts = Counter(undefined_samples=self.count - len(kept))
        fresh = set(experiment.drawn) - set(experiment.past.values if experiment.past else ())
        for role in ("outcomes", "latents"):
            own = {n: values[n][kept] for n in fresh.intersection(getattr(experiment.roles, role))}
            counts[f"rounded_{role}"] = rounded_draws(experiment.runner.survey, own)
        if counts["rounded_latents"]:
            counts["rounded_outcomes"] += _felt_rounding(
                posteriors[0].subset(kept), truths[0].subset(kept)
            )
        if not len(kept):
            for each in posteriors:
                each.audit()
            raise EIGError(
                f"The model gives NaN, an infinite density or a parameter out of range on all of "
                f"{self.count} draws from its prior. Run it once with validation on to see where."
            )
        gain = torch.zeros(len(kept), device=self._device)
        controls, tables, stats, draws = [experiment.controls(uniforms, values)[kept]], [], [], []
        replicate = (self.start + torch.arange(self.count, device=self._device)) % REPLICATES
        guesses = uniforms[:, :0]
        for term, each, stages, truth in zip(
            experiment.terms, posteriors, self.plan.stages, truths
        ):
            truth = truth.subset(kept)
            with side_stream():
                evidence, table = run_stages(stages, each.subset(kept), truth)
            each.audit()
            if self.plan.guesses and each is posteriors[0]:
                weighted = evidence.weighted if len(kept) == self.count else None
                with side_stream():
                    guesses = guessed_controls(self.plan.forms[0], drawn, replicate, weighted)
            gain += term.sign * evidence.value
            controls += [] if evidence.control is None else [evidence.control.view(len(kept), -1)]
            tables.append(table)
            stats.append(evidence.stats)
            counts.update(evidence.counts)
            if experiment.quantity.gradient:
                weighted = evidence.weighted
                draws.append(
                    weighted.resample(truth.points, _GRADIENT_DRAWS)
                    if weighted
                    else truth.points[:, None]
                )
        counts.update(evaluations=tally.evaluations, nonfinite_evaluations=tally.nonfinite)
        gradient = None
        if experiment.quantity.gradient:
            torch.set_rng_state(state)
            gradient = self._gradient(uniforms, kept, gain, draws)
        return Samples(
            replicate[kept],
            gain,
            torch.cat(controls, 1),
            guesses[kept],
            tables,
            stats,
            counts,
            tally.work,
            gradient,
            values[MISFIT][kept] if MISFIT in values else torch.zeros_like(gain),
        )

    def _gradient(
        self, uniforms: Tensor, kept: Tensor, gain: Tensor, draws: list[Tensor]
    ) -> Tensor:
        """The gradient of a log evidence is the posterior mean of that of the log joint.

        Outcomes move with the design where they can. Where they cannot, as when they are
        discrete, the score function accounts for the change in their distribution.
        """
        with differentiating(self.experiment.runner) as design:
            values = {
                name: value[kept] for name, value in self.experiment.simulate(uniforms).items()
            }
            total = gain.new_zeros(())
            if SCORE in values and len(gain) > 1:
                # Each sample's baseline is the mean of the others.
                total = (values[SCORE] * (gain - gain.mean())).sum() * len(gain) / (len(gain) - 1)
            for term, form, points in zip(self.experiment.terms, self.plan.forms, draws):
                joint = torch.add(*log_densities(form.given(values), points))
                total = total + term.sign * joint.mean(1).sum()
            return design_gradient(total, design)
