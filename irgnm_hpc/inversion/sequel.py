"""Work that follows a run's last step, and needs all that the run knows."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from ..forward.level import Level
from .run import Run


@dataclass(frozen=True)
class Additions:
    """To the summary, to its warnings, and to the checkpoint's record."""

    summary: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)


class Sequel(Protocol):
    def check(self, level: Level) -> None:
        """Before the run starts. Raises InputError."""

    def __call__(self, run: Run, converged: bool) -> Additions:
        """It leaves the run's iterate as it is. Raises Stop if the run is interrupted."""
