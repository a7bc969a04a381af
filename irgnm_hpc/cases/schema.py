"""The keys of a case file: their kinds and defaults, and the overrides from the command line."""

import dataclasses
import datetime
import os
import re
import sys
import tomllib
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, require_positive
from ..formats.tables.clocks import ORDERS, looks_like_stamp
from ..formats.tables.times import UNITS
from ..formats.text import MEGABYTE, listed, nearest, quoted, read_text, suggestion
from ..geometry import AXES
from ..method.settings import MOST_SAMPLES, Method, Refinement, Solver
from ..problem.misfit import Misfit
from ..problem.model import Model
from ..problem.parameter import Parameter, require_name
from ..problem.penalty import Penalty
from . import formula

MAX_BYTES = 4 * MEGABYTE

Kind = Callable[[Any, str], Any]
"""Checks a value, whose place is given for messages, and returns it in its normal form."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Output:
    """What to write besides the answer. `width` is the length over which the uncertainty is averaged."""

    report: bool = True
    uncertainty: bool = False
    width: float | None = None
    samples: int = 0
    exponential: str | None = None

    def __post_init__(self) -> None:
        require_positive("output.width", self.width)


class Key(NamedTuple):
    kind: Kind
    default: Any = None


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= sys.float_info.max


def _kind(description: str, accepts: Callable[[Any], bool]) -> Kind:
    def check(value: Any, place: str) -> Any:
        if not accepts(value):
            raise InputError(f"{place} must be {description}, not {quoted(value)}.")
        return value

    return check


def _number(value: Any, place: str) -> float:
    constant = formula.parse(value, place) if isinstance(value, str) else value
    return float(_kind("a finite number", is_number)(constant, place))


def _noise(value: Any, place: str) -> float:
    return float(_kind("positive, or 0", lambda number: number >= 0)(_number(value, place), place))


def _whole(low: int = 0, high: int = 10**15) -> Kind:
    limits = f" from {low} to {high}" if high < 10**15 else f" of at least {low}"
    check = _kind(f"a whole number{limits}", lambda value: is_number(value) and value % 1 == 0 and low <= value <= high)
    return lambda value, place: int(check(value, place))


def _is_field(value: Any) -> bool:
    return is_number(value) or isinstance(value, str)


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(map(is_number, value))


def _is_path(value: Any) -> bool:
    """TOML reads the backslash of a Windows path as the start of a control character."""
    return isinstance(value, str) and bool(value.strip()) and min(value) >= " "


def _is_tag(value: Any) -> bool:
    return isinstance(value, int | str) and not isinstance(value, bool)


def _one_or_list(accepts: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: bool(value) and all(map(accepts, value)) if isinstance(value, list) else accepts(value)


def _is_option(value: Any, depth: int = 0) -> bool:
    if isinstance(value, list | dict):
        entries = value.values() if isinstance(value, dict) else value
        return depth < 10 and all(_is_option(entry, depth + 1) for entry in entries)
    return _is_field(value) or isinstance(value, bool)


_flag = _kind("true or false, without quotes", lambda value: isinstance(value, bool))
_word = _kind("a word in quotes", lambda value: isinstance(value, str))
_path = _kind("a file name in quotes, with / between folders", _is_path)
_field = _kind("a finite number, or a formula in quotes", _is_field)
_table = _kind("a table", lambda value: isinstance(value, dict))
_option = _kind("a finite number, text, true, false or a list of those", _is_option)
_petsc_option = _kind("a number, text, true or false", lambda value: _is_field(value) or isinstance(value, bool))
_boundary_value = _kind("a finite number, a formula in quotes or a list of those", _one_or_list(_is_field))
_words = _kind("a word in quotes, or a list of those", _one_or_list(lambda value: isinstance(value, str)))
_numbers = _kind("a list of numbers", _is_numbers)
_interval = _kind(
    "a list of two or more ascending numbers, such as [0, 1]",
    lambda value: _is_numbers(value) and len(value) > 1 and all(0 < b - a < 1e150 for a, b in pairwise(value)),
)
_rows_of_numbers = _kind(
    "a list of lists of numbers", lambda value: isinstance(value, list) and all(map(_is_numbers, value))
)
_regions = _kind(
    "a list of regions, by tag or physical name", lambda value: value == [] or _one_or_list(_is_tag)(value)
)
tag_list = _kind('a tag, a physical name, a list of those or "all"', _one_or_list(_is_tag))


def _dirichlet(value: Any, place: str) -> dict[str, Any]:
    _kind("a table such as { all = 0 }", lambda value: isinstance(value, dict))(value, place)
    return {tag: _boundary_value(entry, f"{place}.{tag}") for tag, entry in value.items()}


def _range(value: Any, place: str) -> Any:
    if isinstance(value, list):
        return [_number(entry, place) for entry in value]
    return value if value == "estimate" else _number(value, place)


def _correlation(value: Any, place: str) -> Any:
    if isinstance(value, dict):
        return {key: entry if key == "shape" else _number(entry, f"{place}.{key}") for key, entry in value.items()}
    return _kind('"estimate", "none" or a table', lambda value: isinstance(value, str))(value, place)


def _one_of(*words: str) -> Kind:
    return _kind(" or ".join(f'"{word}"' for word in words), lambda value: value in words)


def _start(value: Any, place: str) -> float | str:
    """A number, or a date or a clock time as text."""
    value = str(value) if isinstance(value, datetime.date | datetime.time) else value
    return value if isinstance(value, str) and looks_like_stamp(value) else _number(value, place)


def _by_region(value: Any, place: str) -> dict[str, float]:
    _kind("a table such as { clay = 0.45, sand = 0.3 }", lambda value: isinstance(value, dict) and bool(value))(
        value, place
    )
    return {region: _number(entry, f"{place}.{region}") for region, entry in value.items()}


def _keys(settings: Any, *, without: Sequence[str] = (), **kinds: Kind) -> dict[str, Key]:
    """The keys that mirror a dataclass. Its annotations give the kinds that are not stated."""
    plain: dict[Any, Kind] = {
        str: _word,
        bool: _flag,
        int: _whole(),
        int | None: _whole(),
        float: _number,
        float | None: _number,
        str | None: _word,
    }
    return {
        field.name: Key(kinds.get(field.name) or plain[field.type], field.default)
        for field in dataclasses.fields(settings)
        if field.name not in without
    }


_PARAMETER = _keys(
    Parameter,
    without=("kind", "fixed", "penalty", "truth"),
    prior=_field,
    start=_field,
    degree=_whole(1, 8),
    boundary=tag_list,
    range=_numbers,
) | {"kind": Key(_word), "fixed": Key(_regions)}
TABLES: dict[str, dict[str, Key]] = {
    "model": {"name": Key(_word), "file": Key(_path)},
    "state": _keys(
        Model,
        without=("residual", "options", "state_space", "loads"),
        degree=_whole(1, 8),
        quadrature_degree=_whole(1, 40),
        guess=_boundary_value,
    ),
    "fields": {"file": Key(_path), "array": Key(_word), "regions": Key(_by_region)},
    "series": {"file": Key(_path), "column": Key(_word), "between": Key(_one_of("linear", "steps"), "linear")},
    "time": {
        "initial": Key(_boundary_value),
        "start": Key(_start),
        "unit": Key(_one_of(*UNITS)),
        "dates": Key(_one_of(*ORDERS)),
    },
    "boundary": {"dirichlet": Key(_dirichlet)},
    "experiment": {"name": Key(_word), "dirichlet": Key(_dirichlet)},
    "mesh": {
        "interval": Key(_interval),
        "square": Key(_whole(1, 4096)),
        "cube": Key(_whole(1, 256)),
        "file": Key(_path),
    },
    "data": {
        "file": Key(_path),
        "reference": Key(_path),
        "sensors": Key(_path),
        "sigma": Key(_noise),
        "relative_sigma": Key(_noise),
        "sigma_column": Key(_flag, True),
        "noise": Key(_word),
        "delta": Key(_number),
        "transform": Key(_word),
        "offsets": Key(_word),
        "electrodes": Key(_path),
        "compare": Key(_word),
        "noise_floor": Key(_number),
        "correlation": Key(_correlation),
        "suspects": Key(_word),
        "combination": Key(_numbers),
        "finer_combinations": Key(_rows_of_numbers),
    },
    "predictions": {"file": Key(_path), "functions": Key(_path), "samples": Key(_whole(0, MOST_SAMPLES))},
    "parameter": _PARAMETER,
    "parameters": _PARAMETER | {"penalty": Key(lambda value, place: value), "truth": Key(_field)},
    "penalty": _keys(Penalty, kind=_words, weights=_numbers, range=_range) | {"file": Key(_path)},
    "misfit": _keys(Misfit, kind=_word) | {"file": Key(_path)},
    "method": _keys(Method),
    "refinement": _keys(Refinement),
    "solver": _keys(Solver, without=("petsc",)),
    "truth": {"parameter": Key(_field)},
    "output": _keys(Output, samples=_whole(0, MOST_SAMPLES)),
    "petsc": {},
}
_OTHER_KEYS = {"model": _option, "experiment": _option, "petsc": _petsc_option}
_ALTERNATIVES = {
    "model": ("name", "file"),
    "mesh": ("square", "cube", "file", "interval"),
    "fields": ("file", "regions"),
    "penalty": ("kind", "file"),
    "misfit": ("kind", "file"),
}
_REQUIRED = {"model": 'name = "diffusion"', "mesh": "square = 8", "data": 'file = "data.csv"'}


@dataclasses.dataclass
class Document:
    """A case's tables, checked and with their defaults, but with formulas, tags and files not yet looked into."""

    path: Path
    tables: dict[str, Any]
    overridden: list[str] = dataclasses.field(default_factory=list)

    def place(self, key: str) -> str:
        """Where a key was given, for a message."""
        from_command_line = any(f"{key}.".startswith(f"{given}.") for given in self.overridden)
        return f"--set {key}" if from_command_line else f"{self.path}: {key}"


def as_written(path: Path, overrides: Sequence[str]) -> Document:
    """Unchecked, and without defaults."""
    document = Document(path, _parse(read_text(path, "case file", MAX_BYTES), path))
    for override in overrides:
        _override(document, override)
    return document


def read_document(path: Path, overrides: Sequence[str]) -> Document:
    document = as_written(path, overrides)
    given = document.tables
    for name in given:
        if name not in TABLES:
            hint = _home_of(name) or suggestion(name, TABLES) or f" The tables are {listed(TABLES)}."
            raise InputError(f"{document.place(name)} is not a table of a case file.{hint}")
    for name, example in _REQUIRED.items():
        if name not in given:
            raise InputError(f"{path}: the table [{name}] is missing. Add it, with {example} for example.")
    experiments = given.get("experiment", [])
    if not isinstance(experiments, list):
        raise InputError(f"{document.place('experiment')} must be a list of tables. Head each with [[experiment]].")
    tables: dict[str, Any] = {
        name: _checked(document, name, name, given.get(name, {}))
        for name in TABLES
        if name not in ("experiment", "fields", "series", "parameters")
    }
    fields = _table(given.get("fields", {}), document.place("fields"))
    tables["fields"] = {name: _checked_field(document, name, table) for name, table in fields.items()}
    series = _table(given.get("series", {}), document.place("series"))
    tables["series"] = {name: _checked_series(document, name, table) for name, table in series.items()}
    tables["parameters"] = _checked_parameters(document, tables["fields"] | tables["series"])
    if "time" in given and "initial" not in tables["time"]:
        raise InputError(
            f'{document.place("time")} needs initial, the state at the start: a number, a formula or "steady".'
        )
    if "predictions" in given and "file" not in tables["predictions"]:
        raise InputError(f'{document.place("predictions")} needs file, as in file = "wanted.csv".')
    for name, example in _REQUIRED.items():
        choices = _ALTERNATIVES.get(name, ("file",))
        if not any(key in tables[name] for key in choices):
            hint = "".join(f" Is {name}.{key} misspelt?" for key in tables[name] if nearest(key, choices))
            raise InputError(f"{document.place(name)} needs {' or '.join(choices)}, as in {example}.{hint}")
    tables["experiment"] = [
        _checked(document, "experiment", f"experiment.{number}", table) for number, table in enumerate(experiments)
    ]
    return dataclasses.replace(document, tables=tables)


def _require_free_name(name: str, place: str) -> None:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise InputError(f"{place}: a formula cannot use that name. Use letters, digits and _, starting with a letter.")
    if name in (*AXES, "t", "fit", "free", "all", *formula.CONSTANTS, *formula.FUNCTIONS):
        raise InputError(f"{place}: {name} has another meaning in a case file. Choose another name.")


def _checked_series(document: Document, name: str, given: Any) -> dict[str, Any]:
    place = document.place(f"series.{name}")
    if not isinstance(given, dict) or "file" not in given:
        raise InputError(f'{place} must be a table with a file. Head it with [series.NAME], and give file = "...".')
    _require_free_name(name, place)
    if name in ("q", "steady", *document.tables.get("fields", ())):
        raise InputError(f"{place}: {name} has another meaning in this case's formulas. Choose another name.")
    if "time" not in document.tables:
        raise InputError(f"{place} is a function of the time, but the case is stationary. Add [time].")
    return _checked(document, "series", f"series.{name}", given)


def _checked_field(document: Document, name: str, given: Any) -> dict[str, Any]:
    place = document.place(f"fields.{name}")
    if not isinstance(given, dict):
        raise InputError(f'{place} must be a table. Head it with [fields.NAME], and give file = "..." or regions.')
    _require_free_name(name, place)
    table = _checked(document, "fields", f"fields.{name}", given)
    if "file" not in table and ("regions" not in table or "array" in table):
        raise InputError(f'{place} needs file = "...", perhaps with array, or else regions = {{ ... }} alone.')
    return table


def _checked_parameters(document: Document, fields: Mapping[str, Any]) -> dict[str, Any]:
    given, tables = document.tables, {}
    for name, table in _table(given.get("parameters", {}), document.place("parameters")).items():
        place = document.place(prefix := f"parameters.{name}")
        if not isinstance(table, dict):
            raise InputError(
                f"{place} must be a table. Head each of several with [parameters.NAME], or one with [parameter]."
            )
        require_name(name, place)
        if name in (*fields, "steady", *formula.CONSTANTS, *formula.FUNCTIONS):
            raise InputError(f"{place}: {name} has another meaning in this case's formulas. Choose another name.")
        tables[name] = own = _checked(document, "parameters", prefix, table)
        if "penalty" in own:
            penalty = own["penalty"] if isinstance(own["penalty"], dict) else {"kind": own["penalty"]}
            own["penalty"] = _checked(document, "penalty", f"{prefix}.penalty", penalty)
    for name in ("parameter", "truth"):
        if tables and given.get(name):
            raise InputError(
                f"{document.place(name)} is for a lone parameter. Move its keys to each [parameters.NAME]."
            )
    return tables


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: lists or tables are nested too deeply. Simplify them.") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        hints = {
            "[\u201c\u201d\u2018\u2019]": "Use straight quotes.",
            "\u00a0": "Replace the no-break space by a plain one.",
            r"\\": "Separate folders with /.",
            r"=\s*-?\d+,\d": "Write decimals with a point.",
            r"=\s*-?(\.\d|\d+\.(\D|$))": "Write a digit on each side of the point.",
            r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
        }
        hint = next((hint for pattern, hint in hints.items() if re.search(pattern, lines[number - 1])), None)
        cure = hint or "Write each key once, as key = value, with words and formulas in quotes."
        reason = str(error).partition(" (at ")[0]
        raise InputError(f"{path}, line {number}: {quoted(line)} is not valid TOML ({reason}). {cure}") from None


def _home_of(key: str) -> str:
    homes = [f"[{name}]" for name, keys in TABLES.items() if key in keys and name != "parameters"]
    return f" It belongs under {' or '.join(homes)}." if homes else ""


def _checked(document: Document, name: str, prefix: str, given: Any) -> dict[str, Any]:
    keys = TABLES[name]
    table = {}
    for key, value in _table(given, document.place(prefix)).items():
        place = document.place(f"{prefix}.{key}")
        kind = keys[key].kind if key in keys else _OTHER_KEYS.get(name)
        if kind is None:
            hint = suggestion(key, keys) or _home_of(key)
            raise InputError(f"{place} is not a known key.{hint} [{name}] takes {listed(keys)}.")
        table[key] = kind(value, place)
        if kind is _path:
            folder = Path() if place.startswith("--set ") else document.path.parent
            table[key] = _absolute(folder / os.path.expanduser(value))
    rivals = _ALTERNATIVES.get(name, ())
    chosen = [key for key in rivals if key in table]
    if len(chosen) > 1:
        raise InputError(f"{document.place(prefix)} has both {chosen[0]} and {chosen[1]}. Keep one of them.")
    defaults = {key: entry.default for key, entry in keys.items() if not (chosen and key in rivals)}
    return {key: value for key, value in (defaults | table).items() if value is not None}


def _absolute(path: Path) -> str:
    """Folders are resolved, but a link keeps its own name, whose suffix may tell the format."""
    return str(Path(os.path.realpath(path.parent)) / path.name)


def _override(document: Document, override: str) -> None:
    key, equals, text = (part.strip() for part in override.partition("="))
    parts = key.split(".", 3 if key.startswith(("experiment.", "fields.", "series.", "parameters.")) else 2)
    if not equals or not all(parts):
        raise InputError(f"--set {quoted(override)}: write KEY=VALUE, as in --set method.tau=1.2.")
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        value = text
    *parents, last = parts
    known = TABLES.get(parts[0], {}).get(last) if parents else None
    if known and known.kind in (_path, _word) and not isinstance(value, str):
        value = text
    holder: Any = document.tables
    for depth, part in enumerate(parts):
        index: Any = part
        if isinstance(holder, list):
            if not part.isdecimal() or int(part) >= len(holder):
                raise InputError(f"--set {key}: {parts[depth - 1]} has {len(holder)} entries, counted from 0.")
            index = int(part)
        elif not isinstance(holder, Mapping):
            raise InputError(f"--set {key}: {'.'.join(parts[:depth])} is not a table. Set it as a whole.")
        elif depth < len(parents) and part not in holder:
            document.overridden += [part] if depth == 0 else []
            holder[part] = [] if parts[: depth + 1] == ["experiment"] else {}  # type: ignore[index]
        if depth < len(parents):
            holder = holder[index]
    if len(parents) == 1 + (parts[0] == "fields") and isinstance(holder, dict):
        _give_way(document, parents[0], last, holder)
    holder[index] = value
    document.overridden.append(key)


def _give_way(document: Document, name: str, key: str, table: dict[str, Any]) -> None:
    """Remove what would contradict the override of this key, or hide it."""
    if key in _ALTERNATIVES.get(name, ()):
        for rival in _ALTERNATIVES[name]:
            table.pop(rival, None)
    if (name, key) == ("fields", "regions"):
        table.pop("array", None)
    if name == "data" and key in ("sigma", "relative_sigma") and "data.sigma_column" not in document.overridden:
        table["sigma_column"] = False
