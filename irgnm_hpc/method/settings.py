"""How the iteration is to run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from typing import Any

from ..errors import InputError, as_whole, require_one_of, require_positive, require_type, settle_numbers, shown
from .stopping import STOPPING_RULES

MOST_SAMPLES = 1000  # from the posterior: each is stored like the parameter
PETSC_PREFIXES = ("kkt_", "pde_", "enriched_", "check_", "penalty_", "state_", "spectrum_")


def _require_share(key: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{key} must be between 0 and 1, not {value}.")


@dataclass(frozen=True, kw_only=True)
class Method:
    """The iteration. I3 is the misfit before a step, and I2 the linearised misfit after it.

    Args:
        name: `"irgnm"`, or `"tikhonov"`, which minimises the functional for each beta.
        mode: `"practical"`, or `"certified"`, which keeps to the conditions of the convergence theorem.
        stop: `"evidence"` ends at the most probable beta. `"discrepancy"` ends as soon as the misfit is at most tau
            times the noise, and is the default where tau is given and in certified mode.
        tau: The most that the final misfit may be, over the noise. By default 1.1, more for few readings, and 3.5 in
            certified mode.
        max_steps: The most Newton steps.
        c_tc: The tangential cone constant that is assumed: the linearisation's remainder over the change of the
            readings.
        theta_low: Beta is chosen so that I2 is at least this share of I3,
        theta_up: and at most this share. In practical mode later steps may ask for more, unless these two are changed.
        c1: The most that the errors of the misfits may be, as a share of I3.
        c2: The largest factor by which the theorem lets the misfit contract in a step.
        c3: The share by which a new mesh may raise the misfit.
    """

    name: str = "irgnm"
    mode: str = "practical"
    stop: str | None = None
    tau: float | None = None
    max_steps: int = 60
    c_tc: float = 0.05
    theta_low: float = 0.3
    theta_up: float = 0.4
    c1: float = 0.1
    c2: float = 0.99
    c3: float = 0.2

    def __post_init__(self) -> None:
        require_one_of("method.name", self.name, ("irgnm", "tikhonov"))
        require_one_of("method.mode", self.mode, ("practical", "certified"))
        constants = "c_tc", "theta_low", "theta_up", "c1", "c2", "c3"
        settle_numbers(self, "method", required=("max_steps", *constants), optional=("tau",))
        if self.name == "tikhonov" and self.mode == "certified":
            raise InputError('The theorem behind method.mode = "certified" covers method.name = "irgnm" only.')
        require_one_of("method.stop", self.stopping_rule, list(STOPPING_RULES))
        if self.mode == "certified" and self.stopping_rule != "discrepancy":
            raise InputError('method.stop must be "discrepancy" in certified mode: the theorem covers no other rule.')
        if not self.max_steps >= 0:
            raise InputError(f"method.max_steps must not be negative, as {self.max_steps} is.")
        for name in ("tau", "c1", "c3"):
            require_positive(f"method.{name}", getattr(self, name))
        for name in ("c_tc", "theta_low", "theta_up", "c2"):
            _require_share(f"method.{name}", getattr(self, name))
        if not self.theta_low < self.theta_up:
            raise InputError(f"method.theta_low ({self.theta_low}) must be below method.theta_up ({self.theta_up}).")

    @property
    def stopping_rule(self) -> str:
        """`stop`, with its default filled in."""
        if self.stop is None:
            return "evidence" if self.tau is None and self.mode == "practical" else "discrepancy"
        return self.stop

    def going_on_from(self, earlier: Mapping[str, Any]) -> "Method":
        """With the stopping rule of a run that had these settings, unless `stop` or another `tau` is stated."""
        if self.stop is not None or self.tau not in (None, earlier["tau"]):
            return self
        kept = replace(self, stop=earlier["stop"])
        began = replace(kept, tau=earlier["tau"]).stopping_rule
        return kept if kept.stopping_rule == began else replace(self, stop=began)


@dataclass(frozen=True, kw_only=True)
class Refinement:
    """Where to refine, and how far.

    Args:
        strategy: `"goal"` refines where the error estimates point. The others are `"uniform"` and `"none"`.
        max_dofs: The most unknowns of the state.
        fraction: The marked cells hold this share of the error indicators (Dörfler marking).
        estimate: When errors are estimated: at `"every_step"`, or `"at_the_end"`, where a mesh that fails is refined
            and the steps go on. That is faster for many states on a mesh that is nearly fine enough.
        engine: With `"petsc"`, PETSc refines tetrahedra too. With `"auto"` our own bisection does, which is faster.
    """

    strategy: str = "goal"
    max_dofs: int = 2_000_000
    fraction: float = 0.8
    estimate: str = "every_step"
    engine: str = "auto"

    def __post_init__(self) -> None:
        require_one_of("refinement.strategy", self.strategy, ("goal", "uniform", "none"))
        require_one_of("refinement.estimate", self.estimate, ("every_step", "at_the_end"))
        require_one_of("refinement.engine", self.engine, ("auto", "petsc"))
        settle_numbers(self, "refinement", required=("max_dofs", "fraction"))
        require_positive("refinement.max_dofs", self.max_dofs)
        _require_share("refinement.fraction", self.fraction)


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The linear algebra.

    Args:
        pde: How PDEs are solved: `"direct"`, `"multigrid"`, or `"auto"` by their size, loads and ranks.
        kkt: How a step's KKT system is solved: `"block"`, by a Krylov method with a block preconditioner; `"direct"`;
            `"reduced"` to the parameter, with eigenpairs; or `"auto"`, by their predicted costs.
        spectrum: How eigenpairs are found: `"gram"`, `"random"`, `"slepc"`, or `"auto"` by the number of readings.
        memory_mb: The most memory on a rank for each dense block, and for all that is kept of the time steps.
        teams: How many teams of ranks solve side by side, at most one for each rank. By default that follows from the
            size of each mesh.
        petsc: PETSc's options by name, each with one of our prefixes, such as `pde_`.
    """

    pde: str = "auto"
    spectrum: str = "auto"
    memory_mb: float = 512.0
    teams: int | None = None
    petsc: Mapping[str, Any] = field(default_factory=dict)
    kkt: str = "auto"

    def __post_init__(self) -> None:
        require_one_of("solver.kkt", self.kkt, ("auto", "block", "direct", "reduced"))
        require_one_of("solver.pde", self.pde, ("auto", "direct", "multigrid"))
        require_one_of("solver.spectrum", self.spectrum, ("auto", "gram", "random", "slepc"))
        settle_numbers(self, "solver", required=("memory_mb",))
        if self.teams is not None:
            object.__setattr__(self, "teams", as_whole("solver.teams", self.teams, least=1))
        require_positive("solver.memory_mb", self.memory_mb)
        object.__setattr__(self, "petsc", {} if self.petsc is None else _flat_options(self.petsc))
        for key in self.petsc:
            if not key.startswith(PETSC_PREFIXES):
                raise InputError(f"The PETSc option {key} must start with one of {', '.join(PETSC_PREFIXES)}.")


def _flat_options(options: Any, prefix: str = "") -> dict[str, Any]:
    """Nested dictionaries join their keys, as in Firedrake's solver_parameters."""
    require_type("solver.petsc", options, Mapping, 'a dictionary such as {"pde_pc_type": "gamg"}')
    flat: dict[str, Any] = {}
    for name, value in options.items():
        if not isinstance(name, str) or len(name.split()) != 1:
            raise InputError(f"The name of a PETSc option must be one word, not {shown(name)}.")
        key = prefix + name.strip().lstrip("-")
        if isinstance(value, Mapping):
            flat |= _flat_options(value, key.removesuffix("_") + "_")
            continue
        flat[key] = value.tolist() if hasattr(value, "tolist") else value
        kinds = str | Real | PathLike | list | tuple | None
        require_type(f"The PETSc option {key}", flat[key], kinds, "a number, text, True, False or None")
    return flat
