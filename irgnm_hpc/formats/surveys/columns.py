"""The named columns of readings, as the unified format and plain tables have them."""

import re

import numpy as np

from ...errors import InputError
from ...geometry import Array
from .choices import SurveyChoices
from .recording import IP_NOTE, METRES, Recording, unused_columns

_ALIASES = {
    "c1": "a", "c2": "b", "p1": "m", "p2": "n", "rho_a": "rhoa", "ra": "rhoa", "rhos": "rhoa", "rs": "rhoa",
    "app.r": "rhoa", "appres": "rhoa", "z": "r", "resistance": "r", "resist": "r", "error": "err", "std": "err",
    "v": "u", "vp": "u", "voltage": "u", "current": "i",
}  # fmt: skip
_DOUBTFUL = ("rho", "res", "resistivity", "value")  # programs and people use these for either kind of value
_OHMS = {"": 1.0, "ohm": 1.0, "ohms": 1.0, "kohm": 1e3}
_OHM_METRES = dict.fromkeys(("", "ohmm", "ohmmeter", "ohmmetre", "ohmmeters"), 1.0)
_IP = re.compile(r"ip.*|ph[ia].*|ma?\d*|charg.*")

# The factor to SI for each unit that a column may have. Where there are none, any will do.
UNITS: dict[str, dict[str, float]] = {
    **{name: {} for name in (*"abmn", "valid", "sigma")},
    **dict.fromkeys(("r", *_DOUBTFUL), _OHMS),
    "k": METRES,
    "rhoa": _OHM_METRES,
    "u": {"": 1, "v": 1, "mv": 1e-3, "uv": 1e-6},
    "i": {"": 1, "a": 1, "ma": 1e-3, "ua": 1e-6},
    "err": _OHMS | {"1": 1, "%": 1e-2},
}


def spelt_plainly(heading: str) -> str:
    """In lower case and ASCII, with "u/i" as r and "err%" as "err/%"."""
    heading = heading.casefold().replace("ω", "ohm").replace("μ", "u").replace("ρ", "rho")
    heading = re.sub(r"\bapp(?:arent|\.)?[ _]?res(?:istivity|\.)?(?!\w)", "rhoa", heading)
    return re.sub(r"(?<=[a-z])[ _]?%", "/%", re.sub(r"\b[uv]/i\b", "r", heading))


def meaning(name: str, unit: str) -> tuple[str, str]:
    """The usual name and unit of a column."""
    unit = re.sub(r"[\s*.·_-]", "", unit)
    if name in _DOUBTFUL and unit:
        return "rhoa" if unit in _OHM_METRES else "r", unit
    return _ALIASES.get(name, name), unit


def first_number(written: Array, count: int | None, choices: SurveyChoices) -> tuple[int, list[str]]:
    """The number of the first of `count` electrodes, and a note if it is a guess. 0 usually marks a remote one."""
    if choices.first_electrode is not None:
        return choices.first_electrode, []
    zeros, others = written == 0, written[written > 0]
    if not zeros.any() or not len(others) or count in others or (zeros.sum(axis=1) > 1).any():
        return 1, []
    if zeros.sum() > np.unique(others, return_counts=True)[1].max():  # a remote one is in more readings than any other
        return 1, []
    # A sequence moves its arrays along the cable, and seldom has a remote electrode in the place of a or m.
    readings = set(map(tuple, np.nan_to_num(written, nan=-1).tolist()))
    moved = [tuple(own + 1 if own >= 0 else own for own in reading) in readings for reading in readings if 0 in reading]
    if np.mean(moved) >= 0.5 or zeros[:, [0, 2]].any() or (written == -1).any():
        return 0, ["The electrodes are taken to be numbered from 0 (if 0 is a remote one: --first-electrode 1)."]
    return 1, ["Electrode 0 is taken for a remote one (if they are numbered from 0: --first-electrode 0)."]


def is_remote(written: Array, first: int) -> Array:
    return np.isnan(written) | (written == -1) | ((written == 0) & (first > 0))


def take_values(recording: Recording, columns: dict[str, Array], units: dict[str, str], place: str) -> None:
    """Fill in the recording's values and errors. `place` is where the columns are named."""
    # pyGIMLi saves the fields that nobody filled as zeros.
    columns = {name: own for name, own in columns.items() if name not in (*"abmn",) and np.nan_to_num(own).any()}
    unknown = [name for name in columns if name not in UNITS and not _IP.fullmatch(name)]
    doubtful = [name for name in _DOUBTFUL if name in columns]
    if doubtful == ["value"] and "i" in columns and "u" not in columns:  # as in a case's own table
        columns["u"], doubtful = columns["value"], []
    sources = {"r": columns["r"]} if "r" in columns else {}
    if "u" in columns and "i" in columns:
        sources["u/i"] = columns["u"] / columns["i"]
    recording.apparent, recording.factors = columns.get("rhoa"), columns.get("k")
    if doubtful and not sources:
        sources[doubtful[0]] = columns[doubtful[0]]
        recording.doubtful = "" if "rhoa" in columns else doubtful[0]
        doubtful = doubtful[1:]
    elif doubtful and recording.apparent is None:  # beside resistances, it is the other kind or a copy
        first = next(iter(sources.values()))
        if not np.allclose(np.abs(columns[doubtful[0]]), np.abs(first), rtol=0.01):
            recording.apparent = columns[doubtful[0]]
        doubtful = doubtful[1:]
    if not sources and recording.apparent is None:
        others = "".join(f" {note}" for note in unused_columns(unknown, "the readings"))
        raise InputError(
            f"{place}: the readings have no values. They need a column r, or rhoa, or both u and i.{others}"
        )
    recording.resistances = sources
    if "valid" in columns:
        recording.faults["flagged invalid"] = ~(columns["valid"] > 0)
    if list(sources) == ["u/i"] and recording.apparent is None:
        recording.faults["no current"] = columns["i"] == 0
    _take_errors(recording, columns, units)
    if any(map(_IP.fullmatch, columns)):
        recording.notes.append(IP_NOTE)
    spare = ["sigma"] if "sigma" in columns and (recording.errors is None or "err" in columns) else []
    recording.notes += unused_columns([*unknown, *doubtful, *spare], "the readings")


def _take_errors(recording: Recording, columns: dict[str, Array], units: dict[str, str]) -> None:
    if "err" not in columns:
        if "sigma" in columns and "value" in columns:
            recording.errors = columns["sigma"] / np.abs(columns["value"])
        return
    recording.errors, recording.absolute_errors = columns["err"], "ohm" in units["err"]
    if not units["err"] and np.nanmedian(columns["err"]) >= 1:
        recording.errors = columns["err"] / 100
        recording.notes.append("Most errors are 1 or more, so they are read as percentages.")
    elif not units["err"] and np.nanmedian(columns["err"]) > 0.2:
        recording.notes.append(
            "The errors are read as fractions, though large (if they are per cent, name them err/%)."
        )
