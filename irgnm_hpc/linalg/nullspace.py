"""States that are fixed only up to a constant or a rigid motion, as under pure Neumann conditions.

The state is made orthogonal to those modes in L2. What a load lacks of compatibility is taken up by a uniform sink.
"""

from collections.abc import Sequence
from copy import copy
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import SolveError
from ..parallel import Array, largest, reduced
from ..problem.fields import bounding_box
from ..problem.simplex import is_lagrange
from .algebra import Assembler, Operator, assign, components, own_size
from .points import node_coordinates


def candidate_modes(space: Any) -> Array:
    """As rows: a constant in each Lagrange component, then the rotations of each displacement-like part."""
    modes, dimension = [], space.mesh().unique().geometric_dimension
    low, high = bounding_box(space.mesh().unique())
    places = (place for _, place in components(space))
    for part in space:
        own = [next(places) for _ in range(part.value_size)]
        if not is_lagrange(part):
            continue
        for place in own:
            modes.append(np.zeros(own_size(space)))
            modes[-1][place] = 1
        if part.shape == (dimension,):
            position = (node_coordinates(part) - (low + high) / 2) / np.max(high - low)
            for first, second in combinations(range(dimension), 2):
                modes.append(np.zeros(own_size(space)))
                modes[-1][own[first]], modes[-1][own[second]] = -position[:, second], position[:, first]
    return np.reshape(modes, (len(modes), own_size(space)))


def admissible(modes: Array, fixed: Array, comm: Any) -> list[int]:
    """The modes that no Dirichlet value rules out."""
    return [index for index, mode in enumerate(modes) if largest(comm, mode[fixed]) < 1e-9]


def annihilated(modes: Array, indices: Sequence[int], jacobian: Operator, fixed: Array, comm: Any) -> list[int]:
    """Those of the indexed modes that the Jacobian, or its transpose, maps to rounding errors."""
    noise = np.random.default_rng(comm.rank).choice([-1.0, 1.0], len(fixed))

    def vanishes(mode: Array) -> bool:
        typical = largest(comm, jacobian(noise * mode))
        return min(largest(comm, apply(mode)[~fixed]) for apply in (jacobian, jacobian.transposed)) <= 1e-12 * typical

    return [index for index in indices if vanishes(modes[index])]


def is_rotation(mode: Array, comm: Any) -> bool:
    return largest(comm, mode * (1 - mode)) > 0


class Nullspace:
    """Each row of `pins` marks one degree of freedom; holding all of those removes the modes."""

    def __init__(self, space: Any, modes: Array) -> None:
        self._comm, self.modes = space.mesh().unique().comm, modes
        self.rotates = any(is_rotation(mode, self._comm) for mode in modes)
        self._left = self._right = modes
        mode = fd.Function(space)
        mass = Assembler(fd.inner(mode, fd.TestFunction(space)) * fd.dx, None)
        weights = np.zeros(modes.shape)
        for weight, values in zip(weights, modes, strict=True):
            assign(mode, values)
            weight[:] = mass.vector()
        self._sinks = np.linalg.solve(reduced(self._comm, modes @ weights.T), weights)
        self.pins = np.zeros(modes.shape)
        remaining = modes.copy()
        for pin, mode in zip(self.pins, remaining, strict=True):  # Gaussian elimination with pivoting
            own = int(np.abs(mode).argmax()) if mode.size else 0
            winner = int(np.argmax(self._comm.allgather(np.abs(mode).max(initial=0))))
            column = self._comm.bcast(remaining[:, own].copy() if self._comm.rank == winner else None, winner)
            pivot = self._comm.bcast(mode[own] if self._comm.rank == winner else None, winner)
            if self._comm.rank == winner:
                pin[own] = 1
            remaining -= np.outer(column / pivot, mode)

    def compatible(self, loads: Array) -> Array:
        return loads - reduced(self._comm, loads @ self._left.T) @ self._sinks

    def centred(self, states: Array) -> Array:
        return states - reduced(self._comm, states @ self._sinks.T) @ self._right

    def with_vectors(self, left: Array, right: Array) -> "Nullspace":
        """For a matrix that is not symmetric, whose null vectors on one side are not the modes themselves."""
        twin = copy(self)
        try:
            twin._left, twin._right = (
                np.linalg.solve(reduced(self._comm, vectors @ self._sinks.T), vectors) for vectors in (left, right)
            )
        except np.linalg.LinAlgError:
            raise SolveError("a linear system is singular") from None
        return twin
