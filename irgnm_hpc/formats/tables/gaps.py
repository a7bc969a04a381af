"""The numbers that loggers write where they have no reading."""

import numpy as np

from ...geometry import Array

_CERTAIN = (-9999.0, -99999.0, -999999.0, -9999.9, -9999.99, -9999.999)
_POSSIBLE = (-999.0, -999.9, -999.99, -999.25, -6999.0, -7999.0, 9999.0, 99999.0, 9999.9, 999.9)


def are_gaps(values: Array, *, logged: bool) -> Array:
    """-9999 in a table that is `logged` over time. Else, and for its like, only where no other value comes near."""
    marks = np.isin(values, _CERTAIN + (_POSSIBLE if logged else ()))
    others = values[~marks & ~np.isnan(values)]
    apart = np.where(values < 0, values < 2 * others.min(initial=0), values > 2 * others.max(initial=0))
    return marks & ((apart & bool(len(others))) | (logged & np.isin(values, _CERTAIN)))
