"""A study's rounds as a DataFrame, and its posterior as ArviZ holds one."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pyro_mmeig.design.result import DesignResult
from pyro_mmeig.errors import EIGError
from pyro_mmeig.frames import Rows, is_pandas, is_table, pandas, plain, some
from pyro_mmeig.inference.data import Posterior
from pyro_mmeig.model.history import Round

# The columns that an outcome's site must not displace.
_OWN = ("round", "eig")
# The names that ArviZ keeps for itself.
_DIMENSIONS = ("chain", "draw")


def _savable(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_savable, label))
    label = plain(label)
    finite = isinstance(label, float) and math.isfinite(label)
    return label if finite or label is None or isinstance(label, (str, int)) else str(label)


def note(design: Any) -> dict[str, Any]:
    """The `label` and `eig` of the round of a design, as the user passed that."""
    if isinstance(design, DesignResult):
        eig = float(design.eig)
        own = design._ledger is not None and design._ledger.table is not None
        label = _savable(design.label) if own else None
        return {"label": label, "eig": eig if math.isfinite(eig) else None}
    if is_table(design):
        return {"label": _savable(design.index[0])}
    is_row = is_pandas(design) and all(isinstance(name, str) for name in design.index)
    return {"label": _savable(design.name)} if is_row else {}


def notes(designs: Any) -> list[dict[str, Any]]:
    """The same for each of several."""
    if is_pandas(designs):
        return [{"label": _savable(label)} for label in designs.index]
    return [*map(note, designs)]


def indexed(designs: Any, notes: Sequence[dict[str, Any]], outcomes: Any) -> Any:
    """What pandas results are matched to: the designs, or the labels of suggestions and rows.

    Results that are only numbered from zero go by position, unless those numbers are the labels.
    """
    labels = [each.get("label") for each in notes]
    columns = outcomes.values() if isinstance(outcomes, Mapping) else [outcomes]
    indices = [column.index.tolist() for column in columns if is_pandas(column)]
    if is_pandas(designs) or not indices or None in labels:
        return designs
    places = list(range(len(labels)))
    if all(index == places for index in indices) and labels != places:
        if set(labels) != set(places):
            return designs
        raise EIGError(
            f"The designs have the labels {some(labels)}, so the results' index may count labels "
            "or positions. Pass outcomes.loc[labels], or outcomes.to_numpy() for positions."
        )
    return pandas().Series(places, labels)


def rounds_frame(rounds: Sequence[Round]) -> Any:
    """A row for each round, under the labels that its design had in the user's tables."""
    columns: dict[str, Any] = {"round": range(len(rounds))}
    for name in dict.fromkeys(name for past in rounds for name in past.outcomes):
        values = [plain(past.outcomes.get(name, math.nan)) for past in rounds]
        columns[f"{name}_outcome" if name in _OWN else name] = values
    columns["eig"] = [math.nan if past.eig is None else past.eig for past in rounds]
    frame = Rows(_without_results(rounds)).frame(columns)
    labels = [past.label for past in rounds]
    if any(label is not None for label in labels):
        dtype = object if None in labels else None
        frame.index = pandas().Index(labels, dtype, tupleize_cols=dtype is None)
    return frame


def _without_results(rounds: Sequence[Round]) -> list[Any]:
    """The designs, less the fields that only repeat outcomes, as those of a pilot's table do."""
    own = {
        name
        for past in rounds
        if isinstance(past.design, dict)
        for name, value in past.design.items()
        if name not in past.outcomes
        or not isinstance(value, (int, float))
        or value != plain(past.outcomes[name])
    }
    return [
        {name: value for name, value in past.design.items() if name in own}
        if isinstance(past.design, dict)
        else past.design
        for past in rounds
    ]


def arviz_result(posterior: Posterior, num_samples: int, seed: int) -> Any:
    """One chain of draws: an `InferenceData`, or from ArviZ 1 on a `DataTree`."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz() needs ArviZ. Run pip install arviz.") from error
    sample = posterior.sample(num_samples, seed=seed)
    draws = {
        f"{name}_site" if name in _DIMENSIONS else name: value.cpu().numpy()[None]
        for name, value in sample.items()
    }
    old = arviz.__version__.startswith("0.")
    result = arviz.from_dict(posterior=draws) if old else arviz.from_dict({"posterior": draws})
    result["posterior"].attrs["effective_sample_size"] = posterior.effective_sample_size
    return result
