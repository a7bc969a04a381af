"""Tetrahedra bisected as arrays, each rank its own, and then made into a mesh with their tags.

PETSc's transform looks up each cell's pattern of split edges by scanning one label stratum for every pattern. An
unstructured mesh has hundreds, and a new cell then costs milliseconds. Here a round costs a few microseconds a cell,
and only the last builds a mesh. A cell splits its edges from the longest down, so that two agree on their common face.
"""

import ctypes
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..linalg import cellwise
from ..parallel import Array, SharedKeys, reduced

# An edge may be split without a neighbouring one that is at most this much longer. On Gmsh's meshes that adds 2.6
# times fewer cells than the strict rule, and ten rounds leave their shapes as good.
NEARLY_LONGEST = 1.2

# A cell's ten sites are its four corners and the midpoints of its six edges.
_ENDS = np.array(list(combinations(range(4), 2)))
_MIDPOINT = np.full((10, 10), -1)  # of two sites, if both are corners
_MIDPOINT[_ENDS[:, 0], _ENDS[:, 1]] = _MIDPOINT[_ENDS[:, 1], _ENDS[:, 0]] = 4 + np.arange(6)
_CORNER_BITS = np.array([1, 2, 4, 8], dtype=np.uint8)
_FACES = [np.flatnonzero(np.all(corner != _ENDS, axis=1)) for corner in range(4)]  # by their edges


@dataclass(frozen=True)
class Tetrahedra:
    """This rank's cells of the `first` mesh, or what has become of them."""

    first: fd.MeshGeometry
    cells: Array  # by cell and corner, rows of the next two
    points: Array
    numbers: Array  # of the points, among the `point_count` of all ranks
    point_count: int
    parents: Array  # each cell's in the first mesh
    shares: Array  # of its parent's volume
    supports: Array  # by cell and corner, as bits: the parent's corners that it lies between

    @classmethod
    def of(cls, mesh: fd.MeshGeometry) -> "Tetrahedra":
        space, count = mesh.coordinates.function_space(), mesh.cell_set.size
        used, cells = np.unique(space.cell_node_map().values, return_inverse=True)
        points, numbers = mesh.coordinates.dat.data_ro_with_halos[used], space.dof_dset.lgmap.block_indices[used]
        ancestry = np.arange(count), np.ones(count), np.tile(_CORNER_BITS, (count, 1))
        return cls(mesh, cells.reshape(count, 4), points, numbers.astype(np.int64), space.dim() // 3, *ancestry)

    def bisected(self, marks: Array) -> "Tetrahedra":
        """Split the marked cells' longest edges, and others as their neighbours' shapes need."""
        pairs, edges = np.unique(_keys(self.cells[:, _ENDS], len(self.points)), return_inverse=True)
        ends, edges = np.column_stack(np.divmod(pairs, len(self.points) or 1)), edges.reshape(-1, 6)
        shared = SharedKeys(self.first.comm, _keys(self.numbers[ends], self.point_count))
        first, second = self.points[ends[:, 0]], self.points[ends[:, 1]]
        midpoints, lengths = (first + second) / 2, np.linalg.norm(first - second, axis=1)
        turns = np.empty(len(ends), dtype=int)  # ties go by position, so that the ranks do not matter
        turns[np.lexsort((*midpoints.T[::-1], lengths))] = 1 + np.arange(len(ends))

        split = _closure(edges, lengths, turns, marks, shared)
        numbers, count = shared.numbered(split)
        parents, children, depths = _children(np.pad((turns * split)[edges], ((0, 0), (4, 0))))
        sites = np.hstack([self.cells, (len(self.points) + np.cumsum(split) - 1)[edges]])
        supports = np.hstack([self.supports, self.supports[:, _ENDS[:, 0]] | self.supports[:, _ENDS[:, 1]]])
        return Tetrahedra(
            self.first,
            sites[parents[:, None], children],
            np.concatenate([self.points, midpoints[split]]),
            np.concatenate([self.numbers, self.point_count + numbers[split]]),
            self.point_count + count,
            self.parents[parents],
            self.shares[parents] * 0.5**depths,
            supports[parents[:, None], children],
        )

    def mesh(self) -> fd.MeshGeometry:
        comm = self.first.comm
        plex = _plex(comm, self.numbers[self.cells], self._run_of_points())
        self._inherit_tags(plex)
        keep = {"partition": False, "overlap_type": (fd.DistributedMeshOverlapType.FACET, 1)}
        return fd.Mesh(plex, reorder=False, distribution_parameters=keep, comm=comm, tolerance=self.first.tolerance)

    def _run_of_points(self) -> Array:
        """This rank's equal share of all points, in the order of their numbers."""
        comm = self.first.comm
        firsts = self.point_count * np.arange(comm.size + 1) // comm.size
        keeper = np.searchsorted(firsts, self.numbers, "right") - 1
        run = np.empty((firsts[comm.rank + 1] - firsts[comm.rank], 3))
        sent = [(self.numbers[keeper == rank], self.points[keeper == rank]) for rank in range(comm.size)]
        for numbers, points in comm.alltoall(sent):
            run[numbers - firsts[comm.rank]] = points
        return run

    def _inherit_tags(self, plex: PETSc.DMPlex) -> None:
        marks = cellwise.marks(self.first)

        def put(label: str, tag: int, points: Array) -> None:
            members = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            plex.getLabel(label).setStratumIS(tag, members)

        for label in (CELL_SETS_LABEL, FACE_SETS_LABEL):
            plex.createLabel(label)
        cell, tags = marks["cell_tags"].T
        for tag in np.unique(tags):
            put(CELL_SETS_LABEL, tag, np.flatnonzero(np.isin(self.parents, cell[tags == tag])))

        # A face lies in its parent's facet if none of its corners leans on the corner opposite that facet.
        (cell, corner, tags), found = marks["facet_tags"].T, []
        for omitted in range(4):
            first, second, third = np.delete(self.supports, omitted, axis=1).T
            lying, opposite = np.nonzero(((first | second | third)[:, None] & _CORNER_BITS) == 0)
            in_facet = 4 * self.parents[lying] + opposite
            tagged = np.isin(in_facet, 4 * cell + corner)
            facets = [plex.getCone(own)[3 - omitted] for own in lying[tagged].tolist()]  # PETSc's order of the faces
            found.append(np.column_stack([in_facet[tagged], facets]).astype(int))
        in_facet, facet = np.concatenate(found).T
        for tag in np.unique(tags):
            put(FACE_SETS_LABEL, tag, facet[np.isin(in_facet, (4 * cell + corner)[tags == tag])])


def _keys(ends: Array, point_count: int) -> Array:
    first, second = ends[..., 0].astype(np.int64), ends[..., 1]
    return np.minimum(first, second) * point_count + np.maximum(first, second)


def _closure(edges: Array, lengths: Array, turns: Array, marks: Array, shared: SharedKeys) -> Array:
    """Which edges to split: a face or a cell that splits a clearly shorter edge splits its longest too."""
    causes, effects = [], []
    for group in (*_FACES, np.arange(6)):
        own = edges[:, group]
        longest = np.take_along_axis(own, turns[own].argmax(axis=1)[:, None], 1)[:, 0]
        cell, edge = np.nonzero(NEARLY_LONGEST * lengths[own] < lengths[longest, None])
        causes.append(own[cell, edge])
        effects.append(longest[cell])
    cause, effect = np.concatenate(causes), np.concatenate(effects)
    split, count = np.zeros(len(lengths), dtype=bool), -1
    split[longest[marks]] = True
    while count != (count := reduced(shared.comm, np.count_nonzero(split))):
        while not split[forced := effect[split[cause]]].all():
            split[forced] = True
        split = shared.any(split)
    return split


def _children(turns: Array) -> tuple[Array, Array, Array]:
    """Each new cell's parent, its corners among that one's sites, and how often it was halved.

    By cell and site, the highest turn goes first, and a turn of 0 never comes.
    """
    parents, cells = np.arange(len(turns)), np.tile(np.arange(4), (len(turns), 1))
    done = [np.empty((0, 6), dtype=int)]
    while len(cells):
        midpoints = _MIDPOINT[cells[:, _ENDS[:, 0]], cells[:, _ENDS[:, 1]]]
        waiting = np.where(midpoints < 0, 0, turns[parents[:, None], midpoints])
        going = waiting.any(axis=1)
        done.append(np.column_stack([parents[~going], cells[~going], np.full(np.count_nonzero(~going), len(done) - 1)]))
        edge, rows, halves = waiting[going].argmax(axis=1), np.arange(going.sum()), (cells[going], cells[going])
        for end, half in enumerate(halves):
            half[rows, _ENDS[edge, end]] = midpoints[going][rows, edge]
        parents, cells = np.tile(parents[going], 2), np.concatenate(halves)
    table = np.concatenate(done)
    table = table[np.argsort(table[:, 0], kind="stable")]  # neighbours stay near each other in memory
    return table[:, 0], table[:, 1:5], table[:, 5]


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
