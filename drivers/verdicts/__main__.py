"""Solve drawn problems, and judge each verdict by a plain Firedrake solve on a fine mesh."""

import argparse
import gc
import sys
import traceback
from collections import Counter
from collections.abc import Sequence

LEAST_CONVERGED = 95  # per cent
HEADER = "seed  verdict  status          reported  checked      true  unknowns  seconds  problem"


def seeds(text: str) -> list[int]:
    """A list of seeds and of ranges, such as 3,17,20:30. A range leaves out its end."""
    chosen: list[int] = []
    for part in text.split(","):
        first, colon, end = part.partition(":")
        chosen += range(int(first), int(end)) if colon else [int(first)]
    if not chosen or min(chosen) < 0:
        raise ValueError(text)
    return chosen


def passes(tally: Counter) -> bool:
    return not tally["FALSE"] and 100 * tally["true"] >= LEAST_CONVERGED * tally.total()


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m drivers.verdicts", description=__doc__)
    parser.add_argument("--seeds", type=seeds, default="0:100", help="such as 0:100, the default, or 3,17")
    parser.add_argument("--kind", choices=("fields", "constants"), default="fields", help="the family of problems")
    parser.add_argument("--verbose", action="store_true", help="show each run's progress")
    parser.add_argument("--check-judge", action="store_true", help="also compare the judge with a finer one")
    parser.add_argument("--wall-time", type=float, default=90, metavar="SECONDS", help="for each run; by default 90")
    arguments = parser.parse_args(words)
    sys.argv[1:] = []  # PETSc would take them for its options

    from firedrake import COMM_WORLD
    from firedrake.petsc import PETSc

    from .constants import study

    constants = study.Study() if arguments.kind == "constants" else None
    _say(study.HEADER if constants else HEADER)
    tally: Counter = Counter()
    for seed in arguments.seeds:
        try:
            if constants:
                verdict, line = constants.try_seed(seed, arguments.wall_time, arguments.verbose)
                _say(line)
            else:
                verdict = _try_seed(seed, arguments)
            tally[verdict] += 1
        except Exception:
            traceback.print_exc()
            if COMM_WORLD.size > 1:  # the other ranks may be waiting for this one
                COMM_WORLD.Abort(1)
            _say(f"{seed:4}  FALSE    crashed")
            tally["FALSE"] += 1
        gc.collect()
        PETSc.garbage_cleanup(COMM_WORLD)
    _say(
        f"Of {tally.total()} problems, {tally['true']} converged and hold up, {tally['stopped']} stopped at a limit, "
        f"and {tally['FALSE']} got a false verdict."
    )
    for line in constants.findings() if constants else ():
        _say(line)
    return 0 if passes(tally) and (constants is None or constants.passes) else 1


def _try_seed(seed: int, arguments: argparse.Namespace) -> str:
    from .trial import draw, run

    trial, stop = draw(seed), ("discrepancy", "evidence")[seed % 2]
    problem = f"{trial.case}, {trial.values.size} readings, noise {trial.case.noise_share:.1%}, stop by {stop}"
    if arguments.verbose:
        _say(f"Seed {seed} is {problem}")
    outcome = run(trial, arguments.wall_time, stop, arguments.verbose)
    reported, checked = (outcome.summary.get(key) for key in ("misfit_over_noise", "checked_misfit_over_noise"))
    misfits = " ".join(map(_figure, (reported, checked, outcome.true_misfit)))
    _say(
        f"{seed:4}  {outcome.verdict:8} {outcome.status:15} {misfits} {outcome.summary.get('state_dofs') or 0:10,} "
        f"{outcome.seconds:8.1f}  {problem}"
    )
    if outcome.verdict != "true":
        _say(f"      {outcome.message}")
    if arguments.check_judge:
        errors = f"{trial.judge_error(trial.case.truth):.3f} for the truth"
        if outcome.parameter is not None and outcome.true_misfit < float("inf"):
            errors += f", {trial.judge_error(outcome.parameter):.3f} for the answer"
        _say(f"      The judge's error in units of the noise, at {trial.judge.space.dim():,} unknowns: {errors}.")
    return outcome.verdict


def _figure(misfit: float | None) -> str:
    if misfit is None:
        return f"{'-':>8}"
    return f"{misfit:8.2f}" if misfit < 1e4 else f"{misfit:8.1e}"


def _say(line: str) -> None:
    from firedrake import COMM_WORLD

    if COMM_WORLD.rank == 0:
        print(line, flush=True)


if __name__ == "__main__":
    sys.exit(main())
