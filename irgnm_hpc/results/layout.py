"""Which parameters a run has, and where each lives."""

from dataclasses import dataclass, field
from typing import Any

from ..method.history import UNNAMED


@dataclass(frozen=True)
class Layout:
    """`named` has the "kind" and the "boundary" of each of several parameters. A lone one has only its `boundary`."""

    boundary: Any = None
    named: dict[str, dict[str, Any]] | None = None
    exponential: str | None = None  # the name of exp(q)
    survey: bool = False  # the readings are between point electrodes
    curves: dict[str, str] = field(default_factory=dict)  # what the variable of each series and law is called

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Layout":
        return cls(
            record["parameter_boundary"],
            record["parameters"],
            record["settings"]["exponential"],
            record["survey"],
            record.get("curves", {}),
        )

    @property
    def names(self) -> list[str]:
        return list(self.named or [UNNAMED])

    def boundary_of(self, name: str) -> Any:
        """For a parameter, or any field that belongs to one."""
        return self.named[name.partition(".")[0]]["boundary"] if self.named else self.boundary

    def shown(self, states: list[Any]) -> list[Any]:
        """Of a survey's, one as an example: it has one for each electrode and wavenumber."""
        return states[:1] if self.survey else states
