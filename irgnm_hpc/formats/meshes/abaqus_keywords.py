"""The lines of an Abaqus input file, grouped by keyword, and its names for elements and their faces."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from ..text import MAX_MESH_BYTES, nearest, quoted, read_text
from .simplices import SHAPES, Shape

DEEPEST_INCLUDE, HIGHEST_LABEL = 5, 999_999_999  # as in Abaqus

GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "symmetricmodelgeneration", "import")
_FLAGS = ("generate", "internal", "unsorted")
# The keywords that matter here, with their parameters. Abaqus lets any be cut short, as long as it is unambiguous.
_KEYWORDS: dict[str, tuple[str, ...]] = {
    "node": ("input", "nset", "system"),
    "element": ("type", "elset", "input"),
    "elset": ("elset", "instance", *_FLAGS),
    "nset": ("nset", "elset", "instance", *_FLAGS),
    "surface": ("name", "type", "combine", "crop", "internal", "trim"),
    "part": ("name",),
    "instance": ("name", "part"),
    "include": ("input",),
    **dict.fromkeys(("endpart", "endinstance", "system", "step", "parameter", *GENERATORS), ()),
}
_VALUES = {
    ("surface", "type"): ("element", "node"),
    ("surface", "combine"): ("union", "intersection", "difference"),
}

# The corners of the faces S1, S2, ..., from the element library in Abaqus's manual.
FACES = {
    SHAPES["triangle"].plural: ((0, 1), (1, 2), (2, 0)),
    SHAPES["quad"].plural: ((0, 1), (1, 2), (2, 3), (3, 0)),
    SHAPES["tetra"].plural: ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    SHAPES["pyramid"].plural: ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    SHAPES["wedge"].plural: ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    SHAPES["hexahedron"].plural: ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
}

_FLAT = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLID = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"} | dict.fromkeys((8, 20, 27), "hexahedron")
_FAMILIES = (  # each pattern ends in the number of nodes
    (r"(?:T[23]D|R2D|RAX|RB[23]D|DCC?1D|AC1D|FRAME[23]D)(\d)", {2: "line", 3: "line"}),
    (r"(?:CPS|CPEG?|CG?AX|(?:DCC?|AC|EMC|COH)(?:2D|AX)|STRI|D?S|(?:R|M|SFM)3D)(\d)", _FLAT),
    (r"(?:(?:DCC?|AC|EMC|FC|EC|C|Q|COH)3D|SC|CSS)(\d+)", _SOLID),
)
_BEAMS = re.compile(r"(?:B[23]|PIPE[23]|SAX)([123])")
_COMMA = re.compile(r',(?=(?:[^"]*"[^"]*")*[^"]*$)')  # outside quotes
_PARAMETER = re.compile(r"([A-Za-z][\w ]*?)\s*(=|,|$)")
_WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP|DGAP|JOINT")


@dataclass
class Keyword:
    """A line that starts with *, and the rows of data under it."""

    name: str
    parameters: dict[str, str]
    line: int
    rows: list[list[str]] = field(default_factory=list)

    def error(self, why: str) -> InputError:
        return InputError(f"under the Abaqus keyword *{self.name.upper()} at line {self.line}, {why}")

    def required(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise self.error(f"the name is missing. Add {parameter.upper()}=name.")
        return self.parameters[parameter]

    def words(self) -> list[str]:
        return [word for row in self.rows for word in row if word]


def keywords(path: Path) -> list[Keyword]:
    """Those that define the model, up to the first step."""
    found: list[Keyword] = []
    for number, line in _lines([path]):
        if line.startswith("*"):
            if (keyword := _keyword(line, number)).name == "step":
                break
            found.append(keyword)
        elif found:
            words = _COMMA.split(line) if '"' in line else line.split(",")
            found[-1].rows.append([word.strip().strip('"') for word in words])
    return found


def _keyword(line: str, number: int) -> Keyword:
    name, *entries = re.findall(r'(?:"[^"]*"|[^,])+', line[1:]) or [""]
    keyword = Keyword(_spelt_out(name, _KEYWORDS), {}, number)
    known = _KEYWORDS.get(keyword.name, ())
    for key, _, value in (entry.partition("=") for entry in entries):
        key, value = _spelt_out(key, known), value.strip().strip('"')
        if key and key not in known and (meant := nearest(key, known, 0.8)):
            raise keyword.error(f"there is no parameter {quoted(key.upper())}. Did you mean {meant.upper()}?")
        choices = _VALUES.get((keyword.name, key))
        keyword.parameters[key] = _spelt_out(value, choices) if choices else value
    return keyword


def _spelt_out(word: str, known: Iterable[str]) -> str:
    """In lower case and without blanks, and in full if it is the beginning of just one known word."""
    word = "".join(word.lower().split())
    matches = [whole for whole in known if whole.startswith(word)]
    return matches[0] if word and len(matches) == 1 else word


def _continues_keyword(line: str) -> bool:
    """Whether a line holds parameters, and not the first row of data."""
    first = _PARAMETER.match(line)
    return first is not None and (first[2] == "=" or (len(first[1]) > 2 and _spelt_out(first[1], _FLAGS) in _FLAGS))


def _lines(paths: list[Path]) -> Iterator[tuple[int, str]]:
    """Without comments, with continued keyword lines joined, and with the files that INPUT= names in their place.

    The last of `paths` is read. Each of the others includes the next.
    """
    if len(paths) - 1 > DEEPEST_INCLUDE:
        raise InputError("its Abaqus files include each other without end. Check *INCLUDE.")
    text = read_text(paths[-1], "included file" if paths[1:] else "mesh file", MAX_MESH_BYTES)
    stripped = (line.strip() for line in text.split("\n"))
    lines = [(number, line) for number, line in enumerate(stripped, 1) if line and not line.startswith("**")][::-1]
    while lines:
        number, line = lines.pop()
        if not line.startswith("*"):
            yield number, line
            continue
        while line.endswith(",") and lines and _continues_keyword(lines[-1][1]):
            line += lines.pop()[1]
        keyword = _keyword(line, number)
        if keyword.name != "include":
            yield number, line
        elif "input" not in keyword.parameters:
            raise keyword.error("no file is named. Write *INCLUDE, INPUT=file.")
        if keyword.name in ("include", "node", "element") and "input" in keyword.parameters:
            # Abaqus looks in the job's folder. Other programs look beside the file that includes.
            places = [paths[which].parent / keyword.parameters["input"].replace("\\", "/") for which in (0, -1)]
            yield from _lines([*paths, next(filter(os.path.exists, places), places[0])])


def element_type(keyword: Keyword) -> tuple[Shape, int] | None:
    """The shape and the number of nodes. None for masses, springs and the like, which fill no space."""
    name = keyword.parameters.get("type", "").upper()
    if _WITHOUT_EXTENT.match(name):
        return None
    if beam := _BEAMS.match(name):
        return SHAPES["line"], 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES:
        if (found := re.match(pattern, name)) and int(found[1]) in shapes:
            return SHAPES[shapes[int(found[1])]], int(found[1])
    raise keyword.error(f"the element type {quoted(name)} is not known here. Export continuum or shell elements.")
