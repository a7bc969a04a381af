"""Fits the board of Leventon and De Lannoye (NIST, 2023, doi 10.18434/mds2-2940), and prints its law."""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import irgnm_hpc as irgnm

FILE = "Black-Insulation_q50_Temp.csv"
EVERY = 10  # of the middle sensor's rows, which are a second apart
MAKER = {260: 0.0576, 538: 0.085}  # W/m/K, by the temperature in C


def fitted(folder: Path, out: Path) -> irgnm.Result:
    rows = np.loadtxt(folder / FILE, delimiter=",", skiprows=2)
    sigma = np.sqrt(np.mean(rows[:, 5] ** 2)) / 2  # the file has twice the standard deviations
    if MPI.COMM_WORLD.rank == 0:
        out.mkdir(parents=True, exist_ok=True)
        np.savetxt(out / "logger.csv", rows[:, [0, 1, 3]], "%.9g", ",", header="t,front,back")
        np.savetxt(out / "readings.csv", rows[EVERY::EVERY, [0, 2]], "%.9g", ",", header="t,middle")
    MPI.COMM_WORLD.barrier()
    overrides = [f"series.{name}.file={out / 'logger.csv'}" for name in ("front", "back")]
    overrides += [f"data.file={out / 'readings.csv'}", f"data.sigma={sigma:.3g}"]
    return irgnm.solve_case(Path(__file__).with_name("case.toml"), overrides=overrides, out=out / "run", overwrite=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"with {FILE}")
    parser.add_argument("--out", type=Path, default=Path("results/insulation"))
    arguments = parser.parse_args()
    result = fitted(arguments.folder, arguments.out)
    for celsius, stated in MAKER.items() if MPI.COMM_WORLD.rank == 0 and result.converged else ():
        value, std = (result.sample([celsius + 273.15], field)[0] for field in ("k", "k.std"))
        k, low, high = np.exp(value + 1.96 * std * np.array([0, -1, 1]))
        print(f"At {celsius} C, k = {k:.3g} W/m/K (95% band {low:.3g} to {high:.3g}). The maker gives {stated}.")
