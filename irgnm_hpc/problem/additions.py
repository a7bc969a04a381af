"""Arguments that a problem's parts gained after results were first stored."""

import dataclasses
from typing import Any


def added(default: Any) -> Any:
    """A dataclass field that a problem's fingerprint leaves out while it is unused, so that older runs still resume."""
    return dataclasses.field(default=default, metadata={"added": True})


def is_unused(owner: Any, field: dataclasses.Field[Any]) -> bool:
    value = getattr(owner, field.name)
    return "added" in field.metadata and type(value) is type(field.default) and value == field.default
