"""The process around a command: its ranks, its libraries' start-up, and how it ends on an error."""

import atexit
import faulthandler
import gc
import logging
import os
import sys
import time
import traceback
from typing import TYPE_CHECKING, NoReturn

from ..version import require_tested_firedrake
from .copies import require_one_job

if TYPE_CHECKING:
    from mpi4py import MPI

_LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_PATIENCE_SECONDS = 60


def world() -> "MPI.Comm | None":
    """All ranks, or None for a lone process that has had no need of MPI."""
    if "mpi4py.MPI" not in sys.modules and not any(name in os.environ for name in _LAUNCHER_VARIABLES):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD


def is_first() -> bool:
    comm = world()
    return comm is None or comm.rank == 0


def start_firedrake() -> "MPI.Comm":
    """Import Firedrake quietly, and return all ranks."""
    require_tested_firedrake()
    os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")  # with more, PT-Scotch cuts a mesh differently in every run
    if "firedrake" not in sys.modules:
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        # CHOLMOD asks for four threads whatever that says, and they double its time.
        os.environ.setdefault("OMP_THREAD_LIMIT", os.environ["OMP_NUM_THREADS"].split(",")[0] or "1")
        # PETSc reads the command line, and would take over our signals.
        arguments, sys.argv = sys.argv, [sys.argv[0], "-no_signal_handler"]
        gc.disable()  # the imports make half a million objects and no garbage
        try:
            from .. import internals  # noqa: F401
        finally:
            sys.argv = arguments
            gc.freeze()
            gc.enable()
        faulthandler.enable()
        atexit.register(gc.freeze)  # collecting garbage on the way out takes up to a second
        if not sys.warnoptions:
            for name in ("firedrake", "tsfc", "pyop2", "UFL", "loopy", "matplotlib"):
                logging.getLogger(name).setLevel(logging.ERROR)
    require_one_job()
    from mpi4py import MPI

    return MPI.COMM_WORLD


def fail_together(message: str, status: int) -> int:
    """Say once what all ranks have met. Should the others not come, speak for this rank and end them."""
    comm = world()
    if comm is not None and comm.size > 1:
        arrival, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
        while not arrival.Test():
            if time.monotonic() > deadline:
                _abort(comm, message, status)
            time.sleep(0.005)
    if is_first():
        print(message, file=sys.stderr, flush=True)
    wait_for_all()
    return status


def fail_alone(message: str | None, status: int) -> int:
    """Report the exception in hand, or `message`, and end the ranks that may be waiting for this one."""
    message = message or traceback.format_exc().rstrip()
    comm = world()
    if comm is not None and comm.size > 1:
        _abort(comm, message, status)
    print(message, file=sys.stderr, flush=True)
    return status


def wait_for_all() -> None:
    """A launcher kills all ranks when one exits with a failure, so none may leave while another has more to say."""
    sys.stdout.flush()
    if (comm := world()) is not None:
        comm.barrier()


def _abort(comm: "MPI.Comm", message: str, status: int) -> NoReturn:
    sys.stderr.write(f"irgnm-hpc failed on rank {comm.rank} of {comm.size}:\n{message}\n")
    sys.stderr.flush()
    comm.Abort(status)
