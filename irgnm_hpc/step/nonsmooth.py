"""The terms tv and l1 of a penalty: a smoothed norm, with the dual variable of Chan, Golub and Mulet's method."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..forward.unknowns import FieldUnknown
from ..linalg.algebra import Operator, assign, to_array
from ..parallel import Array

TV_MASS = 0.01  # without it constants would be free, and a small beta could not bring the misfit up to the band


class NormTerm:
    """The integral of sqrt(|L p|^2 + s^2) - s, in the Function `p`. Its `dual` stands for L p over that root."""

    def __init__(self, kind: str, unknown: FieldUnknown, p: fd.Function, length: float, smoothing: float) -> None:
        self._kind, self._unknown, self._p = kind, unknown, p
        self._length, self._smoothing = fd.Constant(length), fd.Constant(smoothing)
        self._mesh, self._degree = unknown.space.mesh(), 2 * unknown.space.ufl_element().degree()
        self._on_cells = unknown.measure.integral_type() == "cell"

    def _argument(self, p: Any) -> Any:
        """L p."""
        if self._kind == "l1":
            return fd.as_vector([p])
        return fd.as_vector([*(self._length * self._unknown.grad(p)), TV_MASS * p])

    def _norm(self, p: Any) -> Any:
        return fd.sqrt(fd.inner(self._argument(p), self._argument(p)) + self._smoothing**2)

    def form(self, p: Any) -> Any:
        return (self._norm(p) - self._smoothing) * self._unknown.measure

    def hessian(self, trial: Any, test: Any) -> Any:
        """The true one once the dual has converged, and for a dual of zero that of lagged diffusivity."""
        left, right, argument = (self._argument(p) for p in (trial, test, self._p))
        dual, norm = _in_ball(self.dual), self._norm(self._p)
        cross = fd.inner(dual, left) * fd.inner(argument, right) + fd.inner(argument, left) * fd.inner(dual, right)
        return (fd.inner(left, right) - cross / (2 * norm)) / norm * self._unknown.measure

    def advance_dual(self, p: Array, change: Array) -> None:
        """The dual's part of the Newton step from p."""
        fields = self._at_dual_points(p), self._at_dual_points(change), to_array(self.dual)
        argument, step, dual = (values.reshape(-1, len(self.dual)).T for values in fields)
        dual = dual / np.maximum(1, np.linalg.norm(dual, axis=0))
        norm = np.sqrt(np.sum(argument**2, axis=0) + float(self._smoothing) ** 2)
        assign(self.dual, ((argument + step - dual * np.sum(argument * step, axis=0) / norm) / norm).T.ravel())

    @cached_property
    def dual(self) -> fd.Function:
        if self._on_cells:
            element = fd.FiniteElement("Quadrature", self._mesh.ufl_cell(), self._degree, quad_scheme="default")
        else:  # no space holds values at the facets' quadrature points
            element = fd.FiniteElement("DG", self._mesh.ufl_cell(), self._degree // 2)
        return fd.Function(fd.VectorFunctionSpace(self._mesh, element, dim=len(self._argument(self._p))))

    @cached_property
    def _at_dual_points(self) -> Operator:
        """L as a matrix. On a boundary it is projected, and a little mass fixes the dual's values off the boundary."""
        space, argument = self.dual.function_space(), self._argument(fd.TrialFunction(self._unknown.space))
        if self._on_cells:
            return Operator(fd.assemble(fd.interpolate(argument, space), mat_type="aij").petscmat)
        product, measure = fd.inner(fd.TrialFunction(space), test := fd.TestFunction(space)), self._unknown.measure
        mass = product * measure + 1e-8 / fd.CellDiameter(self._mesh) * product * fd.dx
        projection = fd.Tensor(mass).inv * fd.Tensor(fd.inner(argument, test) * measure(degree=self._degree))
        return Operator(fd.assemble(projection, mat_type="aij").petscmat)


def _in_ball(vector: Any) -> Any:
    return vector / ufl.max_value(1.0, fd.sqrt(fd.inner(vector, vector)))
