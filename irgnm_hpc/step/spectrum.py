"""The leading eigenpairs of 2 T* T against the penalty's Hessian R, and the ways to find them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import SolveError
from ..forward.jacobian import Jacobian
from ..linalg import dense
from ..linalg.algebra import Shell
from ..parallel import Array, first_index, on_root, reduced
from .laplace import SQUARES
from .prior import Precision

THRESHOLD = 0.25  # of beta lambda: a search finds the pairs above it
FIRST_BATCH = 32
ROUNDING = 1e-12  # of the largest singular value


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Descending eigenvalues, R-orthonormal vectors as rows, and T times each. All pairs above `floor` are there."""

    precision: Precision
    values: Array
    vectors: Array
    images: Array
    floor: float = 0.0
    spanning: bool = False  # whether the vectors are a basis, with those that T maps to zero

    @property
    def highest_beta(self) -> float:
        """Up to this beta, no pair that matters is missing."""
        return THRESHOLD / self.floor if self.floor else np.inf


Finder = Callable[[Jacobian, Precision, float, Eigenpairs | None], Eigenpairs]  # for a beta; it may extend known pairs


def from_rows(jacobian: Jacobian, precision: Precision, beta: float, known: Eigenpairs | None) -> Eigenpairs:
    """All pairs, from the Gram matrix of the rows of T, or of its columns if those are fewer."""
    rows, comm = jacobian.rows, jacobian.comm
    if by_columns := len(rows) > 1.5 * reduced(comm, rows.shape[1]):
        rows = _fewer_rows(rows, comm)
    directions = precision.solve(rows)
    if not np.isfinite(reduced(comm, np.einsum("rn,rn->", directions, rows))):
        raise SolveError("the sensitivities are not finite")
    values, combinations = dense.positive_eigenpairs(comm, dense.upper_triangle(comm, directions, rows))
    sizes = np.sqrt(values)[:, None]
    vectors = (combinations / sizes) @ directions
    return Eigenpairs(precision, SQUARES * values, vectors, jacobian(vectors) if by_columns else sizes * combinations)


def from_singular_values(jacobian: Jacobian, precision: Precision, beta: float, known: Eigenpairs | None) -> Eigenpairs:
    """All pairs, where the first rank holds all of q. Under a penalty on the curvature the eigenvalues span more
    decades than a Gram matrix can hold, and their roots only half as many."""
    rows, comm, free = jacobian.rows, jacobian.comm, ~jacobian.fixed
    if not np.isfinite(reduced(comm, rows.sum())):
        raise SolveError("the sensitivities are not finite")
    hessian = precision.apply(np.eye(len(free))[free])[:, free]

    def pairs() -> tuple[Array, Array, Array]:
        try:
            root = scipy.linalg.cholesky(hessian, lower=True)
            whitened = scipy.linalg.solve_triangular(root, rows[:, free].T, lower=True)
            left, sizes, right = np.linalg.svd(whitened, full_matrices=len(whitened) > len(rows))
        except np.linalg.LinAlgError:
            raise SolveError("the penalty's Hessian is singular") from None
        vectors, images = np.zeros((len(left), len(free))), np.zeros((len(left), len(rows)))
        vectors[:, free] = scipy.linalg.solve_triangular(root, left, "T", lower=True).T
        images[: len(sizes)] = (sizes * (sizes > ROUNDING * sizes[0]))[:, None] * right
        return SQUARES * np.sum(images**2, axis=1), vectors, images

    values, vectors, images = on_root(comm, pairs)
    return Eigenpairs(precision, values, vectors[:, : len(free)], images, spanning=True)


def _fewer_rows(rows: Array, comm: MPI.Comm) -> Array:
    """No more rows than there are columns on all ranks, with the same rows* rows."""
    gram = dense.column_products(comm, rows)

    def root() -> Array:
        sizes = np.maximum(np.sqrt(gram.diagonal()), np.finfo(float).tiny)  # a small cell's column is small too
        return sizes * dense.pivoted_root(gram / sizes / sizes[:, None])

    first = first_index(comm, rows.shape[1])
    return on_root(comm, root)[:, first : first + rows.shape[1]] if 0 < gram.trace() < np.inf else rows


def from_batches(jacobian: Jacobian, precision: Precision, beta: float, known: Eigenpairs | None) -> Eigenpairs:
    """By a randomised range finder (Halko, Martinsson and Tropp, SIAM Review 53, 2011). Each batch of random readings
    takes one batch of adjoint solves and one of forward solves. They go on until one brings nothing that matters."""
    comm, readings = jacobian.comm, jacobian.sizes.readings
    vectors, images = _found(jacobian, known)
    most, random, top = _most_pairs(jacobian), np.random.default_rng(len(vectors)), np.inf
    while beta * top > THRESHOLD and (count := min(max(len(vectors) // 2, FIRST_BATCH), most - len(vectors))) > 0:
        new = precision.solve(jacobian.adjoint(random.standard_normal((count, readings))))
        for _ in range(2):  # what the first pass leaves is mostly rounding, where the eigenvalues fall fast
            new -= reduced(comm, precision.apply(new) @ vectors.T) @ vectors
            new = _orthonormal(comm, new, precision.apply(new))
        if not len(new):
            break
        vectors, images = np.concatenate([vectors, new]), np.concatenate([images, jacobian(new)])
        top = comm.bcast(SQUARES * np.linalg.eigvalsh(dense.row_products(comm, images[-len(new) :]))[-1])
    values, rotation = dense.positive_eigenpairs(comm, SQUARES * dense.row_products(comm, images))
    floor = top if beta * top <= THRESHOLD and len(vectors) < most else 0.0
    return Eigenpairs(precision, values, rotation @ vectors, rotation @ images, floor)


def _orthonormal(comm: MPI.Comm, vectors: Array, loads: Array) -> Array:
    """A basis of the rows' span, without what rounding decides. `loads` are R times the rows."""
    if not np.isfinite(gram := reduced(comm, vectors @ loads.T)).all():
        raise SolveError("the sensitivities are not finite")
    values, combinations = dense.positive_eigenpairs(comm, gram) if gram.any() else (np.empty(0), gram[:0])
    return (combinations / np.sqrt(values)[:, None]) @ vectors


def from_slepc(jacobian: Jacobian, precision: Precision, beta: float, known: Eigenpairs | None) -> Eigenpairs:
    """By a Krylov-Schur method, whose solves come one after another."""
    from slepc4py import SLEPc

    comm, size, free = jacobian.comm, len(jacobian.fixed), jacobian.sizes.unknowns
    most, (vectors, images) = min(_most_pairs(jacobian), free - 1), _found(jacobian, known)
    values = np.empty(0) if known is None else known.values

    def vector(entries: Array) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(entries, size=(size, None), comm=comm)

    def hessian(dq: Array) -> Array:
        return beta * SQUARES * jacobian.adjoint(jacobian(np.where(jacobian.fixed, 0.0, dq)))

    matrix = Shell(hessian).matrix(comm, size)
    while len(values) < most and not (len(values) and beta * values[-1] < THRESHOLD):
        wanted = min(max(len(values), 16), most - len(values))
        eps = SLEPc.EPS().create(comm)
        eps.setOptionsPrefix("spectrum_")
        eps.setOperators(matrix, Shell(lambda p: precision.apply(p) + jacobian.fixed * p).matrix(comm, size))
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(wanted, min(2 * wanted + 8, free - len(values)))
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)  # what spoils the preconditioner is an error beside R / beta
        eps.setTolerances(0.02, 50)
        eps.setPurify(False)
        eps.getST().getKSP().setType("preonly")
        Shell(precision.solve).precondition(eps.getST().getKSP())
        eps.setInitialSpace(vector(precision.solve(np.random.default_rng(comm.rank).standard_normal(size))))
        if len(values):
            eps.setDeflationSpace([vector(row) for row in vectors])
        eps.setFromOptions()
        eps.solve()
        found, work = min(eps.getConverged(), most - len(values)), matrix.createVecRight()
        new = [(eps.getEigenpair(index, work).real / beta, work.array_r.copy()) for index in range(found)]
        eps.destroy()
        if not new:
            break
        values = np.concatenate([values, [max(value, 0.0) for value, _ in new]])
        vectors = np.concatenate([vectors, [row for _, row in new]])
        images = np.concatenate([images, jacobian(vectors[-len(new) :])])
    order, floor = np.argsort(-values), 0.0 if len(values) >= most else min(values, default=0.0)
    return Eigenpairs(precision, values[order], vectors[order], images[order], floor)


def _found(jacobian: Jacobian, known: Eigenpairs | None) -> tuple[Array, Array]:
    if known is None:
        return np.empty((0, len(jacobian.fixed))), np.empty((0, jacobian.sizes.readings))
    return known.vectors, known.images


def _most_pairs(jacobian: Jacobian) -> int:
    sizes = jacobian.sizes
    longest = max(reduced(jacobian.comm, len(jacobian.fixed)), sizes.readings * jacobian.comm.size)
    return min(jacobian.rows_in_budget(longest), sizes.readings, sizes.unknowns)


def in_other_metric(pairs: Eigenpairs, count: int, precision: Precision) -> tuple[Array, Array]:
    """For the leading pairs, the directions that matter under another Hessian: a basis that is orthonormal under it,
    and its images. That takes neither a PDE solve nor an eigenproblem."""
    loads = pairs.precision.apply(pairs.vectors[:count])  # T is nearly the sum of each image times its load
    directions = precision.solve(loads)
    gram = reduced(precision.comm, directions @ loads.T)
    root = scipy.linalg.cholesky(gram + np.diag(1e-13 * gram.diagonal()), check_finite=False)
    return scipy.linalg.solve_triangular(root, directions, "T", check_finite=False), root @ pairs.images[:count]


FINDERS: dict[str, Finder] = {"gram": from_rows, "random": from_batches, "slepc": from_slepc}
