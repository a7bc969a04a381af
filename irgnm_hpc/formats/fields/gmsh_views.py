"""The views in a Gmsh file: values at nodes, in elements, or at each element's own nodes.

meshio ignores the labels that say where each value belongs, and so puts them in the wrong places.
"""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..meshes.gmsh import GmshFile, Numbers
from ..meshes.simplices import Block
from ..text import decode, quoted

_SECTIONS = ("NodeData", "ElementData", "ElementNodeData")


class View(NamedTuple):
    """One section. A view has one for each time step and partition."""

    name: str
    kind: str
    step: int
    components: int
    length: int
    body: bytes


class Values(NamedTuple):
    """One for each point, or else one for each cell of the blocks in turn."""

    points: Array
    blocks: list[Block]
    values: Array
    at_vertices: bool


def views(file: GmshFile, path: Path) -> Iterator[View]:
    for kind, content in file.sections:
        if kind in _SECTIONS:
            stream = io.BytesIO(content)
            try:
                words, _, integers = (_tags(stream) for _ in range(3))
                step, components, length = map(int, integers[:3])
            except ValueError:
                raise _damaged(path, kind) from None
            name = decode(words[0], path).strip().strip('"') if words else ""
            yield View(name, kind, step, components, length, stream.read())


def _tags(stream: io.BytesIO) -> list[bytes]:
    return [line for _, line in zip(range(int(stream.readline())), stream, strict=False)]


def _damaged(path: Path, kind: str) -> InputError:
    return InputError(f"{path}: its section ${kind} is damaged. Save the view again.")


def view_values(file: GmshFile, parts: list[View], path: Path) -> Values:
    """The values of a scalar view, NaN where it has none. The file's elements must be tagged with their labels."""
    name, kind = parts[0].name, parts[0].kind
    if len({(part.kind, part.step) for part in parts}) > 1:
        raise InputError(f"{path}: {quoted(name)} has several time steps. Save only the one to use.")
    try:
        read = [_rows(part, file.types) for part in parts]
    except (ValueError, OverflowError):
        raise _damaged(path, kind) from None
    labels, sizes, values = (np.concatenate(column) for column in zip(*read, strict=True))
    points, blocks = file.elements.points, file.elements.blocks
    wanted = file.labels if kind == "NodeData" else np.concatenate([labels[:0], *(block.tags for block in blocks)])
    if not len(labels) or not np.isin(labels, wanted).any():
        raise InputError(f"{path}: {quoted(name)} has no values on the file's mesh. Save the view with its mesh.")
    if len(np.unique(labels)) < sum(len(np.unique(own)) for own, _, _ in read) and not _agree(labels, sizes, values):
        raise InputError(f"{path} has several views named {quoted(name)}. Rename or remove all but one.")
    order = np.argsort(labels)

    def rows_of(wanted: Array) -> tuple[Array, Array]:
        rows = order[np.searchsorted(labels, wanted, sorter=order) % len(labels)]
        return rows, labels[rows] == wanted

    if kind != "ElementNodeData":
        rows, found = rows_of(wanted)
        return Values(points, blocks, np.where(found, values[rows], np.nan), kind == "NodeData")
    # Each element gets its own copies of its nodes. Those of higher order are listed after the corners.
    copied: list[Array] = []
    starts, own_values, own_blocks = np.cumsum(sizes) - sizes, [], []
    for shape, nodes, tags in blocks:
        rows, found = rows_of(tags)
        if np.any(nodes < 0):
            raise _damaged(path, "Elements")
        if np.any(sizes[rows[found]] != nodes.shape[1]):
            raise InputError(f"{path}: {quoted(name)} has another order than its mesh. Save it as values at the nodes.")
        numbers = sum(map(len, copied)) + np.arange(nodes[found].size).reshape(-1, nodes.shape[1])
        own_blocks.append(Block(shape, numbers, tags[found]))
        copied.append(nodes[found].ravel())
        own_values.append(values[starts[rows[found], None] + np.arange(nodes.shape[1])].ravel())
    return Values(points[np.concatenate(copied)], own_blocks, np.concatenate(own_values), True)


def _agree(labels: Array, sizes: Array, values: Array) -> bool:
    """Whether a label that is repeated, as it is where partitions meet, has the same first value each time."""
    firsts = values[np.cumsum(sizes) - sizes]
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return bool(np.allclose(firsts, firsts[first[inverse]], rtol=1e-6, atol=0, equal_nan=True))


def _rows(view: View, types: dict[str, str] | None) -> tuple[Array, Array, Array]:
    """The labels, how many values each has, and all the values."""
    numbers = Numbers(view.body, types)
    if view.kind != "ElementNodeData":
        if types:
            rows = np.frombuffer(view.body, [("label", types["i"]), ("value", types["f"])], view.length)
            labels, values, numbers.at = rows["label"], rows["value"], rows.nbytes
        else:
            labels, values = numbers.take("f", 2 * view.length).reshape(-1, 2).T
        numbers.require_end()
        return labels.astype(np.int64), np.ones(len(labels), int), values.astype(float)
    heads, parts = [], [np.empty(0)]
    for _ in range(view.length):
        heads.append(numbers.few("i", 2))
        if heads[-1][1] < 1:
            raise ValueError("an element has no values")
        parts.append(numbers.take("f", heads[-1][1]))
    numbers.require_end()
    labels, sizes = np.array(heads, dtype=np.int64).reshape(-1, 2).T
    return labels, sizes, np.concatenate(parts)
