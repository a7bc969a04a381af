"""Readings as sparse combinations of simple functionals of the states that have to be solved for."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..geometry import Array, distinct_rows
from .data import REMOTE, Data, Electrodes, Means, Points, Quantity, Sensors, point_terms
from .pointwise import Pointwise

Load = tuple[tuple[int, float], ...]  # functionals, each with its strength
Terms = tuple[Array, ...]  # of the readings' sums: reading, state, functional, weight


@dataclass(frozen=True)
class Mean:
    over: str
    tag: int
    component: int


@dataclass(frozen=True, eq=False)
class PlacedLoad:
    """One component of a point load, on the mesh. `gap` is its distance from the nearest point that sees it."""

    experiment: int
    position: Array
    component: int
    strength: float | Pointwise
    gap: float


@dataclass(frozen=True, eq=False)
class Asked:
    """Some readings of one quantity of one state. Their `place` is a mean, the numbers of points, or none.

    Each has one of the `functionals`. The next after that of an integral in time stands for the state's rate.
    """

    quantity: Quantity
    state: int
    component: int
    place: Mean | Array | None
    readings: Array
    functionals: Array


class ObservationPlan:
    """The functionals are the `points`, each with its component, the `means`, and those of the `quantities`.

    State s solves the PDE of experiment `experiments[s]`, under the extra load `loads[s]`, a combination of the
    functionals, and under its `timed_loads`.
    The readings are a weighted sum of the functionals of the states.
    If the PDE is linear and has no source, it may `superpose`: one state per electrode then serves all pairs.
    """

    def __init__(
        self, data: Data, coordinates: Array, superpose: bool, placed: Sequence[PlacedLoad] = (), rung: int = 0
    ) -> None:
        """`coordinates` are those of all groups' `point_terms`, in their order, snapped to the mesh. The plan is for
        the data's combination number `rung`, if they have any."""
        self._arguments, self.rung = (data, coordinates, superpose, placed), rung
        at_points = [point_terms(group) for group in data.groups]
        components = [
            np.broadcast_to(-1 if group.quantity else getattr(group, "component", 0), len(group))[own.readings]
            for group, own in zip(data.groups, at_points, strict=True)
            if own
        ]
        points = [
            np.column_stack([coordinates, np.concatenate([[], *components])]),
            *(np.append(own.position, own.component) for own in placed),
        ]
        distinct, point_numbers = distinct_rows(np.vstack(points))
        self.points, self.point_components = distinct[:, :-1], distinct[:, -1].astype(int)
        by_group = np.split(point_numbers, np.cumsum([len(own.readings) if own else 0 for own in at_points]))
        self._means: dict[Mean, int] = {}
        self._states: dict[tuple[int, Load], int] = {}
        self._gaps: dict[int, float] = {}  # by the functional of a point electrode that carries current
        by_group = [
            self._electrode_functionals(group, own) if isinstance(group, Electrodes) else own
            for group, own in zip(data.groups, by_group, strict=False)
        ]
        terms: list[Terms] = []
        combined = enumerate(data.combinations[rung]) if data.combinations else [(None, 1.0)]
        for experiment, factor in (entry for entry in combined if entry[1]):
            first = 0
            for group, numbers in zip(data.groups, by_group, strict=True):
                if isinstance(group, Electrodes):
                    own_terms = self._electrode_terms(numbers, group.current, experiment or 0, superpose)
                else:
                    own_terms = [] if group.quantity else [self._sensor_terms(group, numbers, experiment)]
                terms += [(first + rows, *middle, factor * weights) for rows, *middle, weights in own_terms]
                first += len(group)

        self.means = list(self._means)
        self.count = len(self.points) + len(self.means)
        self.quantities: list[Asked] = []
        self.rates = np.empty(0, int)  # the functionals that read the rate of change
        terms += self._quantity_terms(data, by_group, data.combinations[rung] if data.combinations else None)
        self.experiments, count = [experiment for experiment, _ in self._states], self.count
        reading, state, functional, weight = (np.concatenate(column) for column in zip(*terms, strict=True))
        shape = len(data), len(self._states) * count
        self._weights = scipy.sparse.csc_array((weight, (reading, state * count + functional)), shape=shape)
        own = (functional >= len(self.points) + len(self.means)) & ~np.isin(functional, self.rates)
        self.quantity_weights = scipy.sparse.csr_array(
            (weight[own], (reading[own], functional[own])), (len(data), count)
        )
        self._functionals_of: dict[tuple[int, ...], Array] = {}
        self._stacked: dict[Any, scipy.sparse.csr_array] = {}
        loads = scipy.sparse.lil_array((len(self._states), count))
        self.placed = placed
        self.timed_loads: list[tuple[int, int, Pointwise]] = []  # state, functional, strength
        numbered = list(zip(point_numbers[len(coordinates) :], placed, strict=True))
        for number, (experiment, load) in enumerate(self._states):
            for index, strength in (*load, *((i, own.strength) for i, own in numbered if own.experiment == experiment)):
                if isinstance(strength, Pointwise):
                    self.timed_loads.append((number, index, strength))
                else:
                    loads[number, index] += strength
        self.loads = loads.tocsr()

    @cached_property
    def finer(self) -> "ObservationPlan | None":
        """That of the data's next combination of experiments."""
        exists = self.rung + 1 < len(self._arguments[0].combinations)
        return ObservationPlan(*self._arguments, self.rung + 1) if exists else None

    @property
    def singular_points(self) -> list[tuple[Array, float]]:
        """Where a load acts at a point, with the distance from the nearest point that sees it."""
        loads = [(load.position, load.gap) for load in self.placed if np.isfinite(load.gap)]
        return loads + [(self.points[number], gap) for number, gap in self._gaps.items()]

    def stacked(self, states: Sequence[int], functionals: Array | None = None) -> scipy.sparse.csr_array:
        """Each reading's weights of these functionals, or of all, state beside state."""
        count = self.loads.shape[1]
        functionals = np.arange(count) if functionals is None else functionals
        if (key := (tuple(states), functionals.tobytes())) not in self._stacked:
            self._stacked[key] = self._weights[:, (count * np.array(states)[:, None] + functionals).ravel()].tocsr()
        return self._stacked[key]

    def at_start(self, steady: bool, start: float) -> "ObservationPlan":
        """For the initial state, which bears the loads of the `start` if it is `steady`, and else none."""
        twin, loads = copy(self), self.loads.tolil() if steady else scipy.sparse.lil_array(self.loads.shape)
        for state, functional, strength in self.timed_loads if steady else ():
            loads[state, functional] += strength(np.array([start]))[0]
        twin.loads, twin.timed_loads = loads.tocsr(), []
        return twin

    def functionals_of(self, states: list[int]) -> Array:
        """The numbers of those that these states are read by."""
        if (key := tuple(states)) not in self._functionals_of:
            self._functionals_of[key] = np.unique(self.stacked(states).indices % self.loads.shape[1])
        return self._functionals_of[key]

    def _state(self, experiment: int, load: Load) -> int:
        return self._states.setdefault((experiment, load), len(self._states))

    def _mean_numbers(self, over: str, tags: Array, components: Array) -> Array:
        asked = list(zip(tags.tolist(), components.tolist(), strict=True))
        numbers = {own: self._means.setdefault(Mean(over, *own), len(self._means)) for own in dict.fromkeys(asked)}
        return len(self.points) + np.array([numbers[own] for own in asked], int)

    def _sensor_terms(self, group: Sensors, points: Array, experiment: int | None) -> Terms:
        """`points` are the functionals of its `point_terms`. An `experiment` takes the place of each reading's own."""
        own = group.experiment if experiment is None else np.full(len(group), experiment)  # type: ignore[union-attr]
        used, position = np.unique(own, return_inverse=True)
        states = np.array([self._state(int(number), ()) for number in used], dtype=int)[position]
        if isinstance(group, Means):
            functionals = self._mean_numbers(group.over, group.tags, group.component)
            return np.arange(len(group)), states, functionals, np.ones(len(group))
        if (terms := point_terms(group)) is None:
            raise NotImplementedError(
                f"{type(group).__name__} needs a branch in point_terms of problem/data.py, or in ObservationPlan."
            )
        return terms.readings, states[terms.readings], points, terms.weights

    def _quantity_terms(self, data: Data, points: list[Array], combination: Array | None) -> Iterator[Terms]:
        firsts = np.cumsum([0, *map(len, data.groups)])
        for group, numbers, first in zip(data.groups, points, firsts, strict=False):
            if isinstance(group, Electrodes) or group.quantity is None:
                continue
            summed = combination is not None and callable(group.quantity)  # a parameter is the same in all
            tags = group.tags if isinstance(group, Means) else 0 * group.component
            kinds, kind_numbers = np.unique([group.experiment, group.component, tags], axis=1, return_inverse=True)
            for kind, (own, component, tag) in enumerate(kinds.T.tolist()):
                rows = np.flatnonzero(kind_numbers.ravel() == kind)
                place: Any = Mean(group.over, tag, component) if isinstance(group, Means) else None
                place = numbers[rows] if isinstance(group, Points) else place
                width = 1 + (data.times is not None and not isinstance(group, Points))
                for experiment, factor in enumerate(combination) if summed else [(own, 1.0)]:  # type: ignore[arg-type]
                    state, functionals = self._state(experiment, ()), self.count + np.arange(width * len(rows))
                    self.quantities.append(
                        Asked(group.quantity, state, component, place, first + rows, functionals[::width])
                    )
                    self.count, self.rates = (
                        self.count + len(functionals),
                        np.append(self.rates, functionals.reshape(-1, width)[:, 1:]),
                    )
                    yield (first + rows).repeat(width), state + 0 * functionals, functionals, factor + 0 * functionals

    def _electrode_terms(self, abmn: Array, currents: Array, experiment: int, superpose: bool) -> list[Terms]:
        """`abmn` has the electrodes' functionals."""
        a, b, m, n = abmn.T
        pairs = np.column_stack([a, b, currents])
        sources = [(pairs, np.ones(len(a)))]
        if superpose and len({*a, *b} - {REMOTE}) < len(np.unique(pairs, axis=0)):
            alone = np.full(len(a), REMOTE), np.ones(len(a))
            sources = [(np.column_stack([ends, *alone]), sign * currents) for ends, sign in ((a, 1), (b, -1))]
        terms: list[Terms] = []
        for patterns, strength in sources:
            near = np.flatnonzero(patterns[:, 0] != REMOTE)
            distinct, firsts, places = np.unique(patterns[near], axis=0, return_index=True, return_inverse=True)
            states = np.empty(len(distinct), dtype=int)
            for number in np.argsort(firsts):
                inlet, outlet, current = distinct[number].tolist()
                load = ((int(inlet), current), (int(outlet), -current))
                states[number] = self._state(experiment, load[:1] if outlet == REMOTE else load)
            for functionals, sign in ((m, 1), (n, -1)):
                rows = near[read := functionals[near] != REMOTE]
                terms.append((rows, states[places.ravel()[read]], functionals[rows], sign * strength[rows]))
        return terms

    def _electrode_functionals(self, group: Electrodes, points: Array) -> Array:
        """As `group.abmn`, with each electrode's functional in its place."""
        if group.positions is None:
            return np.transpose([self._mean_numbers("boundary", tags, 0 * tags) for tags in group.abmn.T])
        numbers = np.full((len(group), 4), REMOTE)
        numbers[group.abmn != REMOTE] = points
        pairs = np.unique(np.concatenate([numbers[:, pair] for pair in ([0, 2], [0, 3], [1, 2], [1, 3])]), axis=0)
        pairs = pairs[(pairs != REMOTE).all(axis=1)]
        gaps = np.linalg.norm(self.points[pairs[:, 0]] - self.points[pairs[:, 1]], axis=1)
        for number in np.unique(pairs[:, 0]).tolist():
            self._gaps[number] = min(self._gaps.get(number, np.inf), gaps[pairs[:, 0] == number].min())
        return numbers
