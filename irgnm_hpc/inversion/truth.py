"""Distances to a known parameter, which is evaluated at quadrature points and never interpolated."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from ..forward.level import Level
from ..linalg.algebra import Assembler, assign, to_function
from ..parallel import Array
from ..problem.fields import Field, expression
from ..step.regulariser import Regulariser

QUADRATURE_DEGREE = {2: 10, 3: 6}


class Truth:
    def __init__(self, level: Level, truth: Field) -> None:
        self._level, self._q = level, fd.Function(level.parameter.space)
        self._truth = expression(truth, level.mesh)
        self._offset = 0.0 if level.parameter.offset is None else level.parameter.offset
        self._degree = QUADRATURE_DEGREE[level.mesh.geometric_dimension]

    def relative_error(self, q: Array) -> float | None:
        assign(self._q, q)
        error = self._squared_error.number()
        if self._level.parameter.offset is None:
            assign(self._q, 0 * q)
            norm = self._squared_error.number()
        else:
            norm = Assembler((self._truth**2 + fd.Constant(0.0)) * self._level.parameter.measure, self._degree).number()
        return float(np.sqrt(error / norm)) if norm > 0 and np.isfinite(error) else None

    def bregman_distance(self, q: Array, regulariser: Regulariser) -> float | None:
        """R(q) - R(truth) - R'(truth)(q - truth). None if R takes a gradient and the truth may jump."""
        if set(regulariser.penalty.kinds) - {"l2", "l1"} and has_type(self._truth, ufl.classes.Conditional):
            return None
        p = fd.Function(self._level.parameter.space)
        direction = fd.Function(self._level.parameter.space)
        form = regulariser.form(p)
        tangent = expand_derivatives(form + fd.derivative(form, p, direction))
        assign(self._q, q)
        true_p = self._truth - self._offset - to_function(self._level.parameter.space, self._level.parameter.prior)
        at_truth: Any = ufl.replace(tangent, {p: true_p, direction: self._q + self._offset - self._truth})
        assign(p, q - self._level.parameter.prior)
        return Assembler(form - at_truth, self._degree).number()

    @cached_property
    def _squared_error(self) -> Assembler:
        return Assembler((self._q + self._offset - self._truth) ** 2 * self._level.parameter.measure, self._degree)
