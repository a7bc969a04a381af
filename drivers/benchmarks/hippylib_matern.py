"""The most probable conductivity under a Matérn prior, and its Laplace approximation, as in hIPPYlib's own tutorial.

usage: PYTHON hippylib_matern.py DATA.csv WANTED.csv RANGE STD CELLS_PER_SIDE ANSWER.npy      (peers.py installs PYTHON)
The first row of WANTED.csv asks for the state, and the others for the parameter. It prints one JSON line.
ANSWER.npy gets the vertices, each with the parameter there.
"""

import json
import sys

import dolfin as dl
import hippylib as hp
import numpy as np

dl.set_log_active(False)
table, wanted = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1), np.genfromtxt(sys.argv[2], delimiter=",")[1:, :2]
mesh = dl.UnitSquareMesh(*[int(sys.argv[5])] * 2)
V, Q = dl.FunctionSpace(mesh, "CG", 2), dl.FunctionSpace(mesh, "CG", 1)
wall = dl.DirichletBC(V, dl.Constant(0), "on_boundary")
dx = dl.dx(metadata={"quadrature_degree": 4})


def residual(u, q, v):
    return dl.exp(q) * dl.inner(dl.grad(u), dl.grad(v)) * dx - dl.Constant(10) * v * dx


def at(space, point):
    load = dl.Function(space).vector()
    dl.PointSource(space, dl.Point(*point), 1.0).apply(load)
    return load


pde = hp.PDEVariationalProblem([V, Q, V], residual, wall, wall, is_fwd_linear=True)
misfit = hp.PointwiseStateObservation(V, np.ascontiguousarray(table[:, :2]))
misfit.noise_variance = table[0, -1] ** 2
misfit.d.set_local(np.ascontiguousarray(table[:, 2]))
misfit.d.apply("")
coefficients = hp.BiLaplacianComputeCoefficients(float(sys.argv[4]) ** 2, float(sys.argv[3]), 2)
prior = hp.BiLaplacianPrior(Q, *coefficients, robin_bc=True, solver_type="lu")
model, settings = hp.Model(pde, prior, misfit), hp.ReducedSpaceNewtonCG_ParameterList()
for key, value in dict(rel_tolerance=1e-4, max_iter=30, GN_iter=30, print_level=-1).items():
    settings[key] = value
solver = hp.ReducedSpaceNewtonCG(model, settings)
x = solver.solve([None, prior.mean.copy(), None])

model.setPointForHessianEvaluations(x, gauss_newton_approx=True)
probes = hp.MultiVector(x[hp.PARAMETER], len(table) + 10)
hp.parRandom.normal(1.0, probes)
pairs = hp.doublePassG(hp.ReducedHessian(model, misfit_only=True), prior.R, prior.Rsolver, probes, len(table))
posterior = hp.GaussianLRPosterior(prior, *pairs)

adjoint, gradient, load = model.generate_vector(hp.ADJOINT), model.generate_vector(hp.PARAMETER), at(V, wanted[0])
wall.apply(load)
pde.solveAdj(adjoint, x, -load)
pde.evalGradientParameter([x[hp.STATE], x[hp.PARAMETER], adjoint], gradient)
stds, column = [], gradient.copy()
for row in (gradient, *(at(Q, point) for point in wanted[1:])):
    posterior.Hlr.solve(column, row)
    stds.append(row.inner(column) ** 0.5)
np.save(sys.argv[6], np.c_[mesh.coordinates(), dl.Function(Q, x[hp.PARAMETER]).compute_vertex_values()])
print(json.dumps(dict(state_dofs=V.dim(), value=load.inner(x[hp.STATE]), stds=stds, converged=solver.converged)))
