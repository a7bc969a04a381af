"""A results folder as plain arrays and dictionaries, read without Firedrake and without the run's input files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..geometry import Array, on_facets
from ..method.history import UNNAMED, History
from .folder import CASE, CHECKPOINT, SETUP, SUMMARY, from_json

Arrays = dict[str, Array]


@contextmanager
def opened(path: Path) -> Iterator[tuple[h5py.File, dict[str, Any]]]:
    """One of the folder's HDF5 files, with its record."""
    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: no such folder. Give the folder that `irgnm-hpc solve` wrote.")
    if not path.exists():
        raise InputError(f"{path.parent} holds no {path.name}. Give the folder that `irgnm-hpc solve` wrote.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file, from_json(file["record"][()].tobytes(), path)
    except PermissionError:
        raise InputError(f"Cannot read {path}: permission denied.") from None
    except (OSError, KeyError):
        raise InputError(f"{path} is damaged. Restore it from a copy, or solve again with --overwrite.") from None


def read_record(folder: Path) -> dict[str, Any]:
    with opened(folder / CHECKPOINT) as (_, record):
        return record


def history_in(record: dict[str, Any], folder: Path) -> History:
    try:
        return History.from_dict(record["history"])
    except TypeError:
        release = record["launches"][-1]["versions"]["irgnm-hpc"]
        raise InputError(f"Cannot read the history in {folder}. Use irgnm-hpc {release}, which wrote it.") from None


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The summary, or None if the run has not ended."""
    try:
        return from_json((folder / SUMMARY).read_bytes(), folder / SUMMARY)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"Cannot read {folder / SUMMARY}: {error.strerror}.") from None


def _group(file: h5py.File, name: str) -> Arrays:
    return {key: dataset[()] for key, dataset in file.get(name, {}).items()}


@dataclass(frozen=True)
class StoredMesh:
    """Simplices. A facet is named by a cell and the corner of that cell that it does not touch."""

    vertices: Array
    cells: Array
    cell_tags: Array  # rows of cell, tag
    facet_tags: Array  # rows of cell, corner, tag
    boundary: Array  # rows of cell, corner
    parameter_facets: Array  # rows of cell, corner; none unless the parameter lives on a boundary

    @classmethod
    def read(cls, file: h5py.File) -> "StoredMesh":
        return cls(file["geometry/vertices"][()], file["viz/topology/cells"][()], **_group(file, "marks"))

    def facet_vertices(self, facets: Array) -> Array:
        """The vertex numbers of each of these rows of facets."""
        return on_facets(self.cells, facets)


@dataclass(frozen=True)
class StoredRun:
    """All that a report needs. docs/results.md describes each entry."""

    summary: dict[str, Any] | None  # None while the run goes on, or if it was killed
    record: dict[str, Any]
    case: str | None
    mesh: StoredMesh
    coarse_mesh: StoredMesh
    at_vertices: Arrays
    at_corners: Arrays  # by cell and corner, for the functions that are discontinuous
    in_cells: Arrays
    readings: Arrays
    sensors: list[dict[str, Any]]
    parameter_facets: Arrays  # as the mesh's own, for each of several parameters

    @classmethod
    def read(cls, folder: Path) -> "StoredRun":
        with opened(folder / CHECKPOINT) as (file, record), opened(folder / SETUP) as (setup, setup_record):
            return cls(
                summary=read_summary(folder),
                record=record,
                case=(folder / CASE).read_text(encoding="utf-8") if (folder / CASE).exists() else None,
                mesh=StoredMesh.read(file),
                coarse_mesh=StoredMesh.read(setup),
                at_vertices=_group(file, "at_vertices"),
                at_corners=_group(file, "at_corners"),
                in_cells=_group(file, "in_cells"),
                readings=_group(setup, "readings") | _group(file, "readings"),
                sensors=[group | _group(setup, f"sensors/{i}") for i, group in enumerate(setup_record["sensors"])],
                parameter_facets=_group(file, "parameter_facets"),
            )

    def of_parameter(self, name: str) -> "StoredRun":
        """One of several parameters, with its fields under the names that they have where it is alone."""

        def own(fields: Arrays) -> Arrays:
            mine = {key: values for key, values in fields.items() if key.partition(".")[0] == name}
            return {key.partition(".")[2] or UNNAMED: values for key, values in mine.items()}

        fields = {group: own(getattr(self, group)) for group in ("at_vertices", "at_corners", "in_cells")}
        return replace(self, mesh=replace(self.mesh, parameter_facets=self.parameter_facets[name]), **fields)  # type: ignore[arg-type]

    def unjoined(self) -> "StoredRun":
        """The same run on cells that share no vertices, so that values at the vertices can jump between cells."""
        cells = self.mesh.cells
        at_corners = {name: values[cells] for name, values in self.at_vertices.items()} | self.at_corners
        own_vertices = np.arange(cells.size).reshape(cells.shape)
        return replace(
            self,
            mesh=replace(self.mesh, vertices=self.mesh.vertices[cells.ravel()], cells=own_vertices),
            at_vertices={name: values.ravel() for name, values in at_corners.items()},
        )
