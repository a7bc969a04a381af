"""Several parameters as one argument of a model."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..errors import InputError


class Named:
    """The q that a model with several parameters gets: each is q.NAME, or q["NAME"]."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise InputError(f"There is no parameter q.{name}. The parameters are {', '.join(self._values)}.")
        return self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("_", "ufl_")):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)
