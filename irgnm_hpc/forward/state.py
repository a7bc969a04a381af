"""The readings F(q) at one parameter, and the linearised forward map T = F'(q) there.

The layers above know the PDE only through this class, whether that is stationary or depends on time.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np

from ..errors import SolveError
from ..method.whitening import Whitening
from ..parallel import Array, reduced
from .level import Level
from .observation import Observation
from .quantities import Linearised, Moment


class State(ABC):
    """`u` holds a row for each of the plan's states: the solution, or in time the initial one."""

    def __init__(self, level: Level, q: Array, u: Array) -> None:
        self.level, self.q, self.u = level, q, u

    @classmethod
    @abstractmethod
    def solved(cls, level: Level, q: Array, guess: Array | None = None, *, persistent: bool = False) -> Self:
        """Solve the PDE for every state. Raises SolveError where that fails.

        Newton's method for a nonlinear PDE looks for its own start if there is no `guess` of u, or if it is
        `persistent` and the guess leads nowhere.
        """

    @abstractmethod
    def on(self, level: Level) -> "State":
        """The same solution and operators, on a level that only measures the misfit otherwise."""

    @property
    @abstractmethod
    def observed(self) -> Array:
        """The linear readings of the states."""

    @abstractmethod
    def _moments(self) -> Iterable[Moment]:
        """The states whenever a quantity is read."""

    @property
    @abstractmethod
    def positive(self) -> bool:
        """Whether the diagonal of the PDE's matrices is, as it is for a diffusion whose coefficient is."""

    @abstractmethod
    def _linearised(self, dq: Array) -> tuple[Array, Array | None]:
        """For each row of dq the change of `observed`, and that of the states if it is at hand."""

    @abstractmethod
    def _adjoint(self, weights: Array) -> tuple[Array, Array | None]:
        """The transpose of that, and the adjoint states if they are at hand."""

    @abstractmethod
    def _rows(self) -> Array:
        """The derivative of `observed`, as a new dense matrix."""

    @property
    @abstractmethod
    def adjoint_count(self) -> int:
        """The adjoint solves, or sweeps in time, that `rows_by_adjoints` takes."""

    def observable(self) -> Self:
        """Itself. Raises SolveError if its readings are not finite."""
        context = self.level.context
        compared = context.comparison.residuals(self.prediction, context.problem.data.values)
        if not np.isfinite([compared, self.reading_slope]).all():
            raise SolveError("the observation's map is not finite at the computed state")
        return self

    @property
    def last(self) -> Array:
        """All states at the last time."""
        return self.u

    @property
    def reference(self) -> Self:
        """The state at the prior, which difference imaging subtracts."""
        if self.level.reference is None:
            self.level.reference = self.solved(self.level, self.level.parameter.prior).observable()
        return self.level.reference

    @property
    def p(self) -> Array:
        return self.q - self.level.parameter.prior

    @cached_property
    def readings(self) -> Array:
        """Before the nonlinear map."""
        quantities = self.level.pde.quantities
        return self.observed + self._offsets(self.q) + (quantities.values(self.q, self._moments()) if quantities else 0)

    @cached_property
    def linearised_quantities(self) -> Linearised | None:
        quantities = self.level.pde.quantities
        return quantities.linearised(self.q, self._moments(), self.level.observation) if quantities else None

    @property
    def observation(self) -> Observation:
        """The derivative of the readings by the states."""
        return self.linearised_quantities.observation if self.linearised_quantities else self.level.observation

    @cached_property
    def prediction(self) -> Array:
        transform = self.level.context.transform
        return self.readings if transform is None else transform(self.readings)

    @cached_property
    def residuals(self) -> Array:
        """Whitened, so that their errors are independent. T is their derivative."""
        return self.whitening(self.plain_residuals)

    @property
    def whitening(self) -> Whitening:
        return self.level.context.noise.whitening

    @cached_property
    def plain_residuals(self) -> Array:
        """(F(q) - g) / sigma."""
        data, between = self.level.context.problem.data, self.level.context.comparison.residuals
        if data.reference is None:
            return between(self.prediction, data.values)
        return between(self.prediction, self.reference.prediction) - between(data.values, data.reference)

    @cached_property
    def misfit(self) -> float:
        return self.level.context.discrepancy.value(self.residuals)

    @cached_property
    def reading_slope(self) -> Array:
        """The derivative of each plain residual by its linear reading."""
        return self.level.context.comparison.slope(self.prediction) * self._transformed(1)

    @cached_property
    def reading_curvature(self) -> Array:
        """The second derivative of each plain residual by its linear reading."""
        comparison = self.level.context.comparison
        slope, curvature = comparison.slope(self.prediction), comparison.curvature(self.prediction)
        return curvature * self._transformed(1) ** 2 + slope * self._transformed(2)

    def by_readings(self, by_residuals: Array) -> Array:
        """A gradient by the linear readings, from that by the residuals."""
        return self.reading_slope * self.whitening.transposed(by_residuals)

    def _transformed(self, order: int) -> Array | float:
        """The first or the second derivative of the prediction by the linear readings."""
        transform = self.level.context.transform
        return float(order == 1) if transform is None else transform(self.readings, order)

    def _offsets(self, q: Array) -> Array | float:
        return offsets.readings(q) if (offsets := self.level.parameter.offsets) else 0.0

    def _direct(self, dq: Array) -> Array | float:
        """The change of the readings that does not pass through the states."""
        own = self.linearised_quantities
        return self._offsets(dq) + (reduced(self.level.comm, own.direct @ dq) if own else 0.0)

    def direct_gradient(self, weights: Array) -> Array | float:
        """What the quantities' own dependence on q adds to T* weights."""
        own = self.linearised_quantities
        return self.by_readings(weights) @ own.direct if own else 0.0

    def derivative(self, dq: Array) -> Array:
        """T dq."""
        return self.derivatives(dq[None])[0][0]

    def adjoint(self, weights: Array) -> Array:
        """T* weights."""
        return self.adjoints(weights[None])[0][0]

    def derivatives(self, dq: Array) -> tuple[Array, Array | None]:
        """T times each row, and the linearised states w if those were solved for on the way.

        The solves for all rows are one batch, which a factorisation takes as a block and teams of ranks share.
        """
        changes, w = self._linearised(dq)
        changes = changes + np.reshape([self._direct(row) for row in dq], (len(dq), -1))
        return self.whitening(self.reading_slope * changes), w

    def adjoints(self, weights: Array) -> tuple[Array, Array | None]:
        """T* times each row, and the adjoint states v if those were solved for on the way."""
        gradients, v = self._adjoint(sloped := self.by_readings(weights))
        gradients += self.direct_gradient(weights)
        if offsets := self.level.parameter.offsets:
            gradients[:, offsets.place] = [offsets.gradient(row) for row in sloped]
        return np.where(self.level.parameter.fixed, 0.0, gradients), v

    def rows_by_adjoints(self) -> Array:
        """T as a dense matrix."""
        rows = self._rows()
        if self.linearised_quantities:
            direct = self.linearised_quantities.direct.tocoo()
            rows[direct.row, direct.col] += direct.data
        if offsets := self.level.parameter.offsets:
            rows[:, offsets.place] = offsets.numbers[:, None] == np.arange(len(offsets.fixed))
        rows[:, self.level.parameter.fixed] = 0
        rows *= self.reading_slope[:, None]
        return self.whitening.of_columns(rows)
