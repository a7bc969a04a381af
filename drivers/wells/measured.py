"""Fits three classic pumping tests, as plain least squares and with the default noise model, and prints a table."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

import irgnm_hpc as irgnm

STARTS = {"k": 10, "Ss": 1e-4, "c": 1000}
SETTINGS = {"plain": ["data.correlation=none", "data.suspects=keep"], "default": []}


@dataclass(frozen=True)
class PumpingTest:
    files: dict[str, float]  # with each piezometer's distance, in m
    day: float  # in the files' unit of time
    discharge: float  # m3/d
    thickness: float  # m
    published: dict[str, float]


TESTS = {
    "Oude Korendijk": PumpingTest(
        {"piezometer_h30": 30, "piezometer_h90": 90}, 1440, 788, 7, {"k": 66.09, "Ss": 2.541e-5}
    ),
    "Sioux Flats": PumpingTest(
        {"sioux100": 30.48, "sioux200": 60.96, "sioux400": 121.92}, 1, 6605.754, 15.24, {"k": 282.8, "Ss": 4.208e-3}
    ),
    "Dalem": PumpingTest(
        {f"dalem_p{r}": r for r in (30, 60, 90, 120)}, 1, 761, 37, {"k": 45.33, "Ss": 4.762e-5, "c": 331.1}
    ),
}


def fitted(test: PumpingTest, settings: list[str], folder: Path, out: Path) -> irgnm.Result:
    table = out / "readings.csv"
    if MPI.COMM_WORLD.rank == 0:
        out.mkdir(parents=True, exist_ok=True)
        rows = [
            (r, t / test.day, head) for name, r in test.files.items() for t, head in np.loadtxt(folder / f"{name}.txt")
        ]
        np.savetxt(table, rows, "%.10g", ",", header="x,t,value", comments="")
    MPI.COMM_WORLD.barrier()
    unknowns = ", ".join(f'{name} = {{ kind = "constant", prior = "log({STARTS[name]})" }}' for name in test.published)
    overrides = [
        f"data.file={table.resolve()}",
        f"model.discharge={test.discharge}",
        f"model.thickness={test.thickness}",
        f"model.leaks={'true' if 'c' in test.published else 'false'}",
        f"parameters={{ {unknowns} }}",
    ]
    case = Path(__file__).with_name("case.toml")
    return irgnm.solve_case(case, overrides=overrides + settings, out=out / "run", overwrite=True)


def cell(result: irgnm.Result, name: str) -> str:
    own = result.summary["constants"][name]
    if not (result.converged and own["determined"]):
        return "undetermined" if result.converged else result.status
    low, high = own["quantity"]["interval"]
    return f"{own['quantity']['value']:.4g} ± {100 * own['std']:.3g}% ({low:.3g} to {high:.3g})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with piezometer_h30.txt and the other files")
    parser.add_argument("--out", type=Path, default=Path("results/wells"))
    arguments = parser.parse_args()
    lines = ["| test | quantity | published | plain | default |", "|---|---|---|---|---|"]
    for title, test in TESTS.items():
        out = arguments.out / title.split()[0].lower()
        results = [fitted(test, settings, arguments.folder, out / name) for name, settings in SETTINGS.items()]
        for name, value in test.published.items():
            lines.append(f"| {title} | {name} | {value:.4g} | {' | '.join(cell(own, name) for own in results)} |")
    if MPI.COMM_WORLD.rank == 0:
        print("\n".join(lines))
