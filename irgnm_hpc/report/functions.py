"""Unknown series and laws, with their error bands."""

from typing import Any

import numpy as np

from ..method.history import UNNAMED
from ..method.spline import Spline
from .canvas import BLUE, GREY, Drawing, panels
from .scene import Scene

DEVIATIONS = 1.96
MARGIN = 0.15  # of the range that a law is seen over: how much more is drawn on either side


def entries(scene: Scene) -> dict[str, dict[str, Any]]:
    """The summary's, or for a run that has not ended, what its checkpoint tells."""
    if "functions" in scene.summary:
        return scene.summary["functions"]
    found = {}
    for name, stored in scene.history.get("curves", {}).items():
        spline, argument = Spline.restored(stored), scene.run.record["curves"][name]
        points = spline.knots.halved().with_middles
        found[name] = {"argument": argument, "knots": stored["knots"], "points": points, "value": spline.at(points)}
    return found


def curves(scene: Scene) -> Drawing | None:
    if not (found := entries(scene)):
        return None
    figure, axes = panels(len(found), 1, height=2.6, width=6)
    for panel, (name, own) in zip(axes, found.items(), strict=True):
        _draw(panel, own)
        panel.set(title="The parameter" if name == UNNAMED else name, xlabel=own["argument"])
    caption = "The ticks along the bottom are the knots that the run chose."
    if any(own.get("std") for own in found.values()):
        caption += " At each single point, the band holds the truth with a probability of 95%."
    if any(own.get("seen") for own in found.values()):
        caption += " No state reaches the grey parts, so there a law is only extrapolated."
    return Drawing(figure, caption)


def _draw(panel: Any, entry: dict[str, Any]) -> None:
    points, value = np.array(entry["points"]), np.array(entry["value"], dtype=float)
    left, right = low, high = points[[0, -1]]
    if (seen := entry.get("seen")) and max(seen[0], left) < min(seen[1], right):
        low, high = max(seen[0], left), min(seen[1], right)
        left, right = max(left, low - MARGIN * (high - low)), min(right, high + MARGIN * (high - low))
        for unseen in ((left, low), (high, right)):
            panel.axvspan(*unseen, color=GREY, alpha=0.15, linewidth=0)
    shown = slice(max(np.searchsorted(points, left) - 1, 0), np.searchsorted(points, right) + 1)
    if entry.get("std"):
        width = DEVIATIONS * np.array(entry["std"], dtype=float)
        edges = (value - width)[shown], (value + width)[shown]
        panel.fill_between(points[shown], *edges, color=BLUE, alpha=0.25, linewidth=0, label="95% band")
    panel.plot(points[shown], value[shown], color=BLUE, label="answer")
    if entry.get("truth"):
        panel.plot(points[shown], entry["truth"][shown], "--", color="black", linewidth=1, label="truth")
    panel.plot(entry["knots"], np.full(len(entry["knots"]), 0.015), "|", c=GREY, transform=panel.get_xaxis_transform())
    panel.set_xlim(left, right)
    panel.legend()
