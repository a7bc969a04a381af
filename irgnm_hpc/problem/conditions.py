"""Dirichlet conditions, tags and fields, from the ways in which users write them to one normal form."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError, as_number, as_whole, require_type, shown

WHOLE_BOUNDARY = ("all", "on_boundary")


def as_field(key: str, value: Any) -> Any:
    """A number, or something that is called on the position. What that returns is checked once there is a mesh."""
    if isinstance(value, bool) or (callable(value) and not isinstance(value, ufl.Measure | ufl.Form | fd.Cofunction)):
        return value
    try:
        return as_number(key, value)
    except InputError:
        cure = " Put nodal values into a Function." if isinstance(value, np.ndarray | list) else ""
        wanted = "a number, a function of x, a Function or a UFL expression"
        raise InputError(f"{key} must be {wanted}, not {shown(value)}.{cure}") from None


def as_tags(key: str, value: Any) -> list[Any]:
    """One or several boundary tags, as whole numbers or "all"."""
    if isinstance(value, str) and value in WHOLE_BOUNDARY:
        return ["all"]
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | set | frozenset | range) and len(value):
        return list(dict.fromkeys(tag for entry in value for tag in as_tags(key, entry)))
    try:
        return [as_whole(key, value)]
    except InputError:
        raise InputError(f'{key} takes the numbers of boundary tags, or "all", not {shown(value)}.') from None


def as_dirichlet(given: Any) -> dict[Any, Any]:
    """One tag or "all" -> one value, or a list with a scalar or None for each of the state's components."""
    if given is None:
        return {}
    if isinstance(given, fd.DirichletBC | list | tuple):
        return _from_firedrake([given] if isinstance(given, fd.DirichletBC) else given)
    require_type("dirichlet", given, Mapping, 'a dictionary such as {"all": 0}, or a list of DirichletBC')
    conditions = {}
    for tags, value in given.items():
        for tag in as_tags("dirichlet", tags):
            if tag in conditions:
                raise InputError(f"dirichlet gives the boundary {tag!r} two values. Keep one of them.")
            key = f"The Dirichlet value on {tag!r}"
            listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
            tensor = len(getattr(value, "ufl_shape", ())) > 1
            conditions[tag] = _scalars(key, value) if listed or tensor else _entry(key, value)
    return conditions


def _entry(key: str, value: Any) -> Any:
    return None if value is None or (isinstance(value, str) and value == "free") else as_field(key, value)


def _scalars(key: str, value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [scalar for entry in value for scalar in _scalars(key, entry)]
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape:
        return [value[index] for index in np.ndindex(value.ufl_shape)]
    return [_entry(key, value)]


def _from_firedrake(conditions: Iterable[Any]) -> dict[Any, Any]:
    merged: dict[Any, list[Any]] = {}
    for condition in conditions:
        require_type("Each entry of a list for dirichlet", condition, fd.DirichletBC, "a DirichletBC")
        if type(condition).nodes is not fd.DirichletBC.nodes:
            raise InputError("A DirichletBC with nodes of its own cannot move to finer meshes. Use boundary tags.")
        first, size, count = _components(condition.function_space())
        # function_arg is the value's interpolant on the condition's own mesh.
        values = _scalars("A DirichletBC's value", getattr(condition, "_original_arg", condition.function_arg))
        own = slice(first, first + size)
        for tag in as_tags("A DirichletBC", condition.sub_domain):
            if any(len(entries) != count for entries in merged.values()):
                raise InputError("Each DirichletBC must be on the state's space, or on a part of it.")
            others = (entry for other, entries in merged.items() if other != "all" for entry in entries[own])
            if tag == "all" and any(entry is not None for entry in others):
                raise InputError('A DirichletBC "on_boundary" would undo the earlier ones. Put it first in the list.')
            merged[tag] = merged.pop(tag, [None] * count)  # the later one wins where two meet
            merged[tag][own] = values * size if len(values) == 1 else values
    return merged


def _components(space: Any) -> tuple[int, int, int]:
    """Where a subspace's scalar components begin in the whole space, their number, and that of the whole."""
    first, size = 0, space.value_size
    while space.parent is not None:
        if space.component is not None:
            first += space.component
        else:
            first += sum(part.value_size for part in space.parent.subspaces[: space.index])
        space = space.parent
    return first, size, space.value_size
