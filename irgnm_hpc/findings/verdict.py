"""How a run ended, in words, with what to change if it stopped short."""

import numpy as np

from ..adaptivity.enrichment import Estimate
from ..errors import SolveError
from ..forward.level import Level
from ..inversion.run import Run, Stop
from ..method.history import UNNAMED
from ..parallel import largest, reduced
from ..words import counted


def unsolvable_start(level: Level, error: SolveError) -> str:
    guess = "" if level.linear else " If the state is far from its boundary values, give its size as state.guess."
    return (
        f"The PDE could not be solved at the starting parameter: {error}. Check the boundary conditions and the "
        f"model's options, or choose another parameter.prior.{guess}{_options_note(level)}"
    )


def _options_note(level: Level) -> str:
    return " The PETSc options may be to blame: try without them." if level.context.solver.petsc else ""


def beyond_mending(run: Run) -> bool:
    """Certified mode asks conditions (A) and (C) of every step, and a later one cannot make up for an earlier."""
    steps = run.journal.history.steps
    return run.rules.certified and not all(step.resolved and abs(step.eta3 or 0) <= step.eta3_limit for step in steps)


def supported_noise(run: Run, stop: Stop) -> float:
    """A certified run stops as soon as its band is out of reach, when the misfit could still fall to the floor."""
    return run.rules.noise.over_noise(stop.floor if run.rules.certified and stop.floor else run.iterate.I3)


def verdict(run: Run, stop: Stop | None, eta3: Estimate | None) -> str:
    rules, I3, refinement = run.rules, run.iterate.I3, run.meshes.settings
    fit = f"the misfit is {_digits(rules.noise.over_noise(I3), 3)} times the noise level"
    if (check := run.journal.history.check) is not None:
        fit += f" ({_digits(check.misfit_over_noise, 3)} by a separate solve on a finer mesh)"
    elif eta3 is not None:
        estimated = rules.noise.over_noise(max(I3 + eta3.value, 0))
        fit += f" (estimated at {_digits(estimated, 3)} without discretisation error)"
    if stop is None:
        parameter, stepped = run.iterate.level.parameter, bool(run.journal.history.steps)
        if not (stepped or parameter.has_numbers):
            return f"Converged without a step: at the starting parameter {fit}, so the data ask for no change."
        grids = "the mesh and the time steps are" if run.iterate.level.evolves else "the mesh is"
        fitted = "" if stepped and parameter.functions else " The constants were fitted."
        rest = " The fields needed no step." if parameter.functions and not stepped else ""
        return f"Converged: {fit}, and {grids} fine enough to trust that.{fitted}{rest}"
    if stop.status == "interrupted":
        return f"Interrupted after {counted(run.course.steps, 'step')}, when {fit}."
    if stop.status == "step_limit":
        limit = counted(rules.constants.method.max_steps, "step")
        return f"Stopped at the limit of {limit}: {fit}. Raise method.max_steps and resume."
    if stop.status == "mesh_limit" and run.can_refine and beyond_mending(run):
        return f"Earlier steps were taken on too coarse a mesh to be certified: {fit}. Solve again from the start."
    if stop.status == "mesh_limit" and run.exhausted and run.exhausted.runaway:
        return f"Refinement was given up: {fit}. {run.exhausted.runaway}"
    if stop.status == "mesh_limit":
        again = "solve again from the start" if beyond_mending(run) else "resume"
        cure = f"Raise refinement.max_dofs above {refinement.max_dofs:,} and {again}."
        if refinement.strategy == "none":
            cure = 'Use a finer mesh, or set refinement.strategy = "goal".'
        elif _check_objects(run):
            cure += (
                " Finer meshes keep changing the misfit in a way that a higher degree does not. The usual causes are a"
                " term that depends on the cell size, a space that ignores the degree, and very fine known data."
            )
        elif sum(record.estimator == "eta1" for record in run.journal.history.refinements[-3:]) == 3:
            cure += " For a smooth parameter, parameter.degree = 2 needs far fewer cells."
        return f"The mesh is too coarse for this answer, and may not be refined: {fit}. {cure}"
    if stop.status == "forward_failed":
        return (
            f"A solve failed: {stop.detail}. At the last good iterate {fit}. "
            "Bounds on the parameter, or a prior nearer the answer, may keep the PDE solvable."
            + _options_note(run.iterate.level)
        )
    if not run.iterate.level.context.problem.data.noise_is_known and not stop.detail:
        return (
            f"The PDE does not follow its linearisation down to the noise level that this suggests: {fit}. "
            f"{_bounds_note(run)}Check the model, try another parameter.prior, or state sigma."
        )
    if stop.detail:
        return f"The data cannot be fitted, since {stop.detail}: {fit}. Check the sensors, or set parameter.start."
    if run.iterate.level.context.problem.states_prior:
        return (
            f"Under the stated prior, the most probable answer does not fit the data to their noise: {fit}. "
            f"{_bounds_note(run)}Check the prior's mean, std and range, sigma and the model, or leave penalty.std out."
        )
    if not (stop.stationary or rules.certified):
        return (
            f"No step brings the data within their stated noise: {fit}. The linearised model promises more, but the "
            f"PDE does not follow it, as happens when noise or model error is being fitted. {_bounds_note(run)}"
            f"The data support a noise level of about {_digits(supported_noise(run, stop), 2)} times the stated one"
            f"{_sigma_note(run, stop)}. If that is plausible, raise sigma. If not, check the model, or try another "
            "parameter.prior."
        )
    return (
        f"The data cannot be fitted to their stated noise: {fit}, and neither a finer mesh nor more steps would "
        f"help. {_bounds_note(run)}The data support a noise level of about {_digits(supported_noise(run, stop), 2)} "
        f"times the stated one{_sigma_note(run, stop)}. Raise sigma by that factor, or check the model"
        + (
            "."
            if run.iterate.level.context.trimmed
            else ' and the readings (misfit.kind = "huber" tolerates wild ones).'
        )
    )


def _check_objects(run: Run) -> bool:
    """Whether it is the final check that finds the mesh too coarse, and not the estimators."""
    history = run.journal.history
    disagrees = history.check is not None and history.check.misfit_over_noise > run.rules.noise.tau and run.finished
    return disagrees or any(record.estimator == "check" for record in history.refinements[-3:])


def _digits(value: float, count: int) -> str:
    return np.format_float_positional(value, count, fractional=False, trim="-")


def _sigma_note(run: Run, stop: Stop) -> str:
    sigma = run.iterate.level.context.problem.data.sigma
    return f" (sigma = {sigma[0] * supported_noise(run, stop):.2g})" if np.ptp(sigma) == 0 else ""


def _bounds_note(run: Run) -> str:
    for part in run.iterate.level.parameter.in_model:
        q = run.iterate.state.q[part.place][~part.fixed]
        for name, bound in zip(("lower", "upper"), part.bounds, strict=True):
            if getattr(part.stated, name) is not None:
                near = np.abs(q - bound[~part.fixed]) <= 0.01 * (largest(part.comm, q) + largest(part.comm, bound))
                touching, total = reduced(part.comm, np.array([np.count_nonzero(near), len(q)]))
                if touching:
                    subject = "The parameter" if part.name == UNNAMED else f"The parameter {part.name}"
                    where = f" in {touching / total:.0%} of the nodes" if part.stated.kind == "field" else ""
                    cure = "so the bounds may exclude every fit: widen them first"
                    return f"{subject} sits at its {name} bound{where}, {cure}. "
    return ""
