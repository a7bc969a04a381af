"""Tell which electrodes count as infinitely far away."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...geometry import Array
from .layout import site_of
from .recording import Positions, is_placeholder, named
from .survey import REMOTE, half_space_factors, outlying

_TYPED = (999, 9999)  # operators type these for a remote electrode too, but a line may also reach them


@dataclass
class Remotes:
    electrodes: Array  # whether each is one
    shifts: Array  # the factor on each resistance that keeps its apparent resistivity as they move to infinity
    notes: list[str]


def remote_electrodes(
    positions: Positions, abmn: Array, numbers: Array, chosen: Array | None, own_factors: Array | None
) -> Remotes:
    """`chosen` are those that the user has named, and `own_factors` the geometric factors that the file has."""
    points = np.column_stack([positions.points[:, :2], np.nan_to_num(positions.points[:, 2], nan=_level(positions))])
    nowhere = is_placeholder(points) | ~np.isfinite(points).all(axis=1)
    uses = np.bincount(abmn[abmn != REMOTE], minlength=len(points))
    busy = uses >= max(2 * np.median(uses[uses > 0]) if uses.any() else 1, 0.1 * len(abmn))
    nines = np.isin(np.abs(points[:, :2]), _TYPED).any(axis=1)
    made_up = nines & busy & (np.count_nonzero(nines) <= 2)
    apart, out_of_sight = np.zeros((2, len(points)), dtype=bool)
    apart[~nowhere], out_of_sight[~nowhere] = outlying(points[~nowhere])

    def factors(remote: Array) -> Array:
        return half_space_factors(points, np.where(np.append(remote | nowhere, True)[abmn], REMOTE, abmn))

    if own_factors is not None and (candidates := apart & busy).any():
        as_given, as_remote = (np.abs(np.log(np.abs(factors(own) / own_factors))) for own in (nowhere, candidates))
        if np.mean(as_remote < as_given - 0.01) > 0.1 > np.mean(as_given < as_remote - 0.01):
            made_up |= candidates
    remote = made_up | out_of_sight if chosen is None else chosen
    if chosen is None and (beside := apart & busy & ~remote).any():
        # A few readings from an electrode beside a line make no 3D survey, if they change little as it moves away.
        mild = np.mean(np.abs(np.log(np.abs(factors(remote) / factors(remote | beside)))) < np.log(2)) > 0.9
        near = ~(nowhere | remote)
        if mild and not _is_profile(points[near], positions) and _is_profile(points[near & ~beside], positions):
            remote = remote | beside

    moved = remote & apart & ~made_up
    shifts = factors(remote & ~moved) / factors(remote) if moved.any() else np.ones(len(abmn))
    notes = []
    for index in np.flatnonzero((remote | apart) & ~nowhere & (uses > 0))[:10]:
        which = f"{named(numbers[[index]]).capitalize()}, at ({', '.join(f'{own:.9g}' for own in points[index])}),"
        if not remote[index]:
            notes.append(f"{which} lies far from the others and stays there (otherwise: --remote {numbers[index]}).")
        else:
            kept = ", with the apparent resistivities kept" if moved[index] else ""
            notes.append(f"{which} is taken as remote{kept}{' (otherwise: --remote none)' * (chosen is None)}.")
    if (absent := nowhere & (uses > 0)).any():
        notes.append(f"Remote, as having no true position: {named(numbers[absent])}.")
    return Remotes(remote | nowhere, np.where(np.isnan(shifts), 1, shifts), notes)


def _level(positions: Positions) -> float:
    known = positions.points[np.isfinite(positions.points[:, 2]), 2]
    return float(np.median(known)) if len(known) else 0.0


def _is_profile(points: Array, positions: Positions) -> bool:
    distinct = points[np.sort(np.unique(points.round(6) + 0.0, axis=0, return_index=True)[1])]
    try:
        return site_of(Positions(distinct, positions.axes, on_map=positions.on_map), None, "").layout == "profile"
    except InputError:  # a closed body
        return False
