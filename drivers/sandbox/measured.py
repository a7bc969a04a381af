"""Fits the sandbox test of Beier, Smith and Spitler (Geothermics 40, 2011), and prints its constants."""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import irgnm_hpc as irgnm

FILE, FULL_POWER = "Beier_Smith_Spitler_2011_SandBox.txt", 1056  # W
FIRST, EVERY = 3600, 10  # s, before which one pipe cannot stand for two; and of the rows, which are a minute apart
PUBLISHED = {"k": 2.88, "R": 0.165}


def fitted(folder: Path, out: Path, first: float = FIRST) -> irgnm.Result:
    if MPI.COMM_WORLD.rank == 0:
        out.mkdir(parents=True, exist_ok=True)
        t, inlet, outlet, share = np.loadtxt(folder / FILE, skiprows=2).T
        readings = np.column_stack([t, (inlet + outlet) / 2])[t >= first][::EVERY]
        np.savetxt(out / "logger.csv", np.column_stack([t, FULL_POWER * share]), "%.9g", ",", header="t,power")
        np.savetxt(out / "readings.csv", readings, "%.9g", ",", header="t,water")
    MPI.COMM_WORLD.barrier()
    overrides = [f"series.power.file={out / 'logger.csv'}", f"data.file={out / 'readings.csv'}", "time.start=0"]
    return irgnm.solve_case(Path(__file__).with_name("case.toml"), overrides=overrides, out=out / "run", overwrite=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"with {FILE}")
    parser.add_argument("--first", type=float, default=FIRST, help="the time of the first reading to use, in s")
    parser.add_argument("--out", type=Path, default=Path("results/sandbox"))
    arguments = parser.parse_args()
    result = fitted(arguments.folder, arguments.out, arguments.first)
    for name, published in PUBLISHED.items() if MPI.COMM_WORLD.rank == 0 and result.converged else ():
        print(f"{name} = {result.summary['constants'][name]['quantity']['value']:.3g}, and measured apart {published}")
