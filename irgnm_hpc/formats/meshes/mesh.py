"""The coarse mesh of a case, with its tags."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...errors import InputError
from ...internals import CELL_SETS_LABEL, FACE_SETS_LABEL, plex_from_cell_list
from ...parallel import Array, on_root
from ..text import MAX_MESH_BYTES, read_bytes
from .gmsh import is_gmsh, read_gmsh
from .simplices import Simplices, simplices
from .tags import MeshTags, Tags

INTERVAL_CELLS = 16


def unit_mesh(comm: MPI.Comm, square: int = 0, cube: int = 0) -> tuple[fd.MeshGeometry, MeshTags]:
    """The unit square or cube, with this many cells along a side."""
    mesh = fd.UnitSquareMesh(square, square, comm=comm) if square else fd.UnitCubeMesh(cube, cube, cube, comm=comm)
    return mesh, MeshTags(Tags("region"), Tags("boundary", tuple(range(1, 2 * mesh.geometric_dimension + 1))))


def interval_mesh(comm: MPI.Comm, points: Sequence[float]) -> tuple[fd.MeshGeometry, MeshTags]:
    """From the first of these ascending points, with the tag 1, to the last, with 2. Regions 1, 2, ... lie between."""
    counts = np.ceil(INTERVAL_CELLS * np.diff(points) / np.ptp(points) - 1e-9).astype(int).clip(min=2)
    ends = np.cumsum([0, *counts])
    vertices = np.arange(ends[-1] + 1)
    regions = {number + 1: vertices[ends[number] : ends[number + 1]] for number in range(len(counts))}
    tags = MeshTags(Tags("region", tuple(regions)), Tags("boundary", (1, 2)))
    cells, boundaries = np.column_stack([vertices[:-1], vertices[1:]]), {1: vertices[:1, None], 2: vertices[-1:, None]}
    return _spread(
        comm, lambda: Simplices(np.interp(vertices, ends, points)[:, None], cells, regions, boundaries, tags)
    )


def read_mesh(path: str | Path, comm: MPI.Comm) -> tuple[fd.MeshGeometry, MeshTags]:
    """A mesh of simplices, and its tags with their physical names. Collective."""
    return _spread(comm, lambda: read_simplices(Path(path)))


def _spread(comm: MPI.Comm, make: Callable[[], Simplices]) -> tuple[fd.MeshGeometry, MeshTags]:
    held: list[Simplices] = []  # on the first rank only

    def read() -> tuple[int, MeshTags]:
        held.append(make())
        return held[0].points.shape[1], held[0].tags

    dimension, tags = on_root(comm, read)
    cells, points = (held[0].cells, held[0].points) if held else (None, None)
    plex = plex_from_cell_list(dimension, cells, points, comm, name="firedrake_default_topology")
    for label in (CELL_SETS_LABEL, FACE_SETS_LABEL):
        plex.createLabel(label)
    if held:
        _label(plex, held[0])
    return fd.Mesh(plex, comm=comm), tags


def read_simplices(path: Path) -> Simplices:
    content = read_bytes(path, "mesh file", MAX_MESH_BYTES)
    try:
        if not content.strip():
            raise InputError("it is empty. Save the mesh again.")
        if is_gmsh(content):
            return simplices(read_gmsh(content, path))
        if path.suffix.lower() == ".inp" and re.search(rb"(?im)^\W*\*\s*[a-z]", content.replace(b"\0", b"")):
            from .abaqus import read_abaqus

            return simplices(read_abaqus(path))
        from .other_meshes import read_with_meshio

        return simplices(read_with_meshio(path))
    except InputError as error:
        raise InputError(f"{path} cannot serve as the mesh: {error}") from None


def _label(plex: PETSc.DMPlex, source: Simplices) -> None:
    first_vertex = plex.getDepthStratum(0)[0]

    def facet(vertices: Array) -> int:
        return vertices[0] if len(vertices) == 1 else plex.getFullJoin(vertices)[0]

    facets = {
        tag: np.unique([facet(vertices) for vertices in (rows + first_vertex).astype(PETSc.IntType)])
        for tag, rows in source.boundaries.items()
    }
    for label, strata in ((CELL_SETS_LABEL, source.regions), (FACE_SETS_LABEL, facets)):
        for tag, points in strata.items():
            members = PETSc.IS().createGeneral(points.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            plex.getLabel(label).setStratumIS(tag, members)
