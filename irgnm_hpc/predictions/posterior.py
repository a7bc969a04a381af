"""The Gaussian model of the parameter at an iterate, as predictions and designs ask it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..forward.level import Level
from ..inversion.run import Run
from ..iterates.iterate import Discretisation, Iterate
from ..parallel import Array
from ..problem.problem import Problem
from ..step.gauss_newton import WORKING, Step
from ..step.laplace import Laplace
from ..step.linearisation import Answer
from ..step.prior import FREEDOM, Prior

STEP_ACCURACY = 1e-4  # that a step may leave of the objective, in units of the noise's variance: a hundredth of a std


@dataclass(frozen=True)
class Belief:
    """The density of q is exp(-(S + R / beta) / (2 variance)). `prior_on` gives R on a level."""

    beta: float
    variance: float
    prior_on: Callable[[Level], Prior]
    caution: float = 1.0  # error bars allow for a prior of this many times the variance, where that was only found

    def about(self, iterate: Iterate) -> "Posterior":
        shared = Discretisation(
            iterate.level, iterate.smoothing, iterate.shared.enrichment, self.prior_on(iterate.level)
        )
        return Posterior(Iterate(shared, iterate.state.q, solved=iterate.state, like=iterate), self)


class Influence(NamedTuple):
    """For functionals g: the `directions` H^-1 g, their `images` under T, and the `gains` W T H^-1 g. A change of the
    residuals moves the functional of the answer by minus its product with the gain."""

    directions: Array
    images: Array
    gains: Array


class Posterior:
    """Its covariance is 2 variance H^-1. Functionals of q are rows."""

    def __init__(self, iterate: Iterate, belief: Belief) -> None:
        self.iterate, self.belief, self.level, self.prior = iterate, belief, iterate.level, iterate.shared.prior
        self.weights = iterate.level.context.loss.curvature(iterate.state.residuals)

    def ask(self, question: Callable[[Laplace], Answer]) -> Answer:
        precision, linearisation = self.prior.precision(self.iterate.state.p), self.iterate.linearisation
        return linearisation.ask(self.weights, precision, self.belief.beta, question, statistical=True)

    @cached_property
    def accuracy(self) -> float:
        """As a step's."""
        objective = self.iterate.level.context.loss.value(self.iterate.state.residuals) / self.belief.variance
        return min(WORKING, STEP_ACCURACY / max(objective, len(self.weights)))

    @cached_property
    def step(self) -> Step:
        """Towards the most probable q."""
        return self.iterate.step(self.belief.beta, self.accuracy)

    def influence(self, rows: Array) -> Influence:
        solutions = self.ask(lambda laplace: [laplace.solve(row, rtol=1e-8)[:2] for row in rows])
        directions, images = map(np.array, zip(*solutions, strict=True))
        return Influence(directions, images, self.weights * images)

    def covariances(self, rows: Array) -> Array:
        """Of q with each functional."""
        none = np.zeros((len(rows), len(self.weights)))
        return 2 * self.belief.variance * self.ask(lambda laplace: laplace.responses(rows, none)[0])

    def draws(self, count: int) -> Array:
        """Less the mean."""
        return self.belief.variance**0.5 * self.ask(lambda laplace: laplace.samples(self.prior, count))


def belief_of(run: Run) -> Belief | str:
    """Or why the run has none."""
    answer, beta = run.iterate, run.course.last_beta if run.course.last_regular else 0.0
    if not answer.shared.prior.gaussian:
        return "the penalty is not quadratic"
    caution = 1.0
    if run.assessment and run.rules.optimum and not answer.level.context.problem.states_prior:
        cautious = max(beta, run.assessment.cautious_beta)
        beta = beta if beta and run.assessment.optimum.significant else cautious
        caution = cautious / beta
    if answer.level.parameter.functions and not beta:
        return "no step was taken, and so no beta gives the prior a size"
    if answer.level.parameter.has_numbers:
        numbers = run.weigh_numbers()
        return Belief(beta := beta or numbers.beta, run.variance, lambda level: numbers.prior_on(level, beta), caution)
    at_hand = {answer.level: answer.shared.prior, answer.shared.enrichment.level: answer.shared.enriched_prior}
    return Belief(beta, run.variance, lambda level: at_hand.get(level) or Prior(level), caution)


def stated_belief(problem: Problem) -> Belief | None:
    """None unless every unknown's mean and size are given. A constant beside a field may also be free."""
    unknowns = problem.unknowns.values()
    sized = problem.states_prior or all(own.scale and own.kind in ("constant", "zones") for own in unknowns)
    if not sized or any(isinstance(own.prior, str) for own in unknowns):
        return None

    def prior_on(level: Level) -> Prior:
        parameter = level.parameter
        widths = [
            np.full(len(own.fixed), own.stated.scale or FREEDOM * parameter.unit_of(own)) for own in parameter.parts
        ]
        return Prior(level, widths=np.concatenate(widths))

    return None if any(own.range == "estimate" for own in problem.penalties) else Belief(1.0, 1.0, prior_on)
