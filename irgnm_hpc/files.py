"""Writes that are whole or absent, whatever a full disk or a crash does to them."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".irgnm-hpc-partial-"


class OutputError(OSError):
    """A file could not be written. Raised on every rank alike."""


def flush(path: Path) -> None:
    """Wait until the file is on the disk. Some file systems only then admit that they are full."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into an OutputError."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(f"Cannot write {path}: {os.strerror(error.errno) if error.errno else error}.") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch path that takes the place of `path`, and its permissions, once it is whole and on the disk."""
    partial = path.with_name(PARTIAL + path.name)
    try:
        with writing(path):
            yield partial
            flush(partial)
            with suppress(OSError):  # there is no earlier file, or the file system has no permissions
                shutil.copymode(path, partial)
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def replace_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def is_stream(path: Path) -> bool:
    """Whether this is a pipe or a device, such as /dev/stdout, which is written to and never replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())
