"""Figures of fields in space: the parameter, its uncertainty, the meshes and the error indicators."""

from math import factorial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from ..geometry import Array, measures
from .canvas import BLUE, CLIPPED, Drawing, draw_segments, few_ticks, log_scale, panels, plain_log_ticks
from .layers import Layer, draw_boundary, draw_electrodes, draw_sensors, figure_of, frame, label
from .scene import Scene
from .site import DEPTH_SLICES, FADING
from .views import Plane, View
from .wording import number

_INDICATOR_RANGE = 1e4


def parameter(scene: Scene) -> Drawing:
    run = scene.run
    found, truth = run.at_vertices["parameter"], run.at_vertices.get("truth", run.in_cells.get("truth"))
    title = f"Parameter {scene.name or 'q'}" if scene.exponential is None else scene.exponential.title
    title += "" if scene.steps else " at the start"
    if _is_curve(scene):
        return _parameter_curve(scene, title, found, truth)
    if scene.site or scene.exponential:
        return _parameter_where_seen(scene, title, found, truth)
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
    return Drawing(figure_of(scene, layers), " ".join(filter(None, caption)))


def _parameter_where_seen(scene: Scene, title: str, found: Array, truth: Array | None) -> Drawing:
    """As its exponential if that has a name, and with the colours spent on what the data see."""
    views, site, shown = scene.parameter_views, scene.site, scene.exponential
    seen = _pixels(views, found, site.clarity if site else None)
    scale = ScalarMappable(_linear(seen))
    if shown:
        scale = log_scale(shown(seen), about_one=shown.earlier is not None)
        scale.set_cmap(scale.cmap if site else "viridis")
    style = {"norm": scale.norm, "colours": scale.cmap, "transform": shown, "plain": True}
    layers = [Layer(title, views, found, sensors=True, faded=True, **style)]  # type: ignore[arg-type]
    caption = [_where(scene), _electrodes(scene), scene.sensors.legend()]
    if shown and shown.earlier is not None:
        caption.append("The ratio is of the later to the earlier: blue has fallen, and red has risen.")
    if site and site.coverage is None:
        faded = "Nothing is faded" if site.clarity is None else "The picture fades with the depth alone"
        caption.append(f"{faded}, since this run has stored no sensitivity. Distrust its edges too.")
    elif site:
        caption.append("The picture fades to grey where the data say little.")
    if shown:
        caption.append(f"The colour scale is logarithmic; up to {CLIPPED:.1%} of the clear part lies beyond each end.")
    if truth is not None:
        layers.append(Layer("Truth", views, truth, in_cells="truth" in scene.run.in_cells, **style))  # type: ignore[arg-type]
        means = ", and is shown by its mean in each cell" if layers[-1].in_cells else ""
        caption.append(f"The truth has the same colour scale{means}.")
    return Drawing(figure_of(scene, layers), " ".join(filter(None, caption)))


def _pixels(views: list[View], values: Array, clarity: Array | None = None) -> Array:
    """The values in these views; with a `clarity`, those that are less than half faded if there are any."""
    pixels = np.concatenate([view.of_vertices(values).ravel() for view in views])
    if clarity is not None:
        clear = np.concatenate([view.of_vertices(clarity).ravel() for view in views]) >= 0.5
        pixels = pixels[clear] if clear.any() else pixels
    return pixels[np.isfinite(pixels)]


def _electrodes(scene: Scene) -> str:
    if scene.survey is None:
        return ""
    near = ": all on a depth slice, and the nearest on a section" if scene.zoomed and scene.solid else ""
    return f"Black dots mark the {len(scene.survey.electrodes):,} electrodes{near}."


def _fewer(scene: Scene, views: list[View]) -> list[View]:
    """Of a 3D survey's, a shallow slice and a section serve all but the answer."""
    return [views[1], views[DEPTH_SLICES]] if scene.zoomed and scene.solid else views


def uncertainty(scene: Scene) -> Drawing | None:
    fields = {name: scene.run.at_vertices[name] for name in ("resolution", "std") if name in scene.run.at_vertices}
    coverage = scene.site.coverage if scene.site else None
    if not fields and coverage is None:
        return None
    whose = f" of {scene.name}" if scene.name else ""
    titles = {"resolution": f"Resolution{whose}", "std": f"Standard deviation{whose}"}
    meanings = {
        "resolution": "The resolution is the share of the prior's variance that the data remove: near 1 the data "
        "decide the answer, and near 0 it only repeats the prior.",
        "std": "The standard deviation is in the parameter's units.",
    }
    if scene.exponential:
        meanings["std"] = "The standard deviation is that of the logarithm, so 0.1 is about 10%."
    caption = " ".join(meanings[name] for name in fields)
    if _is_curve(scene):
        figure, axes = panels(1, len(fields), width=5.5)
        for panel, (name, values) in zip(axes, fields.items(), strict=True):
            _draw_curve(panel, scene, values, color=BLUE)
            panel.set(title=titles[name], ylim=(0, 1.02 if name == "resolution" else None))
        return Drawing(figure, caption)
    layers, views = [], _fewer(scene, scene.parameter_views)
    if scene.site and coverage is not None:
        full = scene.site.full_coverage
        scale = LogNorm(full / FADING**2, full * FADING**2)
        layers.append(
            Layer(f"Coverage{whose}", views, np.log(coverage), scale, "cividis", transform=np.exp, plain=True)
        )
        caption = (
            "The coverage is how far the readings move, in units of the noise, if q changes by 1 in a block as wide as "
            f"it is far from the electrodes. The answer fades as it falls from {full:,.0f} to {full / FADING:,.0f}. "
            + caption
        ).strip()
    for name, values in fields.items():
        values_shown = values[scene.shown]
        norm, colours = _linear(values_shown), "magma_r"
        if name == "resolution":
            # Where all is well resolved, the whole scale would hide which places are less so.
            norm, colours = Normalize(min(np.floor(10 * np.nanmin(values_shown)) / 10, 0.9), 1), "cividis"
            caption += f" The resolution's colours start at {norm.vmin:g}." if norm.vmin else ""
        layers.append(Layer(titles[name], views, values, norm, colours, sensors=True))
    return Drawing(figure_of(scene, layers), caption)


def meshes(scene: Scene) -> Drawing:
    first, last = scene.run.coarse_mesh, scene.run.mesh
    shown = [("Mesh", scene.views, scene.cell_measures)]
    if len(first.cells) != len(last.cells):
        shown = [
            ("First mesh", scene.views_of(first), measures(first.vertices, first.cells)),
            ("Last mesh", scene.views, scene.cell_measures),
        ]
    sizes = [(volumes * factorial(scene.dimension)) ** (1 / scene.dimension) for _, _, volumes in shown]
    shown = [(title, _fewer(scene, views), volumes) for title, views, volumes in shown]
    in_view = sizes
    if scene.zoomed:
        in_view = [size[view.shown_cells] for (_, views, _), size in zip(shown, sizes, strict=True) for view in views]
    norm = LogNorm(np.concatenate(in_view).min() / 1.6, np.concatenate(in_view).max() * 1.6)
    colours = ListedColormap(colormaps["Blues"](np.linspace(0.7, 0, 128)))
    layers = [
        Layer(title, views, size, norm, colours, in_cells=True, edges=True)
        for (title, views, _), size in zip(shown, sizes, strict=True)
    ]
    caption = f"The mesh has {len(last.cells):,} cells, and was not refined."
    if len(layers) > 1:
        caption = f"The mesh grew from {len(first.cells):,} to {len(last.cells):,} cells."
    caption += " Colour gives the cells' width."
    if scene.zoomed:
        caption += f" This is the part near the electrodes: the whole is {number(np.ptp(last.vertices[:, 0]))} wide."
    if scene.solid:
        caption += " A slice meets some cells near a corner, where they look smaller than they are."
    return Drawing(figure_of(scene, layers), caption)


def indicators(scene: Scene) -> Drawing | None:
    layers = []
    for name, values in scene.run.in_cells.items():
        sizes = np.abs(values)
        if not name.endswith("truth") and (largest := sizes[np.isfinite(sizes)].max(initial=0)):
            norm = LogNorm(largest / _INDICATOR_RANGE, largest)
            floored = sizes.clip(min=largest / _INDICATOR_RANGE)
            layers.append(Layer(name, _fewer(scene, scene.views), floored, norm, "magma_r", in_cells=True))
    if not layers:
        return None
    caption = "The size of each cell's share in the estimated errors. The next refinement would go to the dark cells."
    caption += " Only the part near the electrodes is shown." if scene.zoomed else ""
    return Drawing(figure_of(scene, layers), caption)


def _is_curve(scene: Scene) -> bool:
    return scene.support.shape[1] == 2


def _where(scene: Scene) -> str:
    if scene.zoomed:
        slices = "Slices at fixed depths below the surface, and two sections through the strongest anomaly. "
        return f"{slices if scene.solid else ''}Lengths are to scale."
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


def _draw_curve(axes: Axes, scene: Scene, values: Array, **style: object) -> None:
    curve = scene.curve
    positions = np.concatenate([np.append(positions, np.nan) for positions in curve.positions])
    heights = np.concatenate([np.append(values[piece], np.nan) for piece in curve.pieces])
    axes.plot(positions, heights, **style)  # type: ignore[arg-type]
    axes.set_xlabel(curve.axis or "distance along the boundary")


def _parameter_curve(scene: Scene, title: str, found: Array, truth: Array | None) -> Drawing:
    figure, (graph, plan) = panels(1, 2, height=3.2)
    curve, vertices = scene.curve, scene.run.mesh.vertices
    shown = scene.exponential or (lambda q: q)
    _draw_curve(graph, scene, shown(found), color=BLUE, linewidth=2, label="found")
    caption = "The parameter along its boundary, which the plan on the right shows in blue."
    if truth is not None:
        _draw_curve(graph, scene, shown(truth), color="black", linestyle="--", label="truth")
    if (std := scene.run.at_vertices.get("std")) is not None:
        for i, (piece, positions) in enumerate(zip(curve.pieces, curve.positions, strict=True)):
            low, high = shown(found - 2 * std)[piece], shown(found + 2 * std)[piece]
            graph.fill_between(
                positions, low, high, color=BLUE, alpha=0.15, lw=0, label="" if i else "± 2 std of a local average"
            )
    if scene.exponential:
        graph.set_yscale("log")
        plain_log_ticks(graph.yaxis, *graph.get_ylim())
    graph.set_title(title)
    graph.legend()

    plane = Plane(np.eye(2), ("x", "y"))
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    draw_boundary(plan, scene)
    draw_segments(plan, vertices[scene.support], color=BLUE, linewidth=5)
    draw_sensors(plan, scene, plane)
    if scene.survey is not None:
        draw_electrodes(plan, scene, plane)
    if curve.axis is None:
        caption += " Blue numbers there give the distance along it."
        for distance in few_ticks().tick_values(0, curve.positions[-1][-1]):
            for piece, positions in zip(curve.pieces, curve.positions, strict=True):
                if positions[0] <= distance < positions[-1] * (1 - 1e-9):
                    point = np.array([np.interp(distance, positions, values) for values in vertices[piece].T])
                    plan.plot(*point, marker="D", color=BLUE, markeredgecolor="white", markersize=6)
                    label(plan, f"{distance:g}", point, point - (low + high) / 2, BLUE)
    frame(plan, plane, (low[0], high[0], low[1], high[1]), 0.08)
    plan.set_title("The boundary and the sensors")
    return Drawing(figure, " ".join(filter(None, [caption, _electrodes(scene), scene.sensors.legend()])))
