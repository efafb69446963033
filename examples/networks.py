"""The paper's design study: the best 1 to 14 distances between six sensors, at sd 0.005."""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from studies import header, pair_names, row, workers

from pyro_mmeig import EIGWarning, best_design, problems

PAIRS = [tuple(pair) for pair in problems.sensor_pairs().tolist()]


def canonical(network):
    """The four unknown sensors have one prior, so renumbering them changes nothing."""
    orders = [(*order, 4, 5) for order in itertools.permutations(range(4))]
    return min(tuple(sorted(tuple(sorted((o[a], o[b]))) for a, b in network)) for o in orders)


def grown(network):
    return {canonical([*network, pair]) for pair in PAIRS if pair not in network}


def best_of(networks, **options):
    return best_design(problems.six_sensors(), torch.tensor(sorted(networks)), seed=0, **options)


def study():
    """For each size, add the best distance to the last network, then try every single swap."""
    network, results, start = (), [], time.perf_counter()
    header("Size", "Distances", "EIG", "Bounds", "Gain", "Reliable", "Seconds")
    with workers() as pool:
        for size in range(1, len(PAIRS) + 1):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", EIGWarning)  # The next race checks this rough one.
                added = best_of(grown(network), N=64, tol=0.5, executor=pool)
            network = [tuple(pair) for pair in added.design.tolist()]
            swaps = set().union(*map(grown, itertools.combinations(network, size - 1)))
            best = best_of(swaps, N=256, tol=0.12, executor=pool)
            network = [tuple(pair) for pair in best.design.tolist()]
            row(
                size,
                pair_names(best.design),
                f"{best.eig:.2f} ± {best.stderr:.2f}",
                f"{best.estimate.lower:.2f} to {best.estimate.upper:.2f}",
                f"{best.eig - (results[-1].eig if results else 0):.2f}",
                best.reliable,
                f"{time.perf_counter() - start:.0f}",
            )
            results.append(best)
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
    lower = [best.estimate.lower - 2 * best.estimate.lower_stderr for best in results]
    upper = [best.estimate.upper + 2 * best.estimate.upper_stderr for best in results]
    ax.plot(sizes, [best.eig for best in results], "o-", markersize=3, label="best network found")
    ax.fill_between(sizes, lower, upper, alpha=0.3, label="bounds ± 2 standard errors")
    ax.set(xlabel="distances measured", ylabel="EIG (nats)", xticks=sizes)
    ax.legend()


def draw_networks(results, figure):
    for best, ax in zip(results, figure.subplots(2, 7).flat):
        draw_network(best.design, ax)
        ax.set_title(f"{len(best.design)}: {best.eig:.1f} nats", size=10)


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
