"""Tetrahedra bisected as arrays, each rank its own, and then made into a mesh with their tags.

PETSc's transform looks up each cell's pattern of split edges by scanning one label stratum for every pattern. An
unstructured mesh has hundreds, and a new cell then costs milliseconds. Here a round costs a few microseconds a cell,
and only the last builds a mesh. A cell splits its edges from the longest down, so that two agree on their common face.
Before a round that would overload a rank, the cells move to others.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.petsc import PETSc

from ..linalg import cellwise
from ..linalg.plex import plex_from_cells
from ..parallel import Array, SharedKeys, by_rank, equal_runs, first_index, reduced
from .balance import even_runs, is_uneven

# An edge may be split without a neighbouring one that is at most this much longer. On Gmsh's meshes that adds 2.6
# times fewer cells than the strict rule, and ten rounds leave their shapes as good.
NEARLY_LONGEST = 1.2
# A cell with k split edges becomes from k + 1 to 4 (k + 1) / 3 cells, so this keeps each rank below twice the mean.
IMBALANCE_IN_ROUNDS = 1.4

# A cell's ten sites are its four corners and the midpoints of its six edges.
_ENDS = np.array(list(combinations(range(4), 2)))
_MIDPOINT = np.full((10, 10), -1)  # of two sites, if both are corners
_MIDPOINT[_ENDS[:, 0], _ENDS[:, 1]] = _MIDPOINT[_ENDS[:, 1], _ENDS[:, 0]] = 4 + np.arange(6)
_CORNER_BITS = np.array([1, 2, 4, 8], dtype=np.uint8)
_FACES = [np.flatnonzero(np.all(corner != _ENDS, axis=1)) for corner in range(4)]  # by their edges


@dataclass(frozen=True)
class Tetrahedra:
    """This rank's share of what has become of the `first` mesh's cells."""

    first: fd.MeshGeometry
    cells: Array  # by cell and corner, rows of the next two
    points: Array
    numbers: Array  # of the points, among the `point_count` of all ranks
    point_count: int
    parents: Array  # each cell's in the first mesh, among those of all ranks
    inherited: Array  # a value that each cell has from its parent
    shares: Array  # of its parent's volume
    supports: Array  # by cell and corner, as bits: the parent's corners that it lies between
    cell_tags: Array  # rows of parent, tag
    facet_tags: Array  # rows of parent, the corner opposite, tag
    moved: bool = False  # whether cells have left their parents' ranks

    @classmethod
    def of(cls, mesh: fd.MeshGeometry, values: Array) -> "Tetrahedra":
        space, count = mesh.coordinates.function_space(), mesh.cell_set.size
        used, cells = np.unique(space.cell_node_map().values, return_inverse=True)
        points, numbers = mesh.coordinates.dat.data_ro_with_halos[used], space.dof_dset.lgmap.block_indices[used]
        parents, marks = first_index(mesh.comm, count) + np.arange(count), cellwise.marks(mesh)
        ancestry = parents, values, np.ones(count), np.tile(_CORNER_BITS, (count, 1))
        tags = (np.c_[parents[rows[:, 0]], rows[:, 1:]] for rows in (marks["cell_tags"], marks["facet_tags"]))
        return cls(mesh, cells.reshape(count, 4), points, numbers.astype(np.int64), space.dim() // 3, *ancestry, *tags)

    def bisected(self, marks: Array, may_move: bool = True) -> "Tetrahedra":
        """Split the marked cells' longest edges, and others as their neighbours' shapes need."""
        pairs, edges = np.unique(_keys(self.cells[:, _ENDS], len(self.points)), return_inverse=True)
        ends, edges = np.column_stack(np.divmod(pairs, len(self.points) or 1)), edges.reshape(-1, 6)
        shared = SharedKeys(self.first.comm, _keys(self.numbers[ends], self.point_count))
        first, second = self.points[ends[:, 0]], self.points[ends[:, 1]]
        midpoints, lengths = (first + second) / 2, np.linalg.norm(first - second, axis=1)
        turns = np.empty(len(ends), dtype=int)  # ties go by position, so that the ranks do not matter
        turns[np.lexsort((*midpoints.T[::-1], lengths))] = 1 + np.arange(len(ends))

        split = _closure(edges, lengths, turns, marks, shared)
        comm, loads = self.first.comm, 1 + split[edges].sum(axis=1)
        if may_move and is_uneven(comm, int(loads.sum()), IMBALANCE_IN_ROUNDS):
            spread, marks = self._sent_to(even_runs(comm, loads), marks)
            return spread.bisected(marks, may_move=False)
        numbers, count = shared.numbered(split)
        parents, children, depths = _children(np.pad((turns * split)[edges], ((0, 0), (4, 0))))
        sites = np.hstack([self.cells, (len(self.points) + np.cumsum(split) - 1)[edges]])
        supports = np.hstack([self.supports, self.supports[:, _ENDS[:, 0]] | self.supports[:, _ENDS[:, 1]]])
        return replace(
            self,
            cells=sites[parents[:, None], children],
            points=np.concatenate([self.points, midpoints[split]]),
            numbers=np.concatenate([self.numbers, self.point_count + numbers[split]]),
            point_count=self.point_count + count,
            parents=self.parents[parents],
            inherited=self.inherited[parents],
            shares=self.shares[parents] * 0.5**depths,
            supports=supports[parents[:, None], children],
        )

    def mesh(self) -> fd.MeshGeometry:
        """Runs of cells are even but have long borders, so cells that have moved are partitioned anew."""
        comm = self.first.comm
        plex = plex_from_cells(comm, self.numbers[self.cells], self._run_of_points())
        self._inherit_tags(plex)
        anew = self.moved or is_uneven(comm, len(self.cells))
        spread = {"partition": anew, "overlap_type": (fd.DistributedMeshOverlapType.FACET, 1)}
        return fd.Mesh(plex, reorder=anew, distribution_parameters=spread, comm=comm, tolerance=self.first.tolerance)

    def _sent_to(self, ranks: Array, marks: Array) -> tuple["Tetrahedra", Array]:
        """The cells that this rank gets if each goes to the rank named for it, and their marks."""

        def parcel(own: Array) -> tuple[Array, ...]:
            used, parents = np.unique(self.cells[own]), self.parents[own]
            tags = (rows[np.isin(rows[:, 0], parents)] for rows in (self.cell_tags, self.facet_tags))
            ancestry = parents, self.inherited[own], self.shares[own], self.supports[own]
            return self.numbers[self.cells[own]], self.numbers[used], self.points[used], marks[own], *tags, *ancestry

        comm = self.first.comm
        received = comm.alltoall([parcel(own) if len(own) else None for own in by_rank(comm, ranks)])
        parts = zip(parcel(np.empty(0, int)), *filter(None, received), strict=True)
        cells, numbers, points, marks, cell_tags, facet_tags, parents, inherited, shares, supports = map(
            np.concatenate, parts
        )
        numbers, places = np.unique(numbers, return_index=True)
        geometry = np.searchsorted(numbers, cells), points[places], numbers, self.point_count
        tags = np.unique(cell_tags, axis=0), np.unique(facet_tags, axis=0)
        return Tetrahedra(self.first, *geometry, parents, inherited, shares, supports, *tags, moved=True), marks

    def _run_of_points(self) -> Array:
        """This rank's equal share of all points, in the order of their numbers."""
        comm = self.first.comm
        firsts = equal_runs(comm, self.point_count)
        run = np.empty((firsts[comm.rank + 1] - firsts[comm.rank], 3))
        sent = by_rank(comm, np.searchsorted(firsts, self.numbers, "right") - 1)
        for numbers, points in comm.alltoall([(self.numbers[own], self.points[own]) for own in sent]):
            run[numbers - firsts[comm.rank]] = points
        return run

    def _inherit_tags(self, plex: PETSc.DMPlex) -> None:
        def put(label: str, tag: int, points: Array) -> None:
            members = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            plex.getLabel(label).setStratumIS(tag, members)

        for label in (CELL_SETS_LABEL, FACE_SETS_LABEL):
            plex.createLabel(label)
        cell, tags = self.cell_tags.T
        for tag in np.unique(tags):
            put(CELL_SETS_LABEL, tag, np.flatnonzero(np.isin(self.parents, cell[tags == tag])))

        # A face lies in its parent's facet if none of its corners leans on the corner opposite that facet.
        (cell, corner, tags), found = self.facet_tags.T, []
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
