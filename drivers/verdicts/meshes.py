"""Tensor meshes of a box: the coarse ones that runs start from, and the judge's graded ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np

from .formulas import Box, formula, inside

FIRST_ELECTRODE = 11
GROWTH = 0.3  # of the cell size, per distance from a feature


@dataclass(frozen=True)
class Feature:
    """Along this axis, cells within `reach` of the place `at` are at most `size`. A `jump` there gets a mesh line."""

    axis: int
    at: float
    size: float
    reach: float = 0.0
    jump: bool = False


def graded_ticks(features: Sequence[Feature], largest: float, fineness: float) -> np.ndarray:
    """Mesh lines from 0 to 1 that resolve the features of one axis. `fineness` divides every cell's size."""
    ticks = [0.0]
    for low, high in pairwise(sorted({0.0, 1.0, *(round(own.at, 12) for own in features if own.jump)})):
        s = np.linspace(low, high, 4001)
        middles = (s[1:] + s[:-1]) / 2
        sizes = np.full_like(middles, largest)
        for own in features:
            sizes = np.minimum(sizes, own.size + GROWTH * np.maximum(abs(middles - own.at) - own.reach, 0))
        cells = np.r_[0, np.cumsum(fineness * np.diff(s) / sizes)]
        ticks += list(np.interp(np.linspace(0, cells[-1], int(np.ceil(cells[-1] - 1e-6)) + 1), cells, s)[1:])
    return np.array(ticks)


def lattice(cells: Sequence[int], diagonal: str = "left") -> Any:
    """A mesh whose coordinates count the cells."""
    if len(cells) == 3:
        return fd.BoxMesh(*cells, *cells)
    return fd.RectangleMesh(*cells, *cells, diagonal=diagonal)


def tensor_mesh(box: Box, ticks: Sequence[np.ndarray]) -> Any:
    mesh = lattice([len(own) - 1 for own in ticks])
    counts = mesh.coordinates.dat.data_with_halos
    counts[:] = box.place(np.transpose([own[np.rint(counts[:, i]).astype(int)] for i, own in enumerate(ticks)]))
    return mesh


def refined(mesh: Any, times: int) -> Any:
    """Firedrake refines PETSc's copy of the coordinates, so that is first brought up to date."""
    plex, dimension = mesh.topology_dm, mesh.geometric_dimension
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values_with_halo]
    vertices = mesh.cell_closure[:, : dimension + 1] - plex.getDepthStratum(0)[0]
    plex.getCoordinatesLocal().array.reshape(-1, dimension)[vertices] = corners
    return fd.MeshHierarchy(mesh, times)[-1]


@dataclass(frozen=True, eq=False)
class Electrode:
    centre: np.ndarray
    reach: np.ndarray

    def indicator(self, box: Box) -> Any:
        return formula(box, inside, centre=self.centre, reach=self.reach + 1e-7)


@dataclass(frozen=True, eq=False)
class StartingMesh:
    """`jitter` holds each vertex's shift in cells, by its place in the lattice."""

    cells: tuple[int, ...]
    diagonal: str
    jitter: np.ndarray

    def build(self, box: Box, electrodes: Sequence[Electrode]) -> Any:
        mesh = lattice(self.cells, self.diagonal)
        facets, x = fd.FunctionSpace(mesh, "HDiv Trace", 0), fd.SpatialCoordinate(mesh)
        counted = Box(np.zeros(len(self.cells)), np.array(self.cells))
        marks = [fd.Function(facets).interpolate(own.indicator(counted)(x)) for own in electrodes]
        counts = mesh.coordinates.dat.data_with_halos
        counts[:] = box.place((counts + self.jitter[tuple(np.rint(counts).astype(int).T)]) / self.cells)
        return fd.RelabeledMesh(mesh, marks, [FIRST_ELECTRODE + i for i in range(len(marks))]) if marks else mesh
