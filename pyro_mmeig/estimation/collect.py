"""Turn estimates into the record that users get."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.estimation import verdict
from pyro_mmeig.estimation.estimates import Estimates, Report
from pyro_mmeig.model.rewrites.unfold import whole_names
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.results import Diagnostics, EIGEstimate

# The fields of `Diagnostics` that come from a report's `counts` and `stats`, with their keys there.
_COUNTS = {
    "num_samples": "samples",
    "num_converged": "converged",
    "num_stalled": "stalled",
    "num_saddles": "saddle",
    "num_failed": "nonfinite",
    "num_regularised": "regularised",
    "num_retried": "retried",
    "nonfinite_samples": "undefined_samples",
    "nonfinite_evaluations": "nonfinite_evaluations",
    "model_evaluations": "evaluations",
}
_STATS = {
    "num_modes": "modes",
    "missed_mass": "missed_mass",
    "effective_sample_size": "effective_size",
    "rank": "rank",
}


def collect(found: Estimates, shape: torch.Size, designs: Designs, model_runs: int) -> EIGEstimate:
    """The estimate for a batch of designs. One that a limit left unscored has NaN."""
    count, device = shape.numel(), designs.tensor.device

    def spread(values: np.ndarray, blank: Any) -> np.ndarray:
        if count <= len(found):
            return values.copy()
        whole = np.full((*values.shape[:-1], count), blank, values.dtype)
        whole[..., found.index] = values
        return whole

    def tensor(values: np.ndarray, blank: Any = math.nan) -> Tensor:
        dtype = designs.dtype if values.dtype.kind == "f" else None
        whole = spread(values, blank).reshape((*values.shape[:-1], *shape))
        return torch.as_tensor(whole, dtype=dtype, device=device)

    def each(field: Callable[[Report], Any], kind: type) -> np.ndarray:
        return np.array([field(report) for report in found.reports], kind)[found.origin]

    counts = each(lambda r: [r.counts[key] for key in _COUNTS.values()], np.int64)
    stats = each(lambda r: [r.stats.get(key, math.nan) for key in _STATS.values()], float)
    numbers: dict[str, Any] = dict(zip(_COUNTS, tensor(counts.T, 0).unbind()))
    numbers |= zip(_STATS, tensor(stats.T.clip(0)).unbind())
    roles, methods = found.report(0).roles, each(lambda r: r.method, object)
    diagnostics = Diagnostics(
        observation_labels=roles.outcomes,
        target_labels=whole_names(roles.targets + roles.derived),
        nuisance_labels=whole_names(roles.nuisances),
        data_labels=roles.past,
        batch_shape=shape,
        estimators=tuple(spread(methods, "")),
        engines=tuple(spread(each(lambda r: "compiled" if r.compiled else "torch", object), "")),
        stopped_early=tensor(found.column("stopped"), True),
        model_runs=model_runs,
        failed_runs=int(each(lambda r: r.counts["failed_runs"], np.int64).sum()),
        **numbers,
    )
    open_above = found.column("smoothed")
    return EIGEstimate(
        value=tensor(found.value),
        stderr=tensor(found.stderr, math.inf),
        lower=tensor(found.lower, -math.inf),
        upper=tensor(np.where(open_above, math.inf, found.upper), math.inf),
        lower_stderr=tensor(found.lower_stderr, math.inf),
        upper_stderr=tensor(np.where(open_above, math.inf, found.upper_stderr), math.inf),
        reliable=tensor(verdict.reliable(found), False),
        method="+".join(dict.fromkeys(methods)),
        diagnostics=diagnostics,
        _rows=designs.rows(None if shape else found.index.tolist()),
    )
