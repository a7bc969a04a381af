"""Data, and the true misfit of an answer, from plain Firedrake solves that share no code with the package."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import irgnm_hpc as irgnm

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-9}
HOLDS_UP = 1.2  # in units of the noise, for runs with tau = 1.1
ON_TWO_RANKS = [pytest.mark.mpi, pytest.mark.two_ranks]
also_on_ranks = pytest.mark.parametrize("ranks", ["one", pytest.param("two", marks=ON_TWO_RANKS)])


def spot(x, a, b, width):
    a, b, width = map(fd.Constant, (a, b, width))  # so that all spots share one kernel
    return fd.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / width**2)


def hill(x):
    return spot(x, 0.4, 0.6, 0.2)


def conduction(q, u, v, source=10.0, thickness=1.0):
    return thickness * fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - source * v * fd.dx


class Judge:
    """Quadratic elements on a fine square. The data are the truth's readings plus noise whose RMS is sigma."""

    def __init__(self, residual, dirichlet, *, truth=hill, sigma=3e-3, cells=48, level=0.0, options=None):
        self.residual, self.dirichlet, self.options = residual, dirichlet, options or {}
        self._space, self._level = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 2), level
        self._x = fd.SpatialCoordinate(self._space.mesh())
        rng = np.random.default_rng(5)
        self.points, noise = rng.uniform(0.06, 0.94, (40, 2)), rng.standard_normal(40)
        self._sensors = fd.PointEvaluator(self._space.mesh(), self.points)
        self.exact = self.readings(truth)
        self.data = irgnm.Data(
            irgnm.Points(self.points), self.exact + sigma * noise / np.sqrt(np.mean(noise**2)), sigma
        )

    def readings(self, parameter):
        space, u = self._space, fd.Function(self._space).assign(self._level)
        at_quadrature_points = fd.FunctionSpace(space.mesh(), "Quadrature", 6)

        def sampled(field):
            if not callable(field):
                return fd.Constant(field)
            return fd.Function(at_quadrature_points).interpolate(
                field if isinstance(field, fd.Function) else field(self._x)
            )

        options = {name: sampled(field) for name, field in self.options.items()}
        walls = [
            fd.DirichletBC(space, value, "on_boundary" if tag == "all" else tag)
            for tag, value in self.dirichlet.items()
        ]
        form = self.residual(sampled(parameter), u, fd.TestFunction(space), **options)
        fd.solve(form == 0, u, walls, solver_parameters=DIRECT, form_compiler_parameters={"quadrature_degree": 6})
        return np.ravel(self._sensors.evaluate(u))

    def problem(self, model=None, **settings):
        model = model or irgnm.Model(self.residual, options=self.options)
        return irgnm.Problem(fd.UnitSquareMesh(8, 8), model, self.data, **{"dirichlet": self.dirichlet} | settings)

    def true_misfit(self, parameter):
        return np.sqrt(np.mean(((self.readings(parameter) - self.data.values) / self.data.sigma) ** 2))

    def confirms(self, problem=None, stop="evidence", **settings):
        """The result of a run that converges, whose answer holds up, and whose own check says the same."""
        result = irgnm.solve(
            problem or self.problem(), method=irgnm.Method(stop=stop, tau=1.1), progress=False, **settings
        )
        assert result.converged, result.message
        assert (true := self.true_misfit(result.parameter)) <= HOLDS_UP
        assert result.summary["checked_misfit_over_noise"] == pytest.approx(true, abs=0.1)
        return result


class Aquifer:
    """storage u_t - div(exp(q) grad u) = a unit source at each well from t = 0, with u = 0 on the sides of the square.

    It takes no time steps. The responses to a range of decay rates span a small space, where the solution is exact.
    """

    def __init__(self, cells=64):
        self._mesh = fd.UnitSquareMesh(cells, cells, comm=fd.COMM_SELF)
        self._space = fd.FunctionSpace(self._mesh, "CG", 2)
        self._inner = np.setdiff1d(np.arange(self._space.dim()), fd.DirichletBC(self._space, 0, "on_boundary").nodes)
        self._linear = fd.FunctionSpace(self._mesh, "CG", 1)
        self.vertices = self._mesh.coordinates.dat.data_ro.copy()

    def _matrix(self, form):
        return scipy.sparse.csr_array(fd.assemble(form, mat_type="aij").petscmat.getValuesCSR()[::-1])

    def _at(self, points):
        cloud = fd.VertexOnlyMesh(self._mesh, points)
        order = np.linalg.norm(np.array(points)[:, None] - cloud.coordinates.dat.data_ro, axis=2).argmin(axis=1)
        values = fd.assemble(
            fd.interpolate(fd.TrialFunction(self._space), fd.FunctionSpace(cloud, "DG", 0)), mat_type="aij"
        )
        return values.petscmat[:, :][order][:, self._inner]

    def responses(self, q, storage, wells, points, times):
        """By well, point and time. q is a function of x, or values at the `vertices`."""
        q = q(fd.SpatialCoordinate(self._mesh)) if callable(q) else fd.Function(self._linear, val=q)
        u, v = fd.TrialFunction(self._space), fd.TestFunction(self._space)
        forms = fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx(degree=4), u * v * fd.dx
        stiffness, mass = (self._matrix(form)[self._inner][:, self._inner] for form in forms)
        loads, times = self._at(wells).T, np.maximum(times, 0)
        rates = storage * np.geomspace(0.3 / times.max(), 10 / times[times > 0].min(), 10)
        columns = np.hstack(
            [scipy.sparse.linalg.splu((stiffness + rate * mass).tocsc()).solve(loads) for rate in rates]
        )
        basis = np.linalg.qr(columns)[0]
        decays, modes = scipy.linalg.eigh(basis.T @ (stiffness @ basis), storage * basis.T @ (mass @ basis))
        modes, growth = basis @ modes, -np.expm1(-np.outer(decays, times)) / decays[:, None]
        return np.einsum("mw,pm,mt->wpt", modes.T @ loads, self._at(points) @ modes, growth)
