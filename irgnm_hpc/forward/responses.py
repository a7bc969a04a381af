"""The adjoint state of every functional that a group of states is read by, where those are about as many as the states.

Any adjoint state of the readings is then a combination of these, and T and T* take no further solve. With electrodes
that both drive and measure, they are the states themselves.
"""

import numpy as np
import scipy.sparse

from ..linalg.algebra import in_one_array
from ..linalg.linear import LinearSolver
from ..parallel import Array, reduced
from .coupling import MANY_STATES
from .level import Level


def are_worthwhile(level: Level, group: list[int]) -> bool:
    fixed_rows = not level.context.plan.quantities
    return fixed_rows and len(group) >= MANY_STATES and len(_functionals(level, group)) <= 2 * len(group)


def give_states(level: Level, group: list[int], solver: LinearSolver) -> bool:
    """By reciprocity they do if the operator is symmetric, and the functionals are its only loads."""
    driven = any(level.equations[state].driven for state in group)
    return are_worthwhile(level, group) and not driven and solver.matrix.symmetric


def _functionals(level: Level, group: list[int]) -> Array:
    """Those that drive the states come first and in their order, so that both can be one array."""
    plan = level.context.plan
    return np.array(list(dict.fromkeys([*plan.loads[group].indices, *plan.functionals_of(group)])))


class Responses:
    """The `rows` of each of the level's groups in turn. Methods take a group by its number, with its states as rows."""

    def __init__(self, level: Level, solvers: list[LinearSolver]) -> None:
        self._level, plan = level, level.context.plan
        functionals = [_functionals(level, group) for group in level.groups]
        self._functionals, ends = functionals, np.cumsum([len(own) for own in functionals])
        self.weights = [plan.stacked(group, own) for group, own in zip(level.groups, functionals, strict=True)]
        loads = (level.observation.functionals[own].toarray() for own in functionals)
        solutions = LinearSolver.solve_each(solvers, loads, transposed=True)
        self.rows = in_one_array(zip(np.split(np.arange(ends[-1]), ends[:-1]), solutions, strict=True), ends[-1])
        self.by_group = np.split(self.rows, ends[:-1])

    def states(self) -> Array:
        """The solutions of the PDE for all groups, where `give_states` holds."""
        groups, loads = self._level.groups, self._level.context.plan.loads
        blocks = [loads[group][:, own] for group, own in zip(groups, self._functionals, strict=True)]
        drives = scipy.sparse.block_diag(blocks, format="csr")[np.argsort(np.concatenate(groups))]
        count = len(self.rows)
        unit = drives.shape[0] == count and not (drives - scipy.sparse.eye_array(count)).count_nonzero()
        return self.rows if unit else drives @ self.rows

    def readings(self, number: int, loads: Array) -> Array:
        """The linear readings of the states that these loads cause."""
        return self.weights[number] @ reduced(self._level.comm, loads @ self.by_group[number].T).ravel()

    def adjoint_states(self, number: int, weights: Array) -> Array:
        """For the sum of the linear readings with these weights."""
        rows = self.by_group[number]
        return (weights @ self.weights[number]).reshape(-1, len(rows)) @ rows

    def combination(self) -> Array | None:
        """Each group's weights over the first's, if all are read alike but for a factor, as wavenumbers are."""
        groups, first = self._level.groups, self.weights[0]
        in_turn = np.array_equal(np.concatenate(groups), np.arange(len(groups) * len(groups[0])))
        if not in_turn or len({(len(group), own.shape) for group, own in zip(groups, self.weights, strict=True)}) > 1:
            return None
        if not (size := first.data @ first.data):
            return None
        factors = np.array([own.multiply(first).sum() / size for own in self.weights])
        pairs = zip(factors, self.weights, strict=True)
        alike = all(abs(own - factor * first).max() <= 1e-13 * abs(own).max() for factor, own in pairs)
        return factors if alike else None
