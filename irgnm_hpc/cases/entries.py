"""The entries of a case that need the mesh: formulas, tags and the model's options."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..formats.meshes.tags import MeshTags
from ..formats.text import quoted
from ..geometry import AXES
from ..parallel import Array, reduced
from ..problem.fields import ByRegion
from ..problem.simplex import cell_vertices
from . import formula
from .model_file import ModelFile
from .named_fields import NamedFields, cell_values
from .schema import TABLES, Document, is_number, tag_list


@dataclass(frozen=True)
class Entries:
    """Converts entries as written into what a `Problem` takes. Collective."""

    document: Document
    mesh: fd.MeshGeometry
    tags: MeshTags
    model_file: ModelFile
    fields: NamedFields

    def field(self, value: Any, key: str, *, at_every_vertex: bool = False) -> Any:
        """A number or a function of x. A formula may be singular in places, unless it is to be interpolated."""
        if not isinstance(value, str):
            return None if value is None else float(value)
        place, dimension = self.document.place(key), self.mesh.geometric_dimension
        parsed = formula.parse(value, place, AXES[:dimension], self.fields.by_name)
        if isinstance(parsed, formula.Formula):
            self.fields.used |= set(parsed.fields)
            parsed(fd.SpatialCoordinate(self.mesh))
            finite = self._finite(parsed, at_every_vertex)
            good, bad = reduced(self.mesh.comm, np.array([np.sum(finite), np.sum(~finite)]))
            if bad and (at_every_vertex or not good):
                where = f"at {bad} of the mesh's vertices" if good else "throughout the mesh"
                raise InputError(f"{place} = {quoted(value)} is infinite or undefined {where}. Correct the formula.")
        return parsed

    def _finite(self, parsed: formula.Formula, at_vertices_only: bool) -> Array:
        """Whether the formula is finite at each own vertex, in all its cells, and perhaps at each cell's centre."""
        mesh, own = self.mesh, self.mesh.cell_set.size
        corners = cell_vertices(mesh)[:own]
        places = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
        points = places.reshape(-1, mesh.geometric_dimension)
        known = {
            name: cell_values(field, mesh).repeat(places.shape[1]) if isinstance(field, ByRegion) else field.at(points)
            for name, field in parsed.fields.items()
        }
        finite = np.isfinite(parsed.at(points, known)).reshape(places.shape[:2])
        nodes = mesh.coordinates.cell_node_map().values[:own]
        count = mesh.coordinates.function_space().node_set.size
        at_vertices = ~np.isin(np.arange(count), nodes[~finite[:, :-1]])
        return at_vertices if at_vertices_only else np.concatenate([at_vertices, finite[:, -1]])

    def guess(self) -> Any:
        value = self.document.tables["state"].get("guess")
        if isinstance(value, list):
            return [self.field(entry, "state.guess") for entry in value]
        return self.field(value, "state.guess")

    def boundary(self, value: Any, key: str) -> Any:
        """A tag, a list of tags, or "all"."""
        place = self.document.place(key)
        if tag_list(value, place) == "all":
            return value
        if isinstance(value, list):
            return list(dict.fromkeys(self.tags.boundary.resolve(tag, place) for tag in value))
        return self.tags.boundary.resolve(value, place)

    def dirichlet(self, table: Mapping[str, Any], prefix: str) -> dict[int | str, Any]:
        conditions: dict[int | str, Any] = {}
        for name, value in table.get("dirichlet", {}).items():
            key = f"{prefix}.dirichlet.{name}"
            tag = self.boundary(name, key)
            if tag in conditions:
                raise InputError(f"{self.document.place(key)}: boundary {tag} already has a value. Keep one of them.")
            if isinstance(value, list):
                conditions[tag] = [None if entry == "free" else self.field(entry, key) for entry in value]
            elif value == "free":
                why = '"free" is for one entry of a list. A boundary that is not listed is free already.'
                raise InputError(f"{self.document.place(key)}: {why}")
            else:
                conditions[tag] = self.field(value, key)
        return conditions

    def options(self, table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        options = {}
        for name, value in table.items():
            key = f"{prefix}.{name}"
            if name == self.model_file.boundary_option:
                options[name] = self.boundary(value, key)
            elif name not in TABLES[prefix.partition(".")[0]]:
                options[name] = self._option(value, key, _is_numeric(self.model_file.defaults.get(name)))
        return options

    def _option(self, value: Any, key: str, numeric: bool) -> Any:
        if isinstance(value, list):
            return [self._option(entry, key, numeric) for entry in value]
        if not isinstance(value, str):
            return value
        tag = self.tags.named(value, self.document.place(key))
        if tag is not None and value in self.fields.by_name:
            raise InputError(f"{self.document.place(key)}: {value!r} names a field and a tag. Rename the field.")
        if tag is not None:
            return tag
        try:
            return self.field(value, key)
        except formula.NotAFormula as error:
            if numeric:
                raise
            if value != "all":
                self.model_file.hints[value] = f"The model got text that is no physical name, since {error}"
            return value

    def parameter(self) -> dict[str, Any]:
        """The arguments of `Parameter` that differ from the table's entries."""
        table = self.document.tables["parameter"]
        boundary = self._parameter_boundary()
        converted = {
            name: self.field(table.get(name), f"parameter.{name}", at_every_vertex=boundary is None)
            for name in ("prior", "start")
            if (name, table.get(name)) != ("prior", "fit")
        }
        return converted | {"boundary": boundary}

    def _parameter_boundary(self) -> Any:
        tables, option = self.document.tables, self.model_file.boundary_option
        stated = tables["parameter"].get("boundary")
        stated = None if stated is None else self.boundary(stated, "parameter.boundary")
        implied = tables["model"].get(option, self.model_file.defaults.get(option))
        if implied is None or implied is inspect.Parameter.empty:
            return stated
        implied = self.boundary(list(implied) if isinstance(implied, tuple) else implied, f"model.{option}")
        if stated is not None and set(np.atleast_1d(stated)) != set(np.atleast_1d(implied)):
            place = self.document.place("parameter.boundary")
            raise InputError(f"{place} differs from model.{option}, where this model's parameter lives. Remove it.")
        return implied


def _is_numeric(default: Any) -> bool:
    return bool(default) and all(map(_is_numeric, default)) if isinstance(default, list | tuple) else is_number(default)
