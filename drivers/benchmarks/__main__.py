"""Run the comparisons of docs/performance.md on an otherwise idle machine: ./run python -m drivers.benchmarks"""

import argparse
import re
from pathlib import Path

from . import accuracy, closed_forms, counts, images, large, methods, peers, predictions, ranks, solids, surveys
from .timing import CHECKOUT, Bench, NoReferenceData

STUDIES = {
    "peer": peers.compare,
    "script": peers.script,
    "peer3d": peers.cube,
    "heating": peers.heating,
    "matern": predictions.beside_hippylib,
    "predictions": predictions.costs,
    "series": large.long_series,
    "survey": surveys.speed,
    "survey-checks": surveys.checks,
    "survey-truths": surveys.truths,
    "closed-forms": closed_forms.errors,
    "solids": solids.inversions,
    "bisection": solids.bisection,
    "sharp": solids.sharp,
    "methods": methods.compare,
    "accuracy": accuracy.variants,
    "step": large.step_cost,
    "ranks": ranks.small_meshes,
    "image": images.compare,
    "block": images.block_iterations,
    "constants": large.constants,
    "counts": counts.messages,
}
OF_ACCURACY = ("accuracy", "survey-checks", "survey-truths", "closed-forms")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m drivers.benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results", help="for runs and tables")
    parser.add_argument("--docs", action="store_true", help="also put the tables into the docs")
    arguments = parser.parse_args()
    for name in set(arguments.studies) - set(STUDIES):
        parser.error(f"there is no study {name!r}. Choose from {', '.join(STUDIES)}.")
    bench = Bench(arguments.out.absolute())
    for name in arguments.studies or STUDIES:
        try:
            table = STUDIES[name](bench)
        except NoReferenceData:
            print(f"## {name}\n\nLeft out: it needs measured data, in IRGNM_REFERENCE_DATA.\n", flush=True)
            continue
        (bench.folder / f"{name}.md").write_text(table)
        print(f"## {name}\n\n{table}", flush=True)
        if arguments.docs:
            publish(name, table)


def publish(name: str, table: str) -> None:
    page = CHECKOUT / "docs" / ("verification.md" if name in OF_ACCURACY else "performance.md")
    between_marks = re.compile(f"(?<=<!-- {name} -->).*?(?=<!-- end -->)", re.DOTALL)
    page.write_text(between_marks.sub(lambda _: f"\n\n{table}\n", page.read_text()))


if __name__ == "__main__":
    main()
