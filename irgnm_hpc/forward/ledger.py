"""What any layer may add to a run's history: warnings, notes, counts of PDE solves, and times. It also tells
them when to stop."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import Interrupted
from ..method.history import History
from ..parallel import reduced


class Ledger:
    """Writes into a run's history. A phase's time leaves out the phases inside it; each is a PETSc log stage too.

    `announce` hears the innermost phase whenever that changes, and None between phases.
    """

    def __init__(self, history: History, announce: Callable[[str | None], None] = lambda phase: None) -> None:
        self._announce = announce
        self._wants_stop: Callable[[], bool] | None = None
        self._solves, self._seconds = history.pde_solves, history.phase_seconds
        self._warnings, self._notes = history.warnings, history.notes
        self._open: list[str] = []
        self._since = 0.0

    def warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.append(message)

    def note(self, message: str) -> None:
        self._notes.append(message)

    def count(self, kind: str, number: int = 1) -> None:
        self._solves[kind] = self._solves.get(kind, 0) + number

    @contextmanager
    def interruptible(self, wants_stop: Callable[[], bool]) -> Iterator[None]:
        self._wants_stop = wants_stop
        try:
            yield
        finally:
            self._wants_stop = None

    def safe_point(self, comm: MPI.Comm) -> None:
        """Within `interruptible`, raise Interrupted if any rank was asked to stop. Collective."""
        if self._wants_stop and reduced(comm, int(self._wants_stop())):
            raise Interrupted

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self._book()
        self._open.append(name)
        try:
            self._announce(name)
            with PETSc.Log.Stage(f"irgnm {name}"):
                yield
        finally:
            self._book()
            self._open.pop()
            self._announce(self._open[-1] if self._open else None)

    def _book(self) -> None:
        now = time.perf_counter()
        if self._open:
            self._seconds[self._open[-1]] = self._seconds.get(self._open[-1], 0.0) + now - self._since
        self._since = now
