"""What all figures share: their style and layout.

Panels are placed by hand and ticks are labelled without mathtext, since automatic layout and mathtext together would
triple the report's time.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ..geometry import Array

BLUE, ORANGE, RED, GREY, PALE = "#1f5fa8", "#d9820b", "#c62828", "#555b63", "#dfe9f5"
WIDTH = 10.5  # inches, which the page shows at 100 pixels each
DPI = 120
CLIPPED = 0.003  # the share of values beyond each end of a logarithmic colour scale

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "text.parse_math": False,
    "text.hinting": "none",
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-4, 6),
    "lines.markersize": 4,
    "lines.linewidth": 1.4,
    "legend.fontsize": 8.5,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.85,
    "agg.path.chunksize": 10_000,
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Drawing:
    figure: Figure
    caption: str


@contextmanager
def styled() -> Iterator[None]:
    """Our style instead of the user's, which is back afterwards."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


def panels(
    rows: int, columns: int, *, height: float = 2.5, width: float | None = None, gap: float = 0.85, right: float = 0.15
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row. Lengths are in inches; by default the panels fill the page's width."""
    left, top, bottom = 0.8, 0.35, 0.55
    margins = left + (columns - 1) * gap + right
    width = min(width or WIDTH, (WIDTH - margins) / columns)
    size = margins + columns * width, rows * (top + height + bottom)
    figure = Figure(figsize=size, dpi=DPI)
    corners = [
        (left + j * (width + gap), size[1] - i * (top + height + bottom) - top - height)
        for i in range(rows)
        for j in range(columns)
    ]
    axes = [figure.add_axes((x / size[0], y / size[1], width / size[0], height / size[1])) for x, y in corners]
    for panel in axes:
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(few_ticks())
    return figure, axes


def few_ticks(whole: bool = False, most: int = 6) -> MaxNLocator:
    return MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1 if whole else 2)


def _short(value: float, _position: int | None = None) -> str:
    if 1e-3 <= value < 1e5:
        return f"{value:,.6g}"
    digits, exponent = f"{value:.2e}".split("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}×"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def log_ticks(axis: Axis, low: float, high: float) -> None:
    axis.set_major_locator(LogLocator(subs=(1,) if high > 60 * low else (1, 2, 5), numticks=7))
    axis.set_major_formatter(FuncFormatter(_short))
    axis.set_minor_locator(NullLocator())


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """With numbers such as 0.5 and 20,000, and enough of them on a narrow range."""
    decades = np.log10(high / low)
    steps = (1,) if decades > 3.2 else (1, 3) if decades > 2 else (1, 2, 5) if decades > 1.1 else (1, 1.5, 2, 3, 5, 7)
    ticks = (LogLocator(subs=steps, numticks=8) if decades > 0.45 else few_ticks(most=7)).tick_values(low, high)
    axis.set_major_locator(FixedLocator([tick for tick in ticks if low <= tick <= high]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.8g}" if 1e-4 <= value < 1e7 else _short(value)))
    axis.set_minor_locator(NullLocator())


def log_scale(values: Array, about_one: bool = False) -> ScalarMappable:
    """For positive values: the rainbow of resistivity sections, or for ratios from blue through white at 1 to red."""
    low, high = np.quantile(values, [CLIPPED, 1 - CLIPPED])
    if about_one:
        reach = max(high, 1 / low, 1.05)
        return ScalarMappable(LogNorm(1 / reach, reach), "RdBu_r")
    margin = max(1.1 * (low / high) ** 0.5, 1)
    return ScalarMappable(LogNorm(low / margin, high * margin), "turbo")


def colour_bar(axes: Axes, scale: ScalarMappable, plain: bool = False, least_height: float = 0.0) -> None:
    """To the right of a panel, with the panel's height or at least this many inches."""
    figure, box = axes.figure, axes.get_position()
    inch, height = figure.dpi / figure.bbox.width, max(box.height, least_height * figure.dpi / figure.bbox.height)
    place = box.x1 + 0.1 * inch, box.y0 - (height - box.height) / 2, 0.13 * inch, height
    bar = figure.colorbar(scale, cax=figure.add_axes(place))
    if isinstance(scale.norm, LogNorm):
        (plain_log_ticks if plain else log_ticks)(bar.ax.yaxis, *scale.get_clim())
    else:
        bar.ax.yaxis.set_major_locator(few_ticks())
        bar.ax.yaxis.set_offset_position("left")


def logarithmic(axes: Axes, *shown: Any) -> None:
    """Give the vertical axis a logarithmic scale that covers the positive ones of these values."""
    values = np.concatenate([np.ravel(part) for part in shown]).astype(float)
    values = values[np.isfinite(values) & (values > 0)]
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    margin = max(10 ** (0.06 * (np.log10(high) - np.log10(low))), 1.6)
    axes.set_ylim(low / margin, high * margin)
    axes.set_yscale("log", nonpositive="mask")
    log_ticks(axes.yaxis, low / margin, high * margin)


def draw_segments(axes: Axes, segments: Array, **style: Any) -> None:
    """As one broken line, which is far quicker than a collection."""
    points = np.concatenate([segments, np.full((len(segments), 1, 2), np.nan)], axis=1).reshape(-1, 2)
    axes.plot(*points.T, **style)
