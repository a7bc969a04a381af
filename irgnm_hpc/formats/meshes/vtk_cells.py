"""From the arrays of VTK's unstructured grids to one mesh, with every cell of every piece."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import meshio
import numpy as np

from ...errors import InputError
from ...geometry import Array
from .seams import joined

# VTK's cell types, from vtkCellType.h, under meshio's names. All list their corners first. Those of higher order for
# which meshio has no name go by that of the Lagrange cell of their shape.
_NUMBERS = {
    **{"vertex": (1, 2), "line": (3, 4), "triangle": (5, 6), "polygon": (7,), "quad": (8, 9), "tetra": (10,)},
    **{"hexahedron": (11, 12), "wedge": (13,), "pyramid": (14,), "line3": (21,), "line4": (35,), "triangle6": (22,)},
    **{"quad8": (23,), "quad9": (28,), "tetra10": (24,), "hexahedron20": (25,), "hexahedron27": (29,)},
    "VTK_LAGRANGE_CURVE": (68, 75),
    "VTK_LAGRANGE_TRIANGLE": (34, 69, 76),
    "VTK_LAGRANGE_QUADRILATERAL": (30, 70, 77),
    "VTK_LAGRANGE_TETRAHEDRON": (71, 78),
    "VTK_LAGRANGE_HEXAHEDRON": (33, 72, 79),
    "VTK_LAGRANGE_WEDGE": (26, 31, 32, 73, 80),
    "VTK_LAGRANGE_PYRAMID": (27, 37, 74, 81),
}
_NAMES = {number: name for name, numbers in _NUMBERS.items() for number in numbers}
_UNSPLIT = {15: "pentagonal prisms", 16: "hexagonal prisms", 36: "polygons", 41: "polyhedra", 42: "polyhedra"}
_ORDERS = {8: (0, 1, 3, 2), 11: (0, 1, 3, 2, 4, 5, 7, 6), 13: (0, 2, 1, 3, 5, 4)}  # pixel, voxel and wedge
_CHAINS = {2: 1, 4: 2, 6: 3}  # type -> the nodes of a link: sets of vertices, polylines and triangle strips
_EMPTY = 0
_NOT_OWN = 1 | 8 | 32  # the bits of vtkGhostType for duplicate, refined and hidden cells


@dataclass
class Piece:
    points: Array
    connectivity: Array
    ends: Array  # of each cell's nodes in `connectivity`
    types: Array
    point_data: dict[str, Array]
    cell_data: dict[str, Array]


def whole_mesh(pieces: Sequence[Piece], field_data: dict[str, Array], jumping: str | None = None) -> meshio.Mesh:
    """Pieces are joined where their vertices coincide, unless the point data named `jumping` differ there.

    Raises ValueError where the arrays do not fit together.
    """
    pieces = [piece for piece in pieces if len(piece.points)]
    if not pieces:
        raise InputError("it has no points. Save the mesh again.")
    for piece in pieces:
        _check(piece)
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    points = np.concatenate([piece.points for piece in pieces]).astype(float)
    point_data = _common([piece.point_data for piece in pieces])
    cell_data = _common([piece.cell_data for piece in pieces])
    sizes = np.concatenate([np.diff(piece.ends, prepend=0) for piece in pieces])
    nodes = np.concatenate([piece.connectivity + start for piece, start in zip(pieces, starts, strict=False)])
    types = np.concatenate([_own_types(piece) for piece in pieces])
    used = nodes[np.repeat(types != _EMPTY, sizes)]
    parts = np.full(len(points), -1)
    parts[used] = np.searchsorted(starts, used, side="right")
    same = joined(points, parts, 1e-12 * np.ptp(points, axis=0).max())
    if jumping in point_data and point_data[jumping].ndim == 1:
        values = point_data[jumping].astype(float)
        noise = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0)
        same = np.where(np.isclose(values, values[same], rtol=1e-6, atol=noise), same, np.arange(len(same)))
    kept, renumbered = np.unique(same, return_inverse=True)
    blocks = list(_blocks(renumbered[nodes], sizes, types))
    return meshio.Mesh(
        points[kept],
        [(name, cells) for name, cells, _ in blocks],
        point_data={name: values[kept] for name, values in point_data.items()},
        cell_data={name: [values[rows] for _, _, rows in blocks] for name, values in cell_data.items()},
        field_data=field_data,
    )


def _own_types(piece: Piece) -> Array:
    """A ghost cell counts as empty: its owner has it too, and the copy's values may be stale."""
    return np.where(piece.cell_data.get("vtkGhostType", np.zeros(1)).astype(int) & _NOT_OWN, _EMPTY, piece.types)


def _check(piece: Piece) -> None:
    if len(piece.ends) != len(piece.types) or np.any(np.diff(piece.ends, prepend=0) < 0):
        raise ValueError("its offsets do not match its cells")
    if piece.ends.max(initial=0) != len(piece.connectivity):
        raise ValueError("its offsets do not match its connectivity")
    if np.any((piece.connectivity < 0) | (piece.connectivity >= len(piece.points))):
        raise ValueError("a cell refers to a point that does not exist")
    for arrays, count in ((piece.point_data, len(piece.points)), (piece.cell_data, len(piece.types))):
        for name, values in arrays.items():
            if len(values) != count:
                raise ValueError(f"its array {name!r} has {len(values)} values instead of {count}")


def _common(arrays: Sequence[dict[str, Array]]) -> dict[str, Array]:
    names = dict.fromkeys(name for own in arrays for name in own if name != "vtkGhostType")
    if partial := [name for name in names if any(name not in own for own in arrays)]:
        raise InputError(f"only some of its pieces have the array {partial[0]!r}. Save it in one piece.")
    return {name: np.concatenate([own[name] for own in arrays]) for name in names}


def _blocks(nodes: Array, sizes: Array, types: Array) -> Iterator[tuple[str, Array, Array]]:
    """For each kind of cell its name, its nodes, and its rows in the arrays of cell data."""
    starts = np.cumsum(sizes) - sizes
    for number in np.unique(types[types != _EMPTY]).tolist():
        if number not in _NAMES:
            kind = _UNSPLIT.get(number, f"cells of VTK type {number}")
            raise InputError(f"it has {kind}, which cannot be split. Mesh with triangles or tetrahedra.")
        for size in np.unique(sizes[types == number]).tolist():
            rows = np.flatnonzero((types == number) & (sizes == size))
            cells = nodes[starts[rows, None] + np.arange(size)]
            if link := _CHAINS.get(number):
                cells = np.lib.stride_tricks.sliding_window_view(cells, link, axis=1).reshape(-1, link)
                rows = np.repeat(rows, size - link + 1)
            yield _NAMES[number], cells[:, _ORDERS[number]] if number in _ORDERS else cells, rows
