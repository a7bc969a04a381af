"""Interpolation matrices between degrees on one mesh, and between nested meshes."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..parallel import Array, first_index
from ..problem.cell_search import search_cells
from ..problem.simplex import basis_values, cell_vertices, is_lagrange, reference_nodes
from .algebra import Operator, cell_dofs, own_size
from .points import INSIDE, node_coordinates, node_owners

NEGLIGIBLE = 1e-13


def between_degrees(source: Any, target: Any) -> Operator:
    """Nodal interpolation between two spaces on one mesh."""
    if not is_lagrange(source):
        return Operator(fd.assemble(fd.interpolate(fd.TrialFunction(source), target), mat_type="aij").petscmat)
    samples: list[tuple[Array, ...]] = []
    for source_part, target_part, dofs in zip(source, target, cell_dofs(source), strict=True):
        cells, numbers = node_owners(target_part)
        basis = basis_values(source_part, reference_nodes(target_part))
        samples.append((dofs.take(cells, axis=0), basis.take(numbers, axis=0)))
    return _matrix(source, samples)


def between_meshes(source: Any, target: Any) -> Operator:
    """Nodal interpolation between Lagrange spaces on nested meshes, however those are spread over the ranks.

    Into the finer one it is exact.
    """
    parts = zip(source, cell_dofs(source), map(node_coordinates, target), strict=True)
    return _matrix(source, [_sample(*part) for part in parts])


def from_parents(coarse: fd.MeshGeometry, fine: fd.MeshGeometry) -> Operator:
    """Gives each own cell of a refinement the value of the coarse cell that holds it, on whichever rank that is.

    Its transpose sums over each coarse cell's children.
    """
    comm, count = coarse.comm, coarse.cell_set.size
    first, centres = first_index(comm, count), cell_vertices(fine)[: fine.cell_set.size].mean(axis=1)
    if fine is coarse:
        parents = first + np.arange(count)
    else:
        (parents,) = _ask_cells(comm, cell_vertices(coarse)[:count], centres, lambda cells, _: (first + cells,))
    return Operator.from_rows(comm, parents[:, None], np.ones((len(parents), 1)), count)


def _sample(space: Any, dofs: Array, points: Array) -> tuple[Array, ...]:
    """The degrees of freedom and basis values at each point."""
    mesh = space.mesh()
    dofs = dofs if len(dofs) else np.zeros((1, *dofs.shape[1:]), dofs.dtype)
    return _ask_cells(mesh.comm, cell_vertices(mesh), points, lambda cells, at: (dofs[cells], basis_values(space, at)))


def _ask_cells(
    comm: MPI.Comm, vertices: Array, points: Array, answer: Callable[[Array, Array], tuple[Array, ...]]
) -> tuple[Array, ...]:
    """By point, the `answer` to its cell and its reference coordinates there, from the rank that has this cell.

    Other ranks are asked for the points in their bounding boxes.
    """

    def search(asked: Array) -> tuple[Array, ...]:
        cells, reference, distance = search_cells(vertices, asked)
        return distance, *answer(cells, reference)

    found = search(points)
    if comm.size > 1:
        missing = np.flatnonzero(found[0] > INSIDE)
        low, high = vertices.min(axis=(0, 1), initial=np.inf), vertices.max(axis=(0, 1), initial=-np.inf)
        margin, sought = 1e-6 * np.maximum(high - low, 0), points[missing]
        lows, highs = np.array(comm.allgather((low - margin, high + margin))).transpose(1, 0, 2)
        near = np.all((lows <= sought.max(axis=0, initial=-np.inf)) & (highs >= sought.min(axis=0, initial=np.inf)), 1)
        near[comm.rank] = False
        asked = [
            missing[((sought >= low) & (sought <= high)).all(axis=1)] if overlaps else missing[:0]
            for low, high, overlaps in zip(lows, highs, near, strict=True)
        ]
        theirs = comm.alltoall([points[some] for some in asked])
        ends = np.cumsum([len(some) for some in theirs])[:-1]
        answers = zip(*(np.split(part, ends) for part in search(np.concatenate(theirs))), strict=True)
        for some, answered in zip(asked, comm.alltoall(list(answers)), strict=True):
            better = answered[0] < found[0][some]
            for own, new in zip(found, answered, strict=True):
                own[some[better]] = new[better]
    assert np.isfinite(found[0]).all(), "the meshes are not nested"
    return found[1:]


def _matrix(source: Any, samples: list[tuple[Array, ...]]) -> Operator:
    """For each part and each target node: the source's degrees of freedom by (node, component), and its basis."""
    width = max(values.shape[1] for _, values in samples)
    columns, entries = [], []
    for dofs, values in samples:
        padding = (0, 0), (0, width - values.shape[1])
        columns.append(np.pad(dofs.transpose(0, 2, 1).reshape(-1, values.shape[1]), padding))
        entries.append(np.pad(np.where(np.abs(values) > NEGLIGIBLE, values, 0).repeat(dofs.shape[2], axis=0), padding))
    comm = source.mesh().unique().comm
    return Operator.from_rows(comm, np.concatenate(columns), np.concatenate(entries), own_size(source))
