"""The KKT system of a Newton step, in the parameter q, the linearised states w and their adjoints v.

    | R / beta    0       A_q* |  | q |     | load |
    |    0      C* W C    A_u* |  | w |  =  | C* d |
    |   A_q      A_u       0   |  | v |     |  0   |

Eliminating both PDE rows leaves H q = load + T* d, with H = R / beta + T* W T. Errors in q are measured in the energy
norm of H, whose square is twice what they cost in the objective. There no block can hide behind the scale of another.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from ..forward.jacobian import Jacobian
from ..forward.ledger import Ledger
from ..method.settings import Solver
from ..parallel import Array
from .prior import Precision


class Stalled(SolveError):
    """A solver gives up on a system that another may solve."""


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


Goal = Callable[[Solution], float]  # how small the error of this iterate has to be


@dataclass(frozen=True, eq=False)
class System:
    """T, the misfit's Hessian W, the penalty's Hessian R, and beta. Each solve appends its count to `iterations`."""

    jacobian: Jacobian
    weights: Array
    precision: Precision
    beta: float
    settings: Solver
    ledger: Ledger
    iterations: list[int]

    def is_like(self, other: "System") -> bool:
        same = self.precision is other.precision and self.beta == other.beta and self.iterations is other.iterations
        return same and np.array_equal(self.weights, other.weights)

    def stalled(self) -> Stalled:
        return Stalled(f"the KKT system at beta = {self.beta:.3g} did not converge")


class KKTSolver(ABC):
    """`name` is one of the choices of solver.kkt."""

    name: str
    system: System
    serves_enriched = True  # whether it is a good preconditioner, among the readings, for the enriched system

    @abstractmethod
    def solve(self, load: Array, data_load: Array | None = None, *, rtol: float, atol: float = 0.0) -> Solution:
        """Until the error has fallen by `rtol`, or is below `atol`. Raises Stalled if it does neither."""

    def step(self, gradient: Array, residuals: Array, goal: Goal) -> Solution:
        """The change of q in a quadratic step, from where the penalty has this gradient. Its error need only meet the
        `goal`, which a solver may ignore if full accuracy costs it little."""
        return self.solve(-gradient / self.system.beta, -self.system.weights * residuals, rtol=1e-8)
