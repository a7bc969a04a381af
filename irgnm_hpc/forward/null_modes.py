"""The constants and rigid motions that a PDE leaves free, as under pure Neumann conditions."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np

from ..integrals.assembler import Assembler
from ..linalg.algebra import Operator, assign, components, own_size
from ..linalg.nullspace import Nullspace
from ..linalg.points import node_coordinates
from ..parallel import Array, largest
from ..problem.fields import bounding_box
from ..problem.simplex import is_lagrange
from .context import Context
from .equation import Equation
from .experiments import Experiments

PROBED_STATES = (0.37, 1e3, 1e6)  # no special number, in small, middling and large units


class NullModes:
    """Which candidates are free is found on a run's first mesh, and kept in the context for the others."""

    def __init__(self, context: Context, experiments: Experiments) -> None:
        self._context, self._experiments = context, experiments
        self._space, self._comm = experiments.space, experiments.mesh.comm
        self._nullspaces: dict[int, Nullspace | None] = {}

    def of(self, state: int) -> Nullspace | None:
        experiment, known = self._context.plan.experiments[state], self._context.null_modes
        if experiment not in self._nullspaces:
            if (key := (experiment, self._experiments.at_start)) not in known:
                known[key] = self._find(self._experiments.equation(experiment))
            free = known[key]
            self._nullspaces[experiment] = (
                _spanned_by(self._space, candidate_modes(self._space)[free]) if free else None
            )
        return self._nullspaces[experiment]

    def drop_false(self, state: int, q: Array, u: Array) -> bool:
        """Hold the modes against the Jacobian at a real state. Tells whether the PDE turns out to fix a constant.

        Rotations are not asked: under a load they are null vectors only to first order.
        """
        if self.of(state) is None:
            return False
        experiment, known = self._context.plan.experiments[state], self._context.null_modes
        equation, key = self._experiments.equation(experiment), (experiment, self._experiments.at_start)
        modes = candidate_modes(self._space)
        real = self._annihilated(modes, known[key], equation.state_jacobian(q, u), equation.fixed)
        if all(index in real or is_rotation(modes[index], self._comm) for index in known[key]):
            return False
        known[key] = real
        del self._nullspaces[experiment]
        return True

    def _find(self, equation: Equation) -> list[int]:
        modes = candidate_modes(self._space)
        possible = [index for index, mode in enumerate(modes) if largest(self._comm, mode[equation.fixed]) < 1e-9]
        if not possible:
            return []
        q, probed = self._experiments.variables.parameter.prior + PROBED_STATES[0], False
        # At q = 0 or u = 0, terms such as q u or u^4 vanish by accident. Units decide how large u must be to show them.
        for size in PROBED_STATES[: 1 if equation.linear else None]:
            for matrix in equation.null_tests(q, np.full(modes.shape[1], size)):
                if np.isfinite(matrix.matrix.norm()):
                    possible, probed = self._annihilated(modes, possible, matrix, equation.fixed), True
        return possible if probed else []

    def _annihilated(self, modes: Array, indices: Sequence[int], jacobian: Operator, fixed: Array) -> list[int]:
        """Those of the indexed modes that the Jacobian, or its transpose, maps to rounding errors."""
        comm = self._comm
        noise = np.random.default_rng(comm.rank).choice([-1.0, 1.0], len(fixed))

        def vanishes(mode: Array) -> bool:
            left = min(largest(comm, apply(mode)[~fixed]) for apply in (jacobian, jacobian.transposed))
            return left <= 1e-12 * largest(comm, jacobian(noise * mode))

        return [index for index in indices if vanishes(modes[index])]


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


def is_rotation(mode: Array, comm: Any) -> bool:
    return largest(comm, mode * (1 - mode)) > 0


def _spanned_by(space: Any, modes: Array) -> Nullspace:
    mode = fd.Function(space)
    mass = Assembler(fd.inner(mode, fd.TestFunction(space)) * fd.dx, None)
    weights = np.zeros(modes.shape)
    for weight, values in zip(weights, modes, strict=True):
        assign(mode, values)
        weight[:] = mass.vector()
    return Nullspace.of(space.mesh().unique().comm, modes, weights)
