"""The tags of a mesh, and the names that stand for them."""

from dataclasses import dataclass, field

from ...errors import InputError
from ..text import listed, quoted, suggestion


@dataclass(frozen=True)
class Tags:
    """The tags on one kind of entity: "region" for cells, "boundary" for facets."""

    kind: str
    numbers: tuple[int, ...] = ()
    names: dict[str, int] = field(default_factory=dict)
    why_untagged: str | None = None

    def resolve(self, tag: int | str, place: str) -> int:
        """The number of a tag given by number or by name. Messages begin with `place`."""
        word = str(tag).strip()
        number = whole_number(word)
        if number is not None and number in self.numbers:
            return number
        if word in self.names:
            return self.names[word]
        alike = {number for name, number in self.names.items() if name.casefold() == word.casefold()}
        if len(alike) == 1:
            return alike.pop()
        missing = f"{place}: the mesh has no {self.kind} {quoted(word) if number is None else f'tagged {number}'}."
        if not self.numbers and self.why_untagged:
            raise InputError(f"{missing} {self.why_untagged}")
        if not self.numbers:
            raise InputError(f"{missing} It has no {self.kind} tags at all; in Gmsh, define physical groups.")
        named = {number: f"{number} ({name})" for name, number in self.names.items()}
        known = listed(named.get(number, number) for number in self.numbers)
        raise InputError(f"{missing}{suggestion(word, self.names)} Its {self.kind} tags are {known}.")


@dataclass(frozen=True)
class MeshTags:
    region: Tags
    boundary: Tags
    warnings: tuple[str, ...] = ()  # of what was changed in reading the mesh

    def named(self, name: str, place: str) -> int | None:
        """The tag of either kind that has just this name, if there is one."""
        numbers = {tags.names[name] for tags in (self.region, self.boundary) if name in tags.names}
        if len(numbers) > 1:
            raise InputError(f"{place}: {name!r} names a region and a boundary ({listed(numbers)}). Give the number.")
        return numbers.pop() if numbers else None


def whole_number(word: str) -> int | None:
    """3 for "3", and for the "3.0" or "3,0" that a spreadsheet makes of it."""
    try:
        number = float(word.replace(",", ".")) if "_" not in word else 0.5
    except ValueError:
        return None
    return int(number) if number.is_integer() else None
