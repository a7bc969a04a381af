"""SciPy and Matplotlib compose parts of their docstrings on import. A command shows none, and can save that time."""

import importlib
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any


class _Unparsed(defaultdict[str, list[str]]):
    """Takes the place of SciPy's parsed docstring, whose text is a line for the signature and then the rest."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(list)
        self._text = function.__doc__ or ""

    def __str__(self) -> str:
        return f"\n{self._text}"


def _skip_scipys_notes() -> None:
    module: Any = importlib.import_module("scipy._lib._array_api")
    parsed, module.FunctionDoc = module.FunctionDoc, _Unparsed
    try:
        module.xp_capabilities(capabilities_table={})(lambda: None)
    except Exception:  # this SciPy wants more of it
        module.FunctionDoc = parsed


def _skip_matplotlibs_property_tables() -> None:
    module: Any = importlib.import_module("matplotlib.artist")
    module.kwdoc = lambda artist: ""
    module.Artist._update_set_signature_and_docstring = classmethod(lambda artist: None)


class _BeforeImport:
    """A finder that finds nothing, but acts once before each of these modules is imported."""

    def __init__(self, actions: dict[str, Callable[[], None]]) -> None:
        self._actions = actions

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if action := self._actions.pop(name, None):
            with suppress(ImportError, AttributeError):  # another version, which is left as it is
                action()


def skip_generated_docstrings() -> None:
    actions = {"scipy.special": _skip_scipys_notes, "matplotlib.figure": _skip_matplotlibs_property_tables}
    sys.meta_path.insert(0, _BeforeImport(actions))
