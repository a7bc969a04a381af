"""What happens when, on one time grid: the loads at each stage, and the readings as sums over the nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ..errors import InputError
from ..method.time_grid import GAMMA, TimeGrid
from ..parallel import Array
from ..problem.observation_plan import ObservationPlan
from .observation import Observation


@dataclass(frozen=True)
class TimeStep:
    """From node `number` to the next. The point loads are `strengths`, by stage and state, times the `functionals`."""

    number: int
    times: Array
    shift: float
    strengths: Array
    functionals: scipy.sparse.csr_array

    def loads(self, stage: int) -> Array:
        return self.strengths[stage] @ self.functionals


@dataclass(frozen=True)
class Probes:
    """Functionals of a whole trajectory, of which the readings are `combinations`, one for each state of a group.

    Each is one of the plan's `functionals`, summed over the nodes with the weights `in_time`. The latest come first.
    """

    functionals: Array
    in_time: scipy.sparse.csc_array
    last_nodes: Array
    combinations: list[scipy.sparse.csc_array]


class GroupSchedule:
    """For a group of states, which are the rows of u."""

    def __init__(
        self, plan: ObservationPlan, grid: TimeGrid, times: Array, seen: Observation, group: list[int]
    ) -> None:
        self._grid, self._times, self._count, self._states = grid, times, plan.count, len(group)
        self._terms = plan.stacked(group).tocoo()
        self.steps = _steps(plan, grid, seen, group)
        nodes, weights = (own[self._terms.row] for own in grid.interpolation(times))
        if (rates := np.isin(self._terms.col % plan.count, plan.rates)).any():
            weights[rates] = grid.differentiation(times[self._terms.row[rates]])
        term, slot = np.nonzero(weights)
        self._entries = term, nodes[term, slot], weights[term, slot]

    @cached_property
    def _by_node(self) -> list[scipy.sparse.coo_array]:
        terms, (term, node, weight) = self._terms, self._entries
        order = np.argsort(node, kind="stable")
        return [
            scipy.sparse.coo_array(
                (weight[own] * terms.data[term[own]], (terms.row[term[own]], terms.col[term[own]])), shape=terms.shape
            )
            for own in np.split(order, np.searchsorted(node[order], np.arange(1, len(self._grid) + 1)))
        ]

    def read(self, seen: Observation, node: int, u: Array) -> Array:
        """This rank's part of what the states at a node add to the linear readings."""
        return np.atleast_1d(self._by_node[node] @ (seen.functionals @ u.T).T.ravel())

    def read_transposed(self, seen: Observation, node: int, weights: Array) -> Array:
        return np.reshape(self._by_node[node].T @ weights, (self._states, -1)) @ seen.functionals

    @cached_property
    def probes(self) -> Probes:
        """One for each sensor and time, or for each sensor and node if those are fewer."""
        terms, (term, node, weight) = self._terms, self._entries
        state, functional = np.divmod(terms.col[term], self._count)
        at_times, at_nodes = (
            np.unique(when * self._count + functional, return_inverse=True)[1]
            for when in (np.unique(-self._times, return_inverse=True)[1][terms.row[term]], -node)
        )
        by_time = at_times.max() <= at_nodes.max()
        probe = at_times if by_time else at_nodes
        count = probe.max() + 1
        once = np.unique(probe * (len(self._grid) + 1) + node, return_index=True)[1]
        in_time = (weight if by_time else np.ones(len(node)))[once], (probe[once], node[once])
        used = np.unique(term, return_index=True)[1] if by_time else np.arange(len(term))
        factors = terms.data[term] * (1.0 if by_time else weight)
        combinations = [
            scipy.sparse.csc_array((factors[own], (terms.row[term[own]], probe[own])), shape=(terms.shape[0], count))
            for own in (used[state[used] == number] for number in range(self._states))
        ]
        functionals, last = np.zeros((2, count), dtype=int)
        functionals[probe] = functional
        np.maximum.at(last, probe, node)
        last = np.maximum.accumulate(last[::-1])[::-1]  # a time on a node needs no later one, unlike an earlier time
        return Probes(
            functionals, scipy.sparse.csc_array(in_time, shape=(count, len(self._grid) + 1)), last, combinations
        )


class Schedule:
    def __init__(
        self, plan: ObservationPlan, grid: TimeGrid, times: Array, seen: Observation, groups: list[list[int]]
    ) -> None:
        self.grid, self.groups = grid, [GroupSchedule(plan, grid, times, seen, group) for group in groups]
        self.jacobian: Array | None = None  # of the linear readings, if it does not depend on q


def _steps(plan: ObservationPlan, grid: TimeGrid, seen: Observation, group: list[int]) -> list[TimeStep]:
    timed = [(group.index(state), functional, own) for state, functional, own in plan.timed_loads if state in group]
    loaded = np.unique([*plan.loads[group].indices, *(functional for _, functional, _ in timed)]).astype(int)
    strengths = np.tile(plan.loads[group][:, loaded].toarray(), (*grid.stage_times.shape, 1, 1))
    for row, functional, strength in timed:
        strengths[..., row, np.searchsorted(loaded, functional)] += (values := strength(grid.stages))
        for time in grid.stage_times[~np.isfinite(values)]:
            raise InputError(f"A point load's strength is not finite at t = {time:.6g}. Check its formula.")
    functionals = seen.functionals[loaded]
    return [
        TimeStep(number, times, 1 / (GAMMA * length), own, functionals)
        for number, (times, length, own) in enumerate(zip(grid.stages, grid.lengths, strengths, strict=True))
    ]
