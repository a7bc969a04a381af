"""A level beside its enrichment by one degree, and weighted residuals as cell fields."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from ..forward.level import Level
from ..linalg.algebra import Operator, cell_dofs, own_size
from ..linalg.transfer import between_degrees, between_meshes
from ..parallel import Array, reduced
from .refinement import parents

QUADRATURE_SHARE = 0.1  # of the other indicators: a smaller error steers no marking, and is not worth two kernels


@dataclass(frozen=True)
class Estimate:
    """An error estimate, exact minus discrete, with its signed share in each of this rank's cells."""

    name: str
    cells: Array
    value: float
    size: float
    """What limits are held against: at least the size that the sum of these cell terms would have with random signs.
    A signed sum far below that is luck, and would not survive the estimator's own error."""

    @classmethod
    def of(cls, name: str, cells: Array, comm: MPI.Comm) -> "Estimate":
        value, squares = reduced(comm, np.array([cells.sum(), cells @ cells]))
        return cls(name, cells, float(value), float(max(abs(value), np.sqrt(squares))))


class SpacePair:
    """A space and a richer one: of a higher degree, or on a finer mesh whose cells have the given `parents`."""

    def __init__(self, plain: Any, enriched: Any, parents: Array | None = None) -> None:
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
        count = self._plain.mesh().unique().cell_set.size
        return cells if self._parents is None else np.bincount(self._parents, cells, count)

    def weigh(self, residual: Array, weight: Array, by_cell: Callable[[Array], Array] | None = None) -> Array:
        """The product of an enriched residual and weight, spread over the cells (Braack and Ern's filtering).

        Only the part of the weight that the plain space cannot hold is local. The rest meets the plain residual,
        which vanishes by Galerkin orthogonality but for boundary values, bounds and quadrature. Where a coefficient is
        rough, that leaves residuals of both signs at neighbouring nodes, whose products with the weight are large and
        cancel. So only their sum counts. If it matters, `by_cell` tells for the plain weight where it arises.
        """
        comm, smooth = self._plain.mesh().unique().comm, self._down(weight)
        cells = self.spread(residual, weight - self.up(smooth))
        plain = self._plain_cells(_summed_products(self.up.transposed(residual), smooth))
        total, magnitude, others = reduced(comm, np.array([plain.sum(), np.abs(plain).sum(), np.abs(cells).sum()]))
        if by_cell is not None and abs(total) > QUADRATURE_SHARE * others:
            local = by_cell(smooth)
            cells, total = cells + local, total - reduced(comm, local.sum())
        return cells + total * np.abs(plain) / (magnitude or 1.0)

    def spread(self, residual: Array, weight: Array) -> Array:
        """Their products at the enriched degrees of freedom, if those are local as they stand."""
        return self.gathered(self._enriched_cells(_summed_products(residual, weight)))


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

    def __init__(self, plain: Level) -> None:
        self.plain = plain

    @cached_property
    def level(self) -> Level:
        return Level(self.plain.context, self.plain.mesh, base=self.plain)

    @cached_property
    def states(self) -> SpacePair:
        return SpacePair(self.plain.state_space, self.level.state_space)

    @cached_property
    def parameters(self) -> SpacePair:
        return SpacePair(self.plain.parameter.space, self.level.parameter.space)


class FinerMesh(Enrichment):
    """Enrichment by a refined mesh, at the same degree."""

    def __init__(self, plain: Level, finer: Level) -> None:
        self.plain, self.level = plain, finer

    @cached_property
    def states(self) -> SpacePair:
        return SpacePair(self.plain.state_space, self.level.state_space, parents(self.plain.mesh, self.level.mesh))
