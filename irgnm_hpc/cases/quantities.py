"""The column `quantity` of a table: the parameter, one of several by its name, or a function of the model file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formats.tables.columns import Table
from ..formats.text import listed, quoted, suggestion
from ..geometry import Array
from ..method.history import UNNAMED
from ..problem.data import Quantity, Sensors


@dataclass(frozen=True)
class Unbound:
    """It stands for a function while the first rank tells the others what it has read."""

    name: str

    def __call__(self, q: Any, u: Any) -> Any:
        raise AssertionError(f"{self.name} was not bound")


@dataclass(frozen=True)
class Vocabulary:
    """The words that name something. The state has the number 0, and they follow."""

    parameters: Sequence[str] = (UNNAMED,)
    functions: Sequence[str] = ()

    def __getitem__(self, number: int) -> Quantity | None:
        return [None, *self.parameters, *map(Unbound, self.functions)][number]

    def is_parameter(self, numbers: Array) -> Array:
        return (numbers > 0) & (numbers <= len(self.parameters))

    def numbers(self, table: Table) -> Array:
        """Of each row's word, or -1. Capitals matter only where they tell two words apart."""
        words = ["", *self.parameters, *self.functions]
        known = {word.casefold(): number for number, word in reversed(list(enumerate(words)))}
        known |= {word: number for number, word in reversed(list(enumerate(words)))}
        return np.array([known.get(word, known.get(word.casefold(), -1)) for word in table.words("quantity")], int)

    def required(self, table: Table) -> Array:
        numbers, words = self.numbers(table), [*self.parameters, *self.functions]
        if (numbers < 0).any():
            word = table.words("quantity")[int(np.argmax(numbers < 0))]
            why = f"the quantity {quoted(word)} is no parameter, and no function of q and u in the model file."
            table.refuse(
                numbers < 0, f"{why}{suggestion(word, words)} Write {listed(words)}, or nothing for the state."
            )
        return numbers

    def without_notes(self, table: Table) -> tuple[Table, list[str]]:
        """A column of this name was once free for notes, and stays so if none of its words names anything."""
        if (numbers := self.numbers(table)).max() > 0 or not numbers.any():
            return table, []
        headings = [
            "notes" if name == "quantity" else own for name, own in zip(table.names, table.headings, strict=True)
        ]
        warning = f"{table.source}: the column 'quantity' is not used, since it names no parameter and no function."
        return Table(table.source, headings, table.columns, table.lines), [warning]


def with_functions(groups: list[Sensors], functions: Mapping[str, Any]) -> list[Sensors]:
    for group in groups:
        if isinstance(group.quantity, Unbound):
            group.quantity = functions[group.quantity.name]
    return groups
