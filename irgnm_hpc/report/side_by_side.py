"""Drawing on several cores. Matplotlib holds the GIL, and a new process would take as long to import it."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import TypeVar

Value = TypeVar("Value")

MOST_PROCESSES = 4  # each may hold its own slices of a large mesh


def usable_processes() -> int:
    """One for each core that we may use. Only on Linux do NumPy's libraries bear a fork."""
    return min(len(os.sched_getaffinity(0)), MOST_PROCESSES) if sys.platform == "linux" else 1


def side_by_side(jobs: Sequence[Callable[[], Value]], processes: int) -> list[Value]:
    """The jobs' results. Forks of this process take jobs too, and any that one leaves undone is done here."""
    if processes < 2:
        return [job() for job in jobs]
    tickets, dispenser = os.pipe()  # a byte goes to one reader only
    os.write(dispenser, bytes(range(min(len(jobs), 256))))
    os.close(dispenser)

    def work() -> dict[int, Value]:
        return {ticket[0]: jobs[ticket[0]]() for ticket in iter(lambda: os.read(tickets, 1), b"")}

    def help_out(inbox: Connection, outbox: Connection) -> None:
        inbox.close()  # or it would wait for ever for a parent that has been killed
        with suppress(BaseException):
            outbox.send(work())

    helpers = []
    try:
        with suppress(OSError):  # no room for another process
            for _ in range(processes - 1):
                inbox, outbox = multiprocessing.Pipe(duplex=False)
                with outbox:
                    (
                        helper := multiprocessing.get_context("fork").Process(target=help_out, args=(inbox, outbox))
                    ).start()
                helpers.append((helper, inbox))
        done = work()
        for _, inbox in helpers:
            with suppress(EOFError, OSError):
                done |= inbox.recv()
    finally:
        os.close(tickets)
        for helper, inbox in helpers:
            inbox.close()
            helper.kill()
            helper.join()
    return [done[number] if number in done else job() for number, job in enumerate(jobs)]
