"""Unknown functions of one variable: a series, of the time, and a law, of any scalar in the model."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn, Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError
from ..integrals.pieces import Table, spline
from ..linalg.algebra import Operator, assign, own_size
from ..method.history import UNNAMED
from ..method.spline import Knots
from ..parallel import Array, reduced
from ..problem.curves import Curve, as_argument, values_of
from ..problem.problem import Problem
from .context import Context
from .unknowns import ModelUnknown, OnFirstRank

FIRST_INTERVALS = {"series": 32, "law": 16}


def first_knots(problem: Problem) -> dict[str, Knots]:
    """A law's are evenly spaced. A series' follow the readings, and so are graded if those are."""
    found = {}
    for name, stated in problem.unknowns.items():
        if stated.kind == "law":
            low, high = stated.range or ()
            found[name] = Knots(np.linspace(low, high, FIRST_INTERVALS["law"] + 1))
        elif stated.kind == "series":
            times, planned = np.unique(problem.data.times), problem.predictions.times if problem.predictions else None
            knots = Knots(np.array([problem.start, max(times[-1], np.max(times if planned is None else planned))]))
            most = max(np.ceil(len(times) / FIRST_INTERVALS["series"]), 2)
            while (marks := np.diff(np.searchsorted(times, knots.places, "right")) > most).any():
                knots = knots.halved(marks)
            found[name] = knots
    return found


class Uniform:
    """The map from a few values to a function that is the same everywhere. Its components are `matrix` times them."""

    def __init__(self, owner: "CurveUnknown", matrix: Array) -> None:
        self._owner, self._matrix, self._nodes = owner, matrix, owner.nodes

    def in_space(self, values: Array) -> Array:
        return np.tile(self._owner.whole(values) @ self._matrix.T, self._nodes)

    def from_loads(self, loads: Array) -> Array:
        sums = loads.reshape(*loads.shape[:-1], self._nodes, len(self._matrix)).sum(axis=-2)
        return self._owner.own(reduced(self._owner.comm, sums) @ self._matrix)


class CurveUnknown(ModelUnknown, OnFirstRank):
    """The coefficients of a spline. An enriched one has every interval halved."""

    def __init__(self, context: Context, mesh: fd.MeshGeometry, name: str, enriched: bool, plain: Any) -> None:
        super().__init__(context, mesh, name, context.problem.unknowns[name])
        self.knots = context.knots[name].halved() if enriched else context.knots[name]
        self.fixed = self.held = self.own(np.zeros(self.knots.size, dtype=bool))
        self.measure = fd.dx(domain=mesh)

    @cached_property
    def nodes(self) -> int:
        """Of the function that the model sees, on this rank."""
        return own_size(self.space) // self.space.block_size

    def nodal(self, field: Any) -> Array:
        return self.own(self.knots.coefficients_of(lambda points: values_of(field, points)))

    def embedding(self, finer: Self) -> Callable[[Array], Array]:
        """Between any two sets of knots. It is exact if those of `finer` include these."""
        return lambda values: self.knots.moved_to(finer.knots, values) if self.comm.rank == 0 else values

    def as_curve(self, values: Array) -> Curve:
        return Curve(self.knots, self.whole(values))


class SeriesUnknown(CurveUnknown):
    """The model sees its value at the time of each stage."""

    uniform = timed = True

    @cached_property
    def space(self) -> Any:  # type: ignore[override]
        return fd.FunctionSpace(self.mesh, "CG", 1)  # continuous, so that integrals over interior facets can use it

    def at(self, time: float) -> Uniform:
        first, values = self.knots.local_basis(time)
        row = np.zeros((1, self.knots.size))
        row[0, first : first + 3] = values
        return Uniform(self, row)

    def for_model(self, value: Any, time: Any) -> Any:
        known = self.context.known.get(self.name, 0)
        return value + (known(time) if callable(known) else known)


class LawUnknown(CurveUnknown):
    """The model sees its coefficients as a vector, so UFL can differentiate it by those and by its argument."""

    @cached_property
    def space(self) -> Any:  # type: ignore[override]
        return fd.VectorFunctionSpace(self.mesh, "CG", 1, dim=self.knots.size)

    def at(self, time: float) -> Uniform:
        return Uniform(self, np.eye(self.knots.size))

    def matrix_by_values(self, by_dofs: PETSc.Mat) -> PETSc.Mat:
        columns = np.tile(np.arange(self.knots.size), self.nodes)[:, None]
        return by_dofs.matMult(Operator.from_rows(self.comm, columns, np.ones(columns.shape), len(self.fixed)).matrix)

    def new_function(self) -> Table:
        table = Table(self.space)
        table.entries = np.zeros(self.knots.size)
        return table

    def assign(self, function: Table, values: Array, time: float) -> None:
        if not np.array_equal(whole := self.whole(values), function.entries):
            function.entries = whole.copy()
            assign(function, np.tile(whole, self.nodes))

    def for_model(self, value: Any, time: Any) -> "Law":
        return Law(self, value)


class Law:
    """What a model calls."""

    def __init__(self, unknown: LawUnknown, table: Table) -> None:
        self._unknown, self._table = unknown, table
        self._splines: dict[Any, Any] = {}  # by argument, so that two uses are one expression

    def with_function(self, change: Callable[[Any], Any]) -> "Law":
        return Law(self._unknown, change(self._table))

    def __repr__(self) -> str:
        return f"the law {self._written}, which must be called with its argument, as in {self._written}(u)"

    @property
    def _written(self) -> str:
        return "q" if self._unknown.name == UNNAMED else f"q.{self._unknown.name}"

    def _uncalled(self, *_: Any) -> NoReturn:
        raise InputError(f"The model does arithmetic with {self!r}.")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _uncalled
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = _uncalled

    def __call__(self, argument: Any) -> Any:
        unknown = self._unknown
        argument, known = as_argument(argument, self._written), unknown.context.known.get(unknown.name, 0)
        if argument not in self._splines:
            self._splines[argument] = spline(unknown.knots, self._table, argument)
        return self._splines[argument] + (known(argument) if callable(known) else known)
