"""Meshes a `Ground` with Gmsh. It is a program, which reads that from its standard input and writes the named file.

Every electrode and every known point of the surface is a vertex. Beyond the last of those, the surface is level.
"""

import os
import pickle
import sys
import threading
from collections.abc import Sequence
from itertools import pairwise

import gmsh
import numpy as np

from ...geometry import Array
from .ground import Ground

FAR_GROWTH = 0.9  # of the cells with the distance, beyond half the survey's length, where the data say little
SIDES_PER_GAP = 4  # of the polygon that stands for the curve between two electrodes of an outline
SAME_PLACE = 1e-3  # of the smallest cell
OPTIONS = {
    "General.Terminal": 0,
    "Geometry.AutoCoherence": 0,
    "Mesh.Algorithm": 5,  # Delaunay, which follows steep grading better than the frontal default
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.LcIntegrationPrecision": 1e-4,
    "Mesh.MshFileVersion": 2.2,
}
# The default algorithm leaves huge cells at a lone point in the volume. HXT does not, but makes all twice as wide.
AROUND_BURIED = {"Mesh.Algorithm3D": 10, "Mesh.MeshSizeFactor": 0.55}
geometry, field = gmsh.model.geo, gmsh.model.mesh.field


def mesh(ground: Ground, path: str, polished: bool) -> None:
    """Netgen's optimiser gives `polished` tetrahedra, on which the readings have less than half the error."""
    gmsh.initialize(readConfigFiles=False)
    for name, value in (OPTIONS | {"Mesh.OptimizeNetgen": polished}).items():
        gmsh.option.setNumber(name, value)
    origin = ground.origin  # map coordinates would cost Gmsh its digits
    electrodes, surface = ground.electrodes - origin, ground.surface - origin
    {"outline": _outline, "profile": _profile, "volume": _volume}[ground.layout](ground, electrodes, surface)
    gmsh.model.mesh.affineTransform(np.column_stack([np.eye(3), _spatial(origin)]).ravel().tolist())
    gmsh.write(path)


def _spatial(point: Sequence[float] | Array) -> list[float]:
    return [*map(float, point), 0.0][:3]


def _points(coordinates: Sequence[Sequence[float]] | Array) -> list[int]:
    return [geometry.addPoint(*_spatial(point)) for point in coordinates]


def _lines(points: Sequence[int]) -> list[int]:
    return [geometry.addLine(*ends) for ends in pairwise(points)]


def _grade(ground: Ground, electrodes: Array) -> int:
    """Cells grow with the distance from the electrodes, which are taken in classes of about the same cell size."""
    classes, marks = np.round(3 * np.log2(ground.sizes / ground.sizes.min())), np.array(_points(electrodes))
    geometry.synchronize()
    far = 4 * max(ground.widths, default=ground.length)

    def growing(points: Array, start: float, size: float, growth: float) -> int:
        distance, sizes = field.add("Distance"), field.add("Threshold")
        field.setNumbers(distance, "PointsList", points.tolist())
        limits = {"DistMin": start, "SizeMin": size, "DistMax": start + far, "SizeMax": size + growth * far}
        for name, value in {"InField": distance, **limits}.items():
            field.setNumber(sizes, name, value)
        return sizes

    def combined(kind: str, parts: list[int]) -> int:
        field.setNumbers(whole := field.add(kind), "FieldsList", parts)
        return whole

    near = [
        growing(marks[classes == own], 0, float(np.median(ground.sizes[classes == own])), ground.growth)
        for own in np.unique(classes)
    ]
    beyond = growing(marks, ground.length / 2 * (1 - ground.growth / FAR_GROWTH), 0, FAR_GROWTH)
    field.setAsBackgroundMesh(sizes := combined("Max", [combined("Min", near), beyond]))
    return sizes


def _name(dimension: int, parts: list[int], far: Sequence[list[int]] = ()) -> None:
    gmsh.model.addPhysicalGroup(dimension, parts, 1, "ground")
    for number, sides in enumerate(far, 1):
        gmsh.model.addPhysicalGroup(dimension - 1, sides, number, f"far{number}")


def _outline(ground: Ground, electrodes: Array, outline: Array) -> None:
    """A periodic spline through the known points."""
    from scipy.interpolate import CubicSpline

    closed = np.vstack([outline, outline[:1]])
    along = np.cumsum([0, *np.linalg.norm(np.diff(closed, axis=0), axis=1)])
    places = np.interp(np.arange(SIDES_PER_GAP * len(outline)) / SIDES_PER_GAP, range(len(along)), along)
    corners = _points(CubicSpline(along, closed, bc_type="periodic")(places))
    inside = geometry.addPlaneSurface([geometry.addCurveLoop(_lines([*corners, corners[0]]))])
    _embed_and_mesh(ground, electrodes, [inside], [])


def _profile(ground: Ground, electrodes: Array, surface: Array) -> None:
    surface = _distinct(ground, np.vstack([electrodes[~ground.buried], surface]))
    surface = surface[np.argsort(surface[:, 0])]
    top = _points(surface)
    ends, inner, parts, far = (top[0], top[-1]), _lines(top), [], []
    for width in ground.widths:
        box = _points([(width, surface[-1, 1]), (width, -width), (-width, -width), (-width, surface[0, 1])])
        far.append(_lines(box))
        loop = [*inner, *_lines([ends[1], box[0]]), *far[-1], *_lines([box[-1], ends[0]])]
        parts.append(geometry.addPlaneSurface([geometry.addCurveLoop(loop)]))
        ends, inner = (box[-1], box[0]), [-side for side in reversed(far[-1])]
    _embed_and_mesh(ground, electrodes, parts, far)


def _embed_and_mesh(ground: Ground, electrodes: Array, parts: list[int], far: list[list[int]]) -> None:
    buried = _points(electrodes[ground.buried])
    _grade(ground, electrodes)
    if buried:
        gmsh.model.mesh.embed(0, buried, 2, parts[0])
    _name(2, parts, far)
    gmsh.model.mesh.generate(2)


def _distinct(ground: Ground, surface: Array) -> Array:
    """Of points that lie above one another, or all but, the first."""
    from scipy.spatial import KDTree

    twins = KDTree(surface[:, :-1]).query_pairs(SAME_PLACE * ground.sizes.min(), output_type="ndarray")
    return np.delete(surface, twins.max(axis=1), axis=0)


def _volume(ground: Ground, electrodes: Array, surface: Array) -> None:
    """The surface is meshed flat and then raised, before the volume is filled."""
    surface = _distinct(ground, np.vstack([electrodes[~ground.buried], surface]))
    vertices = _needed(ground, surface, int(np.sum(~ground.buried)))
    rims, far, parts, tops = [], [], [], []  # type: ignore[var-annotated]
    for width in ground.widths:
        square = width * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
        upper, lower = (_points(np.column_stack([square, np.full(4, z)])) for z in (0, -width))
        rim, floor = _lines([*upper, upper[0]]), _lines([*lower, lower[0]])
        posts = [geometry.addLine(*ends) for ends in zip(upper, lower, strict=True)]
        loops = [floor, *([rim[i], posts[(i + 1) % 4], -floor[i], -posts[i]] for i in range(4))]
        far.append([geometry.addPlaneSurface([geometry.addCurveLoop(loop)]) for loop in loops])
        rims.append(geometry.addCurveLoop(rim))
        tops.append(geometry.addPlaneSurface(rims[:-3:-1]))
        parts.append(geometry.addVolume([geometry.addSurfaceLoop([tops[-1], *sum(far[-2:], [])])]))
    on_top, buried = _points(vertices[:, :2]), _points(electrodes[ground.buried])
    lowered = electrodes - np.outer(_elevations(ground, surface, electrodes[:, :2]), (0, 0, 1))
    raised = _grade(ground, electrodes)  # now, since a change of the geometry would discard the surface's mesh
    _grade(ground, lowered)
    if on_top:
        gmsh.model.mesh.embed(0, on_top, 2, tops[0])
    if buried:
        gmsh.model.mesh.embed(0, buried, 3, parts[0])
    _name(3, parts, far)
    gmsh.model.mesh.generate(2)
    if not ground.is_flat:
        for dimension, entity in [(2, tops[0]), *((0, point) for point in on_top)]:
            nodes, coordinates, _ = gmsh.model.mesh.getNodes(dimension, entity)
            places = coordinates.reshape(-1, 3)[:, :2]
            for node, place, z in zip(nodes, places, _elevations(ground, surface, places), strict=True):
                gmsh.model.mesh.setNode(node, [*place, z], [])
        field.setAsBackgroundMesh(raised)
    for name, value in AROUND_BURIED.items() if buried else ():
        gmsh.option.setNumber(name, value)
    gmsh.model.mesh.generate(3)


def _needed(ground: Ground, surface: Array, electrodes: int) -> Array:
    """The surface's first points are electrodes. Of the others, those become vertices that crowd no cell."""
    from scipy.spatial import KDTree

    if ground.is_flat:
        return surface[:electrodes]
    distances, nearest = KDTree(ground.electrodes[:, :2] - ground.origin[:2]).query(surface[:, :2])
    room, tree = (ground.sizes[nearest] + ground.growth * distances) / 2, KDTree(surface[:, :2])
    kept = np.arange(len(surface)) < electrodes
    for point in range(electrodes, len(surface)):
        kept[point] = not kept[tree.query_ball_point(surface[point, :2], room[point])].any()
    return surface[kept]


def _elevations(ground: Ground, surface: Array, places: Array) -> Array:
    """Linear between the known points. Outside them it is that of the nearest edge, which levels out far away."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import QhullError

    if ground.is_flat:
        return np.zeros(len(places))
    try:
        between = LinearNDInterpolator(surface[:, :2], surface[:, 2])
        elevations, edges = between(places), surface[between.tri.convex_hull]
    except QhullError:  # they lie on one line
        elevations, line = np.full(len(places), np.nan), surface[np.lexsort(surface[:, :2].T)]
        edges = np.stack([line[:-1], line[1:]], axis=1)
    outside, steps = np.isnan(elevations), edges[:, 1] - edges[:, 0]
    offsets = places[outside, None] - edges[:, 0, :2]
    shares = np.clip(np.sum(offsets * steps[:, :2], axis=2) / np.sum(steps[:, :2] ** 2, axis=1), 0, 1)
    distances = np.linalg.norm(offsets - shares[:, :, None] * steps[:, :2], axis=2)
    nearest = np.arange(len(distances)), distances.argmin(axis=1)
    level_from = ground.widths[0] / 2
    elevations[outside] = (edges[:, 0, 2] + shares * steps[:, 2])[nearest] * np.clip(
        2 - 2 * distances[nearest] / level_from, 0, 1
    )
    return elevations


def main() -> None:
    ground = pickle.load(sys.stdin.buffer)

    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    mesh(ground, sys.argv[1], sys.argv[2] == "polished")
