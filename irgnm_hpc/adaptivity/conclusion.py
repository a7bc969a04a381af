"""The end of a run: its status, the verdict in words, and the summary."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import SolveError
from ..method.audit import audit, in_words
from ..method.rules import Rules
from ..method.settings import Method, Refinement
from ..parallel import reduced
from ..problem.outliers import CLUSTER_WARNING, are_clustered, outliers
from ..solvers.algebra import to_function
from ..solvers.level import Level
from ..solvers.truth import Truth
from ..words import counted
from .enrichment import Estimate
from .outcome import Observer, Outcome, Snapshot
from .posterior import posterior
from .run import Run, Stop


def conclude(
    run: Run, stop: Stop | None, refinement: Refinement, *, spectrum: bool, uncertainty: bool, width: float | None
) -> Outcome:
    iterate, level, rules = run.iterate, run.iterate.level, run.rules
    interrupted = stop is not None and stop.status == "interrupted"
    eta3 = None if interrupted else _final_estimate(run)
    if stop is None and not _accurate(run, eta3):
        stop = Stop("mesh_limit")
    status, message = (stop.status if stop else "converged"), _verdict(run, stop, eta3, refinement)

    summary = _summary(level, rules, run.method, status, message, iterate.I3, eta3)
    if stop is not None and stop.status == "cannot_fit":
        summary["supported_noise_factor"] = _supported_noise(run, stop)
    if run.setup.trimmed and status in ("converged", "cannot_fit"):
        data, residuals = run.setup.problem.data, iterate.state.residuals
        wild = outliers(residuals, rules.over_noise(iterate.I3))
        if are_clustered(data, wild):
            run.warn(CLUSTER_WARNING)
        summary["outliers"] = [
            {"line": None if data.lines is None else int(data.lines[i]), "reading": int(i), "residual": residuals[i]}
            for i in wild
        ]
    if run.setup.problem.truth is not None:
        truth = Truth(level, run.setup.problem.truth)
        summary["relative_error"] = truth.relative_error(iterate.state.q)
        summary["bregman_distance"] = truth.bregman_distance(iterate.state.q)

    cells = fd.FunctionSpace(level.mesh, "DG", 0)
    outcome = Outcome(
        status,
        message,
        run.snapshot,
        states=[to_function(level.state_space, u, "state") for u in iterate.state.u],
        indicators={name: to_function(cells, values, name) for name, values in sorted(run.indicators.items())},
        residuals=iterate.state.residuals,
        summary=summary,
    )
    if (spectrum or uncertainty) and not interrupted:
        with run.setup.ledger.phase("uncertainty"):
            beta = run.last.beta if run.last else None
            try:
                outcome = replace(outcome, **posterior(iterate, beta, uncertainty, width))
            except SolveError as error:  # the answer stands without it
                outcome = replace(outcome, uncertainty_note=f"The spectrum could not be computed: {error}.")
    return outcome


def failed_start(
    level: Level,
    resume: Snapshot | None,
    rules: Rules,
    method: Method,
    error: SolveError,
    observers: Sequence[Observer],
) -> Outcome:
    """The outcome when not even the first state could be solved."""
    snapshot = resume or Snapshot(to_function(level.parameter_space, level.start, "parameter"), level.setup.history)
    for observer in observers:
        observer.started(snapshot, float("nan"), level.state_dofs)
    message = (
        f"The PDE could not be solved at the starting parameter: {error}. "
        "Check the boundary conditions and the model's options, or choose another parameter.start."
    )
    summary = _summary(level, rules, method, "forward_failed", message, None, None)
    return Outcome("forward_failed", message, snapshot, states=[], indicators={}, residuals=None, summary=summary)


def _final_estimate(run: Run) -> Estimate | None:
    try:
        estimate = run.iterate.eta3
    except SolveError:
        return None
    run.indicators[estimate.name] = estimate.cells
    return estimate


def _accurate(run: Run, eta3: Estimate | None) -> bool:
    """Whether the accuracy conditions held, which is in doubt only if at some time the mesh could not be refined."""
    if eta3 is None or eta3.size > run.rules.eta3_limit(run.iterate.I3):
        return False
    return (run.last is None or run.last.resolved) and not _beyond_mending(run)


def _beyond_mending(run: Run) -> bool:
    """Certified mode asks conditions (A) and (C) of every step, and a later one cannot make up for an earlier."""
    steps = run.history.steps
    return run.rules.certified and not all(step.resolved and abs(step.eta3 or 0) <= step.eta3_limit for step in steps)


def _supported_noise(run: Run, stop: Stop) -> float:
    """A certified run stops as soon as its band is out of reach, when the misfit could still fall to the floor."""
    return run.rules.over_noise(stop.floor if run.rules.certified and stop.floor else run.iterate.I3)


def _verdict(run: Run, stop: Stop | None, eta3: Estimate | None, refinement: Refinement) -> str:
    rules, I3 = run.rules, run.iterate.I3
    fit = f"the misfit is {_digits(rules.over_noise(I3), 3)} times the noise level"
    if eta3 is not None:
        fit += f" (estimated at {_digits(rules.over_noise(max(I3 + eta3.value, 0)), 3)} without discretisation error)"
    if stop is None:
        if not run.history.steps:
            return f"Converged without a step: at the starting parameter {fit}, so the data ask for no change."
        return f"Converged: {fit}, and the mesh is fine enough to trust that."
    if stop.status == "interrupted":
        return f"Interrupted after {counted(len(run.history.steps), 'step')}, when {fit}."
    if stop.status == "step_limit":
        limit = counted(run.method.max_steps, "step")
        return f"Stopped at the limit of {limit}: {fit}. Raise method.max_steps and resume."
    if stop.status == "mesh_limit" and not run.mesh_is_final and _beyond_mending(run):
        return f"Earlier steps were taken on too coarse a mesh to be certified: {fit}. Solve again from the start."
    if stop.status == "mesh_limit":
        again = "solve again from the start" if _beyond_mending(run) else "resume"
        cure = f"Raise refinement.max_dofs above {refinement.max_dofs:,} and {again}."
        if refinement.strategy == "none":
            cure = 'Use a finer mesh, or set refinement.strategy = "goal".'
        elif sum(record.estimator == "eta1" for record in run.history.refinements[-3:]) == 3:
            cure += " For a smooth parameter, parameter.degree = 2 needs far fewer cells."
        return f"The mesh is too coarse for this answer, and may not be refined: {fit}. {cure}"
    if stop.status == "forward_failed":
        return (
            f"A solve failed: {stop.detail}. At the last good iterate {fit}. "
            "Bounds on the parameter, or a start nearer the answer, may keep the PDE solvable."
        )
    if stop.detail:
        return f"The data cannot be fitted, since {stop.detail}: {fit}. Check the sensors, or set parameter.start."
    return (
        f"The data cannot be fitted to their stated noise: {fit}, and neither a finer mesh nor more steps would "
        f"help. {_bounds_note(run)}The data support a noise level of about {_digits(_supported_noise(run, stop), 2)} "
        f"times the stated one{_sigma_note(run, stop)}. Raise sigma by that factor, or check the model"
        + ("." if run.setup.trimmed else ' and the readings (misfit.kind = "huber" tolerates wild ones).')
    )


def _digits(value: float, count: int) -> str:
    return np.format_float_positional(value, count, fractional=False, trim="-")


def _sigma_note(run: Run, stop: Stop) -> str:
    sigma = run.setup.problem.data.sigma
    return f" (sigma = {sigma[0] * _supported_noise(run, stop):.2g})" if np.ptp(sigma) == 0 else ""


def _bounds_note(run: Run) -> str:
    parameter, level = run.setup.problem.parameter, run.iterate.level
    q = run.iterate.state.q[~level.domain.fixed]
    for name, bound in (("lower", parameter.lower), ("upper", parameter.upper)):
        if bound is not None:
            distance = np.abs(q - bound)
            reach = max(level.comm.allgather(np.abs(q).max(initial=0))) + abs(bound)
            touching, total = reduced(level.comm, np.array([np.count_nonzero(distance <= 0.01 * reach), len(q)]))
            if touching:
                return (
                    f"The parameter sits at its {name} bound in {touching / total:.0%} of the nodes, so the bounds "
                    "may exclude every fit: widen them first. "
                )
    return ""


def _summary(
    level: Level, rules: Rules, method: Method, status: str, message: str, I3: float | None, eta3: Estimate | None
) -> dict[str, Any]:
    history = level.setup.history
    conditions = audit(history.steps, rules, I3, eta3.value if eta3 else None)
    return {
        "status": status,
        "message": message,
        "method": method.name,
        "mode": method.mode,
        "newton_steps": len(history.steps),
        "refinements": len(history.refinements),
        "state_dofs": level.state_dofs,
        "parameter_dofs": int(reduced(level.comm, np.count_nonzero(~level.domain.fixed))),
        "ranks": level.comm.size,
        "readings": len(level.setup.problem.data),
        "tau": rules.constants.tau,
        "delta": rules.delta_squared**0.5,
        "misfit_over_noise": None if I3 is None else rules.over_noise(I3),
        "I3": I3,
        "eta3": eta3.value if eta3 else None,
        "relative_error": None,
        "bregman_distance": None,
        "cells_per_rank": level.comm.allgather(int(level.mesh.cell_set.size)),
        "steps": [asdict(step) for step in history.steps],
        "refinement_history": [asdict(refinement) for refinement in history.refinements],
        "audit": conditions,
        "audit_text": in_words(conditions, rules),
        "outliers": [],
        "supported_noise_factor": None,
        "fitted_prior": history.fitted_prior,
        "smoothing": history.smoothing,
        "warnings": history.warnings,
        "pde_solves": history.pde_solves,
        "phase_seconds": history.phase_seconds,
    }
