"""The sparse matrix that takes the states on one mesh to the linear readings."""

from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse
from FIAT.quadrature import FacetQuadratureRule
from FIAT.quadrature_schemes import create_quadrature
from FIAT.reference_element import ufc_simplex
from firedrake.petsc import PETSc

from ..errors import InputError
from ..geometry import measures
from ..linalg import cellwise
from ..linalg.algebra import cell_dofs, own_size
from ..linalg.points import Located
from ..parallel import Array, by_rank, reduced
from ..problem.observation_plan import Mean, ObservationPlan
from ..problem.simplex import basis_values, cell_vertices


class Observation:
    """Arrays of readings are whole on every rank; each rank holds the matrix's columns for its own unknowns."""

    def __init__(self, plan: ObservationPlan, comm: Any, functionals: scipy.sparse.csr_array) -> None:
        self._comm, self._plan, self.functionals = comm, plan, functionals
        self._matrix = _for_each_state(plan.stacked(range(len(plan.experiments))), functionals)

    @classmethod
    def of(cls, plan: ObservationPlan, space: Any, located: Located | None) -> "Observation":
        """The rows of the plan's quantities are zero."""
        if located is not None and not located.found.all():
            position = ", ".join(f"{value:.10g}" for value in plan.points[np.argmin(located.found)])
            raise InputError(f"The sensor at ({position}) is outside this mesh, which must cover the problem's own.")
        blocks = [] if located is None else [_point_rows(space, located, plan.point_components)]
        blocks += [_mean_rows(space, plan.means)] if plan.means else []
        if rest := plan.count - len(plan.points) - len(plan.means):
            blocks.append(scipy.sparse.csr_array((rest, own_size(space))))
        functionals = blocks[0] if len(blocks) == 1 else scipy.sparse.vstack(blocks, format="csr")
        return cls(plan, space.mesh().unique().comm, functionals)

    def with_rows(self, rows: scipy.sparse.csr_array) -> "Observation":
        return Observation(self._plan, self._comm, self.functionals + rows)

    def __call__(self, states: Array) -> Array:
        return reduced(self._comm, self._matrix @ states.ravel())

    def transposed(self, readings: Array) -> Array:
        return (readings @ self._matrix).reshape(len(self._plan.experiments), self.functionals.shape[1])

    @property
    def matrix(self) -> scipy.sparse.csr_array:
        return self._matrix

    @cached_property
    def loads(self) -> scipy.sparse.csr_array:
        return self._plan.loads @ self.functionals


def _for_each_state(weights: scipy.sparse.csr_array, functionals: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """The weights times the block-diagonal matrix that has the functionals in every block."""
    count, size = functionals.shape
    states, numbers = np.divmod(weights.indices.astype(np.int64), count)
    terms = functionals[numbers]  # a reading's follow one another, so its row is theirs end to end
    lengths, shape = np.diff(terms.indptr), (weights.shape[0], weights.shape[1] // count * size)
    terms.data *= weights.data.repeat(lengths)
    columns = terms.indices + (states * size).astype(scipy.sparse.get_index_dtype(maxval=shape[1])).repeat(lengths)
    matrix = scipy.sparse.csr_array((terms.data, columns, terms.indptr[weights.indptr]), shape=shape)
    matrix.sum_duplicates()
    return matrix


def _point_rows(space: Any, located: Located, wanted: Array) -> scipy.sparse.csr_array:
    comm, dofs = space.mesh().unique().comm, cell_dofs(space)
    shape = len(located.indices), max(part.shape[1] for part in dofs)
    columns, entries = np.zeros(shape, dtype=PETSc.IntType), np.zeros(shape)
    first = 0
    for part, part_dofs in zip(space, dofs, strict=True):
        component = wanted[located.indices] - first
        rows = (component >= 0) & (component < part.block_size)
        if rows.any():
            rows = slice(None) if rows.all() else rows  # a mask would copy
            columns[rows, : part_dofs.shape[1]] = part_dofs[located.cells[rows], :, component[rows]]
            entries[rows, : part_dofs.shape[1]] = basis_values(part, located.reference[rows])
        first += part.value_size
    points = located.indices.astype(PETSc.IntType).repeat(shape[1])
    return own_columns(comm, points, columns.ravel(), entries.ravel(), (len(wanted), own_size(space)))


def _mean_rows(space: Any, means: list[Mean]) -> scipy.sparse.csr_array:
    """A basis function's integral over a straight cell or facet is that on the reference cell, times the measure."""
    mesh, dofs = space.mesh().unique(), cell_dofs(space)
    marks, vertices, dimension = cellwise.marks(mesh), cell_vertices(mesh), mesh.geometric_dimension
    parts = [
        (part, own[:, :, i % own.shape[2]])
        for part, own in zip(space, dofs, strict=True)
        for i in range(part.value_size)
    ]
    on_boundary = np.zeros(vertices.shape[:2], dtype=bool)
    on_boundary[tuple(marks["boundary"].T)] = True
    shares = cache(lambda component: _basis_shares(parts[component][0], dimension))
    entries = []
    for number, mean in enumerate(means):
        tagged = marks["cell_tags" if mean.over == "region" else "facet_tags"]
        tagged = tagged[tagged[:, -1] == mean.tag]
        cells = tagged[:, 0]
        if mean.over == "region":
            corners, omitted, counted = vertices[cells], np.full(len(cells), -1), np.ones(len(cells))
        else:
            omitted = tagged[:, 1]
            corners = vertices[cells][np.arange(dimension + 1) != omitted[:, None]].reshape(-1, dimension, dimension)
            counted = np.where(on_boundary[cells, omitted], 1.0, 0.5)  # an interior facet is listed from both sides
        simplices = np.arange(corners.size // dimension).reshape(corners.shape[:2])
        sizes = counted * measures(corners.reshape(-1, dimension), simplices)
        weights = sizes[:, None] * shares(mean.component)[omitted]
        entries.append((np.full(weights.size, number), parts[mean.component][1][cells].ravel(), weights.ravel()))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    values = values / reduced(mesh.comm, np.bincount(rows, values, len(means)).astype(float))[rows]
    return own_columns(mesh.comm, rows, columns, values, (len(means), own_size(space)))


def _basis_shares(space: Any, dimension: int) -> Array:
    """The mean of each basis function over the facet opposite each corner, and in the last row over the cell."""
    cell, degree = ufc_simplex(dimension), space.ufl_element().degree()
    rules = [
        FacetQuadratureRule(cell, dimension - 1, facet, create_quadrature(ufc_simplex(dimension - 1), degree))
        for facet in range(dimension + 1)
    ]
    rules.append(create_quadrature(cell, degree))
    means = np.array([np.average(basis_values(space, rule.get_points()), 0, rule.get_weights()) for rule in rules])
    return np.where(np.abs(means) > 1e-13, means, 0.0)


def own_columns(
    comm: Any, rows: Array, columns: Array, values: Array, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """Send each entry to the rank that owns its global column."""
    firsts, kept = np.cumsum([0, *comm.allgather(shape[1])]), values != 0
    mine = kept & (columns >= firsts[comm.rank]) & (columns < firsts[comm.rank + 1])
    others = np.flatnonzero(kept & ~mine)  # few: those of cells at the rank's border
    sent = (others[own] for own in by_rank(comm, np.searchsorted(firsts, columns[others], "right") - 1))
    received = comm.alltoall([(rows[own], columns[own], values[own]) for own in sent])
    rows, columns, values = map(np.concatenate, zip((rows[mine], columns[mine], values[mine]), *received, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns - int(firsts[comm.rank]))), shape=shape)
