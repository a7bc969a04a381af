"""A level beside its enrichment by one degree, and weighted residuals as cell fields."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from ..parallel import Array, reduced
from ..solvers.algebra import Operator, cell_dofs, own_size
from ..solvers.level import Level
from ..solvers.transfer import between_degrees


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
    """A space and its enrichment."""

    def __init__(self, plain: Any, enriched: Any) -> None:
        self.up, self._down = between_degrees(plain, enriched), between_degrees(enriched, plain)
        self._plain_cells, self._enriched_cells = _sharing(plain), _sharing(enriched)

    def weigh(self, residual: Array, weight: Array) -> Array:
        """The product of an enriched residual and weight, spread over the cells (Braack and Ern's filtering).

        Only the part of the weight that the plain space cannot hold is local. The rest meets the plain residual,
        which vanishes by Galerkin orthogonality but for boundary values, bounds and quadrature.
        """
        smooth = self._down(weight)
        fine = np.atleast_2d(residual * (weight - self.up(smooth))).sum(axis=0)
        plain = np.atleast_2d(self.up.transposed(residual) * smooth).sum(axis=0)
        return self._enriched_cells(fine) + self._plain_cells(plain)

    def spread(self, products: Array) -> Array:
        """Products at enriched degrees of freedom that are local as they stand."""
        return self._enriched_cells(np.atleast_2d(products).sum(axis=0))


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
        return Level(self.plain.setup, self.plain.mesh, base=self.plain)

    @cached_property
    def states(self) -> SpacePair:
        return SpacePair(self.plain.state_space, self.level.state_space)

    @cached_property
    def parameters(self) -> SpacePair:
        return SpacePair(self.plain.parameter_space, self.level.parameter_space)
