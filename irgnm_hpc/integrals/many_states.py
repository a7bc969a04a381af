"""The coupling of many states to the parameter, where they share one linear operator K(q).

A matrix A_q for each state would take gigabytes in 3D. Here each cell's part of K'(q) meets all states at once.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..linalg.algebra import Operator
from ..parallel import Array
from .cell_dofs import CellDofs, chunks
from .cell_forms import CellForm

LARGER_CHUNKS = 4  # where each chunk costs a sparse product too
TRIALS_IN_A_BLOCK = 48
GATHERING = 3  # a test that is picked out of the others costs as much as this many in a run


class WeightedOperator:
    """The trilinear form (v, u, weight), at the coefficients that its functions hold now. States come as rows."""

    def __init__(self, form: CellForm) -> None:
        self._form, self._values = form, form.evaluated()
        self._states, self._weights = CellDofs.of(form.spaces[0]), CellDofs.of(form.spaces[2])

    def times(self, weight: Array, u: Array, *, transposed: bool = False) -> Array:
        """The matrix for this weight, or its transpose, times each row of u."""
        weights, local = self._weights.to_local(weight[None])[:, 0], self._states.to_local(u)
        result = self._states.zeros(len(u))
        for cells, rows, summing in self._states.summations(self._width(len(u)) // LARGER_CHUNKS):
            matrices = self._form.matrices(self._values, cells, weights[self._weights.local[cells]])
            products = (matrices.transpose(0, 2, 1) if transposed else matrices) @ self._in_cells(local, cells)
            result[rows] += summing @ products.reshape(-1, len(u))
        return self._states.summed(result)

    def matrix(self, weight: Array) -> Operator:
        weights, cells = self._weights.to_local(weight[None])[:, 0], self._weights.local
        pattern = self._states.pattern(self._form.spaces[1])
        return pattern.operator(lambda own: self._form.matrices(self._values, own, weights[cells[own]]))

    def by_weight(self, v: Array, u: Array) -> Array:
        """The sum over the rows of the form at (v, u, .)."""
        tests, trials = self._states.to_local(v), self._states.to_local(u)
        result = self._weights.zeros(1)
        for cells in chunks(len(self._values), self._width(len(u))):
            products = self._in_cells(tests, cells) @ self._in_cells(trials, cells).transpose(0, 2, 1)
            own = self._form.by_weight(self._values, cells, products)
            np.add.at(result[:, 0], self._weights.local[cells].ravel(), own.ravel())
        return self._weights.summed(result)[0]

    @staticmethod
    def combined(
        operators: Sequence["WeightedOperator | None"],
        factors: Array,
        v: Array,
        u: Array,
        combinations: scipy.sparse.csr_array,
    ) -> Array:
        """Combinations of a sum of forms at (v_i, u_j, .), with a column for each pair, and i running fastest.

        Each form has a factor, and its own v and u: the arrays hold those of one after another. None stands for zero.
        """
        first, terms = next(own for own in operators if own), len(operators)
        states, (size, _, nodes), each_v, each_u = first._states, first._form.shape, len(v) // terms, len(u) // terms
        tests = states.to_local(v)
        trials = tests if u is v else states.to_local(u)
        result = first._weights.zeros(combinations.shape[0])
        if u is v and all(own._is_symmetric() for own in operators if own):  # the pairs of one triangle serve
            low, high = np.sort(np.divmod(combinations.indices, each_v), axis=0)
            folded = combinations.data.copy(), low * each_v + high, combinations.indptr.copy()
            combinations = scipy.sparse.csr_array(folded, shape=combinations.shape)
            combinations.sum_duplicates()
        blocks, used = _blocks(combinations.indices, each_v, each_u)
        combinations = combinations[:, np.concatenate([own.pairs for own in blocks])]
        for unknowns, cells, node in _patches(first._weights.local):
            entries = max(used, cells.shape[1] * first._width(max(len(u), len(v)))) // LARGER_CHUNKS
            for part in chunks(len(unknowns), entries):
                own, count, weight = cells[part].ravel(), len(unknowns[part]), np.eye(nodes)[node[part].ravel()]
                in_cells = first._in_cells(trials, own)
                tested = (in_cells if u is v else first._in_cells(tests, own)).reshape(count, -1, each_v)
                in_cells, images = in_cells.reshape(-1, size, terms, each_u), np.empty((len(own), size, terms, each_u))
                for term, (operator, factor) in enumerate(zip(operators, factors, strict=True)):
                    if operator is None:
                        images[:, :, term] = 0
                    else:
                        matrices = operator._form.matrices(operator._values, own, factor * weight)
                        np.matmul(matrices, in_cells[:, :, term], out=images[:, :, term])
                images = images.reshape(count, -1, each_u).transpose(0, 2, 1)
                pairs = [
                    (images[:, block.trials] @ tested[:, :, block.tests]).reshape(count, -1).T[block.places]
                    for block in blocks
                ]
                result[unknowns[part]] = (combinations @ (np.concatenate(pairs) if len(pairs) > 1 else pairs[0])).T
        return first._weights.summed(result)

    def pair_sums(self, v: Array, u: Array) -> Array:
        """The sum over s of the form at (v[s, i], u[s, j], .), by j and i."""
        (terms, count), states, (size, _, nodes) = v.shape[:2], u.shape[1], self._form.shape
        tests, trials = (self._states.to_local(own.reshape(terms * own.shape[1], own.shape[2])) for own in (v, u))
        result = self._weights.zeros(states * count)
        for cells, rows, summing in self._weights.summations(2 ** (size * terms * count).bit_length() // LARGER_CHUNKS):
            images = self._by_node[cells] @ self._in_cells(trials, cells)
            images = images.reshape(-1, nodes, size * terms, states).transpose(0, 1, 3, 2)
            tested = self._in_cells(tests, cells).reshape(-1, size * terms, count)
            pairs = images.reshape(-1, nodes * states, size * terms) @ tested
            result[rows] += summing @ pairs.reshape(-1, states * count)
        return self._weights.summed(result).reshape(states, count, self._weights.size)

    @cached_property
    def _by_node(self) -> Array:
        """By cell, the matrices for each of the weight's basis functions, one above the other."""
        size, _, nodes = self._form.shape
        stacked = np.empty((len(self._values), nodes, size, size))
        for cells in chunks(len(self._values), size * size):
            for node, weight in enumerate(np.eye(nodes)):
                stacked[cells, node] = self._form.matrices(self._values, cells, weight[None])
        return stacked.reshape(-1, nodes * size, size)

    def _is_symmetric(self) -> bool:
        """In this rank's cells. An operator can be so where its derivative is not, as a drift that is zero."""
        weight = np.random.default_rng(0).random((1, self._form.shape[2]))
        for cells in chunks(len(self._values), self._width(1)):
            own = self._form.matrices(self._values, cells, weight)
            if np.abs(own - own.transpose(0, 2, 1)).max(initial=0) > 1e-12 * np.abs(own).max(initial=0):
                return False
        return True

    def _in_cells(self, local: Array, cells: Any) -> Array:
        return local.take(self._states.local[cells], axis=0)

    def _width(self, states: int) -> int:
        return self._form.shape[0] * max(states, self._form.shape[0])


class _Block(NamedTuple):
    """Some of the trials, with the tests that any of them meets. The wanted `pairs` have these `places` in it."""

    trials: slice
    tests: slice | Array
    pairs: Array
    places: Array


def _blocks(pairs: Array, tests: int, trials: int) -> tuple[list[_Block], int]:
    """Dense blocks that cover these pairs, and their whole size. Along lines of electrodes, few of all are wanted."""
    pairs, blocks, size = np.unique(pairs), [], 0
    for first in range(0, trials, TRIALS_IN_A_BLOCK):
        if not len(own := pairs[(first <= pairs // tests) & (pairs // tests < first + TRIALS_IN_A_BLOCK)]):
            continue
        met = np.unique(own % tests)
        if in_a_run := met[-1] - met[0] < GATHERING * len(met):
            met = np.arange(met[0], met[-1] + 1)
        places = (own // tests - first) * len(met) + np.searchsorted(met, own % tests)
        blocks.append(
            _Block(
                slice(first, first + TRIALS_IN_A_BLOCK), slice(met[0], met[-1] + 1) if in_a_run else met, own, places
            )
        )
        size += min(TRIALS_IN_A_BLOCK, trials - first) * len(met)
    return (blocks, size) if blocks else ([_Block(slice(None), slice(None), pairs, pairs)], tests * trials)


def _patches(dofs: Array) -> Iterator[tuple[Array, Array, Array]]:
    """The unknowns that lie in equally many cells, with those cells and the unknown's number in each."""
    order, counts = np.argsort(dofs.ravel(), kind="stable"), np.bincount(dofs.ravel())
    firsts = np.cumsum(counts) - counts
    for count in np.unique(counts[counts > 0]):
        unknowns = np.flatnonzero(counts == count)
        cells, nodes = np.divmod(order[firsts[unknowns, None] + np.arange(count)], dofs.shape[1])
        yield unknowns, cells, nodes
