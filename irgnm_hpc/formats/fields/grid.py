"""Values on a rectangular grid, interpolated linearly along each axis."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from ...parallel import Array
from .base import ROUNDING, FileField


class GridField(FileField):
    """`values` has an index for each of the ascending `axes`. The outer values hold for half a step beyond the grid.

    In a raster, whose `cell` size is given, that half step is part of the data. A raster that was clipped to a domain
    lacks the cells whose centres are outside it, so a missing value next to a known one takes that one's place.
    """

    continuous = True

    def __init__(self, name: str, axes: Sequence[Array], values: Array, cell: Sequence[float] | None = None) -> None:
        self.name, self.values, self.content = name, values, (*axes, values)
        self.kind = f"a grid of {' by '.join(f'{count:,}' for count in values.shape)} values"
        self._axes = axes
        self._edges = [_cell_edges(axis, cell[i] if cell else None) for i, axis in enumerate(axes)]
        self.low, self.high = (np.array([line[end] for line in (self._edges if cell else axes)]) for end in (0, -1))
        self.spacing = float(min(cell or [np.diff(axis).min() for axis in axes]))
        self.rounding = min(ROUNDING * float(np.min(self.high - self.low)), self.spacing / 4)
        self._missing = np.isnan(values)
        self._remote = self._missing
        if self._missing.any():
            self._remote = ndimage.minimum_filter(self._missing, size=3, mode="nearest")
            values = values[tuple(ndimage.distance_transform_edt(self._missing, None, False, True))]
        # The outer values are repeated at the edges, which also serves a raster of one row.
        padded = [np.r_[edges[0], axis, edges[-1]] for axis, edges in zip(axes, self._edges, strict=True)]
        self._interpolate = RegularGridInterpolator(padded, np.pad(values, 1, mode="edge"))

    def look_up(self, points: Array) -> tuple[Array, Array]:
        held = np.clip(points, [edges[0] for edges in self._edges], [edges[-1] for edges in self._edges])
        cells = tuple(np.searchsorted(edges[1:-1], along) for edges, along in zip(self._edges, held.T, strict=True))
        covered = (np.abs(points - held).max(axis=1) <= self.rounding) & ~self._remote[cells]
        beyond = np.linalg.norm(points - np.clip(points, self.low, self.high), axis=1)
        return np.where(covered, self._interpolate(held), np.nan), beyond

    def gaps(self) -> Array:
        indices = np.nonzero(self._missing)
        return np.column_stack([axis[index] for axis, index in zip(self._axes, indices, strict=True)])


def _cell_edges(axis: Array, cell: float | None) -> Array:
    """Where the stretch that is nearest to each grid line begins and ends."""
    first, last = (cell, cell) if cell else np.diff(axis)[[0, -1]]
    return np.r_[axis[0] - first / 2, (axis[1:] + axis[:-1]) / 2, axis[-1] + last / 2]
