"""The figures by name."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from ..results.stored import StoredRun
from . import charts, constants, functions, maps, predictions, profiles, pseudosections, series
from .canvas import Drawing, styled
from .scene import Scene

# Each gives None if the run holds nothing to draw.
DRAWINGS: dict[str, Callable[[Scene], Drawing | None]] = {
    "parameter": maps.parameter,
    "functions": functions.curves,
    "correlations": constants.correlations,
    "worth": predictions.worth,
    "series": series.curves,
    "readings": pseudosections.readings,
    "residuals": charts.residuals,
    "steps": charts.steps,
    "uncertainty": maps.uncertainty,
    "spectrum": charts.spectrum,
    "meshes": maps.meshes,
    "time-steps": series.time_steps,
    "indicators": maps.indicators,
    "estimates": charts.estimates,
}
ON_A_LINE: dict[str, Callable[[Scene], Drawing | None]] = {
    "parameter": profiles.parameter,
    "uncertainty": profiles.uncertainty,
    "meshes": profiles.meshes,
    "indicators": profiles.indicators,
}
FOR_EACH_PARAMETER = ("parameter", "uncertainty")


def drawings(scene: Scene) -> dict[str, Callable[[], Drawing | None]]:
    """Those of this run, by the names of their files."""
    return {
        own.called(name): partial(draw, own)
        for name, draw in (DRAWINGS | ON_A_LINE if scene.dimension == 1 else DRAWINGS).items()
        for own in (scene.maps if name in FOR_EACH_PARAMETER else [scene])
    }


def failure(name: str, error: Exception) -> str:
    return f'The figure "{name}" could not be drawn ({type(error).__name__}: {error}). The results are not affected.'


def figures(folder: str | os.PathLike[str]) -> dict[str, Figure]:
    """The report's figures by name. One that cannot be drawn is left out, with a warning."""
    scene, drawn = Scene(StoredRun.read(Path(folder))), {}
    for name, draw in drawings(scene).items():
        try:
            with styled():
                if drawing := draw():
                    drawn[name] = drawing.figure
        except Exception as error:
            warnings.warn(failure(name, error), RuntimeWarning, stacklevel=2)
    return drawn
