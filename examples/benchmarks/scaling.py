"""How time and memory grow with the problem, and how much of the time the model takes."""

import cProfile
import math
import pstats
import resource
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path

import large_problems
import pyro
import pyro.distributions as dist
import torch
import truths
from reporting import header, row, workers
from scipy import stats
from torchdiffeq import odeint

from pyro_mmeig import estimate, problems


def samples(count):
    return problems.quadratic(), 1.0, {"N": count}, truths.quadratic(1.0, 2.0)


def designs(count):
    return problems.quadratic(), torch.linspace(1, 0.5, count), {"N": 256}, truths.quadratic(1, 2)


def regression(observations, dim):
    design = torch.randn(observations, dim, generator=torch.Generator().manual_seed(0))
    return problems.linear(0.1), design, {"N": 256, "method": "mnis"}, truths.linear(design, 0.1)


def modes(count):
    dim = round(math.log2(count))

    def model(sd):
        theta = pyro.sample("theta", dist.Normal(torch.zeros(dim), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(theta.abs(), sd).to_event(1))

    return model, 0.01, {"N": 256}, dim * truths.additive(truths.quantiles(stats.halfnorm()), 0.01)


def decay(solver):
    """Exponential decay at an unknown rate, read once. The ODE has a closed form to check it by."""

    def model(end):
        rate = pyro.sample("theta", dist.LogNormal(0.0, 0.5))
        times = end * torch.linspace(0, 1, 11)
        level = odeint(lambda _, x: -rate * x, torch.ones_like(rate), times, method=solver)[-1]
        pyro.sample("y", dist.Normal(level, 0.001))

    rates = truths.quantiles(stats.lognorm(0.5))
    return model, 1.0, {"N": 256}, truths.additive(math.e**-rates, 0.001)


def plain_quadratic(xi):
    theta = pyro.sample("theta", dist.Uniform(-10.0, 10.0).expand([3]).to_event(1))
    gains = torch.stack([xi, 1 - xi / 2, torch.ones_like(xi)])
    pyro.sample("y", dist.Normal(gains * theta**2, 2.0).to_event(1))


def plain(count):
    return plain_quadratic, *samples(count)[1:]


PARTS = {
    "Finding modes": "searching.search",
    "Proposals and weights": "weighing.weigh",
    "Running the Python model": "runner._once sites.survey transcript.transcribe",
}
SWEEPS = [
    ("Outer samples", samples, (1000, 10_000, 100_000)),
    ("Outer samples, plain model", plain, (10_000,)),
    ("Designs", designs, (1, 10, 100)),
    ("Latent dimension", partial(regression, 100), (2, 10, 30, 100)),
    ("Observations", partial(regression, dim=3), (10, 100, 1000, 10_000)),
    ("Modes", modes, (2, 16, 64, 256)),
    ("Values of a Gaussian field", large_problems.field, (250, 2500)),
    ("Kicks that add", large_problems.linear_kicks, (200, 2000)),
    ("Kicks that multiply", large_problems.multiplying_kicks, (200, 2000)),
    ("Readings with no density", large_problems.simulated_line, (3, 30)),
    ("People in pools", large_problems.pools, (50, 500)),
    ("Linked switches", large_problems.linked_switches, (30, 300)),
    ("Groups with a step", large_problems.groups_with_a_step, (30, 300)),
    ("Binomial trials", large_problems.trials, (10**7, 10**8)),
    ("ODE by torchdiffeq", decay, ("rk4",)),
]


def measure(build, size, threads):
    """Each sweep has a fresh process and rising sizes, so the peak memory is this estimate's."""
    torch.set_num_threads(threads)
    estimate(problems.quadratic(), 1.0, seed=0)
    model, design, options, truth = build(size)
    start = time.perf_counter()
    result = estimate(model, design, seed=0, **options)
    seconds = time.perf_counter() - start
    unit = 2**30 if sys.platform == "darwin" else 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    error = f"{result.value.flatten()[0] - truth:+.2f} ± {result.stderr.flatten()[0]:.2f}"
    return f"{seconds:.2f}", f"{peak:.2f}", error, bool(result.reliable.all()), result.method


def shares(model, design):
    """On one thread, the shares of a default call in each of the `PARTS`."""
    torch.set_num_threads(1)
    estimate(model, design, tol=0.1, seed=1)
    with cProfile.Profile() as profile:
        estimate(model, design, seed=0)
    table = pstats.Stats(profile).stats
    spent = Counter()
    for (path, _, name), entry in table.items():
        spent[f"{Path(path).stem}.{name}"] += entry[3]
    total = max(entry[3] for entry in table.values())
    return [sum(spent[name] for name in names.split()) / total for names in PARTS.values()]


if __name__ == "__main__":
    header("What grows", "Size", "Seconds", "Peak GiB", "Error", "Reliable", "Estimator")
    for name, build, sizes in SWEEPS:
        with workers(1) as pool:
            for size in sizes:
                row(
                    name, size, *pool.submit(measure, build, size, torch.get_num_threads()).result()
                )
    print()
    header("Problem", *PARTS)
    for name, *problem in (
        ("Quadratic", problems.quadratic(), 1.0),
        ("Four sensors", problems.four_sensors(), problems.sensor_pairs("13 14 23 24")),
        ("Six sensors", problems.six_sensors(), problems.sensor_pairs("12 14 15 16 24 25 35 36")),
    ):
        row(name, *(f"{share:.0%}" for share in shares(*problem)))
