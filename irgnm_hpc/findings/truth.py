"""Distances to a known parameter, which is evaluated at quadrature points and never interpolated."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from ..forward.curves import CurveUnknown
from ..forward.unknowns import ModelUnknown
from ..integrals.assembler import Assembler
from ..iterates.iterate import Iterate
from ..linalg.algebra import assign, to_function
from ..parallel import Array
from ..problem.curves import values_of
from ..problem.fields import Field, expression
from ..step.field_penalty import FieldPenalty

QUADRATURE_DEGREE = {1: 10, 2: 10, 3: 6}


class Truth:
    """Of one unknown, whose own values the methods take."""

    def __init__(self, unknown: ModelUnknown, truth: Field) -> None:
        self._unknown, self._q = unknown, fd.Function(unknown.space)
        self._truth = expression(truth, unknown.mesh)
        self._offset = 0.0 if unknown.offset is None else unknown.offset
        self._degree = QUADRATURE_DEGREE[unknown.mesh.geometric_dimension]

    def relative_error(self, q: Array) -> float | None:
        assign(self._q, self._unknown.in_space(q))
        error = self._squared_error.number()
        if self._unknown.offset is None:
            self._q.dat.data_wo[:] = 0
            norm = self._squared_error.number()
        else:
            norm = Assembler((self._truth**2 + fd.Constant(0.0)) * self._unknown.measure, self._degree).number()
        return float(np.sqrt(error / norm)) if norm > 0 and np.isfinite(error) else None

    def bregman_distance(self, q: Array, penalty: FieldPenalty) -> float | None:
        """R(q) - R(truth) - R'(truth)(q - truth). None if R takes a gradient and the truth may jump."""
        if set(penalty.penalty.kinds) - {"l2", "l1"} and has_type(self._truth, ufl.classes.Conditional):
            return None
        assign(self._q, q)
        if penalty.quadratic:
            return Assembler(penalty.form(self._q + self._offset - self._truth), self._degree).number()
        space, prior = self._unknown.space, self._unknown.prior
        p, direction = fd.Function(space), fd.Function(space)
        form = penalty.form(p)
        tangent = expand_derivatives(form + fd.derivative(form, p, direction))
        true_p = self._truth - self._offset - to_function(space, prior)
        at_truth: Any = ufl.replace(tangent, {p: true_p, direction: self._q + self._offset - self._truth})
        assign(p, q - prior)
        return Assembler(form - at_truth, self._degree).number()

    @cached_property
    def _squared_error(self) -> Assembler:
        return Assembler((self._q + self._offset - self._truth) ** 2 * self._unknown.measure, self._degree)


def _curve_error(answer: Iterate, part: CurveUnknown) -> float | None:
    """A law's is taken where the states use it."""
    low, high = np.clip(answer.seen_ranges.get(part.name, (-np.inf, np.inf)), *part.knots.places[[0, -1]])
    truth = values_of(part.stated.truth, points := np.linspace(low, high, 2001))
    error, norm = np.linalg.norm([part.as_curve(answer.state.q[part.place]).at(points) - truth, truth], axis=1)
    return float(error / norm) if norm > 0 and np.isfinite(error) else None


def distances_to_truth(answer: Iterate) -> dict[str, Any]:
    """Entries for the summary. Of several parameters, `relative_error` is that of the first with a truth."""
    errors, found, parts = {}, {}, answer.level.parameter.in_model
    for part, penalty in zip(parts, answer.shared.prior.penalties, strict=False):
        if part.stated.truth is not None and isinstance(part, CurveUnknown):
            errors[part.name] = _curve_error(answer, part)
        elif part.stated.truth is not None:
            truth, q = Truth(part, part.stated.truth), answer.state.q[part.place]
            errors[part.name] = truth.relative_error(q)
            if len(parts) == 1 and isinstance(penalty, FieldPenalty):
                found["bregman_distance"] = truth.bregman_distance(q, penalty)
    named = {"relative_errors": errors} if answer.level.context.problem.parameters else {}
    return {**found, "relative_error": next(iter(errors.values()), None), **named}
