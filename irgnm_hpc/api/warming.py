"""Filling the compiler cache before a job."""

import shutil
import tempfile
from dataclasses import replace

from ..cases.case import Case
from ..parallel import on_root
from .solving import solve


def warm(case: Case) -> None:
    """Compile the kernels that a run needs, by storing its first step on the coarse mesh. No kernel knows the mesh."""
    comm = case.problem.mesh.comm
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
