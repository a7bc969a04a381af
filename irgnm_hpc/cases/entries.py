"""The entries of a case that need the mesh: formulas, tags and the model's options."""

import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..formats.meshes.tags import MeshTags
from ..formats.text import quoted
from ..geometry import AXES
from ..parallel import Array, reduced
from ..problem.curves import ARGUMENTS
from ..problem.fields import ByRegion
from ..problem.loads import PointLoad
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

    @property
    def _in_time(self) -> bool:
        return bool(self.document.tables["time"])

    def timed_field(self, value: Any, key: str) -> Any:
        """As `field`, or in a time-dependent case a function of x and t."""
        if (parsed := self._using(value, key, self._timed_names)) is None:
            return self.field(value, key)
        return partial(_in_time, parsed, self._series_in(parsed))

    @property
    def _timed_names(self) -> list[str]:
        return ["t", *self.fields.series] if self._in_time else []

    def _series_in(self, parsed: formula.Formula) -> dict[str, Any]:
        return {name: own for name, own in self.fields.series.items() if name in parsed.fields}

    def initial(self) -> Any:
        value = self.document.tables["time"].get("initial")
        if value is None or value == "steady":
            return value
        entries = [self._with_unknowns(own, "time.initial") for own in (value if isinstance(value, list) else [value])]
        return entries if isinstance(value, list) else entries[0]

    def _with_unknowns(self, value: Any, key: str) -> Any:
        """As `timed_field`, or a function of q too if the formula uses that or the names of several parameters."""
        named = list(self.document.tables["parameters"])
        value = re.sub(r"\bq\.(?=[A-Za-z])", "", value) if named and isinstance(value, str) else value
        parsed = self._using(value, key, [*(named or ["q"]), *self._timed_names])
        if parsed is None or set(named or ["q"]).isdisjoint(parsed.fields):
            return self.timed_field(value, key)
        series = self._series_in(parsed)

        def function(x: Any, q: Any, t: Any) -> Any:
            return _in_time(_given(parsed, {name: q[name] for name in named} or {"q": q}), series, x, t)

        return function if self._in_time else partial(function, t=None)

    def _using(self, value: Any, key: str, names: Sequence[str]) -> formula.Formula | None:
        """The formula, if it uses any of these names besides the position and the known fields."""
        if not (names and isinstance(value, str)):
            return None
        known, axes = self.fields.by_name, AXES[: self.mesh.geometric_dimension]
        parsed = formula.parse(value, self.document.place(key), axes, {**known, **dict.fromkeys(names)})
        if not isinstance(parsed, formula.Formula) or set(names).isdisjoint(parsed.fields):
            return None
        self.fields.used |= set(parsed.fields) & {*known, *self.fields.series}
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
                conditions[tag] = [None if entry == "free" else self._with_unknowns(entry, key) for entry in value]
            elif value == "free":
                why = '"free" is for one entry of a list. A boundary that is not listed is free already.'
                raise InputError(f"{self.document.place(key)}: {why}")
            else:
                conditions[tag] = self._with_unknowns(value, key)
        return conditions

    def options(self, table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        options = {}
        for name, value in table.items():
            key = f"{prefix}.{name}"
            if name == self.model_file.boundary_option:
                options[name] = self.boundary(value, key)
            elif name == "loads" and self.model_file.gets_point_loads(table):
                continue
            elif name not in TABLES[prefix.partition(".")[0]]:
                options[name] = self._option(value, key, _is_numeric(self.model_file.defaults.get(name)))
        return options

    def _option(self, value: Any, key: str, numeric: bool) -> Any:
        if isinstance(value, list):
            return [self._option(entry, key, numeric) for entry in value]
        if not isinstance(value, str):
            return value
        tag = self.tags.named(value, self.document.place(key))
        if tag is not None and value in (*self.fields.by_name, *self.fields.series):
            raise InputError(f"{self.document.place(key)}: {value!r} names a field and a tag. Rename the field.")
        if tag is not None:
            return tag
        try:
            return self.timed_field(value, key)
        except formula.NotAFormula as error:
            if numeric:
                raise
            if value != "all":
                self.model_file.hints[value] = f"The model got text that is no physical name, since {error}"
            return value

    def loads(self, table: Mapping[str, Any], prefix: str) -> list[PointLoad] | None:
        if not self.model_file.gets_point_loads(table):
            return None
        loads = []
        for number, entry in enumerate(table["loads"] if isinstance(table["loads"], list) else [table["loads"]]):
            place = self.document.place(f"{prefix}.loads.{number}")
            if not isinstance(entry, dict) or set(entry) != {"at", "strength"} or not isinstance(entry["at"], list):
                raise InputError(
                    f"{place} must be a table such as {{ at = [0.3, 0.5], strength = -1 }}, not {quoted(entry)}."
                )
            at = [formula.parse(own, f"{place}.at") if isinstance(own, str) else own for own in entry["at"]]
            strength = self._strength(entry["strength"], f"{place}.strength")
            try:
                loads.append(PointLoad(at, strength))  # type: ignore[arg-type]
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
        return loads

    def _strength(self, value: Any, place: str) -> Any:
        if isinstance(value, list):
            return [self._strength(entry, place) for entry in value]
        if isinstance(value, str):
            value = formula.parse(value, place, ("t",) if self._in_time else (), self.fields.series)
            self.fields.used |= set(getattr(value, "fields", ()))
        return value

    def parameter(self, table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        """The arguments of `Parameter` that differ from the table's entries."""
        boundary = table.get("boundary")
        boundary = None if boundary is None else self.boundary(boundary, f"{prefix}.boundary")
        boundary = self._implied_boundary(boundary) if prefix == "parameter" else boundary
        converted = {
            name: self.value_of(table, table.get(name), f"{prefix}.{name}", boundary is None and name != "truth")
            for name in ("prior", "start", "truth")
            if (name, table.get(name)) != ("prior", "fit")
        }
        fixed = table.get("fixed", [])
        place = self.document.place(f"{prefix}.fixed")
        regions = [self.tags.region.resolve(tag, place) for tag in (fixed if isinstance(fixed, list) else [fixed])]
        return converted | {"boundary": boundary, "fixed": regions}

    def value_of(self, parameter: Mapping[str, Any], value: Any, key: str, at_every_vertex: bool = False) -> Any:
        """What stands for a parameter: a field, or for a series or a law a formula in its variable."""
        if isinstance(value, str) and (variable := ARGUMENTS.get(parameter.get("kind", ""))):
            return formula.parse(value, self.document.place(key), (variable,))
        return self.field(value, key, at_every_vertex=at_every_vertex)

    def _implied_boundary(self, stated: Any) -> Any:
        tables, option = self.document.tables, self.model_file.boundary_option
        implied = tables["model"].get(option, self.model_file.defaults.get(option))
        if implied is None or implied is inspect.Parameter.empty:
            return stated
        implied = self.boundary(list(implied) if isinstance(implied, tuple) else implied, f"model.{option}")
        if stated is not None and set(np.atleast_1d(stated)) != set(np.atleast_1d(implied)):
            place = self.document.place("parameter.boundary")
            raise InputError(f"{place} differs from model.{option}, where this model's parameter lives. Remove it.")
        return implied


def _given(parsed: formula.Formula, values: Mapping[str, Any]) -> formula.Formula:
    """With UFL expressions for these of its names."""
    known = {name: lambda _, value=value: value for name, value in values.items() if name in parsed.fields}
    return replace(parsed, fields={**parsed.fields, **known})


def _in_time(parsed: formula.Formula, series: Mapping[str, Any], x: Any, t: Any) -> Any:
    return _given(parsed, {"t": t} | {name: own(t) for name, own in series.items()})(x)


def _is_numeric(default: Any) -> bool:
    return bool(default) and all(map(_is_numeric, default)) if isinstance(default, list | tuple) else is_number(default)
