"""PETSc's database of options, and its errors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc


@contextmanager
def petsc_options(options: Mapping[str, Any], *, defaults: bool = False) -> Iterator[None]:
    """Put options in PETSc's database for a while. As `defaults` they give way to those that are there."""
    database = PETSc.Options()
    before = {key: database.getString(key) if key in database else None for key in options}
    for key, value in options.items():
        if not (defaults and before[key] is not None):
            database[key] = value
    try:
        yield
    finally:
        for key, value in before.items():
            if value is None:
                del database[key]
            else:
                database[key] = value


@contextmanager
def quiet_petsc() -> Iterator[None]:
    """PETSc's errors are raised as usual, and print nothing."""
    PETSc.Sys.pushErrorHandler("python")
    try:
        yield
    finally:
        PETSc.Sys.popErrorHandler()


def has_options(prefix: str) -> bool:
    return any(key.startswith(prefix) for key in PETSc.Options().getAll())
