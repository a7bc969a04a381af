"""The figures by name."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from ..results.stored import StoredRun
from . import charts, maps
from .canvas import Drawing, styled
from .scene import Scene

# Each gives None if the run holds nothing to draw.
DRAWINGS: dict[str, Callable[[Scene], Drawing | None]] = {
    "parameter": maps.parameter,
    "residuals": charts.residuals,
    "steps": charts.steps,
    "uncertainty": maps.uncertainty,
    "spectrum": charts.spectrum,
    "meshes": maps.meshes,
    "indicators": maps.indicators,
    "estimates": charts.estimates,
}


def failure(name: str, error: Exception) -> str:
    return f'The figure "{name}" could not be drawn ({type(error).__name__}: {error}). The results are not affected.'


def figures(folder: str | os.PathLike[str]) -> dict[str, Figure]:
    """The report's figures by name. One that cannot be drawn is left out, with a warning."""
    scene, drawn = Scene(StoredRun.read(Path(folder))), {}
    for name, draw in DRAWINGS.items():
        try:
            with styled():
                if drawing := draw(scene):
                    drawn[name] = drawing.figure
        except Exception as error:
            warnings.warn(failure(name, error), RuntimeWarning, stacklevel=2)
    return drawn
