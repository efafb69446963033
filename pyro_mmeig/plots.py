"""Matplotlib figures. Each function draws on the axes that it is given, and returns them."""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pyro_mmeig.design.result import DesignResult
from pyro_mmeig.errors import EIGError
from pyro_mmeig.frames import Rows, is_pandas, shown
from pyro_mmeig.guides.auto import AutoMultimodalLaplace
from pyro_mmeig.inference.data import Posterior
from pyro_mmeig.model.history import IN_ROUND
from pyro_mmeig.model.tables import listed
from pyro_mmeig.results import EIGEstimate
from pyro_mmeig.study.sequential import SequentialDesign
from pyro_mmeig.study.simulate import SimulatedStudies

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "pyro_mmeig.plots needs Matplotlib. Install the 'plot' extra, or pip install matplotlib."
    ) from error

__all__ = [
    "plot_convergence",
    "plot_cost",
    "plot_eig",
    "plot_history",
    "plot_posterior",
    "plot_simulation",
    "plot_study",
]

_NATS = "EIG (nats)"
# Bands, bars and ellipses reach this many standard deviations.
_REACH = 2
# A corner plot of more coordinates than this cannot be read.
_MAX_COORDINATES = 12
# The course of a study is drawn through at most this many rounds.
_MAX_STAGES = 60
# More curves or named designs than these cannot be told apart.
_MAX_CURVES, _MAX_NAMED = 8, 20


def _array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
    return np.asarray(values, dtype=float)


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _check(value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise EIGError(f"Expected the result of {source}, got {type(value).__name__}.")


def _text(words: str) -> str:
    return words.replace("$", r"\$")


def _is_number(value: Any) -> bool:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return number or (isinstance(value, torch.Tensor) and not value.dim())


def _curve(ax: Axes, x: np.ndarray, value: np.ndarray, error: np.ndarray, **style: Any) -> None:
    order = x.argsort()
    (line,) = ax.plot(x[order], value[order], **style)
    band = (value - error)[order], (value + error)[order]
    ax.fill_between(x[order], *band, color=line.get_color(), alpha=0.25, linewidth=0)


def _curves(rows: Rows) -> tuple[str, dict[str, list[int]]] | None:
    """A numeric field to plot against, and the designs on each curve, if a few curves hold all."""
    if not all(isinstance(design, Mapping) for design in rows.designs):
        return None
    names = dict.fromkeys(name for design in rows.designs for name in design)
    columns = {n: [d.get(n) for d in rows.designs] for n in names if n in (rows.read or names)}
    levels = {name: len({shown(cell, 200) for cell in cells}) for name, cells in columns.items()}
    numeric = [name for name, cells in columns.items() if all(map(_is_number, cells))]
    across = max(numeric, key=levels.__getitem__, default=None)
    if across is None:
        return None
    groups: dict[str, list[int]] = {}
    for index, design in enumerate(rows.designs):
        others = {n: design.get(n) for n in columns if n != across and levels[n] > 1}
        groups.setdefault(shown(others, 200), []).append(index)
    few = len(groups) <= min(_MAX_CURVES, len(rows) / 3)
    return (across, groups) if few else None


def _plot_named(
    ax: Axes, rows: Rows, value: np.ndarray, error: np.ndarray, doubtful: np.ndarray, style: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Draw curves over one field, or else a line for each design. Return the doubtful points."""
    if found := _curves(rows):
        across, groups = found
        x = np.array([float(design[across]) for design in rows.designs])
        for name, places in groups.items():
            own = {"marker": ".", "label": _text(shown(name, 60)) or None, **style}
            _curve(ax, x[places], value[places], error[places], **own)
        ax.set(xlabel=_text(across), ylabel=_NATS)
        if len(groups) > 1:
            ax.legend()
        return x[doubtful], value[doubtful]
    best = np.argsort(-value, kind="stable")[:_MAX_NAMED]
    y, fields = np.arange(len(best)), rows.fields()
    ax.errorbar(value[best], y, xerr=error[best], **{"fmt": "o", **style})
    ax.set_yticks(y, [_text(rows.caption(index, fields)) for index in best])
    ax.set(xlabel=_NATS, ylim=(len(best) - 0.5, -0.5))
    if len(best) < len(rows):
        ax.set_title(f"The best {len(best)} of {len(rows)} designs")
    return value[best][doubtful[best]], y[doubtful[best]]


def _named_rows(designs: Any, estimate: EIGEstimate) -> Rows | None:
    """Designs that have fields or words, in the order of their estimate."""
    items, own = listed(designs), estimate._rows
    if items is None:
        return None
    if estimate.value.shape != (len(items),):
        raise EIGError(f"Cannot plot {estimate.value.numel()} estimates for {len(items)} designs.")
    for item, theirs in zip(items, () if own is None else own.designs):
        if isinstance(item, Mapping) and isinstance(theirs, Mapping):
            names = [n for n in item if n in theirs and own and n in (own.read or theirs)]
            if any(shown(item[name]) != shown(theirs[name]) for name in names):
                raise EIGError("These are not the estimate's designs in its order. Pass those.")
    rows = Rows(items, designs if is_pandas(designs) else None, None if own is None else own.read)
    shared = rows.read is not None and any(n in item for n in rows.read for item in items[:1])
    return rows if shared else replace(rows, read=None)


def _in_order(designs: Any, estimate: EIGEstimate) -> Any:
    """A pandas table or column that was sorted after its estimate, as it was before."""
    table = None if estimate._rows is None else estimate._rows.table
    if table is None or not is_pandas(designs) or not designs.index.is_unique:
        return designs
    same = len(table) == len(designs) and designs.index.isin(table.index).all()
    return designs.loc[table.index] if same else designs


def plot_eig(designs: Any, estimate: EIGEstimate, ax: Axes | None = None, **style: Any) -> Axes:
    """The EIG against the design: a curve with two standard errors, or a map.

    Estimates whose bounds make them unreliable are crossed out.

    Args:
        designs: `[n]` positions for a curve, or a grid `[n, m, 2]` of points for a map. Dicts or
            a table give curves over a numeric field, or else a named point for each design.
        estimate: The result of `estimate`, of shape `[n]` or `[n, m]`.
        ax: Where to draw. By default, a new figure.
        **style: Keywords for Matplotlib's `plot` or `pcolormesh`.
    """
    _check(estimate, EIGEstimate, "estimate()")
    designs = _in_order(designs, estimate)
    rows, value = _named_rows(designs, estimate), _array(estimate.value)
    points, error = _array(() if rows else designs), _REACH * _array(estimate.stderr)
    doubtful = _array(~estimate.reliable & estimate.lower.isfinite()) > 0
    if rows:
        ax = _axes(ax)
        crosses = _plot_named(ax, rows, value, error, doubtful, style)
    elif value.ndim == 1 and points.size == value.size:
        ax, x = _axes(ax), points.ravel()
        _curve(ax, x, value, error, **style)
        ax.set(xlabel=_text(str(getattr(designs, "name", None) or "design")), ylabel=_NATS)
        crosses = x[doubtful], value[doubtful]
    elif value.ndim == 2 and points.shape == (*value.shape, 2):
        ax, (x, y) = _axes(ax), np.moveaxis(points, -1, 0)
        ax.figure.colorbar(ax.pcolormesh(x, y, value, **style), ax=ax, label=_NATS)
        ax.set(xlabel="design[0]", ylabel="design[1]")
        crosses = x[doubtful], y[doubtful]
    else:
        raise EIGError(
            f"Cannot plot an estimate of shape {value.shape} against designs of shape "
            f"{points.shape}. Pass designs [n] for an estimate [n], or [n, m, 2] for [n, m]."
        )
    if doubtful.any():
        ax.plot(*crosses, "x", color="crimson", label="unreliable")
        ax.legend()
    return ax


def plot_convergence(
    estimates: Sequence[EIGEstimate],
    efforts: Any = None,
    ax: Axes | None = None,
    *,
    truth: float | None = None,
    **style: Any,
) -> Axes:
    """Estimates with two standard errors against effort, over a band between their bounds.

    Args:
        estimates: Results of `estimate` for one design.
        efforts: The effort behind each, such as `M`. By default, its outer samples.
        ax: Where to draw. By default, a new figure.
        truth: A reference value to draw as a line.
        **style: Keywords for Matplotlib's `errorbar`.
    """
    for estimate in estimates:
        _check(estimate, EIGEstimate, "estimate()")
    if {estimate.value.numel() for estimate in estimates} != {1}:
        raise EIGError("estimates must be a list of estimates of one design each.")
    counted = [int(estimate.diagnostics.num_samples) for estimate in estimates]
    x = _array(counted if efforts is None else efforts)
    if x.shape != (len(estimates),):
        raise EIGError(f"efforts must hold one number for each of {len(estimates)} estimates.")
    value, stderr, lower, upper = (
        np.array([_array(getattr(estimate, name)).item() for estimate in estimates])
        for name in ("value", "stderr", "lower", "upper")
    )
    ax, style = _axes(ax), {"marker": "o", "capsize": 3, "label": "estimate", **style}
    colour = ax.errorbar(x, value, _REACH * stderr, **style).lines[0].get_color()
    if np.isfinite(upper - lower).any():
        label = None if "bounds" in ax.get_legend_handles_labels()[1] else "bounds"
        ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0, label=label)
    if truth is not None:
        ax.axhline(truth, color="black", linestyle="--", linewidth=1, label="reference")
    ax.set_xscale("log")
    ax.set_xticks(x, [f"{effort:g}" for effort in x])
    ax.set_xticks([], minor=True)
    ax.set(xlabel="outer samples" if efforts is None else "effort", ylabel=_NATS)
    ax.legend()
    return ax


def plot_history(result: DesignResult, ax: Axes | None = None) -> Axes:
    """Every design that a search scored, step by step, and the fresh estimate of its choice.

    Args:
        result: What a design tool returned.
        ax: Where to draw. By default, a new figure.
    """
    _check(result, DesignResult, "a design tool such as best_design()")
    ax = _axes(ax)
    for stage in dict.fromkeys(step.stage for step in result.history):
        scores = [
            (number, float(value))
            for number, step in enumerate(result.history, 1)
            if step.stage == stage
            for value in step.eig
        ]
        ax.plot(*zip(*scores), ".", alpha=0.6, label=stage)
    value, error = _array(result.eig).item(), _REACH * _array(result.stderr).item()
    named = isinstance(result.design, (Mapping, str))
    label = f"chosen: {_text(shown(result.design, 60))}" if named else "chosen design"
    ax.axhline(value, color="black", linewidth=1, label=label)
    ax.axhspan(value - error, value + error, color="black", alpha=0.12, linewidth=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="step of the search", ylabel=_NATS)
    ax.legend()
    return ax


def plot_cost(result: DesignResult, ax: Axes | None = None) -> Axes:
    """Each scored design against its cost, with the frontier of those that none beats for less.

    Args:
        result: What a design tool returned when it was given `cost`.
        ax: Where to draw. By default, a new figure.
    """
    _check(result, DesignResult, "a design tool such as best_design()")
    columns = result._searched().columns()
    if "cost" not in columns:
        raise EIGError("The search had no costs. Pass cost= to it.")
    sign, name = (1, "eig") if "eig" in columns else (-1, "variance")
    order = [
        i
        for i in np.lexsort((-sign * columns[name], columns["cost"]))
        if not np.isnan(columns[name][i])
    ]
    cost, value, stderr, chosen = (columns[k][order] for k in ("cost", name, "stderr", "chosen"))
    ax, best = _axes(ax), np.maximum.accumulate(sign * value) == sign * value
    ax.errorbar(cost, value, _REACH * stderr, fmt=".", alpha=0.5, label="designs")
    ax.step(cost[best], value[best], where="post", color="black", linewidth=1, label="frontier")
    ax.plot(cost[chosen], value[chosen], "*", color="C3", markersize=14, zorder=3, label="chosen")
    rows = result._searched().rows()
    if isinstance(result.design, (Mapping, str)):
        fields, frontier = rows.fields(), np.flatnonzero(best & ~chosen)
        step = -(-len(frontier) // _MAX_CURVES) or 1
        for place in (*frontier[::step], *np.flatnonzero(chosen)):
            left = cost[place] < (cost[0] + cost[-1]) / 2
            ax.annotate(
                _text(rows.caption(order[place], fields, 48)),
                (cost[place], value[place]),
                (6 if left else -6, -9 * sign if left else 6 * sign),
                textcoords="offset points",
                ha="left" if left else "right",
                fontsize="x-small",
            )
    ax.set(xlabel="cost", ylabel=_NATS if sign > 0 else "share of the variance left")
    ax.legend()
    return ax


def plot_simulation(
    results: SimulatedStudies | Sequence[SimulatedStudies] | Mapping[str, SimulatedStudies],
    axes: Any = None,
) -> np.ndarray:
    """Round by round: the information of simulated studies, and each target's RMSE.

    Args:
        results: One result of `simulate_studies`, or a list or a dict of several to compare.
        axes: One for the information, and one for each target. By default, a new figure.
    """
    several = isinstance(results, (Mapping, Sequence)) and len(results)
    each: Any = (
        results.values() if isinstance(results, Mapping) else results if several else [results]
    )
    for result in each or [results]:
        _check(result, SimulatedStudies, "simulate_studies()")
    labels = list(results) if isinstance(results, Mapping) else [result.policy for result in each]
    names = list(dict.fromkeys(name for result in each for name in result.rmse))[:_MAX_COORDINATES]
    panels = _panels(axes, len(names) + 1)
    for label, result in zip(labels, each):
        rounds = np.arange(1, len(result.eig) + 1)
        _curve(
            panels[0], rounds, _array(result.eig), _array(result.stderr), label=_text(str(label))
        )
        for ax, name in zip(panels[1:], names):
            ax.plot(rounds, _array(result.rmse.get(name, np.nan * rounds)))
            ax.set_ylabel(f"RMSE of {_text(name)}")
    panels[0].set_ylabel("Total EIG (nats)")
    panels[0].legend()
    panels[-1].set_xlabel("Round")
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return panels


def _panels(axes: Any, count: int) -> np.ndarray:
    """So many axes, one above the other."""
    if axes is None:
        axes = plt.subplots(
            count, sharex=True, figsize=(6, 1.5 * count + 0.5), layout="constrained"
        )[1]
    if np.size(axes) != count:
        raise EIGError(f"axes must hold {count} axes, got {np.size(axes)}.")
    return np.ravel(axes)


def plot_study(
    study: SequentialDesign,
    axes: Any = None,
    *,
    sites: Sequence[str] | None = None,
    level: float = 0.9,
) -> np.ndarray:
    """Round by round: each site's posterior mean and interval, and the information gained.

    Args:
        study: A study with at least one round.
        axes: One for each site, and one more. By default, a new figure.
        sites: Those to show. By default, all that last from round to round.
        level: The probability in the intervals.
    """
    _check(study, SequentialDesign, "SequentialDesign()")
    named = [sites] if isinstance(sites, str) else list(sites or ())
    each_round = any(IN_ROUND in str(name) for name in named)
    known = [n for n in study._summary(level, each_round) if each_round or IN_ROUND not in n]
    chosen = known if sites is None else named
    if set(chosen) - set(known) or len(chosen) > _MAX_COORDINATES:
        raise EIGError(f"Pass up to {_MAX_COORDINATES} of {known} as sites.")
    panels, rounds, summaries, gains = _panels(axes, len(chosen) + 1), [], [], []
    for stage in study._stages(_MAX_STAGES):
        rounds.append(len(stage._rounds))
        summaries.append(stage._summary(level, each_round))
        with suppress(EIGError):  # Some models have no such figure.
            gains.append(stage.information_gained)
    for ax, site in zip(panels, chosen):
        mean, lower, upper = (
            np.stack([_array(getattr(summary[site], field)).ravel() for summary in summaries], 1)
            for field in ("mean", "lower", "upper")
        )
        for centre, low, high in zip(mean, lower, upper):
            colour = ax.plot(rounds, centre)[0].get_color()
            ax.fill_between(rounds, low, high, color=colour, alpha=0.25, linewidth=0)
        ax.set(ylabel=_text(site))
    if len(gains) == len(rounds):
        panels[-1].plot(rounds, gains, color="black")
    panels[-1].set(xlabel="round", ylabel="gained (nats)")
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return panels


def _ellipse(centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(covariance)
    angles = np.linspace(0, 2 * np.pi, 65)
    circle = np.stack([np.cos(angles), np.sin(angles)])
    return centre[:, None] + _REACH * (directions * np.sqrt(variances.clip(0))) @ circle


def plot_posterior(
    posterior: AutoMultimodalLaplace | Posterior,
    axes: Any = None,
    *,
    coordinates: Sequence[int] | None = None,
    num_samples: int = 4000,
    seed: int | None = 0,
) -> np.ndarray:
    """A corner plot of posterior draws, with each mode and its ellipse of two standard deviations.

    Args:
        posterior: A fitted `AutoMultimodalLaplace`, or the `posterior` of a `SequentialDesign`.
        axes: An `[n, n]` array of axes for n coordinates. By default, a new figure.
        coordinates: Which to show, as positions among the continuous sites flattened and joined.
        num_samples: Draws to show.
        seed: Chooses the draws.
    """
    if not isinstance(posterior, (AutoMultimodalLaplace, Posterior)):
        raise EIGError(
            "posterior must be an AutoMultimodalLaplace or a SequentialDesign.posterior."
        )
    sites, sample = posterior.continuous_sites, posterior.sample(num_samples, seed=seed)
    names = [
        _text(f"{site}{list(index) if index else ''}")
        for site in sites
        for index in np.ndindex(*sample[site].shape[1:])
    ]
    chosen = list(range(len(names)) if coordinates is None else coordinates)
    if not 0 < len(chosen) <= _MAX_COORDINATES or not set(chosen) <= set(range(len(names))):
        raise EIGError(
            f"The posterior has {len(names)} continuous coordinates. Pass the positions of 1 to "
            f"{_MAX_COORDINATES} of them as coordinates."
        )
    draws, modes = (
        np.hstack([_array(values[site]).reshape(len(values[site]), -1) for site in sites])
        for values in (sample, posterior.modes)
    )
    size, covariances = len(chosen), _array(posterior.covariances)
    if axes is None:
        side = 1.7 * size + 1.3
        axes = plt.subplots(size, size, figsize=(side, side), layout="constrained")[1]
    if np.size(axes) != size**2:
        raise EIGError(f"axes must be a {size} by {size} array, got {np.size(axes)} axes.")
    grid = np.reshape(axes, (size, size))
    # Ellipses of broad, light modes must not set the limits.
    low, high = np.quantile(draws, [0.001, 0.999], axis=0)
    limits = np.stack([low - 0.08 * (high - low), high + 0.08 * (high - low)], 1)
    for (row, j), (column, i) in itertools.product(enumerate(chosen), repeat=2):
        ax = grid[row, column]
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            ax.hist(draws[:, i], bins=60, range=tuple(limits[i]), color="C0")
            ax.plot(modes[:, i], [0.96] * len(modes), "vC3", transform=ax.get_xaxis_transform())
            ax.margins(y=0.15)
            ax.set_yticks([])
        else:
            ax.plot(draws[:, i], draws[:, j], ".", markersize=1.5, alpha=0.3, rasterized=True)
            for centre, covariance in zip(modes[:, [i, j]], covariances[:, [i, j]][..., [i, j]]):
                ax.plot(*_ellipse(centre, covariance), color="C3", linewidth=0.8)
            ax.plot(modes[:, i], modes[:, j], "+", color="C3", markersize=5)
            ax.set(ylim=limits[j], ylabel=names[j])
        ax.set(xlim=limits[i], xlabel=names[i])
        ax.tick_params(labelbottom=row == size - 1, labelleft=column == 0)
        ax.xaxis.label.set_visible(row == size - 1)
        ax.yaxis.label.set_visible(column == 0)
    return grid
