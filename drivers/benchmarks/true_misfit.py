"""Print an answer's misfit on 256 x 256 squares, or 32 x 32 x 32 cubes. usage: true_misfit.py CASE FOLDER|ANSWER.npy"""

import sys

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

import irgnm_hpc
from irgnm_hpc.cases.case import load_case

problem = load_case(sys.argv[1], comm=fd.COMM_WORLD).problem
if sys.argv[2].endswith(".npy"):  # from hippylib_poisson.py in 3D, whose cubes are split as Firedrake's are
    vertices = np.load(sys.argv[2])
    coarse = fd.UnitCubeMesh(*[round(len(vertices) ** (1 / 3)) - 1] * 3)
    values = vertices[KDTree(vertices[:, :3]).query(coarse.coordinates.dat.data_ro)[1], 3]
    answer = fd.Function(fd.FunctionSpace(coarse, "CG", 1), val=values)
else:
    answer = irgnm_hpc.load(sys.argv[2]).parameter
mesh = fd.UnitSquareMesh(256, 256) if problem.mesh.geometric_dimension == 2 else fd.UnitCubeMesh(32, 32, 32)
residuals = (irgnm_hpc.predict(problem, answer, mesh=mesh) - problem.data.values) / problem.data.sigma
print("misfit", np.sqrt(np.mean(residuals**2)))
