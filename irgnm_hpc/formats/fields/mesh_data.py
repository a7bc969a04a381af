"""An array of point data or cell data in a mesh file."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..meshes.gmsh import is_gmsh, parse_gmsh
from ..meshes.other_meshes import checked_meshio, shape_of
from ..meshes.simplices import Block, Elements, simplices
from ..text import listed, quoted, suggestion
from .gmsh_views import Values, view_values, views
from .unstructured import MeshField


def read_mesh_data(content: bytes, path: Path, array: str | None) -> MeshField:
    points, given, values, at_vertices = (
        _from_gmsh(content, path, array) if is_gmsh(content) else _from_meshio(path, array)
    )
    if np.isinf(values).any():
        raise InputError(f"{path}: {quoted(array)} holds an infinite value. Correct it.")
    dimension = max((shape.dimension for shape, nodes, _ in given if len(nodes)), default=0)
    # Each cell is tagged with the number of its value, which follows it when it is split.
    distinct, tags = np.unique(values, return_inverse=True)
    blocks, start = [], 0
    for shape, nodes, _ in given:
        if shape.dimension == dimension:
            own = np.zeros(len(nodes), int) if at_vertices else tags[start : start + len(nodes)]
            blocks.append(Block(shape, nodes, own))
        start += len(nodes)
    try:
        split = simplices(Elements(points, blocks))
    except InputError as error:
        raise InputError(f"{path} cannot serve as a field: {error}") from None
    if at_vertices:
        values = values[np.unique(np.concatenate([nodes[:, : shape.corners].ravel() for shape, nodes, _ in blocks]))]
    else:
        values = np.full(len(split.cells), np.nan)
        for tag, rows in split.regions.items():
            if not np.isnan(distinct[tag]):  # Gmsh 2.2 lists a cell for each of its groups, but its value only once
                values[rows] = distinct[tag]
    field = MeshField(str(path), split.points, split.cells, values, at_vertices=at_vertices)
    if at_vertices and any(nodes.shape[1] > shape.corners for shape, nodes, _ in blocks):
        field.warnings = (f"{path} has cells of higher order. Only the values at their corners are used.",)
    return field


def _chosen(path: Path, array: str | None, arrays: Iterable[str]) -> str:
    known = dict.fromkeys(arrays)
    if array is not None and array in known:
        return array
    names = [name for name in known if not name.startswith("gmsh:")]
    has = f"Its arrays are {listed(map(quoted, names))}." if names else "It has no point data and no cell data."
    if array is None:
        raise InputError(f"{path} is a mesh, so array must name the values in it. {has}")
    raise InputError(f"{path} has no array {quoted(array)}.{suggestion(array, names)} {has}")


def _not_scalar(path: Path, array: str) -> InputError:
    return InputError(f"{path}: {quoted(array)} is not one real number at each place. Save each component by itself.")


def _from_gmsh(content: bytes, path: Path, array: str | None) -> Values:
    try:
        file = parse_gmsh(content, path, labelled=True)
    except InputError as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    found = list(views(file, path))
    array = _chosen(path, array, (view.name for view in found))
    parts = [view for view in found if view.name == array]
    if any(part.components != 1 for part in parts):
        raise _not_scalar(path, array)
    return view_values(file, parts, path)


def _from_meshio(path: Path, array: str | None) -> Values:
    """Point data count, if cell data have the same name."""
    mesh = checked_meshio(path, array)
    array = _chosen(path, array, (*mesh.point_data, *mesh.cell_data))
    at_vertices = array in mesh.point_data
    parts = [np.asarray(part) for part in ([mesh.point_data[array]] if at_vertices else mesh.cell_data[array])]
    if any(part.size != len(part) or part.dtype.kind not in "biuf" for part in parts):
        raise _not_scalar(path, array)
    blocks = []
    for block in mesh.cells:
        if (shape := shape_of(block.type)) is None:
            raise InputError(f"{path} has cells of type {block.type}. Save the field on triangles or tetrahedra.")
        blocks.append(Block(shape, np.asarray(block.data, dtype=np.int64), np.zeros(len(block), int)))
    values = np.concatenate([np.empty(0), *(part.ravel() for part in parts)])
    return Values(np.asarray(mesh.points, dtype=float), blocks, values, at_vertices)
