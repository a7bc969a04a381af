"""Print an answer's misfit on 256 x 256 squares, 96 x 96 in time, or 32 x 32 x 32 cubes.

usage: true_misfit.py CASE FOLDER|ANSWER.npy
"""

import sys

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

import irgnm_hpc
from irgnm_hpc.cases.case import load_case

problem = load_case(sys.argv[1], comm=fd.COMM_WORLD).problem
dimension = problem.mesh.geometric_dimension


def uniform(cells: int) -> fd.MeshGeometry:
    """Split as FEniCS splits them."""
    return fd.UnitSquareMesh(cells, cells, diagonal="right") if dimension == 2 else fd.UnitCubeMesh(*[cells] * 3)


if sys.argv[2].endswith(".npy"):
    vertices = np.load(sys.argv[2])
    coarse = uniform(round(len(vertices) ** (1 / dimension)) - 1)
    values = vertices[KDTree(vertices[:, :-1]).query(coarse.coordinates.dat.data_ro)[1], -1]
    answer = fd.Function(fd.FunctionSpace(coarse, "CG", 1), val=values)
else:
    answer = irgnm_hpc.load(sys.argv[2]).parameter
mesh = uniform(32 if dimension == 3 else 96 if problem.time_dependent else 256)
residuals = (irgnm_hpc.predict(problem, answer, mesh=mesh) - problem.data.values) / problem.data.sigma
print("misfit", np.sqrt(np.mean(residuals**2)))
