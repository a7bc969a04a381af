"""What a run has done so far: plain numbers and words, which `dataclasses.asdict` makes ready for JSON."""

from dataclasses import asdict, dataclass, field
from typing import Any

UNNAMED, OFFSETS = "parameter", "offset"  # what stands for the name of a lone parameter, and of the readings' offsets
COMBINATION = "combination"  # as a refinement's estimator: the run moved on to the next combination of experiments


def field_name(parameter: str, kind: str) -> str:
    """What the results call a field that belongs to a parameter, such as its "std"."""
    return kind if parameter == UNNAMED else f"{parameter}.{kind}"


@dataclass
class StepRecord:
    """One Newton step. The eta are signed, exact minus discrete, and None where they were not computed."""

    step: int  # from 1
    beta: float
    I1: float
    I2: float
    I3: float
    I4: float
    eta1: float | None
    eta2: float | None
    eta3: float | None
    eta4: float | None
    dI2_dbeta: float | None
    eta_dI2: float | None
    eta1_limit: float
    eta2_limit: float | None
    eta3_limit: float
    penalty: float  # R of the new q
    misfit_over_noise: float  # sqrt(I4) / delta
    state_dofs: int
    kkt_iterations: list[int]
    step_length: float  # below 1 after a back-off
    back_offs: int
    cone_ratio: float | None
    damped: bool = False  # a Levenberg-Marquardt step, anchored at the current iterate
    kkt_solver: str = "reduced"

    @property
    def resolved(self) -> bool:
        """Whether eta1 kept to its limit, as it does while the mesh may be refined."""
        return abs(self.eta1 or 0) <= self.eta1_limit


@dataclass
class RefinementRecord:
    """One new mesh, or new time steps, or both."""

    step: int  # Newton steps taken before it
    estimator: str  # an eta; "check" if the final check disagreed; "data" for unresolved known data; "combination"
    reason: str  # in plain words
    eta: float
    limit: float
    state_dofs: int  # of the new mesh
    cells: int
    rebalanced: bool
    time_steps: int | None = None
    knots: int | None = None  # of all series and laws


@dataclass(frozen=True)
class Check:
    """The answer's misfit by one forward solve on a finer mesh, with other quadrature and fresh known data."""

    misfit_over_noise: float
    state_dofs: int  # of that mesh
    cells: int
    smallest_feature: float | None  # the length that was sure to be seen; None without formulas of position


@dataclass(frozen=True)
class Found:
    """What a run has settled about one unknown."""

    fitted_prior: Any = None  # a number; for the readings' offsets, one for each
    prior_shift: float = 0.0  # the constant that was added to a poor prior
    scale: float | None = None  # what counts as a large change, beside the other unknowns
    range: float | None = None  # of a Matérn prior, if that was to be found


@dataclass
class History:
    """With the mesh and the parameter, all that a run needs to go on."""

    steps: list[StepRecord] = field(default_factory=list)
    refinements: list[RefinementRecord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # findings that are no warnings
    check: Check | None = None  # of the latest iterate
    fitted_prior: float | None = None
    prior_shift: float = 0.0  # the constant that the run added to a poor prior
    smoothing: float | None = None  # the penalty's, once it has been scaled to the problem
    beta_scale: float | None = None  # below it a step stays near the prior
    pde_solves: dict[str, int] = field(default_factory=dict)  # by kind
    phase_seconds: dict[str, float] = field(default_factory=dict)
    unknowns: dict[str, dict[str, Any]] = field(default_factory=dict)  # each `Found`, if there are names or offsets
    offsets: list[float] = field(default_factory=list)  # of the readings, at the latest iterate
    time_nodes: list[float] = field(default_factory=list)  # where the time steps begin and end
    curves: dict[str, dict[str, list[float]]] = field(default_factory=dict)  # the splines of series and laws
    noise: dict[str, Any] = field(default_factory=dict)  # the correlation and the suspects that were found

    @property
    def found(self) -> dict[str, Found]:
        named = {name: Found(**own) for name, own in self.unknowns.items()}
        return named or {UNNAMED: Found(self.fitted_prior, self.prior_shift)}

    @found.setter
    def found(self, found: dict[str, Found]) -> None:
        lone = found.get(UNNAMED, Found())
        self.fitted_prior, self.prior_shift = lone.fitted_prior, lone.prior_shift
        self.unknowns = (
            {name: asdict(own) for name, own in found.items()} if set(found) - {UNNAMED} or lone.range else {}
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "History":
        steps = [StepRecord(**step) for step in stored["steps"]]
        refinements = [RefinementRecord(**refinement) for refinement in stored["refinements"]]
        check = Check(**stored["check"]) if stored.get("check") else None
        return cls(**{**stored, "steps": steps, "refinements": refinements, "check": check})

    def findings(self) -> dict[str, Any]:
        """The summary's entries on the check, the notes and the prior's shift."""
        return {
            "checked_misfit_over_noise": self.check.misfit_over_noise if self.check else None,
            "check": asdict(self.check) if self.check else None,
            "notes": self.notes,
            "prior_shift": self.prior_shift,
        }
