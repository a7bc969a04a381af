"""One time step for a group of states, with its exact linearisation and the adjoint of that."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..errors import SolveError
from ..linalg import snes
from ..linalg.algebra import Operator
from ..linalg.linear import LinearSolver
from ..linalg.options import has_options
from ..method.time_grid import FROM_STAGES, FROM_START, STAGES
from ..parallel import Array, largest
from .level import Level
from .schedule import TimeStep
from .stage import StageEquation

# Of solver.memory_mb, for the factorisations at one parameter. Two parameters are alive at a time.
FACTOR_SHARES = {"plain": 1 / 12, "enriched": 1 / 4, "check": 1 / 8}
BYTES_PER_ENTRY = {1: 25, 2: 45, 3: 200}  # of a matrix with its factor, by dimension: a rough guess at the fill
SETTLED, ROUNDING = 1e-9, 1e-6  # of the state: Newton's last correction, and one that may fail to shrink
OF_THE_CHANGE = 1e-7  # the error that may be left, as a share of how far the state moves in a stage
FAST_ENOUGH = 0.25  # a matrix serves Newton's method for as long as the corrections shrink by this factor
MOST_ITERATIONS, SHORTEST = 30, 1e-2  # the latter of a correction


@dataclass(frozen=True)
class Stages:
    """The states at the `start` of a step, and their `values` by stage."""

    step: TimeStep
    start: Array
    values: Array

    @property
    def end(self) -> Array:
        return self.values[-1]

    def base(self, stage: int, rows: int | slice = slice(None)) -> Array:
        """It needs only the earlier stages."""
        earlier = (FROM_STAGES[stage, i] * self.values[i, rows] for i in range(stage))
        return sum(earlier, FROM_START[stage] * self.start[rows])

    def rate(self, stage: int, rows: int | slice = slice(None)) -> Array:
        return self.step.shift * (self.values[stage, rows] - self.base(stage, rows))

    def rates(self) -> Array:
        return np.array([self.rate(stage) for stage in range(STAGES)])


class Stepper:
    """For any equation. Its matrices change from stage to stage, and are kept as far as memory allows."""

    def __init__(self, level: Level, group: list[int], q: Array) -> None:
        self._level, self._state, self.q, self.positive = level, group[0], q, True
        self.equations: list[StageEquation] = [level.equations[state] for state in group]  # type: ignore[misc]
        self._fixed, self._nullspace = self.equations[0].fixed, level.nullspace(group[0])
        self._kept: dict[Hashable, Any] = {}
        self._newton: tuple[float, LinearSolver] | None = None  # the latest, with its shift
        self._rate: Array | None = None  # that of the latest stage

    def advance(self, step: TimeStep, start: Array) -> Stages:
        """Raises SolveError."""
        self._level.context.ledger.safe_point(self._level.comm)
        stages = Stages(step, start, np.empty((STAGES, *start.shape)))
        if not step.number:
            self._rate = None
        for stage, time in enumerate(step.times):
            stages.values[stage] = stages.values[stage - 1] if stage else start
            for equation, values in zip(self.equations, stages.values[stage], strict=True):
                values[self._fixed] = equation.boundary_values(time, self.q)
            if self.equations[0].linear:
                stages.values[stage] -= self._matrices(stages, stage)[0].solve(self.residuals(stages, stage))
            else:
                stages.values[stage, 0] = self._solved(stages, stage)
        return stages

    def linearised(self, stages: Stages, w: Array, loads: Array | None) -> Array:
        """The change at the step's end, for the change w at its start and these changes of the stages' residuals."""
        self._level.context.ledger.safe_point(self._level.comm)
        changes = Stages(stages.step, w, np.empty((STAGES, *w.shape)))
        for stage in range(STAGES):
            solver, mass = self._matrices(stages, stage)
            load = stages.step.shift * mass(changes.base(stage))
            changes.values[stage] = solver.solve(load if loads is None else load - loads[stage])
            if loads is not None and self.equations[0].boundary.unknowns:
                changes.values[stage][:, self._fixed] = -loads[stage][:, self._fixed]
        return changes.end

    def adjoint(self, stages: Stages, gradients: Array) -> tuple[Array, Array]:
        """From rows of gradients by the step's end: the adjoint stages, and the gradients by its start."""
        self._level.context.ledger.safe_point(self._level.comm)
        v, by_base = np.empty((2, STAGES, *gradients.shape))
        for stage in reversed(range(STAGES)):
            solver, mass = self._matrices(stages, stage)
            later = slice(stage + 1, None)
            load = gradients if stage == STAGES - 1 else np.tensordot(FROM_STAGES[later, stage], by_base[later], 1)
            v[stage] = solver.solve(load, transposed=True)
            by_base[stage] = mass.transposed(v[stage])
            by_base[stage] *= stages.step.shift
            if self.equations[0].boundary.unknowns:  # whose equations u - g = 0 have multipliers too
                v[stage][:, self._fixed] = load[:, self._fixed]
        return v, np.tensordot(FROM_START, by_base, 1)

    def residuals(self, stages: Stages, stage: int) -> Array:
        return self._admissible(self._form_values(stages, stage) - stages.step.loads(stage))

    def at_stage(self, stages: Stages, stage: int, row: int) -> StageEquation:
        """The equation of one of the states, set to this stage."""
        return self.equations[row].at(stages.step.times[stage], stages.rate(stage, row), stages.step.shift)

    def _form_values(self, stages: Stages, stage: int) -> Array:
        values = enumerate(stages.values[stage])
        return np.array([self.at_stage(stages, stage, row).residual(self.q, u) for row, u in values])

    def _admissible(self, loads: Array) -> Array:
        loads[..., self._fixed] = 0
        return loads if self._nullspace is None else self._nullspace.compatible(loads)

    def _matrices(self, stages: Stages, stage: int) -> tuple[LinearSolver, Operator]:
        """The inverse of K + shift M, and M."""

        def assembled() -> tuple[LinearSolver, Operator]:
            equation, u = self.at_stage(stages, stage, 0), stages.values[stage, 0]
            return self._solver(equation.state_jacobian(self.q, u)), equation.mass(self.q, u)

        return self._cached((stages.step.times[stage], stages.step.shift), assembled)

    def _solver(self, matrix: Operator) -> LinearSolver:
        solver = self._level.solvers.of(self._state, matrix)
        self.positive &= bool(solver.matrix.positive)
        return solver

    def _cached(self, key: Hashable, make: Callable[[], tuple[LinearSolver, Operator]]) -> Any:
        """A full cache gives up its newest entry: sweeps run to and fro, so the oldest are needed again as soon."""
        if key not in self._kept:
            if self._kept and len(self._kept) >= self._capacity:
                self._kept.popitem()
                PETSc.garbage_cleanup(self._level.comm)
            self._kept[key] = make()
        return self._kept[key]

    @cached_property
    def _capacity(self) -> int:
        level, solver = self._level, next(iter(self._kept.values()))[0]
        entries = solver.operator.matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] * (
            2 - solver.matrix.symmetric
        )
        numbers = entries * BYTES_PER_ENTRY[level.mesh.geometric_dimension] / 8
        numbers *= level.solvers.strategy.teams.count if level.solvers.strategy.teams and solver.in_teams else 1
        return level.context.rows_in_budget(int(numbers * len(level.groups) / FACTOR_SHARES[level.pde.role]))

    def _solved(self, stages: Stages, stage: int) -> Array:
        """A nonlinear stage, from the guess that it holds."""
        step, base, u = stages.step, stages.base(stage)[0], stages.values[stage, 0]
        solved = self._by_snes if self._has_options else self._iterated
        rate, self._rate = self._rate, None
        u = solved(step.times[stage], step.shift, base, step.loads(stage)[0], u, rate)
        self._rate = step.shift * (u - base)
        return u

    @cached_property
    def _has_options(self) -> bool:
        return has_options(snes.PREFIX)

    def _by_snes(self, time: float, shift: float, base: Array, load: Array, u: Array, _: Array | None) -> Array:
        """For a user's options, which are meant for PETSc's solver. That keeps no matrix from stage to stage."""

        def at(u: Array) -> StageEquation:
            return self.equations[0].at(time, shift * (u - base), shift)

        def solver_at(u: Array) -> LinearSolver:
            self._newton = shift, self._level.solvers.of(self._state, at(u).state_jacobian(self.q, u))
            return self._newton[1]

        u = snes.solved_by_snes(
            self._level.comm, lambda u: self._admissible(at(u).residual(self.q, u) - load), solver_at, u
        )
        PETSc.garbage_cleanup(self._level.comm)
        self.positive &= bool(self._newton is None or self._newton[1].matrix.positive)
        return u

    @np.errstate(all="ignore")
    def _iterated(self, time: float, shift: float, base: Array, load: Array, u: Array, rate: Array | None) -> Array:
        """Newton's method, damped by Deuflhard's test that the next correction is smaller. It starts from where the
        last `rate` leads, unless that proves no better than u."""
        equation, comm = self.equations[0], self._level.comm
        failure = SolveError(f"Newton's method for the state does not settle at t = {time:.6g}")

        def correction(u: Array, fresh: bool) -> tuple[Array, float]:
            equation.at(time, shift * (u - base), shift)
            if fresh:
                self._newton = shift, self._level.solvers.of(self._state, equation.state_jacobian(self.q, u))
                PETSc.garbage_cleanup(comm)
            assert self._newton is not None
            change = self._newton[1].solve(self._admissible(equation.residual(self.q, u) - load))
            return change, largest(comm, change)

        fresh, length = self._newton is None or self._newton[0] != shift, 1.0
        size, rest = np.inf, 1.0  # `rest` is the error that a correction leaves, over its size
        if rate is not None:
            ahead = np.where(self._fixed, u, base + rate / shift)
            with suppress(SolveError):
                change, size = correction(ahead, fresh)
        if rate is not None and size <= largest(comm, ahead - u):
            u = ahead
        else:
            change, size = correction(u, fresh)
        for _ in range(MOST_ITERATIONS):
            scale, moved = max(largest(comm, u), largest(comm, base)), largest(comm, u - base)
            if size <= SETTLED * scale or rest * size <= OF_THE_CHANGE * moved:
                break
            trial, left = u - length * change, np.inf
            with suppress(SolveError):
                following, left = correction(trial, False)
            if length == 1 and left <= FAST_ENOUGH * size:
                u, change, size, fresh, rest = trial, following, left, False, left / (size - left)
            elif (gains := left <= (1 - length / 4) * size) or not fresh:
                u, fresh, length = trial if gains else u, True, min(2 * length, 1.0)
                rest = 1.0
                change, size = correction(u, True)
            elif size <= ROUNDING * scale:
                break
            elif (length := length / 2) < SHORTEST:
                raise failure
        else:
            raise failure
        self.positive &= bool(self._newton and self._newton[1].matrix.positive)
        return u - change


class InvariantStepper(Stepper):
    """For a linear equation whose matrices do not change in time. Steps of one length share a factorisation."""

    def __init__(self, level: Level, group: list[int], q: Array, same_matrices: "InvariantStepper | None") -> None:
        super().__init__(level, group, q)
        self._rest = rest = np.zeros(len(self._fixed))
        if same_matrices is None:
            equation = self.equations[0].at(level.context.problem.start, rest)
            self._stiffness: Operator = equation.state_jacobian(q, rest)
            self._mass: Operator = equation.mass(q, rest)
        else:
            self._stiffness, self._mass, self._kept = same_matrices._stiffness, same_matrices._mass, same_matrices._kept
            self.positive = same_matrices.positive
        self._constant_sources: dict[StageEquation, Array] = {}

    def _form_values(self, stages: Stages, stage: int) -> Array:
        values, time = self._stiffness(stages.values[stage]) + self._mass(stages.rate(stage)), stages.step.times[stage]
        for equation, row in zip(self.equations, values, strict=True):
            if equation.has_source:
                row += self._source(equation, time)
        return values

    def _source(self, equation: StageEquation, time: float) -> Array:
        if equation.form_has_time or equation not in self._constant_sources:
            self._constant_sources[equation] = equation.at(time, self._rest).residual(self.q, self._rest)
        return self._constant_sources[equation]

    def _matrices(self, stages: Stages, stage: int) -> tuple[LinearSolver, Operator]:
        def combined() -> tuple[LinearSolver, Operator]:
            matrix = self._stiffness.matrix.copy()
            matrix.axpy(stages.step.shift, self._mass.matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            return self._solver(Operator(matrix)), self._mass

        return self._cached(stages.step.shift, combined)


def stepper_for(level: Level, group: list[int], q: Array) -> Stepper:
    equation: StageEquation = level.equations[group[0]]  # type: ignore[assignment]
    if not equation.invariant:
        return Stepper(level, group, q)
    stepper = InvariantStepper(level, group, q, level.solvers.constant_in_time.get(group[0]))
    if not equation.operator_has_parameter:
        level.solvers.constant_in_time.setdefault(group[0], stepper)
    return stepper
