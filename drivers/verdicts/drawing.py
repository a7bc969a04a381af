"""Draws the parts of a problem, each independently of the others."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from .case import Case, Excitation, Survey
from .families import Family, Scales, log_uniform, source
from .formulas import Box, formula, gaussian, layering, spot, spot_along_x, spot_along_y, zones
from .meshes import Electrode, Feature, StartingMesh, tensor_mesh

NARROWEST = 1 / 200
ELECTRODES = 10
RASTER_CELLS = 100


class Drawing:
    """Collects, beside the parts, the features that the judge must resolve and the words that describe them."""

    def __init__(self, family: Family, rng: np.random.Generator) -> None:
        self.family, self.rng, self.solid = family, rng, family.dimension == 3
        self.features: list[Feature] = []
        self.words: dict[str, str] = {}
        self.box = self._box()
        self.length = float(self.box.extent[0])
        self.scales: Scales = family.scales(rng, self.length)

    def case(self) -> Case:
        rng, family = self.rng, self.family
        known = self._known()
        load = self._choose("load", *family.loads)
        excitations = [self._excitation(load) for _ in range(family.experiments)]
        priors = ["right", "off", "fit"]
        priors += ["zero"] if family.logged or family.residual is source else []  # a conductivity of 0 is no model
        priors += ["zones"] if family.boundary is None else []
        prior = self._choose("prior", *priors)
        mesh, lines = self._mesh()
        steps = np.r_[0, rng.choice([-1, 1], 2) * rng.uniform(0.5, 1.2, 2)] if prior == "zones" else np.zeros(3)
        if prior == "zones":
            self.features += [Feature(axis, at, 1 if self.solid else 0.004, jump=True) for axis, at in enumerate(lines)]
        if family.components > 1:  # stresses are singular at clamped corners
            self.features += [Feature(axis, end, 0.002) for axis in (0, 1) for end in (0, 1)]
        truth, background = self._truth(lines, steps)
        count = int(log_uniform(rng, 20, 151))
        return Case(
            family=family,
            box=self.box,
            scales=self.scales,
            known=known,
            excitations=excitations,
            sensors=self._survey(mesh, count) if load == "currents" else self._points(count),
            truth=truth,
            background=background,
            features=self.features,
            mesh=mesh,
            parameter=self._parameter(prior, lines, steps),
            penalty=self._penalty(),
            noise_share=log_uniform(rng, 0.01 if self.solid else 0.002, 0.03),
            words=self.words,
        )

    def _choose(self, kind: str, *choices: str) -> str:
        self.words[kind] = choices[self.rng.integers(len(choices))]
        return self.words[kind]

    def _box(self) -> Box:
        rng, dimension = self.rng, self.family.dimension
        length = log_uniform(rng, *self.family.lengths)
        extent, origin = np.full(dimension, length), np.zeros(dimension)
        if rng.random() < 0.4:
            extent[-1] *= rng.uniform(0.3, 0.8)
        if rng.random() < 0.4:
            on_a_map = np.array([rng.uniform(3e5, 7e5), rng.uniform(4e6, 6e6), -length])[:dimension]
            origin = on_a_map if length > 10 else length * rng.uniform(-30, 30, dimension)
        self.words["size"] = "x".join(f"{side:.2g}" for side in extent) + (f" at {origin[1]:.2g}" if origin[1] else "")
        return Box(origin, extent)

    def _known(self) -> Any:
        rng = self.rng
        kind = self._choose("known", "none", "smooth", "jump", *(() if self.solid else ("ridge", "wave", "raster")))
        axis, at = int(rng.integers(self.family.dimension)), rng.uniform(0.2, 0.8)
        numbers = {"width": 1.0, "trend": 0.0, "ridge": 0.0, "wave": 0.0, "jump": 0.0}
        if kind in ("smooth", "raster"):
            numbers["trend"] = rng.uniform(0.3, 0.8)
        if kind in ("ridge", "raster"):
            width = log_uniform(rng, NARROWEST if kind == "ridge" else 0.02, 0.04)
            numbers |= {"width": width, "ridge": rng.choice([-rng.uniform(0.7, 0.9), rng.uniform(3, 10)])}
            self.features.append(Feature(axis, at, width / 4, 1.5 * width))
        if kind == "wave":
            wavelength = 1 / rng.uniform(5, 16)
            numbers |= {"width": wavelength / (2 * np.pi), "wave": rng.uniform(0.3, 0.7)}
            self.features.append(Feature(axis, 0.5, wavelength / 10, 0.5))
        if kind == "jump":
            numbers["jump"] = log_uniform(rng, 2, 8) ** rng.choice([-1, 1]) - 1
            self.features.append(Feature(axis, at, 1, jump=True))
        known = formula(self.box, layering, normal=np.eye(self.family.dimension)[axis], at=at, **numbers)
        if kind != "raster":
            return known
        margin = rng.choice([0, 0.1])
        raster = tensor_mesh(self.box, [np.linspace(-margin, 1 + margin, RASTER_CELLS + 1)] * 2)
        return fd.Function(fd.FunctionSpace(raster, "CG", 1)).interpolate(known(fd.SpatialCoordinate(raster)))

    def _excitation(self, kind: str) -> Excitation:
        """Each kind of load moves the state by about its swing."""
        rng, scales, dimension = self.rng, self.scales, self.family.dimension
        centre, strength = rng.uniform(0.15, 0.85, dimension), rng.uniform(0.4, 1.5)
        width = log_uniform(rng, 0.1, 0.25) if kind == "broad" or self.solid else log_uniform(rng, NARROWEST, 0.03)
        if self.family.linear and kind != "value":  # a sink could dry an aquifer, or cool below 0 K
            strength *= rng.choice([-1, 1])
        per_length = scales.conductivity * scales.swing / self.length
        per_area = per_length / self.length
        load = {"uniform": 0.0, "peak": 0.0, "plateau": 0.0}
        flux, dirichlet = dict(load), dict(scales.dirichlet)
        if kind == "uniform" or rng.random() < 0.5:
            load["uniform"] = per_area * rng.uniform(1, 5)
        if kind in ("broad", "well", "patch"):
            load |= self._spot(kind == "patch", strength * per_area, width, dict(enumerate(centre)))
        if kind == "flux":
            flux |= self._spot(rng.random() < 0.5, strength * per_length, width, {0: centre[0]})
            self.features.append(Feature(1, 1, width / 4))
        if kind == "value":
            peak = 4 * strength * scales.swing
            shape = {"uniform": dirichlet[1], "peak": peak, "plateau": 0, "centre": centre[1:], "width": width}
            dirichlet[1] = formula(self.box, spot_along_y, **shape)
            self.features += [Feature(1, centre[1], width / 4, 2 * width), Feature(0, 0, width / 4)]
        if kind in ("well", "patch", "flux", "value"):
            self.words["load"] += f" 1/{1 / width:.0f}"
        return Excitation(
            formula(self.box, spot, centre=centre, width=width, **load),
            formula(self.box, spot_along_x, centre=centre[:1], width=width, **flux),
            dirichlet,
        )

    def _spot(self, sharp: bool, total: float, width: float, centre: dict[int, float]) -> dict[str, float]:
        """The height of a patch or a Gaussian with this integral over s. `centre` has an entry for each of its axes."""
        for axis, at in centre.items():
            if sharp:
                self.features += [Feature(axis, at + side * width / 2, width / 2, jump=True) for side in (-1, 1)]
            elif not self.solid:
                self.features.append(Feature(axis, at, width / 2, 2 * width))
        if sharp:
            return {"plateau": total / width ** len(centre)}
        return {"peak": total / (np.sqrt(np.pi) * width) ** len(centre)}

    def _mesh(self) -> tuple[StartingMesh, np.ndarray]:
        """The mesh, and the places of two of its straight lines, one along each of the first two axes."""
        rng, dimension = self.rng, self.family.dimension
        style = self._choose("mesh", "plain", "uneven", "jittered", *(() if self.solid else ("crossed",)))
        cells = rng.integers(3, 6 if self.solid else 17, dimension)
        if style != "uneven":
            cells[:] = cells[0]
        lines = rng.integers(np.ceil(cells[:2] / 4).astype(int), 3 * cells[:2] // 4 + 1)
        jitter = rng.uniform(-0.2, 0.2, (*(cells + 1), dimension)) * (style == "jittered") / (dimension - 1)
        for axis in range(dimension):
            sheets = np.moveaxis(jitter, axis, 0)
            sheets[[0, -1]] = 0
            if axis < 2 and self.words["prior"] == "zones":
                sheets[lines[axis], ..., axis] = 0
        self.words["mesh"] += " " + "x".join(map(str, cells))
        diagonal = "crossed" if style == "crossed" else str(rng.choice(["left", "right"]))
        return StartingMesh(tuple(map(int, cells)), diagonal, jitter), lines / cells[:2]

    def _q(self, excess: Any) -> Any:
        """q where the coefficient is exp(excess) times its magnitude."""
        return np.log(self.scales.magnitude) + excess if self.family.logged else self.scales.magnitude * np.exp(excess)

    def _truth(self, lines: np.ndarray, steps: np.ndarray) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """Zones with two smooth anomalies, and the zones alone."""
        rng, logged = self.rng, self.family.logged
        first, second = rng.uniform(0.2, 0.8, (2, self.family.dimension))
        if self.family.boundary is not None:
            first[0] = second[0] = 1
        widths = rng.uniform(0.15, 0.3, 2) + 0.1 * self.solid
        heights = rng.choice([-1, 1], 2) * rng.uniform([0.6, 0.2], [1.2, 0.7])

        def shape(s, lines, values, first, second, widths, heights):
            anomaly = heights[0] * gaussian(s, first, widths[0]) + heights[1] * gaussian(s, second, widths[1])
            return zones(s, lines, values) + anomaly if logged else zones(s, lines, values) * fd.exp(anomaly)

        numbers = {"lines": lines, "values": self._q(steps), "first": first, "second": second, "widths": widths}
        return formula(self.box, shape, heights=heights, **numbers), formula(self.box, shape, heights=[0, 0], **numbers)

    def _parameter(self, kind: str, lines: np.ndarray, steps: np.ndarray) -> dict[str, Any]:
        rng, family = self.rng, self.family
        orders = rng.choice([-1, 1]) * rng.uniform(1, 3)
        constant = 0.0 if kind == "zero" else float(self._q(orders * np.log(10) if kind == "off" else 0.0))
        parameter: dict[str, Any] = {"prior": constant, "boundary": family.boundary}
        if kind == "off":
            self.words["prior"] += f" by {10**orders:.1g}"
        if kind == "zones":
            parameter["prior"] = formula(self.box, zones, lines=lines, values=self._q(steps))
        if kind == "fit":
            parameter["prior"] = "fit"
            if not family.logged and family.residual is not source:
                parameter["start"] = float(self._q(rng.uniform(-1, 1)))
        if rng.random() < 0.2:
            # The anomalies add up to less than 2, so the bounds hold the truth. They also hold the prior.
            low, high = float(self._q(steps.min() - 2)), float(self._q(steps.max() + 2))
            margin = 1.0 if family.logged else constant / 2
            parameter |= {"lower": min(low, constant - margin), "upper": max(high, constant + margin)}
            self.words["prior"] += " with bounds"
        return parameter

    def _penalty(self) -> dict[str, Any]:
        if self.rng.random() < 0.75:
            return {}
        kind = self._choose("penalty", "l2", "tv", "h1")
        return {"kind": kind} | ({"length": self.length * self.rng.uniform(0.2, 1)} if kind == "h1" else {})

    def _points(self, readings: int) -> np.ndarray:
        per_point = self.family.components * self.family.experiments
        count = -(-readings // per_point)
        return self.box.place(self.rng.uniform(0.04, 0.96, (count, self.family.dimension)))

    def _survey(self, mesh: StartingMesh, readings: int) -> Survey:
        """Each electrode is one boundary facet of the starting mesh."""
        facets = [(along, cell, end) for along in (0, 1) for cell in range(mesh.cells[along]) for end in (0, 1)]
        electrodes = []
        for number in self.rng.choice(len(facets), ELECTRODES, replace=False):
            along, cell, end = facets[number]
            side, centre, reach = 1 / mesh.cells[along], np.full(2, float(end)), np.zeros(2)
            centre[along], reach[along] = (cell + 0.5) * side, side / 2
            electrodes.append(Electrode(centre, reach))
            self.features += [Feature(along, (cell + edge) * side, side / 6, jump=True) for edge in (0, 1)]
            self.features.append(Feature(1 - along, end, side / 12))
        rows = np.array([self.rng.choice(ELECTRODES, 4, replace=False) for _ in range(readings)])
        return Survey(electrodes, rows, self.scales.conductivity * self.scales.swing)
