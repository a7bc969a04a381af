"""Tell from the positions alone what kind of survey it is, and where the ground's surface lies."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from ...geometry import Array
from .recording import Positions
from .survey import Layout

_HIGHEST_GROUND = 9000.0  # a larger y is a northing
_WIDEST_BODY = 10.0  # a wider ring with x, y and z is a loop of cable on the ground
_LEAST_PROJECTED = 0.95  # of any distance between electrodes, where a crooked line passes for a profile
_STEEPEST_GROUND = 2.0  # rise over run; a steeper row of electrodes is in a borehole


@dataclass
class Site:
    """All of a file's electrodes, in the survey's coordinates."""

    layout: Layout
    points: Array
    depths: Array
    surface: Array
    order: Array
    notes: list[str] = field(default_factory=list)


def site_of(positions: Positions) -> Site:
    """The positions must be distinct."""
    points, topography = positions.points, positions.topography
    varies = np.ptp(points, axis=0) > 1e-6 * np.ptp(points, axis=0).max()
    in_plan = varies[1] and not varies[2] and not np.ptp(topography[:, 2] if len(topography) else [0])
    axes = [0, 1] if in_plan else [0, 2]
    if in_plan or not varies[1]:
        loop = in_plan and positions.axes == "xyz" and np.ptp(points, axis=0).max() > _WIDEST_BODY
        order = None if loop or positions.buried is not None else _order_round(points[:, axes])
        if order is not None:
            note = "The electrodes form a ring, so they are taken to lie round a body, such as a trunk."
            return Site("outline", points[:, axes], np.zeros(len(points)), points[order][:, axes], order, [note])
    if not varies[1] and len(topography) and not topography[:, 2].any() and not points[:, 2].any():
        axes = [0, 1]  # a flat line, with its topography in x and y
    if not varies[1] or (in_plan and _y_is_elevation(positions)):
        site = _ground("profile", points[:, axes], topography[:, axes], positions.buried)
        if in_plan and positions.axes == "xyz":
            site.notes.insert(0, "z is 0 throughout, so y is taken for the elevation.")
        return site
    if (line := _along_line(positions)) is not None:
        site = _ground("profile", line.points[:, [0, 2]], line.topography[:, [0, 2]], positions.buried)
        site.notes.insert(0, "The electrodes lie along a line on the map, so x is measured along that line.")
        return site
    return _ground("volume", points, topography, positions.buried)


def _order_round(points: Array) -> Array | None:
    """The order of points round a closed outline, if they lie on one."""
    x, y = (points - points.mean(axis=0)).T
    below_top = y < y.max() - 1e-6 * np.ptp(y)
    if len(points) < 6 or len(np.unique(x[below_top].round(6))) < 3 or len(np.unique(y.round(6))) < 3:
        return None  # two boreholes, or two lines
    for order in np.arange(len(points)), np.argsort(np.arctan2(y, x)):
        ring = x[order] + 1j * y[order]
        sides = np.abs(np.roll(ring, -1) - ring)
        area = abs(np.sum(ring.conj() * np.roll(ring, -1)).imag) / 2
        hollow = np.abs(ring).min() > 0.2 * np.abs(ring).max()
        # Slanted boreholes leave wide gaps between their ends.
        widest = 2 * np.median(sides) if points[:, 1].max() <= 0 else sides.sum() / 4
        if hollow and sides.max() < widest and 4 * np.pi * area > 0.5 * sides.sum() ** 2:
            return order
    return None


def _y_is_elevation(positions: Positions) -> bool:
    """Of level points: whether they are a section in x and y, as pyGIMLi has them in 2D, and not a map."""
    x, y, z = positions.points.T
    if z.any() or np.abs(y).max() > _HIGHEST_GROUND:
        return False
    stacked, _ = _in_boreholes(positions.points[:, :2])
    if stacked.any():
        holes, levels = np.unique(x[y < 0].round(6)), np.unique(y.round(6))
        if y.max() > 0 or len(holes) > np.count_nonzero(y) / 3:
            return False
        if len(holes) < 3:
            return len(np.unique(x)) > 1 or positions.axes != "xyz"
        return bool(np.diff(holes).min() > 2 * np.median(np.diff(levels)))  # a grid on a map is about square
    steps = np.diff(positions.points[np.argsort(x), :2], axis=0)
    if np.mean(np.abs(steps[:, 1]) > _STEEPEST_GROUND * steps[:, 0]) > 0.1 or not steps[:, 0].all():
        return False
    straight = np.abs(np.polyval(np.polyfit(x - x[0], y, 1), x - x[0]) - y).max() < 1e-3 * np.ptp(y)
    return not (straight and (positions.axes == "xyz" or np.ptp(y) > np.ptp(x)))


def _along_line(positions: Positions) -> Positions | None:
    """The positions in the vertical plane through them, if that keeps their distances."""
    points = positions.points
    direction = np.linalg.svd(points[:, :2] - points[:, :2].mean(axis=0), full_matrices=False)[2][0]
    main = np.argmax(np.abs(direction))
    if abs(direction[main]) > 0.9999:  # along an axis, whose values stay
        direction, origin = np.eye(2)[main], np.zeros(2)
    else:
        direction, origin = direction * (np.sign(direction @ (points[-1] - points[0])[:2]) or 1), points[0, :2]

    def projected(places: Array) -> Array:
        return np.column_stack([(places[:, :2] - origin) @ direction, np.zeros(len(places)), places[:, 2]])

    flat = projected(points)
    for one, other in zip(points, flat, strict=True):
        if np.any(np.linalg.norm(flat - other, axis=1) < _LEAST_PROJECTED * np.linalg.norm(points - one, axis=1)):
            return None
    across = np.array([-direction[1], direction[0]])
    offsets = np.abs((positions.topography[:, :2] - points[:, :2].mean(axis=0)) @ across)
    near = offsets <= np.ptp(points[:, :2] @ across) + _spacing(points) / 2
    return replace(positions, points=flat, topography=projected(positions.topography[near]))


def _spacing(points: Array) -> float:
    return float(np.median(KDTree(points).query(points, 2)[0][:, 1]))


def _in_boreholes(points: Array) -> tuple[Array, Array]:
    """Which points are in boreholes, and which of those have another above them."""
    above, below, plumb = np.zeros((3, len(points)), dtype=int)
    for index, point in enumerate(points):
        rise, run = points[:, -1] - point[-1], np.linalg.norm(points[:, :-1] - point[:-1], axis=1)
        over = rise > _STEEPEST_GROUND * run
        above[index], plumb[index] = over.sum(), np.any(rise > 100 * run)
        if over.any():
            below[np.flatnonzero(over)[np.argmin(np.hypot(run, rise)[over])]] += 1
    # A pair here and there is a step in the ground, or two lines that cross.
    if not np.any((above > 1) & (below > 0)) and plumb.sum() < max(2, len(points) / 10):
        above[:] = below[:] = 0
    return above + below > 0, above > 0


def _heights(surface: Array, points: Array) -> Array:
    """The surface's elevation above or below each point. It is level beyond its ends."""
    if points.shape[1] == 2:
        return np.interp(points[:, 0], *surface[np.argsort(surface[:, 0])].T)
    from scipy.interpolate import griddata  # slow to import, and seldom needed
    from scipy.spatial import QhullError

    known, wanted = surface[:, :2] - surface[0, :2], points[:, :2] - surface[0, :2]
    nearest = surface[KDTree(known).query(wanted)[1], 2]
    try:
        linear = griddata(known, surface[:, 2], wanted)
    except QhullError:  # the points are on one line
        return nearest
    return np.where(np.isnan(linear), nearest, linear)


def _ground(layout: Layout, points: Array, topography: Array, buried: Array | None) -> Site:
    points, notes, spacing = points.copy(), [], _spacing(points)
    elevations = points[:, -1]
    in_holes, covered = _in_boreholes(points) if buried is None else (buried, buried)
    if len(topography):
        heights = _heights(topography, points)
        relative = not elevations[~in_holes].any() and elevations.max() <= 0
        if relative and (not in_holes.all() or heights.min() > np.ptp(points, axis=0).max()) and heights.any():
            elevations += heights
            notes.append("The electrodes' elevations are taken from the file's topography.")
    elif not in_holes.any():
        heights = elevations
    elif elevations.max() <= 0 and not elevations[~in_holes].any():
        heights = np.zeros(len(points))
        notes.append("The ground's surface is taken to be at elevation 0, and the electrodes below it to be buried.")
    elif not in_holes.all():
        heights = _heights(points[~in_holes], points)
    else:
        heights = _heights(points[~covered], points) if not covered.all() else np.full(len(points), elevations.max())
        notes.append("The file does not say where the surface is, so it is taken to pass through the top electrodes.")
    depths = np.maximum(heights - elevations, 0)
    if buried is None:
        # A list of topography is coarser than the electrodes, and may pass a little above them.
        depths[(depths < np.where(in_holes, 0.05, 0.5) * spacing) & ~covered] = 0
    else:
        depths[~buried] = 0
    surface = points[depths == 0]
    if not len(topography) and (heads := (depths > 0) & ~covered if buried is None else depths > 0).any():
        topography = np.column_stack([points[heads, :-1], heights[heads]])
    if len(topography) and len(surface):
        topography = topography[KDTree(surface[:, :-1]).query(topography[:, :-1])[0] > 0.05 * spacing]
    surface = np.vstack([surface, topography[np.sort(np.unique(topography[:, :-1], axis=0, return_index=True)[1])]])
    if layout == "profile":
        surface = surface[np.argsort(surface[:, 0], kind="stable")]
    return Site(layout, points, depths, surface, np.arange(len(points)), notes)
