"""The adjoint state of every functional that a group of states is read by, where those are about as many as the states.

Any adjoint state of the readings is then a combination of these, and T and T* take no further solve. With electrodes
that both drive and measure, they are the states themselves.
"""

import numpy as np
import scipy.sparse

from ..linalg.linear import LinearSolver
from ..parallel import Array, reduced
from .coupling import MANY_STATES
from .level import Level


def are_worthwhile(level: Level, group: list[int]) -> bool:
    return len(group) >= MANY_STATES and len(_functionals(level, group)) <= 2 * len(group)


def give_states(level: Level, group: list[int], solver: LinearSolver) -> bool:
    """By reciprocity they do if the operator is symmetric, and the functionals are its only loads."""
    driven = any(level.equations[state].driven for state in group)
    return are_worthwhile(level, group) and not driven and solver.symmetric


def _functionals(level: Level, group: list[int]) -> Array:
    """Those that drive the states come first and in their order, so that both can be one array."""
    plan = level.context.plan
    return np.array(list(dict.fromkeys([*plan.loads[group].indices, *plan.functionals_of(group)])))


class Responses:
    """States and loads are the rows of the `group`."""

    def __init__(self, level: Level, group: list[int], functionals: Array, rows: Array) -> None:
        self._level, self._group, self.functionals, self.rows = level, group, functionals, rows
        self._weights = level.context.plan.stacked(group, functionals)

    @classmethod
    def of_groups(cls, level: Level, solvers: list[LinearSolver]) -> list["Responses"]:
        """Those of all the level's groups, with a solver for each."""
        functionals = [_functionals(level, group) for group in level.groups]
        loads = (level.observation.functionals[own].toarray() for own in functionals)
        rows = LinearSolver.solve_each(solvers, loads, transposed=True)
        return [cls(level, *each) for each in zip(level.groups, functionals, rows, strict=True)]

    def states(self) -> Array:
        """The solutions of the PDE, where `give_states` holds."""
        loads = self._level.context.plan.loads[self._group][:, self.functionals]
        unit = loads.shape[0] == loads.shape[1] and not (loads - scipy.sparse.eye_array(loads.shape[0])).count_nonzero()
        return self.rows if unit else loads @ self.rows

    def readings(self, loads: Array) -> Array:
        """The linear readings of the states that these loads cause."""
        return self._weights @ reduced(self._level.comm, loads @ self.rows.T).ravel()

    def adjoint_states(self, weights: Array) -> Array:
        """For the sum of the linear readings with these weights."""
        return (weights @ self._weights).reshape(len(self._group), -1) @ self.rows
