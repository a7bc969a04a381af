"""Users' functions: what fails in them is bad input, and the forms that they return serve on any mesh."""

import functools
import linecache
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.algorithms.check_arities import ArityMismatch
from ufl.domain import extract_domains

from ..errors import InputError, SolveError, shown
from .fields import expression
from .named import Named

_LIBRARIES = (
    "irgnm_hpc",
    "firedrake",
    "ufl",
    "tsfc",
    "pyop2",
    "finat",
    "FIAT",
    "gem",
    "numpy",
    "scipy",
    "pandas",
    "petsc4py",
    "pyadjoint",
)
_STANDARD = ("contextlib", "functools", "cachetools", "decorator")
_USE_UFL = (
    "Its arguments are symbols, which cannot be made plain numbers: use Firedrake's exp, ln, sqrt and so on, not "
    "those of NumPy or math. To look the time up in a table, use irgnm.TimeSeries(times, values)(t), or [series.NAME]."
)
_MADE_A_NUMBER = (
    "ufunc", "real number", "__float__", "__round__", "to float", "an array element", "cast array", "object arrays",
    "int() argument", "as an integer", "indices must be", "valid indices", "__trunc__", "for //", "for %",
)  # fmt: skip
_HINTS = {
    **dict.fromkeys(_MADE_A_NUMBER, _USE_UFL),
    "evaluated as bool": "Write conditional(a < b, c, d), max_value or min_value in place of if, max or min. "
    "For a table over time, use irgnm.TimeSeries.",
    "Multiple domains": "Pass a Function of another mesh as one of the model's options.",
    "Named": "With several parameters, q holds them all: write q.NAME.",
    "must be restricted": "Under dS, write avg(v), jump(v) or v('+').",
}


@contextmanager
def blamed(who: str, advice: str = "") -> Iterator[None]:
    """Turn what a user's function raises into an InputError that names it, and the user's line."""
    try:
        yield
    except (InputError, SolveError, MemoryError):
        raise
    except ArityMismatch as error:
        raise InputError(f"{who} must be linear in v, and have v in every term.") from error
    except Exception as error:
        modules = {frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)}
        if "pyop2.compilation" in modules:  # a missing or broken C compiler is the machine's fault
            raise
        lines = [
            (frame.f_code, line)
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] not in (*_LIBRARIES, *_STANDARD)
        ]
        reason = str(error).strip().partition("\n")[0][:300].rstrip(".")
        hint = next((hint for sign, hint in _HINTS.items() if sign in reason), advice)
        place = "".join(f" ({code.co_filename}, line {line})" for code, line in lines[-1:])
        if "TimeSeries" in hint and lines:
            hint = f"{_culprit(*lines[-1])} {hint}"
        raise InputError(f"{who} failed{place}: {type(error).__name__}: {reason}. {hint}".rstrip()) from error


def _culprit(code: CodeType, line: int) -> str:
    text = linecache.getline(code.co_filename, line).strip()[:200]
    return f"That is in the function {code.co_name}" + (f", at `{text}`." if text else ".")


def require_function(key: str, value: Any, wanted: str) -> None:
    """UFL's forms and expressions can be called too, but are no functions in this sense."""
    if not callable(value) or isinstance(value, ufl.form.BaseForm | ufl.core.expr.Expr):
        raise InputError(f"{key} must be {wanted}, not {shown(value)}.")


class SpaceMaker:
    """A user's `state_space`, held to its contract."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function = function

    def __call__(self, mesh: fd.MeshGeometry, degree: int) -> Any:
        with blamed(f"state_space(mesh, {degree})", "It is called with model.degree, and with higher ones."):
            space = self._function(mesh, degree)
        if not isinstance(space, fd.functionspaceimpl.WithGeometry):
            raise InputError(f"state_space(mesh, degree) must return a function space, not {shown(space)}.")
        if any(part.mesh() is not mesh for part in space):
            raise InputError("state_space(mesh, degree) must build its space on the mesh that it is given.")
        return space


class FormMaker:
    """A user's residual or penalty. It may use the coordinates, normals, measures and Functions of the `home` mesh.

    UFL cannot mix two meshes in a form. So such a function is called on stand-ins at home, and its form is then moved.
    """

    def __init__(self, function: Callable[..., Any], who: str, home: fd.MeshGeometry) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._who, self._home = function, who, home

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        mesh = _meshes(arguments[-1])[0] if _meshes(arguments[-1]) else self._home
        try:
            form = self._form(arguments, options)
            if not isinstance(form, ufl.Form) or set(_meshes(form)) <= {mesh}:
                return form
        except InputError:
            if mesh is self._home:
                raise
        originals: dict[Any, Any] = {}
        at_home = functools.partial(self._stand_in, originals=originals)
        form = self._form(at_home(arguments), {name: at_home(value) for name, value in options.items()})
        with blamed(self._who):
            return ufl.Form([_moved(integral, mesh, originals) for integral in form.integrals()])

    def _form(self, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        with blamed(self._who):
            form = self._function(*arguments, **options)
            if isinstance(form, ufl.equation.Equation):
                form = form.lhs - form.rhs
            if isinstance(form, ufl.Form) and len(arguments) == 3 and len(form.arguments()) == 2:
                trial, u = form.arguments()[1], arguments[1]
                if trial.ufl_function_space() == u.ufl_function_space():
                    form = ufl.replace(form, {trial: u})
            return form

    def _stand_in(self, value: Any, originals: dict[Any, Any]) -> Any:
        if isinstance(value, Named):
            return Named({name: self._stand_in(value[name], originals) for name in value})
        if hasattr(value, "with_function"):  # a law
            return value.with_function(lambda own: self._stand_in(own, originals))
        if isinstance(value, list | tuple):
            return type(value)(self._stand_in(entry, originals) for entry in value)
        if not isinstance(value, ufl.core.expr.Expr) or not _meshes(value):
            return value
        if isinstance(value, fd.Function | ufl.Argument):
            parts = [fd.FunctionSpace(self._home, part.ufl_element()) for part in value.function_space()]
            space = fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]
        elif value.ufl_shape:
            space = fd.TensorFunctionSpace(self._home, "CG", 2, shape=value.ufl_shape)
        else:
            space = fd.FunctionSpace(self._home, "CG", 2)
        stand_in = fd.TestFunction(space) if isinstance(value, ufl.Argument) else fd.Function(space)
        originals[stand_in] = value
        return stand_in


def _meshes(value: Any) -> list[Any]:
    integrals = value.integrals() if isinstance(value, ufl.Form) else ()
    return [*extract_domains(value), *(integral.ufl_domain() for integral in integrals)]


def _moved(integral: ufl.Integral, mesh: fd.MeshGeometry, replacements: dict[Any, Any]) -> ufl.Integral:
    """`replacements` gains what had to be moved, so that all integrals share it."""
    integrand = integral.integrand()
    for terminal in (*extract_coefficients(integrand), *extract_type(integrand, ufl.classes.GeometricQuantity)):
        if terminal not in replacements:
            replacements[terminal] = expression(terminal, mesh)
    return integral.reconstruct(integrand=ufl.replace(integrand, replacements), domain=mesh)
