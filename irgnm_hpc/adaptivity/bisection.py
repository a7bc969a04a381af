"""Tetrahedra split along given edges, each rank its own, with their tags.

PETSc's transform looks up each cell's pattern of split edges by scanning one label stratum for every pattern. An
unstructured mesh has hundreds, and a new cell then costs milliseconds. Here all cells are bisected at once, the longest
edge first, so that two cells agree on how their common face is split.
"""

import ctypes
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
from FIAT.reference_element import ufc_simplex
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..linalg import cellwise
from ..parallel import Array, first_index, reduced
from ..problem.simplex import cell_vertices

# A cell's ten sites are its four corners and the midpoints of its six edges, as in the first entries of its closure.
_ENDS = np.array([ends for _, ends in sorted(ufc_simplex(3).get_topology()[1].items())])
_MIDPOINT = np.full((10, 10), -1)  # of two sites, if both are corners
_MIDPOINT[_ENDS[:, 0], _ENDS[:, 1]] = _MIDPOINT[_ENDS[:, 1], _ENDS[:, 0]] = 4 + np.arange(6)
_SUPPORT = np.vstack([np.eye(4), np.eye(4)[_ENDS].sum(axis=1)]).astype(bool)  # the corners that each site lies between


def bisect(mesh: fd.MeshGeometry, edges: Array) -> fd.MeshGeometry:
    """Split these edges, given as points of the plex. Every rank that sees one of them must name it."""
    plex, sites, corners = mesh.topology_dm, mesh.cell_closure[:, :10], cell_vertices(mesh)
    positions, lengths = np.zeros((plex.getChart()[1], 3)), np.zeros(plex.getChart()[1])
    first, second = corners[:, _ENDS[:, 0]], corners[:, _ENDS[:, 1]]
    positions[sites] = np.concatenate([corners, (first + second) / 2], axis=1)
    lengths[sites[:, 4:]] = np.sqrt(np.sum((first - second) ** 2, axis=2))
    turns = np.zeros(len(lengths), dtype=int)
    turns[edges[np.lexsort((*positions[edges].T[::-1], lengths[edges]))]] = 1 + np.arange(len(edges))
    parents, children = _children(turns[sites[: mesh.cell_set.size]])

    owned = turns > 0
    owned[sites[:, :4]] = True
    numbers = _numbered(plex, owned)
    cells = numbers[sites[parents[:, None], children]]
    fine = _plex(mesh.comm, cells, positions[owned])
    _inherit_tags(fine, mesh, parents, children, len(cells) + np.unique(cells, return_inverse=True)[1].reshape(-1, 4))
    keep = {"partition": False, "overlap_type": (fd.DistributedMeshOverlapType.FACET, 1)}
    return fd.Mesh(fine, reorder=False, distribution_parameters=keep, comm=mesh.comm, tolerance=mesh.tolerance)


def _children(turns: Array) -> tuple[Array, Array]:
    """Each new cell's parent, and its corners among that one's sites. By cell and site, the highest turn goes first."""
    parents, cells = np.arange(len(turns)), np.tile(np.arange(4), (len(turns), 1))
    done = [np.empty((0, 5), dtype=int)]
    while len(cells):
        midpoints = _MIDPOINT[cells[:, _ENDS[:, 0]], cells[:, _ENDS[:, 1]]]
        waiting = np.where(midpoints < 0, 0, turns[parents[:, None], midpoints])
        going = waiting.any(axis=1)
        done.append(np.column_stack([parents[~going], cells[~going]]))
        edge, rows, halves = waiting[going].argmax(axis=1), np.arange(going.sum()), (cells[going], cells[going])
        for end, half in enumerate(halves):
            half[rows, _ENDS[edge, end]] = midpoints[going][rows, edge]
        parents, cells = np.tile(parents[going], 2), np.concatenate(halves)
    table = np.concatenate(done)
    table = table[np.argsort(table[:, 0], kind="stable")]  # neighbours stay near each other in memory
    return table[:, 0], table[:, 1:]


def _numbered(plex: PETSc.DMPlex, chosen: Array) -> Array:
    """Global numbers for the chosen points of the plex. Those that another rank owns are taken out of `chosen`."""
    comm, shared, numbers = plex.comm.tompi4py(), plex.getPointSF(), np.zeros(len(chosen), dtype=np.int64)
    if comm.size > 1:
        chosen[shared.getGraph()[1]] = False
    numbers[chosen] = first_index(comm, int(chosen.sum())) + np.arange(chosen.sum())
    if comm.size > 1:
        own = numbers.copy()
        shared.bcastBegin(MPI.INT64_T, own, numbers, MPI.REPLACE)
        shared.bcastEnd(MPI.INT64_T, own, numbers, MPI.REPLACE)
    return numbers


def _plex(comm: MPI.Comm, cells: Array, positions: Array) -> PETSc.DMPlex:
    """From each rank's cells, in global vertex numbers, and its run of the vertices. petsc4py lacks these calls."""
    library, whole = ctypes.CDLL(PETSc.__file__), np.ctypeslib.as_ctypes_type(PETSc.IntType)
    cells, positions = np.ascontiguousarray(cells, PETSc.IntType), np.ascontiguousarray(positions, PETSc.RealType)
    plex, owners = PETSc.DMPlex().create(comm=comm), ctypes.c_void_p()
    plex.setDimension(3)

    def call(name: str, *arguments: Any) -> None:
        if code := getattr(library, name)(*arguments):
            raise PETSc.Error(code)

    handle, sizes = (
        ctypes.c_void_p(plex.handle),
        map(whole, (len(cells), len(positions), reduced(comm, len(positions)), 4)),
    )
    call("DMPlexBuildFromCellListParallel", handle, *sizes, cells.ctypes, ctypes.byref(owners), None)
    plex.interpolate()
    call("DMPlexBuildCoordinatesFromCellListParallel", ctypes.c_void_p(plex.handle), whole(3), owners, positions.ctypes)
    call("PetscSFDestroy", ctypes.byref(owners))
    return plex


def _inherit_tags(fine: PETSc.DMPlex, mesh: fd.MeshGeometry, parents: Array, children: Array, vertices: Array) -> None:
    """`vertices` are the new cells' corners as points of the new plex."""
    marks = cellwise.marks(mesh)

    def put(label: str, tag: int, points: Array) -> None:
        members = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        fine.getLabel(label).setStratumIS(tag, members)

    for label in (CELL_SETS_LABEL, FACE_SETS_LABEL):
        fine.createLabel(label)
    cell, tags = marks["cell_tags"].T
    for tag in np.unique(tags):
        put(CELL_SETS_LABEL, tag, np.flatnonzero(np.isin(parents, cell[tags == tag])))

    # A child's face lies in its parent's facet if none of its corners leans on the corner opposite that facet.
    near = np.flatnonzero(np.isin(parents, marks["facet_tags"][:, 0]))
    found = [np.empty((0, 2), dtype=int)]
    for omitted, opposite in product(range(4), repeat=2):
        face = np.delete(np.arange(4), omitted)
        lying = near[~_SUPPORT[children[near][:, face], opposite].any(axis=1)]
        facets = [fine.getFullJoin(corners)[0] for corners in vertices[lying][:, face].astype(PETSc.IntType)]
        found.append(np.column_stack([4 * parents[lying] + opposite, facets]).astype(int))
    (cell, corner, tags), (in_facet, facet) = marks["facet_tags"].T, np.concatenate(found).T
    for tag in np.unique(tags):
        put(FACE_SETS_LABEL, tag, facet[np.isin(in_facet, (4 * cell + corner)[tags == tag])])
