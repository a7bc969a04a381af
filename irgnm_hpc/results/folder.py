"""The results folder: its file names, its records and its lock."""

import errno
import fcntl
import itertools
import json
import math
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import PARTIAL, writing
from .migration import migrated

FORMAT = 5

SUMMARY = "summary.json"
HISTORY = "history.csv"
PREDICTIONS = "predictions.csv"
CHECKPOINT = "checkpoint.h5"
SETUP = "setup.h5"
CASE = "resolved-case.toml"
PARAVIEW = "solution.pvd"
PIECES = "paraview"
REPORT = "report.html"
FIGURES = "report-figures"
LOCK = ".irgnm-hpc.lock"
PREVIEW = "preview.html"

# The summary leads: it marks a finished run, so it is the first file to go.
END_OF_RUN = (
    SUMMARY,
    PREDICTIONS,
    REPORT,
    PARAVIEW,
    *(
        f"{PIECES}/{part}{end}"
        for part in ("domain", "boundary", "boundary-*", "time-[0-9]*")
        for end in (".pvtu", "-[0-9]*.vtu")
    ),
    *(f"{FIGURES}/*.{kind}" for kind in ("png", "svg", "pdf")),
)
OURS = (*END_OF_RUN, HISTORY, CASE, CHECKPOINT, SETUP)


def plain(value: Any) -> Any:
    """The value as strict JSON can hold it: NumPy's types become Python's, and NaN and infinity become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(plain(value), indent=indent, allow_nan=False)


def from_json(text: str | bytes, path: Path) -> dict[str, Any]:
    """Parse a stored record into the current format, and refuse a format that this release does not know."""
    try:
        record = migrated(json.loads(text))
        newer = record["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or was not written by irgnm-hpc.") from None
    if newer:
        raise InputError(
            f"{path} has format {record['format']}, but this irgnm-hpc reads formats up to {FORMAT}. Upgrade irgnm-hpc."
        )
    return record


def existing(folder: Path, patterns: tuple[str, ...] = OURS) -> list[Path]:
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


def remove(folder: Path, patterns: tuple[str, ...]) -> None:
    for path in existing(folder, (*patterns, f"{PARTIAL}*", f"{PIECES}/{PARTIAL}*")):
        with writing(path):
            path.unlink()
    for name in (PIECES, FIGURES):
        with suppress(OSError):  # it stays if anything is left in it
            (folder / name).rmdir()


class Claim:
    """The sole right to write in a folder. The kernel holds the lock, so even a killed process gives it up."""

    def __init__(self, folder: Path, *, stem: str | None = None) -> None:
        """Claim `folder`, or with a `stem` a new folder inside it."""
        self.folder = folder
        self.locked = True
        self._descriptor: int | None = None
        self._made: list[Path] = []
        try:
            self._made = [path for path in (folder, *folder.parents) if not path.exists()]
            folder.mkdir(parents=True, exist_ok=True)
            if stem is not None:
                self.folder = _new_folder(folder, stem)
                self._made.insert(0, self.folder)
            self._lock()
        except OSError as error:
            self.release()
            why = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"Cannot write results to {self.folder}: {why}. Choose another folder.") from None

    def _lock(self) -> None:
        path = self.folder / LOCK
        while self._descriptor is None:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    os.close(descriptor)
                    raise InputError(
                        f"Another run is using {self.folder}. Wait for it to end, or choose another folder."
                    ) from None
                self.locked = False  # some cluster file systems are mounted without locks
            if path.exists() and os.path.samestat(os.fstat(descriptor), path.stat()):
                self._descriptor = descriptor
            else:  # its last holder removed it just now
                os.close(descriptor)
        if not os.access(self.folder, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    def release(self) -> None:
        """Unlock, and take back the folders made for this claim if nothing was written."""
        if self._descriptor is not None:
            with suppress(OSError):
                (self.folder / LOCK).unlink()
            os.close(self._descriptor)
            self._descriptor = None
        for path in self._made:
            with suppress(OSError):
                path.rmdir()


def _new_folder(parent: Path, stem: str) -> Path:
    name = f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    numbers = itertools.count(2)
    folder = parent / name
    while True:
        try:
            folder.mkdir(parents=True)
            return folder
        except FileExistsError:
            folder = parent / f"{name}-{next(numbers)}"
