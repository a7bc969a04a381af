"""Where the readings come from: their places and times, and the sensors, electrodes and experiments that they share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ..geometry import REMOTE, Array, distinct_rows
from ..method.correlation import Layout
from .data import Data, Electrodes, Integrals, Means, Points, Sensors, quantity_name

KINDS = ("sensor", "electrode", "experiment")


@dataclass(frozen=True, eq=False)
class Origins:
    """Each sensor, electrode and experiment has a number here."""

    data: Data

    @cached_property
    def layout(self) -> Layout:
        parts = [_kinds_and_places(group) for group in self.data.groups]
        kinds, places = (_stacked([part[column] for part in parts]) for column in (0, 1))
        groups, quantities = self.data.groups, [group.quantity for group in self.data.groups]
        kinds = np.column_stack([kinds, np.repeat(list(map(quantities.index, quantities)), list(map(len, groups)))])
        times = np.zeros(len(self.data)) if self.data.times is None else self.data.times
        return Layout(distinct_rows(kinds)[1], places, times)

    @cached_property
    def _entries(self) -> tuple[Array, Array, Array]:
        """The kind and the own number of each origin; and for each use of one, its number here and the reading."""
        uses, first, sensors = [], 0, self.data.sensor_numbers
        for group in self.data.groups:
            readings, first = first + np.arange(len(group)), first + len(group)
            own = (
                [(1, column) for column in group.abmn.T]
                if isinstance(group, Electrodes)
                else [(0, sensors[readings]), (2, group.experiment)]
            )
            uses += [np.column_stack([0 * readings + kind, of, readings])[of != REMOTE] for kind, of in own]
        origins, numbers = distinct_rows((rows := np.vstack(uses))[:, :2])
        return origins, numbers, rows[:, 2]

    @property
    def kinds(self) -> Array:
        return self._entries[0][:, 0]

    @cached_property
    def members(self) -> scipy.sparse.csr_array:
        """A row for each origin, which is 1 at its readings."""
        origins, numbers, readings = self._entries
        shape = len(origins), len(self.data)
        return 1.0 * (scipy.sparse.csr_array((np.ones(len(numbers)), (numbers, readings)), shape=shape) > 0)

    def readings(self, *numbers: int) -> Array:
        return np.unique(self.members[list(numbers)].indices)

    def title(self, reading: int) -> str:
        """One reading in words. Its experiment is left out if all are in the first."""
        several = self._entries[0][self.kinds == KINDS.index("experiment"), 1].any()
        parts = [self.described(own) for own in self._entries[1][self._entries[2] == reading]]
        words = [
            f"{own['kind']} {own['name']}".removeprefix("sensor ")
            for own in parts
            if several or own["kind"] != "experiment"
        ]
        time = 0 if self.data.times is None else self.data.times[reading]
        return ", ".join([*words, f"t = {time:.6g}"] if time else words)

    def of_kind(self, kind: str) -> list[int]:
        return np.flatnonzero(self.kinds == KINDS.index(kind)).tolist()

    def own_number(self, number: int) -> int:
        """Among those of its kind, as in the data."""
        return int(self._entries[0][number, 1])

    def neighbouring_electrodes(self, number: int) -> list[int]:
        """The nearest, two for each dimension of the surface; none if this is no electrode. Tags go by their number."""
        if KINDS[self.kinds[number]] != "electrode":
            return []
        others = np.flatnonzero(self.kinds == self.kinds[number])
        positions = next(group.positions for group in self.data.groups if isinstance(group, Electrodes))
        places = self._entries[0][others, 1:] if positions is None else positions[self._entries[0][others, 1]]
        nearest = np.argsort(np.linalg.norm(places - places[others == number], axis=1), kind="stable")
        return others[nearest[1 : 1 + 2 * max(places.shape[1] - 1, 1)]].tolist()

    def described(self, number: int) -> dict[str, str]:
        """With the user's name for it. A sensor without one goes by its place."""
        kind, own = self._entries[0][number]
        names, reading = (self.data.names or {}).get(KINDS[kind]), int(self.readings(number)[0])
        if KINDS[kind] == "sensor":
            name: str | None = (names[reading] if names else None) or _place(self.data, reading)
        else:
            name = names[own] if names and own < len(names) else None
        return {"name": str(own if name is None else name), "kind": KINDS[kind]}


def _kinds_and_places(group: Sensors) -> tuple[Array, Array]:
    """A reading between electrodes lies where all four do, and one between tags at their numbers."""
    none = np.zeros(len(group))
    if isinstance(group, Points):
        return np.column_stack([none, group.experiment, group.component]), group.coordinates
    if isinstance(group, Means):
        kind = none + (1 if group.over == "region" else 2)
        return np.column_stack([kind, group.experiment, group.component, group.tags]), none[:, None]
    if isinstance(group, Integrals):
        return np.column_stack([none + 4, group.experiment]), none[:, None]
    remote = group.abmn == REMOTE
    places = group.abmn[..., None] if group.positions is None else group.positions[group.abmn] * ~remote[..., None]
    return np.column_stack([none + 3, remote]), places.reshape(len(group), -1) / 2


def _stacked(parts: list[Array]) -> Array:
    width = max(part.shape[1] for part in parts)
    return np.vstack([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts]).astype(float)


def _place(data: Data, reading: int) -> str:
    for group in data.groups:
        if reading < len(group):
            break
        reading -= len(group)
    if isinstance(group, Integrals):
        return quantity_name(group.quantity)
    if isinstance(group, Means):
        name = f"{group.over} {group.tags[reading]}"
    else:
        assert isinstance(group, Points)
        name = f"({', '.join(f'{value:.10g}' for value in group.coordinates[reading])})"
    name = f"{quantity_name(group.quantity)} at {name}" if group.quantity else name
    return name + (f", component {group.component[reading]}" if group.component.any() else "")
