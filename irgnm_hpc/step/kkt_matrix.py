"""The matrix of the KKT system that kkt.py describes, and its vectors."""

from dataclasses import dataclass
from typing import NamedTuple

from ..forward.state import State
from ..forward.steady import SteadyState, admissible_loads
from ..parallel import Array
from .regulariser import Metric


class KKTVector(NamedTuple):
    """The parameter's part, the linearised states and their adjoints."""

    q: Array
    w: Array
    v: Array

    def plus(self, other: "KKTVector", factor: float = 1.0) -> "KKTVector":
        return KKTVector(*(mine + factor * theirs for mine, theirs in zip(self, other, strict=True)))


class Solution(NamedTuple):
    """q with its `image` T q, and the weights `dual` whose adjoint state is v. w and v are kept if they are at hand."""

    q: Array
    image: Array
    dual: Array
    w: Array | None = None
    v: Array | None = None

    def plus(self, other: "Solution", factor: float = 1.0) -> "Solution":
        pairs = zip(self, other, strict=True)
        return Solution(*(None if a is None or b is None else a + factor * b for a, b in pairs))  # type: ignore[arg-type]

    def times(self, factor: float) -> "Solution":
        return Solution(*(None if part is None else factor * part for part in self))  # type: ignore[arg-type]

    def completed(self, state: State) -> KKTVector:
        assert isinstance(state, SteadyState)  # whole trajectories need not fit into memory
        w = state.linearised_state(self.q) if self.w is None else self.w
        return KKTVector(self.q, w, state.adjoint_state(self.dual) if self.v is None else self.v)


@dataclass(frozen=True)
class KKTMatrix:
    """At one state and one beta. `weights` is the misfit's Hessian W, and `metric` the penalty's."""

    state: State
    weights: Array
    metric: Metric
    beta: float

    def times(self, x: KKTVector) -> KKTVector:
        state = self.state
        assert isinstance(state, SteadyState)
        data_term = state.observe_transposed(self.weights * state.observe(x.w, x.q))
        return KKTVector(
            self.metric.exact(x.q) / self.beta + state.coupling_transposed(x.v),
            admissible_loads(state.level, data_term + state.apply(x.v, transposed=True)),
            admissible_loads(state.level, state.coupling(x.q) + state.apply(x.w)),
        )
