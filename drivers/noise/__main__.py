"""Compare the stopping rules with the best beta, and count how often the error bars cover the truth."""

import argparse
import sys
from statistics import mean, median

READINGS = (30, 100, 300, 1000, 3000, 10_000, 30_000)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m drivers.noise", description=__doc__)
    parser.add_argument("study", choices=("errors", "coverage"))
    parser.add_argument("--seeds", type=int, help="how many for each size (default 2), or draws from the prior (12)")
    arguments = parser.parse_args()
    sys.argv[1:] = []  # PETSc would take them for its options

    from .trials import RULES, coverage, errors

    if arguments.study == "coverage":
        for rule in ("evidence", "no sigma"):
            shares = [coverage(seed, rule) for seed in range(arguments.seeds or 12)]
            print(f"{rule}: {mean(shares):.1%} covered, from {min(shares):.0%} to {max(shares):.0%} in single draws")
        return
    print("readings seed    sigma  least ", *(f"{name:>11}" for name in (*RULES, "found level", "true misfit")))
    rows = []
    for readings in READINGS:
        for seed in range(arguments.seeds or 2):
            rows.append(row := errors(seed, readings))
            figures = (f"{figure:11.2f}" for figure in (*row["ratios"].values(), row["level"], row["true misfit"]))
            print(f"{readings:8} {seed:4} {row['sigma']:8.1e} {row['least']:6.3f} ", *figures, flush=True)
    for rule in RULES:
        ratios = [row["ratios"][rule] for row in rows]
        print(f"{rule}: median {median(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
