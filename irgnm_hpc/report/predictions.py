"""The predictions with their error bars, and what sensors are worth to them."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..geometry import AXES
from ..words import typeset, with_error
from .canvas import BLUE, Drawing, colour_bar, panels
from .layers import draw_boundary, draw_sensors, frame
from .scene import Scene
from .views import Plane, across
from .wording import number

MOST_ROWS, MOST_SENSORS = 200, 30


def table(scene: Scene) -> list[tuple[str, ...]]:
    """Each one's name, value, interval, std before the data, and numerical error."""
    rows: list[tuple[str, ...]] = []
    for own in scene.summary.get("predictions", [])[:MOST_ROWS]:
        ends = [with_error(own[end], own["std"]).split()[0] for end in ("low", "high") if own[end] is not None]
        interval = " to ".join(ends) + (", from samples" if own["nonlinear"] else "")
        figures = typeset(with_error(own["value"], own["std"])), typeset(interval), number(own["prior_std"], 2)
        rows.append((own["name"], *figures, number(own["numerical_error"], 2)))
    return rows


def sensors(scene: Scene) -> list[tuple[str, str]]:
    """Those that are worth most."""
    found = (scene.summary.get("sensor_worth") or [])[:MOST_SENSORS]
    return [(f"{own['kind']} {own['name']}", f"{own['worth']:,.1%}") for own in found]


def worth(scene: Scene) -> Drawing | None:
    if not (found := scene.run.record.get("worth_map")):
        return None
    points, gains = np.array(found["points"]), 100 * np.array(found["worth"], dtype=float)
    best = points[np.nanargmax(gains)]
    caption = (
        f"The share of the predictions' variances, in percent, that one more reading with a sigma of "
        f"{number(found['sigma'], 2)} would remove. The star is near the best place. irgnm-hpc design chooses exactly."
    )
    caption += " The reading is taken at the time of the last one." if "times" in scene.run.readings else ""
    if scene.dimension == 1:
        figure, (axes,) = panels(1, 1, width=5.5)
        axes.plot(points[:, 0], gains, "-*", color=BLUE, markevery=[np.nanargmax(gains)], markersize=12)
        axes.set(title="Worth of a new sensor", xlabel="x")
        return Drawing(figure, caption)
    planes = [across(axis, best[axis]) for axis in range(3)] if scene.solid else [Plane(np.eye(2), (AXES[0], AXES[1]))]
    figure, all_axes = panels(1, len(planes), height=2.4 if scene.solid else 3.6, width=3.6, right=0.95)
    norm = Normalize(0, np.nanmax(gains) or 1)
    scale, vertices = ScalarMappable(norm, "YlGnBu"), scene.run.coarse_mesh.vertices
    for axes, plane in zip(all_axes, planes, strict=True):
        within = plane.distance(points) == 0
        (x, columns), (y, rows) = (np.unique(own, return_inverse=True) for own in plane.project(points[within]).T)
        pixels = np.full((len(y), len(x)), np.nan)
        pixels[rows, columns] = gains[within]
        axes.pcolormesh(x, y, pixels, norm=norm, cmap=scale.cmap, shading="nearest")
        if not scene.solid:
            draw_boundary(axes, scene)
        draw_sensors(axes, scene, plane)
        axes.plot(*plane.project(best), "*", color="orange", markeredgecolor="black", markersize=13)
        corners = plane.project(vertices)
        frame(axes, plane, np.transpose([corners.min(axis=0), corners.max(axis=0)]).ravel().tolist(), 0.02)
        axes.set_title(plane.title or "Worth of a new sensor")
    colour_bar(all_axes[-1], scale)
    return Drawing(figure, f"{caption} {scene.sensors.legend()}".strip())
