"""The evidence without eigenpairs, by Lanczos quadrature (Ubaru, Chen and Saad, SIAM J. Matrix Anal. Appl. 38, 2017).

A fit at one beta leaves N d of the data d, where N = (1 + beta Z Z*)^-1 has the eigenvalues x = 1 / (1 + beta lambda).
At any nearby beta, each sum in the evidence is that of a smooth function of x. A few products with N give a Gauss rule
for it: started at the residuals for the sums over the data, and at random signs for those over the directions.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..geometry import Array
from .evidence import MOST_INFORMED, POINTS_PER_DECADE, Evidence, Optimum, Spectrum

PROBES = 3  # each gives the number k of informed directions to sqrt(2 k)
NODES = 6  # a rule's error falls with each by ((sqrt(f) - 1) / (sqrt(f) + 1))^2, for a beta that differs by f
AS_GOOD = 0.03  # of the squared error of the fitted readings, which is about k
TRUSTED, SEARCHED = 10.0, 30.0  # that factor for an answer, and for a direction in which to go on


def random_signs(count: int, length: int) -> Array:
    """The same at every call, and on every rank."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, length))


class QuadratureModel(Evidence):
    """`unexplained` applies N to rows. The best fit at `beta` has these `residuals`, and this `penalty`."""

    def __init__(
        self,
        unexplained: Callable[[Array], Array],
        beta: float,
        data: Array,
        residuals: Array,
        penalty: float,
        least_variance: float = 0.0,
    ) -> None:
        self.data, self.least_variance, self._beta, self._penalty = data, least_variance, beta, penalty
        starts = np.vstack([residuals, random_signs(PROBES, len(data))])
        bases, matrices = _lanczos(unexplained, starts)
        nodes, rotations = np.linalg.eigh(matrices)
        self._nodes, self._along = np.clip(nodes, 1e-9, 1), np.linalg.norm(starts, axis=1)[:, None] * rotations[:, 0]
        self._parts = np.swapaxes(rotations * self._along[:, None], 1, 2) @ bases  # of each start, by node

    def residuals(self, beta: float) -> Array:
        x = self._nodes[0]
        return 1 / (x + beta / self._beta * (1 - x)) @ self._parts[0]

    def spread(self, beta: float) -> Array:
        x = self._nodes[1:]
        filters = 1 - x / (x + beta / self._beta * (1 - x))
        return np.einsum("sj,sjm->sm", np.sqrt(filters / PROBES), self._parts[1:])

    @cached_property
    def _spectrum(self) -> Spectrum:
        x, squares = self._nodes[0], (self._along[0] / self._nodes[0]) ** 2
        # The best informed directions leave too little in the residuals for the rule to see them. One more node gives
        # the penalty and the data their known sizes.
        penalty, size = self._penalty / self._beta - squares @ (x * (1 - x)), self.data @ self.data - squares.sum()
        if 0 < penalty < size:
            x, squares = np.append(x, penalty / size), np.append(squares, size)
        counts = np.concatenate([0 * x, self._along[1:].ravel() ** 2 / PROBES])
        values = (1 / np.concatenate([x, self._nodes[1:].ravel()]) - 1) / self._beta
        return Spectrum(values, np.pad(squares, (0, len(counts) - len(x))), counts, counts, 0.0)

    @cached_property
    def _betas(self) -> Array:
        near = np.geomspace(1 / SEARCHED, SEARCHED, int(2 * np.log10(SEARCHED) * POINTS_PER_DECADE))
        return np.concatenate([[1e-9 / max(self._spectrum.values.max(), 1 / self._beta)], self._beta * near])

    def optimum(self, variance: float | None) -> Optimum:
        """A smooth truth draws the most probable beta up, and the level that is found with it down. So that is not
        taken below the level of generalised cross-validation, which assumes nothing of the truth."""
        found = super().optimum(variance)
        if variance is None and found.significant and self._validated[0] > found.variance:
            return super().optimum(self._validated[0])
        return found

    @cached_property
    def _validated(self) -> tuple[float, float]:
        """The variance S / (m - k) where S / (m - k)^2 is least, and m - k."""
        betas, _, _, informed = self._path
        misfits, left = np.array([self.misfit(beta) for beta in betas]), len(self.data) - informed
        best = np.argmin(np.where(informed <= MOST_INFORMED * len(self.data), misfits / left**2, np.inf))
        return float(misfits[best] / left[best]), float(left[best])

    @cached_property
    def noise_interval(self) -> tuple[float, float]:
        (low, high), (variance, freedom) = super().noise_interval, self._validated
        return low, max(high, variance**0.5 * (1 + (2 / freedom) ** 0.5))

    def for_smoother_truth(self, found: Optimum) -> Optimum:
        """With a lower beta, if that has a clearly lower predictive risk S / s^2 + 2 k (Mallows' C_p). For a truth
        like a draw from the prior, the risk is least at the most probable beta. Unlike the evidence, it hardly sees
        the leading directions, in which a smooth truth is so large."""
        if not found.significant:
            return found
        betas, variance = self._betas[1:][self._betas[1:] <= found.beta], found.variance
        informed = np.array([self.informed(own) for own in betas])
        risks = np.array([self.misfit(own) for own in betas]) / variance + 2 * informed
        beta = float(betas[risks <= risks.min() + AS_GOOD * informed[risks.argmin()]].max())
        return replace(found, beta=beta, informed=self.informed(beta), misfit=self.misfit(beta))

    def next_beta(self, found: Optimum) -> float | None:
        if not found.significant:
            return self._beta / SEARCHED
        return None if 1 / TRUSTED <= found.beta / self._beta <= TRUSTED else found.beta


def _lanczos(apply: Callable[[Array], Array], starts: Array) -> tuple[Array, Array]:
    """For each start an orthonormal basis of its Krylov space, as rows, and the matrix in that basis."""
    bases, matrices = np.zeros((len(starts), NODES, starts.shape[1])), np.zeros((len(starts), NODES, NODES))
    vectors, least = starts, 0.0
    for node in range(NODES):
        sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
        bases[:, node] = vectors / np.where(sizes > least, sizes, np.inf)  # a space may be exhausted
        vectors, least = apply(bases[:, node]), 1e-10
        matrices[:, node] = np.einsum("sjm,sm->sj", bases, vectors)
        for _ in range(2):
            vectors = vectors - np.einsum("sj,sjm->sm", np.einsum("sjm,sm->sj", bases, vectors), bases)
    return bases, matrices  # of which the lower triangles are filled
