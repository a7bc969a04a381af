"""The matrix of the KKT system that kkt.py describes, and its vectors."""

from dataclasses import dataclass
from typing import NamedTuple

from ..forward.state import State, admissible_loads
from ..parallel import Array
from .regulariser import Metric


class KKTVector(NamedTuple):
    """The parameter's part, the linearised states and their adjoints."""

    q: Array
    w: Array
    v: Array

    def plus(self, other: "KKTVector", factor: float = 1.0) -> "KKTVector":
        return KKTVector(*(mine + factor * theirs for mine, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True)
class KKTMatrix:
    """At one state and one beta. `weights` is the misfit's Hessian W, and `metric` the penalty's."""

    state: State
    weights: Array
    metric: Metric
    beta: float

    def times(self, x: KKTVector) -> KKTVector:
        state = self.state
        data_term = state.observe_transposed(self.weights * state.observe(x.w))
        return KKTVector(
            self.metric.exact(x.q) / self.beta + state.coupling_transposed(x.v),
            admissible_loads(state.level, data_term + state.apply(x.v, transposed=True)),
            admissible_loads(state.level, state.coupling(x.q) + state.apply(x.w)),
        )
