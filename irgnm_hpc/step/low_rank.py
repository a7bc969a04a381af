"""The reduced system H q = load + T* d, where the data inform few enough directions to hold them all.

Within those directions H is a small dense matrix, and beyond them it is R / beta. That preconditions PETSc's conjugate
gradients, and gives the evidence and the posterior in closed form. With the rows of T at hand, no PDE is solved.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..forward.jacobian import Sizes
from ..linalg import dense
from ..linalg.costs import DENSE_SECONDS, EIGENPROBLEM_SECONDS, solve_seconds
from ..linalg.krylov import Krylov
from ..method.evidence import REACH, Evidence, LinearModel
from ..method.residuals import WildSearch, wild_readings
from ..parallel import Array, on_root, reduced
from .laplace import SQUARES, Averages, Fit, Laplace
from .prior import Prior
from .spectrum import FINDERS, Eigenpairs, from_rows, from_singular_values, in_other_metric
from .system import Solution, System

MAX_ITERATIONS = 1000
PATIENCE = 50  # iterations with pairs that were found under another Hessian: fresh ones cost about as much
# Of beta lambda. A new edge can make a direction a hundred times cheaper; other weights change it less.
BORROWED, REWEIGHED, NEGLIGIBLE = 0.003, 0.03, 1e-9
REACH_FOR_VARIANCE = 10.0  # times beta: each pair that is then missing takes 2.5% off its direction's variance
PAIR_SECONDS = 1e-4  # that each pair costs beside its solves, however small the mesh
ASSUMED_SHARE = 0.5  # of all directions, that the data inform: nobody knows before they are found
_ROUNDING = 1e-12  # of the largest eigenvalue


class Subspace:
    """H^-1 from R-orthonormal `vectors` and their `images`. `values` are given if those are eigenpairs."""

    def __init__(self, system: System, vectors: Array, images: Array, values: Array | None = None) -> None:
        self.system, self.vectors, self.images, self._comm = system, vectors, images, system.jacobian.comm
        weights = system.beta * system.weights
        self._diagonal = 1 + (
            np.einsum("km,km,m->k", images, images, weights) if values is None else system.beta * values
        )
        # The first few are coupled to each other, unless they are eigenvectors for just these weights.
        self._coupled = len(vectors)
        if values is not None:
            squares = np.all(system.weights == SQUARES)
            self._coupled = 0 if squares else int(np.sum(weights.max() / SQUARES * values > REWEIGHED))
        if self._coupled:
            self._scales = self._diagonal[: self._coupled] ** -0.5  # which bring the matrix close to the identity
            matrix = (
                self._scales[:, None] * dense.row_products(self._comm, images[: self._coupled], weights) * self._scales
            )
            matrix[np.diag_indices_from(matrix)] += self._scales**2 + 1e-13
            self._factors = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)

    def along(self, loads: Array) -> Array:
        return reduced(self._comm, loads @ self.vectors.T)

    def shrunk(self, along: Array) -> Array:
        """(1 + beta Z W Z*)^-1, where the rows of Z are the images."""
        result = along / self._diagonal
        if count := self._coupled:
            scaled = (self._scales * along[..., :count]).T
            result[..., :count] = self._scales * scipy.linalg.cho_solve(self._factors, scaled, check_finite=False).T
        return result

    def inverse(self, loads: Array) -> Array:
        """Projecting twice keeps it positive when beta lambda is huge."""
        precision, along = self.system.precision, self.along(loads)
        rest = precision.solve(loads - precision.apply(along @ self.vectors))
        return self.system.beta * (rest + (self.shrunk(along) - self.along(precision.apply(rest))) @ self.vectors)


class WholeSpace(Subspace):
    """The vectors are a basis. So nothing is subtracted from R^-1, which may be vast beside what the data leave."""

    def inverse(self, loads: Array) -> Array:
        return self.system.beta * self.shrunk(self.along(loads)) @ self.vectors


class LowRank(Laplace):
    name = "reduced"

    def __init__(self, system: System, earlier: Self | None) -> None:
        super().__init__(system, earlier)
        self._pairs: Eigenpairs | None = earlier._pairs if earlier else None  # the latest, under whichever Hessian
        choice = system.settings.spectrum
        self._find = FINDERS[
            choice if choice != "auto" else "random" if system.jacobian.sizes.row_solves is None else "gram"
        ]
        if self._find is from_rows and system.jacobian.has_only_curves:
            self._find = from_singular_values

    @staticmethod
    def seconds(sizes: Sizes) -> float:
        readings, unknowns, solves = sizes.readings, sizes.unknowns, sizes.row_solves
        count = min(readings, unknowns) * (ASSUMED_SHARE if solves is None else 1)
        pairs = (4 * count * sizes.states if solves is None else solves) * sizes.solve_seconds + count * PAIR_SECONDS
        pairs += count * (readings * unknowns if solves else count * (readings + unknowns)) * 4 * DENSE_SECONDS
        # A system under another Hessian needs the penalty solved for each pair again.
        again = count * (solve_seconds(sizes.dimension, unknowns, True) + 4 * count * unknowns * DENSE_SECONDS)
        return pairs + EIGENPROBLEM_SECONDS * count**3 + again * (sizes.precisions - 1) / 3

    def _own_pairs(self, beta: float) -> Eigenpairs:
        """Under this system's Hessian, as far as they matter at this beta."""
        system = self.system
        if self._pairs is not None and self._pairs.precision is not system.precision:
            self._pairs = None
        if self._pairs is None or self._pairs.highest_beta < beta:
            with system.ledger.phase("spectrum"):
                self._pairs = self._find(system.jacobian, system.precision, beta, self._pairs)
        return self._pairs

    def _subspace(self, beta: float) -> Subspace:
        if (pairs := self._own_pairs(beta)).spanning:
            return WholeSpace(self.system, pairs.vectors, pairs.images, pairs.values)
        count = np.count_nonzero(beta * pairs.values > NEGLIGIBLE)
        return Subspace(self.system, pairs.vectors[:count], pairs.images[:count], pairs.values[:count])

    @cached_property
    def _own(self) -> Subspace:
        return self._subspace(self.system.beta)

    @cached_property
    def _thorough(self) -> Subspace:
        return self._subspace(REACH_FOR_VARIANCE * self.system.beta)

    @cached_property
    def _borrowed(self) -> Subspace | None:
        """Within a convex step the penalty's Hessian changes from system to system, and T does not."""
        system, pairs = self.system, self._pairs
        if pairs is None or pairs.precision is system.precision or system.beta > 4 * pairs.highest_beta:
            return None
        if count := int(np.sum(system.beta * pairs.values > BORROWED)):
            with system.ledger.phase("spectrum"), suppress(np.linalg.LinAlgError):
                return Subspace(system, *in_other_metric(pairs, count, system.precision))
        return None

    def solve(self, load: Array, data_load: Array | None = None, *, rtol: float, atol: float = 0.0) -> Solution:
        system, jacobian = self.system, self.system.jacobian
        borrowed = None if "_own" in vars(self) else self._borrowed
        subspace = borrowed or self._own  # before any product, which takes no solve once the rows are found
        load = np.where(jacobian.fixed, 0.0, load) + (0.0 if data_load is None else jacobian.adjoint(data_load))

        def iterated(subspace: Subspace, limit: int) -> Any:
            return Krylov(self.comm, "kkt_", self._hessian, subspace.inverse).conjugate_gradients(
                load, rtol, atol, limit
            )

        q, count, converged = iterated(subspace, PATIENCE if borrowed else MAX_ITERATIONS)
        if borrowed and not converged:
            q, more, converged = iterated(self._own, MAX_ITERATIONS)
            count += more
        system.iterations.append(count)
        if not converged:
            raise system.stalled()
        image, w = jacobian.with_states(q)
        return Solution(q, image, system.weights * image - (0.0 if data_load is None else data_load), w)

    def _hessian(self, q: Array) -> Array:
        system = self.system
        return system.precision.exact(q) / system.beta + system.jacobian.adjoint(system.weights * system.jacobian(q))

    def responses(self, loads: Array, data_loads: Array) -> tuple[Array, Array]:
        own, beta = self._thorough, self.system.beta
        of_data = beta * own.shrunk(data_loads @ own.images.T)
        return own.inverse(loads) + of_data @ own.vectors, (beta * own.shrunk(own.along(loads)) + of_data) @ own.images

    def unexplained(self, data: Array) -> Array:
        own, root = self._own, np.sqrt(self.system.weights)
        return data - self.system.beta * root * (own.shrunk((root * data) @ own.images.T) @ own.images)

    def variances(self, prior: Prior, averages: Sequence[Averages], precise: bool) -> list[tuple[Array, Array]]:
        """By Nyström's method, which is far more accurate than draws where the variances are smooth."""
        subspace, beta, found = self._thorough if precise else self._own, self.system.beta, []
        for own in averages:
            block = next(block for block in self.system.precision.blocks if block.place == own.place)
            probes, vectors = own.probes(), subspace.vectors[:, own.place]
            loads = own.transposed(probes)
            images = 2 * beta * own(block.solve(loads))
            before = _diagonal(self.comm, probes, images)
            along = reduced(self.comm, loads @ vectors.T)
            images -= 2 * beta * (along - subspace.shrunk(along)) @ own(vectors)
            after = _diagonal(self.comm, probes, images)
            found.append((np.clip(1 - after / np.where(before > 0, before, np.inf), 0, 1) * (before > 0), after))
        return found

    def spectrum(self, data: Array, variance: float) -> dict[str, Any]:
        pairs = self._own_pairs(self.system.beta)
        positive = pairs.values > 0
        along = pairs.images[positive] @ (self.system.weights * data)
        return {
            "eigenvalues": pairs.values[positive].tolist(),
            "picard": (np.abs(along) / np.sqrt(2 * variance * pairs.values[positive])).tolist(),
            "informed": int(np.count_nonzero(self.system.beta * pairs.values > 1)),
            "complete": pairs.floor == 0,
        }

    def evidence(self, fit: Fit, search: WildSearch | None, prior: Prior) -> tuple[Evidence, dict[int, float]]:
        pairs, free = self._own_pairs(beta := REACH * self.system.beta), None
        if fit.numbers:
            diagonal = pairs.precision.apply(np.ones(len(fit.gradient)))  # of their blocks, which have no other entries
            entries = np.r_[tuple(fit.numbers)]
            free = self.comm.bcast((pairs.vectors[:, entries] * np.sqrt(diagonal[entries])).T)
        data = reduced(self.comm, pairs.vectors @ fit.gradient) @ pairs.images - fit.residuals
        highest_beta, orthogonal = max(beta, pairs.highest_beta), self._find is from_rows
        images, graded = np.sqrt(SQUARES) * pairs.images.T, self._find is from_singular_values
        model = LinearModel(images, data, highest_beta, free, fit.least_variance, orthogonal, graded)
        model, wild = model.without(np.array(list(fit.aside), dtype=int)), {}
        if search is not None and pairs.values.any():
            wild = on_root(self.comm, lambda: wild_readings(model, search.variance, search.least))
        numbers = np.delete(np.arange(len(data)), list(fit.aside))
        return model.without(np.array(list(wild), dtype=int)), {int(numbers[i]): own for i, own in wild.items()}


def _diagonal(comm: MPI.Comm, probes: Array, images: Array) -> Array:
    """The diagonal of a covariance, from its images of random probes."""
    core = reduced(comm, probes @ images.T)
    whitened = on_root(comm, lambda: _inverse_root((core + core.T) / 2)) @ images
    return np.einsum("pn,pn->n", whitened, whitened)


def _inverse_root(core: Array) -> Array:
    """W for which W* W is the inverse, without the directions that are lost in rounding."""
    factor, failed = scipy.linalg.lapack.dpotrf(core, lower=True)
    if not failed:
        root = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        if np.trace(core) * np.sum(root**2) < 1 / _ROUNDING:  # above the condition number, so none is lost
            return root
    values, vectors = np.linalg.eigh(core)
    kept = values > _ROUNDING * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T
