"""The cells of an .xlsx workbook as text, with those marked whose stored number is not what the user sees."""

import io
import re
import warnings
import zipfile
from typing import Any

from ...errors import InputError
from .columns import Percentage, Uncomputed

MAX_GAPS = 2_000_000  # empty cells before the last filled one of their rows

# With an address, so that the others keep their places without it.
_EMPTY_CELL = re.compile(rb"<(\w+:|)c(?=[^<>]* r=)[^<>]*(?:/>|></\1c>)")
_EMPTY_ROW = re.compile(rb"<(\w+:|)row(?=[^<>]* r=)[^<>]*(?:/>|></\1row>)")


def sheets(source: str, content: bytes) -> dict[str, list[list[str]]]:
    """The rows of each sheet, by its title."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # Libraries that cannot compute formulas store 0 or nothing, and ask the next program to compute them.
        never_computed = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", archive.read("xl/workbook.xml")))
        content = _without_empty_cells(archive)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that are not read
        saved, written = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
        )
        pairs = zip(saved.worksheets, written.worksheets, strict=True)
        return {sheet.title: _rows(source, sheet, formulas, never_computed) for sheet, formulas in pairs}


def _without_empty_cells(archive: zipfile.ZipFile) -> bytes:
    """A sheet lists the cells that have only a format too, and openpyxl would fill each row up to the last of them."""
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            copy.writestr(name, _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", part)) if "worksheets/" in name else part)
    return packed.getvalue()


def _rows(file: str, saved: Any, written: Any, never_computed: bool) -> list[list[str]]:
    for sheet in (saved, written):
        sheet.reset_dimensions()  # some writers state them wrongly
    rows, formulas, gaps = [], [], 0
    for cells, sources in zip(saved.iter_rows(), written.iter_rows(), strict=True):
        rows.append([_text(cell) for cell in cells])
        if (gaps := gaps + rows[-1].count("") + (not cells)) > MAX_GAPS:
            why = f"the sheet {saved.title} has over {MAX_GAPS:,} empty cells among its filled ones"
            raise InputError(f"{file}: {why}. Delete what stands far from the table, or save the table as CSV.")
        for column, (cell, source) in enumerate(zip(cells, sources, strict=True)):
            if source.data_type == "f":
                formulas.append((rows[-1], column, cell))
    computed = {column for _, column, cell in formulas if cell.value} if never_computed else None
    for row, column, cell in formulas:
        absent = cell.value is None and cell.data_type not in ("s", "str")  # a formula may well give ""
        if absent or (computed is not None and column not in computed):
            row[column] = Uncomputed("0")
    return rows


def _text(cell: Any) -> str:
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return "" if cell.value is None else str(cell.value)
    text = f"{cell.value:.17e}" if isinstance(cell.value, float) else str(cell.value)  # never ambiguous
    scaled = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")  # a quoted % is only printed
    return Percentage(text) if scaled else text
