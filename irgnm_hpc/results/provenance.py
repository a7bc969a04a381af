"""What a result was made with."""

import os
import platform
import sys
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

from mpi4py import MPI

from ..version import __version__


def versions() -> dict[str, str | None]:
    found: dict[str, str | None] = {"irgnm-hpc": __version__, "python": platform.python_version()}
    for name in ("firedrake", "petsc4py", "slepc4py", "mpi4py", "numpy", "scipy", "h5py"):
        try:
            found[name] = getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = None
    name, numbers = MPI.get_vendor()
    return found | {"mpi": f"{name} {'.'.join(map(str, numbers))}"}


def launch(ranks: int, from_step: int) -> dict[str, Any]:
    """One start or resumption of a run."""
    return {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "from_step": from_step,
        "ranks": ranks,
        "job": os.environ.get("SLURM_JOB_ID"),
        "versions": versions(),
    }
