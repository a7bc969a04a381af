"""The leading eigenpairs of T* W T against the penalty's Hessian R, which precondition the KKT system."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import SolveError
from ..forward.level import Level
from ..forward.state import State
from ..linalg import dense
from ..linalg.algebra import Shell
from ..linalg.blocks import BlockSolver
from ..parallel import Array, first_index, on_root, reduced

THRESHOLD = 0.25  # SLEPc finds the pairs with beta lambda above this
REWEIGHED = 0.03  # of beta lambda: the weights of the directions below it matter little

Inverse = Callable[[Array], Array]


@dataclass(frozen=True)
class Eigenpairs:
    """Descending eigenvalues and R-orthonormal vectors as rows. All pairs above `floor` are there."""

    values: Array
    vectors: Array
    floor: float = 0.0
    images: Array | None = None  # T times each vector, if that is at hand

    @property
    def highest_beta(self) -> float:
        """Up to this beta, no pair that matters is missing."""
        return THRESHOLD / self.floor if self.floor else np.inf

    def leading(self, count: int) -> "Eigenpairs":
        return Eigenpairs(self.values[:count], self.vectors[:count], self.floor)

    def mapped(self, embedding: Callable[[Array], Array]) -> "Eigenpairs":
        """The same functions in a richer space, where a quadratic penalty keeps them orthonormal."""
        floor = self.floor or min(self.values, default=0.0)  # the richer space has more pairs
        return Eigenpairs(self.values, embedding(self.vectors), floor)

    def inverse(
        self, metric: BlockSolver, beta: float, images: Array | None = None, weights: Array | None = None
    ) -> Inverse:
        """Approximately that of T* W T + R / beta. Projecting twice keeps it positive when beta lambda is huge.

        With the vectors' `images` under T, it is for other `weights` than the pairs' own.
        """
        count = np.count_nonzero(beta * self.values > (1e-9 if images is None else REWEIGHED))
        values, vectors = self.values[:count], self.vectors[:count]
        if images is None or weights is None or not count:
            shrink = partial(np.multiply, 1 / (1 + beta * values))
        else:
            shrink = _reweighed(metric.comm, images[:count], beta * weights, 1 / np.sqrt(1 + beta * values))

        def apply(load: Array) -> Array:
            along = reduced(metric.comm, vectors @ load)
            rest = metric.solve(load - metric.apply(along @ vectors))
            leak = reduced(metric.comm, vectors @ metric.apply(rest))
            return beta * (rest + (shrink(along) - leak) @ vectors)

        return apply


def _reweighed(comm: MPI.Comm, images: Array, weights: Array, scales: Array) -> Any:
    """The inverse of 1 + Z W Z*, which the `scales` bring close to the identity."""
    matrix = scales[:, None] * dense.row_products(comm, images, weights) * scales + np.diag(scales**2 + 1e-13)
    factors = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return lambda along: scales * scipy.linalg.cho_solve(factors, scales * along, check_finite=False)


def adjoint_count(level: Level) -> int:
    """The PDE solves that the rows of T take, or the sweeps in time."""
    if level.evolves:
        return sum(len(group.probes.functionals) for group in level.schedule.groups)
    return sum(len(level.context.plan.functionals_of(group)) for group in level.groups)


def gram_pairs(rows: Array, weights: Array, metric: BlockSolver) -> Eigenpairs:
    """All pairs, from the Gram matrix of the rows of T."""
    if shortened := len(rows) > 1.5 * reduced(metric.comm, rows.shape[1]):
        rows = _fewer_rows(np.sqrt(weights)[:, None] * rows, metric.comm)
        weights = np.ones(len(rows))
    images, root = metric.solve(rows), np.sqrt(weights)
    if not np.isfinite(reduced(metric.comm, weights @ np.einsum("rn,rn->r", images, rows))):
        raise SolveError("the sensitivities are not finite")
    gram = dense.upper_triangle(metric.comm, images, rows, root)
    values, combinations = dense.positive_eigenpairs(metric.comm, gram)
    sizes = np.sqrt(values)[:, None]
    vectors = (combinations * root) @ images / sizes
    return Eigenpairs(values, vectors, images=None if shortened else sizes * combinations / root)


def _fewer_rows(rows: Array, comm: MPI.Comm) -> Array:
    """No more rows than there are columns on all ranks, with the same rows* rows."""
    gram = dense.column_products(comm, rows)

    def root() -> Array:
        sizes = np.maximum(np.sqrt(gram.diagonal()), np.finfo(float).tiny)  # a small cell's column is small too
        return sizes * dense.pivoted_root(gram / sizes / sizes[:, None])

    first = first_index(comm, rows.shape[1])
    return on_root(comm, root)[:, first : first + rows.shape[1]] if 0 < gram.trace() < np.inf else rows


def krylov_pairs(
    state: State, weights: Array, metric: BlockSolver, beta: float, known: Eigenpairs | None = None
) -> Eigenpairs:
    """The pairs with beta lambda above the threshold, as far as memory allows, by SLEPc. Extends `known` ones."""
    from slepc4py import SLEPc

    level, size = state.level, len(state.q)
    free = level.parameter.free_count
    most = min(level.rows_in_budget(level.parameter.count), len(weights), free - 1)
    values, vectors = (np.empty(0), np.empty((0, size))) if known is None else (known.values, known.vectors)

    def hessian(dq: Array) -> Array:
        return beta * state.adjoint(weights * state.derivative(np.where(level.parameter.fixed, 0.0, dq)))

    matrix = Shell(hessian).matrix(level.comm, size)
    while len(values) < most and not (len(values) and beta * values[-1] < THRESHOLD):
        wanted = min(max(len(values), 16), most - len(values))
        eps = SLEPc.EPS().create(level.comm)
        eps.setOptionsPrefix("spectrum_")
        eps.setOperators(matrix, metric.matrix())
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(wanted, min(2 * wanted + 8, free - len(values)))
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)  # what spoils the preconditioner is an error beside R / beta
        eps.setTolerances(0.02, 50)
        eps.setPurify(False)
        eps.getST().getKSP().setType("preonly")
        Shell(metric.solve).precondition(eps.getST().getKSP())
        start = metric.solve(np.random.default_rng(level.comm.rank).standard_normal(size))
        eps.setInitialSpace(_vector(start, level))
        if len(values):
            eps.setDeflationSpace([_vector(row, level) for row in vectors])
        eps.setFromOptions()
        eps.solve()
        found, work = min(eps.getConverged(), most - len(values)), matrix.createVecRight()
        new = [(eps.getEigenpair(index, work).real / beta, work.array_r.copy()) for index in range(found)]
        eps.destroy()
        if not new:
            break
        values = np.concatenate([values, [max(value, 0.0) for value, _ in new]])
        vectors = np.concatenate([vectors, [vector for _, vector in new]])
    order = np.argsort(-values)
    return Eigenpairs(values[order], vectors[order], 0.0 if len(values) >= most else min(values, default=0.0))


def _vector(values: Array, level: Level) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(values, size=(len(values), None), comm=level.comm)
