"""How one quantity is read on one mesh: as an integral, or as an expression at points.

A reader works at the values that the level's variables hold. Each of its rows has this rank's columns.
"""

from collections.abc import Callable
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl

from ..integrals.assembler import Assembler
from ..integrals.at_points import PointExpression
from ..linalg.algebra import own_size
from ..linalg.points import Located
from ..parallel import Array, reduced
from .equation import derivative
from .flux import FluxCorrection
from .observation import own_columns


class Reader(Protocol):
    def values(self, chosen: Array) -> Array:
        """Of these among its readings."""

    def rows(self, chosen: Array, functions: list[fd.Function]) -> list[scipy.sparse.csr_array | None]:
        """Their derivatives by each of these functions, or None for zero."""


class IntegralReader:
    """`loads()` gives the point loads in the space of a `correction`."""

    def __init__(
        self, form: ufl.Form, degree: int, correction: FluxCorrection | None, loads: Callable[[], Array | float]
    ) -> None:
        self._value, self._degree, self._correction, self._loads = Assembler(form, degree), degree, correction, loads
        self._form = form + correction.form if correction else form
        self._gradients: dict[fd.Function, Assembler | None] = {}

    def values(self, chosen: Array) -> Array:
        return np.full(len(chosen), self._value.number() + self._corrected())

    def rows(self, chosen: Array, functions: list[fd.Function]) -> list[scipy.sparse.csr_array | None]:
        self._corrected()
        for function in (own for own in functions if own not in self._gradients):
            form = derivative(self._form, function)
            self._gradients[function] = None if form.empty() else Assembler(form, self._degree)
        gradients = (self._gradients[own] for own in functions)
        return [own and scipy.sparse.csr_array(own.vector()[None])[np.zeros_like(chosen)] for own in gradients]

    def _corrected(self) -> float:
        return self._correction.update(self._loads()) if self._correction else 0.0


class PointReader:
    """`points` has the number of each reading's point among those that are `located`."""

    def __init__(self, expression: Any, mesh: fd.MeshGeometry, located: Located, points: Array) -> None:
        self._expression, self._mesh, self._located = expression, mesh, located
        self._value, self._gradients = PointExpression(expression, mesh), dict[fd.Function, PointExpression]()
        places = np.full(len(located.found), -1)
        places[located.indices] = np.arange(len(located.indices))
        self._places = places[points]

    def values(self, chosen: Array) -> Array:
        values, (own, *where) = np.zeros(len(chosen)), self._own(chosen)
        values[own] = self._value.values(*where)
        return reduced(self._mesh.comm, values)

    def rows(self, chosen: Array, functions: list[fd.Function]) -> list[scipy.sparse.csr_array | None]:
        return [self._rows(chosen, function) for function in functions]

    def _rows(self, chosen: Array, function: fd.Function) -> scipy.sparse.csr_array | None:
        if function not in self._gradients:
            change = ufl.derivative(self._expression, function, fd.TestFunction(function.function_space()))
            self._gradients[function] = PointExpression(change, self._mesh)
        if self._gradients[function].vanishes:
            return None
        own, *where = self._own(chosen)
        (columns, entries), shape = (
            self._gradients[function].rows(*where),
            (len(chosen), own_size(function.function_space())),
        )
        return own_columns(self._mesh.comm, own.repeat(columns.shape[1]), columns.ravel(), entries.ravel(), shape)

    def _own(self, chosen: Array) -> tuple[Array, Array, Array]:
        """Those that this rank answers for, with their cells and reference coordinates."""
        own = np.flatnonzero((places := self._places[chosen]) >= 0)
        return own, self._located.cells[places[own]], self._located.reference[places[own]]
