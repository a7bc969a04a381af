"""A resistivity survey, whatever file held it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...geometry import REMOTE, Array

Layout = Literal["profile", "outline", "volume"]

_OUT_OF_SIGHT = 50  # times the distance of the other electrodes from their middle
_APART = 0.5  # times their extent


@dataclass(frozen=True, eq=False)
class Survey:
    """Electrodes and readings, in metres and ohms. The last coordinate of a profile or a volume is the elevation."""

    electrodes: Array  # (n, 2) or (n, 3): those in use, in the file's order, or in order round an outline
    layout: Layout
    buried: Array  # (n,)
    surface: Array  # known points of the ground's surface: sorted by x in a profile, in order round an outline
    abmn: Array  # (m, 4) rows of `electrodes`; b and n may be REMOTE
    resistances: Array  # (u_m - u_n) / current, with the current going in at a
    relative_errors: Array | None
    format: str
    notes: tuple[str, ...]
    left_out: dict[str, int]  # how many readings, by reason
    numbers: Array  # (n,) by which the user knows the electrodes
    rows: Array  # (m,) each reading's place among those of the file, from 1


def outlying(points: Array) -> tuple[Array, Array]:
    """Of the two outermost electrodes, those that stand apart, and those that are out of sight of the others."""
    apart, out_of_sight = np.zeros((2, len(points)), dtype=bool)
    if len(points) > 4:
        distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
        order = np.argsort(distances)
        core = points[order[:-2]]
        for index in order[-2:] if distances[order[-3]] else ():
            gap = np.linalg.norm(core - points[index], axis=1).min()
            apart[index] = gap > _APART * np.linalg.norm(np.ptp(core, axis=0)) and gap > 3 * _widest_gap(core)
            # The spacings of a sounding grow large too, but step by step.
            out_of_sight[index] = distances[index] > _OUT_OF_SIGHT * distances[order[-3]]
    return apart | out_of_sight, out_of_sight


def _widest_gap(points: Array) -> float:
    from scipy.spatial import KDTree

    return float(KDTree(points).query(points, 2)[0][:, 1].max())


def in_order(abmn: Array) -> tuple[Array, Array, Array]:
    """One spelling for all readings that are equal but for their sign, as reciprocals and reversed dipoles are.

    Also each reading's sign against that spelling, and whether its current and potential dipoles were exchanged.
    """
    dipoles = np.sort(abmn.reshape(-1, 2, 2), axis=2)
    (a, b), (m, n) = dipoles.transpose(1, 2, 0)
    exchanged = (a > m) | ((a == m) & (b > n))
    signs = np.where((abmn[:, 0] > abmn[:, 1]) == (abmn[:, 2] > abmn[:, 3]), 1, -1)
    return np.where(exchanged[:, None, None], dipoles[:, ::-1], dipoles).reshape(-1, 4), signs, exchanged


def disc_factors(points: Array, abmn: Array) -> Array:
    """The factors of a long cylinder with line electrodes, whose signs hold for any outline."""
    distances = np.linalg.norm(points[abmn[:, [0, 0, 1, 1]]] - points[abmn[:, [2, 3, 2, 3]]], axis=-1)
    voltages = np.log(distances) @ [-1, 1, 1, -1]
    return np.where(np.abs(voltages) < 1e-11, np.inf, np.pi / voltages)


def half_space_factors(electrodes: Array, abmn: Array, depths: Array | None = None) -> Array:
    """The geometric factors k, with rho_a = k R. Infinite where a uniform half-space gives no voltage.

    Distances are straight lines. An electrode at a depth has an image as far above the surface.
    """
    electrodes, abmn = np.asarray(electrodes, dtype=float), np.asarray(abmn)
    depths = np.zeros(len(electrodes)) if depths is None else np.asarray(depths, dtype=float)
    sources, receivers = abmn[:, [0, 0, 1, 1]], abmn[:, [2, 3, 2, 3]]
    squares = np.sum((electrodes[sources] - electrodes[receivers]) ** 2, axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        potentials = squares**-0.5 + (squares + 4 * depths[sources] * depths[receivers]) ** -0.5
        potentials[(sources == REMOTE) | (receivers == REMOTE)] = 0
        voltages = potentials @ [1, -1, -1, 1]
        return np.where(np.abs(voltages) <= 1e-11 * potentials.sum(axis=1), np.inf, 4 * np.pi / voltages)
