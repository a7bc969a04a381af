"""What all fields from files share: the check that they cover a mesh."""

from abc import abstractmethod
from collections.abc import Iterable
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
from ufl.domain import extract_unique_domain

from ...errors import InputError
from ...geometry import AXES
from ...parallel import Array, largest
from ...problem.cell_search import search_cells
from ...problem.fields import Sample, SampledField
from ...problem.simplex import cell_vertices, own_positions

ROUNDING = 2e-3  # of a field's extent: an edge that was written with three digits

_INSIDE = 1e-9  # in reference coordinates


class FileField(SampledField):
    """Values that were read from a file. Those given over x and y alone hold at every z."""

    kind: str  # in words, as in "a grid of 3 by 4 values"
    content: tuple[Array, ...]  # what defines the field
    values: Array  # NaN where the file has none
    low: Array  # the corners of the box that the values span
    high: Array
    rounding: float  # the distance beyond the values that is not worth a word
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def look_up(self, points: Array) -> tuple[Array, Array]:
        """The values, NaN where there are none; and how far each point is beyond the places that the file covers."""

    def gaps(self) -> Array:
        """Places without a value that a mesh's vertices could all miss."""
        return np.empty((0, len(self.low)))

    def at(self, points: Array) -> Array:
        return self.look_up(np.asarray(points, dtype=float)[:, : len(self.low)])[0]

    def __call__(self, x: Any) -> Sample:
        self.require_cover(extract_unique_domain(x))
        return super().__call__(x)

    def __repr__(self) -> str:
        return f"<{self.name}: {self.described()}>"

    def described(self) -> str:
        least, most = np.nanmin(self.values), np.nanmax(self.values)
        return f"{self.kind}, from {least:.6g} to {most:.6g}, over {_box(self.low, self.high)}"

    def require_cover(self, mesh: fd.MeshGeometry) -> float:
        """Refuse a mesh on which values are lacking, or return how far it reaches beyond them. Collective."""
        dimension = len(self.low)
        if dimension == 1 < mesh.geometric_dimension:
            raise InputError(
                f"{self.name} has values over x alone, but the mesh is no line. It needs a column named 'y'."
            )
        if dimension > mesh.geometric_dimension == 1:
            raise InputError(f"{self.name} varies along y, but the mesh is 1D. Give the values over x alone.")
        if dimension > mesh.geometric_dimension:
            raise InputError(f"{self.name} varies along z, but the mesh is 2D. Give the values over x and y alone.")
        vertices = own_positions(mesh)[:, :dimension]
        values, beyond = self.look_up(vertices)
        lacking = [vertices[np.isnan(values)]]
        if len(gaps := self.gaps()):
            lacking.append(gaps[search_cells(_seen_in(dimension, cell_vertices(mesh)), gaps)[2] <= _INSIDE])
        found = mesh.comm.allgather(sorted(np.concatenate(lacking).tolist())[:1])
        if any(found):
            raise self._no_value(np.array(min(filter(None, found))[0]))
        return largest(mesh.comm, beyond)

    def _no_value(self, point: Array) -> InputError:
        place = f"({', '.join(f'{coordinate:.10g}' for coordinate in point)})"
        if np.all((self.low <= point) & (point <= self.high)):
            return InputError(f"{self.name} has no data at {place}, which is in the mesh. Fill in values there.")
        return InputError(
            f"{self.name} does not cover the mesh: its values span {_box(self.low, self.high)}, and the mesh reaches "
            f"{place}. Extend the field, or check the units and the origin of its coordinates."
        )


def _box(low: Iterable[float], high: Iterable[float]) -> str:
    return ", ".join(f"{axis} = {a:.10g} to {b:.10g}" for axis, a, b in zip(AXES, low, high, strict=False))


def _seen_in(dimension: int, cells: Array) -> Array:
    """The cells, or for a flat field the triangles that tetrahedra show from above."""
    if cells.shape[2] == dimension:
        return cells
    faces = np.concatenate([cells[:, face, :2] for face in combinations(range(4), 3)])
    edges = faces[:, 1:] - faces[:, :1]
    return faces[np.abs(np.linalg.det(edges)) > 1e-9 * np.sum(edges**2, axis=(1, 2))]
