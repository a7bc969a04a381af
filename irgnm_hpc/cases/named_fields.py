"""The tables [fields.NAME] of a case, checked against its mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..formats.meshes.tags import Tags
from ..formats.text import listed
from ..linalg import cellwise
from ..parallel import Array, on_root
from ..problem.fields import ByRegion
from ..problem.series import TimeSeries
from .schema import Document


@dataclass
class NamedFields:
    """The fields and the measured series, with a line that describes each. `used` gathers those in formulas."""

    by_name: dict[str, Any] = field(default_factory=dict)
    series: dict[str, TimeSeries] = field(default_factory=dict)
    descriptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)

    def unused_warnings(self) -> list[str]:
        return [
            f'No formula uses the {kind} {name}. To use it, write its name in one, as in source = "{name}".'
            for kind, names in (("field", self.by_name), ("series", self.series))
            for name in names
            if name not in self.used
        ]


def named_fields(document: Document, mesh: fd.MeshGeometry, regions: Tags) -> NamedFields:
    """Collective."""
    fields = NamedFields()
    for name, table in document.tables["fields"].items():
        if "regions" in table:
            fields.by_name[name] = _by_region(table["regions"], document.place(f"fields.{name}.regions"), mesh, regions)
            values = listed(f"{value:.6g} in {region}" for region, value in table["regions"].items())
            fields.descriptions.append(f"Field {name}, by region: {values}.")
        else:
            _add_file(fields, name, Path(table["file"]), table.get("array"), mesh)
    return fields


def _add_file(fields: NamedFields, name: str, path: Path, array: str | None, mesh: fd.MeshGeometry) -> None:
    from ..formats.fields.reading import read_field  # SciPy's interpolators are slow to import

    fields.by_name[name] = known = on_root(mesh.comm, partial(read_field, path, array=array))
    known.name = f"The field {name} ({path})"
    beyond = known.require_cover(mesh)
    fields.warnings += known.warnings
    if beyond > known.rounding:
        fields.warnings.append(
            f"The mesh reaches up to {beyond:.3g} beyond the values of the field {name}. The nearest ones hold there."
        )
    every_z = ", and the same at every z" if len(known.low) < mesh.geometric_dimension else ""
    fields.descriptions.append(f"Field {name}, from {path}: {known.described()}{every_z}.")


def _by_region(given: Mapping[str, float], place: str, mesh: fd.MeshGeometry, regions: Tags) -> ByRegion:
    values: dict[int, float] = {}
    for region, value in given.items():
        if (tag := regions.resolve(region, place)) in values:
            raise InputError(f"{place} names the region {_called(tag, regions)} twice. Keep one of its values.")
        values[tag] = value

    def everywhere(tags: Array) -> list[str]:
        return [_called(tag, regions) for tag in sorted(set().union(*mesh.comm.allgather(set(tags.tolist()))))]

    known, (cell, tags) = ByRegion(values), cellwise.marks(mesh)["cell_tags"].T
    in_cells = cell_values(known, mesh)
    if any(mesh.comm.allgather(np.isnan(in_cells).any())):
        if left_out := everywhere(tags[np.isnan(in_cells[cell])]):
            raise InputError(f"{place} gives no value for the region {listed(left_out)}. Add one for each region.")
        raise InputError(f"{place}: some cells of the mesh are in no region. In Gmsh, give each a physical group.")
    stated, listed_here = np.array([values.get(tag, np.nan) for tag in tags.tolist()]), np.isin(tags, list(values))
    disputed = cell[listed_here & (stated != in_cells[cell])]
    if overlapping := everywhere(tags[listed_here & np.isin(cell, disputed)]):
        raise InputError(
            f"{place}: the regions {listed(overlapping)} overlap, with different values. Keep one of them."
        )
    return known


def cell_values(known: ByRegion, mesh: fd.MeshGeometry) -> Array:
    """The value in each of this rank's own cells; NaN where there is none."""
    values, (cell, tags) = np.full(mesh.cell_set.size, np.nan), cellwise.marks(mesh)["cell_tags"].T
    for tag, value in known.values.items():
        values[cell[tags == tag]] = value
    return values


def _called(tag: int, regions: Tags) -> str:
    return next((f"{tag} ({name})" for name, number in regions.names.items() if number == tag), str(tag))
