"""How the iteration is to run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError

PETSC_PREFIXES = ("kkt_", "pde_", "enriched_", "penalty_", "state_", "spectrum_")


def _choose(key: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{key} must be one of {', '.join(choices)}, not {value!r}.")


def _between(key: str, value: float | None, low: float, high: float = float("inf")) -> None:
    if value is not None and not low < value < high:
        limits = f"above {low:g}" if high == float("inf") else f"between {low:g} and {high:g}"
        raise InputError(f"{key} must be {limits}, not {value}.")


@dataclass(frozen=True, kw_only=True)
class Method:
    """The iteration and the paper's constants. `tau` defaults to 3.5 if certified, else to what few data need."""

    name: str = "irgnm"
    mode: str = "practical"
    tau: float | None = None
    max_steps: int = 60
    c_tc: float = 0.05
    theta_low: float = 0.3
    theta_up: float = 0.4
    c1: float = 0.1
    c2: float = 0.99
    c3: float = 0.2

    def __post_init__(self) -> None:
        _choose("method.name", self.name, ("irgnm", "tikhonov"))
        _choose("method.mode", self.mode, ("practical", "certified"))
        if self.name == "tikhonov" and self.mode == "certified":
            raise InputError('The theorem behind method.mode = "certified" covers method.name = "irgnm" only.')
        _between("method.max_steps", self.max_steps, -1)
        for name in ("tau", "c1", "c3"):
            _between(f"method.{name}", getattr(self, name), 0)
        for name in ("c_tc", "theta_low", "theta_up", "c2"):
            _between(f"method.{name}", getattr(self, name), 0, 1)
        if not self.theta_low < self.theta_up:
            raise InputError(f"method.theta_low ({self.theta_low}) must be below method.theta_up ({self.theta_up}).")


@dataclass(frozen=True, kw_only=True)
class Refinement:
    """Where to refine, and how far. Goal-oriented marking takes the cells that hold `fraction` of the indicators."""

    strategy: str = "goal"
    max_dofs: int = 2_000_000
    fraction: float = 0.8

    def __post_init__(self) -> None:
        _choose("refinement.strategy", self.strategy, ("goal", "uniform", "none"))
        _between("refinement.max_dofs", self.max_dofs, 0)
        _between("refinement.fraction", self.fraction, 0, 1)


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The linear algebra. `memory_mb` bounds each dense block on a rank; `petsc` holds options without their dash."""

    pde: str = "auto"
    spectrum: str = "auto"
    memory_mb: float = 512.0
    petsc: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _choose("solver.pde", self.pde, ("auto", "direct", "multigrid"))
        _choose("solver.spectrum", self.spectrum, ("auto", "gram", "slepc"))
        _between("solver.memory_mb", self.memory_mb, 0)
        for key in self.petsc:
            if not key.startswith(PETSC_PREFIXES):
                raise InputError(f"The PETSc option {key} must start with one of {', '.join(PETSC_PREFIXES)}.")
