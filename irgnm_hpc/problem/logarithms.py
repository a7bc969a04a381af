"""Which unknowns a model uses only as logarithms."""

import math
from collections.abc import Sequence
from typing import Any

import ufl
from ufl.corealg.traversal import unique_pre_traversal


def logarithm_bases(forms: Sequence[tuple[Sequence[Any], Any]]) -> list[float | None]:
    """For each unknown, e if it enters only as exp(q), 10 if only as 10**q, and else None. A term may be added to q.

    Each form comes with the functions that stand for the unknowns in it.
    """
    uses: list[set[float | None]] = [set() for _ in forms[0][0]]
    for unknowns, form in forms:
        for integral in form.integrals():
            for node in unique_pre_traversal(integral.integrand()):
                if not _passes_on(node):
                    terms = [term for operand in node.ufl_operands for term in _terms(operand)]
                    for own, unknown in zip(uses, unknowns, strict=True):
                        own.update(_base(node) for term in terms if term is unknown)
    return [own.pop() if len(own) == 1 else None for own in uses]


def _passes_on(node: Any) -> bool:
    return isinstance(node, ufl.classes.Sum | ufl.classes.Restricted | ufl.classes.Variable)


def _terms(node: Any) -> list[Any]:
    return [term for operand in node.ufl_operands for term in _terms(operand)] if _passes_on(node) else [node]


def _base(node: Any) -> float | None:
    if isinstance(node, ufl.classes.Exp):
        return math.e
    if isinstance(node, ufl.classes.Power) and isinstance(base := node.ufl_operands[0], ufl.classes.RealValue):
        return float(base) if float(base) > 1 else None
    return None
