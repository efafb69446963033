"""Judge finished runs, and say once what is wrong with them."""

import math
from collections.abc import Sequence

from pyro_mmeig.errors import warn
from pyro_mmeig.estimators.run import MAX_SAMPLES, Run
from pyro_mmeig.model.data import MIN_EFFECTIVE_SIZE
from pyro_mmeig.model.runner import Route


def _remedy(run: Run) -> str:
    options = run.options
    pinned = [name for name in ("num_starts", "M") if getattr(options, name) is not None]
    if pinned:
        return (
            f"Raise {' and '.join(pinned)}, or leave them unset so that effort follows the model."
        )
    if options.method != "auto" or options.proposal != "student":
        return "Use method='auto' with the default proposal, which escalates until they close."
    return (
        "Every affordable estimator was tried. Pass method='annealed' with a large M, such as "
        "128, or reparameterise the model so that its posterior is less curved."
    )


def faults(run: Run) -> list[str]:
    """The reasons, if any, why an estimate with bounds cannot be trusted."""
    summary = run.summary
    found: list[str] = []
    if run.exact:
        return found
    value, counts = summary.estimate.value, summary.counts
    if counts["undefined_samples"] or counts["undefined_prior_draws"]:
        found.append(
            f"The model gave NaN or an invalid parameter for {counts['undefined_samples']} of "
            f"{counts['samples']} outer samples and {counts['nonfinite_evaluations']} inner "
            "evaluations. The result covers only the part of the prior where it is defined. Fix "
            "the model there, or narrow the prior."
        )
    if run.bounded and not summary.gap <= run.options.max_gap(value):
        stats = max(summary.terms, key=lambda term: term.gap).stats
        found.append(
            f"The EIG is only known to lie between {summary.lower.value:.3f} and "
            f"{summary.upper.value:.3f} nats: the inner samples miss about "
            f"{max(stats.get('missed_mass', 0), 0):.0%} of the posterior, and are worth "
            f"{stats.get('effective_size', 0):.1f} independent draws. {_remedy(run)}"
        )
    elif not math.isfinite(value):
        found.append("No search found a finite mode for some outcomes. Use method='auto'.")
    past = run.experiment.past
    if past is not None and past.effective_size < MIN_EFFECTIVE_SIZE:
        found.append(
            f"The posterior given the past data rests on {past.effective_size:.0f} effective "
            "draws. Reparameterise the model so that this posterior is less curved."
        )
    return found


def is_reliable(run: Run) -> bool:
    """Whether the estimate has close bounds and nothing else against it."""
    return run.bounded and not faults(run) and math.isfinite(run.summary.estimate.stderr)


def _notes(run: Run) -> list[str]:
    notes, estimate = faults(run), run.summary.estimate
    tol = run.target_error
    if not notes and run.options.N is None and estimate.stderr > tol:
        notes.append(
            f"Sampling stopped at its cap ({MAX_SAMPLES} samples or the work budget) after "
            f"{run.count} samples, with a standard error of {estimate.stderr:.3f}, above "
            f"tol={tol:.3g}. Pass a larger N to go on, or a larger tol to accept it."
        )
    if run.summary.gradient is not None and not run.summary.gradient.isfinite().all():
        notes.append(
            "The gradient in the design is not finite. Move the design off singular points."
        )
    return notes


def _speed_note(run: Run) -> list[str]:
    runner = run.experiment.runner
    if runner.route("density") is not Route.LOOP:
        return []
    return [
        f"The model runs one sample at a time, which is slow ({runner.obstacle}). To make it "
        "fast, use torch.where instead of `if`, and avoid .item() and NumPy; or let it take a "
        "stack of designs with pyro.plate_stack."
    ]


def report(runs: Sequence[Run], more: Sequence[str] = ()) -> None:
    """Issue at most one warning for all the runs."""
    noted = [(index, notes) for index, run in enumerate(runs) if (notes := _notes(run))]
    lines = list(more)
    if noted and len(runs) > 1:
        lines.append(
            f"{len(noted)} of {len(runs)} designs have a problem. At design {noted[0][0]}:"
        )
    lines += noted[0][1] if noted else []
    lines += next((note for run in runs if (note := _speed_note(run))), [])
    if lines:
        warn(" ".join(lines))
