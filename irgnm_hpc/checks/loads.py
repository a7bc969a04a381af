"""Whether each point load can act on the mesh, and where exactly."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..parallel import Array
from ..problem.fields import domain_size
from ..problem.loads import PointLoad
from ..problem.observation_plan import PlacedLoad
from ..problem.pointwise import Pointwise
from ..problem.problem import Problem
from ..problem.simplex import is_lagrange
from ..problem.user_code import blamed
from .sensors import point_readings
from .snapping import snap

ON_TOP = 1e-7  # of the domain's size: a sensor this near to a load is on it, but for rounding


def placed_loads(problem: Problem, space: Any, sensors: Array) -> list[PlacedLoad]:
    """`sensors` are the coordinates of all groups' `point_terms`, snapped to the mesh."""
    loads = [(number, load) for number in range(len(problem.experiments)) for load in problem.loads_in(number)]
    if not loads:
        return []
    for _, load in loads:
        _check(problem, space, load)
    positions, outside = snap(problem.mesh, np.array([load.at for _, load in loads]))
    for index in np.flatnonzero(outside):
        raise InputError(f"{_named(loads[index][1])} is outside the mesh. Check its units.")
    (readings, experiments), size, placed = point_readings(problem.data), domain_size(problem.mesh), []
    for (number, load), position in zip(loads, positions, strict=True):
        seen = experiments == (0 if problem.data.combinations else number)
        distances = np.where(seen, np.linalg.norm(sensors - position, axis=1), np.inf)
        if problem.mesh.geometric_dimension == 1:  # there the state stays finite
            distances[distances <= ON_TOP * size] = np.inf
        problem.data.refuse(
            np.isin(np.arange(len(problem.data)), readings[distances <= ON_TOP * size]),
            f"the sensor is on a point load, at {_place(load)}, where the state is infinite. Move it by the radius of "
            "the well or the contact, or remove the reading.",
        )
        strengths = [(component, _strength(load, own)) for component, own in enumerate(load.strengths) if own != 0]
        placed += [PlacedLoad(number, position, *own, distances.min(initial=np.inf)) for own in strengths]
    return placed


def _place(load: PointLoad) -> str:
    return f"({', '.join(f'{value:.10g}' for value in load.at)})"


def _named(load: PointLoad) -> str:
    return f"The point load at {_place(load)}"


def _check(problem: Problem, space: Any, load: PointLoad) -> None:
    parts, dimension = [part for part in space for _ in range(part.value_size)], problem.mesh.geometric_dimension
    if len(load.at) != dimension:
        raise InputError(f"{_named(load)} has {len(load.at)} coordinates, but the mesh is {dimension}D.")
    if len(load.strengths) != len(parts):
        wanted = "one strength" if len(parts) == 1 else f"a list of {len(parts)} strengths, one for each component"
        raise InputError(f"{_named(load)} needs {wanted}, not {len(load.strengths)}.")
    for component, (part, strength) in enumerate(zip(parts, load.strengths, strict=True)):
        if strength != 0 and not is_lagrange(part):
            raise InputError(f"{_named(load)} cannot act on component {component}, which has no values at points.")
        if callable(strength) and not problem.time_dependent:
            raise InputError(f"{_named(load)} has a strength that depends on t, but the problem is stationary.")


def _strength(load: PointLoad, given: Any) -> float | Pointwise:
    if not callable(given):
        return given
    with blamed(f"The strength of the point load at {_place(load)}", "It must map the time t to a UFL scalar."):
        (strength := Pointwise(given, of_time=True))(np.ones(1))
    return strength
