"""Simplices whose edges are split as arrays, each rank its own, and which are then made into a mesh with their tags.

PETSc splits only at midpoints, and its transform looks up each cell's pattern of split edges by scanning one label
stratum for every pattern. Unstructured tetrahedra have hundreds, and a new cell then costs milliseconds. Here a round
costs a few microseconds a cell, and only the last builds a mesh. A cell splits its edges from the longest down, so that
two agree on their common face. Before a round that would overload a rank, the cells move to others.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..internals import CELL_SETS_LABEL, FACE_SETS_LABEL, plex_from_cells
from ..linalg import cellwise
from ..parallel import Array, SharedKeys, by_rank, equal_runs, first_index, reduced
from ..problem.simplex import vertex_positions
from .balance import even_runs, is_uneven

# An edge may be split without a neighbouring one that is at most this much longer. On Gmsh's meshes that adds 2.6
# times fewer cells than the strict rule, and ten rounds leave their shapes as good.
NEARLY_LONGEST = 1.2
# A cell with k split edges becomes from k + 1 to 4 (k + 1) / 3 cells, so this keeps each rank below twice the mean.
IMBALANCE_IN_ROUNDS = 1.4

# By a cell's number of corners: the ends of its edges, and where PETSc lists the facet opposite each corner.
_ENDS = {corners: np.array(list(combinations(range(corners), 2))) for corners in (2, 3, 4)}
_FACET_PLACES = {2: (1, 0), 3: (1, 2, 0), 4: (3, 2, 1, 0)}
_CORNER_BITS = np.array([1, 2, 4, 8], dtype=np.uint8)
_FACES = [np.flatnonzero(np.all(corner != _ENDS[4], axis=1)) for corner in range(4)]  # of a tetrahedron, by their edges


class _Edges:
    """Those of a rank's cells. `turns` rank them by length, from 1, and in the same order on all ranks."""

    def __init__(self, cells: "Simplices") -> None:
        count, ends = len(cells.points), _ENDS[cells.cells.shape[1]]
        pairs, numbers = np.unique(_keys(cells.cells[:, ends], count), return_inverse=True)
        vertices, self.of_cells = np.column_stack(np.divmod(pairs, count or 1)), numbers.reshape(-1, len(ends))
        self.shared = SharedKeys(cells.first.comm, _keys(cells.numbers[vertices], cells.point_count))
        self.starts, self.ends = cells.points[vertices[:, 0]], cells.points[vertices[:, 1]]
        self.midpoints, self.lengths = (self.starts + self.ends) / 2, np.linalg.norm(self.starts - self.ends, axis=1)
        self.turns = np.empty(len(pairs), dtype=int)  # ties go by position, so that the ranks do not matter
        self.turns[np.lexsort((*self.midpoints.T[::-1], self.lengths))] = 1 + np.arange(len(pairs))


@dataclass(frozen=True)
class Simplices:
    """This rank's share of what has become of the `first` mesh's cells."""

    first: fd.MeshGeometry
    cells: Array  # by cell and corner, rows of the next two
    points: Array
    numbers: Array  # of the points, among the `point_count` of all ranks
    point_count: int
    parents: Array  # each cell's in the first mesh, among those of all ranks
    inherited: Array  # a value that each cell has from its parent
    shares: Array  # of its parent's volume, as long as edges have only been halved
    supports: Array  # by cell and corner, as bits: the parent's corners that it lies between
    cell_tags: Array  # rows of parent, tag
    facet_tags: Array  # rows of parent, the corner opposite, tag
    moved: bool = False  # whether cells have left their parents' ranks

    @classmethod
    def of(cls, mesh: fd.MeshGeometry, values: Array) -> "Simplices":
        space, count, corners = mesh.coordinates.function_space(), mesh.cell_set.size, cellwise.corner_count(mesh)
        used, cells = np.unique(space.cell_node_map().values, return_inverse=True)
        points, numbers = vertex_positions(mesh)[used], space.dof_dset.lgmap.block_indices[used]
        parents, marks = first_index(mesh.comm, count) + np.arange(count), cellwise.marks(mesh)
        ancestry = parents, values, np.ones(count), np.tile(_CORNER_BITS[:corners], (count, 1))
        tags = (np.c_[parents[rows[:, 0]], rows[:, 1:]] for rows in (marks["cell_tags"], marks["facet_tags"]))
        geometry = cells.reshape(count, corners), points, numbers.astype(np.int64), space.dim() // space.block_size
        return cls(mesh, *geometry, *ancestry, *tags)

    def bisected(self, marks: Array, may_move: bool = True) -> "Simplices":
        """Split the marked cells' longest edges, and others as their neighbours' shapes need."""
        edges = _Edges(self)
        split = _closure(edges, marks)
        if may_move and (ranks := self._evened(edges, split)) is not None:
            spread, marks = self._sent_to(ranks, marks)
            return spread.bisected(marks, may_move=False)
        return self._split(edges, split, edges.midpoints)

    def cut(self, crossings: Callable[[Array, Array], tuple[Array, Array]], may_move: bool = True) -> "Simplices":
        """Along a surface. From the ends of edges, `crossings` tells which cross it, and a point on each edge."""
        edges = _Edges(self)
        crossing, points = crossings(edges.starts, edges.ends)
        split = edges.shared.any(crossing)  # rounding may differ between hosts
        if may_move and (ranks := self._evened(edges, split)) is not None:
            return self._sent_to(ranks, self.inherited)[0].cut(crossings, may_move=False)
        return self._split(edges, split, points)

    def _evened(self, edges: _Edges, split: Array) -> Array | None:
        """The rank that each cell should go to before it is split, or None if all may stay."""
        comm, loads = self.first.comm, 1 + split[edges.of_cells].sum(axis=1)
        uneven = reduced(comm, np.count_nonzero(split)) and is_uneven(comm, int(loads.sum()), IMBALANCE_IN_ROUNDS)
        return even_runs(comm, loads) if uneven else None

    def _split(self, edges: _Edges, split: Array, points: Array) -> "Simplices":
        """A cell's sites are its corners, and then the `points` on its edges."""
        numbers, count = edges.shared.numbered(split)
        corners = self.cells.shape[1]
        parents, children, depths = _children((edges.turns * split)[edges.of_cells], corners)
        sites = np.hstack([self.cells, (len(self.points) + np.cumsum(split) - 1)[edges.of_cells]])
        supports = np.hstack([self.supports, np.bitwise_or(*(self.supports[:, ends] for ends in _ENDS[corners].T))])
        return replace(
            self,
            cells=sites[parents[:, None], children],
            points=np.concatenate([self.points, points[split]]),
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

    def _sent_to(self, ranks: Array, marks: Array) -> tuple["Simplices", Array]:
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
        return Simplices(self.first, *geometry, parents, inherited, shares, supports, *tags, moved=True), marks

    def _run_of_points(self) -> Array:
        """This rank's equal share of all points, in the order of their numbers."""
        comm = self.first.comm
        firsts = equal_runs(comm, self.point_count)
        run = np.empty((firsts[comm.rank + 1] - firsts[comm.rank], self.points.shape[1]))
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
        (cell, corner, tags), count, found = self.facet_tags.T, self.cells.shape[1], []
        for omitted, place in enumerate(_FACET_PLACES[count]):
            leaning = np.bitwise_or.reduce(np.delete(self.supports, omitted, axis=1), axis=1)
            lying, opposite = np.nonzero((leaning[:, None] & _CORNER_BITS[:count]) == 0)
            in_facet = count * self.parents[lying] + opposite
            tagged = np.isin(in_facet, count * cell + corner)
            facets = [plex.getCone(own)[place] for own in lying[tagged].tolist()]
            found.append(np.column_stack([in_facet[tagged], facets]).astype(int))
        in_facet, facet = np.concatenate(found).T
        for tag in np.unique(tags):
            put(FACE_SETS_LABEL, tag, facet[np.isin(in_facet, (count * cell + corner)[tags == tag])])


def _keys(ends: Array, point_count: int) -> Array:
    first, second = ends[..., 0].astype(np.int64), ends[..., 1]
    return np.minimum(first, second) * point_count + np.maximum(first, second)


def _closure(edges: _Edges, marks: Array) -> Array:
    """Which edges to split: a face or a cell that splits a clearly shorter edge splits its longest too."""
    lengths, turns, shared, causes, effects = edges.lengths, edges.turns, edges.shared, [], []
    count = edges.of_cells.shape[1]
    for group in (*(_FACES if count == 6 else ()), np.arange(count)):
        own = edges.of_cells[:, group]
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


def _children(turns: Array, corners: int) -> tuple[Array, Array, Array]:
    """Each new cell's parent, its corners among that one's sites, and how often it was split.

    By cell and edge, the highest turn goes first, and a turn of 0 never comes.
    """
    ends, turns = _ENDS[corners], np.pad(turns, ((0, 0), (corners, 0)))
    between = np.full((turns.shape[1],) * 2, -1)  # the site between two others, if both are corners
    between[ends[:, 0], ends[:, 1]] = between[ends[:, 1], ends[:, 0]] = corners + np.arange(len(ends))
    parents, cells = np.arange(len(turns)), np.tile(np.arange(corners), (len(turns), 1))
    done = [np.empty((0, corners + 2), dtype=int)]
    while len(cells):
        sites = between[cells[:, ends[:, 0]], cells[:, ends[:, 1]]]
        waiting = np.where(sites < 0, 0, turns[parents[:, None], sites])
        going = waiting.any(axis=1)
        done.append(np.column_stack([parents[~going], cells[~going], np.full(np.count_nonzero(~going), len(done) - 1)]))
        edge, rows, halves = waiting[going].argmax(axis=1), np.arange(going.sum()), (cells[going], cells[going])
        for end, half in enumerate(halves):
            half[rows, ends[edge, end]] = sites[going][rows, edge]
        parents, cells = np.tile(parents[going], 2), np.concatenate(halves)
    table = np.concatenate(done)
    table = table[np.argsort(table[:, 0], kind="stable")]  # neighbours stay near each other in memory
    return table[:, 0], table[:, 1:-1], table[:, -1]
