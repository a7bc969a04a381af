"""Time steps of a nonlinear PDE, each halved until Newton's method can take it."""

from collections import deque
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..errors import SolveError
from ..linalg import cellwise
from ..linalg.algebra import to_function
from ..method.time_grid import MOST_TIME_STEPS
from ..parallel import Array, largest
from .level import Level
from .stepping import Stages, Stepper

MOST_HALVINGS = 10  # of a step; if that does not help, a front is steeper than the mesh can hold, or there is no state


class FrontError(SolveError):
    """No time step is short enough. `steepness` is how much the state varies in each own cell of the `mesh`."""

    def __init__(self, message: str, mesh: fd.MeshGeometry, steepness: Array) -> None:
        super().__init__(message)
        self.mesh, self.steepness = mesh, steepness


def marched(level: Level, start: Array, steppers: Sequence[Stepper], slots: int) -> tuple[Level, list[list[Stages]]]:
    """The level with the steps that could be taken, and each group's stages if they fit into the `slots`."""
    given = grid = level.schedule.grid
    taken: deque[list[Stages]] = deque(maxlen=slots)
    number = 0
    while number < len(grid):
        starts = [own.end.copy() for own in taken[-1]] if number else [start[rows] for rows in level.groups]
        steps = [group.steps[number] for group in level.schedule.groups]
        try:
            taken.append([own.advance(step, u) for own, step, u in zip(steppers, steps, starts, strict=True)])
            number += 1
            continue
        except SolveError as error:
            shortest = 1.5 * given.lengths[given.steps_at(steps[0].times[0])] / 2**MOST_HALVINGS
            if grid.lengths[number] < shortest or not grid.divisible[number] or len(grid) >= MOST_TIME_STEPS:
                states = np.array([_lifted(*own, steps[0].times[0]) for own in zip(steppers, starts, strict=True)])
                message = f"{error}, however short the time step"
                raise FrontError(message, level.mesh, steepness(level, states)) from None
        finer = grid.halved(np.arange(len(grid)) == number)
        changed = number - int(np.argmax(finer.nodes[: len(grid) + 1] != grid.nodes)) + 1  # earlier steps, by grading
        if changed < len(taken):
            number -= changed
            for _ in range(changed):
                taken.pop()
        else:
            number = 0
            taken.clear()
        level, grid = level.with_times(finer), finer
        PETSc.garbage_cleanup(level.comm)
    kept = taken if len(taken) == len(grid) else []
    return level, [[stages[group] for stages in kept] for group in range(len(steppers))]


def steepness(level: Level, states: Array) -> Array:
    """By own cell, the squared range of each state's components within it, over the largest in any cell."""
    corners = np.eye(cellwise.corner_count(level.mesh))
    fields = [own for u in states for own in to_function(level.state_space, u).subfunctions]
    ranges = np.concatenate([np.ptp(cellwise.values_in_cells(own, corners), axis=1).T for own in fields])
    return np.sum([(own / (largest(level.comm, own) or 1.0)) ** 2 for own in np.nan_to_num(ranges)], axis=0)


def _lifted(stepper: Stepper, states: Array, time: float) -> Array:
    """With the boundary values of that time, which may have jumped."""
    equation, u = stepper.equations[0], states[0].copy()
    u[equation.fixed] = equation.boundary_values(time, stepper.q)
    return u
