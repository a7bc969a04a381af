"""The page's pictures are drawn and encoded by a short cut, and must be Matplotlib's own to the pixel."""

import io

import numpy as np
import pytest
from folders import electrodes, make
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from irgnm_hpc.report import figures, write_report
from irgnm_hpc.report.canvas import DPI, styled


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dimension": 3, "boundary": (1, 3), "sensors": [electrodes((1, 2, 3, 4))]},
        {"boundary": (1, 2, 3, 4)},
        {"field": lambda x: 1e-9 * x[:, 0], "bend": lambda x: x * [100, 1] + 5e7},
    ],
    ids=["plain", "surface", "loop", "offsets"],
)
def test_the_files_show_what_matplotlib_would(tmp_path, options):
    write_report(make(tmp_path, **options))
    for name, figure in figures(tmp_path).items():
        with styled():
            FigureCanvasAgg(figure).print_png(expected := io.BytesIO())
        with Image.open(tmp_path / "report-figures" / f"{name}.png") as ours:
            assert np.array_equal(ours.convert("RGBA"), Image.open(expected)), name
            assert ours.info["dpi"] == pytest.approx((DPI, DPI), abs=0.1)
