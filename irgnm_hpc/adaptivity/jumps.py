"""Cutting cells along the jumps of the known data.

Within a cell, finite elements average a coefficient. A layer between a jump and a nearby line of the mesh therefore
hardly resists a flux across it, until the cells are as thin as it is. Meshes and degrees then agree with each other,
and are all wrong. So edges are split just where they cross a jump. That follows a flat one exactly, and a curved one
to second order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np

from ..parallel import Array, reduced
from .bisection import Simplices

MARGIN = 0.01  # of an edge: a jump nearer to an end counts as there, so that no cell is much thinner
PIECES, STEEP_HALVINGS = 8, 4  # together they give a stretch of 1/128 of an edge
SHARE = 0.2  # of a term's variation along an edge: that much within such a stretch is a jump, or as good as one
HALVINGS = 32  # from there to about the rounding of the coordinates
ROUNDS = 2  # an edge is split once in each, and may cross both sides of a layer
# Edges are searched this share of their length aside: along one that lies in a jump, rounding would decide the side.
ASIDE = 1e-6 * np.array([0.53, 0.69, 0.49])
EDGES_AT_ONCE = 20_000
SPARE_CELLS = 30_000  # that may be added even if they more than double the mesh


@dataclass(frozen=True)
class RoughTerm:
    at: Callable[[Array], Array]
    negligible: Callable[[Array, Array], Array]  # from the least and the largest value nearby: too small a jump


def kink_at(place: float) -> RoughTerm:
    """In one dimension the state's slope jumps at a point load."""
    return RoughTerm(lambda points: 1.0 * (points[:, 0] > place), lambda least, _: 0 * least)


def cut_along_jumps(mesh: fd.MeshGeometry, terms: Sequence[RoughTerm]) -> fd.MeshGeometry:
    """A refinement, or the mesh itself. Where jumps are so dense that most cells would be cut, none is."""
    if not terms:
        return mesh
    first = cells = Simplices.of(mesh, np.zeros(mesh.cell_set.size))
    count = reduced(mesh.comm, len(first.cells))
    most = count + max(count, SPARE_CELLS)
    for _ in range(ROUNDS):
        cut = cells.cut(partial(_crossings, terms))
        if cut.point_count == cells.point_count or reduced(mesh.comm, len(cut.cells)) > most:
            break
        cells = cut
    return mesh if cells is first else cells.mesh()


def _crossings(terms: Sequence[RoughTerm], starts: Array, ends: Array) -> tuple[Array, Array]:
    """Which edges cross a jump, and where. The others get their midpoints."""
    backwards = ((ends - starts) @ ASIDE[: starts.shape[1]] < 0)[:, None]  # so that ties do not go by the numbering
    starts, steps = np.where(backwards, ends, starts), np.where(backwards, starts - ends, ends - starts)
    shares = np.full(len(starts), np.nan)
    for term in terms:
        waiting = np.flatnonzero(np.isnan(shares))
        for first in range(0, len(waiting), EDGES_AT_ONCE):
            own = waiting[first : first + EDGES_AT_ONCE]
            shares[own] = _jumps_along(term, starts[own], steps[own])
    return ~np.isnan(shares), starts + np.nan_to_num(shares, nan=0.5)[:, None] * steps


def _jumps_along(term: RoughTerm, starts: Array, steps: Array) -> Array:
    """How far along each edge the term jumps most, from 0 to 1, or NaN."""
    aside = starts + np.linalg.norm(steps, axis=1)[:, None] * ASIDE[: starts.shape[1]]
    shares, width = np.linspace(MARGIN, 1 - MARGIN, PIECES + 1, retstep=True)
    values = np.array([term.at(aside + share * steps) for share in shares])
    changes = np.abs(np.diff(values, axis=0))
    least = np.maximum(SHARE * changes.sum(axis=0), term.negligible(values.min(axis=0), values.max(axis=0)))
    found, own = np.full(len(starts), np.nan), np.flatnonzero(changes.max(axis=0) > least)
    if len(own):
        steepest = shares[changes.argmax(axis=0)[own]]
        low, change = _narrowed(term, aside[own], steps[own], steepest, width, STEEP_HALVINGS)
        own, low = own[change > least[own]], low[change > least[own]]
    if len(own):  # twice the stretch, as the edge itself may cross just outside it
        width /= 2**STEEP_HALVINGS
        found[own] = _narrowed(term, starts[own], steps[own], low - width / 2, 2 * width, HALVINGS)[0]
    return found


def _narrowed(
    term: RoughTerm, starts: Array, steps: Array, low: Array, width: float, halvings: int
) -> tuple[Array, Array]:
    """Keep that half of a stretch of each edge in which the term changes more. Returns its start, and that change."""
    first, last = (term.at(starts + share[:, None] * steps) for share in (low, low + width))
    for _ in range(halvings):
        width /= 2
        middle = term.at(starts + (low + width)[:, None] * steps)
        later = np.abs(last - middle) > np.abs(middle - first)
        low, first, last = low + later * width, np.where(later, middle, first), np.where(later, last, middle)
    return low, np.abs(last - first)
