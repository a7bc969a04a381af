"""From a resistivity meter's file to a case in the results folder, and on to its answer."""

import os
import shlex
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..cases.case import Case, load_case
from ..cases.schema import read_document
from ..cases.surveys.ground import Ground
from ..cases.surveys.time_lapse import paired
from ..cases.surveys.writing import CASE, MESH, SurveyCase
from ..errors import InputError, require_type
from ..files import writing
from ..formats.surveys.choices import SurveyChoices
from ..formats.surveys.reading import read_survey
from ..formats.surveys.survey import Survey
from ..formats.tables.table import read_table
from ..formats.text import listed
from ..parallel import Array, on_root
from ..results import interrupts
from ..results.destination import claimed, require_free
from ..results.folder import PREVIEW
from ..results.progress import ProgressLines
from ..words import counted
from .result import Result
from .solving import Launch, PathLike, RunOptions, as_overrides, as_path, run_loaded, watched
from .survey_folder import Sources, files_to_write, holds_work, install, require_spared
from .tasks import predict, validate


def solve_survey(
    file: PathLike,
    out: PathLike,
    *,
    electrodes: PathLike | None = None,
    choices: SurveyChoices | None = None,
    overrides: Sequence[str] = (),
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    wall_time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """Read a resistivity survey, mesh the ground, write a case for it, and `solve_case` that.

    Args:
        file: The survey, in the unified format, Res2DInv's or Syscal's, or as a table of `a,b,m,n,r`.
        out: The folder for the case and its results.
        electrodes: A table of positions, in place of the file's.
        choices: How to understand the file, where a guess will not do.
        overrides: Changes to the case, each a `"KEY=VALUE"`. `data.reference` may name an earlier survey.
        resume: Go on from the checkpoint in `out`, or start if it has none.
        overwrite: Replace the case and the results in `out`.
        progress: Print each step on standard error. Warnings are printed regardless.
        wall_time: Stop at the first safe point after this many seconds.
        comm: The ranks to run on.
    """
    _check_arguments(file, out, electrodes, choices, comm)
    start = Launch(as_path(out), resume, overwrite, progress, wall_time)
    return run_survey(Path(file), as_path(electrodes), choices, as_overrides(overrides), comm, start)


def preview_survey(
    file: PathLike,
    out: PathLike,
    *,
    electrodes: PathLike | None = None,
    choices: SurveyChoices | None = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    progress: bool = True,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Path:
    """Write the case that `solve_survey` would solve, and `preview.html`, whose path it returns.

    Args:
        file: The survey.
        out: The folder for the case and the page.
        electrodes: A table of positions, in place of the file's.
        choices: How to understand the file, where a guess will not do.
        overrides: As for `solve_survey`. They are checked, and not written into the case.
        overwrite: Replace the case in `out`, and remove its results.
        progress: Say on standard error how the file was understood.
        comm: The ranks to run on.
    """
    _check_arguments(file, out, electrodes, choices, comm)
    start = Launch(as_path(out), False, overwrite, progress, None)
    return run_survey(Path(file), as_path(electrodes), choices, as_overrides(overrides), comm, start, preview=True)


def _check_arguments(file: object, out: object, electrodes: object, choices: object, comm: object) -> None:
    for name, path in (("file", file), ("out", out), ("electrodes", electrodes or "")):
        require_type(name, path, str | os.PathLike, "a path")
    require_type("choices", choices, SurveyChoices | None, "a SurveyChoices(...)")
    require_type("comm", comm, MPI.Comm, "an MPI communicator")


@stop_annotating()
def run_survey(
    file: Path,
    table: Path | None,
    choices: SurveyChoices | None,
    overrides: Sequence[str],
    comm: MPI.Comm,
    start: Launch,
    preview: bool = False,
) -> Any:
    """The result, or the path of the `preview`."""
    with watched(comm, start) as progress:
        reference, others = on_root(comm, lambda: _earlier_survey(overrides))
        sources = Sources(file, table, reference, choices or SurveyChoices())
        case = on_root(comm, lambda: _read(sources))
        progress.say(_title(file, case.survey))
        for note in case.survey.notes:
            progress.say(f"  {note}")
        for warning in _left_out(case.survey):
            progress.warned(warning)
        with claimed(comm, start.out, start.stem, progress) as folder:
            assert folder is not None
            writer = CaseWriter(case, sources, others, comm, folder, start.overwrite, progress)
            if preview:
                return _preview(writer)
            if not (start.resume or start.overwrite):
                on_root(comm, lambda: require_free(folder))
            if names := writer.missing_files():
                writer.put_in_place(names)
        loaded = load_case(folder / CASE, others, comm=comm)
        warnings, inputs = [*_left_out(case.survey), *loaded.warnings], loaded.inputs | {"survey": file}
        loaded = replace(loaded, notes=case.survey.notes, warnings=warnings, inputs=inputs)
        return run_loaded(loaded, replace(start, out=folder, stem=None), progress)


@dataclass(frozen=True)
class CaseWriter:
    """It writes a survey's case into a folder that has been claimed."""

    case: SurveyCase
    sources: Sources
    overrides: Sequence[str]
    comm: MPI.Comm
    folder: Path
    overwrite: bool
    progress: ProgressLines

    def missing_files(self) -> list[str]:
        folder = self.folder
        names = on_root(
            self.comm, lambda: files_to_write(folder, self.sources, self.overrides, overwrite=self.overwrite)
        )
        if names and CASE not in names:
            self.progress.warned(
                f"{folder} lacks {listed(names)}, which its case needs. That is written anew, unedited."
            )
        return names

    def put_in_place(self, names: Sequence[str]) -> Array:
        """Those files, once the whole case has been made elsewhere and checked. Returns the geometric factors."""
        comm, folder, overwrite = self.comm, self.folder, self.overwrite
        self.progress.entered("setup")
        with _scratch(comm) as scratch:
            factors = self._write(scratch)
            if CASE in names:
                trial = load_case(scratch / CASE, self.overrides, comm=comm)
                on_root(comm, lambda: require_spared(trial.inputs.values(), folder, names))
                _check_as_a_run_would(trial, thoroughly=overwrite and on_root(comm, lambda: holds_work(folder, names)))
            if cause := next(filter(None, comm.allgather(interrupts.told_to_end())), None):
                raise InterruptedError(f"{cause} came before the case was ready. Nothing was written; run it again.")
            on_root(comm, lambda: install(scratch, folder, names, overwrite=overwrite))
        return factors

    def _write(self, folder: Path) -> Array:
        case, comm = self.case, self.comm

        def write_tables() -> None:
            with writing(folder):
                case.write(folder, factors, self.sources.mark, _title(self.sources.survey, case.survey))

        factors = case.half_space_factors if case.ground.is_flat else np.ones(len(case.survey.abmn))
        on_root(comm, write_tables)
        on_root(comm, lambda: read_document(folder / CASE, self.overrides))  # a misspelt key need not wait for the mesh
        on_root(comm, lambda: case.ground.write_mesh(folder / MESH, interrupts.told_to_end))
        if not case.ground.is_flat:
            # These factors multiply computed and measured values alike, so their error is not the misfit's.
            factors = 1 / predict(load_case(folder / CASE, comm=comm).problem, 0.0)
            on_root(comm, write_tables)
        return factors


def _preview(writer: CaseWriter) -> Path:
    from ..report.preview import write_preview

    folder, survey, say = writer.folder, writer.case.survey, writer.progress.say
    factors = writer.put_in_place(names := writer.missing_files())
    if CASE not in names:
        say(f"The case in {folder} stays as it is. The preview shows the survey's file, without edits.")
    title, remarks = _title(writer.sources.survey, survey), [*_left_out(survey), *survey.notes]
    on_root(writer.comm, lambda: write_preview(folder / PREVIEW, survey, factors, title, remarks))
    say(f"Wrote {folder / PREVIEW}. To solve the case, leave out --preview, or run:")
    say(f"  irgnm-hpc solve {shlex.quote(str(folder / CASE))}")
    return folder / PREVIEW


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


def _read(sources: Sources) -> SurveyCase:
    survey, earlier = read_survey(sources.survey, sources.electrodes, sources.choices), None
    if sources.reference:
        reference = read_survey(sources.reference, sources.electrodes, replace(sources.choices, drop_readings=()))
        notes = [f"In {sources.reference.name}: {note}" for note in reference.notes if note not in survey.notes]
        survey, earlier = paired(replace(survey, notes=(*survey.notes, *notes)), reference, str(sources.reference))
    return SurveyCase(survey, Ground.under(survey), earlier)


def _title(file: Path, survey: Survey) -> str:
    place = {"profile": "a profile", "outline": "a closed outline", "volume": "a 3D survey"}[survey.layout]
    buried = f", {np.count_nonzero(survey.buried)} of them buried" if survey.buried.any() else ""
    counts = f"{counted(len(survey.abmn), 'reading')} between {len(survey.electrodes)} electrodes{buried}"
    return f"{file.name}: {place} with {counts} ({survey.format})."


def _left_out(survey: Survey) -> list[str]:
    reasons = listed(f"{count:,} {reason}" for reason, count in survey.left_out.items())
    left_out = f"Left out of the survey: {counted(sum(survey.left_out.values()), 'reading')} ({reasons})."
    return [left_out] if survey.left_out else []


def _check_as_a_run_would(case: Case, *, thoroughly: bool) -> None:
    """The last checks solve the PDE, which is worth its time only where a refusal would come after a loss."""
    RunOptions.of(case)
    if thoroughly:
        validate(case.problem, case.method, case.refinement, case.solver)


@contextmanager
def _scratch(comm: MPI.Comm) -> Iterator[Path]:
    """Only the first rank needs to see it."""
    folder = on_root(comm, lambda: Path(tempfile.mkdtemp(prefix="irgnm-survey-")))
    try:
        yield folder
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
