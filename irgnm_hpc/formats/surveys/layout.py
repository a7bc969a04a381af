"""Tell from the positions alone what kind of survey it is, and where the ground's surface lies."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from ...errors import InputError
from ...geometry import Array
from .recording import Positions
from .survey import Layout

_HIGHEST_GROUND = 9000.0  # a larger y is a northing
_WIDEST_BODY = 10.0  # a wider ring with x, y and z is a loop of cable on the ground
_LEAST_PROJECTED = 0.95  # of any distance between electrodes, where a crooked line passes for a profile
_WIDEST_COLUMN = 2.0
_WIDEST_LINE = 0.12  # of its length, where a line with scattered positions passes for a profile
STEEPEST_GROUND = 2.0  # rise over run; a steeper row of electrodes is in a borehole


@dataclass
class Site:
    """All of a file's electrodes, in the survey's coordinates."""

    layout: Layout
    points: Array
    depths: Array
    surface: Array
    order: Array
    notes: list[str] = field(default_factory=list)


def site_of(positions: Positions, wanted: str | None, source: str) -> Site:
    """The positions must be distinct. `wanted` is the layout that the user has chosen, if any."""
    points, topography = positions.points, positions.topography
    if wanted == "3d":
        return _ground("volume", points, topography, positions.buried)
    varies = np.ptp(points, axis=0) > 1e-6 * np.ptp(points, axis=0).max()
    in_plan = varies[1] and not varies[2] and not np.ptp(topography[:, 2] if len(topography) else [0])
    axes = [0, 1] if in_plan else [0, 2]
    if wanted == "outline":
        if not (in_plan or not varies[1]) or np.linalg.matrix_rank(points - points[0], 1e-6 * np.ptp(points)) < 2:
            raise InputError(f"{source}: an outline needs electrodes round a body, in x and y or in x and z.")
        order = _order_round(points[:, axes])
        return _outline(points[:, axes], _by_angle(points[:, axes]) if order is None else order, [])
    if wanted is None and (in_plan or not varies[1]):
        loop = in_plan and (positions.axes == "xyz" or positions.on_map) and np.ptp(points, axis=0).max() > _WIDEST_BODY
        order = None if loop or positions.buried is not None else _order_round(points[:, axes])
        if order is not None:
            note = "The electrodes form a ring, so they are taken to lie round a body, such as a trunk"
            return _outline(points[:, axes], order, [f"{note} (otherwise: --layout 3d or profile)."])
    if not varies[1] and len(topography) and not topography[:, 2].any() and not points[:, 2].any():
        axes = [0, 1]  # a flat line, with its topography in x and y
    if not varies[1] or (in_plan and not positions.on_map and _y_is_elevation(positions)):
        site = _ground("profile", points[:, axes], topography[:, axes], positions.buried)
        if in_plan:
            site.notes.insert(0, "z is absent or 0, so y is taken for the elevation (otherwise: name it northing).")
        return site
    line, offsets = _along_line(positions)
    if wanted == "profile" or _is_line(points, line.points, offsets):
        if len(np.unique(line.points.round(6), axis=0)) < len(points):
            raise InputError(f"{source}: in a profile, some electrodes would fall on one place. Use --layout 3d.")
        site = _ground("profile", line.points[:, [0, 2]], line.topography[:, [0, 2]], positions.buried)
        note = "The electrodes lie along a line on the map, so x is measured along that line."
        if (widest := np.abs(offsets).max()) > 0.02 * usual_spacing(points):
            note += f" They are moved onto it, by up to {widest:.2g} m (otherwise: --layout 3d)."
        site.notes.insert(0, note)
        return site
    site = _ground("volume", points, topography, positions.buried)
    if np.ptp(offsets) < 0.3 * np.ptp(line.points[:, 0]):
        width = f"The electrodes spread {np.ptp(offsets):.3g} m across their main direction"
        site.notes.insert(0, f"{width}, so the survey is taken as 3D (otherwise: --layout profile).")
    site.notes += _closed_body(points, source)
    return site


def _outline(points: Array, order: Array, notes: list[str]) -> Site:
    return Site("outline", points, np.zeros(len(points)), points[order], order, notes)


def _by_angle(points: Array) -> Array:
    x, y = (points - points.mean(axis=0)).T
    return np.argsort(np.arctan2(y, x))


def _closed_body(points: Array, source: str) -> list[str]:
    """Rings that are stacked along an axis lie on a column or a tank, or in boreholes if wide, sparse or below 0."""
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    for axis in range(3) if extents[-1] > 0.05 * extents[0] else ():
        across = np.unique(np.delete(points, axis, axis=1).round(4), axis=0)
        across -= across.mean(axis=0)
        radii, spreads = np.linalg.norm(across, axis=1), np.linalg.svd(across, compute_uv=False)
        ring = len(across) > 3 and radii.min() > 0.5 * radii.max() and spreads[1] > 0.4 * spreads[0]
        width = 2 * radii.max()
        if ring and width <= _WIDEST_BODY and np.ptp(points[:, axis]) > 0.2 * width:
            what = "a closed body, such as a column or a tank, which needs a mesh and a case of your own"
            if len(across) >= 6 and width <= _WIDEST_COLUMN and points[:, 2].max() > 0:
                cure = "If they are in open ground, add --layout 3d."
                raise InputError(f"{source}: the electrodes seem to lie on {what}. {cure}")
            return [f"The ground is taken to be open all round. The image is wrong if the electrodes lie on {what}."]
    return []


def _order_round(points: Array) -> Array | None:
    """The order of points round a closed outline, if they lie on one."""
    x, y = (points - points.mean(axis=0)).T
    below_top = y < y.max() - 1e-6 * np.ptp(y)
    if len(points) < 6 or len(np.unique(x[below_top].round(6))) < 3 or len(np.unique(y.round(6))) < 3:
        return None  # two boreholes, or two lines
    for order in np.arange(len(points)), _by_angle(points):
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
    if np.mean(np.abs(steps[:, 1]) > STEEPEST_GROUND * steps[:, 0]) > 0.1 or not steps[:, 0].all():
        return False
    straight = np.abs(np.polyval(np.polyfit(x - x[0], y, 1), x - x[0]) - y).max() < 1e-3 * np.ptp(y)
    return not (straight and (positions.axes == "xyz" or np.ptp(y) > np.ptp(x)))


def _along_line(positions: Positions) -> tuple[Positions, Array]:
    """The positions in the vertical plane that fits them best, and their offsets from it."""
    points = positions.points
    centre = points[:, :2].mean(axis=0)
    direction = np.linalg.svd(points[:, :2] - centre, full_matrices=False)[2][0]
    main = np.argmax(np.abs(direction))
    if abs(direction[main]) > 0.9999:  # along an axis, whose values stay
        direction, origin = np.eye(2)[main], np.zeros(2)
    else:
        direction, origin = direction * (np.sign(direction @ (points[-1] - points[0])[:2]) or 1), points[0, :2]

    def projected(places: Array) -> Array:
        return np.column_stack([(places[:, :2] - origin) @ direction, np.zeros(len(places)), places[:, 2]])

    across = np.array([-direction[1], direction[0]])
    offsets = (points[:, :2] - centre) @ across
    near = np.abs((positions.topography[:, :2] - centre) @ across) <= np.ptp(offsets) + usual_spacing(points) / 2
    return replace(positions, points=projected(points), topography=projected(positions.topography[near])), offsets


def _is_line(points: Array, flat: Array, offsets: Array) -> bool:
    """Whether the plane keeps all distances, or the electrodes scatter about one line that they follow in order."""
    steps, length = np.abs(np.diff(flat[:, 0])), np.ptp(flat[:, 0])
    # Parallel lines are followed back and forth, or have their electrodes side by side.
    one_row = steps.sum() < 1.5 * length and np.mean(steps < 0.1 * steps.mean()) < 0.2 and steps.min() > 1e-6
    zigzag = np.median(np.abs(np.diff(offsets))) >= steps.mean()
    if one_row and not zigzag and np.ptp(offsets) < max(_WIDEST_LINE * length, min(steps.mean(), length / 4)):
        return True
    return not any(
        np.any(np.linalg.norm(flat - other, axis=1) < _LEAST_PROJECTED * np.linalg.norm(points - one, axis=1))
        for one, other in zip(points, flat, strict=True)
    )


def usual_spacing(points: Array) -> float:
    return float(np.median(KDTree(points).query(points, 2)[0][:, 1]))


def _in_boreholes(points: Array) -> tuple[Array, Array]:
    """Which points are in boreholes, and which of those have another above them."""
    above, below, plumb = np.zeros((3, len(points)), dtype=int)
    for index, point in enumerate(points):
        rise, run = points[:, -1] - point[-1], np.linalg.norm(points[:, :-1] - point[:-1], axis=1)
        over = rise > STEEPEST_GROUND * run
        above[index], plumb[index] = over.sum(), np.any(rise > 100 * run)
        if over.any():
            below[np.flatnonzero(over)[np.argmin(np.hypot(run, rise)[over])]] += 1
    # A pair here and there is a step in the ground, or two lines that cross.
    if not np.any((above > 1) & (below > 0)) and plumb.sum() < max(2, len(points) / 10):
        above[:] = below[:] = 0
    return above + below > 0, above > 0


def surface_heights(surface: Array, points: Array) -> Array:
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
    points, notes, spacing = points.copy(), [], usual_spacing(points)
    elevations = points[:, -1]
    in_holes, covered = _in_boreholes(points) if buried is None else (buried, buried)
    if len(topography):
        heights = surface_heights(topography, points)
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
        heights = surface_heights(points[~in_holes], points)
    else:
        heights = (
            surface_heights(points[~covered], points) if not covered.all() else np.full(len(points), elevations.max())
        )
        notes.append(
            "The file does not say where the surface is, so it is taken to pass through the top electrodes"
            + (" (if z is their depth: --vertical depth)." if elevations.min() >= 0 else ".")
        )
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
