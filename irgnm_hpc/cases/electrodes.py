"""The table that says where point electrodes are."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..formats.meshes.tags import whole_number
from ..formats.tables.table import coordinates, read_table
from ..formats.text import listed, quoted
from ..geometry import Array
from ..problem.data import REMOTE

NAME = "electrode"


@dataclass(frozen=True, eq=False)
class PointElectrodes:
    source: str
    names: list[str]
    positions: Array

    @cached_property
    def _rows(self) -> dict[int | str, int]:
        return {_key(name): row for row, name in enumerate(self.names)}

    def resolve(self, word: str, place: str) -> int:
        """The row of the electrode with this name. An empty cell stands for one that is far away."""
        if word and _key(word) not in self._rows:
            raise InputError(
                f"{place}: {self.source} has no electrode {quoted(word)}. It has {listed(self.names, 10)}."
            )
        return self._rows[_key(word)] if word else REMOTE


def _key(name: str) -> int | str:
    return name.casefold() if (number := whole_number(name)) is None else number


def read_electrodes(path: Path, dimension: int) -> PointElectrodes:
    """Without a column of names they are numbered from 1."""
    table = read_table(path, also=(NAME,))
    names = table.words(NAME) if NAME in table else [str(row + 1) for row in range(len(table))]
    table.refuse(np.array([not name for name in names]), "the electrode has no name or number. Give it one.")
    first: dict[int | str, int] = {}
    repeated = [first.setdefault(_key(name), row) != row for row, name in enumerate(names)]
    table.refuse(np.array(repeated), "an earlier row has the same electrode. Keep one of them.")
    return PointElectrodes(table.source, names, coordinates(table, dimension))
