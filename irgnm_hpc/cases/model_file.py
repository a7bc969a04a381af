"""Users' Python files: models, penalties and misfits. What fails in them is reported by file and line."""

import contextlib
import functools
import inspect
import itertools
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import ufl
from mpi4py import MPI

from .. import models
from ..errors import InputError, SolveError
from ..formats.text import MEGABYTE, listed, nearest, quoted, read_text, suggestion
from ..parallel import on_root
from .neighbours import Neighbours

MAX_BYTES = 4 * MEGABYTE

_OWN_JOBS = ("residual", "state_space", "observe")
_serial_numbers = itertools.count()


class PythonFile:
    """A file that the first rank reads and every rank runs. Collective."""

    def __init__(self, path: Path, what: str, comm: MPI.Comm) -> None:
        self.path = path
        self.built_in = path.parent == Path(models.__file__).parent
        self.title = f"the model {path.stem!r}" if self.built_in else str(path)
        self.hints: dict[str, str] = {}  # text that is passed to a function -> why it was not converted
        self._neighbours = Neighbours(path.parent)
        source = on_root(comm, lambda: read_text(path, what, MAX_BYTES))
        self.module = ModuleType(f"_irgnm_hpc_user_file_{next(_serial_numbers)}")
        self.module.__file__ = str(path)
        sys.modules[self.module.__name__] = self.module  # dataclasses look their module up
        failure = None
        try:
            with self._running():
                exec(compile(source, str(path), "exec", dont_inherit=True), vars(self.module))
        except InputError as error:
            failure = str(error)
        for message in filter(None, comm.allgather(failure)):  # an import may fail on one node alone
            raise InputError(message)
        imported = [] if self.built_in else on_root(comm, lambda: sorted(self._neighbours.imported_by(source)))
        self.imports = {f"the {what}'s {each.relative_to(path.parent)}": each for each in imported}

    def function(
        self, name: str, *arguments: str, returns: type | None = None, options: bool = False
    ) -> Callable[..., Any]:
        """The file's function of this name, which must accept these positional arguments."""
        function = getattr(self.module, name, None)
        call = f"{name}({', '.join(arguments)})"
        if not callable(function):
            own = [key for key, value in vars(self.module).items() if self._line_of(value)]
            near = nearest(name, own)
            raise InputError(f"{self.path} must define the function {call}." + (f" Rename {near!r}." if near else ""))
        place = f"{self.path}, line {line}" if (line := self._line_of(function)) else str(self.path)
        try:
            signature = inspect.signature(function)
            (signature.bind_partial if options else signature.bind)(*arguments)
        except (TypeError, ValueError):
            raise InputError(f"{place}: {name} must take the arguments of {call}.") from None

        @functools.wraps(function)
        def guarded(*values: Any, **options: Any) -> Any:
            with self._running():
                result = function(*values, **options)
            if result is None or (returns and not isinstance(result, returns)):
                wanted = "a UFL form, with each term times dx or ds" if returns is ufl.form.BaseForm else "its result"
                raise InputError(f"{place}: {name} must return {wanted}, but it returned {type(result).__name__}.")
            return result

        return guarded

    @functools.cached_property
    def quantities(self) -> dict[str, Callable[..., Any]]:
        """The user's functions that can be called on q and u."""
        found = {}
        for name, value in vars(self.module).items():
            origin = getattr(getattr(value, "func", value), "__globals__", {}).get("__file__") or ""
            if (
                Path(origin).is_relative_to(self.path.parent)
                and "site-packages" not in origin
                and name not in _OWN_JOBS
            ):
                with contextlib.suppress(InputError):
                    found[name] = self.function(name, "q", "u", options=True)
                    found[name].__name__ = name
        return {} if self.built_in else found

    def defines(self, name: str) -> bool:
        return hasattr(self.module, name)

    def _line_of(self, function: Any) -> int | None:
        code = getattr(function, "__code__", None) if inspect.isfunction(function) else None
        return code.co_firstlineno if code and code.co_filename == str(self.path) else None

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with contextlib.nullcontext() if self.built_in else self._neighbours.importable():
                yield
        except (SolveError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise InputError(self._describe(error)) from error

    def _describe(self, error: BaseException) -> str:
        reason = str(error).strip().partition("\n")[0][:300]
        if isinstance(error, SyntaxError) and error.filename:
            return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
        if not isinstance(error, InputError):
            reason = f"{type(error).__name__}: {reason}".rstrip(".: ") + "."
        elif self.built_in:
            return reason
        if isinstance(error, NameError) and error.name and hasattr(sys.modules.get("firedrake"), error.name):
            reason += f" Add 'from firedrake import {error.name}'."
        if "Named" in reason:
            reason += " With [parameters.NAME], q holds them all, so the model must be a file that uses q.NAME."
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(self.path)]
        place = f"{self.path}, line {frames[-1].lineno}" if frames else str(self.path)
        if self.built_in:
            place = f"The model {self.path.stem!r} cannot use its options ({place})"
        return " ".join([f"{place}: {reason}", *self.hints.values()])


def _ignoring(names: set[str], function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def without(*values: Any, **options: Any) -> Any:
        return function(*values, **{name: own for name, own in options.items() if name not in names})

    return without if names else function


class ModelFile(PythonFile):
    """A file with `residual`, and perhaps `state_space`, `observe` and `PARAMETER_BOUNDARY`."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        super().__init__(path, "model file", comm)
        self.residual = self.function("residual", "q", "u", "v", returns=ufl.form.BaseForm, options=True)
        self.state_space = self.function("state_space", "mesh", "degree") if self.defines("state_space") else None
        self.observe = self.function("observe", "u") if self.defines("observe") else None
        signature = inspect.signature(self.residual)
        taken = signature.bind_partial("q", "u", "v").arguments
        others = [parameter for name, parameter in signature.parameters.items() if name not in taken]
        self.takes_any_option = any(parameter.kind is parameter.VAR_KEYWORD for parameter in others)
        self.defaults = {
            parameter.name: parameter.default
            for parameter in others
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        }
        asked = (list(inspect.signature(own).parameters) for own in self.quantities.values())
        self.quantity_options = {
            name for own in asked if own[:2] == ["q", "u"] for name in own[2:] if not self._takes(name)
        }
        self.residual = _ignoring(self.quantity_options, self.residual)
        self.boundary_option: Any = getattr(self.module, "PARAMETER_BOUNDARY", None)
        if self.boundary_option is not None and not self._takes(self.boundary_option):
            found = quoted(self.boundary_option)
            raise InputError(f"{path}: PARAMETER_BOUNDARY must be the name of an option of residual, not {found}.")

    def gets_point_loads(self, table: Mapping[str, Any]) -> bool:
        """Whether the table's `loads` are that. A model that has an option of this name gets it as any other."""
        if "loads" not in table or "loads" in self.defaults:
            return False
        entries = table["loads"] if isinstance(table["loads"], list) else [table["loads"]]
        return not self.takes_any_option or all(
            isinstance(own, dict) and set(own) == {"at", "strength"} for own in entries
        )

    def _takes(self, option: Any) -> bool:
        return isinstance(option, str) and (self.takes_any_option or option in self.defaults)

    def require_known(self, option: str, place: str, also: tuple[str, ...]) -> None:
        if not self._takes(option) and option not in self.quantity_options:
            hint = suggestion(option, [*self.defaults, *also])
            takes = f"Its options are {listed(self.defaults)}." if self.defaults else "It takes no options."
            raise InputError(f"{place} is not an option of {self.title}.{hint} {takes}")

    def require_complete(self, options: Mapping[str, Any], place: str) -> None:
        for name, default in self.defaults.items():
            if default is inspect.Parameter.empty and name not in options:
                if name == "u_t":
                    raise InputError(
                        f"{place}: {self.title} takes u_t, so it depends on time. Add [time], with initial."
                    )
                raise InputError(f"{place}.{name} is missing: {self.title} has no default for it. Add it.")
