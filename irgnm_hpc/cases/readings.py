"""From a data table to sensors with their values and noise, and back."""

import csv
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..files import is_stream, replacing
from ..formats.meshes.tags import MeshTags, Tags, whole_number
from ..formats.tables.columns import ELECTRODES, HEADERS, KNOWN, Table, names_sensors
from ..formats.tables.gaps import are_gaps
from ..formats.tables.table import coordinates
from ..formats.tables.times import TableClock
from ..formats.text import listed, nearest, quoted, suggestion
from ..geometry import AXES, Array
from ..problem.data import Electrodes, Integrals, Means, Points, Sensors, quantity_name
from ..problem.problem import Problem
from .electrodes import PointElectrodes
from .loggers import SENSOR, LoggerLayout
from .quantities import Vocabulary

_KINDS = ("point", "region", "boundary", "electrodes")
_POINT, _REGION, _BOUNDARY, _ELECTRODES, _INTEGRAL = range(5)
_SENSOR = np.dtype(
    [("kind", int), ("position", float, 3), ("tag", int), ("electrodes", int, 4), ("current", float)]
    + [("component", int), ("experiment", int), ("t", float), ("quantity", int)]
)


@dataclass(frozen=True)
class SensorFrame:
    """What a table's cells refer to."""

    dimension: int
    size: float
    tags: MeshTags
    experiments: Sequence[str | None]
    electrodes: PointElectrodes | None = None  # without them, electrodes are boundary tags
    quantities: Vocabulary = Vocabulary()
    layout: LoggerLayout = LoggerLayout()
    clock: TableClock = field(default_factory=TableClock)

    @property
    def in_time(self) -> bool:
        return self.layout.in_time

    def completed(self, rows: Table) -> Table:
        return self.layout.complete(rows, self.clock.dated)


@dataclass(frozen=True)
class Readings:
    """The usable rows of a table, grouped by their kind of sensor. `sigma` is NaN where the table gives none."""

    sensors: list[Sensors]
    values: Array
    sigma: Array
    reference: Array | None
    lines: Array
    warnings: list[str]
    times: Array | None = None
    names: list[str | None] | None = None  # of each one's sensor
    rows: Array | None = None  # each one's number among the usable rows


def read_readings(path: Path, reference: Path | None, frame: SensorFrame, *, values_needed: bool) -> Readings:
    warnings: list[str] = []
    table, notes = frame.quantities.without_notes(frame.completed(frame.layout.rows(path, warnings)))
    warnings += notes + _column_warnings(table, frame)
    if values_needed:
        values = _values(table, frame, warnings)
        keep = ~np.isnan(values)
    else:
        values = np.zeros(len(table))
        keep = ~_void_rows(table)
    baseline = None
    left_out = [(table, ~keep)]
    if reference is not None:
        other = frame.quantities.without_notes(frame.completed(frame.layout.rows(reference, [])))[0]
        baseline = _values(other, frame, warnings)
        other_keep = ~np.isnan(baseline)
        if len(other) == len(table):
            left_out.append((other, keep & ~other_keep))
            keep = other_keep = keep & other_keep
        else:  # one of them may already lack the rows that the other leaves empty
            left_out.append((other, ~other_keep))
        other, baseline = other.rows(other_keep), baseline[other_keep]
        if "sigma" in other:
            warnings.append(f"The sigma column of {reference} is not used: the data's sigma is that of the difference.")
    warnings += [_left_out(*entry, both=reference is not None) for entry in left_out if entry[1].any()]
    table, values = table.rows(keep), values[keep]
    if not len(table):
        raise InputError(f"{path}: no reading is left once the rows with an empty or NaN value are left out.")
    sensors = _sensors(table, frame, warnings)
    if baseline is not None:
        _require_same(table, sensors, other, _sensors(other, frame, []), frame)
    if frame.clock.start and (early := sensors["t"] < frame.clock.first).any():  # loggers run before a test begins
        if early.all():
            raise InputError(f"{path}: every reading is before time.start. Check that, and time.unit.")
        warnings.append(
            f"{path}: readings before time.start are left out (lines {listed(np.unique(table.lines[early]), 10)})."
        )
        table, sensors, values = table.rows(~early), sensors[~early], values[~early]
        baseline = None if baseline is None else baseline[~early]
    table.require_one_unit("value", "sigma")
    return _in_groups(table, sensors, frame, values, baseline, warnings)


def planned_readings(table: Table, frame: SensorFrame) -> Readings:
    """Every row counts, and has the value 0."""
    warnings = _column_warnings(table, frame)
    return _in_groups(table, _sensors(table, frame, warnings), frame, np.zeros(len(table)), None, warnings)


def _in_groups(
    table: Table, sensors: Array, frame: SensorFrame, values: Array, baseline: Array | None, warnings: list[str]
) -> Readings:
    order = np.lexsort((sensors["kind"], sensors["quantity"]))
    names = table.words(SENSOR) if frame.layout.sensors else []
    return Readings(
        _groups(sensors, frame),
        values[order],
        table.numbers("sigma")[order],
        None if baseline is None else baseline[order],
        table.lines[order],
        warnings,
        sensors["t"][order] if frame.in_time else None,
        [names[row] or None for row in order] if any(names) else None,
        order,
    )


def _values(table: Table, frame: SensorFrame, warnings: list[str]) -> Array:
    if "value" not in table and frame.in_time and not frame.layout.sensors and "x" not in table:
        _require_places(table)
    table.require("value")
    values = table.numbers("value")
    if (gaps := are_gaps(values, logged=frame.in_time)).any():
        marks = listed(f"{mark:g}" for mark in np.unique(values[gaps]))
        warnings.append(f"{table.source}: {marks} is taken for a logger's mark of a missing value.")
    return np.where(gaps, np.nan, values)


def _require_places(table: Table) -> None:
    if not names_sensors(table.names):
        found = listed(map(quoted, table.headings))
        cure = f"Use {HEADERS}, or place named sensors with data.sensors."
        raise InputError(f"{table.source}: the columns {found} do not say where the readings are. {cure}")


def _void_rows(table: Table) -> Array:
    """Rows of a plan that were struck out: they lack the sigma that other rows have, and a value too."""
    no_sigma = np.isnan(table.numbers("sigma"))
    if no_sigma.all() or "value" not in table:
        return np.zeros(len(table), dtype=bool)
    return no_sigma & ~_filled(table, "value")


def _left_out(table: Table, rows: Array, *, both: bool) -> str:
    count = np.count_nonzero(rows)
    row = "row" if len(np.unique(table.lines)) == len(table) else "cell"
    subject, lines = (f"1 {row} with an empty or NaN value is", "line") if count == 1 else (
        f"{count} {row}s with an empty or NaN value are", "lines"
    )  # fmt: skip
    scope = " of the data and the reference" if both else ""
    return f"{table.source}: {subject} left out{scope} ({lines} {listed(np.unique(table.lines[rows]), 10)})."


def _column_warnings(table: Table, frame: SensorFrame) -> list[str]:
    absent = [name for name in KNOWN if name not in table and len(name) > 1]
    warnings = [
        f"{table.source}: the column {quoted(name)} is not used. Did you mean {match!r}?"
        for name in table.names
        if name not in KNOWN and (match := nearest(name, absent, 0.8))
    ]
    if all(name in table for name in ELECTRODES) and "current" not in table:
        warnings.append(f"{table.source} has no column named 'current', so every current is taken to be 1.")
    if "t" in table and not frame.in_time:
        warnings.append(f"{table.source}: the column 't' is not used, since the case has no [time].")
    return warnings + table.percentage_warnings("value")


def _filled(table: Table, *names: str) -> Array:
    return np.any([np.fromiter(map(bool, table.words(name)), bool, len(table)) for name in names], axis=0)


def _kinds(table: Table, dimension: int) -> Array:
    axes = AXES[: min(dimension, 2)]
    if not {*axes} <= {*table.names}:
        _require_places(table)
    columns = {_POINT: axes, _REGION: ("region",), _BOUNDARY: ("boundary",), _ELECTRODES: ELECTRODES}
    columns = {kind: names for kind, names in columns.items() if all(name in table for name in names)}
    if not columns:
        raise table.error(0, f"the row does not say where the reading is. Add the columns of {HEADERS}.")
    if len(columns) == 1:
        return np.full(len(table), next(iter(columns)))
    filled = np.array([_filled(table, *names) for names in columns.values()])
    choice = " or ".join(",".join(names) for names in columns.values())
    table.refuse(filled.sum(axis=0) == 0, f"the row does not say where the reading is. Fill in {choice}.")
    cure = f"Fill in either {choice}, and rename a column that is only a note."
    table.refuse(filled.sum(axis=0) > 1, f"the row gives two kinds of sensor. {cure}")
    return np.array(list(columns))[filled.argmax(axis=0)]


def _translated(table: Table, name: str, translate: Callable[[str, str], int]) -> list[int]:
    """A column of words as numbers. `translate` gets each distinct word once, with the place where it first stands."""
    words, numbers, row = table.words(name), {}, 0
    for word in dict.fromkeys(words):
        row = words.index(word, row)
        numbers[word] = translate(word, f"{table.source}, line {table.lines[row]}, column {name}")
    return list(map(numbers.__getitem__, words))


def _tags(table: Table, name: str, tags: Tags) -> list[int]:
    table.refuse(~_filled(table, name), f"{name} is missing. Give a tag or its name, or remove the row.")
    return _translated(table, name, tags.resolve)


def _component(word: str, place: str) -> int:
    number = AXES.index(word.lower()) if word.lower() in AXES else whole_number(word)
    if number is None or not 0 <= number < 1000:
        raise InputError(f"{place}: {quoted(word)} is not a component. Write x, y, z or a number counted from 0.")
    return number


def _experiments(table: Table, names: Sequence[str | None]) -> list[int]:
    known = {name.casefold(): number for number, name in enumerate(names) if name}

    def experiment(word: str, place: str) -> int:
        number = known.get(word.casefold(), whole_number(word) if word or len(names) > 1 else 0)
        if number is None or not 0 <= number < len(names):
            choices = listed(f"{number} ({name})" if name else number for number, name in enumerate(names))
            hint = suggestion(word, filter(None, names))
            raise InputError(f"{place}: the case has no [[experiment]] {quoted(word)}.{hint} It has {choices}.")
        return number

    if len(names) > 1:
        table.require("experiment")
    return _translated(table, "experiment", experiment)


def _sensors(table: Table, frame: SensorFrame, warnings: list[str]) -> Array:
    """One record for each row, so that tables can be compared whatever their columns and spelling."""
    sensors = np.zeros(len(table), dtype=_SENSOR)
    sensors["quantity"] = frame.quantities.required(table)
    of_parameter = frame.quantities.is_parameter(sensors["quantity"])  # which is the same in any experiment and time
    placed = (sensors["quantity"] == 0) | of_parameter
    placed = placed if placed.all() else placed | _filled(table, *AXES[:2], "region", "boundary", *ELECTRODES)
    sensors["kind"] = _INTEGRAL
    if placed.any():
        sensors["kind"][placed] = _kinds(table.rows(placed), frame.dimension)
    table.refuse((sensors["kind"] == _ELECTRODES) & (sensors["quantity"] > 0), "electrodes read no other quantity.")
    for kind in np.unique(sensors["kind"]):
        chosen = sensors["kind"] == kind
        rows = table.rows(chosen)
        if kind == _ELECTRODES:
            sensors["electrodes"][chosen], sensors["current"][chosen] = _electrodes(rows, frame)
            continue
        if kind == _POINT:
            sensors["position"][chosen, : frame.dimension] = coordinates(rows, frame.dimension)
        elif kind != _INTEGRAL:
            sensors["tag"][chosen] = _tags(rows, _KINDS[kind], getattr(frame.tags, _KINDS[kind]))
        if (of_state := chosen & ~of_parameter).any():
            sensors["experiment"][of_state] = _experiments(table.rows(of_state), frame.experiments)
        if _filled(rows, "component").any():
            numbered = chosen & ((sensors["quantity"] == 0) | _filled(table, "component"))
            sensors["component"][numbered] = _translated(table.rows(numbered), "component", _component)
    sensors["t"] = frame.clock.first
    if frame.in_time and not of_parameter.all():
        series = np.unique(sensors[~of_parameter].view(f"V{_SENSOR.itemsize}"), return_inverse=True)[1]
        sensors["t"][~of_parameter] = frame.clock.times(table.rows(~of_parameter), warnings, series)
    return sensors


def _electrodes(table: Table, frame: SensorFrame) -> tuple[Array, Array]:
    for name in ("component", "experiment"):
        if len(rows := table.rows(_filled(table, name))):
            numbers = (
                _translated(rows, name, _component) if name == "component" else _experiments(rows, frame.experiments)
            )
            rows.refuse(np.array(numbers) != 0, f"electrodes always use the first {name}. Empty the cell.")
    a, b, m, n = electrodes = np.array([_electrode_numbers(table, name, frame) for name in ELECTRODES])
    current = table.numbers("current") if "current" in table else np.ones(len(table))
    table.refuse(np.isnan(current), "current is missing. Fill it in, or remove the row.")
    table.refuse((a == b) | (m == n), "a must differ from b, and m from n. Correct or remove the row.")
    return electrodes.T, current


def _electrode_numbers(table: Table, name: str, frame: SensorFrame) -> list[int]:
    if frame.electrodes is None:
        return _tags(table, name, frame.tags.boundary)
    if name in ("a", "m"):
        table.refuse(~_filled(table, name), f"{name} is missing. Only b and n may be empty, for a remote electrode.")
    return _translated(table, name, frame.electrodes.resolve)


def _require_same(table: Table, sensors: Array, other: Table, others: Array, frame: SensorFrame) -> None:
    count = min(len(sensors), len(others))
    ours, theirs = sensors[:count], others[:count]
    tolerance = {"position": 1e-5 * frame.size, "current": 1e-5 * np.abs(ours["current"])}
    tolerance["t"] = 1e-5 * np.abs(ours["t"] - frame.clock.first)
    differs = {
        name: (np.abs(ours[name] - theirs[name]) > tolerance.get(name, 0)).any(axis=tuple(range(1, ours[name].ndim)))
        for name in _SENSOR.names or ()
    }
    cure = "The reference must list the same sensors as the data, in the same order."
    wrong = np.any(list(differs.values()), axis=0)
    if wrong.any():
        row = int(np.argmax(wrong))
        what = next(name for name, rows in differs.items() if rows[row])
        raise other.error(row, f"this does not match {table.source}, line {table.lines[row]}, in its {what}. {cure}")
    if len(sensors) != len(others):
        longer, shorter = (table, other) if len(sensors) > count else (other, table)
        raise longer.error(count, f"this has no match in {shorter.source}, which ends after {count} readings. {cure}")


def _groups(sensors: Array, frame: SensorFrame) -> list[Sensors]:
    groups: list[Sensors] = []
    keys = sensors["quantity"] * (_INTEGRAL + 1) + sensors["kind"]
    for key in np.unique(keys):
        rows, (number, kind) = sensors[keys == key], divmod(key, _INTEGRAL + 1)
        shared = {
            "component": rows["component"],
            "experiment": rows["experiment"],
            "quantity": frame.quantities[number],
        }
        if kind == _POINT:
            groups.append(Points(rows["position"][:, : frame.dimension], **shared))
        elif kind == _INTEGRAL:
            groups.append(Integrals(shared["quantity"], experiment=rows["experiment"]))
        elif kind == _ELECTRODES:
            positions = frame.electrodes.positions if frame.electrodes else None
            groups.append(Electrodes(*rows["electrodes"].T, current=rows["current"], positions=positions))
        else:
            groups.append(Means(rows["tag"], over=_KINDS[kind], **shared))
    return groups


def write_readings(
    path: str | Path, problem: Problem, values: ArrayLike, sigma: ArrayLike, electrodes: PointElectrodes | None = None
) -> None:
    """Write a data table with the problem's sensors, in the order of its own table. Call it on one rank."""
    data = problem.data
    rows: list[dict[str, Any]] = []
    indexed = {
        "component": any(np.any(getattr(group, "component", 0)) for group in data.groups),
        "experiment": len(problem.experiments) > 1 and not data.combinations,
    }
    for group in data.groups:
        if isinstance(group, Electrodes):
            columns = {name: getattr(group, name) for name in (*ELECTRODES, "current")}
            if electrodes:  # the last name is that of a remote one
                columns |= {name: np.array([*electrodes.names, ""])[columns[name]] for name in ELECTRODES}
        else:
            columns = dict(zip(AXES, group.coordinates.T, strict=False)) if isinstance(group, Points) else {}
            columns |= {group.over: group.tags} if isinstance(group, Means) else {}
            columns |= {"quantity": np.full(len(group), quantity_name(group.quantity))} if group.quantity else {}
            columns |= {name: getattr(group, name) for name, needed in indexed.items() if needed}
        cells = zip(*(column.tolist() for column in columns.values()), strict=True)
        rows += [dict(zip(columns, row, strict=True)) for row in cells]
    for row, sensor in zip(rows, (data.names or {}).get(SENSOR, ()), strict=False):
        row[SENSOR] = sensor
    for name, numbers in (("value", values), ("sigma", sigma), *([] if data.times is None else [("t", data.times)])):
        for row, number in zip(rows, np.broadcast_to(numbers, len(rows)).tolist(), strict=True):
            row[name] = number
    try:
        target = nullcontext(Path(path)) if is_stream(Path(path)) else replacing(Path(path).resolve())
        with target as partial, partial.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(
                file, sorted(set().union(*rows), key=("t", SENSOR, *KNOWN).index), lineterminator="\n"
            )
            writer.writeheader()
            writer.writerows(rows[index] for index in np.argsort(data.lines, kind="stable"))
    except OSError as error:
        raise InputError(f"{path} is left as it was. {error}") from None
