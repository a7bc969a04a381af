"""T = F'(q) at one state, as the solvers of a step know it. It hides time, groups of states and reciprocity."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg.costs import solve_seconds
from ..parallel import Array, first_index, reduced
from .blocks import Blocks
from .state import State
from .steady import SteadyState

CHEAP_ADJOINTS = 500  # for each matrix of the PDE: this many cost less than a search for the leading eigenpairs
TIED_AREAS, USUAL_ROW = 10, 20  # effective readings that a whitened one spans, and the entries in a row of the PDE
VECTORS_IN_A_BATCH = 16  # that a solve or a sweep holds for each of its loads


@dataclass(frozen=True)
class Sizes:
    """What the cost of a solver follows from. All ranks agree on it."""

    readings: int
    unknowns: int  # the entries of q that are free
    states: int
    state_dofs: int
    dimension: int
    factorised: bool  # whether the PDE's matrices are
    row_solves: int | None  # PDE solves for all rows of T; None if those are too many to find or to keep
    stationary: bool
    fill: float = 1.0  # of a matrix that holds the readings' weights: correlated ones tie distant unknowns together
    systems: int = 3  # in a step
    precisions: int = 1  # the different Hessians of the penalty among those

    @property
    def solve_seconds(self) -> float:
        return solve_seconds(self.dimension, self.state_dofs, self.factorised)


class Jacobian:
    """Arrays of parameters are distributed, and those of readings are whole on every rank. Several are rows."""

    def __init__(self, state: State, like: "Jacobian | None" = None) -> None:
        """It takes over the rows of one that is `like` it but for the whitening."""
        self._state, self._level = state, state.level
        self.comm, self.fixed, self.rows_in_budget = (
            state.level.comm,
            state.level.parameter.fixed,
            state.level.context.rows_in_budget,
        )
        self._rows: Array | None = None
        if like is not None and like._rows is not None:
            self._rows = state.whitening.of_columns(like._state.whitening.undone(like._rows.T).T)

    def __call__(self, dq: Array) -> Array:
        """T times one direction, or times each row."""
        if self._rows is not None:
            return reduced(self.comm, dq @ self._rows.T)
        images = [self._state.derivatives(batch)[0] for batch in self._batches(dq)]
        return np.concatenate(images).reshape(*dq.shape[:-1], self.sizes.readings)

    def adjoint(self, weights: Array) -> Array:
        """T* likewise."""
        if self._rows is not None:
            return weights @ self._rows
        gradients = [self._state.adjoints(batch)[0] for batch in self._batches(weights)]
        return np.concatenate(gradients).reshape(*weights.shape[:-1], len(self.fixed))

    def with_states(self, dq: Array) -> tuple[Array, Array | None]:
        """T dq, and the linearised states w if those were solved for on the way."""
        return (self(dq), None) if self._rows is not None else _first(*self._state.derivatives(dq[None]))

    def adjoint_with_states(self, weights: Array) -> tuple[Array, Array | None]:
        return (self.adjoint(weights), None) if self._rows is not None else _first(*self._state.adjoints(weights[None]))

    @property
    def rows(self) -> Array:
        """T as a dense matrix, from which products then come without a solve."""
        if self._rows is None:
            self._rows = (
                self._by_columns() if self._forward_count < self._adjoint_count else self._state.rows_by_adjoints()
            )
        return self._rows

    @property
    def has_only_curves(self) -> bool:
        """Whether q holds series or laws and no field, so that the first rank has all of it."""
        return bool(self._level.parameter.curves) and not self._level.parameter.fields

    @cached_property
    def blocks(self) -> Blocks:
        """Of a stationary PDE."""
        assert isinstance(self._state, SteadyState)
        return Blocks(self._state)

    @cached_property
    def sizes(self) -> Sizes:
        level, readings = self._level, len(self._state.residuals)
        unknowns, states = level.parameter.free_count, len(level.equations)
        solves = min(self._forward_count, self._adjoint_count)
        gram = min(readings, 2 * unknowns)  # by readings or by parameters; each rank holds it whole
        fits = readings <= level.context.rows_in_budget(level.parameter.count) and gram <= level.context.rows_in_budget(
            gram * self.comm.size
        )
        # In time one sweep carries all these adjoints, and each iteration without the rows would take two sweeps.
        cheap = level.evolves or solves <= max(CHEAP_ADJOINTS * len(level.groups), 2 * states)
        return Sizes(
            readings, unknowns, states, level.state_dofs, level.mesh.geometric_dimension, level.solvers.strategy.direct,
            solves if fits and cheap else None, not level.evolves, self._fill,
        )  # fmt: skip

    @property
    def _fill(self) -> float:
        noise = self._level.context.noise
        tied = (
            0.0
            if noise.whitening.independent
            else self._level.state_dofs * min(TIED_AREAS / noise.effective_readings, 1)
        )
        return max(tied / USUAL_ROW, 1.0)

    @property
    def _adjoint_count(self) -> int:
        return self._state.adjoint_count

    @property
    def _forward_count(self) -> int:
        return self._level.parameter.free_count * len(self._level.equations)

    def _by_columns(self) -> Array:
        """With few unknowns, a forward solve for each is cheaper than an adjoint one for each reading."""
        free = np.flatnonzero(~self.fixed)
        own = first_index(self.comm, len(free)) + np.arange(len(free))
        directions = np.zeros((self.sizes.unknowns, len(self.fixed)))
        directions[own, free] = 1
        rows = np.zeros((self.sizes.readings, len(self.fixed)))
        rows[:, free] = self(directions)[own].T
        return rows

    def _batches(self, rows: Array) -> list[Array]:
        rows, sizes = np.atleast_2d(rows), self.sizes
        count = self.rows_in_budget(VECTORS_IN_A_BATCH * sizes.states * sizes.state_dofs)
        return np.split(rows, range(count, len(rows), count))


def _first(values: Array, states: Array | None) -> tuple[Array, Array | None]:
    return values[0], None if states is None else states[0]
