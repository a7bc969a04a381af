"""The part of a vast mesh that a survey sees, and the views of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..geometry import AXES, Array
from ..results.stored import StoredMesh, StoredRun
from .electrodes import Quadrupoles
from .views import Plane, View, across, flat, means, sliced

VAST = 2.0  # a mesh that is this many times as long as the survey is shown in part
DEPTH_SEEN, DEPTH_SHOWN = 1.1, 2.0  # times the greatest median depth of investigation; between them the colour fades
NOISE_SEEN = 4.0  # full colour needs this coverage,
SHARE_SEEN = 0.5  # and this share of what is usual where the survey looks best
FADING = 4.0  # the colour is gone at this many times less
DEPTH_SLICES = 4


@dataclass(frozen=True, eq=False)
class Site:
    """The last coordinate is the elevation."""

    run: StoredRun
    survey: Quadrupoles
    unit: str  # of length, or nothing

    @cached_property
    def is_vast(self) -> bool:
        return bool(np.ptp(self.run.coarse_mesh.vertices, axis=0).max() > VAST * self.survey.length)

    @cached_property
    def is_profile(self) -> bool:
        """Whether all electrodes lie along the top of a section."""
        return self.survey.electrodes.shape[1] == 2 and not self._buried.any()

    @cached_property
    def _buried(self) -> Array:
        return (self.depths(self.survey.electrodes) > self.survey.spacing / 2) & ~self.survey.far

    def depths(self, points: Array) -> Array:
        return self._ground(points[:, :-1]) - points[:, -1]

    def _ground(self, places: Array) -> Array:
        """The surface's elevation, which is taken as level beyond the table."""
        low, high, table = self._elevations
        cells = ((places - low) / (high - low) * table.shape).astype(int).clip(0, np.array(table.shape) - 1)
        return table[tuple(cells.T)]

    @cached_property
    def _elevations(self) -> tuple[Array, Array, Array]:
        """A horizontal box around the electrodes, and the mesh's top on a grid in it."""
        mesh, places = self.run.coarse_mesh, self.survey.in_view[:, :-1]
        low, high = places.min(axis=0) - self.survey.length / 3, places.max(axis=0) + self.survey.length / 3
        facets = mesh.facet_vertices(mesh.boundary)
        if places.shape[1] == 2:
            from_above = Plane(np.diag([1.0, 1.0, -1.0]), ("x", "y"), oblique=True)
            view = View(from_above, mesh.vertices, np.arange(len(facets)), facets, window=_window(low, high))
            table = view.of_vertices(mesh.vertices[:, 2]).T
        else:
            count = 20 * len(places) + 1000
            grid, table = low + (np.arange(count) + 0.5) / count * (high - low), np.full(count, np.nan)
            for ends in mesh.vertices[facets]:
                x, y = ends[np.argsort(ends[:, 0])].T
                under = slice(*np.searchsorted(grid, x))
                table[under] = np.fmax(table[under], np.interp(grid[under], x, y))
        return low, high, np.nan_to_num(table, nan=self.survey.electrodes[:, -1].max())

    @cached_property
    def _deepest(self) -> float:
        """The greatest median depth among the readings on the surface, but for stray ones. 0 if there are none."""
        on_top = ~np.append(self._buried, False)[self.survey.abmn].any(axis=1)
        if not on_top.any():
            return 0.0
        return max(float(np.quantile(self.survey.median_depths[on_top], 0.99)), self.survey.spacing / 2)

    @cached_property
    def _distances(self) -> Array:
        return self.survey.nearest(self.run.mesh.vertices)

    @cached_property
    def _reach(self) -> tuple[float, float]:
        """How far the views go beside the electrodes, and the depth that they go to."""
        survey, depths, depth = self.survey, self.depths(self.survey.in_view), DEPTH_SHOWN * self._deepest
        if not self._buried.any():
            return survey.spacing, depth
        margin = max(2 * survey.spacing, min(depths.max(), survey.length) / 4)
        return margin, max(depth, depths.max() + margin)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of what is shown."""
        vertices, electrodes = self.run.coarse_mesh.vertices, self.survey.in_view
        if not self.is_vast:
            return vertices.min(axis=0), vertices.max(axis=0)
        margin, depth = self._reach
        low, high = electrodes.min(axis=0) - margin, electrodes.max(axis=0) + margin
        beside = np.all((low <= vertices)[:, :-1] & (vertices <= high)[:, :-1], axis=1)
        ground = self._ground(electrodes[:, :-1])
        top = max(ground.max(), vertices[beside, -1].max(initial=-np.inf))
        low[-1], high[-1] = ground.min() - depth, min(top, electrodes[:, -1].max() + self.survey.length)
        return low, high

    def holds(self, points: Array) -> Array:
        low, high = self.box
        slack = 1e-6 * self.survey.spacing
        return np.all((low - slack <= points) & (points <= high + slack), axis=1)

    @cached_property
    def coverage(self) -> Array | None:
        """At each vertex, how far the readings move, in units of the noise, if q changes by 1 in a block there.

        The block is as wide as it is far from the electrodes, since no smaller one could be told apart.
        """
        if (sensitivity := self.run.at_vertices.get("sensitivity")) is None:
            return None
        blocks = self._distances.clip(min=self.survey.spacing) ** self.survey.electrodes.shape[1]
        return (np.nan_to_num(sensitivity) * blocks).clip(min=1e-30)

    @cached_property
    def full_coverage(self) -> float:
        """A weak signal is lost in the noise, and also behind what the well-covered ground can mimic."""
        assert self.coverage is not None
        apart = self._distances >= self.survey.spacing / 2  # nearer, it is singular
        within = self.holds(self.run.mesh.vertices) & apart
        usual = np.median(self.coverage[within]) if within.any() else 0.0
        return max(NOISE_SEEN, SHARE_SEEN * float(usual))

    @cached_property
    def clarity(self) -> Array | None:
        """At each vertex: 1 where the data see it well, and 0 or less where they say nothing.

        Below the depth of investigation a large block still moves the readings, but they cannot tell where it is.
        """
        losses = []
        if self.coverage is not None:
            losses.append(np.log(self.full_coverage / self.coverage) / np.log(FADING))
        if self.is_vast and not self._buried.any():
            losses.append((self._distances / self._deepest - DEPTH_SEEN) / (DEPTH_SHOWN - DEPTH_SEEN))
        return 1 - np.clip(losses, 0, None).sum(axis=0) if losses else None

    @cached_property
    def seen(self) -> Array:
        """Which vertices are shown, and less than half faded. All those shown, if that leaves none."""
        shown = self.holds(self.run.mesh.vertices)
        clear = shown if self.clarity is None else shown & (self.clarity >= 0.5)
        return clear if clear.any() else shown if shown.any() else ~shown

    def views_of(self, mesh: StoredMesh) -> list[View]:
        """For a vast mesh: the section, or in 3D some slices below the surface and then two upright ones."""
        low, high = self.box
        corners = mesh.vertices[mesh.cells]
        near = np.flatnonzero(np.all((corners.max(axis=1) >= low) & (corners.min(axis=1) <= high), axis=1))
        cells, names = mesh.cells[near], [self._labelled(name) for name in (*AXES[: len(low) - 1], "elevation")]
        if len(low) == 2:
            views = [replace(flat(mesh.vertices, cells), plane=Plane(np.eye(2), (names[0], names[1])))]
        else:
            levelled = np.column_stack([mesh.vertices[:, :2], -self.depths(mesh.vertices)])
            cuts = [(levelled, 2, -depth, f"{depth:g} {self.unit} deep") for depth in self._slice_depths]
            for axis in (1, 0):
                place = self._focus[axis]
                cuts.append((mesh.vertices, axis, place, f"{AXES[axis]} = {place:.10g} {self.unit}"))
            views = []
            for vertices, axis, place, title in cuts:
                first, second = (name for other, name in enumerate(names) if other != axis)
                plane = replace(across(axis, place), labels=(first, second), title=" ".join(title.split()))
                views.append(sliced(vertices, cells, plane))
        return [
            replace(view, cells=near[view.cells], window=_window(*view.plane.project(np.array(self.box))))
            for view in views
        ]

    def _labelled(self, name: str) -> str:
        return f"{name} ({self.unit})" if self.unit else name

    @cached_property
    def _slice_depths(self) -> list[float]:
        """Evenly among buried electrodes. Otherwise they crowd towards the surface, as the detail does."""
        shares, depths = (np.arange(DEPTH_SLICES) + 0.5) / DEPTH_SLICES, self.depths(self.survey.in_view)
        if self._buried.any():
            chosen = depths.min() + shares * max(np.ptp(depths), self.survey.spacing)
        else:
            chosen = 1.5 * self._deepest * shares**1.3
        return [float(f"{depth:.2g}") for depth in chosen]

    @cached_property
    def _focus(self) -> Array:
        """Amid the well-seen cell in which the parameter is farthest from its median, or amid the electrodes."""
        mesh, survey = self.run.mesh, self.survey
        point, values = survey.in_view.mean(axis=0), self.run.at_vertices.get("parameter")
        cells = mesh.cells[self.seen[mesh.cells].all(axis=1)]
        centres = mesh.vertices[cells].mean(axis=1)
        amid = (survey.in_view.min(axis=0) <= centres) & (centres <= survey.in_view.max(axis=0))
        chosen = amid[:, :2].all(axis=1) & (survey.nearest(centres) > survey.spacing / 2)
        if values is not None and chosen.any() and np.ptp(own := means(values, cells[chosen])) > 1e-9:
            point = centres[chosen][np.abs(own - np.median(own)).argmax()]
        return point.round(1 - int(np.floor(np.log10(survey.spacing)))) + 0.0


def _window(low: Array, high: Array) -> tuple[float, float, float, float]:
    return low[0], high[0], low[1], high[1]
