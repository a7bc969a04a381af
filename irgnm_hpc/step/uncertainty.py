"""What the data inform: the spectrum at the answer, and the Laplace approximation's variance of local averages.

The density exp(-(S + R / beta) / 2) has the covariance 2 beta (R''^-1 - V D V*), with the eigenvectors V and
D = beta lambda / (1 + beta lambda). A point's variance under it grows without bound as the mesh is refined. That of
a local average does not. The average is two passes of (1 - (width / 2)^2 lap)^-1, whose kernel has the standard
deviation `width` along each axis.
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..forward.level import Level
from ..forward.state import State
from ..forward.unknowns import FieldUnknown
from ..linalg.blocks import Block, BlockSolver
from ..parallel import Array, on_root, reduced
from ..problem.fields import domain_size
from ..problem.penalty import Penalty
from ..problem.simplex import cell_vertices
from .field_penalty import FieldPenalty
from .kkt import KKT
from .preconditioner import Preconditioner
from .regulariser import Regulariser
from .spectrum import Eigenpairs

PROBES = {1: 100, 2: 500, 3: 1500}  # by dimension, for a width of a tenth of the domain
_ROUNDING = 1e-12  # of the largest eigenvalue


def wide_cells(mesh: fd.MeshGeometry, width: float) -> Array:
    """Which of this rank's cells are too wide to resolve the average."""
    return np.ptp(cell_vertices(mesh)[: mesh.cell_set.size], axis=1).max(axis=1) > width


@dataclass(frozen=True)
class Request:
    """What is asked of the posterior at this beta, for errors of this `variance` in units of the stated one."""

    beta: float
    std: bool = False
    width: float | None = None
    samples: int = 0
    variance: float = 1.0
    by_evidence: bool = False  # whether that chose beta


def analyse(state: State, regulariser: Regulariser, preconditioner: Preconditioner, request: Request) -> dict[str, Any]:
    """For a quadratic penalty: the spectrum, the `fields` that were asked for by unknown and kind, and a note of what
    they assume."""
    level, context, beta = state.level, state.level.context, request.beta
    width = request.width or default_width(level)
    wanted = request.std or not context.problem.data.has_point_electrodes  # else the pairs at hand serve the spectrum
    weights = context.loss.curvature(state.residuals) if wanted else np.full(len(state.residuals), 2.0)
    metric = regulariser.hessian(state.p).solver
    pairs = preconditioner.exact(state, weights, metric, beta * (10 if request.std else 1))
    data = state.derivative(state.p) - state.residuals
    along = reduced(level.comm, pairs.vectors @ state.adjoint(weights * data))
    positive = pairs.values > 0
    meaning = "The discrepancy principle chose beta, so they compare places better than they give error bars."
    if request.by_evidence:
        meaning = (
            "That is the most probable size of the prior. If the truth is like a draw from it, the truth's average is "
            "within 2 std of the answer's in 95% of cases."
        )
    note = (
        f"These figures are for the average of q over a width of {width:.3g}. They assume Gaussian noise, a model that "
        f"is linear near the answer, and a Gaussian prior with the precision R / beta, for beta = {beta:.3g}. {meaning}"
    )
    if reduced(level.comm, np.count_nonzero(wide_cells(level.mesh, width))):
        note += " Some cells are wider than the average; there the figures are rough, and a finer mesh mends that."
    if context.problem.bounded:
        note += " They ignore the bounds."
    fields = {}
    for part, block in zip(level.parameter.parts, metric.blocks, strict=True):
        if isinstance(part, FieldUnknown) and wanted:
            prior, posterior = local_variances(average := LocalAverage(level, part, width), block, pairs, beta)
            removed = np.clip(1 - posterior / np.where(prior > 0, prior, np.inf), 0, 1) * (prior > 0)
            fields[part.name, "resolution"] = removed
            if request.std:
                fields[part.name, "std"] = np.sqrt(request.variance * posterior)
                fields[part.name, "average"] = average.of_values(state.q[part.place])
    if request.samples:
        draws = state.q + np.sqrt(request.variance) * _draws(regulariser, metric, pairs, beta, request.samples)
        for part in level.parameter.in_model:
            fields |= {(part.name, f"sample_{number}"): draw[part.place] for number, draw in enumerate(draws)}
    return {
        "spectrum": {
            "beta": beta,
            "eigenvalues": pairs.values[positive].tolist(),
            "picard": (np.abs(along[positive]) / np.sqrt(2 * request.variance * pairs.values[positive])).tolist(),
            "informed": int(np.count_nonzero(beta * pairs.values > 1)),
            "complete": pairs.floor == 0,
            "width": width,
        },
        "fields": fields,
        "uncertainty_note": note,
    }


def sensitivities(state: State, variance: float) -> dict[str, Array]:
    """For each field, how far the readings move, in units of the noise, if it changes by 1 in a unit volume here.

    Unlike the resolution, that needs no Gaussian prior, and no probes of a domain that may be vast.
    """
    rows, found = state.find_sensitivities(), {}
    for part in state.level.parameter.fields:
        if part.stated.degree == 1:  # whose basis functions are positive
            mass = FieldPenalty(state.level, part, Penalty("l2")).hessian(part.prior).solver
            volumes, own = mass.apply(1.0 * ~part.fixed) / 2, rows[:, part.place]
            found[part.name] = np.sqrt(np.einsum("mn,mn->n", own, own) / variance) / np.where(part.fixed, 1, volumes)
    return found


def _draws(regulariser: Regulariser, metric: BlockSolver, pairs: Eigenpairs, beta: float, count: int) -> Array:
    """Draws from the prior, shrunk along each direction that the data inform."""
    loads = np.sqrt(2 * beta) * regulariser.random_loads(count, np.random.default_rng([1, metric.comm.rank]))
    shrinking = 1 - 1 / np.sqrt(1 + beta * pairs.values)
    return metric.solve(loads) - (reduced(metric.comm, loads @ pairs.vectors.T) * shrinking) @ pairs.vectors


def covariance(
    state: State, regulariser: Regulariser, preconditioner: Preconditioner, beta: float, entries: Array
) -> Array:
    """Between these entries of the first rank's q, for errors of the stated variance. Each takes a KKT solve."""
    comm, weights = state.level.comm, state.level.context.loss.curvature(state.residuals, 0 * state.residuals)
    kkt, columns = KKT(state, weights, regulariser.touching_hessian(state.p), beta, preconditioner, []), []
    for entry in entries:
        load = np.where((np.arange(len(state.q)) == entry) & (comm.rank == 0), 2.0, 0.0)
        solution = kkt.solve(load, rtol=1e-6).q
        columns.append(solution[entries] if comm.rank == 0 else None)
    matrix = np.array(comm.bcast(columns))
    return (matrix + matrix.T) / 2


def default_width(level: Level) -> float:
    return domain_size(level.mesh) / 10


class LocalAverage:
    def __init__(self, level: Level, unknown: FieldUnknown, width: float) -> None:
        self.level, self.unknown, self.width = level, unknown, width
        self.mass: Any
        self.mass, self._smoother = (
            FieldPenalty(level, unknown, Penalty("h1"), length=length).hessian(unknown.prior).solver
            for length in (0.0, width / 2)
        )

    def __call__(self, fields: Array) -> Array:
        return self._smoother.solve(self.mass.apply(self._smoother.solve(self.mass.apply(fields))))

    def of_values(self, q: Array) -> Array:
        """Where regions are held, it is the difference from the prior that is averaged."""
        base = self.unknown.prior if self.unknown.stated.fixed else 0.0
        return base + self(q - base)

    def transposed(self, loads: Array) -> Array:
        return self.mass.apply(self._smoother.solve(self.mass.apply(self._smoother.solve(loads))))


def local_variances(averaged: LocalAverage, metric: Block, pairs: Eigenpairs, beta: float) -> tuple[Array, Array]:
    """The prior's and the posterior's variance of the local average at each node."""
    level, unknown, vectors = averaged.level, averaged.unknown, pairs.vectors[:, metric.place]
    dimension = level.mesh.geometric_dimension - (unknown.stated.boundary is not None)
    wanted = PROBES[dimension] * max(default_width(level) / averaged.width, 1) ** dimension
    free, size = reduced(level.comm, np.count_nonzero(~unknown.fixed)), unknown.space.dim()
    count = int(min(wanted, 4000, free + 10, max(level.rows_in_budget(size) // 4, 50)))
    probes = np.random.default_rng(level.comm.rank).standard_normal((count, len(unknown.fixed)))
    probes *= np.sqrt(averaged.mass.operator.diagonal()) * ~unknown.fixed
    loads = averaged.transposed(probes)

    images = 2 * beta * averaged(metric.solve(loads))
    prior = _diagonal(level.comm, probes, images)
    shares = 2 * beta * beta * pairs.values / (1 + beta * pairs.values)
    images -= (reduced(level.comm, loads @ vectors.T) * shares) @ averaged(vectors)
    return prior, _diagonal(level.comm, probes, images)


def _diagonal(comm: MPI.Comm, probes: Array, images: Array) -> Array:
    """The diagonal of a covariance, by Nyström's method from its images of random probes."""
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
