"""How the stages of a time step depend on the parameter: A_q for a group of states. v are adjoint stages."""

from collections.abc import Callable

import numpy as np

from ..method.time_grid import STAGES
from ..parallel import Array
from .by_parameter import OperatorDerivative
from .stepping import InvariantStepper, Stages, Stepper


class StageCoupling:
    """By assembly, for each stage and state."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._q = stepper, stepper.q

    def along(self, dq: Array) -> Callable[[Stages], Array]:
        """What gives A_q dq for a step, by stage and state. The states for one row of dq follow those for another."""

        def loads(stages: Stages) -> Array:
            result = np.zeros((STAGES, len(dq), *stages.start.shape))
            for stage, row in np.ndindex(stages.values.shape[:2]):
                if (equation := self._stepper.at_stage(stages, stage, row)).has_parameter:
                    result[stage, :, row] = equation.change(self._q, stages.values[stage, row], dq)
            return result.reshape(STAGES, len(dq) * len(stages.start), stages.start.shape[1])

        return loads

    def transposed(self, stages: Stages, v: Array) -> Array:
        """Summed over the stages and the states, each of which has its own row of v."""
        total = np.zeros(len(self._q))
        for index in np.ndindex(v.shape[:2]):
            total += self._stepper.at_stage(stages, *index).gradient(self._q, stages.values[index], v[index])
        return total

    def pairs(self, stages: Stages, v: Array) -> Array:
        """Summed over the stages, by state and by row of v."""
        total = np.zeros((len(stages.start), v.shape[1], len(self._q)))
        for stage, row in np.ndindex(STAGES, len(total)):
            jacobian = self._stepper.at_stage(stages, stage, row).parameter_jacobian(self._q, stages.values[stage, row])
            total[row] += jacobian.transposed(v[stage])
        return total


class InvariantCoupling(StageCoupling):
    """Where A_q = K'(q) u + M'(q) u_t, no form is assembled for a stage."""

    def __init__(self, stepper: Stepper, stiffness: OperatorDerivative, mass: OperatorDerivative) -> None:
        super().__init__(stepper)
        terms = (stiffness, lambda stages: stages.values), (mass, Stages.rates)
        self._terms = [(derivative, values) for derivative, values in terms if not derivative.vanishes]

    def along(self, dq: Array) -> Callable[[Stages], Array]:
        changes = [[derivative.matrices(row) for derivative, _ in self._terms] for row in dq]

        def loads(stages: Stages) -> Array:
            values, result = [of(stages) for _, of in self._terms], np.zeros((len(dq), *stages.values.shape))
            for load, by_term in zip(result, changes, strict=True):
                load += sum(matrix(own) for matrices, own in zip(by_term, values, strict=True) for matrix in matrices)
            return np.concatenate(result, axis=1)

        return loads

    def transposed(self, stages: Stages, v: Array) -> Array:
        return sum(own.by_weight(np.concatenate(v), np.concatenate(values(stages))) for own, values in self._terms)  # type: ignore[return-value]

    def pairs(self, stages: Stages, v: Array) -> Array:
        return sum(derivative.pair_sums(v, values(stages)) for derivative, values in self._terms)  # type: ignore[return-value]


def stage_coupling(stepper: Stepper) -> StageCoupling | None:
    """None if the parameter acts on the initial state alone."""
    equations = stepper.equations
    if not any(equation.has_parameter for equation in equations):
        return None
    if isinstance(stepper, InvariantStepper) and not any(equation.source_has_parameter for equation in equations):
        derivatives = equations[0].matrix_derivatives(stepper.q)
        if derivatives is not None:
            return InvariantCoupling(stepper, *derivatives)
    return StageCoupling(stepper)
