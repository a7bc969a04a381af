"""A vector of the KKT system."""

from typing import NamedTuple

from ..parallel import Array


class Triple(NamedTuple):
    """The parameter's part, the linearised states and their adjoints."""

    q: Array
    w: Array
    v: Array

    def plus(self, other: "Triple", factor: float = 1.0) -> "Triple":
        return Triple(*(mine + factor * theirs for mine, theirs in zip(self, other, strict=True)))
