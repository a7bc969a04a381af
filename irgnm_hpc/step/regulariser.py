"""The penalty R on one mesh: its value, gradient and Hessian in p = q - q0."""

from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ..forward.level import Level
from ..linalg.algebra import Assembler, Operator, assign
from ..linalg.linear import LinearSolver
from ..parallel import Array, dot, reduced
from ..problem.fields import domain_size
from ..problem.model import scalar_space
from ..problem.penalty import Penalty

TV_MASS = 0.01  # without it constants would be free, and a small beta could not bring the misfit up to the band
SHIFT = 1e-7  # of the Hessian's size, on the mass matrix: that of a user's penalty may be singular


class Metric:
    """A symmetric positive Hessian that can be applied, and inverted for preconditioning."""

    def __init__(self, solver: LinearSolver, shift: Array | float = 0.0) -> None:
        self.solver, self._shift = solver, shift

    def exact(self, p: Array) -> Array:
        """The Hessian without the shift that the solver needs."""
        return self.solver.apply(p) - self._shift * p


class Regulariser:
    """Any convex functional of p. `smoothing` is the one that was scaled to the problem, unless the user set one."""

    def __init__(
        self, level: Level, penalty: Penalty, smoothing: float | None = None, length: float | None = None
    ) -> None:
        self.penalty, self.quadratic, self._unknown, self._comm = (
            penalty,
            penalty.quadratic,
            level.parameter,
            level.comm,
        )
        self._length = default_length(level) if length is None else length
        self._smoothing, self._tv_length = fd.Constant(penalty.smoothing or smoothing or 1.0), fd.Constant(self._length)
        self._strategy = level.strategy_for("penalty_", level.parameter.space, partial(scalar_space, level.mesh))
        self._p = fd.Function(level.parameter.space)
        self._degree = 2 * level.parameter.space.ufl_element().degree()

    def _quadratic_form(self, p: Any, other: Any, length: float) -> Any:
        slopes = fd.Constant(length**2) * fd.inner(self._unknown.grad(p), self._unknown.grad(other)) if length else 0
        return (p * other + slopes) * self._unknown.measure

    def form(self, p: Any) -> Any:
        if callable(self.penalty.kind):
            return self.penalty.kind(p)
        if self.quadratic:
            return self._quadratic_form(p, p, self._length if self.penalty.kind == "h1" else 0)
        return (self._norm(p) - self._smoothing) * self._unknown.measure

    def value(self, p: Array) -> float:
        if self.quadratic:
            return dot(self._comm, p, self.gradient(p)) / 2
        assign(self._p, p)
        return self._value.number()

    def gradient(self, p: Array) -> Array:
        if self.quadratic:
            return self._constant_hessian.exact(p)
        assign(self._p, p)
        return np.where(self._unknown.fixed, 0.0, self._gradient.vector())

    def hessian(self, p: Array, extra: Array | None = None) -> Metric:
        """R''(p), or its primal-dual form, plus an `extra` diagonal."""
        if self.quadratic and extra is None:
            return self._constant_hessian
        assign(self._p, p)
        return self._metric(self._hessian.operator(), extra)

    def reset_dual(self, p: Array) -> None:
        """Start a primal-dual iteration with the dual that belongs to p."""
        if self.penalty.nonsmooth:
            assign(self._p, p)
            assign(self._change, 0 * p)
            self._update_dual()

    def advance_dual(self, p: Array, change: Array) -> None:
        """The dual's part of the Newton step from p (Chan, Golub and Mulet)."""
        if self.penalty.nonsmooth:
            assign(self._p, p)
            assign(self._change, change)
            self._update_dual()

    def _argument(self, p: Any) -> Any:
        """What the norm of tv or l1 is taken of."""
        if self.penalty.kind == "l1":
            return fd.as_vector([p])
        return fd.as_vector([*(self._tv_length * self._unknown.grad(p)), TV_MASS * p])

    def _norm(self, p: Any) -> Any:
        return fd.sqrt(fd.inner(self._argument(p), self._argument(p)) + self._smoothing**2)

    @cached_property
    def _change(self) -> fd.Function:
        return fd.Function(self._unknown.space)

    @cached_property
    def _previous(self) -> fd.Function:
        return fd.Function(self._dual.function_space())

    @cached_property
    def _dual(self) -> fd.Function:
        """Stands for argument / norm, in the unit ball."""
        mesh, size = self._unknown.space.mesh(), len(self._argument(self._p))
        if self._unknown.measure.integral_type() == "cell":
            element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), self._degree, quad_scheme="default")
        else:  # no space holds values at the facets' quadrature points
            element = fd.FiniteElement("DG", mesh.ufl_cell(), self._degree // 2)
        return fd.Function(fd.VectorFunctionSpace(mesh, element, dim=size))

    @cached_property
    def _next_dual(self) -> Any:
        argument, norm, change = self._argument(self._p), self._norm(self._p), self._argument(self._change)
        dual = (argument + change - _in_ball(self._previous) * fd.inner(argument, change) / norm) / norm
        if self._unknown.measure.integral_type() == "cell":
            return fd.get_interpolator(fd.interpolate(dual, self._dual.function_space()))
        trial, test = fd.TrialFunction(self._dual.function_space()), fd.TestFunction(self._dual.function_space())
        size = fd.CellDiameter(self._unknown.space.mesh())
        mass = fd.inner(trial, test) * self._unknown.measure + 1e-8 / size * fd.inner(trial, test) * fd.dx
        return fd.Tensor(mass).inv * fd.Tensor(fd.inner(dual, test) * self._unknown.measure(degree=self._degree))

    def _update_dual(self) -> None:
        self._previous.dat.data_wo[:] = self._dual.dat.data_ro
        on_cells = self._unknown.measure.integral_type() == "cell"
        dual = self._next_dual.assemble() if on_cells else fd.assemble(self._next_dual)
        self._dual.dat.data_wo[:] = dual.dat.data_ro

    @cached_property
    def _value(self) -> Assembler:
        return Assembler(self.form(self._p), self._degree)

    @cached_property
    def _gradient(self) -> Assembler:
        return Assembler(expand_derivatives(fd.derivative(self.form(self._p), self._p)), self._degree)

    @cached_property
    def _hessian(self) -> Assembler:
        trial, test = fd.TrialFunction(self._unknown.space), fd.TestFunction(self._unknown.space)
        if self.quadratic:
            form = 2 * self._quadratic_form(trial, test, self._length if self.penalty.kind == "h1" else 0)
        elif callable(self.penalty.kind):
            form = expand_derivatives(fd.derivative(fd.derivative(self.form(self._p), self._p), self._p))
        else:
            left, right, argument = (self._argument(p) for p in (trial, test, self._p))
            dual, norm = _in_ball(self._dual), self._norm(self._p)
            cross = fd.inner(dual, left) * fd.inner(argument, right) + fd.inner(argument, left) * fd.inner(dual, right)
            form = (fd.inner(left, right) - cross / (2 * norm)) / norm * self._unknown.measure
        return Assembler(form, self._degree)

    @cached_property
    def _constant_hessian(self) -> Metric:
        return self._metric(self._hessian.operator(), None)

    @cached_property
    def _mass_diagonal(self) -> Array:
        trial, test = fd.TrialFunction(self._unknown.space), fd.TestFunction(self._unknown.space)
        return Assembler(self._quadratic_form(trial, test, 0), self._degree).operator().diagonal()

    def _metric(self, hessian: Operator, extra: Array | None) -> Metric:
        shift: Any = 0.0
        if callable(self.penalty.kind):
            traces = reduced(self._comm, np.array([hessian.diagonal().sum(), self._mass_diagonal.sum()]))
            shift = np.where(self._unknown.fixed, 0.0, SHIFT * (traces[0] / traces[1] or 1.0) * self._mass_diagonal)
        if extra is not None or callable(self.penalty.kind):
            diagonal = hessian.matrix.createVecLeft()
            diagonal.array_w[:] = shift + (0 if extra is None else extra)
            hessian.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            hessian.matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return Metric(LinearSolver(hessian, self._unknown.fixed, self._strategy), shift)


def default_length(level: Level) -> float:
    """Below this length, the gradient's part of a penalty outweighs the value's."""
    problem = level.context.problem
    return problem.penalty.length or domain_size(problem.mesh) / 10


def h1_metric(level: Level, length: float | None = None) -> LinearSolver:
    """The Hessian of the h1 penalty, whatever the problem's own penalty."""
    return Regulariser(level, Penalty("h1"), length=length).hessian(level.parameter.prior).solver


def _in_ball(vector: Any) -> Any:
    return vector / ufl.max_value(1.0, fd.sqrt(fd.inner(vector, vector)))
