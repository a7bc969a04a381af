"""Figures as PNG files."""

import struct
import zlib

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .scales import draw_scales_quickly

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_RGB, _MINUS_ROW_ABOVE, _PER_METRE = 2, 2, 1  # the format's codes for the colour type, the filter and the unit
_METRES_PER_INCH = 0.0254


def as_png(figure: Figure) -> bytes:
    """This uses the figure up."""
    draw_scales_quickly(figure)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return _encoded(np.asarray(canvas.buffer_rgba()), figure.dpi)


def _encoded(pixels: np.ndarray, dpi: float) -> bytes:
    """With one filter for all rows. Pillow tries five on each, which takes longer than the compression."""
    height, width, _ = pixels.shape
    rows = np.empty((height, 1 + 3 * width), np.uint8)
    rows[:, 0] = _MINUS_ROW_ABOVE
    for colour in range(3):
        rows[:, 1 + colour :: 3] = pixels[..., colour]
    rows[1:, 1:] -= rows[:-1, 1:].copy()
    density = round(dpi / _METRES_PER_INCH)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, _RGB, 0, 0, 0),
        b"pHYs": struct.pack(">IIB", density, density, _PER_METRE),
        b"IDAT": zlib.compress(rows.data, 3),
        b"IEND": b"",
    }
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
