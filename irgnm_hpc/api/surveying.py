"""From a resistivity meter's file to a case in the results folder, and on to its answer."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..cases.case import load_case
from ..cases.schema import read_document
from ..cases.surveys.ground import Ground
from ..cases.surveys.time_lapse import paired
from ..cases.surveys.writing import CASE, DATA, ELECTRODES, MESH, REFERENCE, SurveyCase
from ..errors import InputError, require_type
from ..files import replacing, writing
from ..formats.surveys.reading import read_survey
from ..formats.surveys.survey import Survey
from ..formats.tables.table import read_table
from ..formats.text import listed
from ..parallel import on_root
from ..results.fingerprint import file_digest
from ..words import counted
from .destination import claimed, require_free
from .result import Result
from .solving import Launch, PathLike, as_overrides, as_path, run_loaded, watched
from .tasks import predict


def solve_survey(
    file: PathLike,
    out: PathLike,
    *,
    electrodes: PathLike | None = None,
    overrides: Sequence[str] = (),
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    wall_time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """Read a resistivity survey, mesh the ground, write a case for it, and `solve_case` that.

    Args:
        file: The survey, in the unified format, Res2DInv's or Syscal's.
        out: The folder for the case and its results.
        electrodes: A table of positions, in place of the file's.
        overrides: Changes to the case, each a `"KEY=VALUE"`. `data.reference` may name an earlier survey.
        resume: Go on from the checkpoint in `out`, or start if it has none.
        overwrite: Replace the case and the results in `out`.
        progress: Print each step on standard error. Warnings are printed regardless.
        wall_time: Stop at the first safe point after this many seconds.
        comm: The ranks to run on.
    """
    for name, path in (("file", file), ("out", out), ("electrodes", electrodes or "")):
        require_type(name, path, str | os.PathLike, "a path")
    require_type("comm", comm, MPI.Comm, "an MPI communicator")
    start = Launch(as_path(out), resume, overwrite, progress, wall_time)
    return run_survey(Path(file), as_path(electrodes), as_overrides(overrides), comm, start)


@dataclass(frozen=True)
class _Sources:
    survey: Path
    electrodes: Path | None
    reference: Path | None

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.survey, self.electrodes, self.reference) if path]

    @property
    def names(self) -> list[str]:
        """Of the files that are made from them. The case leads, since its mark tells whose the others are."""
        return [CASE, MESH, ELECTRODES, DATA, *([REFERENCE] if self.reference else [])]

    @property
    def mark(self) -> str:
        digest = hashlib.sha256("".join(map(file_digest, self.paths)).encode()).hexdigest()
        return f"# Written by irgnm-hpc survey, from input with the checksum {digest[:16]}."


@stop_annotating()
def run_survey(file: Path, electrodes: Path | None, overrides: Sequence[str], comm: MPI.Comm, start: Launch) -> Result:
    with watched(comm, start) as progress:
        reference, overrides = on_root(comm, lambda: _earlier_survey(overrides))
        sources = _Sources(file, electrodes, reference)
        case = on_root(comm, lambda: _read(sources))
        title = f"{file.name}: {_described(case.survey)}"
        progress.say(title)
        with claimed(comm, start.out, start.stem, progress) as folder:
            assert folder is not None
            if on_root(comm, lambda: _needs_writing(folder, sources, start)):
                progress.entered("setup")
                with _scratch(comm) as scratch:
                    _write(case, scratch, sources, title, overrides, comm)
                    on_root(comm, lambda: _install(scratch, folder, sources))
        start = replace(start, out=folder, stem=None)
        loaded, survey = load_case(folder / CASE, overrides, comm=comm), case.survey
        warnings = [*_left_out(survey), *loaded.warnings]
        return run_loaded(replace(loaded, warnings=warnings, notes=survey.notes), start, progress)


def _earlier_survey(overrides: Sequence[str]) -> tuple[Path | None, list[str]]:
    """The survey that `data.reference` names, and the other overrides. A table of a case passes as it is."""
    reference, others = None, []
    for override in overrides:
        key, _, value = (part.strip() for part in override.partition("="))
        path = Path(os.path.expanduser(value[1:-1] if value[:1] in ("'", '"') and value[-1:] == value[:1] else value))
        if key == "data.reference" and value and not _is_table_of_readings(path):
            reference = path
        else:
            others.append(override)
    return reference, others


def _is_table_of_readings(path: Path) -> bool:
    try:
        return {"a", "b", "m", "n", "value"} <= set(read_table(path).names)
    except InputError:
        return False


def _read(sources: _Sources) -> SurveyCase:
    survey, earlier = read_survey(sources.survey, sources.electrodes), None
    if sources.reference:
        survey, earlier = paired(survey, read_survey(sources.reference, sources.electrodes), str(sources.reference))
    return SurveyCase(survey, Ground.under(survey), earlier)


def _described(survey: Survey) -> str:
    place = {"profile": "a profile", "outline": "a closed outline", "volume": "a 3D survey"}[survey.layout]
    buried = f", {np.count_nonzero(survey.buried)} of them buried" if survey.buried.any() else ""
    counts = f"{counted(len(survey.abmn), 'reading')} between {len(survey.electrodes)} electrodes{buried}"
    return f"{place} with {counts} ({survey.format})."


def _left_out(survey: Survey) -> list[str]:
    reasons = listed(f"{count:,} {reason}" for reason, count in survey.left_out.items())
    left_out = f"Left out of the survey: {counted(sum(survey.left_out.values()), 'reading')} ({reasons})."
    return [left_out] if survey.left_out else []


def _needs_writing(folder: Path, sources: _Sources, start: Launch) -> bool:
    """A case that was made from the same input stays, with its user's edits."""
    if not (start.resume or start.overwrite):
        require_free(folder)
    present = [path for name in sources.names if os.path.lexists(path := folder / name)]
    for path in present:
        if any(path.resolve() == source.resolve() for source in sources.paths):
            raise InputError(f"The case would replace the input file {path}. Choose another folder.")
    ours = (folder / CASE).is_file() and sources.mark.encode() in (folder / CASE).read_bytes()
    if present and not (ours or start.overwrite):
        raise InputError(
            f"{present[0]} was not made from this survey. Choose another folder, or add --overwrite to replace it."
        )
    return start.overwrite or len(present) < len(sources.names)


@contextmanager
def _scratch(comm: MPI.Comm) -> Iterator[Path]:
    """Only the first rank needs to see it."""
    folder = on_root(comm, lambda: Path(tempfile.mkdtemp(prefix="irgnm-survey-")))
    try:
        yield folder
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def _write(
    case: SurveyCase, folder: Path, sources: _Sources, title: str, overrides: Sequence[str], comm: MPI.Comm
) -> None:
    def write_tables(factors: np.ndarray) -> None:
        with writing(folder):
            case.write(folder, factors, sources.mark, title)

    flat = case.ground.is_flat
    on_root(comm, lambda: write_tables(case.half_space_factors if flat else np.ones(len(case.survey.abmn))))
    on_root(comm, lambda: read_document(folder / CASE, overrides))  # a misspelt key must not cost an edited case
    on_root(comm, lambda: case.ground.write_mesh(folder / MESH))
    if not flat:  # these factors multiply computed and measured values alike, so their error is not the misfit's
        uniform = predict(load_case(folder / CASE, comm=comm).problem, 0.0)
        on_root(comm, lambda: write_tables(1 / uniform))


def _install(scratch: Path, folder: Path, sources: _Sources) -> None:
    for name in sources.names:
        with writing(folder / name):
            (folder / name).unlink(missing_ok=True)
    for name in sources.names:
        with replacing(folder / name) as partial:
            shutil.copyfile(scratch / name, partial)
