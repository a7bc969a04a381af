"""Adaptive, regularised inversion of PDE coefficients. docs/api.md describes these names."""

import sys as _sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .version import __version__ as __version__
from .version import require_tested_firedrake as _require_tested_firedrake

if TYPE_CHECKING:
    from .api.designing import design
    from .api.result import Result, load
    from .api.solving import solve, solve_case
    from .api.surveying import preview_survey, solve_survey
    from .api.tasks import estimate, predict, simulate, taylor_test
    from .formats.fields.reading import read_field
    from .formats.surveys.choices import SurveyChoices
    from .method.settings import Method, Refinement, Solver
    from .problem.data import Data, Electrodes, Integrals, Means, Points
    from .problem.fields import ByRegion
    from .problem.loads import PointLoad
    from .problem.misfit import Misfit
    from .problem.model import Experiment, Model
    from .problem.parameter import Parameter
    from .problem.penalty import Penalty
    from .problem.planned import Planned
    from .problem.problem import Problem
    from .problem.series import TimeSeries

__all__ = [
    "ByRegion", "Data", "Electrodes", "Experiment", "InputError", "Integrals", "Means", "Method", "Misfit", "Model",
    "Parameter", "Penalty", "Planned", "PointLoad", "Points", "Problem", "Refinement", "Result", "Solver",
    "SurveyChoices", "TimeSeries",
    "design", "estimate", "load", "predict", "preview_survey", "read_field", "simulate", "solve", "solve_case",
    "solve_survey", "taylor_test",
]  # fmt: skip

# Most of these load Firedrake, which takes seconds, so each is imported on first use.
_HOMES = {
    "api.designing": ("design",),
    "api.result": ("Result", "load"),
    "api.solving": ("solve", "solve_case"),
    "api.surveying": ("preview_survey", "solve_survey"),
    "formats.surveys.choices": ("SurveyChoices",),
    "formats.fields.reading": ("read_field",),
    "method.settings": ("Method", "Refinement", "Solver"),
    "problem.data": ("Data", "Electrodes", "Integrals", "Means", "Points"),
    "problem.fields": ("ByRegion",),
    "problem.misfit": ("Misfit",),
    "problem.model": ("Experiment", "Model"),
    "problem.penalty": ("Penalty",),
    "problem.loads": ("PointLoad",),
    "problem.parameter": ("Parameter",),
    "problem.planned": ("Planned",),
    "problem.problem": ("Problem",),
    "problem.series": ("TimeSeries",),
    "api.tasks": ("estimate", "predict", "simulate", "taylor_test"),
}


def _adapt_firedrake() -> None:
    """A script's own kernels need that too."""
    if "firedrake" in _sys.modules:
        _require_tested_firedrake()
        import_module(".internals", __name__)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            _require_tested_firedrake()
            module = import_module(f".{home}", __name__)
            _adapt_firedrake()
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


_adapt_firedrake()
