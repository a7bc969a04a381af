"""Interpolation matrices between degrees on one mesh, and from a mesh to its refinement."""

from typing import Any

import firedrake as fd
import numpy as np

from ..parallel import Array
from .algebra import Operator, cell_dofs, own_size
from .points import basis_values, is_lagrange, locate_nearby, node_coordinates, node_owners, reference_nodes

NEGLIGIBLE = 1e-13


def between_degrees(source: Any, target: Any) -> Operator:
    """Nodal interpolation between two spaces on one mesh."""
    if not is_lagrange(source):
        return Operator(fd.assemble(fd.interpolate(fd.TrialFunction(source), target), mat_type="aij").petscmat)
    samples = []
    for source_part, target_part in zip(source, target, strict=True):
        cells, numbers = node_owners(target_part)
        samples.append((cells, basis_values(source_part, reference_nodes(target_part))[numbers]))
    return _matrix(source, samples)


def to_refined(source: Any, target: Any) -> Operator:
    """The exact embedding of a Lagrange space in that of a refined mesh whose cells have stayed on their ranks."""
    samples = []
    for source_part, target_part in zip(source, target, strict=True):
        cells, reference, distance = locate_nearby(source_part.mesh(), node_coordinates(target_part))
        assert np.isfinite(distance).all()
        samples.append((cells, basis_values(source_part, reference)))
    return _matrix(source, samples)


def _matrix(source: Any, samples: list[tuple[Array, Array]]) -> Operator:
    """For each part and each target node, a cell of the source and the values of its basis there."""
    width = max(values.shape[1] for _, values in samples)
    columns, entries = [], []
    for dofs, (cells, values) in zip(cell_dofs(source), samples, strict=True):
        padding = (0, 0), (0, width - values.shape[1])
        columns.append(np.pad(dofs[cells].transpose(0, 2, 1).reshape(-1, values.shape[1]), padding))
        entries.append(np.pad(np.where(np.abs(values) > NEGLIGIBLE, values, 0).repeat(dofs.shape[2], axis=0), padding))
    return Operator.from_rows(
        source.mesh().unique().comm, np.concatenate(columns), np.concatenate(entries), own_size(source)
    )
