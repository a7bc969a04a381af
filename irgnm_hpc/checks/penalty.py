"""Checks of a user's own penalty, made before any long work."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..errors import InputError
from ..forward.level import Level
from ..forward.unknowns import FieldUnknown
from ..problem.penalty import Penalty
from ..problem.user_code import blamed
from ..step.field_penalty import FieldPenalty
from .tags import check_measures


def check_penalty(level: Level) -> None:
    for part, p in zip(level.parameter.in_model, level.experiments.variables.q, strict=True):
        if isinstance(part, FieldUnknown) and part.stated.penalty:
            for kind in filter(callable, part.stated.penalty.kinds):
                _check_term(level, part, p, Penalty(kind), kind(p))


def _check_term(level: Level, unknown: FieldUnknown, p: fd.Function, penalty: Penalty, form: ufl.Form) -> None:
    if not isinstance(form, ufl.Form) or form.arguments() or p not in form.coefficients():
        raise InputError("The penalty must return a UFL functional of p, such as p**2 * dx.")
    check_measures(form, level.mesh, "The penalty")
    with blamed("The penalty"):
        integrals = expand_derivatives(form).integrals()
        probe = np.where(unknown.fixed, 0.0, np.random.default_rng(level.comm.rank).random(len(unknown.fixed)))
        term = FieldPenalty(level, unknown, penalty)
        below, middle, above = (term.value(sign * probe) for sign in (-1, 0, 1))
    curved = any(_order(integral, p) > 1 for integral in integrals)
    kinks_count = any(_order(own, p) > 0 and own.integral_type() == "interior_facet" for own in integrals)
    if curved and not kinks_count:
        cure = "Use first derivatives, or add a term in jump(grad(p), n) over dS with parameter.degree = 2."
        if unknown.stated.degree == 1:
            raise InputError(f"The penalty has second derivatives of p, which vanish on linear elements. {cure}")
        warning = "The penalty's second derivatives act within each cell only, so kinks between cells cost nothing."
        level.context.ledger.warn(f"{warning} {cure}")
    if below + above - 2 * middle <= 1e-14 * (abs(below) + abs(above)) < np.inf:
        raise InputError("The penalty must be convex and grow on both sides of p = 0, as p**2 * dx does.")


def _order(integral: ufl.Integral, p: fd.Function) -> int:
    """Of the highest derivative of p, in an integral whose derivatives have been expanded."""
    highest = 0
    for node in extract_type(integral, ufl.classes.Grad):
        order = 0
        while isinstance(node, ufl.classes.Grad | ufl.classes.Restricted):
            node, order = node.ufl_operands[0], order + isinstance(node, ufl.classes.Grad)
        highest = max(highest, order if node is p else 0)
    return highest
