"""Readings from a plain Firedrake solve on a mesh that resolves the problem. Nothing here uses irgnm_hpc."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from .case import Case, Excitation, Survey
from .meshes import graded_ticks, tensor_mesh

LARGEST_CELL = {2: 1 / 36, 3: 1 / 10}
QUADRATURE_DEGREE = {2: 6, 3: 4}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NEWTON = {"snes_rtol": 1e-9, "snes_stol": 1e-10, "snes_atol": 0.0, "snes_max_it": 60, "snes_linesearch_type": "bt"}


class Judge:
    """Quadratic elements on a graded mesh. `fineness` divides the size of every cell, unless a `mesh` is given."""

    def __init__(self, case: Case, fineness: float, mesh: Any = None) -> None:
        self.case, self.fineness, dimension = case, fineness, case.box.dimension
        ticks = [
            graded_ticks([own for own in case.features if own.axis == axis], LARGEST_CELL[dimension], fineness)
            for axis in range(dimension)
        ]
        self.mesh = tensor_mesh(case.box, ticks) if mesh is None else mesh
        self.x = fd.SpatialCoordinate(self.mesh)
        self.space = (fd.VectorFunctionSpace if case.family.components > 1 else fd.FunctionSpace)(self.mesh, "CG", 2)
        self._compiler = {"quadrature_degree": QUADRATURE_DEGREE[dimension]}
        self._quadrature = fd.FunctionSpace(self.mesh, "Quadrature", QUADRATURE_DEGREE[dimension])
        self._known = self._sampled(case.known, self._quadrature)
        # Newton's method starts from the state's known level, and then from its last solution.
        self._states = [fd.Function(self.space).assign(case.scales.level) for _ in case.excitations]

    def readings(self, parameter: Any) -> np.ndarray:
        """One row for each experiment and component. `parameter` is a formula, or a Function on any mesh."""
        on_boundary = self.case.family.boundary is not None
        q = self._sampled(parameter, fd.FunctionSpace(self.mesh, "CG", 4) if on_boundary else self._quadrature)
        if isinstance(self.case.sensors, Survey):
            return self._voltages(q, self.case.sensors)[None]
        rows = []
        for excitation, u in zip(self.case.excitations, self._states, strict=True):
            self._solve(q, u, excitation)
            rows.append(np.reshape(self._sensors.evaluate(u), (len(self.case.sensors), -1)).T)
        return np.vstack(rows)

    @cached_property
    def _sensors(self) -> Any:
        return fd.PointEvaluator(self.mesh, self.case.sensors)

    def _sampled(self, field: Any, space: Any) -> Any:
        return fd.Function(space).interpolate(field if isinstance(field, fd.Function) else field(self.x))

    def _residual(self, q: Any, u: Any, excitation: Excitation) -> Any:
        load, flux = self._sampled(excitation.load, self._quadrature), excitation.flux(self.x)
        numbers = fd.Constant(self.case.scales.numbers)
        return self.case.family.residual(q, u, fd.TestFunction(self.space), self._known, load, flux, numbers)

    def _solve(self, q: Any, u: Any, excitation: Excitation) -> None:
        conditions = [
            fd.DirichletBC(self.space, value(self.x) if callable(value) else fd.Constant(value), tag)
            for tag, value in excitation.dirichlet.items()
        ]
        fd.solve(
            self._residual(q, u, excitation) == 0,
            u,
            bcs=conditions,
            solver_parameters=DIRECT | ({"snes_type": "ksponly"} if self.case.family.linear else NEWTON),
            form_compiler_parameters=self._compiler,
        )

    def _voltages(self, q: Any, survey: Survey) -> np.ndarray:
        case, u, v = self.case, fd.TrialFunction(self.space), fd.TestFunction(self.space)
        # A faint leak fixes the free level, which differences do not see.
        leak = fd.Constant(1e-7 * case.scales.conductivity / case.box.extent.prod())
        form = self._residual(q, u, case.excitations[0]) + leak * u * v * fd.dx
        solver = fd.LinearSolver(fd.assemble(form, form_compiler_parameters=self._compiler), solver_parameters=DIRECT)
        means = []
        for electrode in survey.electrodes:
            weights = fd.assemble(electrode.indicator(case.box)(self.x) * v * fd.ds(degree=2))
            means.append(weights.dat.data_ro / self.mesh.comm.allreduce(weights.dat.data_ro.sum()))
        dipoles = np.array(means) - means[0]
        current, potential = fd.Cofunction(self.space.dual()), fd.Function(self.space)
        resistance = np.zeros((len(dipoles), len(dipoles)))
        for number in range(1, len(dipoles)):
            current.dat.data_wo[:] = dipoles[number]
            solver.solve(potential, current)
            resistance[number] = self.mesh.comm.allreduce(dipoles @ potential.dat.data_ro)
        a, b, m, n = survey.rows.T
        return survey.current * (resistance[a, m] - resistance[a, n] - resistance[b, m] + resistance[b, n])
