"""A survey's case in its results folder: which files are ours to write, and how they take their places."""

import hashlib
import os
import shutil
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from ..cases.schema import read_document
from ..cases.surveys.writing import CASE, DATA, ELECTRODES, MESH, REFERENCE
from ..errors import InputError
from ..files import flush, replacing, writing
from ..formats.surveys.choices import SurveyChoices
from ..results.fingerprint import file_digest
from ..results.folder import OURS, PREVIEW, existing


@dataclass(frozen=True)
class Sources:
    """All that a survey's case is made from."""

    survey: Path
    electrodes: Path | None
    reference: Path | None
    choices: SurveyChoices

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.survey, self.electrodes, self.reference) if path]

    @property
    def names(self) -> list[str]:
        """Of the files that are made from them. The case leads, since its mark tells whose the others are."""
        return [CASE, MESH, ELECTRODES, DATA, *([REFERENCE] if self.reference else [])]

    @property
    def mark(self) -> str:
        digest = hashlib.sha256("".join([*map(file_digest, self.paths), str(self.choices)]).encode()).hexdigest()
        return f"# Written by irgnm-hpc survey, from input with the checksum {digest[:16]}."


def files_to_write(folder: Path, sources: Sources, overrides: Sequence[str], *, overwrite: bool) -> list[str]:
    """All of the case's files. But of a case that stays, only those that it names and that are gone."""
    require_spared(sources.paths, folder, sources.names)
    present = [name for name in sources.names if os.path.lexists(folder / name)]
    if overwrite or not present:
        return sources.names
    cure = "Choose another folder, or add --overwrite to replace it."
    if not (folder / CASE).is_file():
        raise InputError(f"{folder / present[0]} is in the way, and no {CASE} says that it is this survey's. {cure}")
    if sources.mark.encode() not in (folder / CASE).read_bytes():
        raise InputError(f"{folder / CASE} was not made from this survey with these options. {cure}")
    tables = read_document(folder / CASE, overrides).tables
    named = [tables["mesh"].get("file"), *map(tables["data"].get, ("file", "electrodes", "reference"))]
    needed = {Path(path).resolve() for path in named if path}
    return [name for name in sources.names if name not in present and (folder / name).resolve() in needed]


def require_spared(inputs: Iterable[Path], folder: Path, names: Sequence[str]) -> None:
    replaced = {path.resolve() for path in (*(folder / name for name in (*names, PREVIEW)), *existing(folder))}
    for path in inputs:
        if path.resolve() in replaced:
            raise InputError(f"The case would replace the input file {path}. Choose another folder.")


def holds_work(folder: Path, names: Sequence[str]) -> bool:
    return bool(existing(folder, (*OURS, *names)))


def install(scratch: Path, folder: Path, names: Sequence[str], *, overwrite: bool) -> None:
    """Nothing is removed until all files are on the disk. A crash then leaves part of one case, and never of two."""
    with ExitStack() as together:  # they take their places in reverse, the case first
        for name in reversed(names):
            partial = together.enter_context(replacing(folder / name))
            shutil.copyfile(scratch / name, partial)
            flush(partial)
        for path in existing(folder, (*OURS, PREVIEW, *names[1:])) if overwrite else ():
            with writing(path):
                path.unlink()
