"""Readings of a known parameter, which is evaluated at quadrature points."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from ..adaptivity.check import CELLS_FOR_DATA
from ..adaptivity.enrichment import Enrichment
from ..adaptivity.estimators import StateEstimator
from ..adaptivity.refinement import mark, refine, refine_uniformly
from ..adaptivity.scanning import DataScan
from ..forward.context import Context
from ..forward.ledger import Ledger
from ..forward.level import Level
from ..forward.state import solve_state
from ..forward.validation import first_level
from ..linalg.transfer import between_meshes
from ..method.history import History
from ..method.settings import Solver
from ..parallel import Array
from ..problem.fields import Field, bounding_box
from ..problem.penalty import Penalty
from ..problem.problem import Parameter, Problem

TOLERANCE = 0.3  # rms, in sigma, between the two degrees; the higher one is what is returned
MOST_DOFS = 120_000  # of the lower degree


def forward_context(problem: Problem, parameter: Field, degree: int | None = None) -> Context:
    """A problem whose state at q = 0 is this problem's at `parameter`."""
    model, degree = problem.model, degree or problem.model.degree

    def residual(q: Any, u: Any, v: Any, *, _known: Any, **options: Any) -> Any:
        return model.residual(q + _known, u, v, **options)

    residual.__signature__ = inspect.signature(model.residual)  # type: ignore[attr-defined]
    known = replace(
        model,
        residual=residual,
        options={**model.options, "_known": parameter},
        degree=degree,
        quadrature_degree=max(model.quadrature_degree or 0, 2 * degree + 2),
    )
    data = replace(problem.data, reference=None)
    plain = replace(problem, model=known, data=data, parameter=Parameter(), penalty=Penalty())
    return first_level(plain, Solver(), Ledger(History())).context


def readings_on(context: Context, mesh: fd.MeshGeometry) -> Array:
    level = Level(context, mesh)
    return solve_state(level, level.parameter.prior).prediction


def accurate_readings(problem: Problem, parameter: Field, noise: Callable[[Array], Array]) -> Array:
    """One degree higher, on a mesh of its own that is refined until its error is well below the noise."""
    context, dimension = forward_context(problem, parameter), problem.mesh.geometric_dimension
    mesh = _unrelated_refinement(problem.mesh)
    scan = DataScan(Level(context, problem.mesh))
    if dimension == 2 and mesh.comm.allreduce(mesh.cell_set.size) < 8000:  # or small features could go unseen
        mesh = refine_uniformly(mesh)
    mesh = scan.resolved(mesh, CELLS_FOR_DATA[dimension]).mesh
    while True:
        level = Level(context, mesh)
        error = StateEstimator(solve_state(level, level.parameter.prior), Enrichment(level))
        sigma = noise(error.enriched.prediction)
        gap = (error.enriched.prediction - error.plain.prediction) / sigma
        size = float(np.sqrt(np.mean(gap**2)))
        if size <= TOLERANCE or 2 * level.state_dofs > MOST_DOFS:
            break
        mesh = refine(mesh, mark(level.comm, error.cells(gap * context.problem.data.sigma / sigma), 0.9))
    if size > 1 and level.comm.rank == 0:
        message = (
            f"The simulation's own error may be up to {size:.2g} sigma. Use a mesh that follows the truth's jumps."
        )
        warnings.warn(message, stacklevel=2)
    return error.enriched.prediction


def _unrelated_refinement(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """A refinement that splits edges off centre, so that no inversion's mesh shares its new vertices.

    The map is projective in each cell. It keeps the cells, and so the boundary and the tagged regions.
    """
    fine, (low, high) = refine_uniformly(mesh), bounding_box(mesh)
    position = (mesh.coordinates.dat.data_ro - low) / (high - low)
    weight = 1.25 + 0.25 * np.sin(position @ np.array([171.3, 259.7, 331.1])[: len(low)])
    spaces = (fd.FunctionSpace(each, "CG", 1) for each in (mesh, fine))
    weight, *weighted = between_meshes(*spaces)(weight * np.vstack([np.ones(len(weight)), position.T]))
    fine.coordinates.dat.data_wo[:] = low + (high - low) * np.transpose(weighted / weight)
    return fine
