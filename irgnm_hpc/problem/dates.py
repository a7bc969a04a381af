"""Dates that are given in Python, as objects or as ISO text."""

import datetime
from typing import Any

import numpy as np

from ..parallel import Array

COUNT_THEM = 'Count them from the start, as (dates - start) / np.timedelta64(1, "s") does.'


def unix_seconds(given: Any) -> Array | None:
    """None if they are no dates. Those without a zone count as UTC, and a missing one is NaN."""
    try:
        dates = np.asarray(given)
        if dates.dtype.kind in "OU":
            dates = np.array([_in_utc(own) for own in dates.ravel().tolist()], "M8[us]").reshape(dates.shape)
    except (TypeError, ValueError):
        return None
    return (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s") if dates.dtype.kind == "M" else None


def _in_utc(date: Any) -> Any:
    date = datetime.datetime.fromisoformat(date) if isinstance(date, str) else date
    if not isinstance(date, datetime.date | np.datetime64):
        raise TypeError
    if isinstance(date, datetime.datetime) and date.tzinfo:
        return date.astimezone(datetime.UTC).replace(tzinfo=None)
    return date
