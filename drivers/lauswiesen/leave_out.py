"""How well a map of the transmissivity predicts a pumping test that was left out, beside a uniform aquifer.

usage: python leave_out.py FOLDER [EVERY]      FOLDER holds wells.csv and drawdown.csv; EVERY thins the readings
"""

import csv
import sys
from pathlib import Path

import firedrake as fd
import numpy as np

import irgnm_hpc as irgnm

HALF_SIDE = 400.0  # metres, which the drawdown does not reach


def residual(q, u, v, u_t):
    return (fd.exp(q.S) * u_t * v + fd.exp(q.T) * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx


def graded_square(centre):
    mesh = fd.RectangleMesh(12, 12, 1, 1, -1, -1, diagonal="crossed")
    points = mesh.coordinates.dat.data_with_halos
    points[:] = centre + HALF_SIDE * np.sinh(4 * points) / np.sinh(4)
    return mesh


def posed(wells, rows, kind):
    tests = sorted({(row["pumped"], float(row["rate_m3_s"])) for row in rows})
    names = [name for name, _ in tests]
    sensors = irgnm.Points(
        [wells[row["observed"]] for row in rows], experiment=[names.index(row["pumped"]) for row in rows]
    )
    values, times = ([float(row[column]) for row in rows] for column in ("drawdown_m", "t_s"))
    called = {"experiment": names, "sensor": [row["observed"] for row in rows]}
    return irgnm.Problem(
        graded_square(np.mean(list(wells.values()), axis=0)),
        irgnm.Model(residual),
        irgnm.Data(sensors, values, times=times, names=called),
        experiments=[irgnm.Experiment(loads=[irgnm.PointLoad(wells[name], rate)]) for name, rate in tests],
        dirichlet={"all": 0},
        initial=0,
        parameters={
            "T": irgnm.Parameter(kind=kind, prior=-3.6),
            "S": irgnm.Parameter(kind="constant", prior=-3.2),
        },
    )


def main(folder, every=1):
    wells = {row["well"]: (float(row["x_m"]), float(row["y_m"])) for row in _rows(folder / "wells.csv")}
    rows = [row for row in _rows(folder / "drawdown.csv") if row["pumped"] != row["observed"]][:: int(every)]
    print("left out  kind      status      rms of the fit  of the prediction, in mm")
    for left_out in [None, *sorted({row["pumped"] for row in rows})]:
        for kind in ("constant", "field"):
            used, other = ([row for row in rows if (row["pumped"] == left_out) == own] for own in (False, True))
            result, missed = irgnm.solve(posed(wells, used, kind), progress=False), np.nan
            if other:
                problem = posed(wells, other, kind)
                predicted = irgnm.predict(problem, result.parameters, refinements=1)
                missed = np.sqrt(np.mean((predicted - problem.data.values) ** 2))
            fit, doubts = result.summary["unexplained"]["rms"], " ".join(result.summary["doubts"])
            print(f"{left_out or '-':9} {kind:9} {result.status:11} {1e3 * fit:14.1f} {1e3 * missed:18.1f}  {doubts}")


def _rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


if __name__ == "__main__":
    arguments, sys.argv[1:] = sys.argv[1:], []  # PETSc would take them for its options
    main(Path(arguments[0]), *arguments[1:])
