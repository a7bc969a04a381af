"""Unknown functions of one variable: a series, of the time, and a law, of any scalar in the model."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..linalg.algebra import Operator, own_size
from ..method.spline import Knots
from ..parallel import Array, reduced
from ..problem.curves import Curve, as_argument, in_powers, values_of
from ..problem.problem import Problem
from .context import Context
from .unknowns import ModelUnknown, OnFirstRank

FIRST_INTERVALS = {"series": 32, "law": 8}  # a series' cost hardly depends on them, but a law's forms grow with them


def first_knots(problem: Problem) -> dict[str, Knots]:
    """A law's are evenly spaced. A series' follow the readings, and so are graded if those are."""
    found = {}
    for name, stated in problem.unknowns.items():
        if stated.kind == "law":
            found[name] = Knots(np.linspace(*stated.range, FIRST_INTERVALS["law"] + 1))  # type: ignore[misc]
        elif stated.kind == "series":
            times, planned = np.unique(problem.data.times), problem.predictions and problem.predictions.times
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

    def matrix_by_values(self, by_dofs: PETSc.Mat) -> PETSc.Mat:
        entries, owner = np.tile(self._matrix, (self._nodes, 1)), self._owner
        columns = np.broadcast_to(np.arange(entries.shape[1]), entries.shape)
        return by_dofs.matMult(Operator.from_rows(owner.comm, columns, entries, len(owner.fixed)).matrix)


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
    """The model sees the factors of its truncated powers, so UFL can differentiate it by them and by its argument."""

    @cached_property
    def space(self) -> Any:  # type: ignore[override]
        return fd.VectorFunctionSpace(self.mesh, "CG", 1, dim=self.knots.size)

    def at(self, time: float) -> Uniform:
        return Uniform(self, self.knots.to_powers)

    def for_model(self, value: Any, time: Any) -> "Law":
        return Law(self, value)


class Law:
    """What a model calls. `uses` has each argument that it has been given, with the expression that it returned."""

    def __init__(self, unknown: LawUnknown, factors: Any) -> None:
        self._unknown, self._factors = unknown, factors
        self.uses: dict[Any, Any] = {}

    def __call__(self, argument: Any) -> Any:
        unknown = self._unknown
        argument, known = as_argument(argument, unknown.name), unknown.context.known.get(unknown.name, 0)
        if argument not in self.uses:
            self.uses[argument] = in_powers(unknown.knots, list(self._factors), argument)
        return self.uses[argument] + (known(argument) if callable(known) else known)
