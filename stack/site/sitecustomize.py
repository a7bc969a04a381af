"""Loaded by every Python under ./run: irgnm_hpc comes from this checkout, whatever the working directory holds."""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder

HERE = os.path.dirname(os.path.abspath(__file__))


class CheckoutFinder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != "irgnm_hpc":
            return None
        return PathFinder.find_spec(name, [os.path.dirname(os.path.dirname(HERE))])


def run_hidden_sitecustomize() -> None:
    """Clusters' module systems rely on a file of this name too."""
    spec = PathFinder.find_spec("sitecustomize", [path for path in sys.path if not path.endswith("/stack/site")])
    if spec and spec.loader:
        from importlib.util import module_from_spec

        spec.loader.exec_module(module_from_spec(spec))


sys.meta_path.insert(0, CheckoutFinder)
run_hidden_sitecustomize()
