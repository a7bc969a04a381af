"""What a map of the parameter shows: q itself, exp(q), or the ratio of that to an earlier time."""

from dataclasses import dataclass

import numpy as np

from ..geometry import Array
from ..results.stored import StoredRun

RESISTIVITY = "resistivity"  # which a survey has in ohm metres


@dataclass(frozen=True)
class Exponential:
    name: str
    unit: str = ""
    earlier: float | None = None  # q at the reference's time, if the ratio to that is shown

    @classmethod
    def of(cls, run: StoredRun) -> "Exponential | None":
        record = run.record
        if not (name := record.get("settings", {}).get("exponential")):
            return None
        if record.get("survey") and "reference" in run.readings:
            prior = record["history"]["fitted_prior"]
            prior = record["fingerprint"].get("parameter.prior") if prior is None else prior
            if isinstance(prior, int | float):  # a field's values are not stored
                return cls(f"{name} ratio", earlier=prior + (record["history"].get("prior_shift") or 0))
        return cls(name, "Ω m" if record.get("survey") and name == RESISTIVITY else "")

    def __call__(self, q: Array) -> Array:
        return np.exp(np.clip(q - (self.earlier or 0), -700, 700))

    @property
    def title(self) -> str:
        """Only our own name is capitalised: a user's may be a symbol."""
        name = self.name.capitalize() if self.name.startswith(RESISTIVITY) else self.name
        return f"{name} ({self.unit})" if self.unit else name
