"""The heated plate by hIPPYlib's time-dependent solver, with Crank-Nicolson steps, on one rank.

usage: PYTHON hippylib_heating.py DATA.csv CELLS_PER_SIDE TIME_STEPS ANSWER.npy
It prints one JSON line. ANSWER.npy gets the vertices, each with the parameter there. Each reading must end a step.
"""

import json
import sys

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib_weight import fit

dl.set_log_active(False)
table = np.genfromtxt(sys.argv[1], delimiter=",", names=True)
mesh, times = dl.UnitSquareMesh(*[int(sys.argv[2])] * 2), np.unique(table["t"])
V, Q = dl.FunctionSpace(mesh, "CG", 2), dl.FunctionSpace(mesh, "CG", 1)
wall = dl.DirichletBC(V, dl.Constant(0), "on_boundary")
dx = dl.dx(metadata={"quadrature_degree": 4})
rate = dl.Constant(int(sys.argv[3]) / times[-1])


def residual(u, old, q, v, t):
    return (rate * (u - old) * v + dl.exp(q) * dl.inner(dl.grad(u + old) / 2, dl.grad(v)) - dl.Constant(10) * v) * dx


def observation(rows):
    misfit = hp.PointwiseStateObservation(V, np.column_stack([rows["x"], rows["y"]]))
    misfit.noise_variance = rows["sigma"][0] ** 2
    misfit.d.set_local(rows["value"].copy())
    misfit.d.apply("")
    return misfit


residual.dt = 1 / float(rate)
pde = hp.TimeDependentPDEVariationalProblem([V, Q, V], residual, wall, wall, dl.Function(V), 0, times[-1], True)
misfit = hp.MisfitTD([observation(table[table["t"] == time]) for time in times], times)
q, found = fit(pde, Q, misfit, len(table), table["sigma"][0])
np.save(sys.argv[4], np.c_[mesh.coordinates(), dl.Function(Q, q).compute_vertex_values()])
bumps = "1.5 * exp(-(pow(x[0] - 0.7, 2) + pow(x[1] - 0.65, 2)) / 0.02)"
bumps += " - 1.5 * exp(-(pow(x[0] - 0.28, 2) + pow(x[1] - 0.3, 2)) / 0.012)"
truth = dl.interpolate(dl.Expression(bumps, degree=3), dl.FunctionSpace(mesh, "CG", 3))
error = np.sqrt(dl.assemble((dl.Function(Q, q) - truth) ** 2 * dx) / dl.assemble(truth**2 * dx))
print(json.dumps(dict(state_dofs=V.dim(), relative_error=error, **found)))
