"""Our version, and the Firedrake that it needs."""

from functools import cache

from .errors import InputError

__version__ = "0.2.0"

FIREDRAKE_SERIES = "2026.10"  # as in setup.cfg


@cache
def require_tested_firedrake() -> None:
    """Before it is imported: we use some of its insides, which change between series."""
    from importlib import metadata

    try:
        found = metadata.version("firedrake")
    except metadata.PackageNotFoundError:  # its import will say so, if it is needed
        return
    if found.split(".")[:2] != FIREDRAKE_SERIES.split("."):
        raise InputError(
            f"irgnm-hpc {__version__} needs Firedrake {FIREDRAKE_SERIES}, and this is {found}. Install that series, or "
            "let ./run set one up with IRGNM_STACK=conda or IRGNM_STACK=source."
        )
