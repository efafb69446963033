"""Do the bounds hold the truth, and is a result that is called reliable ever wrong?"""

import argparse

import numpy as np
import torch
from calibration_problems import CASES
from reporting import header, row, workers

from pyro_mmeig import estimate


def trial(name, seed):
    case = CASES[name]
    result = estimate(case.model, case.design, target_labels=case.targets, seed=seed)
    # An exact result has no error but that of its last bit.
    rounding = torch.finfo(result.value.dtype).eps * result.value.abs()
    low = result.lower - 2 * result.lower_stderr - rounding
    high = result.upper + 2 * result.upper_stderr + rounding
    return [float(x) for x in (result.value, result.stderr, low, high, result.reliable)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="a fifth for costly problems")
    seeds, covers, wrongs = parser.parse_args().seeds, [], 0
    header("Problem", "Truth", "Runs", "Bias", "RMSE", "Covered", "Reliable", "Wrong")
    with workers() as pool:
        for name, case in CASES.items():
            count, truth = seeds if case.cheap else max(seeds // 5, 1), case.truth()
            trials = np.array(list(pool.map(trial, [name] * count, range(count))))
            value, stderr, low, high, reliable = trials.T
            error, covered = value - truth, (low <= truth) & (truth <= high)
            wrong = int((reliable * (abs(error) > 0.1 + 4 * stderr)).sum())
            errors = f"{error.mean():+.3f}", f"{np.sqrt((error**2).mean()):.3f}"
            row(name, f"{truth:.3f}", count, *errors, covered.sum(), int(reliable.sum()), wrong)
            covers, wrongs = [*covers, *covered], wrongs + wrong
    print(f"\nCovered: {np.mean(covers):.1%} of {len(covers)} runs. Reliable yet wrong: {wrongs}.")


if __name__ == "__main__":
    main()
