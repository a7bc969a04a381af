"""Whether a point that lies outside the mesh was meant to lie on its boundary, and where."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..linalg.points import INSIDE, closest_rank
from ..parallel import Array, reduced
from ..problem.cell_search import search_cells
from ..problem.fields import domain_size
from ..problem.simplex import cell_vertices, opposite_corners

ROUNDING = 2e-4  # of the domain's size: coordinates written with four digits
LARGEST_BULGE = 0.02  # of the domain's size
CORNER = np.radians(50)  # the boundary bends more than this only where it is meant to
SLIGHT_SHARE = 0.05  # of a cell's height: a sensor may be this far out whatever its digits
REAL_SHARE = 0.15  # beyond it, only a closely estimated bulge excuses a sensor
CANDIDATES = 12  # facets that are searched for the one nearest to a point, at least
CHUNK = 2_000_000


def snap(mesh: fd.MeshGeometry, points: Array, *, sensors: bool = False) -> tuple[Array, Array]:
    """Move points that lie just outside onto the boundary. Returns the points, and which are truly outside.

    Just outside means by rounding, or by as much as a curve through the boundary's vertices can bulge. Since a
    moved sensor reads another value, `sensors` are also held to the height of their cells.
    """
    comm, points = mesh.comm, np.array(points, dtype=float)
    outside = reduced(comm, search_cells(cell_vertices(mesh), points)[2], MPI.MIN) > INSIDE
    if not outside.any():
        return points, outside
    size, strays, (corners, normals, heights) = domain_size(mesh), points[outside], _boundary_facets(mesh)
    candidates = max(CHUNK // 20 // len(strays), CANDIDATES)  # in a thin layer, the nearest centres may all be wrong
    feet, facets, distance = nearest_on_facets(corners, np.column_stack([normals, heights]), strays, candidates)
    mine, distance = closest_rank(comm, distance)
    feet, facets = (reduced(comm, np.where(mine[:, None], values, 0.0)) for values in (feet, facets))
    foot_normals, height = facets[:, :-1], facets[:, -1]
    allowed = np.full(len(strays), ROUNDING * size)
    if sensors:
        rounding = np.sum(_rounding(points)[outside] * np.abs(foot_normals), axis=1)
        allowed = np.minimum(allowed, SLIGHT_SHARE * height + rounding)

    def bulge(marks: Array, chosen: Array) -> Array:
        own = _bulge(marks, normals, feet[chosen], foot_normals[chosen])
        return np.nan_to_num(reduced(comm, own, MPI.MIN), posinf=0.0)

    doubtful = (distance > allowed) & (distance < LARGEST_BULGE * size)
    far = doubtful & (distance > REAL_SHARE * height) & sensors
    allowed[doubtful & ~far] += bulge(corners.mean(axis=1, keepdims=True), doubtful & ~far)
    allowed[far] += np.minimum(0.75 * bulge(corners, far), LARGEST_BULGE * _widths(comm, corners, foot_normals[far]))
    accepted = np.flatnonzero(outside)[distance <= allowed]
    points[accepted], outside[accepted] = feet[distance <= allowed], False
    return points, outside


def _rounding(points: Array) -> Array:
    """Half the last decimal place of each coordinate, if each axis was written with three digits or more."""
    first = np.floor(np.log10(np.abs(points).max(axis=0) + 1e-300))
    errors = np.zeros(points.shape)
    for digits in range(12, 2, -1):
        place = 10.0 ** np.clip(first + 1 - digits, -300, 0)
        errors = np.where(np.abs(points / place - np.round(points / place)) < 1e-4, place / 2, errors)
    single = points.astype(np.float32)
    return np.maximum(errors, np.where(single == points, np.spacing(np.abs(single)) / 2, 0))


def _widths(comm: MPI.Comm, corners: Array, directions: Array) -> Array:
    """The extent of the domain along each direction."""
    vertices = corners.reshape(-1, corners.shape[2])
    reach = [[(vertices @ (sign * own)).max(initial=-np.inf) for own in directions] for sign in (1, -1)]
    return reduced(comm, np.array(reach), MPI.MAX).sum(axis=0)


def _boundary_facets(mesh: fd.MeshGeometry) -> tuple[Array, Array, Array]:
    """This rank's exterior facets: corners by (facet, corner, axis), outward unit normals, and their cells' heights."""
    facets, dimension = mesh.exterior_facets, mesh.geometric_dimension
    vertices = cell_vertices(mesh)[facets.facet_cell.ravel()[: facets.set.size]]
    opposite = np.arange(dimension + 1) == opposite_corners(mesh, facets.local_facet_dat.data_ro).reshape(-1, 1)
    corners = vertices[~opposite].reshape(-1, dimension, dimension)
    edges = corners[:, 1:] - corners[:, :1]
    if dimension == 1:
        normals = np.ones((len(corners), 1))
    else:
        normals = edges[:, 0, ::-1] * (1, -1) if dimension == 2 else np.cross(edges[:, 0], edges[:, 1])
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    heights = np.sum(normals * (corners[:, 0] - vertices[opposite]), axis=1)
    return corners, np.sign(heights)[:, None] * normals, np.abs(heights)


def nearest_on_facets(
    corners: Array, labels: Array, points: Array, candidates: int = CANDIDATES
) -> tuple[Array, Array, Array]:
    """For each point: a nearest point on the facets, the row of `labels` for its facet, and the distance."""
    from scipy.spatial import KDTree

    if not len(corners):
        return points, np.zeros((len(points), labels.shape[1])), np.full(len(points), np.inf)
    near = KDTree(corners.mean(axis=1)).query(points, k=range(1, min(candidates, len(corners)) + 1))[1]
    origin, edges = corners[:, 0], corners[:, 1:] - corners[:, :1]
    along = np.einsum("pka,pkae->pke", points[:, None] - origin[near], np.linalg.pinv(edges)[near])
    weights = np.clip(np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2), 0, None)
    weights /= weights.sum(axis=2, keepdims=True)
    feet = origin[near] + np.einsum("pke,pkea->pka", weights[..., 1:], edges[near])
    distance = np.linalg.norm(feet - points[:, None], axis=2)
    best = np.arange(len(points)), distance.argmin(axis=1)
    return feet[best], labels[near[best]], distance[best]


def _bulge(marks: Array, normals: Array, feet: Array, foot_normals: Array) -> Array:
    """Distance to the nearest gentle bend times its angle: at least twice what a smooth boundary could stand off there.

    Distances are taken to the `marks`, by (facet, mark, axis).
    """
    bulge = np.full(len(feet), np.inf)
    rows = max(CHUNK // max(marks.size, 1), 1)
    for start in range(0, len(feet), rows):
        part = slice(start, start + rows)
        angle = np.arccos(np.clip(foot_normals[part] @ normals.T, -1, 1))
        reach = np.linalg.norm(feet[part, None, None] - marks, axis=3).min(axis=2) * angle
        bulge[part] = np.where((angle > 1e-3) & (angle < CORNER), reach, np.inf).min(axis=1, initial=np.inf)
    return bulge
