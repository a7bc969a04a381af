"""Count how often the intervals of predictions cover the truth, and judge their numerical errors."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

NOTICEABLE = 0.05  # of the std


def tally(trials: list[dict[str, Any]]) -> str:
    names = ("value", "std", "low", "high", "truth", "exact", "numerical_error", "nonlinear")
    value, std, low, high, truth, exact, stated, nonlinear = (np.array([own[name] for own in trials]) for name in names)
    error, sizes = np.abs(exact - value), (std / [own["exact_std"] for own in trials])[nonlinear == 0]
    ratios = (stated / error)[error > NOTICEABLE * std]
    covered = np.mean((low <= truth) & (truth <= high))
    return (
        f"{len(trials)} problems, {sum(own['status'] == 'converged' for own in trials)} converged, {value.size} "
        f"predictions, {nonlinear.mean():.0%} from samples. The intervals cover {covered:.1%}, "
        f"and 1.96 std {np.mean(np.abs(truth - value) <= 1.96 * std):.1%}. The true numerical error is at most "
        f"{np.max(error / std):.2f} std. Where it is over {NOTICEABLE} std, the stated one is within a factor of 2 in "
        f"{np.sum((ratios >= 0.5) & (ratios <= 2))} of {len(ratios)}, and {ratios.min(initial=np.inf):.2f} to "
        f"{ratios.max(initial=0):.2f} times it. The std is {sizes.min():.2f} to {sizes.max():.2f} times the exact one."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m drivers.coverage", description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100), metavar=("FIRST", "END"))
    parser.add_argument("--std", type=float, nargs=2, default=(0.3, 1.0), help="the least and the largest of the prior")
    parser.add_argument("--out", type=Path, help="a file for each problem's figures, as lines of JSON")
    arguments = parser.parse_args()
    sys.argv[1:] = []  # PETSc would take them for its options

    from .trial import trial

    trials = []
    for seed in range(*arguments.seeds):
        trials.append(trial(seed, arguments.std))
        print(f"seed {seed}: {trials[-1]['status']} in {trials[-1]['seconds']:.1f} s", file=sys.stderr, flush=True)
        if arguments.out:
            arguments.out.write_text("".join(json.dumps(own) + "\n" for own in trials))
    for title, parities in (("Stationary", [0]), ("In time", [1]), ("All", [0, 1])):
        if chosen := [own for own in trials if own["seed"] % 2 in parities]:
            print(f"{title}: {tally(chosen)}")


if __name__ == "__main__":
    main()
