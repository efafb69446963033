"""Turn finished runs into the record that users get."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mmeig.estimators.run import Run
from pyro_mmeig.estimators.verdict import is_reliable
from pyro_mmeig.model.unfold import whole_names
from pyro_mmeig.results import Diagnostics, EIGEstimate


def collect(runs: Sequence[Run], shape: torch.Size, dtype: torch.dtype) -> EIGEstimate:
    """Finished runs as one estimate."""
    device = runs[0].experiment.runner.design.device
    summaries = [run.summary for run in runs]

    def tensor(values: list[Any], dtype: torch.dtype = dtype) -> Tensor:
        return torch.tensor(values, dtype=dtype, device=device).reshape(shape)

    def count(name: str) -> Tensor:
        return tensor([summary.counts[name] for summary in summaries], torch.long)

    def mean(name: str) -> Tensor:
        return tensor(
            [s.terms[0].stats.get(name, math.nan) if s.terms else math.nan for s in summaries]
        )

    roles, methods = runs[0].experiment.roles, tuple(run.method for run in runs)
    diagnostics = Diagnostics(
        observation_labels=roles.outcomes,
        target_labels=whole_names(roles.targets),
        nuisance_labels=whole_names(roles.nuisances),
        data_labels=roles.past,
        batch_shape=shape,
        estimators=methods,
        engines=tuple("compiled" if run.compiled else "torch" for run in runs),
        num_samples=count("samples"),
        num_modes=mean("modes"),
        missed_mass=mean("missed_mass").clamp(min=0),
        effective_sample_size=mean("effective_size"),
        rank=mean("rank"),
        num_converged=count("converged"),
        num_stalled=count("stalled"),
        num_saddles=count("saddle"),
        num_failed=count("nonfinite"),
        num_regularised=count("regularised"),
        num_retried=count("retried"),
        nonfinite_samples=count("undefined_samples"),
        nonfinite_evaluations=count("nonfinite_evaluations"),
        model_evaluations=count("evaluations"),
    )
    return EIGEstimate(
        value=tensor([s.estimate.value for s in summaries]),
        stderr=tensor([s.estimate.stderr for s in summaries]),
        lower=tensor([s.lower.value for s in summaries]),
        upper=tensor([s.upper.value for s in summaries]),
        lower_stderr=tensor([s.lower.stderr for s in summaries]),
        upper_stderr=tensor([s.upper.stderr for s in summaries]),
        reliable=tensor([is_reliable(run) for run in runs], torch.bool),
        method="+".join(dict.fromkeys(methods)),
        diagnostics=diagnostics,
    )
