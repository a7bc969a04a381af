"""The ticks, grid lines and labels of an axis, as Matplotlib draws them but in a fraction of the time.

Matplotlib makes five artists for each tick, and lays out each label three times. Here one tick's artists draw them all.
That serves the axes of this report: major ticks only, on one side.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure

from ..geometry import Array


def draw_scales_quickly(figure: Figure) -> None:
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis) if axes.axison else ():
            axis.set_visible(False)
            axes.add_artist(_Scale(axis))


class _Scale(Artist):
    def __init__(self, axis: Any) -> None:
        super().__init__()
        self._axis, self._along = axis, "xy".index(axis.axis_name)
        self.set_zorder(axis.get_zorder())
        self.set_clip_on(False)

    def draw(self, renderer: RendererBase) -> None:
        places, texts = self._ticks()
        if not texts:
            return
        axis, tick = self._axis, self._axis.majorTicks[0]
        if tick.gridline.get_visible():
            for place in places:
                tick.update_position(place)
                tick.gridline.draw(renderer)
        for side, marks in enumerate((tick.tick1line, tick.tick2line)):
            marks.set_data(*self._point(places, np.full(len(places), side)))
            marks.draw(renderer)
        side = int(tick.label2.get_visible())
        label = (tick.label1, tick.label2)[side]
        for place, text in zip(places, texts, strict=True):
            label.set_position(self._point(place, side))
            label.set_text(text)
            label.draw(renderer)

        offset = axis.get_major_formatter().get_offset()
        if not (offset or axis.label.get_text()):
            return
        if self._along:
            font = label.get_fontproperties()
            label.set_text(max(texts, key=lambda text: renderer.get_text_width_height_descent(text, font, False)[0]))
        edge, point = label.get_window_extent(renderer).min[1 - self._along], axis.axes.figure.dpi / 72
        axis.label.set_position(self._point(0.5, edge - axis.labelpad * point))
        axis.label.draw(renderer)
        pad = axis.OFFSETTEXTPAD * point
        axis.offsetText.set_y(axis.axes.bbox.ymax + pad if self._along else edge - pad)
        axis.offsetText.set_text(offset)
        axis.offsetText.draw(renderer)

    def _point(self, along: Any, across: Any) -> tuple[Any, Any]:
        return (across, along) if self._along else (along, across)

    def _ticks(self) -> tuple[Array, list[str]]:
        """The places and the labels of those in view."""
        axis = self._axis
        places = np.asarray(axis.get_majorticklocs(), dtype=float)
        if not len(places):
            return places, []
        texts = axis.get_major_formatter().format_ticks(places)
        scaled = axis.get_transform().transform(np.append(places, axis.get_view_interval()))
        low, high = sorted(scaled[-2:])
        shown = np.abs(scaled[:-2] - (low + high) / 2) <= (high - low) * (0.5 + 1e-10)
        return places[shown], [text for text, is_shown in zip(texts, shown, strict=True) if is_shown]
