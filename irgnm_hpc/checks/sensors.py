"""Whether each reading can be taken on the mesh, and where exactly."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..forward.tags import mesh_tags
from ..geometry import electrode_distances
from ..parallel import Array, reduced
from ..problem.data import Data, Electrodes, Means, point_terms
from ..problem.problem import Problem
from ..problem.simplex import is_lagrange
from ..words import counted
from .snapping import snap
from .tags import known_tags


def require_same_data(problem: Problem) -> None:
    """Unseeded noise, or a rank's own share of the sensors, would give each rank another problem."""
    data, comm = problem.data, problem.mesh.comm
    if comm.size == 1:
        return
    columns = [column for group in data.groups for column in vars(group).values() if isinstance(column, np.ndarray)]
    columns += [data.values / data.sigma, data.sigma, np.zeros(0) if data.reference is None else data.reference]
    first = comm.bcast(columns)
    same = len(first) == len(columns) and all(
        own.shape == other.shape
        and np.allclose(own, other, rtol=1e-6, atol=1e-9 * np.abs(np.nan_to_num(own)).max(initial=0), equal_nan=True)
        for own, other in zip(columns, first, strict=True)
    )
    if reduced(comm, int(not same)):
        raise InputError(
            "The data differ between the ranks. Give every rank all readings, and seed any random numbers."
        )


def check_sensors(problem: Problem, space: Any) -> None:
    mesh, data, start = problem.mesh, problem.data, 0
    for group in data.groups:
        checks: list[tuple[Array, str]] = []
        if isinstance(group, Electrodes):
            if group.positions is None:
                checks += [_tag_check(problem, "boundary", tags) for tags in group.abmn.T]
            else:
                checks.append(_apart_check(group.abmn, group.positions))
            checks.append((~np.isfinite(group.current), "the current must be finite."))
            checks.append(_component_check(space, np.zeros(len(group), int)))
        else:
            runs = len(problem.experiments)
            checks += [] if group.quantity else [_component_check(space, group.component)]
            checks.append((~np.isin(group.experiment, range(runs)), f"the experiments are numbered 0 to {runs - 1}."))
        if isinstance(group, Means):
            checks.append(_tag_check(problem, group.over, group.tags))
        if terms := point_terms(group):
            dimension, given = mesh.geometric_dimension, terms.coordinates.shape[1]
            if given != dimension:
                cure = "Give an array with one row per reading and one column per coordinate."
                raise InputError(
                    f"The mesh is {dimension}D, but the points have {counted(given, 'coordinate')}. {cure}"
                )
            not_finite = terms.readings[~np.isfinite(terms.coordinates).all(axis=1)]
            checks.append((np.isin(np.arange(len(group)), not_finite), "the coordinates must be finite."))
        for wrong, why in checks:
            data.refuse(np.concatenate([np.zeros(start, dtype=bool), wrong]), why)
        start += len(group)


def _apart_check(abmn: Array, positions: Array) -> tuple[Array, str]:
    together = (electrode_distances(positions, abmn) == 0).any(axis=1)
    return together, "m or n is where the current flows, and there the potential is infinite. Remove the reading."


def _component_check(space: Any, wanted: Array) -> tuple[Array, str]:
    parts = [part for part in space for _ in range(part.value_size)]
    usable = [index for index, part in enumerate(parts) if is_lagrange(part)]
    wrong = ~np.isin(wanted, usable)
    why = f"the state's observable components are {', '.join(map(str, usable)) or 'none'}."
    if wrong.any() and 0 <= (component := wanted[wrong][0]) < len(parts):
        why = (
            f"component {component} is in a {parts[component].ufl_element().family()} space, whose unknowns are not "
            "values at points. Only Lagrange components (CG or DG) can be observed: add one to the state, with an "
            f"equation that sets it equal to this one. Now {why}"
        )
    return wrong, why


def _tag_check(problem: Problem, kind: str, tags: Array) -> tuple[Array, str]:
    wrong = ~np.isin(tags, mesh_tags(problem.mesh, kind))
    return wrong, f"the mesh has no {kind} tag {next(iter(tags[wrong]), None)}. {known_tags(problem.mesh, kind)}"


def snapped_points(problem: Problem) -> Array:
    """Snapping once, on the coarse mesh, gives each sensor one position on all meshes."""
    mesh, data = problem.mesh, problem.data
    given = [terms.coordinates for group in data.groups if (terms := point_terms(group))]
    if not given:
        return np.empty((0, mesh.geometric_dimension))
    points, outside = snap(mesh, np.concatenate(given), sensors=True)
    if outside.any():
        _refuse_outside(data, points, outside)
    return points


def point_readings(data: Data) -> tuple[Array, Array]:
    """The reading and the experiment of each of all groups' `point_terms`. A parameter is read in none, -1."""
    rows, first = [np.empty((2, 0), dtype=int)], 0
    for group in data.groups:
        if terms := point_terms(group):
            experiments = np.broadcast_to(
                -1 if isinstance(group.quantity, str) else getattr(group, "experiment", 0), len(group)
            )
            rows.append(np.array([first + terms.readings, experiments[terms.readings]]))
        first += len(group)
    readings, experiments = np.hstack(rows)
    return readings, experiments


def _refuse_outside(data: Data, points: Array, outside: Array) -> None:
    readings = point_readings(data)[0]
    wrong = np.isin(np.arange(len(data)), readings[outside])
    position = ", ".join(f"{value:.10g}" for value in points[outside][np.argmin(readings[outside])])
    data.refuse(wrong, f"the point ({position}) is outside the mesh. Check its units, or remove the reading.")
