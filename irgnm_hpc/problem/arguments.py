"""Users' functions that ask for the time t, or for the parameter q, by the name of an argument."""

import inspect
from functools import partial
from typing import Any

import ufl

from .series import TimeSeries


def arguments_of(function: Any) -> dict[str, inspect.Parameter]:
    if isinstance(function, ufl.core.expr.Expr) or not callable(function):
        return {}
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}


def asks_for(field: Any, name: str) -> bool:
    """Whether a function of x has a further argument of this name, without a default."""
    further = list(arguments_of(field).values())[1:]
    return any(own.name == name and own.default is own.empty for own in further)


def given(field: Any, **values: Any) -> Any:
    """The field, or each in a list, as a function of x alone."""
    if isinstance(field, list | tuple) and any(given(entry, **values) is not entry for entry in field):
        return [given(entry, **values) for entry in field]
    if isinstance(field, TimeSeries) and "t" in values:
        return lambda x: field(values["t"])
    wanted = {name: value for name, value in values.items() if asks_for(field, name)}
    return partial(field, **wanted) if wanted else field
