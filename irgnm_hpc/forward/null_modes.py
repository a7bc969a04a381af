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


def spanned_by(space: Any, modes: Array) -> Nullspace:
    mode = fd.Function(space)
    mass = Assembler(fd.inner(mode, fd.TestFunction(space)) * fd.dx, None)
    weights = np.zeros(modes.shape)
    for weight, values in zip(weights, modes, strict=True):
        assign(mode, values)
        weight[:] = mass.vector()
    return Nullspace.of(space.mesh().unique().comm, modes, weights)
