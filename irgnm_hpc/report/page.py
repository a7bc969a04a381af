"""report.html: one file that holds its figures and needs nothing else."""

import base64
import gc
import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jinja2

from ..files import replacing
from ..results.folder import FIGURES, REPORT
from ..results.stored import StoredRun
from . import constants, predictions, wording
from .canvas import Drawing, styled
from .catalogue import drawings, failure
from .scene import Scene
from .side_by_side import side_by_side, usable_processes


@dataclass(frozen=True)
class Picture:
    """A figure as the page shows it. Without a `png`, the caption says what went wrong."""

    caption: str
    png: bytes = b""
    width: int = 0
    height: int = 0


@contextmanager
def _without_collecting_garbage() -> Iterator[None]:
    """The figures' many small objects would set off searches through all that the solve has left."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collecting_garbage()
def write_report(folder: str | os.PathLike[str], may_fork: bool = False) -> Path:
    """Write the page, and each figure as a file, for a run that has ended, failed or is still going."""
    folder = Path(folder)
    scene = Scene(StoredRun.read(folder))
    figures = drawings(scene)
    jobs = [partial(picture_of, name, draw) for name, draw in figures.items()]
    drawn = side_by_side(jobs, usable_processes() if may_fork else 1)
    pictures = {name: picture for name, picture in zip(figures, drawn, strict=True) if picture}
    notes = _save(folder / FIGURES, pictures, figures)
    page = _render(scene, folder, pictures, notes)
    with replacing(folder / REPORT) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")  # a file's name need not be valid Unicode
    return folder / REPORT


def picture_of(name: str, draw: Callable[[], Drawing | None]) -> Picture | None:
    try:
        with styled():
            if (drawing := draw()) is None:
                return None
            drawing.figure.savefig(png := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
    except Exception as error:  # whatever it was, the rest of the page is still worth having
        return Picture(failure(name, error))
    width, height = (round(100 * inches) for inches in drawing.figure.get_size_inches())
    return Picture(drawing.caption, png.getvalue(), width, height)


def _save(folder: Path, pictures: dict[str, Picture], names: Iterable[str]) -> list[str]:
    """Write the figures' files, and return a note if that fails."""
    try:
        folder.mkdir(exist_ok=True)
        for name in names:
            if name in pictures and pictures[name].png:
                with replacing(folder / f"{name}.png") as draft:
                    draft.write_bytes(pictures[name].png)
            else:
                (folder / f"{name}.png").unlink(missing_ok=True)
    except OSError as error:
        return [f"The figures are on this page only, since {FIGURES} could not be written: {error.strerror or error}"]
    return []


def _answer(sentences: Callable[[Scene], list[str]], scene: Scene) -> list[str]:
    try:
        return sentences(scene)
    except Exception as error:
        return [f"This could not be worked out ({type(error).__name__}: {error})."]


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": wording.number, "base64": lambda data: base64.b64encode(data).decode()}
    return environment.get_template(name)


def _render(scene: Scene, folder: Path, pictures: dict[str, Picture], notes: list[str]) -> str:
    record = scene.run.record
    return template("page.html").render(
        name=record["inputs"].get("survey", record["inputs"].get("case", {})).get("name", folder.resolve().name),
        facts=wording.facts(scene),
        verdict=wording.verdict(scene),
        found=_answer(wording.found, scene),
        about_parameter=_answer(wording.about_parameter, scene),
        fit=_answer(wording.fit, scene),
        trust=_answer(wording.trust, scene),
        warnings=[*scene.summary.get("warnings", scene.history["warnings"]), *notes],
        notes=scene.summary.get("notes", scene.history["notes"]),
        final_check=_answer(wording.final_check, scene),
        pictures=pictures,
        maps=scene.maps,
        constants=constants.table(scene),
        predictions=predictions.table(scene),
        sensor_worth=predictions.sensors(scene),
        readings=wording.worst_readings(scene, scene.run.record["electrode_names"]),
        by_line="lines" in scene.run.readings,
        outliers=len(scene.outliers),
        uncertainty_note=wording.uncertainty_note(scene),
        audit=scene.summary.get("audit", {}),
        audit_remarks=wording.audit_remarks(scene),
        phases=wording.phases(scene),
        history=scene.history,
        record=record,
        case=scene.run.case,
    )
