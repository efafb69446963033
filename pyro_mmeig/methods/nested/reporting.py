"""A run as the record that every method returns."""

import torch
from torch import Tensor

from pyro_mmeig.estimation.estimates import Estimates, Report
from pyro_mmeig.estimation.verdict import posterior_faults
from pyro_mmeig.methods.nested.run import Run
from pyro_mmeig.methods.nested.sizing import target_error
from pyro_mmeig.methods.nested.summary import Samples
from pyro_mmeig.methods.nested.targets import Readout
from pyro_mmeig.numerics.replicates import mean_of, unseen_information

# The most by which the high estimate of a variance may exceed the low one.
_WIDEST = 1.25
# The share of samples that may round to an edge, and the fewest draws beyond an interval's end.
_ROUNDED, _TAIL_DRAWS = 0.005, 2.0


def _remedy(run: Run) -> str:
    options = run.options
    if run.stopped:
        return "Raise max_seconds or max_evaluations, so that a stronger estimator can be tried."
    if pinned := [name for name in ("num_starts", "M") if getattr(options, name) is not None]:
        return (
            f"Raise {' and '.join(pinned)}, or leave them unset so that effort follows the model."
        )
    if not options.automatic:
        return "Use method='auto' with the default proposal, which escalates until they close."
    return (
        "Every affordable estimator was tried. Pass N to lift the work budget, or "
        "method='annealed' with a large M, such as 128, or reparameterise the model so that its "
        "posterior is less curved."
    )


def _faults(run: Run) -> list[str]:
    found, counts, past = [], run.summary.counts, run.experiment.past
    if counts["undefined_samples"] or counts["undefined_prior_draws"]:
        found.append(
            f"The model gave NaN or an invalid parameter for {counts['undefined_samples']} of "
            f"{counts['samples']} outer samples and {counts['nonfinite_evaluations']} inner "
            "evaluations. The result covers only the part of the prior where it is defined. Fix "
            "the model there, or narrow the prior."
        )
    # Prior sampling needs no density of a latent, so it minds only rounding that outcomes show.
    rounded = counts["rounded_outcomes"] + counts["rounded_latents"] * (
        run.levels[0].family != "nmc"
    )
    if rounded > _ROUNDED * counts["samples"]:
        found.append(
            f"In about {min(rounded / counts['samples'], 1):.0%} of the samples a continuous draw "
            "rounds to the edge of its support, where its density does not describe it. Model it "
            "on the log or logit scale, or give the edge its own probability."
        )
    if not run.smoothing.converged:
        found.append(
            f"The estimate of {run.summary.estimate.value:.3f} nats is only a lower bound: it was "
            "still rising as the computed targets were resolved more finely. Ask for their "
            "logarithm if they span many scales, and raise any max_seconds."
        )
    return found + (
        posterior_faults(past.effective_size, "The past data's posterior") if past else []
    )


def _notes(run: Run) -> list[str]:
    notes, gradient = [], run.summary.gradient
    if run.summary.counts["foreign_chunks"]:
        notes.append(
            "The executor's workers hold another version of the model, so the work was done here. "
            "Restart them, or pass changed values to the model with functools.partial."
        )
    if gradient is not None and not gradient.isfinite().all():
        notes.append(
            "The gradient in the design is not finite. Move the design off singular points."
        )
    return notes


def _precision(parts: tuple[Samples, ...], readout: Readout) -> dict[str, Tensor]:
    """For each target, the fields of `Precision` on the first axis."""
    replicate = torch.cat([part.replicate for part in parts])
    low, high, width = (
        torch.cat([p.stats[0][key] for p in parts]) for key in ("low", "high", "width")
    )

    def mean(values: Tensor) -> Tensor:
        means = [mean_of(column, replicate) for column in values.T]
        return values.new_tensor([[each.value, each.stderr] for each in means]).T

    prior = readout.variance[0].sqrt()
    prior_error = readout.variance[1] / (2 * prior).clamp(min=1e-300)
    close = high.mean(0) <= _WIDEST * low.mean(0) + 1e-24 * readout.variance[0]
    tails = torch.cat([part.stats[0]["tail_draws"] for part in parts]).mean(0)
    close &= tails.clamp(max=readout.tail_draws) >= _TAIL_DRAWS
    sd = mean(((low + high) / 2).sqrt())
    table = torch.stack([prior, prior_error, *sd, *readout.width, *mean(width), close.double()])
    columns = table.split([shape.numel() for shape in readout.shapes.values()], 1)
    return {n: c.reshape(len(c), *shape) for (n, shape), c in zip(readout.shapes.items(), columns)}


def estimates_of(run: Run, index: int) -> Estimates:
    """Where the run for the design at `index` stands."""
    summary, experiment, marginal = run.summary, run.experiment, run.terms[0]
    worst, readout = max(summary.terms, key=lambda term: term.gap).stats, experiment.readout
    report = Report(
        marginal.stages()[0].name,
        experiment.roles,
        marginal.form.compiled,
        bounded=run.options.bounded,
        smoothed=bool(experiment.smoothed),
        faults=tuple(_faults(run)),
        notes=tuple(_notes(run)),
        wide=f": the inner samples miss about {max(worst.get('missed_mass', 0), 0):.0%} of the "
        f"posterior, and are worth {worst.get('effective_size', 0):.1f} independent draws. "
        f"{_remedy(run)}",
        crossing=summary.crossing,
        target_error=target_error(run.options, summary),
        stopped=run.stopped,
        reads_design=experiment.reads_design,
        obstacle=marginal.form.obstacle,
        looped=marginal.form.looped,
        work=run.sampled.work,
        counts=summary.counts,
        stats=summary.terms[0].stats,
        gradient=summary.gradient,
        precision=_precision(run.sampled.parts, readout) if readout and readout.level else {},
    )
    means = summary.estimate, summary.lower, summary.upper
    report, unseen = (
        experiment.reported(report, summary),
        unseen_information(1 / summary.counts["samples"]),
    )
    return Estimates.one(index, *means, report, run.options, unseen)
