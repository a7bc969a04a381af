"""The states of a time-dependent PDE. T is a sweep forwards, and T* its exact transpose, a sweep backwards."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..linalg.algebra import for_each
from ..method.time_grid import INTERPOLATION_NODES, STAGES
from ..parallel import Array, reduced
from .level import Level
from .marching import marched
from .observation import Observation
from .quantities import Moment
from .schedule import GroupSchedule
from .stage_coupling import StageCoupling, stage_coupling
from .state import State
from .steady import SteadyState
from .stepping import Stages, Stepper, stepper_for
from .trajectory import Trajectory

TRAJECTORY_SHARE = 1 / 16  # of solver.memory_mb; six can be alive: at two parameters, each for three discretisations
VECTORS_PER_PROBE = 64  # in a step backwards it needs about 16, and those should take a quarter of the memory


class AdjointStep(NamedTuple):
    """A goal's gradients by the states at the step's end, and through that by those at its start."""

    stages: Stages
    v: Array
    by_end: Array
    by_start: Array


class Evolution:
    """One group of states, whose numbers are the `rows`."""

    def __init__(
        self,
        level: Level,
        rows: list[int],
        schedule: GroupSchedule,
        stepper: Stepper,
        start: Array,
        known: list[Stages],
    ) -> None:
        self.rows, self.schedule, self.stepper = rows, schedule, stepper
        self.trajectory = Trajectory(stepper, schedule.steps, start, _slots(level), known)
        self.own_readings = schedule.read(level.observation, 0, start)
        for stages in self.trajectory.forward():
            self.own_readings += schedule.read(level.observation, stages.step.number + 1, stages.end)
        self.last = stages.end

    @cached_property
    def coupling(self) -> StageCoupling | None:
        return stage_coupling(self.stepper)

    def linearised(self, seen: Observation, dq: Array, w: Array) -> Array:
        """For each row of dq, this rank's part of the readings' change. w is that of the initial states."""
        loads = self.coupling and self.coupling.along(dq)
        readings, shape = for_each(partial(self.schedule.read, seen, 0), w), w.shape
        for stages in self.trajectory.forward():
            w = self.stepper.linearised(stages, _in_line(w), loads(stages) if loads else None).reshape(shape)
            readings += for_each(partial(self.schedule.read, seen, stages.step.number + 1), w)
        return readings

    def adjoint_steps(self, seen: Observation, weights: Array) -> Iterator[AdjointStep]:
        """For the sum of the linear readings with these weights, the last step first. For several rows of weights,
        the states of one follow those of another."""
        by_start: Array | float = 0.0
        for stages in self.trajectory.backward():
            by_end = by_start + self.read_transposed(seen, stages.step.number + 1, weights)
            v, by_start = self.stepper.adjoint(stages, by_end)
            yield AdjointStep(stages, v, by_end, by_start)

    def read_transposed(self, seen: Observation, node: int, weights: Array) -> Array:
        return _in_line(for_each(partial(self.schedule.read_transposed, seen, node), np.atleast_2d(weights)))


def _in_line(batch: Array) -> Array:
    return batch.reshape(batch.shape[0] * batch.shape[1], batch.shape[2])


def _slots(level: Level) -> int:
    return level.context.rows_in_budget(int(STAGES * len(level.equations) * level.state_dofs / TRAJECTORY_SHARE))


def _evolved(level: Level, initial: SteadyState, steppers: list[Stepper]) -> "TransientState":
    """It takes all time steps, in halves where it must, and raises SolveError if that fails."""
    known: list[list[Stages]] = [[] for _ in steppers]
    if not level.linear:
        level, known = marched(level, initial.u, steppers, _slots(level))
    groups = zip(level.groups, level.schedule.groups, steppers, known, strict=True)
    evolutions = [Evolution(level, rows, steps, stepper, initial.u[rows], own) for rows, steps, stepper, own in groups]
    return TransientState(level, initial, evolutions)


class TransientState(State):
    def __init__(self, level: Level, initial: SteadyState, evolutions: list[Evolution]) -> None:
        super().__init__(level, initial.q, initial.u)
        self.initial, self.evolutions = initial, evolutions

    @classmethod
    def solved(
        cls, level: Level, q: Array, guess: Array | None = None, *, persistent: bool = False
    ) -> "TransientState":
        initial = SteadyState.solved(level.initial, q, guess, persistent=persistent)
        return _evolved(level, initial, [stepper_for(level, own, q) for own in level.groups])

    def on(self, level: Level) -> "TransientState":
        own = level if level.times is self.level.times else level.with_times(self.level.times)
        return TransientState(own, self.initial, self.evolutions)

    def with_times_of(self, level: Level) -> "TransientState":
        """On a level that differs in its time steps alone, and so can share the factorisations."""
        return _evolved(level, self.initial, [evolution.stepper for evolution in self.evolutions]).observable()

    @property
    def observed(self) -> Array:
        return reduced(self.level.comm, sum(evolution.own_readings for evolution in self.evolutions))

    @property
    def positive(self) -> bool:
        return all(evolution.stepper.positive for evolution in self.evolutions)

    @property
    def last(self) -> Array:
        u = np.empty_like(self.u)
        for evolution in self.evolutions:
            u[evolution.rows] = evolution.last
        return u

    def frames(self, nodes: Array) -> Iterator[Array]:
        """All states at each of these ascending nodes."""
        if 0 in nodes:
            yield self.u
        for steps in zip(*(evolution.trajectory.forward() for evolution in self.evolutions), strict=True):
            if steps[0].step.number + 1 in nodes:
                u = np.empty_like(self.u)
                for evolution, stages in zip(self.evolutions, steps, strict=True):
                    u[evolution.rows] = stages.end
                yield u

    def _moments(self) -> Iterator[Moment]:
        data, grid = self.level.context.problem.data, self.level.schedule.grid
        times = np.unique(data.times[~data.of_state])
        (nodes, weights), slopes = grid.interpolation(times), grid.differentiation(times)
        needed, kept = np.unique(nodes), dict[int, Array]()
        for node, u in zip(needed, self.frames(needed), strict=False):
            kept = {own: state for own, state in kept.items() if own > node - INTERPOLATION_NODES} | {node: u}
            for number in np.flatnonzero(nodes[:, -1] == node):
                states = np.array([kept[own] for own in nodes[number]])
                values, rates = np.tensordot([weights[number], slopes[number]], states, 1)
                yield Moment(values, rates, times[number])

    @property
    def _start_has_parameter(self) -> bool:
        return any(equation.has_parameter for equation in self.initial.level.equations)

    def _linearised(self, dq: Array) -> tuple[Array, None]:
        w = np.zeros((len(dq), *self.u.shape))
        if self._start_has_parameter:
            w = self.initial.solve(for_each(self.initial.coupling, -dq)) + for_each(self.initial.lifts, dq)
        changes = sum(own.linearised(self.observation, dq, w[:, own.rows]) for own in self.evolutions)
        return reduced(self.level.comm, changes), None

    def _adjoint(self, weights: Array) -> tuple[Array, None]:
        count = len(weights)
        gradients, by_start = np.zeros((count, len(self.q))), np.zeros((count, *self.u.shape))
        for evolution in self.evolutions:
            for step in evolution.adjoint_steps(self.observation, weights):
                if evolution.coupling:
                    gradients -= [evolution.coupling.transposed(step.stages, v) for v in np.split(step.v, count, 1)]
            read = evolution.read_transposed(self.observation, 0, weights)
            by_start[:, evolution.rows] = np.split(step.by_start + read, count)
        if self._start_has_parameter:
            gradients -= for_each(self.initial.coupling_transposed, self.initial.solve(by_start, transposed=True))
            gradients += sum(self.initial.through_boundary(row, by_start[:, row]) for row in range(len(self.u)))
        return gradients, None

    @property
    def adjoint_count(self) -> int:
        return sum(len(group.probes.functionals) for group in self.level.schedule.groups)

    def _rows(self) -> Array:
        """One sweep backwards carries the adjoints of many probes, each from its own time on, for a whole group."""
        level, schedule = self.level, self.level.schedule
        if schedule.jacobian is not None:
            return schedule.jacobian.copy()
        rows = np.zeros((len(self.reading_slope), len(self.q)))
        for evolution in self.evolutions:
            probes = evolution.schedule.probes
            count = level.context.rows_in_budget(
                VECTORS_PER_PROBE * level.state_dofs + 12 * len(evolution.rows) * level.parameter.count
            )
            for first in range(0, len(probes.functionals), count):
                gradients = self._probe_gradients(evolution, chosen := slice(first, first + count))
                for combination, own in zip(probes.combinations, gradients, strict=True):
                    touched = np.unique(combination[:, chosen].indices)
                    rows[touched] += combination[:, chosen].tocsr()[touched] @ own
        if not level.pde.quantities and all(equation.affine for _, equation in level.distinct_equations):
            schedule.jacobian = rows.copy()
        return rows

    def _probe_gradients(self, evolution: Evolution, chosen: slice) -> Array:
        """By state and probe."""
        probes = evolution.schedule.probes
        last, in_time = probes.last_nodes[chosen], probes.in_time[chosen].toarray()
        loads = self.observation.functionals[probes.functionals[chosen]].tocoo()
        by_state, gradients = np.zeros(loads.shape), np.zeros((len(evolution.rows), len(last), len(self.q)))
        for stages in evolution.trajectory.backward(last[0]):
            node = stages.step.number + 1
            begun = np.count_nonzero(last >= node)
            by_state[loads.row, loads.col] += in_time[loads.row, node] * loads.data
            v, by_state[:begun] = evolution.stepper.adjoint(stages, by_state[:begun])
            if evolution.coupling:
                gradients[:, :begun] -= evolution.coupling.pairs(stages, v)
        if self._start_has_parameter:
            by_state[loads.row, loads.col] += in_time[loads.row, 0] * loads.data
            gradients += [self.initial.gradients(state, by_state) for state in evolution.rows]
        return gradients
