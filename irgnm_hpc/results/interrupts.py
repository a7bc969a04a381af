"""Signals that ask a run to stop at its next safe point."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_received: dict[int, float] = {}  # when each first came, in that order
_heard: set[int] = set()


def _note(number: int, frame: FrameType | None) -> None:
    if number == signal.SIGINT and number in _received:
        raise KeyboardInterrupt  # a second Ctrl-C will not wait
    _received.setdefault(number, time.monotonic())


def received() -> str | None:
    """The name of the first signal that this process has heard, if any."""
    return signal.Signals(list(_received)[0]).name if _received else None


def told_to_end() -> str | None:
    """The name of Ctrl-C's signal or SIGTERM, if this process has heard one."""
    return next((signal.Signals(own).name for own in list(_received) if own != signal.SIGUSR1), None)


def seconds_since(number: int) -> float | None:
    """How long ago this process first heard that signal, if it has."""
    return time.monotonic() - _received[number] if number in _received else None


@contextmanager
def listening(*signals: int) -> Iterator[None]:
    """Note these signals instead of dying of them."""
    numbers = set(signals) - _heard
    if not numbers or threading.current_thread() is not threading.main_thread():
        yield
        return
    # Terminals and launchers signal the whole process group, and that would kill a running compiler. Children inherit
    # the main thread's mask, so the signals are blocked there and an idle thread takes them.
    done = threading.Event()
    threading.Thread(target=done.wait, daemon=True).start()
    handlers = {number: signal.signal(number, _note) for number in numbers}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    _heard.update(numbers)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        done.set()
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _heard.difference_update(numbers)
        if not _heard:
            _received.clear()
