"""Figures of fields in one dimension, as graphs over x."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..geometry import Array, measures
from ..results.stored import StoredMesh
from .canvas import BLUE, GREY, ORANGE, Drawing, logarithmic, panels, plain_log_ticks
from .scene import Scene

_INDICATOR_RANGE = 1e4
_LONG = 30  # a line this many times as long as its sensors reach is drawn on a logarithmic axis


def parameter(scene: Scene) -> Drawing:
    run, shown = scene.run, scene.exponential or (lambda q: q)
    x, found = _along(run.mesh, run.at_vertices["parameter"])
    figure, (axes,) = panels(1, 1, height=3.2)
    axes.plot(x, shown(found), color=BLUE, linewidth=2, label="found")
    caption = "The parameter along the line."
    if "truth" in run.in_cells:
        axes.plot(*_by_cell(run.mesh, shown(run.in_cells["truth"])), color="black", linestyle="--", label="truth")
        caption += " The truth is shown by its mean in each cell."
    if "std" in run.at_vertices:
        std = _along(run.mesh, run.at_vertices["std"])[1]
        band = shown(found - 2 * std), shown(found + 2 * std)
        axes.fill_between(x, *band, color=BLUE, alpha=0.15, lw=0, label="± 2 std of a local average")
    if scene.exponential:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis, *axes.get_ylim())
    title = f"Parameter {scene.name or 'q'}" if scene.exponential is None else scene.exponential.title
    _finish(axes, scene, title + ("" if scene.steps or scene.summary.get("constants") else " at the start"))
    axes.legend()
    return Drawing(figure, caption + _marks(scene))


def uncertainty(scene: Scene) -> Drawing | None:
    whose = f" of {scene.name}" if scene.name else ""
    titles = {"resolution": f"Resolution{whose}", "std": f"Standard deviation{whose}"}
    if not (names := [name for name in titles if name in scene.run.at_vertices]):
        return None
    figure, axes = panels(1, len(names), width=5.5)
    for panel, name in zip(axes, names, strict=True):
        panel.plot(*_along(scene.run.mesh, scene.run.at_vertices[name]), color=BLUE)
        panel.set_ylim(0, 1.02 if name == "resolution" else None)
        _finish(panel, scene, titles[name])
    caption = (
        "The resolution is the share of the prior's variance that the data remove: near 1 the data decide the answer, "
        "and near 0 it only repeats the prior."
    )
    return Drawing(figure, caption + " The standard deviation is that of q." * ("std" in names) + _marks(scene))


def meshes(scene: Scene) -> Drawing:
    first, last = scene.run.coarse_mesh, scene.run.mesh
    figure, (axes,) = panels(1, 1, height=2)
    logarithmic(axes, measures(first.vertices, first.cells), scene.cell_measures)
    for mesh, name, colour in ((first, "first mesh", GREY), (last, "last mesh", BLUE)):
        axes.plot(*_by_cell(mesh, measures(mesh.vertices, mesh.cells)), color=colour, label=name)
    _finish(axes, scene, "Length of the cells")
    axes.legend()
    caption = f"The mesh has {len(last.cells):,} cells, and was not refined."
    if len(first.cells) != len(last.cells):
        caption = f"The mesh grew from {len(first.cells):,} to {len(last.cells):,} cells."
    return Drawing(figure, caption)


def indicators(scene: Scene) -> Drawing | None:
    sizes = {name: np.abs(own) for name, own in scene.run.in_cells.items() if not name.endswith("truth")}
    if not (sizes := {name: own for name, own in sizes.items() if np.nanmax(own, initial=0) > 0}):
        return None
    figure, axes = panels(1, len(sizes), width=5.5)
    for panel, (name, own) in zip(axes, sizes.items(), strict=True):
        logarithmic(panel, floored := own.clip(min=np.nanmax(own) / _INDICATOR_RANGE))
        panel.plot(*_by_cell(scene.run.mesh, floored), color=BLUE)
        _finish(panel, scene, name)
    return Drawing(
        figure, "The size of each cell's share in the estimated errors. The next refinement would go to the peaks."
    )


def _ends(mesh: StoredMesh) -> tuple[Array, Array]:
    """The cells from left to right, and the numbers of their left and right vertices."""
    x = mesh.vertices[mesh.cells, 0]
    order = np.argsort(x.mean(axis=1))
    return order, np.take_along_axis(mesh.cells, np.argsort(x, axis=1), axis=1)[order].ravel()


def _along(mesh: StoredMesh, at_vertices: Array) -> tuple[Array, Array]:
    ends = _ends(mesh)[1]
    return mesh.vertices[ends, 0], at_vertices[ends]


def _by_cell(mesh: StoredMesh, in_cells: Array) -> tuple[Array, Array]:
    order, ends = _ends(mesh)
    return mesh.vertices[ends, 0], in_cells[order].repeat(2)


def _finish(axes: Axes, scene: Scene, title: str) -> None:
    x, sensors = scene.run.mesh.vertices[:, 0], scene.sensors.points[:, 0]
    style: dict[str, Any] = {"color": ORANGE, "transform": axes.get_xaxis_transform(), "clip_on": False}
    axes.plot(sensors, 0 * sensors, "^", markersize=6, **style)
    if x.min() >= 0 and 0 < _LONG * (reach := sensors.max(initial=0)) < x.max():  # as around a well
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(reach / 10)))
        axes.xaxis.set_major_formatter("{x:g}")
    axes.set(title=title, xlabel="x", xlim=(x.min(), x.max()))


def _marks(scene: Scene) -> str:
    return " Triangles on the axis mark the sensors." if len(scene.sensors.points) else ""
