"""The shape of the ground under a survey, and how fine its first mesh should be."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...formats.surveys.survey import REMOTE, Layout, Survey, half_space_factors
from ...geometry import Array, electrode_distances
from .mesher import run_mesher

USUAL_ERROR = 0.03  # of a reading, where the file gives none
GROWTH = {2: 0.4, 3: 0.5}  # of the cells with the distance from an electrode, by dimension
# The cells at an electrode, over the gap to its neighbour. Tetrahedra cost more, and follow the readings.
FINENESS_IN_2D, FINENESS_IN_3D = 0.25, (0.14, 0.4)
ERROR_AT_FULL_GAP = 0.06  # of a reading with an amplification of 1. It falls as the fineness squared.
SHARE_OF_ERROR = 0.1  # of the stated errors, for the first mesh: the noise is often a third of those
# The nearest far boundary in lengths of the survey, by the most remote electrodes in a reading. Its error is about the
# inverse cube of that, but for two remote electrodes the inverse itself.
NEAREST_BOUNDARY = (5.0, 8.0, 1000.0)
BOUNDARIES, BOUNDARY_RATIO = 3, 4.0


@dataclass(frozen=True, eq=False)
class Ground:
    """The far boundaries are nested boxes with these half `widths`. An outline has none."""

    layout: Layout
    electrodes: Array
    buried: Array
    surface: Array
    sizes: Array  # of the cells at each electrode
    growth: float
    length: float  # of the survey
    origin: Array  # amid the electrodes, at the surface's mean elevation
    widths: list[float]

    @classmethod
    def under(cls, survey: Survey) -> "Ground":
        from scipy.spatial import KDTree

        points, dimension = survey.electrodes, survey.electrodes.shape[1]
        gaps = KDTree(points).query(points, k=2)[0][:, 1]
        sizes = gaps * (FINENESS_IN_2D if dimension == 2 else _fineness_in_3d(survey, gaps))
        length, remote = float(np.linalg.norm(np.ptp(points, axis=0))), int((survey.abmn == REMOTE).sum(axis=1).max())
        origin, widths = np.append((points.min(axis=0) + points.max(axis=0))[:-1] / 2, survey.surface[:, -1].mean()), []
        if survey.layout != "outline":
            reach = np.abs(np.vstack([points, survey.surface]) - origin).max()
            nearest = max(NEAREST_BOUNDARY[remote] * length, 3 * reach)
            widths = [float(nearest * BOUNDARY_RATIO**number) for number in range(BOUNDARIES)]
        elif remote:
            raise InputError("The electrodes form a closed outline, but some readings have a remote electrode.")
        shape = survey.layout, points, survey.buried, survey.surface
        return cls(*shape, sizes, GROWTH[dimension], length, origin, widths)

    @property
    def is_flat(self) -> bool:
        return self.layout != "outline" and np.ptp(self.surface[:, -1]) <= 1e-9 * self.length

    def write_mesh(self, path: Path, stop_for: Callable[[], str | None] = lambda: None) -> None:
        """An InterruptedError ends it as soon as `stop_for` names a cause."""
        failure = ""
        for finish in ("polished", "plain") if self.layout == "volume" and not self.buried.any() else ("plain",):
            if not (failure := run_mesher(self, path, finish, stop_for)):
                return
        if failure.startswith(("ModuleNotFoundError", "ImportError", "OSError")):
            cure = "Install its Python module, or write the case with --preview on another machine and solve it here."
            raise InputError(f"A survey is meshed with Gmsh, which cannot be loaded ({failure}). {cure}")
        raise InputError(f"Gmsh could not mesh the ground ({failure}). Check the positions and the topography.")


def stated_errors(survey: Survey) -> Array:
    return np.full(len(survey.abmn), USUAL_ERROR) if survey.relative_errors is None else survey.relative_errors


def _fineness_in_3d(survey: Survey, gaps: Array) -> float:
    """The cells at one electrode miss the third derivatives of another's potential, and a reading's geometric factor
    amplifies that. This only saves refinements: the run estimates the error itself."""
    cubes = gaps[survey.abmn[:, [0, 0, 1, 1]]] ** 6 + gaps[survey.abmn[:, [2, 3, 2, 3]]] ** 6
    factors = np.abs(half_space_factors(survey.electrodes, survey.abmn)) / (2 * np.pi)
    amplifications = np.minimum(
        factors * np.sqrt(np.nansum(cubes / electrode_distances(survey.electrodes, survey.abmn) ** 8, axis=1)), 100
    )
    errors = ERROR_AT_FULL_GAP * amplifications / stated_errors(survey)
    return float(np.clip(np.sqrt(SHARE_OF_ERROR / np.sqrt(np.mean(errors**2))), *FINENESS_IN_3D))
