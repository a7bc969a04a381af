"""The libraries that Firedrake imports and a solve seldom uses, chiefly SymPy, are imported on first use instead.

Only the import statements listed here are touched. A Firedrake that lacks one, or has others, just starts more slowly.
"""

import builtins
import importlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from . import stand_ins

_ELEMENTARY = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp log sqrt"

# By importer and imported module, the functions and classes that the importer keeps, and only ever calls.
_DEFERRED: dict[tuple[str, str], Sequence[str]] = {
    ("FIAT", "FIAT.Sminus"): ["TrimmedSerendipityEdge", "TrimmedSerendipityFace"],
    ("FIAT", "FIAT.SminusDiv"): ["TrimmedSerendipityDiv"],
    ("FIAT", "FIAT.SminusCurl"): ["TrimmedSerendipityCurl"],
    ("FIAT", "FIAT.serendipity"): ["Serendipity"],
    ("FIAT", "FIAT.brezzi_douglas_marini_cube"): ["BrezziDouglasMariniCubeEdge", "BrezziDouglasMariniCubeFace"],
    ("finat", "finat.direct_serendipity"): ["DirectSerendipity"],
    ("pyadjoint.adjfloat", "sympy"): _ELEMENTARY.split(),
    ("firedrake.pointquery_utils", "sympy"): [],
    ("firedrake.pointquery_utils", "sympy.printing.c"): ["ccode"],
    ("firedrake", "firedrake.randomfunctiongen"): ["Generator", "RandomGenerator"],  # each rewrites NumPy's manual
    ("firedrake.netgen", "scipy.spatial.distance"): ["cdist"],
}
_ONLY_SUBCLASSED = {("pyadjoint.adjfloat", "sympy"): ["Function"]}
_NUMPY_TOOLS = ("f2py", "testing")  # NumPy defers these itself, but SciPy's `from numpy import *` undoes that


@contextmanager
def deferring_imports() -> Iterator[None]:
    real_import = builtins.__import__
    issued: list[ModuleType] = []

    def import_or_defer(
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        importer = globals or {}
        module = f"{importer.get('__package__')}.{name}" if level == 1 else name
        statement = importer.get("__name__", ""), module
        binds_top_package = "." in module and not fromlist
        if statement not in _DEFERRED or module in sys.modules or level > 1 or binds_top_package:
            return real_import(name, globals, locals, fromlist, level)
        issued.append(stand_ins.for_module(module, _DEFERRED[statement], _ONLY_SUBCLASSED.get(statement, ())))
        _attach(issued[-1])
        return issued[-1]

    importlib.import_module("numpy")

    for name in _NUMPY_TOOLS:
        _attach(stand_ins.for_module(f"numpy.{name}"))
    builtins.__import__ = import_or_defer  # type: ignore[assignment]
    try:
        yield
    finally:
        builtins.__import__ = real_import
        for stand_in in issued:  # from now on, those who hold the module get the real names from it
            for name in [name for name in vars(stand_in) if not name.startswith("__")]:
                delattr(stand_in, name)


def _attach(stand_in: ModuleType) -> None:
    """Make it an attribute of its package, as an import does. The real import replaces it there."""
    package, _, name = stand_in.__name__.rpartition(".")
    if package in sys.modules:
        vars(sys.modules[package]).setdefault(name, stand_in)
