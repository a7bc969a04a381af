"""From a problem to an outcome: set a run up, let its method drive it, and draw the conclusions."""

from collections.abc import Sequence

from .adaptivity.conclusion import conclude, failed_start
from .adaptivity.iterate import Insensitive, Iterate
from .adaptivity.outcome import Observer, Outcome, Snapshot
from .adaptivity.run import Run, Stop
from .adaptivity.scanning import DataScan
from .adaptivity.start import first_iterate, seeing_the_data
from .driver import irgnm
from .errors import SolveError
from .method.history import History
from .method.rules import Rules, rules_for
from .method.settings import Method, Refinement, Solver
from .problem.problem import Problem
from .solvers.level import Level, Setup
from .solvers.linear import petsc_options
from .solvers.validation import first_level
from .tikhonov import tikhonov


def prepare(problem: Problem, method: Method, solver: Solver, history: History) -> tuple[Level, Rules]:
    """Check all input. Raises InputError."""
    setup = Setup(problem, solver, history, trimmed=method.mode == "practical")
    data = problem.data
    delta_squared = data.delta**2 if data.delta else setup.discrepancy.noise_level(len(data))
    rules = rules_for(method, len(data), delta_squared, setup.loss.c_s, kinked_penalty=problem.penalty.kinked)
    with setup.ledger.phase("setup"):
        return first_level(setup), rules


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
) -> Outcome:
    """Raises InputError before any observer hears of the run. Every later failure is an outcome's status."""
    with petsc_options(solver.petsc):
        level, rules = prepare(problem, method, solver, resume.history if resume else History())
        with level.setup.ledger.phase("setup"):
            scan = DataScan(level)
        if resume is None:
            level = seeing_the_data(level, scan, refinement)
        else:
            level = Level(level.setup, resume.parameter.function_space().mesh())
        try:
            start = first_iterate(level) if resume is None else Iterate(level, level.unknown_in(resume.parameter))
        except SolveError as error:
            return failed_start(level, resume, rules, method, error, observers)
        run = Run(start, scan, rules, method, refinement, observers)
        del start, level  # the first mesh's matrices must go when the run moves on
        stop = _drive(run)
        return conclude(run, stop, refinement, spectrum=spectrum, uncertainty=uncertainty, width=width)


def _drive(run: Run) -> Stop | None:
    run.announce()
    try:
        {"irgnm": irgnm, "tikhonov": tikhonov}[run.method.name](run)
    except Stop as stop:
        return stop.with_traceback(None)
    except Insensitive:
        return Stop("cannot_fit", "the readings do not depend on the parameter here")
    except SolveError as error:
        return Stop("forward_failed", str(error))
    return None
