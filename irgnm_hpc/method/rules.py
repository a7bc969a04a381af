"""What a run is held to: its stopping rule, its choice of beta, and the limits on the discretisation error."""

from dataclasses import dataclass

from .bands import Band, BetaChoice, PracticalChoice, TikhonovChoice
from .beta import Trial
from .constants import Constants
from .evidence import TOLERATED_SHARE, Optimum
from .settings import Method
from .stopping import BETA_TOLERANCE, CERTIFIED_TAU, STOPPING_RULES, NoiseLevel, StoppingRule, practical_tau

# Practical mode keeps the limits that the theorem gives for tau = 3.5 and the default constants, whatever its own tau.
STEP_ERROR = 0.057  # of the misfit I3: Constants.c4
USUAL_FALL = 0.35  # of the misfit in a step: a longer step is held to the limit of this one with the same end
MISFIT_ERROR = 0.083  # of the misfit I3: Constants.c_eta3
# Late in a run the penalty is most of the objective I1. Held to the misfit alone, the Poisson benchmark needs ten
# times the unknowns for the same answer.
OBJECTIVE_ERROR = 0.1
# In 3D a third of that error takes five times the cells. Simulated problems (docs/performance.md) were answered as well
# with three times the limit. The misfit's limits, on which the verdict rests, are the same in any dimension.
LENIENCY_IN_3D = 3.0


@dataclass(frozen=True)
class Rules:
    """Practical mode: stop near the noise level, and ask of the mesh what was measured to be enough."""

    constants: Constants
    noise: NoiseLevel
    stop: StoppingRule
    beta: BetaChoice
    nonsmooth_penalty: bool = False
    dimension: int = 2
    optimum: Optimum | None = None  # the latest, if the stopping rule goes by the evidence
    certified = False

    def eta1_limit(self, step: Trial, I3: float, added: float = 0.0) -> float:
        """`added` is the number of directions that the data inform only in the enriched space. Each lowers the
        objective by the noise's variance, with no gain to the answer."""
        # A penalty that grows linearly is flat along edges, so the same error in I1 leaves a larger one in q.
        limit = max(STEP_ERROR * min(I3, step.I2 / USUAL_FALL), OBJECTIVE_ERROR * step.I1) / (
            2 if self.nonsmooth_penalty else 1
        )
        if (optimum := self.optimum) is not None and not optimum.floored:
            # The mesh's error in I1 is the square of that in q, in units of the posterior's spread. It matters where
            # the run ends, and is far larger at a smaller beta, which leaves more of the signal to the penalty.
            ahead = max(optimum.beta / (BETA_TOLERANCE * step.beta), 1) ** 2
            limit = min(limit, ahead * optimum.tolerance + max(step.I2 - self.noise.stop_level, 0))
            limit += (1 + TOLERATED_SHARE) * added * optimum.variance
        return limit * (LENIENCY_IN_3D if self.dimension == 3 else 1)

    def eta3_limit(self, I3: float) -> float:
        limit = MISFIT_ERROR * max(I3, self.noise.stop_level)
        if self.optimum is not None and not self.optimum.floored:
            # With many readings most of the misfit is noise that no fit touches, and a share of that is too lax.
            limit = min(limit, self.optimum.misfit_tolerance + MISFIT_ERROR * max(I3 - self.noise.stop_level, 0))
        return min(limit, (self.noise.checked_level - I3) / 2) if I3 <= self.noise.stop_level else limit

    def beta_limits(self, band: Band, step: Trial) -> dict[str, float]:
        """The limits on the errors that could mislead the choice of beta, by estimator."""
        return {}

    def next_goal(self, I3: float, floor: float) -> float:
        """The misfit that a run has to reach to go on, when it cannot get below `floor`."""
        return self.noise.stop_level


class CertifiedRules(Rules):
    """The theorem's conditions on the step (A) and on the misfit (C), as written."""

    certified = True

    def eta1_limit(self, step: Trial, I3: float, added: float = 0.0) -> float:
        return self.constants.c4 * I3

    def eta3_limit(self, I3: float) -> float:
        return self.constants.c_eta3 * I3

    def beta_limits(self, band: Band, step: Trial) -> dict[str, float]:
        return {"eta2": band.eta2_limit(step.I2), "eta_dI2": abs(step.dI2_dbeta) / 2}

    def next_goal(self, I3: float, floor: float) -> float:
        return self.constants.method.theta_up * I3 if floor < I3 else self.noise.stop_level


def rules_for(
    method: Method,
    readings: int,
    delta_squared: float,
    c_s: float | None = None,
    *,
    nonsmooth_penalty: bool = False,
    dimension: int = 2,
) -> Rules:
    """The mode's rules. Raises InputError if certified mode's constants break the theorem."""
    stop = STOPPING_RULES[method.stopping_rule]()
    if method.mode == "certified":
        constants = Constants(method, method.tau or CERTIFIED_TAU, c_s)
        constants.require_valid()
        return CertifiedRules(constants, NoiseLevel(delta_squared, constants.tau), stop, BetaChoice(method))
    noise = NoiseLevel(delta_squared, method.tau or practical_tau(readings))
    beta = TikhonovChoice(method) if method.name == "tikhonov" else PracticalChoice(method)
    return Rules(Constants(method, noise.tau, c_s), noise, stop, beta, nonsmooth_penalty, dimension)
