"""What the user settles about a survey's file, where the reader would otherwise guess."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ...errors import as_whole, require_one_of, require_type

WORDS = {
    "layout": ("profile", "3d", "outline"),
    "distances": ("horizontal", "tape"),
    "vertical": ("elevation", "depth"),
    "values": ("resistance", "apparent"),
}


@dataclass(frozen=True, kw_only=True)
class SurveyChoices:
    """How to understand a survey's file. What is left at None is guessed, and a note says how.

    Args:
        layout: `"profile"`, `"3d"`, or `"outline"` for a ring round a body.
        remote: The numbers of the electrodes that count as infinitely far away. May be empty.
        distances: Whether x is `"horizontal"`, or measured with a `"tape"` along the ground.
        vertical: Whether z is the `"elevation"`, or the `"depth"` below a level surface.
        values: Whether to take the file's `"resistance"`s or its `"apparent"` resistivities.
        first_electrode: The number of the first electrode in the file.
        drop_electrodes: The numbers of electrodes to leave out, with all their readings.
        drop_readings: Readings to leave out, counted from 1 in the file's order.
    """

    layout: str | None = None
    remote: Sequence[int] | None = None
    distances: str | None = None
    vertical: str | None = None
    values: str | None = None
    first_electrode: int | None = None
    drop_electrodes: Sequence[int] = ()
    drop_readings: Sequence[int] = ()

    def __post_init__(self) -> None:
        for name, words in WORDS.items():
            if getattr(self, name) is not None:
                require_one_of(name, getattr(self, name), words)
        if self.first_electrode is not None:
            object.__setattr__(self, "first_electrode", as_whole("first_electrode", self.first_electrode))
        for name in ("drop_electrodes", "drop_readings", *(() if self.remote is None else ("remote",))):
            require_type(name, getattr(self, name), Iterable, "a list of numbers")
            object.__setattr__(self, name, tuple(sorted({as_whole(name, own) for own in getattr(self, name)})))

    def __str__(self) -> str:
        """Those that were made."""
        return ", ".join(f"{name} = {own}" for name, own in vars(self).items() if own != getattr(SurveyChoices, name))
