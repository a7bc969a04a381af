"""What all meshes of a run share."""

from dataclasses import dataclass, field

from ..method.settings import Solver
from ..problem.fields import Field
from ..problem.loss import Loss, TrimmedSquares
from ..problem.observation_plan import ObservationPlan
from ..problem.pointwise import Pointwise
from ..problem.problem import Problem
from .ledger import Ledger


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """A checked problem, with what has been derived from it or found for it. `validation.first_level` makes one."""

    problem: Problem
    solver: Solver
    ledger: Ledger
    loss: Loss  # S, which a step minimises
    discrepancy: Loss | TrimmedSquares  # the misfit that beta and the stop go by: I2, I3 and I4
    transform: Pointwise | None
    prior_jumps: bool
    plan: ObservationPlan = None  # type: ignore[assignment]  # it needs an equation, so it is added to a first context
    fitted_prior: float | None = None
    prior_shift: float = 0.0  # the constant that was added to a poor prior
    null_modes: dict[int, list[int]] = field(default_factory=dict)  # a cache: by experiment, among the candidates

    @property
    def prior(self) -> Field:
        prior = self.problem.parameter.prior
        return (self.fitted_prior or 0.0) if isinstance(prior, str) else prior

    @property
    def trimmed(self) -> bool:
        return self.discrepancy is not self.loss

    @property
    def quadratic(self) -> bool:
        """Whether a step is one linear solve."""
        return self.problem.penalty.quadratic and self.loss.quadratic and not self.problem.parameter.bounded
