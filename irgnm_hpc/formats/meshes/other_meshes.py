"""Mesh formats other than Gmsh's, through meshio."""

import contextlib
import io
import itertools
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ...errors import InputError
from ...parallel import Array
from ..text import MAX_MESH_BYTES, read_bytes
from .simplices import SHAPES, UNTAGGED, Block, Elements, Shape
from .vtu import read_vtu

# The arrays of cell data in which formats and converters keep tags, best first.
_TAG_ARRAYS = (
    *("gmsh:physical", "cell_tags", "CellEntityIds", "MaterialIDs", "name_to_read", "medit:ref", "nastran:ref"),
    *("su2:tag", "netgen:index", "tetgen:ref", "ugrid:ref", "avsucd:material"),
)
_NOT_TAGS = ("gmsh:", "vtk")
_LAGRANGE = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_NO_MESHES = {
    (".pvd",): "it only lists other files. Give the .vtu or .pvtu file of one step.",
    (".vti", ".vtr", ".vts", ".vtp"): "it is not one of VTK's unstructured grids. Convert it to a .vtu file.",
}


def shape_of(cell_type: str) -> Shape | None:
    """The shape, whatever the order, for meshio's name of a cell."""
    name = cell_type.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
    return SHAPES.get(_LAGRANGE.get(name, name))


def checked_meshio(path: Path, array: str | None) -> meshio.Mesh:
    """The whole mesh in a file, with its point and cell data. The messages of its errors name the file."""
    read_bytes(path, "mesh file", MAX_MESH_BYTES)
    try:
        return _read(path, array)[0]
    except InputError as error:
        raise InputError(f"{path} cannot be read: {error}") from None


def _read(path: Path, array: str | None = None) -> tuple[meshio.Mesh, tuple[str, ...]]:
    """The mesh, and what meshio warned of."""
    if path.suffix.lower() in (".vtu", ".pvtu"):
        return read_vtu(path, array), ()
    for suffixes, why in _NO_MESHES.items():
        if path.suffix.lower() in suffixes:
            raise InputError(why)
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio prints its reason and exits
        if path.suffix.lower() == ".geo":
            raise InputError("it is a geometry. Mesh it first, with gmsh -2 or gmsh -3.") from None
        reason = " ".join((said.getvalue() if isinstance(error, SystemExit) else str(error)).split())[:200]
        raise InputError(
            f"meshio cannot read it ({reason or 'it is damaged'}). Save it as .vtu or Gmsh .msh."
        ) from None
    if "cannot handle" in (warning := " ".join(said.getvalue().split())):
        raise InputError(f"meshio would leave cells out ({warning[:200]}). Save it as a .vtu or Gmsh .msh file.")
    doubt = warning.partition("Warning:")[2].strip()[:200]
    return mesh, (f"The mesh may not have been read whole. meshio warns: {doubt}",) if doubt else ()


def read_with_meshio(path: Path) -> Elements:
    """The messages of its errors follow the file's name."""
    mesh, warnings = _read(path)
    shapes = [shape_of(block.type) for block in mesh.cells]
    blocks, names = [], {}
    tags, labels = _tags(mesh)
    next_tag = itertools.count(1 + max([0, *(int(array.max(initial=0)) for array in tags)]))
    sets = {name: members for name, members in mesh.cell_sets.items() if not name.startswith("gmsh:")}
    numbers = {name: labels.get(name) or next(next_tag) for name in sets}
    for index, (block, shape) in enumerate(zip(mesh.cells, shapes, strict=True)):
        if shape is None or np.ndim(block.data) != 2 or block.data.shape[1] < shape.corners:
            raise InputError(f"its cells of type {block.type} cannot be split. Mesh with triangles or tetrahedra.")
        nodes = np.asarray(block.data, dtype=np.int64)
        blocks.append(Block(shape, nodes, tags[index]))
        for name, members in sets.items():
            if index < len(members) and members[index] is not None and len(members[index]):
                rows = np.asarray(members[index], dtype=int)
                if not 0 <= rows.min() <= rows.max() < len(nodes):
                    raise InputError(f"its set {name!r} lists cells that do not exist. Save it as a Gmsh .msh file.")
                blocks.append(Block(shape, nodes[rows], np.full(len(rows), numbers[name])))
                names[shape.dimension, name] = numbers[name]
    for name, entry in mesh.field_data.items():
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu":
            names[int(entry[1]), name] = int(entry[0])
    # MED keeps the names of each family of cells.
    for family, groups in getattr(mesh, "cell_tags", {}).items():
        for name in groups:
            number = numbers.setdefault(name, next(next_tag))
            for shape, nodes, own in blocks[: len(mesh.cells)]:
                if (chosen := own == abs(family)).any():
                    blocks.append(Block(shape, nodes[chosen], np.full(np.count_nonzero(chosen), number)))
                    names[shape.dimension, name] = number
    return Elements(np.asarray(mesh.points, dtype=float), blocks, names, warnings)


def _tags(mesh: Any) -> tuple[list[Array], dict[str, int]]:
    """The tag of each cell, block by block, and the numbers that the file gives to names."""
    labels = {name: int(entry[0]) for name, entry in mesh.field_data.items() if np.shape(entry) == (2,)}
    whole = [
        name
        for name, arrays in mesh.cell_data.items()
        if all(np.size(array) == len(array) and _is_whole(array, name in _TAG_ARRAYS) for array in arrays)
    ]
    chosen = [name for name in _TAG_ARRAYS if name in whole][:1]
    chosen = chosen or [name for name in whole if not name.startswith(_NOT_TAGS)]
    if len(chosen) != 1:
        return [np.full(len(block), UNTAGGED) for block in mesh.cells], labels
    tags = [np.ravel(array).astype(np.int64) for array in mesh.cell_data[chosen[0]]]
    if hasattr(mesh, "cell_tags"):
        tags = [np.abs(array) for array in tags]
    lowest = 1 if chosen[0] == "gmsh:physical" else 0
    return [np.where(array < lowest, UNTAGGED, array) for array in tags], labels


def _is_whole(array: Array, even_if_real: bool) -> bool:
    return array.dtype.kind in "iu" or (even_if_real and array.dtype.kind == "f" and bool(np.all(array % 1 == 0)))
