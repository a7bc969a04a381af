"""Values of a result at points, for a parameter in the domain or on a boundary."""

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...parallel import Array, reduced
from ...problem.fields import domain_size
from ...solvers.points import values_at
from . import cellwise

BOUNDARY_TOLERANCE = 0.005  # of the domain's size: points on a curved wall miss its straight facets
_CANDIDATES = 16
_POINTS_AT_ONCE = 20_000


def sample(function: fd.Function, points: Array, boundary: Any) -> Array:
    """The function at the points. NaN marks those outside the mesh, or away from the parameter's `boundary`."""
    if boundary is None:
        return values_at(function, points)
    mesh = function.function_space().mesh()
    facets = cellwise.on_facets(cellwise.corners(mesh), cellwise.marks(mesh, boundary)["parameter_facets"])
    distances, feet = _nearest(facets, points)
    least = reduced(mesh.comm, distances, MPI.MIN)
    owner = reduced(mesh.comm, np.where(distances == least, mesh.comm.rank, mesh.comm.size), MPI.MIN)
    feet = reduced(mesh.comm, np.where((owner == mesh.comm.rank)[:, None], feet, 0.0))
    near = least <= BOUNDARY_TOLERANCE * domain_size(mesh)
    return np.where(near, values_at(function, feet), np.nan)


def _nearest(facets: Array, points: Array) -> tuple[Array, Array]:
    """Each point's distance from these facets, and its foot on them."""
    from scipy.spatial import KDTree

    distances, feet = np.full(len(points), np.inf), np.zeros_like(points)
    if not len(facets):
        return distances, feet
    tree = KDTree(facets.mean(axis=1))
    to_edge_weights = np.linalg.pinv(facets[:, 1:] - facets[:, :1])
    for start in range(0, len(points), _POINTS_AT_ONCE):
        chunk = slice(start, start + _POINTS_AT_ONCE)
        _, candidates = tree.query(points[chunk], list(range(1, min(_CANDIDATES, len(facets)) + 1)))
        weights = np.einsum("pkx,pkxe->pke", points[chunk, None] - facets[candidates, 0], to_edge_weights[candidates])
        weights = np.concatenate([1 - weights.sum(axis=2, keepdims=True), weights], axis=2).clip(min=0)
        projected = np.einsum("pkc,pkcx->pkx", weights / weights.sum(axis=2, keepdims=True), facets[candidates])
        gaps = np.linalg.norm(projected - points[chunk, None], axis=2)
        distances[chunk], feet[chunk] = gaps.min(axis=1), projected[np.arange(len(gaps)), gaps.argmin(axis=1)]
    return distances, feet
