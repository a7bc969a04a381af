"""A level beside its enrichment by one degree, and weighted residuals as cell fields."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ..forward.level import Level
from ..forward.parameter import DiscreteParameter
from ..forward.unknowns import FieldUnknown
from ..linalg.algebra import Operator, cell_dofs, own_size
from ..linalg.transfer import between_degrees, between_meshes, from_parents
from ..parallel import Array, reduced

QUADRATURE_SHARE = 0.1  # of the other indicators: a smaller error steers no marking, and is not worth two kernels
STATES_AT_ONCE = 16  # in a product, whose work arrays would else take gigabytes for hundreds


@dataclass(frozen=True)
class Estimate:
    """An error estimate, exact minus discrete, with its signed share in each of this rank's cells."""

    name: str
    cells: Array
    value: float
    size: float
    """What limits are held against: at least the size that the sum of these cell terms would have with random signs.
    A signed sum far below that is luck, and would not survive the estimator's own error."""
    steps: Array | None = None  # in time, the share in each time step besides
    in_time: float = 0.0  # the part of the size that is theirs: errors in space and in time cancel by luck too
    knots: Mapping[str, Array] = field(default_factory=dict)  # the share in each interval of each series and law
    in_knots: float = 0.0  # their part of the size

    @property
    def in_cells(self) -> float:
        return self.size - self.in_time - self.in_knots

    @property
    def value_in_time(self) -> float:
        return 0.0 if self.steps is None else float(self.steps.sum())

    @classmethod
    def of(
        cls, name: str, cells: Array, comm: MPI.Comm, steps: Array | None = None, knots: Mapping[str, Array] = {}
    ) -> "Estimate":
        value, squares = reduced(comm, np.array([cells.sum(), cells @ cells]))
        total, in_time = (0.0, 0.0) if steps is None else (steps.sum(), max(abs(steps.sum()), np.linalg.norm(steps)))
        in_knots = sum(abs(own.sum()) for own in knots.values())
        size, total = max(abs(value), np.sqrt(squares)) + in_time + in_knots, total + total_of(knots)
        return cls(name, cells, float(value + total), float(size), steps, float(in_time), knots, float(in_knots))


def total_of(knots: Mapping[str, Array]) -> float:
    return float(sum(own.sum() for own in knots.values()))


def summing_to(total: float, cells: Array, comm: MPI.Comm) -> Array:
    """These terms, with what they lack of a known total shared out in proportion to their magnitudes."""
    own, magnitude, count = reduced(comm, np.array([cells.sum(), np.abs(cells).sum(), len(cells)]))
    return cells + (total - own) * (np.abs(cells) / magnitude if magnitude else 1 / count)


class SpacePair:
    """A space and a richer one: of a higher degree, or on a finer mesh whose cells have the given `parents`."""

    def __init__(self, plain: Any, enriched: Any, parents: Operator | None = None) -> None:
        self._plain, self._enriched, self._parents = plain, enriched, parents
        self._between = between_degrees if parents is None else between_meshes
        self.up = self._between(plain, enriched)

    @cached_property
    def _down(self) -> Operator:
        return self._between(self._enriched, self._plain)

    @cached_property
    def _plain_cells(self) -> Operator:
        return _sharing(self._plain)

    @cached_property
    def _enriched_cells(self) -> Operator:
        return _sharing(self._enriched)

    def gathered(self, cells: Array) -> Array:
        """Values in the richer space's cells, summed over each plain cell."""
        return cells if self._parents is None else self._parents.transposed(cells)

    def weigh(self, residual: Array, weight: Array, by_cell: Callable[[Array], Array] | None = None) -> Array:
        """The product of an enriched residual and weight, spread over the cells (Braack and Ern's filtering).

        Only the part of the weight that the plain space cannot hold is local. The rest meets the plain residual,
        which vanishes by Galerkin orthogonality but for boundary values, bounds and quadrature. Where a coefficient is
        rough, that leaves residuals of both signs at neighbouring nodes, whose products with the weight are large and
        cancel. So only their sum counts. If it matters, `by_cell` tells for the plain weight where it arises.
        """
        smooth = self._down(weight)
        return self.in_cells(self.products(residual, weight, smooth), by_cell and partial(by_cell, smooth))

    def products(self, residual: Array, weight: Array, smooth: Array | None = None) -> Array:
        """The first half of `weigh`, which can be summed over time steps: the products at the degrees of freedom, for
        the enriched space and then for the plain one."""
        smooth = self._down(weight) if smooth is None else smooth
        if weight.ndim == 2 and len(weight) > STATES_AT_ONCE:
            blocks = (slice(first, first + STATES_AT_ONCE) for first in range(0, len(weight), STATES_AT_ONCE))
            return sum(self.products(residual[own], weight[own], smooth[own]) for own in blocks)  # type: ignore[return-value]
        parts = (residual, weight - self.up(smooth)), (self.up.transposed(residual), smooth)
        return np.concatenate([_summed_products(*part) for part in parts])

    def beyond_plain(self, values: Array) -> Array:
        return values - self.up(self._down(values))

    def in_cells(self, products: Array, by_cell: Callable[[], Array] | None = None) -> Array:
        """The second half."""
        comm, size = self._plain.mesh().unique().comm, own_size(self._enriched)
        cells, plain = self.gathered(self._enriched_cells(products[:size])), self._plain_cells(products[size:])
        total, magnitude, others = reduced(comm, np.array([plain.sum(), np.abs(plain).sum(), np.abs(cells).sum()]))
        if by_cell is not None and abs(total) > QUADRATURE_SHARE * others:
            local = by_cell()
            cells, total = cells + local, total - reduced(comm, local.sum())
        return cells + total * np.abs(plain) / (magnitude or 1.0)

    def spread(self, residual: Array, weight: Array) -> Array:
        """Their products at the enriched degrees of freedom, if those are local as they stand."""
        return self.gathered(self._enriched_cells(_summed_products(residual, weight)))


class ParameterPair:
    """A `SpacePair` for each field among the unknowns. Numbers have no error of their own, and knots no cells."""

    def __init__(self, plain: DiscreteParameter, enriched: DiscreteParameter) -> None:
        self._cells = plain.parts[0].mesh.cell_set.size
        self.pairs = pairs = [
            SpacePair(part.space, richer.space) if isinstance(part, FieldUnknown) else None  # type: ignore[attr-defined]
            for part, richer in zip(plain.parts, enriched.parts, strict=True)
        ]
        self.up = plain.mapping(
            [
                pair.up if pair else part.embedding(richer)
                for pair, part, richer in zip(pairs, plain.parts, enriched.parts, strict=True)
            ]
        )
        self._fields = [(pair, part.place) for pair, part in zip(pairs, enriched.parts, strict=True) if pair]

    def weigh(self, residual: Array, weight: Array) -> Array:
        return sum((own.weigh(residual[at], weight[at]) for own, at in self._fields), np.zeros(self._cells))

    def spread(self, residual: Array, weight: Array) -> Array:
        return sum((own.spread(residual[at], weight[at]) for own, at in self._fields), np.zeros(self._cells))

    def beyond_plain(self, q: Array) -> Array:
        """The part of an enriched q that the plain spaces cannot hold."""
        rest = np.zeros_like(q)
        for own, at in self._fields:
            rest[at] = own.beyond_plain(q[at])
        return rest


def _summed_products(left: Array, right: Array) -> Array:
    return np.einsum("sn,sn->n", np.atleast_2d(left), np.atleast_2d(right))


def _sharing(space: Any) -> Operator:
    """The matrix that shares each degree of freedom's value equally among the cells around it."""
    count = space.mesh().unique().cell_set.size
    columns = np.hstack([dofs[:count].reshape(count, dofs.shape[1] * dofs.shape[2]) for dofs in cell_dofs(space)])
    incidence = Operator.from_rows(space.mesh().unique().comm, columns, np.ones(columns.shape), own_size(space))
    shares = incidence.matrix.createVecRight()
    shares.array_w[:] = 1 / incidence.transposed(np.ones(count))
    incidence.matrix.diagonalScale(None, shares)
    return incidence


class Enrichment:
    """Made once per mesh, and only when an estimate is asked for."""

    def __init__(self, plain: Level, like: "Enrichment | None" = None) -> None:
        """It shares the equations of one that is `like` it but for the context and the time steps."""
        self.plain = plain
        if like is not None and "level" in vars(like):
            self.level, self.states = like.level.in_context(plain.context).with_times(plain.times), like.states

    @cached_property
    def level(self) -> Level:
        return Level(self.plain.context, self.plain.mesh, base=self.plain)

    @cached_property
    def states(self) -> SpacePair:
        return SpacePair(self.plain.state_space, self.level.state_space)

    @cached_property
    def parameters(self) -> ParameterPair:
        return ParameterPair(self.plain.parameter, self.level.parameter)

    @cached_property
    def in_time(self) -> Level:
        """The plain level, with every time step halved."""
        assert self.plain.times is not None
        return self.plain.with_times(self.plain.times.divided(2))


class FinerMesh(Enrichment):
    """Enrichment by a refined mesh, at the same degree."""

    def __init__(self, plain: Level, finer: Level) -> None:
        self.plain, self.level = plain, finer

    @cached_property
    def states(self) -> SpacePair:
        return SpacePair(self.plain.state_space, self.level.state_space, from_parents(self.plain.mesh, self.level.mesh))
