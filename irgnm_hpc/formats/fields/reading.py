"""Tell the kind of a field's file, and read it."""

import os
from pathlib import Path

from ...errors import InputError
from ..meshes.gmsh import is_gmsh
from ..text import MAX_MESH_BYTES, quoted, read_bytes
from .base import FileField
from .esri import is_esri, read_esri
from .samples import read_samples

_TABLES = (".csv", ".tsv", ".txt", ".xyz", ".xlsx", ".npz", ".dat")  # meshio would take the last for Tecplot's
_OTHER_RASTERS = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "a TIFF image",
    (b"DSAA", b"DSBB", b"DSRB"): "a Surfer grid",
    (b"north:", b"proj:"): "a GRASS ASCII grid",
    (b"CDF\1", b"CDF\2", b"CDF\5"): "a netCDF file",
}


def read_field(path: str | os.PathLike[str], *, array: str | None = None) -> FileField:
    """A known field from a file. It serves wherever a field does.

    Args:
        path: A table of `x,y[,z],value`, an ESRI ASCII grid, or a mesh file.
        array: The point or cell data of a mesh file, or a table's column if that is not named `value`.
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(array, str | None):
        raise InputError(f"read_field takes a file's path and an array's name, not {quoted(path)} and {quoted(array)}.")
    path = Path(path)
    content = read_bytes(path, "field's file", MAX_MESH_BYTES)
    if is_esri(content):
        if array is not None:
            raise InputError(f"{path} is an ESRI grid, which has no named arrays. Remove array.")
        return read_esri(content, path)
    if is_gmsh(content) or _has_mesh_suffix(path):
        from .mesh_data import read_mesh_data

        return read_mesh_data(content, path, array)
    for signatures, kind in _OTHER_RASTERS.items():
        if content.startswith(signatures):
            raise InputError(f"{path} is {kind}. Convert it to an ESRI ASCII grid, as gdal_translate -of AAIGrid does.")
    return read_samples(path, array)


def _has_mesh_suffix(path: Path) -> bool:
    if (suffix := path.suffix.lower()) in _TABLES:
        return False
    import meshio

    return suffix in (*meshio.extension_to_filetypes, ".pvtu", ".pvd", ".vti", ".vtr", ".vts", ".vtp")
