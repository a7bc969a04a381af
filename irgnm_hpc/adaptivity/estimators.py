"""Dual-weighted residual estimators of the errors in I1 to I4, with weights from one degree higher.

Each goal J depends on the state u_old and on the step x = (p, w, v), which solves G(u_old, x) = 0. With y the
solution of the enriched KKT system for J's gradient in x, and y_old that of the adjoint PDE for J_u - y G_u,

    J - J_h  =  -y G(u_h, x_h) - y_old A(q_old, u_h)

up to terms of third order. Gradients are means of their plain and enriched values, which keeps the term of J that
is quadratic in the error: that one dominates once the fit is tight.
"""

import operator
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..forward.steady import SteadyState, admissible_loads, lifted
from ..parallel import Array
from ..step.gauss_newton import KKTVector, Step, StepProblem
from .enrichment import Enrichment, Estimate, summing_to, total_of
from .knots import in_proportion, knot_errors
from .priors import PriorResiduals


class StateEstimator:
    """A state beside the enriched state at the same parameter."""

    def __init__(self, plain: SteadyState, enrichment: Enrichment, enriched: SteadyState | None = None) -> None:
        self.plain, self.enrichment = plain, enrichment
        self.context, self.comm = plain.level.context, plain.level.comm
        u = enrichment.states.up(plain.u)
        if enriched is None:
            q, beneath = enrichment.parameters.up(plain.q), plain.as_plain_level(enrichment.states.up)
            enriched = SteadyState.solved(enrichment.level, q, u, plain=beneath).observable()
        self.enriched = enriched
        self.embedded = self.enriched.at(u)

    @property
    def prediction(self) -> Array:
        """The best at hand, as are the residuals."""
        return self.enriched.prediction

    @property
    def residuals(self) -> Array:
        return self.enriched.residuals

    def weighted(self, by_residuals: Array) -> Estimate:
        """The error in this sum of the residuals."""
        return self.estimate("eta3", self.cells(by_residuals), by_residuals @ (self.residuals - self.plain.residuals))

    @cached_property
    def eta3(self) -> Estimate:
        slope = mean(self.context.discrepancy.gradient(state.residuals) for state in (self.plain, self.enriched))
        return self.estimate("eta3", self.cells(slope), self.enriched.misfit - self.plain.misfit)

    def estimate(self, name: str, cells: Array, difference: float, knots: Mapping[str, Array] = {}) -> Estimate:
        """The cells lack the curvature of quantities, and the terms of third order, which are not small where S or R
        has kinks. The sum of all that is known, and is shared out."""
        matern = any("matern" in own.kinds for own in self.context.problem.penalties)
        complete = self.context.quadratic and not (self.context.plan.quantities or matern)
        cells = cells if complete else summing_to(difference - total_of(knots), cells, self.comm)
        return Estimate.of(name, cells, self.comm, knots=knots)

    def cells(self, by_residuals: Array, by_readings: Array | float = 0.0, load: Array | None = None) -> Array:
        """The error that this state, and the reference state if there is one, put into a goal with these gradients."""
        cells = self._own_cells(by_residuals, by_readings, load)
        if self.context.problem.data.reference is not None:
            cells -= self._reference._own_cells(by_residuals, 0.0, None)
        return cells

    @cached_property
    def _reference(self) -> "StateEstimator":
        return StateEstimator(self.plain.reference, self.enrichment, self.enriched.reference)

    def _own_cells(self, by_residuals: Array, by_readings: Array | float, load: Array | None) -> Array:
        level, spaces = self.enrichment.level, self.enrichment.states
        weights = mean(own.by_readings(by_residuals) for own in (self.plain, self.enriched)) + by_readings
        if load is None and not level.driven:
            return -spaces.weigh(self._residual, self.enriched.adjoint_of_readings(weights), self._quadrature_errors)
        whole = self.enriched.observation.transposed(weights)
        if load is not None:
            whole += load
        lifting: Array | float = 0.0
        if level.driven:
            lifting += spaces.spread(whole, self._lifted.u - self.embedded.u)
        adjoint = (
            self.enriched.adjoint_of_readings(weights) if load is None else self.enriched.solve(whole, transposed=True)
        )
        del whole, load
        return lifting - spaces.weigh(self._residual, adjoint, self._quadrature_errors)

    def _quadrature_errors(self, weight: Array) -> Array:
        """Each cell's part of A(q, u)(weight), by the richer quadrature and known data, less that by the plain ones."""
        spaces = self.enrichment.states
        return spaces.gathered(self._lifted.cell_residuals(spaces.up(weight))) - self.plain.cell_residuals(weight)

    @cached_property
    def _lifted(self) -> SteadyState:
        """With the enriched Dirichlet values, so that the rest of the error vanishes on the boundary."""
        level = self.enrichment.level
        return self.enriched.at(lifted(level, self.enriched.q, self.embedded.u)) if level.driven else self.embedded

    @cached_property
    def _residual(self) -> Array:
        return self._lifted.equation_residuals()

    def second_order(self, x: KKTVector, y: KKTVector) -> Array:
        """The derivative by u_old of the PDE's part of y K x: the terms with A_uu and A_qu."""
        linear = self.enrichment.level.linear
        midway = self.enriched if linear else self.enriched.at((self.embedded.u + self.enriched.u) / 2)
        terms = midway.second_order(x.q, x.w, y.v)
        terms += midway.second_order(y.q, y.w, x.v)
        return terms

    @property
    def reading_curvature(self) -> Array:
        """C'', midway."""
        return (self.plain.reading_curvature + self.enriched.reading_curvature) / 2


class StepEstimator:
    """A step beside the enriched step from the same parameter, at the same beta."""

    def __init__(self, step: Step, old: StateEstimator, enriched: StepProblem) -> None:
        self.plain, self.old, self._accuracy, self._prior = step, old, enriched.accuracy, enriched.prior
        self._context, self._level = old.context, old.enrichment.level
        self.enriched = enriched.solve_beside(step, old.enrichment.parameters.up(step.p))

    @cached_property
    def _penalty(self) -> PriorResiduals:
        return PriorResiduals(self.plain.problem.prior, self._prior, self.old.enrichment.parameters, self.plain.p)

    @cached_property
    def _x(self) -> KKTVector:
        """The plain step in the enriched spaces. It is large, and only the cells' shares need it."""
        return self._embedded(self.plain.x, self.plain.change.q)

    @cached_property
    def eta1(self) -> Estimate:
        """I1 is the Lagrangian's value, so half the error itself is the weight and no KKT solve is needed."""
        x, change = self._x, KKTVector.of(self.enriched.change, self.enriched.state)
        weight = KKTVector((x.q - self.enriched.p) / 2, (x.w - change.w) / 2, (x.v + change.v) / -2)
        del change
        slope = mean(self._context.loss.gradient(step.residuals) for step in (self.plain, self.enriched))
        cells = self._cells(weight, slope) + self._penalty.cells(self.enriched.p) / (2 * self.plain.beta)
        return self.old.estimate("eta1", cells, self.enriched.I1 - self.plain.I1, self._knots)

    @cached_property
    def _knots(self) -> dict[str, Array]:
        return knot_errors(self.plain, self.enriched, self.old.enrichment.parameters.up(self.plain.p))

    def _estimate(self, name: str, cells: Array, difference: float) -> Estimate:
        knots = in_proportion(self._knots, difference, self.enriched.I1 - self.plain.I1)
        return self.old.estimate(name, cells, difference, knots)

    @cached_property
    def eta2(self) -> Estimate:
        slope = mean(self._context.discrepancy.gradient(step.residuals) for step in (self.plain, self.enriched))
        return self._estimate("eta2", self._goal_cells(0 * self._x.q, slope), self.enriched.I2 - self.plain.I2)

    @cached_property
    def eta_dI2(self) -> Estimate:
        """i' is -f K^-1 f / beta with f = R'(p) / beta: an energy, whose own solution gives its weight."""
        old, kkt, beta = self.old, self.enriched.kkt.system, self.plain.beta
        plain = self._embedded(KKTVector.of(self.plain.sensitivity, self.plain.state), self.plain.sensitivity.q)
        enriched = KKTVector.of(self.enriched.sensitivity, self.enriched.state)
        pull = (kkt.precision.exact(plain.q) - self._prior.gradient(self._x.q)) / beta
        residual = self._rows(pull, kkt.weights * old.embedded.observe(plain.w, plain.q), plain)
        readings = self._level.observation(plain.w) * self._level.observation(enriched.w)
        by_readings = (  # exact for independent errors, and small
            (old.plain.reading_slope + old.enriched.reading_slope) * old.reading_curvature * kkt.weights * readings
        )
        cells = self._weigh(residual, plain.plus(enriched, -1))
        cells += self._goal_cells(kkt.precision.exact(plain.q + enriched.q) / beta, 0 * readings)
        cells -= old.cells(0 * readings, by_readings, old.second_order(plain, enriched))
        return self._estimate("eta_dI2", -cells / beta, self.enriched.dI2_dbeta - self.plain.dI2_dbeta)

    def eta4(self, new: StateEstimator, length: float = 1.0) -> Estimate:
        """`new` belongs to the parameter after a step of this length. Its own error, plus that which q brings."""
        q = self.old.enriched.q + length * (self.enriched.q - self.old.enriched.q)
        exact = SteadyState.solved(self._level, q, new.enriched.u).observable()
        slope = mean(self._context.discrepancy.gradient(state.residuals) for state in (new.enriched, exact))
        load = self._level.observation.transposed(mean(own.by_readings(slope) for own in (new.enriched, exact)))
        midway = SteadyState(self._level, (q + new.enriched.q) / 2, (new.enriched.u + exact.u) / 2)
        gradient = -length * midway.coupling_transposed(midway.solve(load, transposed=True))
        parameters = self.old.enrichment.parameters
        prior_error = self._level.parameter.prior - parameters.up(self.plain.state.level.parameter.prior)
        cells = new.eta3.cells + self._goal_cells(gradient, 0 * slope) + parameters.spread(gradient, prior_error)
        return self.old.estimate("eta4", cells, exact.misfit - new.plain.misfit)

    def _goal_cells(self, by_parameter: Array, by_residuals: Array) -> Array:
        step = self.enriched
        weight = step.solve_again(by_parameter, by_residuals, rtol=self._accuracy**0.5 / 10)
        cells = self._cells(KKTVector.of(weight, step.state), by_residuals - step.kkt.system.weights * weight.image)
        return cells - self._penalty.cells(weight.q) / step.beta

    def _cells(self, weight: KKTVector, by_residuals: Array) -> Array:
        """`by_residuals` is the derivative of J - y G by the linearised residuals."""
        old, observation = self.old, self._level.observation
        slope = self._context.loss.gradient(self.plain.residuals)
        by_plain, slope = old.plain.whitening.transposed(np.array([by_residuals, slope]))
        by_readings = old.reading_curvature * (by_plain * observation(self._x.w) - slope * observation(weight.w))
        cells = old.cells(by_residuals, by_readings, -old.second_order(self._x._replace(q=self._dq), weight))
        return cells - self._weigh(self._residuals(), weight)

    @property
    def _dq(self) -> Array:
        return self._x.q - self.old.enriched.p

    def _residuals(self) -> Iterator[Array]:
        """G at the plain solution, tested in the enriched spaces."""
        pull, slope = self._penalty.gradient / self.plain.beta, self._context.loss.gradient(self.plain.residuals)
        return self._rows(pull, slope, self._x._replace(q=self._dq))

    def _rows(self, pull: Array, slope: Array, x: KKTVector) -> Iterator[Array]:
        """Of the KKT system, where the penalty and the misfit have these gradients. They are large, and come singly."""
        state = self.old.embedded
        yield pull + state.coupling_transposed(x.v) + state.direct_gradient(slope)
        yield admissible_loads(self._level, state.observe_transposed(slope) + state.apply(x.v, transposed=True))
        yield admissible_loads(self._level, state.coupling(x.q) + state.apply(x.w))

    def _weigh(self, residuals: Iterable[Array], weight: KKTVector) -> Array:
        states, parameters = self.old.enrichment.states, self.old.enrichment.parameters
        weighings: Any = parameters.weigh, states.weigh, states.weigh
        return np.sum(list(map(operator.call, weighings, residuals, weight)), axis=0)

    def _embedded(self, x: KKTVector, dq: Array) -> KKTVector:
        states, parameters = self.old.enrichment.states, self.old.enrichment.parameters
        w = states.up(x.w)
        if (
            self._level.has_unknown_boundary
        ):  # w leaves out a lift of the change there, which differs between the spaces
            w += states.up(self.old.plain.lifts(dq)) - self.old.embedded.lifts(parameters.up(dq))
        return KKTVector(parameters.up(x.q), w, states.up(x.v))


def mean(pair: Iterable[Array]) -> Array:
    first, second = pair
    return (first + second) / 2
