"""Figures of fields in space: the parameter, its uncertainty, the meshes and the error indicators."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from ..geometry import AXES, Array, measures
from .canvas import BLUE, GREY, RED, Drawing, draw_segments, few_ticks, log_ticks, panels
from .scene import Scene
from .views import MOST_STRETCH, Plane, View

MOST_OUTLINED_CELLS = 20_000
MOST_LABELS = 40
SAMPLE_LABELS = 10  # where there are more, since they would hide the map
NEAR = 0.05  # of the domain's size: a sensor this close to a slice counts as on it
_INDICATOR_RANGE = 1e4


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


def parameter(scene: Scene) -> Drawing:
    run = scene.run
    found, truth = run.at_vertices["parameter"], run.at_vertices.get("truth", run.in_cells.get("truth"))
    title = f"Parameter {scene.name or 'q'}" + ("" if scene.steps else " at the start")
    if _is_curve(scene):
        return _parameter_curve(scene, title, found, truth)
    views = scene.parameter_views
    shared = truth is not None and _comparable(found, truth)
    norm = _linear(found, truth) if truth is not None and shared else _linear(found)
    layers = [Layer(title, views, found, norm, sensors=True)]
    caption = [_where(scene), scene.sensors.legend()]
    if views[0].plane.oblique:
        caption.append("They show through the surface.")
    elif scene.dimension == 3:
        caption.append("Those far from the plane are projected onto it, and faint.")
    if truth is not None:
        layers.append(
            Layer("Truth", views, truth, norm if shared else _linear(truth), in_cells="truth" in run.in_cells)
        )
        means = ", and is shown by its mean in each cell" if layers[-1].in_cells else ""
        caption.append(f"The truth has {'the same' if shared else 'its own'} colour scale{means}.")
    return Drawing(_figure(scene, layers), " ".join(filter(None, caption)))


def uncertainty(scene: Scene) -> Drawing | None:
    fields = {name: scene.run.at_vertices[name] for name in ("resolution", "std") if name in scene.run.at_vertices}
    if not fields:
        return None
    whose = f" of {scene.name}" if scene.name else ""
    titles = {"resolution": f"Resolution{whose}", "std": f"Standard deviation{whose}"}
    meanings = {
        "resolution": "The resolution is the share of the prior's variance that the data remove: near 1 the data "
        "decide the answer, and near 0 it only repeats the prior.",
        "std": "The standard deviation is in the parameter's units.",
    }
    caption = " ".join(meanings[name] for name in fields)
    if _is_curve(scene):
        figure, axes = panels(1, len(fields), width=5.5)
        for panel, (name, values) in zip(axes, fields.items(), strict=True):
            _draw_curve(panel, scene, values, color=BLUE)
            panel.set(title=titles[name], ylim=(0, 1.02 if name == "resolution" else None))
        return Drawing(figure, caption)
    layers = []
    for name, values in fields.items():
        norm, colours = _linear(values), "magma_r"
        if name == "resolution":
            # Where all is well resolved, the whole scale would hide which places are less so.
            norm, colours = Normalize(min(np.floor(10 * np.nanmin(values)) / 10, 0.9), 1), "cividis"
            caption += f" The resolution's colours start at {norm.vmin:g}." if norm.vmin else ""
        layers.append(Layer(titles[name], scene.parameter_views, values, norm, colours, sensors=True))
    return Drawing(_figure(scene, layers), caption)


def meshes(scene: Scene) -> Drawing:
    first, last = scene.run.coarse_mesh, scene.run.mesh
    shown = [("Mesh", scene.views, scene.cell_measures)]
    if len(first.cells) != len(last.cells):
        shown = [
            ("First mesh", scene.views_of(first), measures(first.vertices, first.cells)),
            ("Last mesh", scene.views, scene.cell_measures),
        ]
    sizes = [(volumes * factorial(scene.dimension)) ** (1 / scene.dimension) for _, _, volumes in shown]
    norm = LogNorm(min(map(np.min, sizes)) / 1.6, max(map(np.max, sizes)) * 1.6)
    colours = ListedColormap(colormaps["Blues"](np.linspace(0.7, 0, 128)))
    layers = [
        Layer(title, views, size, norm, colours, in_cells=True, edges=True)
        for (title, views, _), size in zip(shown, sizes, strict=True)
    ]
    caption = f"The mesh has {len(last.cells):,} cells, and was not refined."
    if len(layers) > 1:
        caption = f"The mesh grew from {len(first.cells):,} to {len(last.cells):,} cells."
    caption += " Colour gives the cells' width."
    if scene.solid:
        caption += " A slice meets some cells near a corner, where they look smaller than they are."
    return Drawing(_figure(scene, layers), caption)


def indicators(scene: Scene) -> Drawing | None:
    layers = []
    for name, values in scene.run.in_cells.items():
        sizes = np.abs(values)
        if not name.endswith("truth") and (largest := sizes[np.isfinite(sizes)].max(initial=0)):
            norm = LogNorm(largest / _INDICATOR_RANGE, largest)
            layers.append(
                Layer(name, scene.views, sizes.clip(min=largest / _INDICATOR_RANGE), norm, "magma_r", in_cells=True)
            )
    if not layers:
        return None
    caption = "The size of each cell's share in the estimated errors. The next refinement would go to the dark cells."
    return Drawing(_figure(scene, layers), caption)


def _is_curve(scene: Scene) -> bool:
    return scene.support.shape[1] == 2


def _where(scene: Scene) -> str:
    if scene.parameter_views[0].plane.oblique:
        return "The surface on which the parameter lives, from two opposite sides. solution.pvd has any hidden parts."
    if scene.on_boundary:
        return "The surface on which the parameter lives, face on."
    if scene.solid and scene.steps:
        return "Three slices through the place where the parameter is farthest from its mean."
    return "Three slices." if scene.solid else ""


def _comparable(found: Array, truth: Array) -> bool:
    """Whether a common colour scale would leave the features of both visible."""
    *widths, common = (np.nanmax(values) - np.nanmin(values) for values in (found, truth, np.append(found, truth)))
    return all(width == 0 or common <= 10 * width for width in widths)


def _linear(*fields: Array) -> Normalize:
    values = np.concatenate([field[np.isfinite(field)] for field in fields])
    low, high = values.min(), values.max()
    margin = (0.1 * abs(high) or 1) if high - low <= 1e-9 * abs(high) else 0
    return Normalize(low - margin, high + margin)


def _figure(scene: Scene, layers: Sequence[Layer]) -> Figure:
    """Layers with one view stand side by side; otherwise each has a row."""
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
        _colour_bar(panel, ScalarMappable(layer.norm, layer.colours))
    for spare in axes:
        spare.remove()
    return figure


def _colour_bar(axes: Axes, scale: ScalarMappable) -> None:
    figure, box = axes.figure, axes.get_position()
    inch = figure.dpi / figure.bbox.width
    bar = figure.colorbar(scale, cax=figure.add_axes((box.x1 + 0.1 * inch, box.y0, 0.13 * inch, box.height)))
    if isinstance(scale.norm, LogNorm):
        log_ticks(bar.ax.yaxis, *scale.get_clim())
    else:
        bar.ax.yaxis.set_major_locator(few_ticks())
        bar.ax.yaxis.set_offset_position("left")


def _frame(axes: Axes, plane: Plane, extent: Sequence[float], margin: float) -> None:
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
    placed = {"origin": "lower", "extent": view.extent, "interpolation": "nearest"}
    axes.imshow(image, cmap=layer.colours, norm=layer.norm, interpolation_stage="data", **placed)  # type: ignore[arg-type]
    if view.plane.oblique:
        axes.imshow(np.where(view.creases(), 1.0, np.nan), cmap=ListedColormap(["#aab0b8"]), **placed)  # type: ignore[arg-type]
        _draw_directions(axes, view.plane)
    elif layer.edges and len(view.cells) <= MOST_OUTLINED_CELLS:
        draw_segments(axes, view.edges(), color="#1c2733", linewidth=0.4 if len(view.cells) < 2000 else 0.2)
    if scene.dimension == 2:
        _draw_boundary(axes, scene)
    if layer.sensors:
        _draw_sensors(axes, scene, view.plane)
    _frame(axes, view.plane, view.extent, 0.08 if scene.sensors.tags else 0.02)
    axes.set_title(", ".join(filter(None, [layer.title, view.plane.title])))


def _draw_directions(axes: Axes, plane: Plane) -> None:
    """Arrows along x, y and z take the place of the axes, which mean nothing in an oblique view."""
    axes.set_axis_off()
    for name, direction in zip(AXES, plane.project(np.eye(3)), strict=True):
        arrow = {"arrowstyle": "<-", "color": GREY, "shrinkA": 0, "shrinkB": 0}
        where = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "center", "va": "center"}
        axes.annotate(name, (-0.02, 0.02), tuple(32 * direction), arrowprops=arrow, **where)  # type: ignore[arg-type]


def _draw_boundary(axes: Axes, scene: Scene) -> None:
    mesh = scene.run.mesh
    draw_segments(axes, mesh.vertices[mesh.facet_vertices(mesh.boundary)], color=GREY, linewidth=0.9)


def _draw_sensors(axes: Axes, scene: Scene, plane: Plane) -> None:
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
        _label(axes, str(sensors.tags[index]), plane.project(sensors.centres[index]), outward, RED)


def _label(axes: Axes, text: str, point: Array, outward: Array, colour: str) -> None:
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


def _draw_curve(axes: Axes, scene: Scene, values: Array, **style: object) -> None:
    curve = scene.curve
    positions = np.concatenate([np.append(positions, np.nan) for positions in curve.positions])
    heights = np.concatenate([np.append(values[piece], np.nan) for piece in curve.pieces])
    axes.plot(positions, heights, **style)  # type: ignore[arg-type]
    axes.set_xlabel(curve.axis or "distance along the boundary")


def _parameter_curve(scene: Scene, title: str, found: Array, truth: Array | None) -> Drawing:
    figure, (graph, plan) = panels(1, 2, height=3.2)
    curve, vertices = scene.curve, scene.run.mesh.vertices
    _draw_curve(graph, scene, found, color=BLUE, linewidth=2, label="found")
    caption = "The parameter along its boundary, which the plan on the right shows in blue."
    if truth is not None:
        _draw_curve(graph, scene, truth, color="black", linestyle="--", label="truth")
    if (std := scene.run.at_vertices.get("std")) is not None:
        for i, (piece, positions) in enumerate(zip(curve.pieces, curve.positions, strict=True)):
            low, high = (found - 2 * std)[piece], (found + 2 * std)[piece]
            graph.fill_between(
                positions, low, high, color=BLUE, alpha=0.15, lw=0, label="" if i else "± 2 std of a local average"
            )
    graph.set_title(title)
    graph.legend()

    plane = Plane(np.eye(2), ("x", "y"))
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    _draw_boundary(plan, scene)
    draw_segments(plan, vertices[scene.support], color=BLUE, linewidth=5)
    _draw_sensors(plan, scene, plane)
    if curve.axis is None:
        caption += " Blue numbers there give the distance along it."
        for distance in few_ticks().tick_values(0, curve.positions[-1][-1]):
            for piece, positions in zip(curve.pieces, curve.positions, strict=True):
                if positions[0] <= distance < positions[-1] * (1 - 1e-9):
                    point = np.array([np.interp(distance, positions, values) for values in vertices[piece].T])
                    plan.plot(*point, marker="D", color=BLUE, markeredgecolor="white", markersize=6)
                    _label(plan, f"{distance:g}", point, point - (low + high) / 2, BLUE)
    _frame(plan, plane, (low[0], high[0], low[1], high[1]), 0.08)
    plan.set_title("The boundary and the sensors")
    return Drawing(figure, f"{caption} {scene.sensors.legend()}")
