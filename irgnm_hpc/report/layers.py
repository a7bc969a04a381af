"""Fields drawn on views, with the boundary and the sensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize, to_rgb
from matplotlib.figure import Figure

from ..geometry import AXES, Array
from .canvas import DPI, GREY, RED, WIDTH, colour_bar, draw_segments, few_ticks, panels
from .scene import Scene
from .views import MOST_STRETCH, Plane, View

MOST_OUTLINED_CELLS = 20_000
MOST_LABELS = 40
SAMPLE_LABELS = 10  # where there are more, since they would hide the map
NEAR = 0.05  # of the domain's size: a sensor this close to a slice counts as on it
FOG, THICKEST_FOG = "#d9dbde", 0.92


@dataclass(frozen=True)
class Layer:
    """One field in all its views."""

    title: str
    views: Sequence[View]
    values: Array
    norm: Normalize
    colours: str | Colormap = "viridis"
    in_cells: bool = False
    sensors: bool = False
    edges: bool = False
    transform: Callable[[Array], Array] | None = None  # of the values, once they are interpolated
    faded: bool = False  # where a survey's data say nothing
    plain: bool = False  # numbers on a logarithmic colour bar


def figure_of(scene: Scene, layers: Sequence[Layer]) -> Figure:
    """Layers with one view stand side by side; otherwise each has a row."""
    if scene.zoomed:
        return _to_scale(scene, layers)
    count = len(layers[0].views)
    columns = count if count > 1 else (2 if len(layers) == 4 else min(len(layers), 3))
    aspect = max(view.aspect for view in layers[0].views)
    if count == 1 and aspect < 0.3:
        columns = 1
    gap = 0.7 if count > 1 else 1.55
    width = min((8.75 - gap * (columns - 1)) / columns, 3.6 / min(aspect, 1))
    height = float(np.clip(width * aspect, 1.3, 1.2 * min(width, 3.6)))
    figure, axes = panels(-(-len(layers) * count // columns), columns, height=height, width=width, gap=gap, right=0.95)
    for layer in layers:
        for view in layer.views:
            panel = axes.pop(0)
            _draw_layer(panel, scene, layer, view)
        colour_bar(panel, ScalarMappable(layer.norm, layer.colours), layer.plain)
    for spare in axes:
        spare.remove()
    return figure


def _to_scale(scene: Scene, layers: Sequence[Layer]) -> Figure:
    """Each layer's views in rows of their own, all at one scale and as large as the page allows."""
    digits = max(len(f"{end:.0f}") for view in layers[0].views for end in view.extent[2:])  # map coordinates have 7
    left = gap = 0.55 + 0.09 * max(digits, 3)
    right, top, bottom, least, most = 0.95, 0.4, 0.55, 0.6, 3.6  # inches
    columns = min(len(layers[0].views), 2)
    rows = [(layer, layer.views[i : i + columns]) for layer in layers for i in range(0, len(layer.views), columns)]
    sizes = [np.array([np.diff(view.extent)[::2] for view in views]) for _, views in rows]
    widest, highest = np.concatenate(sizes).max(axis=0)
    scale = min((WIDTH - left - right - gap * (columns - 1)) / columns / widest, (most - 0.8 * (columns - 1)) / highest)
    pitch = max(scale * widest, 2.4) + gap  # with room for a title
    heights = [max(scale * own[:, 1].max(), least) + top + bottom for own in sizes]
    page = np.array([left + columns * pitch - gap + right, sum(heights)])
    figure = Figure(figsize=tuple(page), dpi=DPI)
    for (layer, views), own, ceiling in zip(rows, sizes, page[1] - np.cumsum([0, *heights]), strict=False):
        for column, (view, size) in enumerate(zip(views, scale * own, strict=True)):
            corner = np.array([left + column * pitch, ceiling - top - size[1]])
            panel = figure.add_axes((*corner / page, *size / page))
            for axis, inches in zip((panel.xaxis, panel.yaxis), size * (1.1, 3), strict=True):
                axis.set_major_locator(few_ticks(most=int(np.clip(inches, 2, 10))))
                axis.get_major_formatter().set_useOffset(False)  # type: ignore[attr-defined]
                axis.get_major_formatter().set_scientific(False)  # type: ignore[attr-defined]
            _draw_layer(panel, scene, layer, view)
        colour_bar(panel, ScalarMappable(layer.norm, layer.colours), layer.plain, least_height=1.1)
    return figure


def frame(axes: Axes, plane: Plane, extent: Sequence[float], margin: float) -> None:
    left, right, bottom, top = extent
    width, height = right - left, top - bottom
    axes.set(xlabel=plane.labels[0], ylabel=plane.labels[1])
    axes.set(
        xlim=(left - margin * width, right + margin * width), ylim=(bottom - margin * height, top + margin * height)
    )
    axes.set_aspect("equal" if 1 / MOST_STRETCH <= height / width <= MOST_STRETCH else "auto")
    axes.spines[["top", "right"]].set_visible(False)


def _draw_layer(axes: Axes, scene: Scene, layer: Layer, view: View) -> None:
    image = view.of_cells(layer.values) if layer.in_cells else view.of_vertices(layer.values)
    image = layer.transform(image) if layer.transform else image
    placed = {"origin": "lower", "extent": view.extent, "interpolation": "nearest"}
    axes.imshow(image, cmap=layer.colours, norm=layer.norm, interpolation_stage="data", **placed)  # type: ignore[arg-type]
    if layer.faded and scene.site and scene.site.clarity is not None:
        fog = np.full((*image.shape, 4), [*to_rgb(FOG), 0.0])
        fog[..., 3] = THICKEST_FOG * np.nan_to_num(1 - view.of_vertices(scene.site.clarity).clip(0, 1))
        axes.imshow((255 * fog).astype(np.uint8), **placed)  # type: ignore[arg-type]
    if view.plane.oblique:
        axes.imshow(np.where(view.creases(), 1.0, np.nan), cmap=ListedColormap(["#aab0b8"]), **placed)  # type: ignore[arg-type]
        _draw_directions(axes, view.plane)
    elif layer.edges and len(view.cells) <= MOST_OUTLINED_CELLS:
        draw_segments(axes, view.edges(), color="#1c2733", linewidth=0.4 if len(view.cells) < 2000 else 0.2)
    if scene.dimension == 2:
        draw_boundary(axes, scene)
    if layer.sensors:
        draw_sensors(axes, scene, view.plane)
    if scene.survey is not None:
        draw_electrodes(axes, scene, view.plane)
    frame(axes, view.plane, view.extent, 0 if view.window else 0.08 if scene.sensors.tags else 0.02)
    if scene.site and scene.in_metres and not view.window:
        axes.set(xlabel=f"{view.plane.labels[0]} (m)", ylabel=f"{view.plane.labels[1]} (m)")
    if view.window:
        axes.set_aspect("auto")  # its panel has the true shape
    axes.set_title(", ".join(filter(None, [layer.title, view.plane.title])), pad=8 if view.window else None)


def draw_electrodes(axes: Axes, scene: Scene, plane: Plane) -> None:
    """An upright slice has those beside it, and any other view all."""
    assert scene.survey is not None
    points = scene.survey.in_view if scene.zoomed else scene.survey.electrodes
    if scene.zoomed and scene.solid and plane.basis[2, 2] == 0:
        distances = plane.distance(points)
        points = points[distances <= distances.min() + scene.survey.spacing / 4]
    size = float(np.clip(30 / len(scene.survey.electrodes) ** 0.5, 1.5, 4))
    axes.plot(*plane.project(points).T, "o", color="black", mec="white", mew=size / 10, ms=size, clip_on=False)


def _draw_directions(axes: Axes, plane: Plane) -> None:
    """Arrows along x, y and z take the place of the axes, which mean nothing in an oblique view."""
    axes.set_axis_off()
    for name, direction in zip(AXES, plane.project(np.eye(3)), strict=True):
        arrow = {"arrowstyle": "<-", "color": GREY, "shrinkA": 0, "shrinkB": 0}
        where = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "center", "va": "center"}
        axes.annotate(name, (-0.02, 0.02), tuple(32 * direction), arrowprops=arrow, **where)  # type: ignore[arg-type]


def draw_boundary(axes: Axes, scene: Scene) -> None:
    mesh = scene.run.mesh
    draw_segments(axes, mesh.vertices[mesh.facet_vertices(mesh.boundary)], color=GREY, linewidth=0.9)


def draw_sensors(axes: Axes, scene: Scene, plane: Plane) -> None:
    sensors, vertices = scene.sensors, scene.run.coarse_mesh.vertices
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    reach = NEAR * (high - low).max()
    size = float(np.clip(45 / max(len(sensors.points), 1) ** 0.5, 1.4, 4.5))
    marks = [(sensors.points, {"marker": "o", "markersize": size, "markerfacecolor": "white"})]
    if len(sensors.outlines):
        draw_segments(axes, sensors.outlines, color=RED, linewidth=2.2, solid_capstyle="butt")
    else:
        marks.append((sensors.centres, {"marker": "s", "markersize": 5, "markerfacecolor": RED}))
    for points, style in marks:
        near = plane.distance(points) <= reach
        for chosen, alpha in ((~near, 0.3), (near, 1.0)):
            places = np.unique(plane.project(points[chosen]), axis=0)
            if len(places):
                axes.plot(*places.T, ls="", mec="black", mew=size / 8, alpha=alpha, **style)  # type: ignore[arg-type]
    labelled = np.flatnonzero(plane.distance(sensors.centres) <= reach)
    for index in labelled[:: 1 if len(labelled) <= MOST_LABELS else -(-len(labelled) // SAMPLE_LABELS)]:
        outward = plane.project(sensors.centres[index] - (low + high) / 2)
        label(axes, str(sensors.tags[index]), plane.project(sensors.centres[index]), outward, RED)


def label(axes: Axes, text: str, point: Array, outward: Array, colour: str) -> None:
    shift = 9 * outward / (np.linalg.norm(outward) or 1)
    box = {"facecolor": "white", "alpha": 0.9, "linewidth": 0, "pad": 0.6}
    axes.annotate(
        text,
        tuple(point),
        tuple(shift),
        textcoords="offset points",
        ha="center",
        va="center",
        size=8,
        c=colour,
        bbox=box,
    )
