"""What all meshes of a run share."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..method.history import Found
from ..method.settings import Solver
from ..method.spline import Knots
from ..method.time_grid import TimeGrid
from ..problem.comparison import Comparison
from ..problem.fields import Field
from ..problem.loss import Loss, SoundSquares, TrimmedSquares, Unwhitened
from ..problem.noise import NoiseModel
from ..problem.observation_plan import ObservationPlan
from ..problem.pointwise import Pointwise
from ..problem.problem import Problem
from .ledger import Ledger


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """A checked problem, with what has been derived from it or found for it. `checks.problem.first_level` makes one."""

    problem: Problem
    solver: Solver
    ledger: Ledger
    loss: Loss  # S, which a step minimises
    noise: NoiseModel
    practical: bool  # if not, beta and the stop go by S itself, as in the theorem
    transform: Pointwise | None
    comparison: Comparison
    jumping_priors: frozenset[str]  # the parameters whose prior jumps along mesh lines
    known: Mapping[str, Field] = field(default_factory=dict)  # is added to each parameter, to predict its readings
    plan: ObservationPlan = None  # type: ignore[assignment]  # it needs an equation, so it is added to a first context
    engine: str = "auto"  # that refines tetrahedra, for whatever reason
    first_times: TimeGrid | None = None  # of a time-dependent problem; added likewise
    found: dict[str, Found] = field(default_factory=dict)  # by unknown
    knots: Mapping[str, Knots] = field(default_factory=dict)  # of each series and law, which a run refines
    # A cache: the numbers among the candidates, by experiment and by whether it is for the initial state.
    null_modes: dict[tuple[int, bool], list[int]] = field(default_factory=dict)

    def rows_in_budget(self, length: int) -> int:
        """How many distributed vectors of this global length fit into one dense block."""
        return max(int(self.solver.memory_mb * 2**20 / 8 / (length / self.problem.mesh.comm.size)), 1)

    def found_for(self, name: str) -> Found:
        return self.found.get(name, Found())

    def having_found(self, name: str, **findings: Any) -> "Context":
        return replace(self, found={**self.found, name: replace(self.found_for(name), **findings)})

    def with_finer_combination(self) -> "Context":
        """With the data's next combination of experiments, or its last again."""
        return replace(self, plan=self.plan.finer) if self.plan.finer else self

    def with_loss(self, scale: float, wild: frozenset[int]) -> "Context":
        return replace(self, loss=Loss(self.problem.misfit, scale, wild | self.noise.suspect_readings))

    def with_noise(self, noise: NoiseModel) -> "Context":
        other = replace(self, noise=noise)
        if noise.suspects == self.noise.suspects:
            return other
        return other.with_loss(self.loss.scale, self.loss.wild - self.noise.suspect_readings)

    @cached_property
    def discrepancy(self) -> Loss | TrimmedSquares | Unwhitened:
        """The misfit that beta and the stop go by: I2, I3 and I4."""
        plain = TrimmedSquares(len(self.problem.data)) if self.trimmed else self.loss
        if self.needs_wild_readings or self.noise.suspects:
            plain = SoundSquares(self.loss.wild)
        return Unwhitened(plain, self.noise.whitening) if self.practical and self.noise.correlation else plain

    @property
    def needs_wild_readings(self) -> bool:
        """Whether the misfit means little until those have been found."""
        return self.trimmed and bool(self.problem.misfit.wild_beyond)

    def prior(self, name: str) -> Field:
        prior = self.problem.unknowns[name].prior
        return (self.found_for(name).fitted_prior or 0.0) if isinstance(prior, str) else prior

    @property
    def trimmed(self) -> bool:
        return self.practical and not self.loss.quadratic

    @property
    def constant_metric(self) -> bool:
        """Whether the penalty's part of a step's Hessian is the same at every q."""
        return self.problem.quadratic_penalty and not self.problem.bounded

    @property
    def quadratic(self) -> bool:
        """Whether a step is one linear solve."""
        return self.constant_metric and self.loss.quadratic
