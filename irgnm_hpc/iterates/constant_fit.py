"""The constants that, added to the parameters, fit the data best, or the reference where there is one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import SolveError
from ..forward.level import Level
from ..forward.solution import solve_state
from ..forward.state import State
from ..parallel import Array, reduced

SOLVABLE_GUESSES = (1.0, 10.0, -10.0, -1.0, 30.0, -30.0, 1e3, 1e6)  # for a logarithm, or a coefficient itself
PLATEAU_PROBES = (3.0, 7.0, 14.0, 21.0, 28.0, 42.0)  # either way; for a logarithm, three orders of magnitude apart
PLATEAU = 0.1  # of the residuals: where a unit change of the constant moves them by less, its slope is no guide
SAME_FIT = 0.01  # of the change that a step makes in the residuals: a shorter step that is this close does as well
FADED = 0.1  # of the sensitivity before a step: if less is left after it, the step may have overshot
MOST_HALVINGS = 200  # a Gauss-Newton step for a logarithm can be too long by as many orders as its start is off
MOST_DIAGONALS = 4  # directions in which several constants are probed together
MOST_ROUNDS, SETTLED = 12, 0.05  # over several constants, until a round gains less than this share of the misfit


def less_offsets(state: State, residuals: Array) -> Array:
    """Without what the readings' offsets can explain, if those are fitted."""
    if (offsets := state.level.parameter.offsets) is None:
        return residuals
    return residuals - state.reading_slope * offsets.best_for(residuals, state.reading_slope)[offsets.numbers]


def raw_residuals(state: State) -> Array:
    """Against the reference, where there is one."""
    data, comparison = state.level.context.problem.data, state.level.context.comparison
    return comparison.residuals(state.prediction, data.values if data.reference is None else data.reference)


@dataclass(frozen=True, eq=False)
class ConstantTrial:
    constant: float
    state: State
    direction: Array

    @cached_property
    def residuals(self) -> Array:
        return less_offsets(self.state, raw_residuals(self.state))

    @cached_property
    def misfit(self) -> float:
        with np.errstate(over="ignore"):
            return self.state.level.context.loss.value(self.residuals)

    @cached_property
    def change(self) -> Array:
        """The plain residuals' derivative by the constant."""
        return less_offsets(self.state, self.state.whitening.undone(self.state.derivative(self.direction)))

    @property
    def sensitivity(self) -> float:
        return float(np.hypot.reduce(self.change))

    def distance(self, other: "ConstantTrial") -> float:
        return float(np.hypot.reduce(self.residuals - other.residuals))

    @property
    def on_plateau(self) -> bool:
        return self.sensitivity < PLATEAU * float(np.hypot.reduce(self.residuals))


class ConstantFit:
    """Gauss-Newton in the one unknown c, for the parameter `base` + c `direction`."""

    def __init__(self, level: Level, base: Array, direction: Array) -> None:
        self._level, self._base, self._direction, moving = level, base, direction, direction != 0
        ends = (level.parameter.bounds - base)[:, moving] / direction[moving]  # beyond them all, no entry moves
        self._lowest = reduced(level.comm, ends.min(initial=np.inf), MPI.MIN)
        self._highest = reduced(level.comm, ends.max(initial=-np.inf), MPI.MAX)

    def at(self, constant: float, near: ConstantTrial | None = None) -> ConstantTrial:
        """Raises SolveError."""
        constant = self._clipped(constant)
        q = self._level.parameter.within_bounds(self._base + constant * self._direction)
        guess = None if near is None or self._level.linear else near.state.u
        return ConstantTrial(constant, solve_state(self._level, q, guess), self._direction)

    def solvable(self) -> ConstantTrial | None:
        """Any constant but 0 at which the PDE can be solved."""
        for constant in dict.fromkeys(map(self._clipped, SOLVABLE_GUESSES)):
            with suppress(SolveError):
                return self.at(constant)
        return None

    def best(self, start: ConstantTrial, tolerance: float) -> ConstantTrial:
        """Stops where less than the share `tolerance` of the misfit is left to gain."""
        found = self.descend(start, tolerance)
        if not found.on_plateau:
            return found
        probed = found
        for offset in (sign * size for size in PLATEAU_PROBES for sign in (1, -1)):
            probed = self._better(found.constant + offset, probed) or probed
        probed = found if probed is found else self.descend(probed, tolerance)
        return probed if probed.misfit < 0.99 * found.misfit else found

    def _clipped(self, constant: float) -> float:
        return float(np.clip(constant, self._lowest, self._highest))

    def _better(self, constant: float, than: ConstantTrial) -> ConstantTrial | None:
        with suppress(SolveError), np.errstate(all="ignore"):
            trial = self.at(constant, than)
            sound = trial.state.positive or not than.state.positive  # a negative coefficient may fit, on one mesh
            if sound and trial.misfit < than.misfit and np.isfinite(trial.sensitivity):
                return trial
        return None

    def descend(self, current: ConstantTrial, tolerance: float) -> ConstantTrial:
        loss = self._level.context.loss
        for _ in range(100):
            residuals, change = current.residuals, current.change
            if current.sensitivity <= 1e-9 * self._rounding_scale(current):
                break
            slope = loss.gradient(residuals) @ change
            step = -slope / (loss.curvature(residuals, 0 * residuals) @ change**2 or np.inf)
            step = self._clipped(current.constant + step) - current.constant
            if not -slope * step > tolerance * current.misfit or (new := self._along(current, step)) is None:
                break
            fading = new.misfit > (1 - tolerance) * current.misfit and new.sensitivity < current.sensitivity
            current = new
            if fading:  # the best constant is infinite, and nearly all of its gain is in hand
                break
        return current

    def _rounding_scale(self, trial: ConstantTrial) -> float:
        """The sensitivity if the constant scaled the readings. Where it cancels, rounding leaves a share of that."""
        level = self._level
        if not any(equation.operator_has_parameter for equation in level.equations):
            return 0.0
        size = max(reduced(level.comm, np.abs(trial.state.q[self._direction != 0]).max(initial=0.0), MPI.MAX), 1.0)
        return float(np.hypot.reduce(trial.state.reading_slope * trial.state.readings)) / size

    def _along(self, start: ConstantTrial, step: float) -> ConstantTrial | None:
        """Halve the step until it gains, and then for as long as that gains more or changes nothing.

        A step for a logarithm can end far out on a plateau, where the coefficient has ceased to matter.
        """
        best = start
        for halvings in range(MOST_HALVINGS):
            constant = start.constant + step / 2**halvings
            trial = self._better(constant, start)
            if trial and (trial.misfit < best.misfit or trial.distance(best) < SAME_FIT * start.distance(best)):
                best = trial
            elif best is not start or constant == start.constant:
                break
            if not halvings and best.misfit < 0.5 * start.misfit and best.sensitivity > FADED * start.sensitivity:
                break
        return None if best is start else best


def best_constants(start: ConstantTrial, directions: Array, tolerance: float) -> tuple[Array, State]:
    """One for each row of `directions`, to be added to the start, and the state there.

    Joint steps come first, since one constant alone may run off to infinity to make up for another. Where they fail,
    each is fitted in turn, since each may lie on a plateau of its own.
    """
    constants, state = np.zeros(len(directions)), start.state

    def move(weights: Array, search: Callable[[ConstantFit, ConstantTrial, float], ConstantTrial]) -> None:
        nonlocal state
        fit = ConstantFit(state.level, state.q, direction := weights @ directions)
        trial = search(fit, ConstantTrial(0.0, state, direction), tolerance)
        constants[:], state = constants + trial.constant * weights, trial.state

    def trials() -> list[ConstantTrial]:
        return [ConstantTrial(0.0, state, own) for own in directions]

    def step_jointly(here: list[ConstantTrial], held: Any = False) -> None:
        sizes = np.where(held, np.inf, [trial.sensitivity or np.inf for trial in here])
        columns = np.transpose([trial.change for trial in here]) / sizes
        if (weights := np.linalg.lstsq(columns, -here[0].residuals, rcond=1e-4)[0] / sizes).any():
            move(weights / np.abs(weights).max(), ConstantFit.descend)

    if len(directions) == 1:
        move(np.ones(1), ConstantFit.best)
        return constants, state
    for _ in range(MOST_ROUNDS):
        enough = (1 - SETTLED) * (here := trials())[0].misfit
        step_jointly(here, held=[trial.on_plateau for trial in here])
        if trials()[0].misfit < enough:
            continue
        for weights in np.eye(len(directions)):
            move(weights, ConstantFit.best)
        here = trials()
        if all(trial.on_plateau for trial in here):  # as when each of two huge coefficients holds the state at zero
            for signs in islice(product((1.0, -1.0), repeat=len(directions) - 1), MOST_DIAGONALS):
                move(np.array([1.0, *signs]), ConstantFit.best)
        else:
            step_jointly(here)
        if trials()[0].misfit >= enough:
            break
    return constants, state
