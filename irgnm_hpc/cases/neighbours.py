"""The modules that stand beside a user's Python file, and that it may import."""

import ast
import contextlib
import importlib.util
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType


class Neighbours:
    """Those of one file. They leave no bytecode, and hide no namesake in another folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._modules: dict[str, ModuleType] = {}

    @contextlib.contextmanager
    def importable(self) -> Iterator[None]:
        folder, before, known = str(self._folder), sys.dont_write_bytecode, set(sys.modules)
        sys.path.append(folder)
        sys.dont_write_bytecode = True
        sys.modules.update({name: module for name, module in self._modules.items() if name not in known})
        try:
            yield
        finally:
            sys.dont_write_bytecode = before
            if folder in sys.path:
                del sys.path[-1 - sys.path[::-1].index(folder)]
            new = set(sys.modules) - known
            ours = {name for name in new if place_in(self._folder, getattr(sys.modules[name], "__spec__", None))}
            self._modules |= {name: sys.modules.pop(name) for name in new if name.partition(".")[0] in ours}

    def imported_by(self, source: str) -> set[Path]:
        """Their files, also where the import is indirect or in a function that has not run. A package counts whole."""
        found: set[Path] = set()
        waiting = _imported_names(source)
        with self.importable():
            while waiting:
                for path in self._files_of(waiting.pop()) - found:
                    found.add(path)
                    with contextlib.suppress(OSError, SyntaxError, ValueError):  # reported if it is ever imported
                        waiting |= _imported_names(path.read_bytes())
        return found

    def _files_of(self, name: str) -> set[Path]:
        try:
            place = place_in(self._folder, importlib.util.find_spec(name))
        except ValueError:  # a module without a spec, such as __main__
            place = None
        if place is None:
            return set()
        return set(place.rglob("*.py")) if place.is_dir() else {place}


def place_in(folder: Path, spec: ModuleSpec | None) -> Path | None:
    """The module's file or the package's folder, if that lies directly in `folder`, however either is spelt."""
    if spec is None or spec.name == "irgnm_hpc":  # a file at the top of a checkout does not make it the user's
        return None
    places = [*(spec.submodule_search_locations or ()), *([spec.origin] if spec.has_location else ())]
    paths = map(Path, filter(None, places))
    return next((folder / path.name for path in paths if path.parent.resolve() == folder.resolve()), None)


def _imported_names(source: str | bytes) -> set[str]:
    names: list[str] = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return {name.partition(".")[0] for name in names}
