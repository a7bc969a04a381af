"""Readings as sparse combinations of simple functionals of the states that have to be solved for."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..parallel import Array
from .data import Data, Electrodes, Means, point_terms
from .pointwise import Pointwise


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


class ObservationPlan:
    """The functionals are the `points`, each with its component, followed by the `means`.

    State s solves the PDE of experiment `experiments[s]`, under the extra load `loads[s]`, a combination of the
    functionals, and under its `timed_loads`.
    The readings are the sum over s of `weights[s]` times the functionals of state s.
    If the PDE is linear and has no source, it may `superpose`: one state per electrode then serves all pairs.
    """

    def __init__(self, data: Data, coordinates: Array, superpose: bool, placed: Sequence[PlacedLoad] = ()) -> None:
        """`coordinates` are those of all groups' `point_terms`, in their order, snapped to the mesh."""
        at_points = [point_terms(group) for group in data.groups]
        components = np.concatenate(
            [[], *(group.component[own.readings] for group, own in zip(data.groups, at_points, strict=True) if own)]  # type: ignore[union-attr]
        )
        points = [
            np.column_stack([coordinates, components]),
            *(np.append(own.position, own.component) for own in placed),
        ]
        distinct, point_numbers = np.unique(np.vstack(points), axis=0, return_inverse=True)
        self.points, self.point_components = distinct[:, :-1], distinct[:, -1].astype(int)
        self._means: dict[Mean, int] = {}
        self._states: dict[tuple[int, tuple[tuple[int, float], ...]], int] = {}
        terms: list[tuple[Array, ...]] = []  # reading, state, functional, weight
        first_reading = first_point = 0
        for group, own_points in zip(data.groups, at_points, strict=True):
            readings = first_reading + np.arange(len(group))
            first_reading += len(group)
            if isinstance(group, Electrodes):
                terms += self._electrode_terms(group, readings, superpose)
                continue
            used, position = np.unique(group.experiment, return_inverse=True)
            states = np.array([self._state(int(experiment), ()) for experiment in used], dtype=int)[position]
            if isinstance(group, Means):
                functionals = self._mean_numbers(group.over, group.tags, group.component)
                terms.append((readings, states, functionals, np.ones(len(group))))
            elif own_points:
                rows, _, weights = own_points
                functionals = point_numbers.ravel()[first_point : first_point + len(rows)]
                first_point += len(rows)
                terms.append((readings[rows], states[rows], functionals, weights))
            else:
                raise NotImplementedError(
                    f"{type(group).__name__} needs a branch in point_terms of problem/data.py, or in ObservationPlan."
                )

        self.means = list(self._means)
        self.experiments = [experiment for experiment, _ in self._states]
        count = len(self.points) + len(self.means)
        reading, state, functional, weight = (np.concatenate(column) for column in zip(*terms, strict=True))
        self.weights = [
            scipy.sparse.csr_array((weight[own], (reading[own], functional[own])), shape=(len(data), count))
            for own in (state == number for number in range(len(self._states)))
        ]
        loads = scipy.sparse.lil_array((len(self._states), count))
        self.placed = placed
        self.timed_loads: list[tuple[int, int, Pointwise]] = []  # state, functional, strength
        numbered = list(zip(point_numbers.ravel()[len(coordinates) :], placed, strict=True))
        for number, (experiment, load) in enumerate(self._states):
            for index, strength in (*load, *((i, own.strength) for i, own in numbered if own.experiment == experiment)):
                if isinstance(strength, Pointwise):
                    self.timed_loads.append((number, index, strength))
                else:
                    loads[number, index] += strength
        self.loads = loads.tocsr()

    def at_start(self, steady: bool) -> "ObservationPlan":
        """For the initial state, which bears the loads of t = 0 if it is `steady`, and else none."""
        twin, loads = copy(self), self.loads.tolil() if steady else scipy.sparse.lil_array(self.loads.shape)
        for state, functional, strength in self.timed_loads if steady else ():
            loads[state, functional] += strength(np.zeros(1))[0]
        twin.loads, twin.timed_loads = loads.tocsr(), []
        return twin

    def functionals_of(self, states: list[int]) -> Array:
        """The numbers of those that these states are read by."""
        return np.unique(np.concatenate([self.weights[state].indices for state in states]))

    def _state(self, experiment: int, load: tuple[tuple[int, float], ...]) -> int:
        return self._states.setdefault((experiment, load), len(self._states))

    def _mean_numbers(self, over: str, tags: Array, components: Array) -> Array:
        means = (Mean(over, int(tag), int(component)) for tag, component in zip(tags, components, strict=True))
        return len(self.points) + np.array([self._means.setdefault(mean, len(self._means)) for mean in means], int)

    def _electrode_terms(self, group: Electrodes, readings: Array, superpose: bool) -> list[tuple[Array, ...]]:
        ones = np.ones(len(group))
        a, b, m, n = (self._mean_numbers("boundary", tags, 0 * ones) for tags in (group.a, group.b, group.m, group.n))
        patterns = [((i, current), (o, -current)) for i, o, current in zip(a, b, group.current, strict=True)]
        if superpose and len({*a, *b}) < len(set(patterns)):
            sources = [([((i, 1.0),) for i in a], group.current), ([((o, 1.0),) for o in b], -group.current)]
        else:
            sources = [(patterns, ones)]  # type: ignore[list-item]
        return [
            (readings, np.array([self._state(0, load) for load in loads]), functionals, sign * strength)
            for loads, strength in sources
            for functionals, sign in ((m, 1), (n, -1))
        ]
