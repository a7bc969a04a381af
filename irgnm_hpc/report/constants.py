"""The unknowns that are numbers: their error bars and their correlations."""

import numpy as np

from ..method.history import OFFSETS
from ..words import combination, constant, power, typeset
from .canvas import Drawing, panels
from .scene import Scene
from .sensors import place

MOST_ROWS, MOST_CORRELATED, MOST_WRITTEN = 200, 30, 10
STRONG = 0.9  # beyond this correlation, the data tell little more than one combination of the two


def table(scene: Scene) -> list[tuple[str, str, str]]:
    """Each one's name, its value with its error bar, and a remark. The combinations that the data decide follow."""
    rows = []
    for name, own in list(scene.summary.get("constants", {}).items())[:MOST_ROWS]:
        remark = "held at its prior" if own["std"] == 0 else typeset(power(name, own))
        if name.startswith(f"{OFFSETS}["):
            first = int(np.argmax(scene.run.readings["offset"] == int(name[len(OFFSETS) + 1 : -1])))
            remark = f"its first reading is at {place(scene.run, first)}"
        rows.append((name, typeset(constant(own)), remark))
    for own in scene.summary.get("combinations", [])[:MOST_ROWS]:
        name = combination(own["weights"])
        remark = "; ".join(filter(None, ["the data decide this combination", power(name, own)]))
        rows.append((typeset(name), typeset(constant(own)), typeset(remark)))
    return rows


def correlations(scene: Scene) -> Drawing | None:
    found = scene.summary.get("correlations")
    if not found or len(found["names"]) < 2:
        return None
    names = found["names"][:MOST_CORRELATED]
    matrix, side = np.array(found["matrix"], dtype=float)[: len(names), : len(names)], min(1.5 + 0.35 * len(names), 6)
    figure, (axes,) = panels(1, 1, height=side, width=side, right=1.4)
    axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    axes.set_xticks(range(len(names)), map(str, range(1, len(names) + 1)))
    axes.set_yticks(range(len(names)), [f"{number}: {name}" for number, name in enumerate(names, 1)])
    axes.yaxis.tick_right()
    axes.set_title("Correlations")
    for (row, column), value in np.ndenumerate(matrix) if len(names) <= MOST_WRITTEN else ():
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", c="white" if abs(value) > 0.6 else "black")
    caption = f"The correlations of the constants' errors, from blue for −1 to red for 1. Beyond ±{STRONG}, "
    return Drawing(figure, caption + "the data decide a combination of the two far better than either.")
