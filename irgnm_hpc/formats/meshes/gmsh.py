"""Gmsh's formats 2.2 and 4.1, as text or binary.

meshio keeps only one physical group of each entity, and fails where just some elements have a group.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...parallel import Array
from ..text import decode, wide_encoding
from .simplices import SHAPES, UNTAGGED, Block, Elements

# Element type -> number of nodes, from the section "MSH file format" of Gmsh's manual.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "wedge": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {number: (SHAPES[name], nodes) for name, types in _NODES.items() for number, nodes in types.items()}
_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)[ \t\r]*\n")
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_FORTRAN = bytes.maketrans(b"Dd", b"ee")
_NAME = re.compile(r'\s*(\d+)\s+(\d+)\s+"(.*)"')

_PERIODIC = (
    "The mesh file declares periodic boundaries, but they are not joined: each is an ordinary boundary here, and the "
    "state is not periodic."
)
_SAVE_ALL = (
    "The mesh file names physical groups, but no element is in one. Gmsh's format 2.2 loses them under -save_all or "
    "Mesh.SaveAll = 1: save without that, or in format 4.1."
)


class Numbers:
    """The numbers of one section, in order. Kinds are "i" (int), "u" (size_t) and "f" (double)."""

    def __init__(self, content: bytes, types: dict[str, str] | None) -> None:
        self.types, self.content, self.at = types, content, 0
        self.text = np.empty(0) if types else np.fromstring(content.translate(_FORTRAN), sep=" ")

    def take(self, kind: str, count: int) -> Array:
        if count < 0:
            raise ValueError("a count is negative")
        if self.types:
            numbers = np.frombuffer(self.content, self.types[kind], count, self.at)
            self.at += numbers.nbytes
        else:
            numbers = self.text[self.at : self.at + count]
            self.at += count
            if len(numbers) < count:
                raise ValueError("it ends too soon")
        return numbers.astype(float if kind == "f" else np.int64)

    def few(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def one(self, kind: str) -> int:
        return self.few(kind, 1)[0]

    def count_line(self) -> int:
        """Version 2.2 begins even a binary section with a line of text."""
        if not self.types:
            return self.one("i")
        self.at = self.content.index(b"\n") + 1
        return int(self.content[: self.at])

    def require_end(self) -> None:
        if self.content[self.at :].strip() if self.types else self.at < len(self.text):
            raise ValueError("it holds more than its counts say")


class GmshFile(NamedTuple):
    elements: Elements
    labels: Array  # of the nodes
    sections: list[tuple[str, bytes]]
    types: dict[str, str] | None  # of the numbers, if they are binary


def is_gmsh(content: bytes) -> bool:
    return b"$MeshFormat" in content[:10_000].replace(b"\0", b"")


def read_gmsh(content: bytes, path: Path) -> Elements:
    """The messages of its errors follow the file's name."""
    return parse_gmsh(content, path).elements


def parse_gmsh(content: bytes, path: Path, *, labelled: bool = False) -> GmshFile:
    """If `labelled`, each element has its own label in place of its tags."""
    header = _FORMAT.search(content)
    if wide_encoding(content) or not header:
        content = decode(content, path).encode()
        header = _FORMAT.search(content)
    version = header[1].decode(errors="replace") if header else "unknown"
    number = round(float(version), 6) if re.fullmatch(r"\d\.?\d*", version) else None  # some write all 17 digits
    modern = number == 4.1
    if not header or number not in (2.0, 2.1, 2.2, 4.1):
        raise InputError(f"its Gmsh format is {version[:20]}. Save it with -format msh41 or -format msh22.")
    types = None
    if header[2] == b"1":
        order = "<" if content[header.end() : header.end() + 1] == b"\1" else ">"
        types = {"i": f"{order}i4", "u": f"{order}u{int(header[3])}", "f": f"{order}f8"}
    listed = _sections(content, header.start())
    sections = dict(listed)
    if "PartitionedEntities" in sections:
        raise InputError("it is partitioned. Save it in one piece: it is distributed as it is read.")
    current = "Entities"  # in format 2.2 it has another layout, and the elements carry their own groups
    try:
        groups = _entities(Numbers(sections[current], types)) if modern and current in sections else {}
        current = "ParametricNodes" if "ParametricNodes" in sections and not modern else "Nodes"
        numbers = Numbers(sections[current], types)
        labels, points = (_nodes_4 if modern else _nodes_2 if current == "Nodes" else _parametric_nodes_2)(numbers)
        numbers.require_end()
        current = "Elements"
        numbers = Numbers(sections[current], types)
        blocks, partitions = (
            (_elements_4(numbers, groups, labelled), set()) if modern else _elements_2(numbers, labelled)
        )
        numbers.require_end()
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, OverflowError):
        raise InputError(f"its section ${current} is missing or damaged. Mesh the domain and save it again.") from None
    lines = sections.get("PhysicalNames", b"").splitlines()
    entries = filter(None, (_NAME.match(decode(line, path)) for line in lines))
    names = {(int(entry[1]), entry[3].strip()): int(entry[2]) for entry in entries if entry[3].strip()}
    warnings = _partition_warnings(partitions, labels)
    if sections.get("Periodic", b"").strip(b"0\0 \r\n\t"):
        warnings.append(_PERIODIC)
    lost = _SAVE_ALL if names and not modern and all(np.all(block.tags == UNTAGGED) for block in blocks) else None
    elements = Elements(points, _with_indices(blocks, labels), names, (*warnings, *filter(None, [lost])), lost)
    return GmshFile(elements, labels, listed, types)


def _partition_warnings(shared_by_all: set[int], labels: Array) -> list[str]:
    """Format 2.2 does not say that a file is one of several. But then all its elements name one partition."""
    if not shared_by_all:
        return []
    cure = "Save the mesh in one file, without Mesh.PartitionSplitMeshFiles or -part_split."
    if min(shared_by_all) > 1 or labels.max() > len(labels):
        raise InputError(f"it holds only partition {min(shared_by_all)} of a mesh that was split into files. {cure}")
    return [f"All of the mesh's elements are in partition 1, so it may be only a part of the domain. If so: {cure}"]


def _sections(content: bytes, at: int) -> list[tuple[str, bytes]]:
    sections: list[tuple[str, bytes]] = []
    while start := _SECTION.search(content, at):
        name, end = start[1].decode(), content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise InputError(f"it is cut off in its section ${name}. Copy or save it again.")
        if name in ("Nodes", "Elements") and name in dict(sections):
            raise InputError(f"it has two sections ${name}. Open it in Gmsh and save it again.")
        sections.append((name, content[start.end() : end]))
        at = end + 1
    return sections


def _type(number: int) -> tuple:
    if number not in _TYPES:
        raise InputError(f"it has elements of Gmsh type {number}, which are not read. Mesh it with -order 1.")
    return _TYPES[number]


def _with_indices(blocks: list[Block], labels: Array) -> list[Block]:
    """Nodes may be labelled in any order and with gaps. One that does not exist gets the index -1."""
    order = np.append(np.argsort(labels), -1)
    ordered = np.append(labels[order[:-1]], np.iinfo(np.int64).max)
    if np.any(np.diff(ordered) == 0):
        raise InputError("two of its nodes have the same number. Save it again.")
    places = [np.searchsorted(ordered, block.nodes) for block in blocks]
    return [
        block._replace(nodes=np.where(ordered[place] == block.nodes, order[place], -1))
        for block, place in zip(blocks, places, strict=True)
    ]


def _entities(numbers: Numbers) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dimension, count in enumerate(numbers.few("u", 4)):
        for _ in range(count):
            entity = numbers.one("i")
            numbers.take("f", 6 if dimension else 3)
            groups[dimension, entity] = [abs(tag) for tag in numbers.few("i", numbers.one("u"))]
            if dimension:
                numbers.take("i", numbers.one("u"))
    return groups


def _nodes_4(numbers: Numbers) -> tuple[Array, Array]:
    labels, points = [], []
    for _ in range(numbers.few("u", 4)[0]):
        dimension, _, parametric = numbers.few("i", 3)
        count, width = numbers.one("u"), 3 + dimension * parametric
        labels.append(numbers.take("u", count))
        points.append(numbers.take("f", count * width).reshape(count, width)[:, :3])
    return np.concatenate(labels), np.concatenate(points)


def _elements_4(numbers: Numbers, groups: dict[tuple[int, int], list[int]], labelled: bool) -> list[Block]:
    blocks = []
    for _ in range(numbers.few("u", 4)[0]):
        dimension, entity, kind = numbers.few("i", 3)
        count, (shape, nodes) = numbers.one("u"), _type(kind)
        rows = numbers.take("u", count * (1 + nodes)).reshape(count, 1 + nodes)
        tags = [rows[:, 0]] if labelled else groups.get((dimension, entity)) or [UNTAGGED]
        blocks += [Block(shape, rows[:, 1:], np.full(count, tag)) for tag in tags]
    return blocks


def _nodes_2(numbers: Numbers) -> tuple[Array, Array]:
    count = numbers.count_line()
    if not numbers.types:
        rows = numbers.take("f", 4 * count).reshape(count, 4)
        return rows[:, 0].astype(np.int64), rows[:, 1:]
    record = np.dtype([("label", numbers.types["i"]), ("point", numbers.types["f"], 3)])
    rows = np.frombuffer(numbers.content, record, count, numbers.at)
    numbers.at += rows.nbytes
    return rows["label"].astype(np.int64), rows["point"].astype(float)


def _parametric_nodes_2(numbers: Numbers) -> tuple[Array, Array]:
    """Each node also has its entity's dimension and number, and one parameter on a curve or two on a surface."""
    labels, points = [], []
    for _ in range(numbers.count_line()):
        labels.append(numbers.one("i"))
        points.append(numbers.take("f", 3))
        numbers.take("f", numbers.few("i", 2)[0] % 3)
    return np.array(labels), np.array(points)


def _elements_2(numbers: Numbers, labelled: bool) -> tuple[list[Block], set[int]]:
    """The blocks, and the partitions that every cell of the highest dimension is in, or is a ghost of."""
    partitions: dict[int, set[int]] = {}
    left = numbers.count_line()
    rest = (len(numbers.content) - numbers.at) // 4 if numbers.types else len(numbers.text) - numbers.at
    stream, at = numbers.few("i", rest), 0
    found: dict[int, list[list[int]]] = {}
    while left > 0:
        if numbers.types:  # a heading, then the elements, each with its label
            kind, count, tags = stream[at : at + 3]
            at, label = at + 3, 1
        else:  # label, type and number of tags on each line
            (kind, tags), count, label = stream[at + 1 : at + 3], 1, 3
        width = label + tags + _type(kind)[1]
        if count < 1 or tags < 0 or at + count * width > rest:
            raise ValueError("a count is wrong")
        rows, dimension = found.setdefault(kind, []), _type(kind)[0].dimension
        for start in range(at + label, at + count * width, width):
            physical = abs(stream[start]) if tags else 0
            tag = stream[start - label] if labelled else physical or UNTAGGED
            own = (
                {abs(number) for number in stream[start + 3 : start + tags][: stream[start + 2]]} if tags > 3 else set()
            )
            partitions[dimension] = partitions.get(dimension, own) & own - {0}
            rows.append([tag, *stream[start + tags : start + width - label]])
        at, left = at + count * width, left - count
    if at < rest:
        raise ValueError("it holds more than its count says")
    tables = {kind: np.array(rows) for kind, rows in found.items()}
    blocks = [Block(_type(kind)[0], rows[:, 1:], rows[:, 0]) for kind, rows in tables.items()]
    return blocks, partitions[max(partitions)] if partitions else set()
