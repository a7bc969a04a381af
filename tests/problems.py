"""Small problems for the numerical tests, and a dense model of a step that shares no code with the solvers."""

from dataclasses import replace

import firedrake as fd
import numpy as np

import irgnm_hpc as irgnm
from irgnm_hpc.api.invert import prepare
from irgnm_hpc.iterates.start import first_iterate
from irgnm_hpc.method.history import History
from irgnm_hpc.models import diffusion


def bump(x):
    return fd.exp(-sum((x[axis] - 0.6) ** 2 for axis in range(len(x))) / 0.04)


def tilt(x):
    """Linear, so that every mesh holds it exactly."""
    return 0.6 * x[0] - 0.4 * x[1]


def conducts_more_when_hot(q, u, v):
    """Nonlinear in u, with both A_uu and A_qu."""
    return fd.exp(q) * (1 + 4 * u**2) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - 10 * v * fd.dx


def square(cells, comm=fd.COMM_WORLD):
    return fd.UnitSquareMesh(cells, cells, comm=comm)


def scattered(count, dimension=2):
    return np.random.default_rng(7).uniform(0.08, 0.92, (count, dimension))


def problem(mesh, model=None, *, sensors=None, sigma=3e-3, truth=bump, transform=None, **settings):
    """With noisy data from a twice refined mesh and a cubic state."""
    model = model or irgnm.Model(diffusion.residual, options={"source": 10.0})
    sensors = sensors or irgnm.Points(scattered(30, mesh.geometric_dimension))
    count = sum(map(len, sensors)) if isinstance(sensors, list) else len(sensors)
    blank = irgnm.Data(sensors, np.zeros(count), sigma, transform=transform)
    empty = irgnm.Problem(mesh, model, blank, truth=truth, **{"dirichlet": {"all": 0.0}, **settings})
    exact = irgnm.predict(empty, truth, refinements=4 - mesh.geometric_dimension, degree=3)
    return with_values(empty, exact + sigma * np.random.default_rng(3).standard_normal(count))


def with_values(problem, values, **more):
    return replace(problem, data=replace(problem.data, values=values, **more))


def start_of(problem, **solver):
    """The first iterate."""
    return first_iterate(prepare(problem, irgnm.Method(), irgnm.Solver(**solver), History())[0])


def solve(problem, **settings):
    return irgnm.solve(problem, progress=False, **settings)


def true_misfit(problem, parameter, **where):
    """The misfit over the noise level, on a finer discretisation."""
    predicted = irgnm.predict(problem, parameter, **(where or {"refinements": 1, "degree": 3}))
    return np.sqrt(np.mean(((predicted - problem.data.values) / problem.data.sigma) ** 2))


def dense(form, **options):
    return fd.assemble(form, form_compiler_parameters={"quadrature_degree": 4}, **options).petscmat[:, :]


class DenseStep:
    """The linearisation of a scalar problem with point data and u = 0 on the boundary, by Firedrake and numpy."""

    def __init__(self, problem, q_old):
        mesh, data = problem.mesh, problem.data
        V, self.Q = fd.FunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
        q, u = fd.Function(self.Q, val=q_old), fd.Function(V)
        form, wall = (
            problem.model.residual(q, u, fd.TestFunction(V), **problem.model.options),
            fd.DirichletBC(V, 0, "on_boundary"),
        )
        fd.solve(
            form == 0,
            u,
            wall,
            form_compiler_parameters={"quadrature_degree": 4},
            solver_parameters={"snes_rtol": 1e-13},
        )
        inner = np.setdiff1d(np.arange(V.dim()), wall.nodes)
        A, C = dense(fd.derivative(form, u))[np.ix_(inner, inner)], dense(fd.derivative(form, q))[inner]
        cloud = fd.VertexOnlyMesh(mesh, data.sensors.coordinates)
        at_points = fd.FunctionSpace(cloud, "DG", 0)
        in_order = np.linalg.norm(data.sensors.coordinates[:, None] - cloud.coordinates.dat.data_ro, axis=2).argmin(1)
        B = fd.assemble(fd.interpolate(fd.TrialFunction(V), at_points), mat_type="aij").petscmat[:, :][in_order]
        self.T = -B[:, inner] @ np.linalg.solve(A, C) / data.sigma[:, None]
        self.offset = (B @ u.dat.data_ro - data.values) / data.sigma - self.T @ q_old
        trial, test = fd.TrialFunction(self.Q), fd.TestFunction(self.Q)
        self.mass, self.stiffness = dense(trial * test * fd.dx), dense(fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx)
        self.h1 = self.mass + 0.01 * self.stiffness

    def residuals(self, q):
        return self.T @ q + self.offset

    def minimiser(self, beta, q0=0.0):
        """For the h1 penalty, as a stacked least squares problem."""
        root = np.linalg.cholesky(self.h1 / beta).T
        right = np.concatenate([-self.offset, root @ np.broadcast_to(q0, len(root))])
        return np.linalg.lstsq(np.vstack([self.T, root]), right, rcond=None)[0]
