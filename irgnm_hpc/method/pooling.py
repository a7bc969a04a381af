"""Readings that lie close together, turned into their mean and their differences by an orthogonal (Haar) transform."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..geometry import Array, distinct_rows

BITS = 48  # that place a reading within its pool


class Pools(NamedTuple):
    """The rows of `means` and of `differences` are orthonormal, and as many as the readings together."""

    means: scipy.sparse.csr_array
    sizes: Array
    centres: Array
    differences: scipy.sparse.csr_array
    weights: Array  # of each difference: n1 n2 / (n1 + n2), for the sizes of its two halves
    spans: Array  # and the distance between their centres
    owners: Array  # a reading of each row, none of them twice: first for the means


def pooled(points: Array, side: float) -> Pools:
    """A pool is a cell of this `side`. Its readings are joined two by two, the nearest first."""
    cells, within = np.divmod(points / side, 1)
    pools, curve = distinct_rows(cells)[1], np.zeros(len(points))
    axes = within[:, np.ptp(within, axis=0) > 0].T
    for bit in range(BITS if len(axes) else 0):  # Morton's order
        curve = 2 * curve + np.floor(axes[bit % len(axes)] * 2.0 ** (bit // len(axes) + 1)) % 2
    owners = np.lexsort((curve, pools))
    pools, centres, sizes = pools[owners], points[owners], np.ones(len(points))
    sums = scipy.sparse.eye_array(len(points), format="csr")[owners]
    found = [(sums[:0], sizes[:0], sizes[:0], owners[:0])]
    while (later := (np.arange(len(pools)) - np.searchsorted(pools, pools)) % 2 == 1).any():
        second = np.flatnonzero(later)
        first = second - 1
        weights = sizes[first] * sizes[second] / (sizes[first] + sizes[second])
        halves = (scipy.sparse.diags_array(weights**0.5 / sizes[own]) @ sums[own] for own in (first, second))
        spans = np.linalg.norm(centres[first] - centres[second], axis=1)
        found.append((next(halves) - next(halves), weights, spans, owners[second]))
        joining = scipy.sparse.csr_array((np.ones(len(pools)), (np.cumsum(~later) - 1, np.arange(len(pools)))))
        centres = joining @ (sizes[:, None] * centres) / (joining @ sizes)[:, None]
        sums, sizes, pools, owners = joining @ sums, joining @ sizes, pools[~later], owners[~later]
    differences, weights, spans, others = zip(*found, strict=True)
    return Pools(
        (scipy.sparse.diags_array(sizes**-0.5) @ sums).tocsr(), sizes, centres,
        scipy.sparse.vstack(differences, format="csr"), np.concatenate(weights), np.concatenate(spans),
        np.concatenate([owners, *others]),
    )  # fmt: skip
