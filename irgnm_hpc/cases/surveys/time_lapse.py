"""The readings that two surveys of the same ground have in common."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...formats.surveys.survey import REMOTE, Survey, in_order
from ...geometry import Array

SAME_PLACE = 0.01  # of the least distance between two electrodes


def paired(survey: Survey, reference: Survey, name: str) -> tuple[Survey, Array]:
    """The survey without the readings that the reference lacks, and the reference's resistances for the others.

    Electrodes are matched by their positions, and readings in either polarity and as reciprocals too.
    """
    from scipy.spatial import KDTree

    known: dict[tuple[int, ...], list[float]] = {}
    if reference.electrodes.shape[1] == survey.electrodes.shape[1]:
        tree = KDTree(survey.electrodes)
        reach = SAME_PLACE * tree.query(survey.electrodes, k=2)[0][:, 1].min()
        numbers = np.append(tree.query(reference.electrodes, distance_upper_bound=reach)[1], REMOTE)
        readings, signs, _ = in_order(numbers[reference.abmn])
        for reading, resistance in zip(readings.tolist(), signs * reference.resistances, strict=True):
            known.setdefault(tuple(reading), []).append(resistance)
    readings, signs, _ = in_order(survey.abmn)
    earlier = signs * [np.mean(known.get(tuple(reading), np.nan)) for reading in readings.tolist()]
    if not (kept := np.isfinite(earlier)).any():
        raise InputError(f"{name} has no reading in common with the survey. Give one with the same electrodes.")
    missing = {} if kept.all() else {"not in the reference": int(np.count_nonzero(~kept))}
    common = replace(
        survey,
        abmn=survey.abmn[kept],
        rows=survey.rows[kept],
        resistances=survey.resistances[kept],
        relative_errors=None if survey.relative_errors is None else survey.relative_errors[kept],
        left_out=survey.left_out | missing,
    )
    return common, earlier[kept]
