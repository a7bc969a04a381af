"""Abaqus input files, with their parts, instances, sets and surfaces.

meshio keeps only the last block of nodes, and puts sets on the wrong elements.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import InputError
from ...geometry import Array
from ..text import quoted
from .abaqus_keywords import FACES, GENERATORS, HIGHEST_LABEL, Keyword, element_type, keywords
from .seams import joined
from .simplices import SHAPES, UNTAGGED, Block, Elements, Shape

_FACET_SHAPES = {2: SHAPES["line"], 3: SHAPES["triangle"], 4: SHAPES["quad"]}
_COMBINATIONS: dict[str, Callable[..., set]] = {
    "union": set.union,
    "intersection": set.intersection,
    "difference": set.difference,
}
_KINDS = ("elset", "block", "surface", "nset")  # in the order in which their names get tags; a block is *ELEMENT's set


@dataclass
class _Scope:
    """An instance, or the model itself. Its labels and names lead to the numbers of the whole mesh."""

    name: str
    nodes: dict[int, int] = field(default_factory=dict)
    elements: dict[int, int] = field(default_factory=dict)
    sets: dict[tuple[str, str], dict] = field(default_factory=dict)  # by "nset" or "elset", and folded name


@dataclass
class _Group:
    """A set or a surface. A surface's members are pairs of an element and a face, whose name may be empty."""

    kind: str
    scope: _Scope
    name: str
    members: dict  # as its keys, so that sets which list each other do not grow without bound


class _Model:
    def __init__(self) -> None:
        self.points: list[list[float]] = []
        self.parts: list[int] = []  # of each point
        self.elements: list[tuple[Shape, list[int]] | None] = []
        self.scopes = {"": _Scope("")}
        self.groups: dict[tuple[str, str, str], _Group] = {}

    def add(self, scope: _Scope, definitions: list[Keyword]) -> None:
        """Nodes come first and surfaces last, since Abaqus lets a file use them before it defines them."""
        _require_plain_nodes(definitions)
        readers = {"node": self._nodes, "element": self._elements, "elset": self._set, "nset": self._set}
        for name, read in (readers | {"surface": self._surface}).items():
            for keyword in definitions:
                if keyword.name == name:
                    self._guarded(read, scope, keyword)

    def add_instance(self, name: str, definitions: list[Keyword], placement: Keyword | None) -> None:
        first = len(self.points)
        self.scopes[name.casefold()] = scope = _Scope(name)
        self.add(scope, definitions)
        if placement is not None and len(self.points) > first:
            self.points[first:] = _placed(np.array(self.points[first:]), placement).tolist()

    @staticmethod
    def _guarded(read: Callable[[_Scope, Keyword], None], scope: _Scope, keyword: Keyword) -> None:
        try:
            read(scope, keyword)
        except InputError:
            raise
        except KeyError as error:
            raise keyword.error(f"{quoted(error.args[0])} is not defined. Export the whole model.") from None
        except (ValueError, IndexError):
            if used := [word for word in keyword.words() if word.startswith("<")]:
                raise keyword.error(f"{used[0]} is a *PARAMETER, which is not evaluated. Write its value.") from None
            cure = "Separate them by commas, or export the model again."
            raise keyword.error(f"a line does not hold the numbers that it should. {cure}") from None

    def _nodes(self, scope: _Scope, keyword: Keyword) -> None:
        first = len(self.points)
        for label, *coordinates in keyword.rows:
            scope.nodes[int(label)] = len(self.points)
            self.points.append([_real(word) for word in [*coordinates, "", "", ""][:3]])
            self.parts.append(len(self.scopes) if scope.name else 0)
        if name := keyword.parameters.get("nset"):
            self._extend("nset", scope, name, list(range(first, len(self.points))))

    def _elements(self, scope: _Scope, keyword: Keyword) -> None:
        kind, first = element_type(keyword), len(self.elements)
        rows = [[int(row[0])] for row in keyword.rows]
        if kind is not None:
            rows = _element_rows(keyword, kind[1])
        for label, *nodes in rows:
            if kind and kind[0].dimension == 1:  # Abaqus lists a line's middle node between its ends
                nodes = [nodes[0], nodes[-1], *nodes[1:-1]]
            element = kind and (kind[0], [scope.nodes[node] for node in nodes])
            if label in scope.elements and self.elements[scope.elements[label]] != element:
                raise keyword.error(f"a second element has the number {label}. Number each element differently.")
            scope.elements[label] = len(self.elements)
            self.elements.append(element)
        if name := keyword.parameters.get("elset"):
            self._extend("block", scope, name, list(range(first, len(self.elements))))

    def _set(self, scope: _Scope, keyword: Keyword) -> None:
        kind, parameters = keyword.name, keyword.parameters
        source = self.scopes[parameters["instance"].casefold()] if "instance" in parameters else scope
        if "generate" in parameters:
            members = _generated(source.nodes if kind == "nset" else source.elements, keyword)
        else:
            members = [member for word in keyword.words() for member in self._members(kind, source, word)]
        if kind == "nset" and "elset" in parameters:
            elements = (self.elements[number] for number in self._members("elset", source, parameters["elset"]))
            members += [node for element in elements if element for node in element[1]]
        self._extend(kind, scope, keyword.required(kind), members)

    def _surface(self, scope: _Scope, keyword: Keyword) -> None:
        kind, name = keyword.parameters.get("type", "element"), keyword.required("name")
        if "crop" in keyword.parameters:
            return
        if "combine" in keyword.parameters:
            self._combine(scope, name, keyword)
        elif kind == "node":
            self._extend(
                "nset", scope, name, [own for row in keyword.rows for own in self._members("nset", scope, row[0])]
            )
        elif kind == "element":
            faces = ((row[0], "".join(row[1:2]).upper()) for row in keyword.rows)
            members = [(own, face) for word, face in faces for own in self._members("elset", scope, word)]
            self._extend("surface", scope, name, members)

    def _combine(self, scope: _Scope, name: str, keyword: Keyword) -> None:
        for kind in ("surface", "nset"):
            try:
                first, *others = (set(self._members(kind, scope, word)) for word in keyword.words())
            except KeyError:
                continue  # of nodes; or analytical or cropped, and then without a tag like its parts
            combine = _COMBINATIONS[keyword.parameters["combine"] or "union"]
            self._extend(kind, scope, name, sorted(combine(first, *others)))
            return

    def _members(self, kind: str, scope: _Scope, word: str) -> Iterable[int]:
        """What a label or a set's name stands for. Either may follow an instance's name and a dot."""
        instance, _, rest = word.rpartition(".")
        if instance and instance.strip('"').casefold() in self.scopes:
            scope, word = self.scopes[instance.strip('"').casefold()], rest.strip('"')
        if word.isdecimal():
            return [(scope.nodes if kind == "nset" else scope.elements)[int(word)]]
        if (kind, word.casefold()) not in scope.sets:
            raise KeyError(word)
        return scope.sets[kind, word.casefold()]

    def _extend(self, kind: str, scope: _Scope, name: str, members: list) -> None:
        """A name that is used again adds to its set."""
        key = "elset" if kind == "block" else kind, name.casefold()
        group = self.groups.setdefault((scope.name, *key), _Group(kind, scope, name, scope.sets.setdefault(key, {})))
        group.kind = min(group.kind, kind, key=_KINDS.index)
        group.members |= dict.fromkeys(members)


def _generated(numbers: dict[int, int], keyword: Keyword) -> list[int]:
    """The numbers of the labels in each row's span: first, last and step. A span may take in unused labels."""
    members: list[int] = []
    for low, high, step, *_ in ([int(word) for word in row if word] + [1] for row in keyword.rows):
        if max(abs(low), abs(high)) > HIGHEST_LABEL:
            raise keyword.error(
                f"a set runs from {low:,} to {high:,}, but labels end at {HIGHEST_LABEL:,}. Correct it."
            )
        span = range(low, high + 1, step)
        members += [numbers[own] for own in min(span, numbers, key=len) if own in span and own in numbers]
    return members


def _require_plain_nodes(definitions: list[Keyword]) -> None:
    """*SYSTEM moves only the nodes that follow it, and other keywords have a SYSTEM= that moves none."""
    system = None
    for keyword in definitions:
        if keyword.name == "system":
            system = keyword if any(word.strip("+-0.") for word in keyword.words()) else None
        polar = keyword.parameters.get("system", "R").upper() in ("C", "S")
        if keyword.name in GENERATORS or (keyword.name == "node" and (system or polar)):
            cause = system if system and keyword.name == "node" else keyword
            raise cause.error("the mesh is generated or transformed, which is not done here. Write it out in full.")


def _real(word: str) -> float:
    return float(word.lower().replace("d", "e") or 0)


def _element_rows(keyword: Keyword, count: int) -> list[list[int]]:
    """A long element goes on in the next line. A beam may list one more node, for its orientation."""
    rows: list[list[int]] = []
    for row in keyword.rows:
        numbers = [int(word) for word in row if word]
        if rows and len(rows[-1]) <= count:
            rows[-1] += numbers
        else:
            rows.append(numbers)
    if any(not count < len(row) <= count + 2 for row in rows):
        raise keyword.error(f"an element does not have {count} nodes. Export the model again.")
    return [row[: count + 1] for row in rows]


def _placed(points: Array, instance: Keyword) -> Array:
    """The first line moves the part, and the second then turns it about the axis through two points."""
    only_turned = len(instance.rows) == 1 and len(instance.words()) == 7
    rows = [[], *instance.rows] if only_turned else [*instance.rows, [], []]
    try:
        shift, turn = ([_real(word) for word in row] + [0.0] * 7 for row in rows[:2])
    except ValueError:
        raise instance.error("the position is not given in numbers. Export the model again.") from None
    origin, axis = np.array(turn[:3]), np.subtract(turn[3:6], turn[:3])
    if not (turn[6] and axis.any()):
        return points + shift[:3]
    rotation = Rotation.from_rotvec(np.radians(turn[6]) * axis / np.linalg.norm(axis))
    return origin + rotation.apply(points + shift[:3] - origin)


def _assembled(definitions: list[Keyword]) -> _Model:
    parts: dict[str, tuple[str, list[Keyword]]] = {}
    instances: list[tuple[Keyword, list[Keyword]]] = []
    outside: list[Keyword] = []
    current = outside
    for keyword in definitions:
        if keyword.name == "part":
            name = keyword.parameters.get("name", f"part at line {keyword.line}")
            parts[name.casefold()] = name, (current := [])
        elif keyword.name == "instance":
            instances.append((keyword, current := []))
        elif keyword.name in ("endpart", "endinstance"):
            current = outside
        else:
            current.append(keyword)
    model = _Model()
    for keyword, own in instances:
        if (part := keyword.parameters.get("part", "").casefold()) not in parts:
            raise keyword.error(f"the part {quoted(part)} is not defined. Export the whole model.")
        model.add_instance(keyword.parameters.get("name", part), parts[part][1] + own, keyword)
    for name, own in () if instances else parts.values():
        model.add_instance(name, own, None)
    model.add(model.scopes[""], outside)
    return model


def read_abaqus(path: Path) -> Elements:
    """Element sets become regions, and surfaces and node sets boundaries. Error messages follow the file's name."""
    model = _assembled(keywords(path))
    if not any(model.elements):
        raise InputError("it has no Abaqus keyword *ELEMENT with cells under it. Export the mesh itself.")
    points, parts = np.array(model.points), np.array(model.parts)
    dimension = max(element[0].dimension for element in model.elements if element)
    cells = {number: own for number, own in enumerate(model.elements) if own and own[0].dimension == dimension}
    used = np.unique([node for _, nodes in cells.values() for node in nodes])
    parts[np.setdiff1d(np.arange(len(points)), used)] = -1
    same = joined(points, parts, 1e-6 * np.ptp(points[used], axis=0).max())  # positions come with seven digits

    listed = [(shape, nodes, UNTAGGED) for shape, nodes in cells.values()]
    outer = _outer_faces(cells)
    names: dict[tuple[int, str], int] = {}
    for tag, labels, group in _numbered(model):
        for shape, nodes in _entities(group, model, outer):
            listed.append((shape, nodes, tag))
            names |= {(shape.dimension, label): tag for label in labels}
    by_shape: dict[tuple[Shape, int], list[list[int]]] = {}
    for shape, nodes, tag in listed:
        by_shape.setdefault((shape, len(nodes)), []).append([tag, *nodes])
    tables = {shape: np.array(rows) for shape, rows in by_shape.items()}
    blocks = [Block(shape, same[rows[:, 1:]], rows[:, 0]) for (shape, _), rows in tables.items()]
    merged = np.count_nonzero(same != np.arange(len(same)))
    warnings = [f"The Abaqus file's parts are joined into one body at {merged:,} vertices that they share."]
    return Elements(points, blocks, names, tuple(warnings if merged else ()))


def _numbered(model: _Model) -> Iterator[tuple[int, list[str], _Group]]:
    """Each group with its tag and its names. An instance's set needs the instance's name if another has its own."""
    scopes = Counter(name for _, name in {(scope, name) for scope, _, name in model.groups})
    tags: dict[tuple[str, str], int] = {}
    for group in sorted(model.groups.values(), key=lambda group: _KINDS.index(group.kind)):
        scope, name = group.scope.name, group.name.casefold()
        if group.kind == "nset" and (scope, "surface", name) in model.groups:
            continue
        labels = [f"{scope}.{group.name}"] if scope else []
        labels += [group.name] if not scope or scopes[name] == 1 else []
        yield tags.setdefault((scope, name), len(tags) + 1), labels, group


def _outer_faces(cells: dict[int, tuple[Shape, list[int]]]) -> dict[int, list[list[int]]]:
    """By cell, the corners of the faces that it shares with no other."""
    faces = [
        (number, [nodes[corner] for corner in face])
        for number, (shape, nodes) in cells.items()
        for face in FACES.get(shape.plural, ())
    ]
    counts = Counter(frozenset(corners) for _, corners in faces)
    outer: dict[int, list[list[int]]] = {}
    for number, corners in faces:
        if counts[frozenset(corners)] == 1 and len(set(corners)) >= cells[number][0].dimension:
            outer.setdefault(number, []).append(corners)
    return outer


def _entities(group: _Group, model: _Model, outer: dict[int, list[list[int]]]) -> Iterator[tuple[Shape, list[int]]]:
    if group.kind == "nset":
        nodes = set(group.members)
        yield from (
            (_FACET_SHAPES[len(face)], face) for own in outer.values() for face in own if nodes.issuperset(face)
        )
    elif group.kind == "surface":
        for number, side in group.members:
            if (element := model.elements[number]) is None:
                continue
            faces = FACES.get(element[0].plural, ())
            if side[1:].isdecimal() and 1 <= int(side[1:]) <= len(faces):
                corners = [element[1][corner] for corner in faces[int(side[1:]) - 1]]
                yield _FACET_SHAPES[len(corners)], corners
            elif side in ("SPOS", "SNEG") or not faces:
                yield element
            elif side in ("", "EDGE"):
                yield from ((_FACET_SHAPES[len(face)], face) for face in outer.get(number, ()))
            else:
                raise InputError(f"its Abaqus surface {group.name} names the face {side}, which its cells lack.")
    else:
        yield from filter(None, (model.elements[number] for number in group.members))
