"""Values of a result's series and laws."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..method.history import History, field_name
from ..parallel import Array
from ..problem.curves import Curve


class StoredCurves:
    """`fields` has what evaluates each of them, and its std and samples, by the names that `sample` takes."""

    def __init__(self, history: History, summary: dict[str, Any]) -> None:
        self.by_name = {name: Curve.restored(own) for name, own in history.curves.items()}
        self.fields: dict[str, tuple[str, Any]] = {name: (name, own.at) for name, own in self.by_name.items()}
        for name, entry in summary.get("functions", {}).items():
            rows = {"std": entry["std"]} | {f"sample_{number}": own for number, own in enumerate(entry["samples"])}
            for kind, values in rows.items():
                if values:
                    self.fields[field_name(name, kind)] = name, partial(np.interp, xp=entry["points"], fp=values)

    def ends(self, name: str) -> Array:
        return self.by_name[name].knots.places[[0, -1]]

    def sample(self, points: ArrayLike, field: str) -> Array:
        """NaN beyond the function's range."""
        try:
            arguments = np.array(points, dtype=float)
        except (TypeError, ValueError):
            arguments = np.array(np.nan)
        if arguments.shape[1:] not in ((), (1,)) or not np.isfinite(arguments).all():
            raise InputError(f"{field} is a function of one variable, so the points must be a list of finite numbers.")
        (name, evaluate), arguments = self.fields[field], arguments.ravel()
        low, high = self.ends(name)
        inside = np.abs(arguments - np.clip(arguments, low, high)) <= 1e-9 * (high - low)
        return np.where(inside, evaluate(arguments), np.nan)
