"""What a problem consists of, by content, so that a resumed run can tell what has changed."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Mapping
from pathlib import Path
from types import CodeType, ModuleType
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import pre_traversal

from ..cases.neighbours import place_in
from ..formats.fields.base import FileField
from ..geometry import on_facets
from ..linalg import cellwise
from ..method.settings import Method
from ..parallel import Array, largest
from ..problem.additions import is_unused
from ..problem.data import Sensors, quantity_name
from ..problem.problem import Problem
from .folder import plain, to_json

if TYPE_CHECKING:
    from ..cases.case import Case

_DIGEST = "sha256:"
_MAY_CHANGE = ("tau", "stop", "max_steps")
_OTHER_TABLES = ("mesh", "data", "method", "refinement", "solver", "petsc", "output", "predictions")
_OF_COMBINED = ("combination", "finer_combinations")
_LIBRARIES = ("firedrake", "ufl", "numpy", "scipy", "builtins")


def fingerprint(problem: Problem, method: Method, case: "Case | None", hashes: Mapping[str, str]) -> dict[str, Any]:
    """Each part's value or digest, whatever the paths and the ranks. A case's files speak for its functions."""
    data = problem.data
    parts: dict[str, Any] = {"the mesh": _mesh_digest(problem.mesh)}
    parts["the sensors"] = _digest([_sensors(group, case is not None) for group in data.groups])
    for name in ("values", "sigma", "reference", "delta", "times", "offsets", "covariance", *_OF_COMBINED):
        parts[f"the data's {name}"] = _described(getattr(data, name))
    parts["time.start"] = problem.start or None
    parts["data.noise_floor"] = data.noise_floor
    parts["data.correlation"] = None if isinstance(data.correlation, str) else data.correlation.as_dict()
    parts["data.noise"] = None if data.noise_is_known else data.noise
    parts |= {f"method.{key}": value for key, value in vars(method).items() if key not in _MAY_CHANGE}
    if case is None:
        parts["the data's transform"] = _described(data.transform)
        parts["data.compare"] = _described(data.compare)
        for name in (
            "model",
            "dirichlet",
            "experiments",
            "parameter",
            "penalty",
            "misfit",
            "truth",
            "parameters",
            "initial",
        ):
            parts |= _flat(name, _described(getattr(problem, name)))
    else:
        parts["the data's transform"] = case.resolved["data"].get("transform")
        parts["data.compare"] = case.resolved["data"].get("compare")
        for name, table in case.resolved.items():
            if name not in _OTHER_TABLES:
                parts |= _flat(name, _without_paths(table, hashes))
        parts |= {role: hashes.get(str(path)) for role, path in case.imports.items() if "predictions file" not in role}
    return plain({key: value for key, value in parts.items() if value is not None})


def predictions_digest(problem: Problem, case: "Case | None", hashes: Mapping[str, str]) -> str | None:
    """They may change while the problem stays the same, and so may experiments that only they use."""
    if problem.predictions is None:
        return None
    if case is None:
        return _digest(_described([problem.predictions, problem.experiments]))
    tables = _without_paths([case.resolved.get(name) for name in ("predictions", "experiment")], hashes)
    return _digest([tables, [hashes.get(str(path)) for path in case.imports.values()]])


def _sensors(group: Sensors, by_name: bool) -> Any:
    if by_name and group.quantity:
        return _described(vars(group) | {"quantity": quantity_name(group.quantity)})
    return _described(group)


def changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """The differences between two fingerprints, in words."""

    def change(key: str) -> str:
        old, new = (to_json(parts[key]) if key in parts else "unset" for parts in (before, now))
        return key if _DIGEST in old + new or len(old + new) > 120 else f"{key} (was {old}, is {new})"

    def differs(key: str) -> bool:
        if key not in ("experiment", "experiments"):
            return before.get(key) != now.get(key)
        # Further ones have no data, since the sensors are the same. A lone one needs no table, and so has no name.
        old, new = before.get(key, [{}]), now.get(key, [{}])
        new = new if key in before else [{name: own for name, own in new[0].items() if name != "name"}]
        return old != new[: len(old)]

    return [change(key) for key in {**before, **now} if differs(key)]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return _DIGEST + hashlib.file_digest(file, "sha256").hexdigest()


def _digest(content: Any) -> str:
    return _DIGEST + hashlib.sha256(content if isinstance(content, bytes) else to_json(content).encode()).hexdigest()


def _flat(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return {key: value}
    return {name: leaf for inner, entry in value.items() for name, leaf in _flat(f"{key}.{inner}", entry).items()}


def _without_paths(value: Any, hashes: Mapping[str, str]) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_paths(entry, hashes) for key, entry in value.items()}
    if isinstance(value, list):
        return [_without_paths(entry, hashes) for entry in value]
    return hashes.get(value, value) if isinstance(value, str) else value


def _described(value: Any, within: tuple[int, ...] = ()) -> Any:
    """Plain values that are equal for equal objects in any process."""
    if value is None or isinstance(value, int | float | str | np.generic):
        return value
    if id(value) in within:
        return "itself"
    part = functools.partial(_described, within=(*within, id(value)))
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return _digest(value.astype("<f8").tobytes())
    if isinstance(value, Mapping):
        return {str(key): part(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, list | tuple):
        return [part(entry) for entry in value]
    if isinstance(value, FileField):
        return _digest(part(value.content))
    if isinstance(value, fd.Function):
        return _digest([_function_digest(field) for field in value.subfunctions])
    if isinstance(value, fd.Constant):
        return value.values().tolist()
    if isinstance(value, ufl.constantvalue.ScalarValue):
        return float(value)
    if isinstance(value, ufl.core.expr.Expr):
        known = (fd.Function, fd.Constant, ufl.constantvalue.ScalarValue)
        return _digest([part(n) if isinstance(n, known) else type(n).__name__ for n in pre_traversal(value)])
    if isinstance(value, functools.partial):
        return _digest(part([value.func, value.args, value.keywords]))
    if inspect.ismethod(value):
        return _digest(part([value.__func__, value.__self__]))
    module = getattr(value, "__module__", None) or type(value).__module__
    if module.partition(".")[0] in _LIBRARIES or isinstance(value, ModuleType | type) or _is_our_function(value):
        return getattr(value, "__name__", type(value).__name__)
    if inspect.isfunction(value):
        code, names = _code(value.__code__)
        used = _used(value.__globals__, names, Path(value.__code__.co_filename).resolve().parent)
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return _digest([code, part([value.__defaults__, value.__kwdefaults__, enclosed, used])])
    if dataclasses.is_dataclass(value):
        return part(
            {own.name: getattr(value, own.name) for own in dataclasses.fields(value) if not is_unused(value, own)}
        )
    call = inspect.getattr_static(value, "__call__", None)
    return _digest([type(value).__name__, part(getattr(value, "__dict__", None)), part(call)])


def _used(namespace: Mapping[str, Any], names: set[str], folder: Path) -> dict[str, Any]:
    """What these names stand for. A module from the function's own folder stands for what they name in it."""
    used = {name: namespace[name] for name in names if name in namespace}
    for name, value in used.items():
        if isinstance(value, ModuleType) and place_in(folder, value.__spec__):
            used[name] = _used(vars(value), names - {name}, folder)
    return used


def _is_our_function(value: Any) -> bool:
    """These go by name, so that a new release does not count as a new problem."""
    return inspect.isfunction(value) and (value.__module__ or "").startswith("irgnm_hpc.") and not value.__closure__


def _code(code: CodeType) -> tuple[list[Any], set[str]]:
    """The instructions and constants, which ignore comments and line numbers, and the names that they use."""
    content: list[Any] = [code.co_code.hex(), code.co_names]
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constant, inner_names = _code(constant)
            names |= inner_names
        content.append(sorted(map(repr, constant)) if isinstance(constant, frozenset) else repr(constant))
    return content, names


def _scrambled(numbers: Array) -> Array:
    """SplitMix64's finaliser. Sums of scrambled numbers make a hash that does not depend on their order."""
    numbers = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        numbers = (numbers ^ (numbers >> np.uint64(shift))) * np.uint64(factor)
    return numbers


def _corner_hashes(mesh: fd.MeshGeometry, values: Array) -> tuple[Array, str]:
    """A hash for each cell and corner of values to seven digits, and the scale of those digits."""
    scale = f"{largest(mesh.comm, values) or 1.0:.7g}"
    hashes = np.zeros(values.shape[:2], dtype=np.uint64)
    for component in np.moveaxis(np.rint(values / float(scale) * 9_999_991 + 0.123).astype(np.int64), 2, 0):
        hashes = _scrambled(hashes + component.astype(np.uint64))
    return hashes, scale


def _total(mesh: fd.MeshGeometry, hashes: Array) -> int:
    return mesh.comm.allreduce(int(_scrambled(hashes).sum(dtype=np.uint64))) % 2**64


def _mesh_digest(mesh: fd.MeshGeometry) -> str:
    corners, scale = _corner_hashes(mesh, cellwise.corners(mesh))
    marks = cellwise.marks(mesh)
    cells, cell_tags, facet_tags = corners.sum(axis=1), marks["cell_tags"], marks["facet_tags"]
    tagged_cells = cells[cell_tags[:, 0]] + _scrambled(cell_tags[:, 1])
    tagged_facets = on_facets(corners, facet_tags).sum(axis=1) + _scrambled(facet_tags[:, 2])
    return _digest([scale, *(_total(mesh, hashes) for hashes in (cells, tagged_cells, tagged_facets))])


def _function_digest(function: fd.Function) -> list[Any]:
    mesh = function.function_space().mesh()
    count = cellwise.corner_count(mesh)
    towards_corners = (np.eye(count) + 1 / count) / 2
    values, scale = _corner_hashes(mesh, cellwise.values_in_cells(function, towards_corners))
    return [scale, _total(mesh, _scrambled(values + _corner_hashes(mesh, cellwise.corners(mesh))[0]).sum(axis=1))]
