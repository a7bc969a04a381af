"""Readings between point electrodes: where each is plotted, and how deep it looks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..formats.surveys.survey import REMOTE, outlying
from ..geometry import Array
from ..results.stored import StoredRun

_SIGNS = np.array([1, -1, -1, 1])  # of the potentials from a at m and n, and from b at m and n
_FACTOR_RANGE = 5.0  # topography, boreholes and outlines change a geometric factor by less


@dataclass(frozen=True, eq=False)
class Quadrupoles:
    electrodes: Array
    abmn: Array  # rows of `electrodes`, or REMOTE
    currents: Array
    readings: Array  # their numbers among all of the run's

    @classmethod
    def of(cls, run: StoredRun) -> "Quadrupoles | None":
        """All groups as one, with only the electrodes that are in use."""
        places, currents, readings, first = [], [], [], 0
        for group in run.sensors:
            count = len(group["a" if group["kind"] == "electrodes" else "component"])
            if "positions" in group:
                abmn = np.column_stack([group[name] for name in "abmn"])
                places.append(np.where((abmn == REMOTE)[..., None], np.nan, group["positions"][abmn]))
                currents.append(group["current"])
                readings.append(first + np.arange(count))
            first += count
        if not places:
            return None
        points = np.concatenate(places)
        near, abmn = ~np.isnan(points[..., 0]), np.full(points.shape[:2], REMOTE)
        electrodes, abmn[near] = np.unique(points[near], axis=0, return_inverse=True)
        return cls(electrodes, abmn, np.concatenate(currents), np.concatenate(readings))

    def nearest(self, points: Array, rank: int = 1) -> Array:
        """The distance from each point to its nearest electrode, or its second nearest."""
        from scipy.spatial import KDTree

        return KDTree(self.electrodes).query(points, k=[rank])[0][:, 0]

    @cached_property
    def spacing(self) -> float:
        return float(np.median(self.nearest(self.electrodes, min(2, len(self.electrodes))))) or 1.0

    @cached_property
    def length(self) -> float:
        return max(float(np.linalg.norm(np.ptp(self.in_view, axis=0))), self.spacing)

    @cached_property
    def far(self) -> Array:
        """Which electrodes stand so far from the others that a picture with them would show little else."""
        return outlying(self.electrodes)[0]

    @cached_property
    def in_view(self) -> Array:
        """The electrodes of the line or grid itself."""
        return self.electrodes[~self.far]

    @cached_property
    def _places(self) -> Array:
        return np.where((self.abmn == REMOTE)[..., None], np.nan, self.electrodes[self.abmn])

    @cached_property
    def _squared_distances(self) -> Array:
        squares = np.sum((self._places[:, :2, None] - self._places[:, None, 2:]) ** 2, axis=3).reshape(-1, 4)
        return np.where(np.isnan(squares), np.inf, squares).clip(min=(1e-6 * self.spacing) ** 2)

    def _signal_below(self, depths: Array) -> Array:
        """The part of each voltage over a uniform half-space that comes from below its depth, times 2 pi."""
        return (self._squared_distances + 4 * depths[:, None] ** 2) ** -0.5 @ _SIGNS

    @cached_property
    def give_apparent_values(self) -> bool:
        """Whether the currents are geometric factors, so that a uniform ground reads its own resistivity."""
        uniform = self.currents * self._signal_below(np.zeros(len(self.abmn))) / (2 * np.pi)
        return bool(1 / _FACTOR_RANGE < np.median(uniform) < _FACTOR_RANGE)

    @cached_property
    def median_depths(self) -> Array:
        """Edwards's depths of investigation: half of a reading's signal comes from above, by bisection."""
        low, high = np.zeros(len(self.abmn)), np.full(len(self.abmn), self.length)
        whole = self._signal_below(low)
        for _ in range(30):
            middle = (low + high) / 2
            deeper = np.sign(whole) * self._signal_below(middle) > np.abs(whole) / 2
            low, high = np.where(deeper, middle, low), np.where(deeper, high, middle)
        return (low + high) / 2

    @cached_property
    def midpoints(self) -> Array:
        """In x, halfway between the two dipoles. Where one lies within the other, as in a gradient array, its own."""
        ends = self._places[..., 0].reshape(-1, 2, 2)
        far = np.append(self.far, True)[self.abmn].reshape(-1, 2, 2)
        ends = np.where(far & ~far[..., ::-1], np.nan, ends)
        low, high = np.nanmin(ends, axis=2), np.nanmax(ends, axis=2)
        centres, inner = (low + high) / 2, (low > low[:, ::-1]) & (high < high[:, ::-1])
        return np.where(inner.any(axis=1), (centres * inner).sum(axis=1), centres.mean(axis=1))
