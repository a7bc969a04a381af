"""Values of a result at points, for a parameter in the domain or on a boundary."""

from typing import Any

import firedrake as fd
import numpy as np

from ..checks.snapping import nearest_on_facets, snap
from ..geometry import on_facets
from ..linalg import cellwise
from ..linalg.points import closest_rank, locate
from ..parallel import Array, reduced
from ..problem.fields import domain_size
from ..problem.simplex import basis_values

BOUNDARY_TOLERANCE = 0.005  # of the domain's size: points on a curved wall miss its straight facets
_POINTS_AT_ONCE = 50_000
_INWARD = 1e-7  # of the way to the cell's middle: where a facet ends, a cell off the boundary touches it too


def values_at(function: fd.Function, coordinates: Array) -> Array:
    """A Lagrange function's values at points. Every rank passes all points and gets all values, NaN outside."""
    space = function.function_space()
    points, outside = snap(space.mesh(), coordinates)
    located = locate(space.mesh(), points)
    nodes = space.cell_node_map().values_with_halo[located.cells]
    values = np.zeros((len(points), *space.shape))
    own = function.dat.data_ro_with_halos[nodes]
    values[located.indices] = np.einsum("pn,pn...->p...", basis_values(space, located.reference), own)
    values = reduced(space.mesh().comm, values)
    values[outside] = np.nan
    return values


def state_at(state: fd.Function, points: Array) -> Array:
    """With a column for each component, if there are several."""
    parts = [values_at(cellwise.as_lagrange(own), points) for own in state.subfunctions]
    columns = np.column_stack([own.reshape(len(points), int(np.prod(own.shape[1:]))) for own in parts])
    return columns[:, 0] if columns.shape[1] == 1 else columns


def sample(function: fd.Function, points: Array, boundary: Any) -> Array:
    """The function at the points. NaN marks those outside the mesh, or away from the parameter's `boundary`."""
    if boundary is None:
        return values_at(function, points)
    mesh = function.function_space().mesh()
    corners, rows = cellwise.corners(mesh), cellwise.marks(mesh, boundary)["parameter_facets"]
    facets, middles = on_facets(corners, rows), corners[rows[:, 0]].mean(axis=1)
    values = np.empty(len(points))
    for start in range(0, len(points), _POINTS_AT_ONCE):
        chunk = slice(start, start + _POINTS_AT_ONCE)
        feet, middle, distance = nearest_on_facets(facets, middles, points[chunk])
        if cellwise.is_discontinuous(function):
            feet = feet + _INWARD * (middle - feet)
        mine, distance = closest_rank(mesh.comm, distance)
        feet = reduced(mesh.comm, np.where(mine[:, None], feet, 0.0))
        values[chunk] = np.where(distance <= BOUNDARY_TOLERANCE * domain_size(mesh), values_at(function, feet), np.nan)
    return values
