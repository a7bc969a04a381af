"""Whether a run may write in a folder, and whether it goes on from what is there."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import InputError
from ..files import is_stream
from ..parallel import on_root
from .fingerprint import changes
from .folder import CASE, CHECKPOINT, SETUP, Claim, existing
from .progress import ProgressLines
from .stored import read_record


@contextmanager
def claimed(comm: MPI.Comm, out: Path | None, stem: str | None, progress: ProgressLines) -> Iterator[Path | None]:
    """Hold `out`, or with a `stem` a new folder in it, for the length of a run."""
    if out is None:
        yield None
        return
    claims: list[Claim] = []

    def claim() -> tuple[Path, bool]:
        claims.append(Claim(out, stem=stem))
        return claims[0].folder, claims[0].locked

    try:
        folder, locked = on_root(comm, claim)
        if not locked:
            progress.warned(f"The file system of {folder} has no locks, so a second run there would go unnoticed.")
        yield folder
    finally:
        for held in claims:
            held.release()


def require_free(folder: Path) -> None:
    if present := existing(folder):
        raise InputError(
            f"{folder} holds results ({present[0].name}). "
            "Add --resume to go on from them or --overwrite to replace them, or choose another folder."
        )


def earlier_run(
    folder: Path, fingerprint: dict[str, Any], inputs: Iterable[Path], *, resume: bool, overwrite: bool
) -> dict[str, Any] | None:
    """The record of the run to go on from, or None to start afresh."""
    present = existing(folder)
    for source in inputs:
        if any(path.name != CASE and path.resolve() == source.resolve() for path in present):
            raise InputError(f"The results would replace the input file {source}. Choose another folder.")
    if overwrite or not present:
        return None
    if not resume:
        require_free(folder)
    if present == [folder / SETUP]:  # killed before its first checkpoint
        return None
    if folder / CHECKPOINT not in present:
        raise InputError(f"{folder} holds results, but no {CHECKPOINT} to go on from. Use --overwrite to start again.")
    record = read_record(folder)
    if changed := changes(record["fingerprint"], fingerprint):
        raise InputError(
            f"The run in {folder} cannot go on, because the problem has changed: {'; '.join(changed)}. "
            "Undo the change, choose another folder, or start again with --overwrite."
        )
    return record


def check_data_target(path: Path, inputs: Mapping[str, Path]) -> None:
    """Refuse a file for simulated data before the work is done."""
    for role, source in inputs.items():
        if role != "data" and path.resolve() == source.resolve():
            raise InputError(f"{path} is the {role} file, which the simulated data would replace. Choose another name.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of the table to write.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    # A new table is written beside the old one, and then takes its place.
    for place in [path] if is_stream(path) else [path, path.resolve().parent]:
        if place.exists() and not os.access(place, os.W_OK):
            raise InputError(f"Cannot write {path}: permission denied for {place}.")
