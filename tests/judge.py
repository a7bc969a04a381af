"""Data, and the true misfit of an answer, from plain Firedrake solves that share no code with the package."""

import firedrake as fd
import numpy as np
import pytest

import irgnm_hpc as irgnm

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-9}
HOLDS_UP = 1.2  # in units of the noise, for runs with tau = 1.1
also_on_ranks = pytest.mark.parametrize("ranks", ["one", pytest.param("many", marks=pytest.mark.mpi)])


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

    def confirms(self, problem=None, **settings):
        """The result of a run that converges, whose answer holds up, and whose own check says the same."""
        result = irgnm.solve(problem or self.problem(), method=irgnm.Method(tau=1.1), progress=False, **settings)
        assert result.converged, result.message
        assert (true := self.true_misfit(result.parameter)) <= HOLDS_UP
        assert result.summary["checked_misfit_over_noise"] == pytest.approx(true, abs=0.1)
        return result
