"""Error estimates for a time-dependent PDE, in two parts: one by cell, and one by time step.

The part in space is the change of a quantity under one more degree, at the same time steps. That in time is its change
under halved steps, in the same spaces. Adjoint sweeps tell where each arises.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import numpy as np
from mpi4py import MPI

from ..forward.solution import solve_state
from ..forward.transient import Evolution, TransientState
from ..method.time_grid import STAGES, TimeGrid
from ..parallel import Array, reduced
from ..step.gauss_newton import Step, StepProblem
from .enrichment import Enrichment, Estimate, summing_to, total_of
from .estimators import mean
from .knots import in_proportion, knot_errors
from .priors import PriorResiduals


class TransientEstimator:
    """A state beside the `enriched` one and the `halved` one, at the same parameter."""

    def __init__(self, plain: TransientState, enrichment: Enrichment, enriched: TransientState | None = None) -> None:
        self.plain, self.enrichment = plain, enrichment
        self.context, self.comm = plain.level.context, plain.level.comm
        if enriched is None:
            q, u = enrichment.parameters.up(plain.q), enrichment.states.up(plain.u)
            enriched = TransientState.solved(enrichment.level, q, u).observable()
        own = plain.level.times is enrichment.plain.times  # a reference state may have had to shorten some steps
        halved = enrichment.in_time if own else plain.level.with_times(plain.level.schedule.grid.divided(2))
        self.enriched, self.halved = enriched, plain.with_times_of(halved)

    @property
    def prediction(self) -> Array:
        """With both errors removed, as are the residuals."""
        return self.enriched.prediction + self.halved.prediction - self.plain.prediction

    @property
    def residuals(self) -> Array:
        return self.enriched.residuals + self.error_in_time

    @property
    def error_in_time(self) -> Array:
        """Of each residual."""
        return self.halved.residuals - self.plain.residuals

    @cached_property
    def eta3(self) -> Estimate:
        return self.weighted(mean(map(self.context.discrepancy.gradient, (self.plain.residuals, self.residuals))))

    def weighted(self, by_residuals: Array) -> Estimate:
        """The error in this sum of the residuals."""
        cells, steps = self._cells(by_residuals), self._steps(by_residuals)
        if self.context.problem.data.reference is not None:
            reference = TransientEstimator(self.plain.reference, self.enrichment, self.enriched.reference)
            cells, steps = cells - reference._cells(by_residuals), steps - reference._steps(by_residuals)
        in_space = by_residuals @ (self.enriched.residuals - self.plain.residuals)
        return Estimate.of("eta3", summing_to(in_space, cells, self.comm), self.comm, steps)

    def _cells(self, by_residuals: Array) -> Array:
        """The plain stages' residuals in the enriched space, weighted by the enriched adjoint stages."""
        spaces, rich, start = self.enrichment.states, self.enriched, self.enriched.initial
        weights = mean(own.by_readings(by_residuals) for own in (self.plain, rich))
        products: Array | float = 0.0
        by_start, fixed = np.zeros_like(rich.u), np.array([equation.fixed for equation in rich.level.equations])

        def embedded(plain: Array, enriched: Array, rows: list[int] | slice) -> Array:
            return np.where(fixed[rows], enriched, spaces.up(plain))

        for own, plain in zip(rich.evolutions, self.plain.evolutions, strict=True):
            coarse = next(backward := plain.trajectory.backward())
            for step in own.adjoint_steps(rich.observation, weights):
                while coarse.step.times[0] > step.stages.step.times[0]:
                    if (earlier := next(backward, None)) is None:
                        break
                    coarse = earlier
                if coarse.step.times[0] != step.stages.step.times[0]:  # only one of the two has had to shorten it
                    continue
                first = embedded(coarse.start, step.stages.start, own.rows)
                stages = replace(step.stages, start=first, values=embedded(coarse.values, step.stages.values, own.rows))
                residuals = np.concatenate([own.stepper.residuals(stages, stage) for stage in range(STAGES)])
                products += spaces.products(residuals, np.concatenate(step.v * ~fixed[own.rows]))
            by_start[own.rows] = step.by_start + own.schedule.read_transposed(rich.observation, 0, weights)
        residuals = start.at(embedded(self.plain.u, rich.u, slice(None))).equation_residuals()
        return -spaces.in_cells(products + spaces.products(residuals, start.solve(by_start, transposed=True)))

    def _steps(self, by_residuals: Array) -> Array:
        """What each step adds to the error at the nodes, weighted by the adjoint, and its error of interpolation."""
        plain, grid = self.plain, self.plain.level.schedule.grid
        weights = mean(own.by_readings(by_residuals) for own in (plain, self.halved))
        steps, at_nodes = np.zeros(len(grid)), np.zeros(len(weights))
        for own, halved in zip(plain.evolutions, self.halved.evolutions, strict=True):
            for step, (start, end) in zip(
                own.adjoint_steps(plain.observation, weights), _across(halved, grid), strict=True
            ):
                before, after, number = start - step.stages.start, end - step.stages.end, step.stages.step.number
                steps[number] += np.vdot(step.by_end, after) - np.vdot(step.by_start, before)
                at_nodes += own.schedule.read(plain.observation, number + 1, after)
        between = weights * (self.halved.readings - plain.readings - reduced(self.comm, at_nodes))
        times, shares = np.append(grid.nodes[1:], self.context.problem.data.times), reduced(self.comm, steps)
        common = self.enrichment.plain.schedule.grid
        return np.bincount(common.steps_at(times), np.append(shares, between), len(common))


def _across(finer: Evolution, grid: TimeGrid) -> Iterator[tuple[Array, Array]]:
    """Its states at the start and the end of each step of a coarser grid, the last first."""
    for _, parts in groupby(finer.trajectory.backward(), lambda own: grid.steps_at(own.step.times[0])):
        last, *others = parts
        yield others[-1].start, last.end


class TransientStepEstimator:
    """A step beside the enriched step from the same parameter, at the same beta.

    A step's readings are nearly those of the state that it leads to, so the errors arise where that state's do.
    `ahead` is its estimator.
    """

    def __init__(self, step: Step, old: TransientEstimator, enriched: StepProblem, ahead: TransientEstimator) -> None:
        self.plain, self.old, self._prior, self._ahead = step, old, enriched.prior, ahead
        self._p = old.enrichment.parameters.up(step.p)
        self.enriched = enriched.solve_beside(step, self._p)

    @cached_property
    def eta1(self) -> Estimate:
        """The parameter's own part is the penalty on what only the enriched space can hold of it."""
        parameters, gradient, p = self.old.enrichment.parameters, self._prior.gradient, self.enriched.p
        plain = PriorResiduals(self.plain.problem.prior, self._prior, parameters, self.plain.p)
        own = parameters.spread(plain.gradient - gradient(p), parameters.beyond_plain(p - self._p)) + plain.cells(p)
        difference = self.enriched.I1 - self.plain.I1
        return self._estimate(
            "eta1", difference, self.plain.problem.objective(*self._halved) - self.plain.I1, own / (2 * self.plain.beta)
        )

    @cached_property
    def eta2(self) -> Estimate:
        return self._estimate(
            "eta2",
            self.enriched.I2 - self.plain.I2,
            self.old.context.discrepancy.value(self._halved[1]) - self.plain.I2,
        )

    @cached_property
    def eta_dI2(self) -> Estimate:
        """It has no part in time: the slope needs a digit only, and the misfit asks more of the steps."""
        knots = self._knots(difference := self.enriched.dI2_dbeta - self.plain.dI2_dbeta)
        cells = summing_to(difference - total_of(knots), np.abs(self.eta1.cells), self.old.comm)
        return Estimate.of("eta_dI2", cells, self.old.comm, knots=knots)

    @cached_property
    def _knot_errors(self) -> dict[str, Array]:
        return knot_errors(self.plain, self.enriched, self._p)

    def _knots(self, difference: float) -> dict[str, Array]:
        return in_proportion(self._knot_errors, difference, self.enriched.I1 - self.plain.I1)

    def eta4(self, new: TransientEstimator, length: float = 1.0) -> Estimate:
        """`new` belongs to the parameter after a step of this length."""
        q = self.old.enriched.q + length * (self.enriched.q - self.old.enriched.q)
        in_space = solve_state(self.old.enrichment.level, q, new.enriched.u).misfit - new.plain.misfit
        return Estimate.of("eta4", summing_to(in_space, new.eta3.cells, new.comm), new.comm, new.eta3.steps)

    @cached_property
    def _halved(self) -> tuple[Array, Array]:
        """p and the residuals of the step under halved time steps, by one Newton iteration from the plain one."""
        step, gradient = self.plain, self.old.context.loss.gradient
        residuals = step.residuals + self._ahead.error_in_time
        change = step.solve_again(0 * step.p, gradient(step.residuals) - gradient(residuals), rtol=1e-3)
        choices = (step.p + change.q, residuals + change.image), (step.p, residuals)
        return min(choices, key=lambda choice: step.problem.objective(*choice))

    def _estimate(self, name: str, in_space: float, in_time: float, own: Array | float = 0.0) -> Estimate:
        pattern, comm = self._ahead.eta3, self.old.comm
        assert pattern.steps is not None
        share = min(self.plain.I2 / (self._ahead.plain.misfit or 1.0), 1.0) ** 0.5  # its weights are the residuals
        grid, ahead = (own.plain.level.schedule.grid for own in (self.old, self._ahead))  # the latter may be finer
        steps = np.bincount(grid.steps_at(ahead.nodes[1:]), share * pattern.steps, len(grid))
        steps = summing_to(in_time, steps, MPI.COMM_SELF)
        knots = self._knot_errors if name == "eta1" else self._knots(in_space)
        cells = summing_to(in_space - total_of(knots), own + share * pattern.cells, comm)
        return Estimate.of(name, cells, comm, steps, knots)
