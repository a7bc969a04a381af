"""Make the tables and plots of docs/theory.md: ./run python -m drivers.theory [STUDY...]"""

import argparse
import json
import re
import shutil
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

STUDIES = ("effectivity", "refinement", "convergence", "rates", "bregman")
HERE = Path(__file__).resolve().parent
DOCS = HERE.parents[1] / "docs"
FORMAT = 1


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m drivers.theory", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--out", type=Path, default=HERE / "results", help="the folder for numbers, tables and plots")
    parser.add_argument("--docs", action="store_true", help="also put the tables and plots into docs/theory.md")
    arguments = parser.parse_args(words)
    for name in set(arguments.studies) - set(STUDIES):
        parser.error(f"there is no study {name!r}. Choose from {', '.join(STUDIES)}.")
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.out}: {error.strerror}. Choose another --out.")
    sys.argv[1:] = []  # PETSc would take them for its options

    from mpi4py import MPI

    for name in arguments.studies or STUDIES:
        results = import_module(f".{name}", __package__).measure()
        if MPI.COMM_WORLD.rank == 0:
            print(f"## {name}\n\n{write(name, results, arguments.out)}", flush=True)
            if arguments.docs:
                publish(name, arguments.out, DOCS)


def write(name: str, results: Any, out: Path) -> str:
    """Store a study's numbers, tables and figure. Returns the tables."""
    study = import_module(f".{name}", __package__)
    (out / f"{name}.json").write_text(json.dumps({"format": FORMAT, "results": results}, indent=1))
    tables = study.tables(results)
    (out / f"{name}.md").write_text(tables)
    study.figure(results).savefig(out / f"{name}.png")
    return tables


def publish(name: str, out: Path, docs: Path) -> None:
    """Replace the study's figure, and what stands between its two marks on the page."""
    page, tables = docs / "theory.md", (out / f"{name}.md").read_text()
    between_marks = re.compile(f"(?<=<!-- {name} -->).*?(?=<!-- end -->)", re.DOTALL)
    page.write_text(between_marks.sub(lambda _: f"\n\n{tables}\n", page.read_text()))
    (docs / "figures").mkdir(exist_ok=True)
    shutil.copyfile(out / f"{name}.png", docs / "figures" / f"theory-{name}.png")


if __name__ == "__main__":
    main()
