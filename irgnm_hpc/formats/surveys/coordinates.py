"""Columns of coordinates, under the names that surveyors and their instruments give them."""

import re
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...geometry import Array
from .recording import Positions, unused_columns

_PAIRS_OF_DEGREES = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"))
_PAIRS = (("easting", "northing"), ("east", "north"), ("e", "n"), ("rechtswert", "hochwert"), *_PAIRS_OF_DEGREES)
_DISTANCES = ("distance", "dist", "chainage", "position", "pos")
_VERTICALS = ("z", "elevation", "elev", "height", "altitude", "h", "topo", "alt", "ele", "höhe", "hoehe", "depth")
_AFFIXES = ("utm", "gps", "m", "masl", "asl", "coord", "coordinate", "deg", "dd")
DEGREES = frozenset(name for pair in _PAIRS_OF_DEGREES for name in pair)

_EQUATORIAL_RADIUS, _SQUARED_ECCENTRICITY = 6_378_137.0, 6.69438e-3  # of WGS 84


def stem(name: str) -> str:
    """Of a name such as "utm_x" or "elevation m"."""
    return " ".join(word for word in re.split(r"[\W_]+", name) if word and word not in _AFFIXES)


def is_axis(name: str) -> bool:
    return stem(name) in ("x", "y", *(own for pair in _PAIRS for own in pair), *_DISTANCES, *_VERTICALS)


def axes_among(names: Sequence[str]) -> dict[str, str]:
    """The column for each of x, y and z that has one."""
    by_stem = {stem(name): name for name in sorted(names, key=len, reverse=True)}
    plans = [("x", "y"), ("x",), *_PAIRS, *((name,) for name in _DISTANCES), ()]
    plan = next(plan for plan in plans if set(plan) <= set(by_stem))
    vertical = [by_stem[name] for name in _VERTICALS if name in by_stem]
    return dict(zip("xy", map(by_stem.__getitem__, plan), strict=False)) | dict(zip("z", vertical, strict=False))


def positions_from(columns: dict[str, Array], source: str) -> Positions:
    """From the columns that `axes_among` has picked, in metres or degrees."""
    axes = axes_among(list(columns))
    zeros = np.zeros(len(next(iter(columns.values()))))
    points = np.column_stack([columns[axes[axis]] if axis in axes else zeros for axis in "xyz"])
    positions = Positions(points, "".join(axes), on_map=stem(axes.get("y", "y")) != "y")
    if stem(axes.get("z", "z")) == "depth":
        points[:, 2] = 0 - np.abs(points[:, 2])
        positions.buried = points[:, 2] < 0
        positions.topography = points[np.isfinite(points).all(axis=1)] * [1, 1, 0]
    if stem(axes.get("x", "x")) in DEGREES:
        points[:, :2] = _in_metres(points[:, :2], source)
        positions.from_degrees = True
        positions.notes.append("Longitude and latitude are turned into metres east and north of the first electrode.")
    return positions


def unused_coordinates(names: Sequence[str], of: str, positions: Positions) -> list[str]:
    return unused_columns(names, of, "" if "z" in positions.axes else "The ground is level unless a column is named z.")


def _in_metres(degrees: Array, source: str) -> Array:
    """On the plane that touches the ellipsoid, which keeps distances to 1 in 1,000 over several kilometres."""
    known = degrees[np.isfinite(degrees).all(axis=1)]
    if not len(known) or (np.abs(known) > [360, 90]).any():
        raise InputError(f"{source}: longitude and latitude must be in decimal degrees. Name metres x and y.")
    latitude = np.radians(np.median(known[:, 1]))
    bulge = 1 - _SQUARED_ECCENTRICITY * np.sin(latitude) ** 2
    radii = _EQUATORIAL_RADIUS / np.sqrt(bulge) * np.array([np.cos(latitude), (1 - _SQUARED_ECCENTRICITY) / bulge])
    return np.radians((degrees - known[0] + 180) % 360 - 180) * radii


def refuse_degrees(points: Array, source: str) -> None:
    """Positions a millimetre apart, and far from the origin, are no metres. Which is the longitude cannot be told."""
    plan = np.unique(points[:, :2], axis=0)
    extent, centre = np.ptp(plan, axis=0).max(), np.abs(np.median(plan, axis=0))
    on_the_globe = centre.min() <= 90 and centre.max() <= 360 and centre.min() > 0
    if len(plan) > 2 and on_the_globe and 1e-7 < extent < min(1e-3 * len(plan), centre.max() / 50):
        cure = "Name the columns longitude and latitude, or convert them to metres."
        raise InputError(f"{source}: x and y span only {extent:.2g}, so they seem to be in degrees. {cure}")
