"""A run's voice in a long phase, and its deadline after SIGTERM.

One call to CHOLMOD, MUMPS or PETSc can hold the GIL for minutes, so the watching is done by a thread in watchdog.c.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import CDLL, c_char_p, c_double, c_int, c_void_p
from pathlib import Path
from shlex import quote

from mpi4py import MPI

from ..internals import compiled_library
from . import interrupts

SILENCE_SECONDS = 20.0
GRACE_SECONDS = 20.0  # of SLURM's 30 before SIGKILL; the rest is for the launcher to end the other ranks
FIRST_RANKS_LEAD_SECONDS = 4.0  # in which its exit ends the others, so that only one speaks

_STOP = b"\0"  # no signal has this number


def compiled_watchdog(comm: MPI.Comm) -> CDLL | None:
    """Collective. None where the compiler cache lacks it and there is no compiler."""
    library = compiled_library(Path(__file__).with_suffix(".c").read_text(encoding="utf-8"), comm)
    if library is None:
        return None
    library.watchdog_start.argtypes = [c_int, c_int, c_double, c_double, c_double, c_char_p, c_char_p]
    library.watchdog_start.restype = c_void_p
    library.watchdog_set_lines.argtypes = [c_void_p, c_char_p, c_char_p]
    library.watchdog_heard_sigterm.argtypes = [c_void_p, c_double]
    library.watchdog_spoke.argtypes = library.watchdog_join.argtypes = [c_void_p]
    return library


class Watchdog:
    """Keeps the thread told of what to say. Without a thread it does nothing."""

    def __init__(self, rank: int) -> None:
        self._rank, self._phase = rank, "input"
        self._advice = "It had written no checkpoint; run it again."
        self._thread: tuple[CDLL, int] | None = None

    def spoke(self) -> None:
        self._call("watchdog_spoke")

    def entered(self, phase: str) -> None:
        self._phase = phase
        self._call("watchdog_set_lines", *self._lines())

    def checkpointed(self, folder: Path | None) -> None:
        if folder is not None:
            self._advice = f"The last checkpoint is whole. Go on with --resume --out {quote(str(folder))}"
            self._call("watchdog_set_lines", *self._lines())

    def _lines(self) -> tuple[bytes, bytes]:
        """The reminder, to which the thread adds the time, and the last words."""
        where = f"{self._phase}, on rank {self._rank}" if self._rank else self._phase
        return (
            os.fsencode(f"{'':<8} still working ({where}), at"),
            os.fsencode(f"SIGTERM ended the run in a long phase ({where}). {self._advice}"),
        )

    def _call(self, function: str, *arguments: object) -> None:
        if self._thread is not None:
            library, handle = self._thread
            getattr(library, function)(handle, *arguments)

    @contextmanager
    def running(self, library: CDLL, began: float, silence: float, grace: float) -> Iterator[None]:
        """Remind after `silence` seconds, and exit `grace` seconds after SIGTERM. Either is off if it is 0."""
        with ExitStack() as undo:
            reading, writing = os.pipe()
            undo.callback(os.close, reading)
            undo.callback(os.close, writing)
            output = 2 if sys.__stderr__ else -1  # if it was closed at the start, 2 may be one of our files by now
            elapsed = time.monotonic() - began
            if handle := library.watchdog_start(reading, output, elapsed, silence, grace, *self._lines()):
                self._thread = library, handle
                undo.callback(self._stop, library, handle, writing)
                if grace:
                    os.set_blocking(writing, False)
                    # Python's own C handler writes each signal's number there, and needs no GIL for that.
                    undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writing))
                    self._recall_sigterm(writing)
            yield

    def _recall_sigterm(self, pipe: int) -> None:
        """One that came during the imports counts from then."""
        if (seconds_ago := interrupts.seconds_since(signal.SIGTERM)) is not None:
            self._call("watchdog_heard_sigterm", seconds_ago)
            os.write(pipe, bytes([signal.SIGTERM]))

    def _stop(self, library: CDLL, handle: int, pipe: int) -> None:
        self._thread = None
        os.write(pipe, _STOP)
        library.watchdog_join(handle)


@contextmanager
def watching(comm: MPI.Comm, began: float, *, reminds: bool, may_exit: bool) -> Iterator[Watchdog]:
    """Collective. Only a caller who owns the process, and is listening for SIGTERM, should say `may_exit`."""
    silence = SILENCE_SECONDS if reminds and comm.rank == 0 else 0.0
    grace = 0.0
    if may_exit and threading.current_thread() is threading.main_thread():
        grace = GRACE_SECONDS + (FIRST_RANKS_LEAD_SECONDS if comm.rank else 0.0)
    needed = bool(silence or grace)
    library = compiled_watchdog(comm) if comm.allreduce(needed, op=MPI.LOR) else None
    watchdog = Watchdog(comm.rank)
    with ExitStack() as thread:
        if needed and library is not None:
            thread.enter_context(watchdog.running(library, began, silence, grace))
        yield watchdog
