"""A line of electrodes over a half-space, two layers and a vertical contact, whose potentials are sums of images.

See W. M. Telford, L. P. Geldart and R. E. Sheriff, Applied Geophysics, 2nd edition (1990), chapter 8.
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .timing import Bench, table

ELECTRODES = np.arange(8.0)
NEAR, FAR = 100.0, 20.0  # ohm metres: on top and on the left, and beyond the interface
DEPTH, CONTACT = 1.5, 3.5
REFLECTION = (FAR - NEAR) / (FAR + NEAR)


def half_space(source: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    return NEAR / (2 * np.pi * np.abs(source - sensor))


def two_layers(source: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    orders = np.arange(1, 200)[:, None]
    images = np.sum(REFLECTION**orders / np.hypot(source - sensor, 2 * orders * DEPTH), axis=0)
    return half_space(source, sensor) + NEAR / np.pi * images


def contact(source: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    own, reflection = np.where(source < CONTACT, [[NEAR], [REFLECTION]], [[FAR], [-REFLECTION]])
    mirrored = np.where((source < CONTACT) == (sensor < CONTACT), 2 * CONTACT - source, source)
    return own / (2 * np.pi) * (1 / np.abs(source - sensor) + reflection / np.abs(mirrored - sensor))


GROUNDS = {"half-space": half_space, "two layers": two_layers, "vertical contact": contact}


def readings(count: int) -> np.ndarray:
    """Rows of a, b, m and n from 0: Wenner, dipole-dipole and pole-dipole, whose b is -1."""
    steps = [(i, n) for n in range(1, 7) for i in range(count)]
    rows = [(i, i + 3 * n, i + n, i + 2 * n) for i, n in steps]
    rows += [(i + 1, b, i + 1 + n, i + 2 + n) for i, n in steps for b in (i, -1)]
    return np.array([row for row in rows if max(row) < count])


def resistances(potential: Any, places: np.ndarray, abmn: np.ndarray) -> np.ndarray:
    a, b, m, n = places[abmn.T]
    with np.errstate(all="ignore"):
        at_b = np.where(abmn[:, 1] < 0, 0.0, potential(b, m) - potential(b, n))
    return potential(a, m) - potential(a, n) - at_b


def write_survey(path: Path, places: np.ndarray, abmn: np.ndarray, values: np.ndarray) -> Path:
    """In the unified format."""
    lines = [len(places), "# x z", *(f"{x} 0" for x in places), len(abmn), "# a b m n r"]
    lines += [f"{a} {b} {m} {n} {value:.8e}" for (a, b, m, n), value in zip(abmn + 1, values, strict=True)]
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def _graded(fine: np.ndarray, growth: float, both_sides: bool) -> np.ndarray:
    """These grid lines, and ever wider cells beyond them out to some hundred metres."""
    beyond = np.cumsum((fine[-1] - fine[-2]) * growth ** np.arange(1, 40))
    beyond = beyond[beyond < 500]
    return np.concatenate([fine[0] - beyond[::-1] if both_sides else [], fine, fine[-1] + beyond])


def _problem(dimension: int) -> Any:
    """The case that a survey gets, on a grid that has the interfaces. In 3D that is the half with y > 0."""
    import firedrake as fd
    from mpi4py import MPI

    from irgnm_hpc import Data, Electrodes, Experiment, Problem
    from irgnm_hpc.cases.case import load_case
    from irgnm_hpc.cases.surveys.ground import Ground
    from irgnm_hpc.cases.surveys.writing import CASE, MESH, SurveyCase
    from irgnm_hpc.formats.surveys.reading import read_survey

    abmn = readings(len(ELECTRODES))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        survey = read_survey(
            write_survey(folder / "s.dat", ELECTRODES, abmn, resistances(half_space, ELECTRODES, abmn))
        )
        case = SurveyCase(survey, Ground.under(survey))
        case.write(folder, np.ones(len(abmn)), "", "")
        case.ground.write_mesh(folder / MESH)
        problem = load_case(folder / CASE, comm=MPI.COMM_SELF).problem
    step, growth = 1 / 4, 1.5 if dimension == 2 else 3.0
    along = _graded(np.arange(-step, ELECTRODES[-1] + 2 * step, step), growth, True)
    depths = _graded(np.array([0, step / 2, step, 2 * step, 0.9, DEPTH, 2.2]), growth, False)
    if dimension == 2:
        experiments = [Experiment(options=own.options) for own in problem.experiments]
        mesh = fd.TensorRectangleMesh(along, -depths[::-1], comm=MPI.COMM_SELF)
        return replace(problem, mesh=mesh, experiments=experiments, dirichlet={(1, 2, 3): 0.0})
    mesh = fd.TensorBoxMesh(
        along, _graded(np.array([0, step / 2, step]), growth, False), -depths[::-1], comm=MPI.COMM_SELF
    )
    sensors = Electrodes(*abmn.T, current=0.5, positions=np.outer(ELECTRODES, (1, 0, 0)))
    return Problem(mesh, problem.model, Data(sensors, np.ones(len(abmn))), dirichlet={(1, 2, 4, 5): 0.0})


def largest_errors(dimension: int) -> dict[str, float]:
    """Of any reading, as a share of it."""
    import firedrake as fd

    from irgnm_hpc import predict

    problem, found = _problem(dimension), {}
    beyond = [lambda x: x[dimension - 1] > 1, lambda x: x[dimension - 1] < -DEPTH, lambda x: x[0] > CONTACT]
    for (name, potential), where in zip(GROUNDS.items(), beyond, strict=True):

        def q(x: Any, where: Any = where) -> Any:
            return fd.conditional(where(x), np.log(FAR), np.log(NEAR))

        exact = resistances(potential, ELECTRODES, readings(len(ELECTRODES)))
        found[name] = float(np.abs(predict(problem, q, degree=3) / exact - 1).max())
    return found


def errors(_: Bench) -> str:
    rows = [
        [name, *(f"{error:.2%}" for error in largest_errors(dimension).values())]
        for name, dimension in (("2.5D", 2), ("3D", 3))
    ]
    return table(["largest error of a reading", *GROUNDS], rows)
