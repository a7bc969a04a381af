"""The penalty on one field: its value, gradient and Hessian in p = q - q0."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ..forward.level import Level
from ..forward.unknowns import FieldUnknown
from ..integrals.assembler import Assembler
from ..integrals.cell_forms import MatrixAssembler
from ..linalg.algebra import Operator, assign
from ..linalg.blocks import DiagonalSolver, SparseSolver
from ..linalg.linear import LinearSolver
from ..parallel import Array, dot, reduced
from ..problem.fields import domain_size
from ..problem.model import scalar_space
from ..problem.penalty import NONSMOOTH, Penalty
from .nonsmooth import NormTerm
from .random_loads import by_cells, by_square_root

SHIFT = 1e-7  # of the Hessian's size, on the mass matrix: that of a user's penalty may be singular


class Hessian(NamedTuple):
    """The `solver` has a diagonal `shift` added, if it needs that to be regular."""

    solver: SparseSolver | DiagonalSolver
    shift: Array | float = 0.0


class FieldPenalty:
    """A weighted sum of convex functionals of p. `smoothing` serves unless the user has set one."""

    def __init__(
        self,
        level: Level,
        unknown: FieldUnknown,
        penalty: Penalty,
        smoothing: float | None = None,
        length: float | None = None,
    ) -> None:
        self.penalty, self.quadratic, self._unknown, self._comm = penalty, penalty.quadratic, unknown, level.comm
        self._length = default_length(unknown) if length is None else length
        self._strategy = level.solvers.strategy_for("penalty_", unknown.space, scalar_space)
        self._p = fd.Function(unknown.space)
        self._degree = 2 * unknown.space.ufl_element().degree()
        smoothing = penalty.smoothing or smoothing or 1.0
        self._norms = {
            kind: NormTerm(kind, unknown, self._p, self._length, smoothing)
            for kind in NONSMOOTH
            if kind in penalty.kinds
        }

    def weight_for(self, unit: float) -> float:
        """The factor under which a change of about one `unit` costs about 1, wherever the parameter lives."""
        if any(map(callable, self.penalty.kinds)):
            x, size = fd.SpatialCoordinate(self._unknown.mesh), domain_size(self._unknown.mesh)
            wave = unit * self._unknown.nodal(fd.cos(10 * sum(x) / size))
            return 1 / (self.value(wave) - self.value(0 * wave))
        return 1 / (self._unknown.extent * (unit if self.penalty.nonsmooth else unit**2))

    def form(self, p: Any) -> Any:
        def term(kind: Any) -> Any:
            if callable(kind):
                return kind(p)
            return self._norms[kind].form(p) if kind in self._norms else self._quadratic_form(kind, p, p)

        return self._summed(term)

    def value(self, p: Array) -> float:
        if self.quadratic:
            return dot(self._comm, p, self.gradient(p)) / 2
        assign(self._p, p)
        return self._value.number()

    def gradient(self, p: Array) -> Array:
        if self.quadratic:
            return self._constant_hessian.solver.apply(p)
        assign(self._p, p)
        return np.where(self._unknown.fixed, 0.0, self._gradient.vector())

    def hessian(self, p: Array, extra: Array | None = None) -> Hessian:
        """R''(p), or its primal-dual form, plus an `extra` diagonal."""
        if self.quadratic and extra is None:
            return self._constant_hessian
        assign(self._p, p)
        return self._metric(self._hessian.operator(), extra)

    def forget_dual(self) -> None:
        """The Hessian then has each norm replaced by the quadratic about 0 that touches it at p."""
        for norm in self._norms.values():
            norm.dual.dat.data_wo[:] = 0

    def advance_dual(self, p: Array, change: Array) -> None:
        """The duals' part of the Newton step from p. A change of zero gives the duals that belong to p."""
        for norm in self._norms.values():
            norm.advance_dual(p, change)

    @cached_property
    def gaussian(self) -> bool:
        """Whether it is quadratic, as a user's own may turn out to be."""
        if self.quadratic or self.penalty.nonsmooth:
            return self.quadratic
        space = self._unknown.space
        return self._p not in self._hessian_form(fd.TrialFunction(space), fd.TestFunction(space)).coefficients()

    def random_loads(self, count: int, rng: np.random.Generator) -> Array:
        """Gaussian rows whose covariance is a quadratic penalty's Hessian."""
        fixed = self._unknown.fixed
        if self.quadratic:
            return np.where(fixed, 0.0, by_cells(self._unknown.space, self._hessian_form, count, rng))
        diagonal, noise = self._hessian.operator().diagonal(), rng.standard_normal((count, len(fixed)))
        return by_square_root(diagonal * ~fixed, lambda extra: self.hessian(np.zeros(len(fixed)), extra).solver, noise)

    def _summed(self, term: Callable[[Any], Any]) -> Any:
        forms = [term(kind) if weight == 1 else fd.Constant(weight) * term(kind) for kind, weight in self.penalty.terms]
        return sum(forms[1:], forms[0])

    def _quadratic_form(self, kind: str, p: Any, other: Any) -> Any:
        length = self._length if kind == "h1" else 0
        slopes = fd.Constant(length**2) * fd.inner(self._unknown.grad(p), self._unknown.grad(other)) if length else 0
        return (p * other + slopes) * self._unknown.measure

    def _hessian_form(self, trial: Any, test: Any) -> Any:
        def term(kind: Any) -> Any:
            if callable(kind):
                return expand_derivatives(fd.derivative(fd.derivative(kind(self._p), self._p), self._p))
            if kind in self._norms:
                return self._norms[kind].hessian(trial, test)
            return 2 * self._quadratic_form(kind, trial, test)

        return self._summed(term)

    @cached_property
    def _value(self) -> Assembler:
        return Assembler(self.form(self._p), self._degree)

    @cached_property
    def _gradient(self) -> Assembler:
        return Assembler(expand_derivatives(fd.derivative(self.form(self._p), self._p)), self._degree)

    @cached_property
    def _hessian(self) -> MatrixAssembler:
        space = self._unknown.space
        return MatrixAssembler(self._hessian_form(fd.TrialFunction(space), fd.TestFunction(space)), self._degree)

    @cached_property
    def _constant_hessian(self) -> Hessian:
        return self._metric(self._hessian.operator(), None)

    @cached_property
    def _mass_diagonal(self) -> Array:
        trial, test = fd.TrialFunction(self._unknown.space), fd.TestFunction(self._unknown.space)
        return Assembler(self._quadratic_form("l2", trial, test), self._degree).operator().diagonal()

    def _metric(self, hessian: Operator, extra: Array | None) -> Hessian:
        shift: Any = 0.0
        if own := any(map(callable, self.penalty.kinds)):
            traces = reduced(self._comm, np.array([hessian.diagonal().sum(), self._mass_diagonal.sum()]))
            shift = np.where(self._unknown.fixed, 0.0, SHIFT * (traces[0] / traces[1] or 1.0) * self._mass_diagonal)
        if extra is not None or own:
            diagonal = hessian.matrix.createVecLeft()
            diagonal.array_w[:] = shift + (0 if extra is None else extra)
            hessian.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            hessian.matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return Hessian(LinearSolver(hessian, self._unknown.fixed, self._strategy), shift)


def default_length(unknown: FieldUnknown) -> float:
    """Below this length, the gradient's part of a penalty outweighs the value's."""
    stated = unknown.stated.penalty
    return (stated and stated.length) or domain_size(unknown.context.problem.mesh) / 10
