"""Where to measure next."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..adaptivity.control import MeshControl
from ..adaptivity.scanning import DataScan
from ..errors import InputError, as_whole, require_one_of, require_type
from ..forward.level import Level
from ..inversion.outcome import Snapshot
from ..inversion.run import Run
from ..inversion.sequel import Additions
from ..iterates.iterate import Discretisation, Iterate
from ..iterates.start import seeing_the_data
from ..iterates.units import with_units
from ..linalg.options import petsc_options
from ..method.history import History
from ..method.settings import Method, Refinement, Solver
from ..parallel import Array, on_root
from ..predictions.design import Noise, best_readings
from ..predictions.outlook import planned_context
from ..predictions.posterior import Belief, belief_of, stated_belief
from ..problem.data import Data, Points
from ..problem.misfit import Misfit
from ..problem.planned import Planned
from ..problem.problem import Problem
from ..results.checkpoint import read_functions
from ..results.fingerprint import changes, file_digest, fingerprint
from ..results.predictions import with_columns
from ..results.stored import history_in, read_record
from .invert import invert, prepare
from .simulation import unrecorded
from .tasks import solvable

SILENT = 1e30  # a sigma under which a reading says nothing


@stop_annotating()
@np.errstate(all="ignore")
def design(
    problem: Problem,
    candidates: Planned,
    count: int = 1,
    *,
    data: str = "values",
    method: Method | None = None,
    refinement: Refinement | None = None,
    solver: Solver | None = None,
) -> list[tuple[int, float]]:
    """The best next readings: each one's number among the candidates, and its gain after those before it.

    A gain is the mean share that the reading takes off the present variances of the problem's predictions, or without
    any, of the parameter.

    Args:
        problem: It is inverted first.
        candidates: Where one might measure. Without a `sigma` they have the median of the data's.
        count: How many to choose.
        data: What counts of the problem's data: `"values"`; `"places"`, for readings that are only planned; or
            `"none"`. The last two need a stated prior, and take the PDE at its mean.
        method: By default `Method()`.
        refinement: By default `Refinement()`.
        solver: By default `Solver()`.
    """
    require_type("The problem", problem, Problem, "a Problem")
    require_type("candidates", candidates, Planned, "a Planned(sensors, sigma)")
    require_one_of("data", data, ("values", "places", "none"))

    def noise(values: Array, factor: float) -> Array:
        return (
            np.full(len(values), factor * np.median(problem.data.sigma))
            if candidates.sigma is None
            else candidates.sigma
        )

    settings = method or Method(), refinement or Refinement(), solver or Solver()
    return _Design(candidates, noise, count).of(problem, data, *settings)


@stop_annotating()
@np.errstate(all="ignore")
def design_table(
    path: Path, overrides: Sequence[str], table: Path, count: int, results: Path | None, comm: MPI.Comm
) -> tuple[str, list[str]]:
    """What `irgnm-hpc design` prints, and the case's warnings."""
    from ..cases.case import data_at_hand, load_case

    if (data := on_root(comm, lambda: data_at_hand(path, overrides))) == "none":
        overrides = [*overrides, f"data.file={json.dumps(str(table), ensure_ascii=False)}"]
    case = load_case(path, overrides, comm=comm, values_needed=data == "values")
    candidates, own, warnings = case.read_plan(table)
    refuse, stated = candidates.like(case.problem.data, case.problem.start).refuse, case.problem.data.sigma
    refuse(own <= 0, "sigma must be positive. Give the standard deviation of the noise.")
    has_rule = case.noise.absolute or case.noise.relative
    refuse(np.isnan(own) & (not has_rule and np.ptp(stated) > 0), "sigma is missing. Give that of each candidate.")

    def noise(values: Array, factor: float) -> Array:
        rule = np.hypot(case.noise.absolute, case.noise.relative * values) if has_rule else stated[0]
        return np.where(np.isnan(own), factor * rule, own)

    snapshot = None
    if results is not None:
        record = on_root(comm, lambda: read_record(results))
        hashes = on_root(comm, lambda: {str(own): file_digest(own) for own in case.inputs.values() if own.is_file()})
        if changed := changes(record["fingerprint"], fingerprint(case.problem, case.method, case, hashes)):
            raise InputError(f"The run in {results} is of another problem: {'; '.join(changed)}. Leave out --results.")
        functions = read_functions(results, comm)
        snapshot = Snapshot({name: functions[name] for name in case.problem.unknowns}, history_in(record, results))
    chosen = _Design(candidates, noise, count).of(
        case.problem, data, case.method, case.refinement, case.solver, snapshot
    )
    assert candidates.table is not None
    (header, *rows), places = candidates.table, np.argsort(candidates.order)
    text = with_columns([header, *(rows[places[number]] for number, _ in chosen)], [{"gain": own} for _, own in chosen])
    return text, list(dict.fromkeys([*case.warnings, *warnings]))


class _Design:
    """A run's sequel."""

    def __init__(self, candidates: Planned, noise: Noise, count: int) -> None:
        self._candidates, self._noise, self._count = candidates, noise, as_whole("count", count, 1)
        self._chosen: list[tuple[int, float]] | None = None
        if count > len(candidates):
            raise InputError(f"{count} readings cannot be chosen among {len(candidates)} candidates.")

    def of(
        self,
        problem: Problem,
        data: str,
        method: Method,
        refinement: Refinement,
        solver: Solver,
        resume: Snapshot | None = None,
    ) -> list[tuple[int, float]]:
        with unrecorded(problem.mesh.comm) as history, solvable():
            if data != "values":
                return self._before_data(problem, data == "places", refinement, solver, history)
            outcome = invert(problem, method=method, refinement=refinement, solver=solver, resume=resume, sequel=self)
            history.warnings += outcome.summary["warnings"] + [outcome.message] * (outcome.status != "converged")
        if self._chosen is None:
            raise InputError(f"A design needs the inversion's answer. {outcome.message}")
        return self._chosen

    def check(self, level: Level) -> None:
        asked = filter(None, [self._candidates, level.context.problem.predictions])
        self._planned = [planned_context(level.context, own) for own in asked]

    def __call__(self, run: Run, converged: bool) -> Additions:
        if not isinstance(belief := belief_of(run), Belief):
            raise InputError(f"A design needs variances, and there are none, since {belief}. State a Matérn prior.")
        self._chosen = best_readings(run.iterate, belief, run.meshes, self._planned, self._noise, self._count)
        return Additions()

    def _before_data(
        self, problem: Problem, placed: bool, refinement: Refinement, solver: Solver, history: History
    ) -> list[tuple[int, float]]:
        if (belief := stated_belief(problem)) is None:
            raise InputError(
                'A design without data needs a stated prior: its mean, and a "matern" penalty with range and std.'
            )
        changed: dict[str, Any] = {"reference": None, "compare": None, "noise": "known", "delta": None}
        data = replace(problem.data, **changed) if placed else self._silent_reading(problem)
        with petsc_options(solver.petsc):
            level, _ = prepare(
                replace(problem, data=data, misfit=Misfit()), Method(), solver, history, engine=refinement.engine
            )
            self.check(level)
            level = seeing_the_data(level, DataScan(level), meshes := MeshControl(refinement), history)
            start = with_units(Iterate(Discretisation(level), level.parameter.prior, persistent=True))
            return best_readings(start, belief, meshes, self._planned, self._noise, self._count)

    def _silent_reading(self, problem: Problem) -> Data:
        """A problem cannot be without data."""
        times = None if problem.data.times is None else problem.data.times.max()
        corner = np.concatenate(problem.mesh.comm.allgather(problem.mesh.coordinates.dat.data_ro[:1]))[:1]
        reading = Planned(Points(corner, quantity=next(iter(problem.unknowns))), times=times).like(
            problem.data, problem.start
        )
        return replace(reading, sigma=SILENT)
