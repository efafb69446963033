"""Read draws from what other libraries hold them in. None of those libraries is imported here."""

import re
import sys
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import MCMC
from torch import Tensor

from pyro_mmeig.errors import EIGError, warn
from pyro_mmeig.runtime.sandbox import sandbox

# Columns that number the draws, and Stan's diagnostics such as lp__.
_COUNTER = re.compile(r"\.?(chain|draw|iter|iteration)", re.IGNORECASE)
_BOOKKEEPING = re.compile(rf"{_COUNTER.pattern}|Unnamed: \d+|.*__", re.IGNORECASE)
# What samplers call the weights of their draws.
_WEIGHTS = re.compile(
    r"\.?(?P<log>(log|ln)[_ .]?)?((importance|sample)[_ .]?)?(weights?|wts?|(?(log)w|(?!)))",
    re.IGNORECASE,
)
# One element of a site, such as beta[1] or sigma[0, 2].
_ELEMENT = re.compile(r"(.+)\[(\d+(?:, *\d+)*)\]")
# More rows than this are not taken for chains, nor fewer columns for a chain's draws.
_MOST_CHAINS, _SHORTEST_CHAIN = 256, 10


def _is(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _from_frame(frame: Any) -> dict[str, np.ndarray]:
    """A site for each column, or for each set of columns that are its elements."""
    if not frame.columns.is_unique:
        raise EIGError(
            f"The columns {frame.columns[frame.columns.duplicated()].tolist()} occur twice. Give "
            "each its own name, and put chains one below the other."
        )
    levels = [str(name) for name in frame.index.names if name is not None]
    others = [name for name in levels if not _BOOKKEEPING.fullmatch(name)]
    if others and "draw" in levels:
        raise EIGError(
            f"The index has the levels {others} beside 'draw', so a row is not a whole draw. Pass "
            "the xarray Dataset, or rename those levels to 'chain' if they count chains."
        )
    elements: dict[str, dict[tuple[int, ...], np.ndarray]] = {}
    for column in frame.columns:
        values = frame[column].infer_objects()
        # Fractions count nothing, so they are a parameter, such as the chance of a draw.
        fractions = values.dtype.kind == "f" and (values % 1 > 0).any()
        if _BOOKKEEPING.fullmatch(column) and not (fractions and _COUNTER.fullmatch(column)):
            continue
        if values.dtype.kind != "f":
            raise EIGError(
                f"The column {column!r} holds {values.dtype} values, not real numbers. Drop it if "
                "it is no continuous parameter. If it came from a file, check sep= and decimal=."
            )
        numbers = values.to_numpy(getattr(values.dtype, "numpy_dtype", None), na_value=np.nan)
        if not np.isfinite(numbers).all():
            raise EIGError(
                f"The column {column!r} is missing or infinite in row "
                f"{frame.index[~np.isfinite(numbers)].tolist()[0]!r}. Drop such rows."
            )
        match = _ELEMENT.fullmatch(column)
        name, index = (match[1], tuple(map(int, match[2].split(",")))) if match else (column, ())
        elements.setdefault(name, {})[index] = numbers
    return {name: _gathered(name, parts) for name, parts in elements.items()}


def _gathered(name: str, parts: dict[tuple[int, ...], np.ndarray]) -> np.ndarray:
    shape = [max(axis) - min(axis) + 1 for axis in zip(*parts)]
    if len(set(map(len, parts))) > 1 or np.prod(shape) != len(parts):
        raise EIGError(f"The columns of {name!r} do not fill an array. Keep all, or rename them.")
    return np.stack([parts[index] for index in sorted(parts)], 1).reshape(-1, *shape)


def _from_labelled(array: Any) -> np.ndarray:
    """An xarray's chains, one after the other."""
    for lead in (("chain", "draw"), ("draw",), ("sample",)):
        if set(lead) <= set(array.dims):
            values: np.ndarray = array.transpose(*lead, ...).to_numpy()
            return values.reshape(-1, *values.shape[len(lead) :])
    raise EIGError(
        f"Which of the dimensions {list(array.dims)} of {array.name or 'the array'!r} are chains, "
        "and which draws? Rename them to 'chain' and 'draw', or drop a variable that has none."
    )


def _from_mcmc(run: MCMC) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The samples, and the supports that they have in the run's model."""
    if getattr(run, "_samples", None) is None:
        raise EIGError("The MCMC object holds no samples. Call its run() first.")
    samples, model = run.get_samples(), getattr(run.kernel, "model", None)
    if model is None:
        return samples, {}
    dtype, seen = torch.get_default_dtype(), []
    for row in (0, -1):
        fixed = pyro.condition(model, {name: values[row] for name, values in samples.items()})
        with sandbox(0, torch.device("cpu")):
            torch.set_default_dtype(dtype)
            sites = pyro.poutine.trace(fixed).get_trace(*run._args, **run._kwargs).nodes
        seen.append({name: elementary(sites[name]["fn"].support) for name in samples})
    # A support that moves with other sites is not one of the site alone.
    return samples, {n: each for n, each in seen[0].items() if repr(each) == repr(seen[1][n])}


def elementary(support: Any) -> Any:
    """A support without the wrappers that only join its dimensions."""
    while isinstance(support, torch.distributions.constraints.independent):
        support = support.base_constraint
    return support


def read(draws: Any, whole: bool = False) -> tuple[Any, dict[str, Any], bool]:
    """An array or a dict of them, any supports that came with it, and whether axes had names.

    A DataFrame is one array if it is wanted `whole`, or if its columns have no names.
    """
    if isinstance(draws, MCMC):
        return *_from_mcmc(draws), True
    if _is(draws, "arviz", "InferenceData") or _is(draws, "xarray", "DataTree"):
        if "posterior" in draws:
            draws = draws["posterior"]
        elif not getattr(draws, "data_vars", None):
            raise EIGError("The result has no posterior group. Pass the group that you mean.")
    if hasattr(draws, "data_vars"):
        return {str(n): _from_labelled(each) for n, each in draws.data_vars.items()}, {}, True
    if _is(draws, "xarray", "DataArray") and {"chain", "draw", "sample"} & set(draws.dims):
        return _from_labelled(draws), {}, True
    if _is(draws, "pandas", "DataFrame"):
        named = not whole and all(isinstance(column, str) for column in draws.columns)
        return _from_frame(draws) if named else draws, {}, named
    if isinstance(draws, Mapping) and all(hasattr(each, "dims") for each in draws.values()):
        return {name: read(each)[0] for name, each in draws.items()}, {}, False
    return draws, {}, False


def as_tensor(name: str, draws: Any) -> Tensor:
    """One site's draws, which must be finite real numbers."""
    try:
        values = draws.detach() if isinstance(draws, Tensor) else torch.tensor(np.array(draws))
    except (TypeError, ValueError) as error:
        raise EIGError(f"{name} must be a tensor or an array of draws: {error}") from error
    if not values.is_floating_point() or not values.dim() or not values.isfinite().all():
        raise EIGError(
            f"{name} must be finite real numbers, [draws, *shape]. For a discrete quantity, use "
            "Categorical or Empirical."
        )
    return values


def check_unweighted(sites: Mapping[str, Tensor], declared: Collection[str]) -> None:
    """Warn of a site with no `declared` support that may be the weights of the other draws."""
    for name, values in sites.items() if len(sites) > 1 else ():
        match = name not in declared and values.dim() == 1 and _WEIGHTS.fullmatch(str(name))
        if match and (match["log"] or (values >= 0).all()):
            weights = (
                f"numpy.exp(frame[{name!r}] - frame[{name!r}].max())"
                if match["log"]
                else repr(name)
            )
            warn(
                f"{name!r} was taken for a parameter, and all draws count equally. If it is one, "
                "name it in support= to say so. If it weights the draws, first resample with "
                f"frame.sample(len(frame), replace=True, weights={weights}), and drop that column."
            )


def joined(sites: dict[str, Tensor], group_by_chain: bool | None) -> dict[str, Tensor]:
    """The draws on one dimension. If the caller has not said, ask where there may be chains."""
    leads = {values.shape[:2] for values in sites.values()}
    lead = next(iter(leads))
    possible = len(leads) == 1 and len(lead) == 2
    if group_by_chain:
        if not possible:
            raise EIGError("With group_by_chain=True, every site must start with [chains, draws].")
        return {name: values.flatten(0, 1) for name, values in sites.items()}
    if group_by_chain is None and possible and lead[1] >= _SHORTEST_CHAIN:
        question = (
            f"Are these {lead[0]} chains of {lead[1]} draws, or {lead[0]} draws of {lead[1]} "
            "numbers? Pass group_by_chain=True for chains, or False for draws."
        )
        if lead[0] <= lead[1]:
            raise EIGError(question)
        if lead[0] <= _MOST_CHAINS and all(map(_alike, sites.values())):
            warn(f"{question} They were taken as draws.")
    return sites


def _alike(values: Tensor) -> bool:
    """Whether the means along the second dimension differ by no more than chance."""
    return bool((values.mean(0).var(0) < 3 * values.var(0).mean(0) / len(values)).all())
