"""What the data inform: the spectrum at the answer, and the Laplace approximation's variance of local averages.

The density exp(-(S + R / beta) / 2) has the covariance 2 beta (R''^-1 - V D V*), with the eigenvectors V and
D = beta lambda / (1 + beta lambda). A point's variance under it grows without bound as the mesh is refined. That of
a local average does not. The average is two passes of (1 - (width / 2)^2 lap)^-1, whose kernel has the standard
deviation `width` along each axis.
"""

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..forward.level import Level
from ..forward.state import State
from ..linalg.algebra import to_function
from ..linalg.linear import LinearSolver
from ..parallel import Array, on_root, reduced
from ..problem.fields import domain_size
from ..problem.simplex import cell_vertices
from .preconditioner import Preconditioner
from .regulariser import Regulariser, h1_metric
from .spectrum import Eigenpairs, rows_in_budget

PROBES = {1: 100, 2: 500, 3: 1500}  # by dimension, for a width of a tenth of the domain


def wide_cells(mesh: fd.MeshGeometry, width: float) -> Array:
    """Which of this rank's cells are too wide to resolve the average."""
    return np.ptp(cell_vertices(mesh)[: mesh.cell_set.size], axis=1).max(axis=1) > width


def analyse(
    state: State, regulariser: Regulariser, preconditioner: Preconditioner, beta: float, std: bool, width: float
) -> dict[str, Any]:
    """For a quadratic penalty: the spectrum, the resolution, perhaps the `std`, and a note of what they assume."""
    level, context = state.level, state.level.context
    weights = context.loss.curvature(state.residuals)
    metric = regulariser.hessian(state.p).solver
    pairs = preconditioner.refresh(state, weights, metric, beta * (10 if std else 1))
    prior, posterior = local_variances(level, metric, pairs, beta, width)

    data = state.derivative(state.p) - state.residuals
    along = reduced(level.comm, pairs.vectors @ state.adjoint(weights * data))
    positive = pairs.values > 0
    note = (
        f"These figures are for the average of q over a width of {width:.3g}. They assume Gaussian noise, a model that "
        f"is linear near the answer, and a Gaussian prior with the precision R / beta. The discrepancy principle chose "
        f"beta = {beta:.3g}, so they compare places better than they give calibrated error bars."
    )
    if reduced(level.comm, np.count_nonzero(wide_cells(level.mesh, width))):
        note += " Some cells are wider than the average; there the figures are rough, and a finer mesh mends that."
    if context.problem.parameter.bounded:
        note += " They ignore the bounds."
    removed = np.clip(1 - posterior / np.where(prior > 0, prior, np.inf), 0, 1) * (prior > 0)
    return {
        "spectrum": {
            "beta": beta,
            "eigenvalues": pairs.values[positive].tolist(),
            "picard": (np.abs(along[positive]) / np.sqrt(2 * pairs.values[positive])).tolist(),
            "informed": int(np.count_nonzero(beta * pairs.values > 1)),
            "complete": pairs.floor == 0,
            "width": width,
        },
        "resolution": to_function(level.parameter.space, removed, "resolution"),
        "std": to_function(level.parameter.space, np.sqrt(posterior), "std") if std else None,
        "uncertainty_note": note,
    }


def local_variances(
    level: Level, metric: LinearSolver, pairs: Eigenpairs, beta: float, width: float
) -> tuple[Array, Array]:
    """The prior's and the posterior's variance of the local average at each node."""
    mass, smoother = h1_metric(level, 0.0), h1_metric(level, width / 2)

    def averaged(fields: Array) -> Array:
        return smoother.solve(mass.apply(smoother.solve(mass.apply(fields))))

    dimension = level.mesh.geometric_dimension - (level.context.problem.parameter.boundary is not None)
    wanted = PROBES[dimension] * max(domain_size(level.mesh) / 10 / width, 1) ** dimension
    free, size = level.parameter.free_count, level.parameter.space.dim()
    count = int(min(wanted, 4000, free + 10, max(rows_in_budget(level, size) // 4, 50)))
    probes = np.random.default_rng(level.comm.rank).standard_normal((count, len(level.parameter.prior)))
    probes *= np.sqrt(mass.operator.diagonal()) * ~level.parameter.fixed
    loads = mass.apply(smoother.solve(mass.apply(smoother.solve(probes))))  # the transpose of `averaged`

    images = 2 * beta * averaged(metric.solve(loads))
    prior = _diagonal(level.comm, probes, images)
    shares = 2 * beta * beta * pairs.values / (1 + beta * pairs.values)
    images -= (reduced(level.comm, loads @ pairs.vectors.T) * shares) @ averaged(pairs.vectors)
    return prior, _diagonal(level.comm, probes, images)


def _diagonal(comm: MPI.Comm, probes: Array, images: Array) -> Array:
    """The diagonal of a covariance, by Nyström's method from its images of random probes."""
    core = reduced(comm, probes @ images.T)
    values, vectors = on_root(comm, lambda: np.linalg.eigh((core + core.T) / 2))
    kept = values > 1e-12 * values[-1]
    return np.sum(((vectors[:, kept] / np.sqrt(values[kept])).T @ images) ** 2, axis=0)
