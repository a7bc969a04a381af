"""Remakes the two surveys in this folder: ./run python drivers/hillside/simulate.py"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from firedrake import conditional, exp, ln
from mpi4py import MPI

import irgnm_hpc
from irgnm_hpc.cases.case import load_case
from irgnm_hpc.cases.surveys.ground import Ground
from irgnm_hpc.cases.surveys.writing import CASE, MESH, SurveyCase
from irgnm_hpc.formats.surveys.reading import read_survey

HERE, COUNT, ERROR = Path(__file__).parent, 24, 0.02
X = 2.0 * np.arange(COUNT)
ELECTRODES = np.column_stack([X, 100 + 3 * np.tanh((X - 23) / 12)])
DIPOLES = [(1, n) for n in range(1, 7)] + [(2, n) for n in range(4, 7)]  # each one's length and separation
READINGS = [(i + a, i, i + a + n * a, i + 2 * a + n * a) for a, n in DIPOLES for i in range(1, COUNT - (n + 2) * a + 1)]


def dry(x):
    """Ground of 200 ohm metres, with a lens of clay of 20 and a boulder of 2,000."""
    clay = ((x[0] - 15) / 6) ** 2 + ((x[1] - 94.5) / 1.5) ** 2 < 1
    boulder = (x[0] - 33) ** 2 + (x[1] - 99) ** 2 < 1.8**2
    return ln(conditional(clay, 20.0, conditional(boulder, 2000.0, 200.0)))


def wet(x):
    """A leak has halved the resistivity around (25, 98.5)."""
    return dry(x) + ln(0.5) * exp(-((((x[0] - 25) / 3) ** 2 + ((x[1] - 98.5) / 1.5) ** 2) ** 2))


def write(path, resistances):
    lines = [f"{COUNT} # electrodes", "# x z", *(f"{x:g} {z:.2f}" for x, z in ELECTRODES)]
    lines += [f"{len(READINGS)} # readings", "# a b m n r err"]
    lines += [f"{a} {b} {m} {n} {r:.4g} {ERROR}" for (a, b, m, n), r in zip(READINGS, resistances, strict=True)]
    path.write_text("\n".join(lines) + "\n")


with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    write(folder / "layout.ohm", np.ones(len(READINGS)))
    survey = read_survey(folder / "layout.ohm")
    ground = Ground.under(survey)
    ground = replace(ground, sizes=np.full(COUNT, 0.1), growth=0.06)  # far finer than the inversion's, and not nested
    ground.write_mesh(folder / MESH)
    SurveyCase(survey, ground).write(folder, np.ones(len(READINGS)), "", "")
    problem, rng = load_case(folder / CASE, comm=MPI.COMM_SELF).problem, np.random.default_rng(1)
    for name, truth in (("dry.ohm", dry), ("wet.ohm", wet)):
        write(HERE / name, irgnm_hpc.predict(problem, truth) * (1 + ERROR * rng.standard_normal(len(READINGS))))
