"""Objects that take the place of what a module imports, and import it when they are first used."""

import importlib
from collections.abc import Callable, Collection
from functools import cache
from types import ModuleType
from typing import Any


class StandIn:
    """For a function or a class. It passes for that in all but identity."""

    def __init__(self, name: str, find: Callable[[], Any]) -> None:
        self.__name__, self._real = name, cache(find)

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        return self._real()(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real(), name)

    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(instance, self._real())

    def __subclasscheck__(self, kind: type) -> bool:
        return issubclass(kind, self._real())

    def __mro_entries__(self, bases: tuple[Any, ...]) -> tuple[type]:
        return (self._real(),)

    def __reduce__(self) -> tuple[Any, ...]:
        return _attribute, (self._real().__module__, self.__name__)


def _attribute(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def for_callable(module: str, name: str) -> StandIn:
    return StandIn(name, lambda: _attribute(module, name))


def for_base_class(module: str, name: str) -> type:
    """A class whose subclasses are stand-ins for the same subclasses of the real one."""

    class Postponing(type):
        def __new__(cls, subclass: str, bases: tuple[type, ...], body: dict[str, Any]) -> Any:
            def build() -> type:
                real = _attribute(module, name)
                return type(real)(subclass, tuple(real if base is placeholder else base for base in bases), body)

            return StandIn(subclass, build)

    placeholder: type = type.__new__(Postponing, name, (), {})
    return placeholder


def for_module(module: str, callables: Collection[str] = (), base_classes: Collection[str] = ()) -> ModuleType:
    """Asking for any attribute but those named imports the real module."""
    stand_in = ModuleType(module)
    vars(stand_in).update({name: for_callable(module, name) for name in callables})
    vars(stand_in).update({name: for_base_class(module, name) for name in base_classes})
    vars(stand_in)["__getattr__"] = lambda name: _attribute(module, name)
    vars(stand_in)["__dir__"] = lambda: dir(importlib.import_module(module))
    return stand_in
