"""Filling the compiler cache before a job."""

import shutil
import tempfile
from contextlib import suppress
from dataclasses import replace

from ..adaptivity.check import FinerSolve
from ..adaptivity.scanning import DataScan
from ..cases.case import Case
from ..errors import SolveError
from ..forward.steady import SteadyState
from ..integrals.array_form import only_kernels
from ..iterates.start import first_iterate
from ..linalg.options import petsc_options
from ..method.history import History
from ..parallel import on_root
from ..results.watchdog import compiled_watchdog
from .invert import prepare
from .solving import solve


@only_kernels()
def warm(case: Case) -> None:
    """Compile the kernels that a large run needs, by storing a step on the coarse mesh. No kernel knows the mesh."""
    comm = case.problem.mesh.comm
    compiled_watchdog(comm)
    _warm_late_kernels(case)
    # On several nodes only the working directory is sure to be shared.
    folder = on_root(comm, lambda: tempfile.mkdtemp(prefix="irgnm-warm-", dir="." if comm.size > 1 else None))
    try:
        solve(
            case.problem,
            method=replace(case.method, name="irgnm", max_steps=1),
            refinement=replace(case.refinement, strategy="none"),
            solver=case.solver,
            out=folder,
            report=case.output.report,
            uncertainty=case.output.uncertainty,
            progress=False,
        )
    finally:
        on_root(comm, lambda: shutil.rmtree(folder, ignore_errors=True))


def _warm_late_kernels(case: Case) -> None:
    """Those of the final check and of the quadrature's error, which a first step need not reach."""
    with petsc_options(case.solver.petsc), suppress(SolveError):
        level, _ = prepare(case.problem, case.method, case.solver, History())
        start = first_iterate(level)
        finer = FinerSolve(start.estimator, DataScan(level))
        finer.estimate(1.0)
        for state in (start.state, start.estimator.enriched, finer.state):
            if isinstance(state, SteadyState):
                state.cell_residuals(state.u)
