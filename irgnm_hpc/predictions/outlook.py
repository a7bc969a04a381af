"""Planned readings at an iterate: a second problem, with the same PDE and parameter but states and times of its own."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..adaptivity.control import MeshControl
from ..adaptivity.enrichment import Enrichment
from ..adaptivity.estimation import Estimator, estimator_for
from ..adaptivity.scanning import DataScan
from ..checks.problem import first_level
from ..forward.context import Context
from ..forward.jacobian import Jacobian
from ..forward.level import Level
from ..forward.solution import solve_state
from ..forward.state import State
from ..iterates.start import seeing_the_data
from ..method.history import History
from ..parallel import Array
from ..problem.misfit import Misfit
from ..problem.planned import Planned


def planned_context(context: Context, planned: Planned) -> Context:
    """From that of the data. Raises InputError."""
    problem = replace(
        context.problem,
        data=planned.like(context.problem.data, context.problem.start),
        misfit=Misfit(),
        predictions=None,
    )
    return first_level(problem, context.solver, context.ledger, engine=context.engine).context


def beside(level: Level, own: Context) -> Level:
    """The planned readings' level on the mesh of the data's, with what has been found there and with steps as fine."""
    own = replace(own, found=level.context.found, knots=level.context.knots)
    for _ in range(level.context.plan.rung):
        own = own.with_finer_combination()
    return Level(own, level.mesh, own.first_times and level.times and own.first_times.as_fine_as(level.times))


def seeing_its_data(level: Level, meshes: MeshControl) -> tuple[Level, DataScan]:
    """An experiment that was never run has known data that no mesh has seen yet."""
    scan = DataScan(level)
    return seeing_the_data(level, scan, meshes, History()), scan


class Derivative:
    """Of planned readings by the data's q, whose last entries may be offsets that these do not have."""

    def __init__(self, state: State, offsets: int) -> None:
        self._jacobian, self._size, self._offsets = Jacobian(state), len(state.q), offsets

    def __call__(self, dq: Array) -> Array:
        return self._jacobian(dq[..., : self._size])

    def of(self, chosen: Array) -> Array:
        """The rows of these readings."""
        return self._padded(self._jacobian.adjoint(1.0 * (np.arange(self._jacobian.sizes.readings) == chosen[:, None])))

    @cached_property
    def rows(self) -> Array:
        return self._padded(self._jacobian.rows)

    def _padded(self, rows: Array) -> Array:
        return np.pad(rows, ((0, 0), (0, self._offsets))) if self._offsets else rows


class Outlook:
    """Creating one solves the PDE at the data's q, and raises SolveError if that fails."""

    def __init__(self, level: Level, q: Array, like: "Outlook | None" = None) -> None:
        """It starts from the states of one that is `like` it, on the same level."""
        self.level, size = level, len(level.parameter.fixed)
        self.state: State = solve_state(level, q[:size], like.state.u if like else None, persistent=True)
        self.values, self._offsets = self.state.prediction, len(q) - size
        self._enrichment: Enrichment = like._enrichment if like else Enrichment(level)

    @cached_property
    def derivative(self) -> Derivative:
        return Derivative(self.state, self._offsets)

    @cached_property
    def estimator(self) -> Estimator:
        return estimator_for(self.state, self._enrichment)

    @cached_property
    def enriched_rows(self) -> Array:
        return Derivative(self.estimator.enriched, self._offsets).rows
