"""Interpolation matrices between degrees on one mesh, and between nested meshes."""

from typing import Any

import firedrake as fd
import numpy as np

from ..parallel import Array
from ..problem.cell_search import search_cells
from ..problem.simplex import basis_values, cell_vertices, is_lagrange, reference_nodes
from .algebra import Operator, cell_dofs, own_size
from .points import INSIDE, node_coordinates, node_owners

NEGLIGIBLE = 1e-13


def between_degrees(source: Any, target: Any) -> Operator:
    """Nodal interpolation between two spaces on one mesh."""
    if not is_lagrange(source):
        return Operator(fd.assemble(fd.interpolate(fd.TrialFunction(source), target), mat_type="aij").petscmat)
    samples = []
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


def _sample(space: Any, dofs: Array, points: Array) -> tuple[Array, Array]:
    """The degrees of freedom and basis values at each point. Ranks are asked for points in their bounding boxes."""
    comm, vertices = space.mesh().comm, cell_vertices(space.mesh())

    def answer(asked: Array) -> tuple[Array, Array, Array]:
        cells, reference, distance = search_cells(vertices, asked)
        return dofs[cells], basis_values(space, reference), distance

    columns, values = np.zeros((len(points), *dofs.shape[1:]), dofs.dtype), np.zeros((len(points), dofs.shape[1]))
    distance = np.full(len(points), np.inf)
    if len(vertices):
        columns, values, distance = answer(points)
    missing = np.flatnonzero(distance > INSIDE)
    low, high = vertices.min(axis=(0, 1), initial=np.inf), vertices.max(axis=(0, 1), initial=-np.inf)
    margin = 1e-6 * np.maximum(high - low, 0)
    boxes = comm.allgather((low - margin, high + margin))
    asked = [missing[((points[missing] >= low) & (points[missing] <= high)).all(axis=1)] for low, high in boxes]
    answers = comm.alltoall([answer(theirs) for theirs in comm.alltoall([points[some] for some in asked])])
    for some, (their_columns, their_values, their_distance) in zip(asked, answers, strict=True):
        better = their_distance < distance[some]
        rows = some[better]
        columns[rows], values[rows], distance[rows] = (
            their_columns[better],
            their_values[better],
            their_distance[better],
        )
    assert np.isfinite(distance).all(), "the meshes are not nested"
    return columns, values


def _matrix(source: Any, samples: list[tuple[Array, Array]]) -> Operator:
    """For each part and each target node: the source's degrees of freedom by (node, component), and its basis."""
    width = max(values.shape[1] for _, values in samples)
    columns, entries = [], []
    for dofs, values in samples:
        padding = (0, 0), (0, width - values.shape[1])
        columns.append(np.pad(dofs.transpose(0, 2, 1).reshape(-1, values.shape[1]), padding))
        entries.append(np.pad(np.where(np.abs(values) > NEGLIGIBLE, values, 0).repeat(dofs.shape[2], axis=0), padding))
    comm = source.mesh().unique().comm
    return Operator.from_rows(comm, np.concatenate(columns), np.concatenate(entries), own_size(source))
