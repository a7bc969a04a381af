"""From a problem to an outcome: set a run up, let its method drive it, and draw the conclusions."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..adaptivity.control import MeshControl
from ..adaptivity.scanning import DataScan
from ..checks.matern import check_matern
from ..checks.penalty import check_penalty
from ..checks.problem import first_level
from ..checks.start import check_start
from ..errors import InputError, Interrupted, SolveError
from ..findings.conclusion import conclude, failed_start
from ..forward.ledger import Ledger
from ..forward.level import Level
from ..inversion.driver import drive, try_step
from ..inversion.impasse import from_shifted_prior
from ..inversion.journal import Journal
from ..inversion.outcome import Observer, Outcome, Snapshot
from ..inversion.run import Course, Run, Stop
from ..inversion.sequel import Additions, Sequel
from ..inversion.stated_prior import drive_to_most_probable
from ..inversion.tikhonov import minimise
from ..iterates.iterate import Discretisation, Iterate
from ..iterates.scales import Insensitive
from ..iterates.start import first_iterate, seeing_the_data
from ..linalg.options import petsc_options
from ..method.history import COMBINATION, History
from ..method.rules import Rules, rules_for
from ..method.settings import Method, Refinement, Solver
from ..method.spline import Spline
from ..method.stopping import MostProbable
from ..problem.problem import Problem

FEWEST_READINGS = 10  # with fewer, the interval of a found noise level spans an order of magnitude
METHODS = {"irgnm": try_step, "tikhonov": minimise}  # what each does once beta is chosen


def prepare(
    problem: Problem,
    method: Method,
    solver: Solver,
    history: History,
    announce: Callable[[str | None], None] = lambda phase: None,
    engine: str = "auto",
) -> tuple[Level, Rules]:
    """Check all input. Raises InputError."""
    ledger, data = Ledger(history, announce), problem.data
    if not data.noise_is_known and method.mode == "certified":
        raise InputError('Certified mode needs a known noise level. Give sigma, or set method.mode = "practical".')
    if not data.noise_is_known and len(data) < FEWEST_READINGS:
        raise InputError(f"The noise level cannot be estimated from fewer than {FEWEST_READINGS} readings. Give sigma.")
    if problem.time_dependent and solver.kkt not in ("auto", "reduced"):
        raise InputError(f'solver.kkt = "{solver.kkt}" is for stationary problems. In time, use "reduced" or "auto".')
    with ledger.phase("setup"):
        level = first_level(problem, solver, ledger, practical=method.mode == "practical", engine=engine)
        check_start(level)
        check_penalty(level)
        check_matern(level, method)
    delta_squared = data.delta**2 if data.delta else level.context.discrepancy.noise_level(len(data))
    c_s, nonsmooth = level.context.loss.c_s, problem.nonsmooth_penalty
    dimension = problem.mesh.geometric_dimension
    rules = rules_for(method, len(data), delta_squared, c_s, nonsmooth_penalty=nonsmooth, dimension=dimension)
    return level, replace(rules, stop=MostProbable()) if problem.states_prior else rules


def invert(
    problem: Problem,
    *,
    method: Method,
    refinement: Refinement,
    solver: Solver,
    observers: Sequence[Observer] = (),
    resume: Snapshot | None = None,
    spectrum: bool = False,
    uncertainty: bool = False,
    width: float | None = None,
    samples: int = 0,
    maps: Collection[str] = ("resolution",),
    sequel: Sequel | None = None,
) -> Outcome:
    """Raises InputError before any observer hears `started`. Every later failure is an outcome's status."""
    journal, meshes = Journal(resume.history if resume else History(), observers), MeshControl(refinement)
    with petsc_options(solver.petsc):
        level, rules = prepare(problem, method, solver, journal.history, journal.entered, refinement.engine)
        if sequel:
            sequel.check(level)
        scan, interruptible = DataScan(level), partial(level.context.ledger.interruptible, journal.stop_requested)
        try:
            with interruptible():
                level = (
                    _stored_level(level, resume) if resume else seeing_the_data(level, scan, meshes, journal.history)
                )
                start = _stored_iterate(level, resume) if resume else first_iterate(level)
        except (SolveError, Interrupted) as error:
            return failed_start(level, resume, rules, error, journal)
        course = Course.resumed(journal.history, rules.noise.tau, refinement.strategy != "none" and not rules.certified)
        run = Run(start, course, rules, meshes, scan, journal)
        del start, level  # the first mesh's matrices must go when the run moves on
        concluded = partial(
            conclude, run, spectrum=spectrum, uncertainty=uncertainty, width=width, samples=samples, maps=maps
        )
        _announce(run)
        try:
            with interruptible():
                stop, additions = _drive(run), Additions()
                if sequel and (stop is None or stop.status in ("mesh_limit", "cannot_fit")):
                    additions = sequel(run, stop is None)
                outcome = concluded(stop)
        except Interrupted:
            return concluded(Stop("interrupted"))
        # These warnings stay out of the history, since the run may be resumed with another sequel.
        summary = outcome.summary | additions.summary | {"warnings": outcome.summary["warnings"] + additions.warnings}
        return replace(outcome, summary=summary, record=additions.record)


def _stored_level(first: Level, stored: Snapshot) -> Level:
    times = first.times and first.times.with_nodes(stored.history.time_nodes)
    knots = {name: Spline.restored(own).knots for name, own in stored.history.curves.items()}
    noise = first.context.noise.restored(stored.history.noise)
    context = replace(first.context, found=stored.history.found, knots=knots).with_noise(noise)
    for record in stored.history.refinements:
        context = context.with_finer_combination() if record.estimator == COMBINATION else context
    return Level(context, stored.mesh, times)


def _stored_iterate(level: Level, stored: Snapshot) -> Iterate:
    q = level.parameter.as_array(stored.parameters, stored.history)
    return Iterate(Discretisation(level, stored.history.smoothing), q)


def _announce(run: Run) -> None:
    if not run.iterate.level.context.problem.data.noise_is_known:
        # The driver will meet either again.
        with suppress(SolveError, Interrupted), run.ledger.interruptible(run.journal.stop_requested):
            run.weigh_evidence(refit=False)  # the first mesh's error would pass for a correlation
    run.journal.started(run.snapshot, run.rules.noise.over_noise(run.iterate.I3), run.iterate.level.state_dofs)


def _drive(run: Run) -> Stop | None:
    while True:
        try:
            if run.iterate.level.context.problem.states_prior:
                drive_to_most_probable(run)
            else:
                drive(run, METHODS[run.rules.constants.method.name])
            return None
        except Stop as stop:
            return stop.with_traceback(None)
        except Insensitive:
            return Stop("cannot_fit", "the readings do not depend on the parameter here")
        except SolveError as error:  # a finer mesh may be the first to show that the steps have jammed
            if run.refine_at_front(error):
                continue
            if run.rules.certified or (restart := from_shifted_prior(run, jammed=True)) is None:
                return Stop("forward_failed", str(error))
            run.restart(restart)
