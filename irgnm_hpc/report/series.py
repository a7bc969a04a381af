"""Figures over time: the measured and the fitted curves, and the time steps."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from ..geometry import Array, distinct_rows
from .canvas import BLUE, Drawing, log_ticks, logarithmic, panels
from .scene import Scene
from .sensors import place, thinned

MOST_PANELS, MOST_CURVES, MOST_DOTS = 6, 20, 200
WIDE_RANGE = 30  # times that span this factor get a logarithmic axis


def curves(scene: Scene) -> Drawing | None:
    readings = scene.run.readings
    if "times" not in readings:
        return None
    times, series, values = readings["times"], readings["series"], readings["values"]
    fitted = values + readings["residuals"] * readings["sigma"] if "residuals" in readings else None
    panel_numbers = distinct_rows(kinds := _kinds(scene))[1]
    count = min(panel_numbers.max() + 1, MOST_PANELS)
    figure, axes = panels(-(-count // 3), min(count, 3), height=2.9, width=7)
    shown = 0
    for number, panel in enumerate(axes[:count]):
        own = np.unique(series[panel_numbers == number])
        for colour, one in enumerate(own[thinned(len(own), MOST_CURVES)]):
            chosen = np.flatnonzero(series == one)
            chosen = chosen[np.argsort(times[chosen])]
            style: dict[str, Any] = {"color": colormaps["tab20"](colour)}
            dots = chosen[thinned(len(chosen), MOST_DOTS)]
            panel.plot(
                times[dots], values[dots], "o", markersize=2.8, label=place(scene.run, chosen[0], short=True), **style
            )
            if fitted is not None:
                panel.plot(times[chosen], fitted[chosen], "-" if len(chosen) > 1 else "_", linewidth=1, **style)
            shown += 1
        kind = kinds[np.argmax(panel_numbers == number)]
        names = zip(("experiment", "component"), kind, kinds.max(axis=0), strict=False)
        words = [_quantities(scene)[kind[2]], *(f"{name} {value}" for name, value, varies in names if varies)]
        panel.set(title=", ".join(filter(None, words)) or "Readings", xlabel="t")
        if _is_geometric(times):
            panel.set_xscale("log")
            log_ticks(panel.xaxis, times.min(), times.max())
        if len(own) <= 6:
            panel.legend()
    for spare in axes[count:]:
        spare.remove()
    caption = "Dots are the measurements, in one colour for each sensor."
    caption += "" if fitted is None else " Lines join the fitted values at the same times."
    return Drawing(
        figure, caption + (f" These are {shown} of {series.max() + 1:,} series." if shown <= series.max() else "")
    )


def _kinds(scene: Scene) -> Array:
    """Each reading's experiment and component, and the number of its quantity."""
    columns = [
        [group.get(name, 0 * group.get("a", 0)) for group in scene.run.sensors] for name in ("experiment", "component")
    ]
    names = _quantities(scene)
    columns.append([names.index(name) + 0 * own for name, own in zip(names, columns[0], strict=True)])
    return np.column_stack([np.concatenate(column) for column in columns])


def _quantities(scene: Scene) -> list[str]:
    return [group.get("quantity", "") for group in scene.run.sensors]


def _is_geometric(times: Array) -> bool:
    distinct = np.unique(times)
    return bool(distinct[-1] >= WIDE_RANGE * distinct[0] > 0 and np.median(distinct) < distinct[-1] / 4)


def time_steps(scene: Scene) -> Drawing | None:
    if not len(nodes := np.array(scene.history["time_nodes"])):
        return None
    figure, (axes,) = panels(1, 1, height=1.8)
    logarithmic(axes, np.diff(nodes))
    axes.stairs(np.diff(nodes), nodes, baseline=None, color=BLUE)
    axes.set(title="Length of the time steps", xlabel="t")
    return Drawing(figure, f"The run ended with {len(nodes) - 1:,} time steps, of three stages each.")
