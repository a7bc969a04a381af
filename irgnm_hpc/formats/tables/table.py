"""Find the header and the rows of a table: in text as people save it, in a workbook, or in NumPy arrays."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ...errors import SPLIT_COMPLEX, InputError
from ...geometry import AXES, Array
from ..text import MEGABYTE, decode, quoted, read_bytes
from . import numerals
from .columns import HEADERS, KNOWN, Table, label_and_unit, name_and_unit, names_sensors
from .times import names_time
from .workbook import sheets

MAX_BYTES = 256 * MEGABYTE
MAX_TITLE_LINES = 1000

_LONG_LINE = 20_000
_SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", _SPACES)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_HEADING = re.compile(r'"([^"]*)"|([^\s(\[]+\s*[(\[][^()\[\]]*[)\]]|\S+)')
_COMMENT = re.compile(r"""[\s"]*(#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//)""")
_NO_ROW = re.compile(_COMMENT.pattern + r"|[\s|+:]*[-=_]{3}[-=_\s|+:,;]*$")  # or a rule under the header
_NO_UNIT = re.compile(r"\d\d|^\W*\d(?!/[^\W\d])")  # unlike m3/s or 1/s
_DATE_AND_CLOCK = re.compile(r"(?<!\S)(\d+[-/.]\w+[-/.]\d+ +\d+:[\d:.,]+(?: [AaPp][Mm]\b)?)")
_DIGITS = frozenset("0123456789")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"MATLAB ": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a single NumPy array, without column names",
}

Known = Callable[[str], bool]  # whether a column's name is one of those that mark the header


class NoHeaderError(InputError):
    """The text names no columns, and has not as many as would pass without names."""

    first = ""  # its first line


class NoRowsError(InputError):
    """The table has only its header."""


def read_table(
    path: Path, *, unnamed: Sequence[str] = (), also: Sequence[str] = (), known: Known = KNOWN.__contains__
) -> Table:
    """Read a table. Text without a header passes only if it has just the columns `unnamed`.

    Of NumPy arrays, only those with a known name or one in `also` are columns.
    """
    return parse_table(path, read_bytes(path, "table", MAX_BYTES), unnamed=unnamed, also=also, known=known)


def parse_table(
    path: Path,
    content: bytes,
    *,
    unnamed: Sequence[str] = (),
    also: Sequence[str] = (),
    known: Known = KNOWN.__contains__,
) -> Table:
    """`read_table` for a file that has been read."""
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature) and b"\0" in content[:1000]:
            raise InputError(f"{path} is {kind}. Save the table as CSV, .xlsx or .npz.")
    is_archive = content.startswith(b"PK\3\4")
    table = _from_archive(path, content, also, known) if is_archive else _from_text(path, content, unnamed, known)
    if not len(table):
        raise NoRowsError(f"{path} has a header but no rows. Add one row for each reading.")
    return table


def read_points(path: str | Path, dimension: int) -> tuple[Array, Array]:
    """The coordinates in a table, one row per point, and the line of each."""
    table = read_table(Path(path), unnamed=AXES[:dimension])
    return coordinates(table, dimension), table.lines


def coordinates(table: Table, dimension: int) -> Array:
    axes = AXES[:dimension]
    table.require(*axes)
    table.require_one_unit(*axes)
    points = np.column_stack([table.numbers(axis) for axis in axes])
    for axis, values in zip(axes, points.T, strict=True):
        table.refuse(np.isnan(values), f"{axis} is missing. Fill it in, or remove the row.")
    for needed, axis in enumerate(AXES[dimension:], dimension + 1):
        if axis in table and len(table):
            values = np.nan_to_num(table.numbers(axis))
            varies = np.abs(values - values[0]) > 1e-9 * np.ptp(points, axis=0).max()
            cure = f"Use a {needed}D mesh, or remove the column."
            table.refuse(varies, f"{axis} varies, but the mesh is {dimension}D. {cure}")
    return points


def _split(line: str, delimiter: str, word: re.Pattern[str] = _WORD) -> list[str]:
    if delimiter != _SPACES:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    line = line.partition(" # ")[0]
    if '"' in line or word is not _WORD:
        return [in_quotes or bare for in_quotes, bare in word.findall(line)]
    return line.split()


def _is_data(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return bool(filled) and 2 * sum(map(numerals.is_number, filled)) >= len(filled)


def _find_header(source: str, candidates: Iterable[Sequence[list[str]]], known: Known) -> tuple[int, int] | None:
    """The line, and which of its ways of splitting, that names most columns. Titles may mention some of them too."""
    best: tuple[int, int] | None = None
    best_score, width = (0, 0), 0
    above: list[tuple[int, int]] = []
    for index, splits in enumerate(candidates):
        data = [cells for cells in splits if _is_data(cells)]
        if best and best_score[0] > 1:
            row = splits[best[1]]
            if any(len(cells) >= width for cells in data) or (len(row) == width and any(map(numerals.is_number, row))):
                break
        above += [(index, len(cells)) for cells in data if all(map(numerals.is_number, cells))]
        for way, cells in enumerate(splits):
            names = [name_and_unit(cell)[0] for cell in cells]
            score = (sum(map(known, set(names))), -sum(not known(name) for name in names if name))
            logged = len(cells) > 1 and any(known(name) and names_time(name) for name in names)
            complete = names_sensors(names) or score[0] > 1 or (logged and not re.search("[,;\t]", "".join(names)))
            if complete and (score > best_score or (score == best_score and best and best[0] < index)):
                best, best_score, width = (index, way), score, len(cells)
                misplaced = [line for line, count in above if count == width > 1]
    if best and misplaced:
        raise InputError(f"{source}, line {misplaced[0] + 1}: a row stands above the header. Move the header up.")
    return best


def _find_name(lines: Sequence[str], names: Sequence[str], known: Known) -> tuple[int, int] | None:
    """The first line, and its way of splitting, that has a column of these names, or only one that is known."""
    for index, line in enumerate(lines):
        for way, mark in enumerate(_DELIMITERS):
            cells = [name_and_unit(cell)[0] for cell in _split(line, mark, _HEADING)]
            if set(names) & set(cells) or (len(cells) == 1 and known(cells[0])):
                return index, way
    return None


def _no_header(path: Path, first: str) -> InputError:
    if not first:
        return InputError(f"{path} is empty. It needs a header such as x,y,value, and one row for each reading.")
    error = NoHeaderError(f"{path}: no line names the columns; it begins {quoted(first)}. Add a header: {HEADERS}.")
    error.first = first
    return error


def _from_text(path: Path, content: bytes, unnamed: Sequence[str], known: Known) -> Table:
    lines = decode(content, path).split("\n")
    top = [line[:_LONG_LINE].strip("\n ").lstrip("#%/ ") for line in lines[:MAX_TITLE_LINES]]
    found = _find_header(str(path), ([_split(line, mark, _HEADING) for mark in _DELIMITERS] for line in top), known)
    if not found and len(unnamed) < 2:  # one column, as for places on a line or for times
        found = _find_name(top, unnamed, known)
    start = found[0] + 1 if found else 0
    body = ["" if line[:1] not in _DIGITS and _NO_ROW.match(line) else line for line in lines[start:]]
    first = next((line[:_LONG_LINE] for line in body if line.strip(' \t,;|"')), "")
    if found:
        delimiter = _DELIMITERS[found[1]]
        headings = _split(top[found[0]], delimiter, _HEADING)
    else:
        delimiter, headings = "\n", list(unnamed)
    # numpy.savetxt, for one, writes the header as it is given, whatever separates the numbers.
    if delimiter not in first or delimiter == _SPACES:
        fitting = [mark for mark in _DELIMITERS if len(headings) == len(_split(first, mark)) > 1]
        fitting = [mark for mark in fitting if _is_data(_split(first, mark))]
        if not found and not fitting and not (len(unnamed) == 1 and numerals.is_number(first)):
            raise _no_header(path, first)
        if fitting and (delimiter not in fitting or re.search(r"[,;]\s", first)):
            delimiter = fitting[0]
    named = [heading for heading in headings if heading.strip()]
    ends_known = found and known(name_and_unit(headings[-1])[0])
    if ends_known and _is_padded(headings, named, delimiter, [line for line in body[:100] if line.strip()]):
        headings, delimiter = named, _SPACES if delimiter == "\t" else delimiter
    if len(headings) == 1:
        delimiter = ","
    rows = _text_rows(path, body, start, delimiter, len(headings))
    return _collect(str(path), headings, rows, known, delimiter)


def _is_padded(headings: list[str], named: list[str], delimiter: str, rows: list[str]) -> bool:
    """Whether separators only lay the table out: one follows the header's #, or tabs align the columns."""
    if any(len(row) > _LONG_LINE for row in rows):
        return False
    uneven = any(len(_split(row, delimiter)) != len(headings) for row in rows)
    return uneven and all(len(_split(row, _SPACES if delimiter == "\t" else delimiter)) == len(named) for row in rows)


def _text_rows(path: Path, body: list[str], start: int, delimiter: str, width: int) -> Iterator[tuple[int, list[str]]]:
    if delimiter == _SPACES:
        for number, line in enumerate(body, start + 1):
            cells = _split(line, delimiter)
            yield number, _split(_DATE_AND_CLOCK.sub(r'"\1"', line), delimiter) if len(cells) > width else cells
        return
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            last = reader.line_num
            # A note may run over several lines, but a stray quote must not swallow readings.
            if last > done + 1 and any(line.count(delimiter) >= width - 1 for line in body[done + 1 : last]):
                if body[done].count(delimiter) >= width - 1 or len(cells) != width:
                    raise csv.Error
            yield start + done + 1, cells
            done = last
    except csv.Error:
        why = "a quote is not closed, or a cell is far too long. Correct the line."
        raise InputError(f"{path}, line {start + done + 1}: {why}") from None


def _collect(
    source: str, headings: list[str], rows: Iterable[tuple[int, list[str]]], known: Known, delimiter: str = ""
) -> Table:
    width = len(headings)
    names = [name_and_unit(heading)[0] for heading in headings]
    flat: list[str] = []
    lines: list[int] = []
    has_units = False
    for line, cells in rows:
        if len(cells) != width or cells[0][-1:] not in _DIGITS or cells[0][0] == "#":
            if not "".join(cells).strip() or _COMMENT.match(cells[0]):
                continue
            if cells[0].strip()[-1:] not in _DIGITS and [name_and_unit(cell)[0] for cell in cells] == names:
                continue  # the header again, where files were joined
            if not lines and (units := _units(names, cells, known)):
                if not has_units:  # a logger may add a further row, on how it sampled
                    pairs = zip(headings, units + [""] * width, strict=False)
                    headings = [f"{label_and_unit(own)[0]} ({unit})" if unit else own for own, unit in pairs]
                has_units = True
                continue
            if cure := _wrong_width(names, cells, delimiter):
                raise InputError(f"{source}, line {line}: {len(cells)} cells, but the header has {width}. {cure}")
            cells = (cells + [""] * width)[:width]
        flat += cells
        lines.append(line)
    return Table(source, headings, [flat[column::width] for column in range(width)], np.array(lines, dtype=int))


def _wrong_width(names: list[str], cells: list[str], delimiter: str) -> str | None:
    """The cure, if the row's cells cannot be told to their columns. Empty cells may be left off its end."""
    too_many, absent = bool("".join(cells[len(names) :]).strip()), names[len(cells) :]
    if delimiter == _SPACES and (too_many or absent):
        return "Between spaces, write NaN for an empty cell and put text with spaces in quotes."
    if too_many:
        return "With decimal commas, separate the columns by semicolons." if delimiter == "," else "Name each column."
    if delimiter and "sigma" in absent and "value" not in absent:  # it may have slipped into the value's place
        return "Complete the row, with a separator for each empty cell."
    return None


def _units(names: list[str], cells: list[str], known: Known) -> list[str]:
    """The units, if this row under the header holds units and no reading."""
    numeric = [name for name in names if name in ("x", "y", "current") or (known(name) and name not in KNOWN)]
    under_axes = [cell for name, cell in zip(names, cells, strict=False) if name in numeric]
    if any(map(numerals.is_number, cells)) or all(map(numerals.is_missing, under_axes)):
        return []
    if any(_NO_UNIT.search(cell) for cell in under_axes):
        return []
    return [re.sub(r"[()\[\]]", "", cell).strip(" -") for cell in cells]


def _from_archive(path: Path, content: bytes, also: Sequence[str], known: Known) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
        if sum(member.file_size for member in members) > 4 * MAX_BYTES:
            raise InputError(f"{path} unpacks to more than {4 * MAX_BYTES // MEGABYTE} MB. Keep only the table in it.")
        if all(member.filename.endswith(".npy") for member in members):
            return _from_arrays(path, content, lambda name: known(name) or name in also)
        if any(member.filename == "xl/workbook.xml" for member in members):
            return _from_workbook(path, content, known)
    except InputError:
        raise
    except Exception as error:  # the libraries raise whatever a damaged file leads them to
        raise InputError(f"{path} cannot be read ({error}). Save it again, or as CSV.") from None
    raise InputError(f"{path} is neither an .xlsx workbook nor an .npz file. Save the table as one of them, or as CSV.")


def _from_workbook(path: Path, content: bytes, known: Known) -> Table:
    tables = {}
    for title, rows in sheets(str(path), content).items():
        if found := _find_header(str(path), ([row] for row in rows[:MAX_TITLE_LINES]), known):
            headings = rows[found[0]]
            body = (row[: len(headings)] for row in rows[found[0] + 1 :])
            tables[title] = _collect(str(path), headings, enumerate(body, found[0] + 2), known)
    if len(tables) > 1:
        raise InputError(f"{path}: the sheets {', '.join(tables)} all hold tables. Save the one to use by itself.")
    if not tables:
        raise InputError(f"{path}: no sheet has a row that names the columns. Add a header: {HEADERS}.")
    return tables.popitem()[1]


def _from_arrays(path: Path, content: bytes, known: Known) -> Table:
    arrays: list[tuple[str, Array]] = []
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        for key in archive.files:
            name = name_and_unit(key)[0]
            if known(name):
                arrays.append((key, np.squeeze(archive[key])))
            elif name in ("points", "coordinates"):
                points = np.atleast_2d(archive[key])
                if points.ndim != 2 or points.shape[1] not in (2, 3):
                    raise InputError(f"{path}: {key} has shape {points.shape}. Give it one row for each point.")
                arrays += zip(AXES, points.T, strict=False)
        if not arrays:
            raise InputError(f"{path} holds {', '.join(archive.files)}. Name the arrays as columns: {HEADERS}.")
    count = max((len(array) for _, array in arrays if array.ndim), default=1)
    columns: list[list[str] | Array] = []
    for key, array in arrays:
        if array.dtype.kind == "c":
            raise InputError(f"{path}: {key} is complex. {SPLIT_COMPLEX}")
        if array.shape not in ((), (count,)) or array.dtype.kind not in "iufUSM":
            found = f"{key} has shape {array.shape} and type {array.dtype}"
            raise InputError(f"{path}: {found}. Give it one real number, or one for each of the {count} rows.")
        column = np.broadcast_to(array, (count,))
        columns.append(column.astype(str).tolist() if array.dtype.kind in "USM" else column)
    return Table(str(path), [key for key, _ in arrays], columns, np.arange(1, count + 1))
