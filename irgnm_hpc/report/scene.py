"""A stored run, with what several figures and sentences derive from it."""

from functools import cached_property
from typing import Any

import numpy as np

from ..geometry import Array, measures
from ..results.stored import StoredMesh, StoredRun
from .curves import Unrolled, unroll
from .electrodes import Quadrupoles
from .quantity import RESISTIVITY, Exponential
from .sensors import Sensors
from .site import Site
from .views import Plane, View, across, flat, means, sights, sliced


class Scene:
    def __init__(self, run: StoredRun, name: str | None = None) -> None:
        """With a `name`, the run is that of one of several parameters."""
        self.name, self._whole = name, run
        self.run = run.unjoined() if run.at_corners else run
        self._joined = run.mesh
        self.summary: dict[str, Any] = run.summary or {}
        self.history: dict[str, Any] = run.record["history"]
        self.steps: list[dict[str, Any]] = self.history["steps"]
        self.spectrum: dict[str, Any] | None = run.record.get("spectrum")
        self.residuals: Array | None = run.readings.get("residuals")
        self.noise_factor: float = self.summary.get("noise_factor", 1.0)
        if self.residuals is not None:
            self.residuals = self.residuals / self.noise_factor
        self.outliers = np.array([entry["reading"] for entry in self.summary.get("outliers", ())], dtype=int)
        suspects = [own["readings"] for own in self.summary.get("suspects", ())]
        self.doubted = np.unique(np.concatenate([self.outliers, *suspects])).astype(int)  # with the suspects' readings
        self.dimension: int = run.mesh.vertices.shape[1]
        self.solid = self.dimension == 3
        self.on_boundary = len(run.mesh.parameter_facets) > 0
        self.exponential = Exponential.of(run)
        self.in_metres = bool(run.record.get("survey")) and run.record["settings"]["exponential"] == RESISTIVITY

    @cached_property
    def maps(self) -> list["Scene"]:
        """One for each parameter that varies in space."""
        named = None if self.name else self._whole.record["parameters"]
        if not named:
            return [] if not self.name and self._whole.record.get("curves") else [self]
        return [
            Scene(self._whole.of_parameter(name), name)
            for name, own in named.items()
            if own["kind"] in ("field", "zones")
        ]

    def called(self, what: str) -> str:
        """The name of a figure of this scene's parameter."""
        return f"{what}-{self.name}" if self.name else what

    def column(self, name: str) -> Array:
        """One figure of each step; NaN where it was not computed."""
        return np.array([step.get(name) for step in self.steps], dtype=float)

    @cached_property
    def sensors(self) -> Sensors:
        return Sensors.of(self.run)

    @cached_property
    def survey(self) -> Quadrupoles | None:
        return Quadrupoles.of(self.run)

    @cached_property
    def site(self) -> Site | None:
        """Where a survey looks into the domain."""
        if self.survey is None or self.on_boundary:
            return None
        return Site(self.run, self.survey, "m" if self.in_metres else "")

    @property
    def zoomed(self) -> bool:
        return self.site is not None and self.site.is_vast

    @cached_property
    def shown(self) -> Array:
        """Which vertices the maps cover."""
        vertices = self.run.mesh.vertices
        inside = self.site.holds(vertices) if self.site else np.full(len(vertices), True)
        return inside if inside.any() else ~inside

    @cached_property
    def support(self) -> Array:
        """The vertex numbers of the cells or facets on which the parameter lives."""
        mesh = self.run.mesh
        return mesh.facet_vertices(mesh.parameter_facets) if self.on_boundary else mesh.cells

    @cached_property
    def cell_measures(self) -> Array:
        return measures(self.run.mesh.vertices, self.run.mesh.cells)

    @cached_property
    def _support_measures(self) -> Array:
        return measures(self.run.mesh.vertices, self.support) if self.on_boundary else self.cell_measures

    def mean(self, values: Array) -> float:
        """The mean of values at the vertices, over where the parameter lives and is shown."""
        weights = self._support_measures
        if self.zoomed:
            weights = weights * means(1.0 * self.shown, self.support)
        return float(np.average(means(values, self.support), weights=weights))

    @cached_property
    def planes(self) -> list[Plane]:
        """Slices through the middle of the cell in which the parameter is farthest from its mean."""
        if "parameter" not in self.run.at_vertices and self.maps:
            return self.maps[0].planes
        mesh = self.run.mesh
        parameter = self.run.at_vertices.get("parameter", np.zeros(len(mesh.vertices)))
        low, high = np.nanmin(parameter), np.nanmax(parameter)
        if self.on_boundary or high - low <= 1e-12 * abs(high):
            middle = (mesh.vertices.min(axis=0) + mesh.vertices.max(axis=0)) / 2
            cell = means(np.linalg.norm(mesh.vertices - middle, axis=1), mesh.cells).argmin()
        else:
            cell = np.abs(means(parameter, mesh.cells) - self.mean(parameter)).argmax()
        point = mesh.vertices[mesh.cells[cell]].mean(axis=0)
        return [across(axis, point[axis]) for axis in (2, 1, 0)]

    def views_of(self, mesh: StoredMesh) -> list[View]:
        if self.site and self.zoomed:
            return self.site.views_of(mesh)
        if self.solid:
            return [sliced(mesh.vertices, mesh.cells, plane) for plane in self.planes]
        return [flat(mesh.vertices, mesh.cells)]

    @cached_property
    def views(self) -> list[View]:
        return self.views_of(self.run.mesh)

    @cached_property
    def parameter_views(self) -> list[View]:
        """Not for a boundary in 2D, which is drawn as a curve."""
        return sights(self.run.mesh.vertices, self.support) if self.on_boundary else self.views

    @cached_property
    def curve(self) -> Unrolled:
        segments = self._joined.facet_vertices(self._joined.parameter_facets)
        curve = unroll(self._joined.vertices, segments)
        return curve.unjoined(segments, self.support) if self.run.at_corners else curve
