"""What can be asked of a problem besides its inversion."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from ..adaptivity.control import MeshControl
from ..adaptivity.refinement import refine_uniformly
from ..adaptivity.scanning import DataScan
from ..checks.parameters import check_value
from ..errors import InputError, SolveError, as_number, as_whole, require_positive, require_type
from ..forward.solution import solve_state
from ..iterates.iterate import Discretisation, Iterate
from ..iterates.scales import find_scales
from ..iterates.start import first_iterate, seeing_the_data
from ..iterates.units import with_units
from ..linalg.options import petsc_options
from ..method.history import UNNAMED, History
from ..method.settings import Method, Refinement, Solver
from ..parallel import Array, dot, largest
from ..predictions.outlook import planned_context
from ..problem.conditions import as_field
from ..problem.fields import Field
from ..problem.noise import NoiseModel
from ..problem.problem import Problem
from ..problem.user_code import require_function
from ..step.gauss_newton import TIGHT
from ..step.prior import h1_precision
from .invert import prepare
from .simulation import accurate_readings, forward_context, readings_on, unrecorded


@contextmanager
def _start(problem: Problem, solver: Solver, *, as_given: bool = False) -> Iterator[Iterate]:
    """The first iterate, as a run has it or with the prior `as_given`. An unsolvable PDE is bad input here."""
    require_type("The problem", problem, Problem, "a Problem")
    require_type("solver", solver, Solver, "a Solver(...)")
    with petsc_options(solver.petsc), solvable(), unrecorded(problem.mesh.comm) as history:
        level, _ = prepare(problem, Method(), solver, history)
        if as_given and not any(isinstance(own.prior, str) for own in problem.unknowns.values()):
            yield with_units(Iterate(Discretisation(level), level.parameter.start))
        else:
            yield first_iterate(
                level if as_given else seeing_the_data(level, DataScan(level), MeshControl(Refinement()), History())
            )


@contextmanager
def solvable() -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        raise InputError(
            f"The PDE could not be solved: {error}. Check the boundary conditions, the model and the parameter."
        ) from error


@stop_annotating()
@np.errstate(all="ignore")
def estimate(problem: Problem, beta: float, *, solver: Solver | None = None) -> dict[str, Any]:
    """One step from the start, on the problem's mesh as it is: a dictionary of I1 to I4 and their estimated errors.

    Args:
        problem: What to take a step of.
        beta: The inverse of the regularisation weight.
        solver: By default `Solver()`.
    """
    require_positive("beta", beta := as_number("beta", beta))
    with _start(problem, solver or Solver(), as_given=True) as old:
        if problem.nonsmooth_penalty:
            old = old.with_smoothing(find_scales(old.state).smoothing)
        step = old.step(beta, TIGHT)
        error, new = old.step_estimator(step, TIGHT), old.after(step)
        values = {"I1": step.I1, "I2": step.I2, "I3": old.I3, "I4": new.I3, "dI2_dbeta": step.dI2_dbeta}
        estimates = error.eta1, error.eta2, old.eta3, error.eta4(new.estimator), error.eta_dI2  # type: ignore[arg-type]
        in_time = {f"{eta.name}_in_time": eta.value_in_time for eta in estimates if eta.steps is not None}
        return {
            "beta": beta,
            **values,
            **{eta.name: eta.value for eta in estimates},
            "state_dofs": old.level.state_dofs,
            **(in_time | {"time_steps": len(old.level.times)} if old.level.times else {}),
        }


@stop_annotating()
@np.errstate(all="ignore")
def predict(
    problem: Problem,
    parameter: "Field | Mapping[str, Field]",
    *,
    mesh: fd.MeshGeometry | None = None,
    refinements: int = 0,
    degree: int | None = None,
) -> Array:
    """The noise-free readings F(parameter), as an array.

    Args:
        problem: It gives the PDE and the sensors.
        parameter: A field, or one for each of several parameters by its name.
        mesh: By default the parameter's own if that is a Function, and else the problem's.
        refinements: How often that mesh is refined uniformly. Time steps are chosen so that their error is negligible.
        degree: That of the state. By default the model's.
    """
    require_type("The problem", problem, Problem, "a Problem")
    require_type("mesh", mesh, fd.MeshGeometry | None, "a Firedrake mesh")
    given = parameter if isinstance(parameter, Mapping) else {UNNAMED: parameter}
    if set(given) != set(problem.unknowns):
        raise InputError(f"The parameter must be a dictionary with just these keys: {', '.join(problem.unknowns)}.")
    known, refinements = (
        {name: as_field("The parameter", own) for name, own in given.items()},
        as_whole("refinements", refinements),
    )
    for name, field in known.items():
        check_value("The parameter", field, problem.unknowns[name], problem.mesh if mesh is None else mesh)
    if mesh is None:
        mesh = next(
            (own.function_space().mesh() for own in known.values() if isinstance(own, fd.Function)), problem.mesh
        )
    with solvable(), unrecorded(mesh.comm) as history:
        return readings_on(forward_context(problem, known, history, degree), refine_uniformly(mesh, refinements))


@stop_annotating()
@np.errstate(all="ignore")
def simulate(problem: Problem, *, seed: int = 0, noise: Callable[[Array], Array] | None = None) -> Array:
    """Noisy readings of the problem's truth, from a finer discretisation that no inversion uses.

    Args:
        problem: It needs a `truth`. With a reference, the result is that plus the truth's difference from the prior.
        seed: That of the Gaussian noise.
        noise: Maps the exact readings to their sigma. By default the data's own is used.
    """
    require_type("The problem", problem, Problem, "a Problem")
    truths = {name: own.truth for name, own in problem.unknowns.items() if own.truth is not None}
    for name in [name for name in problem.unknowns if name not in truths]:
        key = "truth.parameter" if name == UNNAMED else f"parameters.{name}.truth"
        raise InputError(f"There is no truth to simulate from. Set {key}.")
    if as_number("The seed", seed) < 0:
        raise InputError(f"The seed must not be negative, as {seed} is.")
    seed = as_whole("The seed", seed)
    if noise is not None:
        require_function("noise", noise, "a function from the exact readings to their sigma")
    data = problem.data
    if noise is None and not data.noise_is_known and np.all(data.sigma == 1):
        raise InputError("There is no sigma to simulate the noise with. Give one to Data, or pass noise.")
    sigma_for = noise or (lambda _: data.sigma)
    with solvable(), unrecorded(problem.mesh.comm) as history:
        exact = accurate_readings(problem, truths, sigma_for, history)
    if data.reference is not None:
        with _start(replace(problem, data=replace(data, values=data.reference)), Solver(), as_given=True) as start:
            context = start.level.context
            at_prior = accurate_readings(problem, {name: context.prior(name) for name in truths}, sigma_for, History())
            exact = context.comparison.moved(data.reference, context.comparison.residuals(exact, at_prior))
    white = np.random.default_rng(seed).standard_normal(len(exact))
    return exact + sigma_for(exact) * NoiseModel.stated(data).coloured(white)


@dataclass(frozen=True)
class TaylorTest:
    """`order` is the rate at which the linearisation's remainder falls: 2 if all is well, infinite if F is linear.

    `adjoint_error` is the relative gap between the two sides of (T dq, d) = (dq, T* d).
    """

    order: float
    adjoint_error: float

    @property
    def passed(self) -> bool:
        return self.order > 1.8 and self.adjoint_error < 1e-6


@stop_annotating()
@np.errstate(all="ignore")
def taylor_test(problem: Problem, *, seed: int = 0, solver: Solver | None = None) -> TaylorTest:
    """Check the derived linearisation and its adjoint at the start, along a smooth random direction.

    The result has `order`, which is 2 if all is well and infinite for a linear map, `adjoint_error` and `passed`.

    Args:
        problem: What to check.
        seed: That of the direction.
        solver: By default `Solver()`.
    """
    with _start(problem, solver or Solver()) as start:
        state, level, data = start.state, start.level, problem.data
        weights = np.random.default_rng(as_whole("The seed", seed)).standard_normal(len(data))
        gradient = state.adjoint(weights)
        direction, units = h1_precision(level).solve(gradient), level.parameter.units
        for part in level.parameter.parts if len(level.parameter.parts) > 1 else ():  # so that each of them counts
            direction[part.place] /= largest(level.comm, (direction / units)[part.place]) or 1.0
        change = state.derivative(direction)
        if not change.any():
            raise InputError("The readings do not depend on the parameter at its start. Check the sensors and sources.")
        adjoint_error = abs(dot(level.comm, gradient, direction) / (weights @ change) - 1)

        # The parameter's scale is unknown, so the first step is one that moves the readings by a hundredth.
        scale = np.linalg.norm(state.prediction / data.sigma) or np.linalg.norm(data.values / data.sigma) or 1.0
        first = 0.01 * scale / np.linalg.norm(change)
        if any(x.has_parameter(form) for x, own in level.distinct_equations for form in own.parameter_forms):
            size = max(largest(level.comm, state.q), 1.0) if len(level.parameter.parts) == 1 else 1.0
            first = min(first, 0.05 * size / largest(level.comm, direction / units))  # as for exp(q): stay near
        lengths = first / 2.0 ** np.arange(4)
        moved = [solve_state(level, state.q + t * direction, state.u).residuals - state.residuals for t in lengths]
        remainders = np.linalg.norm(moved - np.outer(lengths, change), axis=1)
        if remainders[0] <= 1e-7 * first * np.linalg.norm(change):
            return TaylorTest(np.inf, float(adjoint_error))
        return TaylorTest(float(np.polyfit(np.log(lengths), np.log(remainders), 1)[0]), float(adjoint_error))


@stop_annotating()
@np.errstate(all="ignore")
def validate(problem: Problem, method: Method, refinement: Refinement, solver: Solver) -> list[str]:
    """Raise InputError if a run would. Returns the warnings and notes that it would start with."""
    history = History()
    with petsc_options(solver.petsc), solvable():
        level, _ = prepare(problem, method, solver, history)
        if problem.predictions:
            planned_context(level.context, problem.predictions)
        first_iterate(seeing_the_data(level, DataScan(level), MeshControl(refinement), history))
    if refinement.strategy != "none" and 2 * level.state_dofs > refinement.max_dofs:
        level.context.ledger.warn(
            f"The mesh already has {level.state_dofs:,} unknowns, so refinement.max_dofs leaves little to refine."
        )
    return [*(f"warning: {warning}" for warning in history.warnings), *(f"note: {note}" for note in history.notes)]
