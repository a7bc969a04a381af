"""The end of a run: its status, its outcome and the summary."""

from collections.abc import Collection, Iterator
from dataclasses import asdict, replace
from typing import Any

import firedrake as fd
import numpy as np

from ..adaptivity.enrichment import Estimate
from ..checks.free_level import FINE_BALANCE, free_level_warnings, steady_part
from ..errors import Interrupted, SolveError
from ..forward.level import Level
from ..forward.state import State
from ..forward.transient import TransientState
from ..inference.assessment import Assessment
from ..inference.posterior import posterior
from ..inference.ranges import matern_priors
from ..inversion.curves import curves
from ..inversion.journal import Journal
from ..inversion.outcome import Outcome, Snapshot
from ..inversion.run import Run, Stop
from ..iterates.iterate import Iterate
from ..linalg.algebra import to_function
from ..method.audit import audit, in_words
from ..method.history import History, field_name
from ..method.rules import Rules
from ..parallel import Array
from ..step.uncertainty import Request
from ..words import counted
from .constants import constants
from .noise_findings import final_assessment, noise_findings, suspect_findings
from .truth import distances_to_truth
from .unexplained import unexplained
from .verdict import beyond_mending, supported_noise, unsolvable_start, verdict

MOST_FRAMES = 25  # for ParaView. They are spread over the time steps, and so are dense where much happens.


def conclude(
    run: Run,
    stop: Stop | None,
    *,
    spectrum: bool,
    uncertainty: bool,
    width: float | None,
    samples: int,
    maps: Collection[str],
) -> Outcome:
    iterate, level, rules = run.iterate, run.iterate.level, run.rules
    interrupted = stop is not None and stop.status == "interrupted"
    eta3 = None if interrupted else _final_estimate(run)
    if stop is None and not _accurate(run, eta3):
        stop = Stop("mesh_limit")
    status, message = (stop.status if stop else "converged"), verdict(run, stop, eta3)

    for warning in () if interrupted else free_level_warnings(steady_part(iterate.state), FINE_BALANCE):
        run.ledger.warn(warning)
    summary = _summary(level, rules, run.journal.history, status, message, iterate.I3, eta3)
    if stop is not None and stop.status == "cannot_fit":
        summary["supported_noise_factor"] = supported_noise(run, stop)
    answer, found = final_assessment(run) if status in ("converged", "cannot_fit") else (iterate, None)
    summary |= (noise_findings(run, answer, found) if found else {}) | {"suspects": suspect_findings(run)}
    figures, sentence = unexplained(run, found, fitted := _fitted(iterate.state))
    summary |= figures | {"message": (message := message + sentence * (status == "converged"))}
    beta = run.course.last_beta if run.course.last_regular and not interrupted else 0.0
    summary |= distances_to_truth(iterate) | constants(
        run, status, answer, found.optimum.variance if found else run.variance
    )
    for_bands = max(beta, found.cautious_beta) if found and beta else 0.0
    summary |= curves(run, answer, for_bands, _scatter(answer, status, found) if found else 1.0, samples)
    summary |= matern_priors(iterate, beta * run.variance)

    run.journal.tell_warnings()
    cells = fd.FunctionSpace(level.mesh, "DG", 0)
    outcome = Outcome(
        status,
        message,
        run.snapshot,
        states=_as_functions(level, iterate.state.last),
        indicators={name: to_function(cells, values, name) for name, values in sorted(run.indicators.items())},
        residuals=iterate.state.plain_residuals,
        summary=summary,
        frames=_frames(iterate.state) if isinstance(iterate.state, TransientState) and not interrupted else (),
        fitted=fitted,
        changes=_changes(iterate.state) if "change" in maps else {},
    )
    if (spectrum or uncertainty or samples) and not interrupted:
        with run.ledger.phase("uncertainty"):
            try:
                numbers = run.weigh_numbers() if level.parameter.has_numbers else None
                beta, stated = beta or (numbers.beta if numbers else 0.0), level.context.problem.states_prior
                if found and rules.optimum and (uncertainty or samples) and level.parameter.functions and not stated:
                    beta = max(beta, found.cautious_beta)
                request = Request(beta, uncertainty or samples > 0, width, samples, *_calibration(run), maps)
                outcome = replace(outcome, **posterior(iterate, request, numbers))
            except SolveError as error:  # the answer stands without it
                outcome = replace(outcome, uncertainty_note=f"The spectrum could not be computed: {error}.")
        run.journal.tell_warnings()
    return outcome


def _scatter(answer: Iterate, status: str, found: Assessment) -> float:
    """The errors' variance. Where the data cannot be fitted, the stated one would make bands far too narrow."""
    left = answer.level.context.loss.value(answer.state.residuals) / len(answer.state.residuals)
    return max(found.optimum.variance, left * (status == "cannot_fit"))


def _fitted(state: State) -> Array:
    data, comparison = state.level.context.problem.data, state.level.context.comparison
    return state.prediction if data.reference is None else comparison.moved(data.values, state.plain_residuals)


def _changes(state: State) -> dict[str, fd.Function]:
    data, parameter = state.level.context.problem.data, state.level.parameter
    parts = parameter.fields if data.reference is not None else []
    return {field_name(part.name, "change"): to_function(part.space, state.p[part.place], "change") for part in parts}


def _as_functions(level: Level, states: Array) -> list[fd.Function]:
    return [to_function(level.state_space, u, "state") for u in states]


def _frames(state: TransientState) -> Iterator[tuple[float, list[fd.Function]]]:
    times = state.level.schedule.grid.nodes
    nodes = np.unique(np.linspace(0, len(times) - 1, MOST_FRAMES).round().astype(int))
    for node, u in zip(nodes, state.frames(nodes), strict=True):
        yield float(times[node]), _as_functions(state.level, u)


def _calibration(run: Run) -> tuple[float, bool]:
    """The variance of the errors in units of the stated one, and whether the evidence chose beta."""
    return run.variance, run.rules.optimum is not None


def failed_start(
    level: Level, resume: Snapshot | None, rules: Rules, error: SolveError | Interrupted, journal: Journal
) -> Outcome:
    """The outcome of a run that ends before its first state is solved."""
    snapshot = resume or Snapshot(level.parameter.as_functions(level.parameter.start), journal.history, level.mesh)
    journal.history.curves = journal.history.curves or level.parameter.curves_in(level.parameter.start)
    journal.started(snapshot, float("nan"), level.state_dofs)
    if isinstance(error, SolveError):
        status, message = "forward_failed", unsolvable_start(level, error)
    else:
        status, message = (
            "interrupted",
            f"Interrupted after {counted(len(journal.history.steps), 'step')}, while the PDE was first being solved.",
        )
    summary = _summary(level, rules, journal.history, status, message, None, None)
    return Outcome(status, message, snapshot, states=[], indicators={}, residuals=None, summary=summary)


def _final_estimate(run: Run) -> Estimate | None:
    try:
        estimate = run.iterate.eta3
    except SolveError:
        return None
    run.indicators[estimate.name] = estimate.cells
    return estimate


def _accurate(run: Run, eta3: Estimate | None) -> bool:
    """Whether the accuracy conditions held, which is in doubt only if at some time the mesh could not be refined."""
    if eta3 is None or not run.misfit_demand.met or not run.confirmed:
        return False
    if not all(demand.met for demand in run.late_demands):
        return False
    return (run.course.last is None or run.course.last.resolved) and not beyond_mending(run)


def _summary(
    level: Level, rules: Rules, history: History, status: str, message: str, I3: float | None, eta3: Estimate | None
) -> dict[str, Any]:
    method, data = rules.constants.method, level.context.problem.data
    correlation = level.context.noise.correlation
    conditions = audit(history.steps, rules, I3, eta3.value if eta3 else None)
    return {
        "status": status,
        "message": message,
        "method": method.name,
        "mode": method.mode,
        "stop": method.stopping_rule,
        "noise_factor": 1.0 if data.noise_is_known or I3 is None else (rules.noise.delta_squared / len(data)) ** 0.5,
        "noise_interval": None,
        "effective_readings": None,
        "noise_correlation": correlation and correlation.as_dict(),
        "suspects": [],
        "unexplained": None,
        "doubts": [],
        "newton_steps": len(history.steps),
        "refinements": len(history.refinements),
        "state_dofs": level.state_dofs,
        "parameter_dofs": level.parameter.free_count,
        "ranks": level.comm.size,
        "readings": len(data),
        "tau": max(rules.constants.tau, rules.noise.over_noise(rules.noise.stop_level) * bool(rules.noise.drawn)),
        "delta": rules.noise.delta_squared**0.5,
        "misfit_over_noise": None if I3 is None else rules.noise.over_noise(I3),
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
        **({"unknowns": history.unknowns} if history.unknowns else {}),
        **({"time_nodes": history.time_nodes, "eta3_in_time": eta3 and eta3.value_in_time} if level.evolves else {}),
    }
