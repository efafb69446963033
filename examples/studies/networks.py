"""The paper's design study: the best 1 to 14 distances between six sensors, at sd 0.005."""

import argparse
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from reporting import header, pair_names, row

from pyro_mmeig import EIGWarning, estimate, problems, select_measurements

NOISE = 0.005
POOL = problems.sensor_pairs()


def best_rows(size, initial):
    """Search from the last network, with one distance more.

    Below eight distances the posteriors are thin ridges, which are slow to integrate. Those sizes
    are ranked by annealing at eight times the noise, which lowers each independent distance's gain
    about equally. Much more noise than that favours triangles, and changes the ranking.
    """
    model = problems.six_sensors(8 * NOISE if size < 8 else NOISE)
    options = {"method": "annealed" if size < 8 else "auto", "N": 64, "tol": 0.5}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EIGWarning)  # The winner is scored again, with warnings.
        return select_measurements(model, POOL, size, initial=initial, seed=0, **options).index


def study():
    rows, results, start = [], [], time.perf_counter()
    header("Size", "Distances", "EIG", "Bounds", "Gain", "Reliable", "Seconds")
    for size in range(1, len(POOL) + 1):
        rows = best_rows(size, rows)
        best = estimate(problems.six_sensors(NOISE), POOL[rows], N=256, tol=0.1, seed=1)
        row(
            size,
            pair_names(POOL[rows]),
            f"{best.value:.2f} ± {best.stderr:.2f}",
            f"{best.lower:.2f} to {best.upper:.2f}",
            f"{best.value - (results[-1][1].value if results else 0):.2f}",
            bool(best.reliable),
            f"{time.perf_counter() - start:.0f}",
        )
        results.append((POOL[rows], best))
    return results


def draw_network(design, ax, sensors=6):
    """A diagram, not a map: the anchors are the last two sensors, drawn as squares."""
    angles = 2 * np.pi * (np.arange(sensors) + 1.5) / sensors - np.pi / 2
    places = np.stack([np.cos(angles), np.sin(angles)], 1)
    for pair in design.tolist():
        ax.plot(*places[pair].T, color="0.45", linewidth=1.3)
    for index, place in enumerate(places):
        marker, colour = ("s", "C0") if index >= sensors - 2 else ("o", "black")
        ax.plot(*place, marker, color=colour, markersize=13)
        ax.text(*place, index + 1, color="white", ha="center", va="center_baseline", size=9)
    ax.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal")
    ax.set_axis_off()


def draw_gains(results, ax):
    sizes = range(1, len(results) + 1)
    lower = [best.lower - 2 * best.lower_stderr for _, best in results]
    upper = [best.upper + 2 * best.upper_stderr for _, best in results]
    values = [best.value for _, best in results]
    ax.plot(sizes, values, "o-", markersize=3, linewidth=1, label="best network found")
    ax.fill_between(sizes, lower, upper, alpha=0.3, label="bounds ± 2 standard errors")
    ax.set(xlabel="distances measured", ylabel="EIG (nats)", xticks=sizes)
    ax.legend()


def draw_networks(results, figure):
    for (design, best), ax in zip(results, figure.subplots(2, 7).flat):
        draw_network(design, ax)
        ax.set_title(f"{len(design)}: {best.value:.1f} nats", size=10)


def save(results, folder):
    figure = plt.figure(figsize=(10, 6.8), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    draw_gains(results, top.subplots())
    draw_networks(results, bottom)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "networks.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("figures"))
    folder = parser.parse_args().output
    save(study(), folder)
