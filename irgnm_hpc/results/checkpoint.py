"""A mesh and functions on it, stored as plain arrays and rebuilt on any number of ranks.

Firedrake's CheckpointFile is not used: this format is cheap enough for every step, is readable without Firedrake, and
does not change with Firedrake's releases.
"""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..internals import CELL_SETS_LABEL, FACE_SETS_LABEL, plex_from_cells
from ..linalg import cellwise
from ..parallel import Array, by_rank, equal_runs, first_index, on_root
from ..problem.simplex import cell_vertices, own_positions
from .arrays import own_rows, take_rows, write_arrays
from .folder import CHECKPOINT
from .stored import opened, read_record

# Where PETSc's own reader of cell lists looks.
VERTICES, CELLS = "geometry/vertices", "viz/topology/cells"
STATES = "states"


class MeshWriter:
    """Writes files that hold one mesh, whose arrays it prepares once."""

    def __init__(self, mesh: fd.MeshGeometry, parameter_boundary: Any, named: Mapping[str, Any] = {}) -> None:
        """`named` has the boundary of each of several parameters, or None."""
        self.mesh = mesh
        space = mesh.coordinates.function_space()
        first_cell = first_index(mesh.comm, mesh.cell_set.size)
        self._arrays = {
            VERTICES: own_positions(mesh),
            CELLS: space.dof_dset.lgmap.block_indices[space.cell_node_map().values].astype(np.int64),
        }
        marks = {f"marks/{name}": rows for name, rows in cellwise.marks(mesh, parameter_boundary).items()}
        marks |= {
            f"parameter_facets/{name}": cellwise.marks(mesh, own)["parameter_facets"] for name, own in named.items()
        }
        for name, rows in marks.items():
            self._arrays[name] = np.column_stack([rows[:, 0] + first_cell, rows[:, 1:]])

    def write(
        self, path: Path, record: dict[str, Any], spread: Mapping[str, Array], shared: Mapping[str, Array]
    ) -> None:
        shape = {"cell_corners": cellwise.corner_count(self.mesh), "cell_dim": self.mesh.topological_dimension}
        write_arrays(path, self.mesh.comm, record, {**self._arrays, **spread}, shared, {CELLS: shape})


def _lattice(corner_count: int, degree: int) -> Array:
    """All rows of `corner_count` whole numbers that add up to `degree`, in descending order."""
    return np.array(
        [row for row in itertools.product(range(degree, -1, -1), repeat=corner_count) if sum(row) == degree]
    )


def exact_values(function: fd.Function) -> Array:
    """By owned cell, the values at the equally spaced points that determine a scalar function there."""
    space = function.function_space()
    degree = space.ufl_element().degree()
    if degree == 0:
        return cellwise.cell_values(function)[:, None]
    return cellwise.values_in_cells(function, _lattice(cellwise.corner_count(space.mesh()), degree) / degree)[..., 0]


def state_values(states: Sequence[fd.Function]) -> dict[str, Array]:
    """As `exact_values`, by cell, point and component, at the highest degree of a state's fields."""
    arrays = {}
    for number, state in enumerate(states):
        degree = max(max(own.ufl_element().embedded_superdegree for own in state.subfunctions), 1)
        points = _lattice(cellwise.corner_count(state.function_space().mesh().unique()), degree) / degree
        arrays[f"{STATES}/{number}"] = np.concatenate(
            [cellwise.values_in_cells(own, points) for own in state.subfunctions], axis=2
        )
    return arrays


def _rebuilt_state(mesh: fd.MeshGeometry, values: Array, stored_corner: Array) -> fd.Function:
    parts = [_rebuilt(mesh, "state", own, stored_corner, True) for own in np.moveaxis(values, 2, 0)]
    if len(parts) == 1:
        return parts[0]
    state = fd.Function(fd.VectorFunctionSpace(mesh, parts[0].ufl_element(), dim=len(parts)), name="state")
    state.dat.data_wo[:] = np.column_stack([own.dat.data_ro for own in parts])
    return state


def _rebuilt(mesh: fd.MeshGeometry, name: str, values: Array, stored_corner: Array, discontinuous: bool) -> fd.Function:
    """Undo `exact_values`. Corner i of a cell was its corner `stored_corner[cell, i]` when it was stored."""
    count = cellwise.corner_count(mesh)
    degree = next(degree for degree in itertools.count() if len(_lattice(count, degree)) >= values.shape[1])
    space = fd.FunctionSpace(mesh, "DG" if discontinuous or not degree else "CG", degree)
    powers = _lattice(count, degree)

    def monomials(barycentric: Array) -> Array:
        return np.prod(barycentric[:, None] ** powers, axis=2)

    to_monomials = np.linalg.inv(monomials(powers / max(degree, 1)))
    function = fd.Function(space, name=name)
    local = np.empty(space.dof_dset.total_size)
    for order in np.unique(stored_corner, axis=0):
        cells = np.all(stored_corner == order, axis=1)
        weights = monomials(cellwise.nodes(space)[:, np.argsort(order)]) @ to_monomials
        local[space.cell_node_map().values_with_halo[cells]] = values[cells] @ weights.T
    function.dat.data_wo[:] = local[: space.dof_dset.size]
    return function


def _read_cells(file: h5py.File, comm: MPI.Comm) -> Any:
    """A plex in which each rank has the next run of the stored cells."""
    if comm.size == 1:
        cells = file[CELLS][()].astype(PETSc.IntType)
        return PETSc.DMPlex().createFromCellList(cells.shape[1] - 1, cells, file[VERTICES][()], comm=comm)
    return plex_from_cells(comm, own_rows(comm, file[CELLS]), own_rows(comm, file[VERTICES]))


def _put_tags(plex: Any, file: h5py.File, comm: MPI.Comm) -> None:
    firsts = equal_runs(comm, len(file[CELLS]))
    first = int(firsts[comm.rank])

    def own(dataset: h5py.Dataset) -> Array:
        rows = own_rows(comm, dataset)
        sent = by_rank(comm, np.searchsorted(firsts, rows[:, 0], "right") - 1)
        return np.concatenate(comm.alltoall([rows[some] for some in sent]))

    if len(file["marks/cell_tags"]):
        plex.createLabel(CELL_SETS_LABEL)
        tagged = own(file["marks/cell_tags"])
        for tag in np.unique(tagged[:, 1]):
            cells = (tagged[tagged[:, 1] == tag, 0] - first).astype(PETSc.IntType)
            plex.getLabel(CELL_SETS_LABEL).setStratumIS(tag, PETSc.IS().createGeneral(cells, comm=PETSc.COMM_SELF))
    plex.createLabel(FACE_SETS_LABEL)
    tagged = own(file["marks/facet_tags"])
    corners = take_rows(comm, file[CELLS], tagged[:, 0])
    opposite = take_rows(comm, file[VERTICES], corners[np.arange(len(tagged)), tagged[:, 1]])
    section, coordinates = plex.getCoordinateSection(), plex.getCoordinatesLocal()
    for (cell, _, tag), apex in zip(tagged, opposite, strict=True):
        for facet in plex.getCone(cell - first):
            points = plex.getVecClosure(section, coordinates, facet).reshape(-1, len(apex))
            if not np.any(np.all(points == apex, axis=1)):
                plex.setLabelValue(FACE_SETS_LABEL, facet, tag)


def _read_mesh(file: h5py.File, comm: MPI.Comm) -> tuple[fd.MeshGeometry, Array]:
    """The mesh, spread evenly, and the stored number of each of this rank's cells, ghosts included."""
    plex = _read_cells(file, comm)
    first = first_index(comm, plex.getHeightStratum(0)[1])
    _put_tags(plex, file, comm)
    numbers = first + np.arange(plex.getChart()[1], dtype=np.int64)
    mesh = fd.Mesh(plex, comm=comm)
    if (forest := mesh.topology.sfBC) is not None:
        before, numbers = numbers, np.zeros(mesh.topology_dm.getChart()[1], dtype=np.int64)
        forest.bcastBegin(MPI.INT64_T, before, numbers, MPI.REPLACE)
        forest.bcastEnd(MPI.INT64_T, before, numbers, MPI.REPLACE)
    return mesh, numbers[mesh.cell_closure[:, -1]]


def read_functions(folder: Path, comm: MPI.Comm) -> dict[str, fd.Function]:
    """The checkpoint's functions by name, on a new mesh."""
    return read_checkpoint(folder, comm, with_states=False)[1]


def read_checkpoint(
    folder: Path, comm: MPI.Comm, with_states: bool = True
) -> tuple[fd.MeshGeometry, dict[str, fd.Function], list[fd.Function]]:
    """That mesh, those functions, and the states if the run has ended and stored them."""
    while True:
        record = on_root(comm, lambda: read_record(folder))
        with opened(folder / CHECKPOINT) as (file, own_record):
            if not all(comm.allgather(own_record == record)):
                continue  # a running job has just replaced the file
            mesh, numbers = _read_mesh(file, comm)
            stored = take_rows(comm, file[VERTICES], take_rows(comm, file[CELLS], numbers))
            stored_corner = np.abs(cell_vertices(mesh)[:, :, None] - stored[:, None]).sum(axis=3).argmin(axis=2)
            functions = {
                name: _rebuilt(
                    mesh, name, take_rows(comm, values, numbers), stored_corner, name in record["discontinuous"]
                )
                for name, values in file.get("functions", {}).items()
            }
            states = [file[f"{STATES}/{number}"] for number in range(len(file.get(STATES, ())) * with_states)]
            return (
                mesh,
                functions,
                [_rebuilt_state(mesh, take_rows(comm, own, numbers), stored_corner) for own in states],
            )
