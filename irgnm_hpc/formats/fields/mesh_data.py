"""An array of point data or cell data in a mesh file."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ..meshes.other_meshes import checked_meshio
from ..meshes.simplices import SHAPES, Block, Elements, simplices
from ..text import listed, quoted, suggestion
from .unstructured import MeshField


def read_mesh_data(path: Path, array: str | None) -> MeshField:
    """Point data count, if cell data have the same name."""
    mesh = checked_meshio(path)
    names = [name for name in (*mesh.point_data, *mesh.cell_data) if not name.startswith("gmsh:")]
    if array not in (*mesh.point_data, *mesh.cell_data):
        has = f"Its arrays are {listed(map(quoted, names))}." if names else "It has no point data and no cell data."
        if array is None:
            raise InputError(f"{path} is a mesh, so array must name the values in it. {has}")
        raise InputError(f"{path} has no array {quoted(array)}.{suggestion(array, names)} {has}")
    at_vertices = array in mesh.point_data
    parts = [np.asarray(part) for part in ([mesh.point_data[array]] if at_vertices else mesh.cell_data[array])]
    if any(part.size != len(part) or part.dtype.kind not in "biuf" for part in parts):
        raise InputError(
            f"{path}: {quoted(array)} is not one real number at each place. Save each component by itself."
        )
    values = np.concatenate([part.ravel() for part in parts]).astype(float)
    if np.isinf(values).any():
        raise InputError(f"{path}: {quoted(array)} holds an infinite value. Correct it.")

    shapes = [SHAPES.get(block.type.rstrip("0123456789")) for block in mesh.cells]
    dimension = max((shape.dimension for shape in shapes if shape), default=0)
    # Each cell is tagged with the number of its value, which follows it when it is split.
    distinct, tags = np.unique(values, return_inverse=True)
    blocks, start = [], 0
    for block, shape in zip(mesh.cells, shapes, strict=True):
        if shape is None:
            raise InputError(f"{path} has cells of type {block.type}. Save the field on triangles or tetrahedra.")
        if shape.dimension == dimension:
            own = np.zeros(len(block), int) if at_vertices else tags[start : start + len(block)]
            blocks.append(Block(shape, np.asarray(block.data, dtype=np.int64), own))
        start += len(block)
    try:
        split = simplices(Elements(np.asarray(mesh.points, dtype=float), blocks))
    except InputError as error:
        raise InputError(f"{path} cannot serve as a field: {error}") from None
    if at_vertices:
        values = values[np.unique(np.concatenate([nodes[:, : shape.corners].ravel() for shape, nodes, _ in blocks]))]
    else:
        values = np.empty(len(split.cells))
        for tag, rows in split.regions.items():
            values[rows] = distinct[tag]
    field = MeshField(str(path), split.points, split.cells, values, at_vertices=at_vertices)
    if at_vertices and any(nodes.shape[1] > shape.corners for shape, nodes, _ in blocks):
        field.warnings = (f"{path} has cells of higher order. Only the values at their corners are used.",)
    return field
