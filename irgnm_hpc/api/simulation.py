"""Readings of a known parameter, which is evaluated at quadrature points."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..adaptivity.check import CELLS_FOR_DATA
from ..adaptivity.control import Demand, blames_cells, finer_times
from ..adaptivity.enrichment import Enrichment
from ..adaptivity.estimation import estimator_for
from ..adaptivity.refinement import mark, refine, refine_uniformly
from ..adaptivity.scanning import DataScan
from ..checks.problem import first_level
from ..errors import OwnWarning
from ..forward.context import Context
from ..forward.ledger import Ledger
from ..forward.level import Level
from ..forward.solution import solve_state
from ..linalg.transfer import between_meshes
from ..method.history import History
from ..method.settings import Solver
from ..method.time_grid import MOST_TIME_STEPS
from ..parallel import Array
from ..problem.fields import Field, bounding_box
from ..problem.parameter import Parameter
from ..problem.penalty import Penalty
from ..problem.problem import Problem
from ..problem.simplex import own_positions

TOLERANCE = 0.3  # rms, in sigma, between the two degrees; the higher one is what is returned
RELATIVE_IN_TIME = 1e-3  # of the largest reading, where the sigmas are no guide
MOST_DOFS = 120_000  # of the lower degree


@contextmanager
def unrecorded(comm: MPI.Comm) -> Iterator[History]:
    """The history of a task that stores none. Its warnings are given as Python's, on the first rank."""
    history = History()
    yield history
    for message in history.warnings if comm.rank == 0 else ():
        warnings.warn(message, OwnWarning, stacklevel=3)


def forward_context(
    problem: Problem, known: Mapping[str, Field], history: History, degree: int | None = None
) -> Context:
    """A problem whose state at q = 0 is this problem's at the `known` parameters, which are given by name."""
    model, degree = problem.model, degree or problem.model.degree
    plain = replace(
        problem,
        model=replace(model, degree=degree, quadrature_degree=max(model.quadrature_degree or 0, 2 * degree + 2)),
        data=replace(problem.data, reference=None, offsets=None, compare=None, correlation="none", covariance=None),
        parameter=_blank(problem.parameter),
        parameters=problem.parameters and {name: _blank(own) for name, own in problem.parameters.items()},
        penalty=Penalty(),
    )
    return first_level(plain, Solver(), Ledger(history), known=known).context


def _blank(stated: Parameter) -> Parameter:
    return Parameter(kind="field" if stated.kind == "zones" else stated.kind, range=stated.range)


def readings_on(context: Context, mesh: fd.MeshGeometry) -> Array:
    """Time steps are halved until that hardly changes the readings."""
    level = Level(context, mesh)
    readings = solve_state(level, level.parameter.prior).prediction
    while level.times and 2 * len(level.times) <= MOST_TIME_STEPS:
        level, last = level.with_times(level.times.divided(2)), readings
        readings = solve_state(level, level.parameter.prior).prediction
        allowed = np.minimum(TOLERANCE * context.problem.data.sigma, RELATIVE_IN_TIME * np.abs(readings).max())
        if np.all(np.abs(readings - last) <= allowed):
            break
    return readings


def accurate_readings(
    problem: Problem, known: Mapping[str, Field], noise: Callable[[Array], Array], history: History
) -> Array:
    """One degree higher, on a mesh and time steps of its own, refined until their error is well below the noise."""
    context, dimension = forward_context(problem, known, history), problem.mesh.geometric_dimension
    while context.plan.finer:
        context = context.with_finer_combination()
    mesh, times = _unrelated_refinement(problem.mesh), context.first_times and context.first_times.divided(3)
    scan = DataScan(Level(context, problem.mesh))
    if dimension < 3 and mesh.comm.allreduce(mesh.cell_set.size) < 8000:  # or small features could go unseen
        mesh = refine_uniformly(mesh)
    mesh = scan.following_jumps(scan.resolved(mesh, CELLS_FOR_DATA[dimension]).mesh)
    while True:
        level = Level(context, mesh, times)
        level = (state := solve_state(level, level.parameter.prior)).level
        error = estimator_for(state, Enrichment(level))
        sigma = noise(error.prediction)
        gap = (error.prediction - error.plain.prediction) / sigma
        size = float(np.sqrt(np.mean(gap**2)))
        if size <= TOLERANCE or 2 * level.state_dofs > MOST_DOFS or 2 * len(times or ()) > MOST_TIME_STEPS:
            break
        estimate = error.weighted(gap * context.problem.data.sigma / sigma)
        demand = Demand(estimate, estimate.size * TOLERANCE / size)
        times = finer_times(level, demand)
        if blames_cells(demand) or len(times or ()) == len(level.times or ()):
            mesh = refine(mesh, mark(level.comm, estimate.cells, 0.9))
    if size > 1:
        context.ledger.warn(
            f"The simulation's own error may be up to {size:.2g} sigma. Use a mesh that follows the truth's jumps."
        )
    return error.prediction


def _unrelated_refinement(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """A refinement that splits edges off centre, so that no inversion's mesh shares its new vertices.

    The map is projective in each cell. It keeps the cells, and so the boundary and the tagged regions.
    """
    fine, (low, high) = refine_uniformly(mesh), bounding_box(mesh)
    position = (own_positions(mesh) - low) / (high - low)
    weight = 1.25 + 0.25 * np.sin(position @ np.array([171.3, 259.7, 331.1])[: len(low)])
    spaces = (fd.FunctionSpace(each, "CG", 1) for each in (mesh, fine))
    weight, *weighted = between_meshes(*spaces)(weight * np.vstack([np.ones(len(weight)), position.T]))
    fine.coordinates.dat.data_wo.reshape(-1, len(low))[:] = low + (high - low) * np.transpose(weighted / weight)
    return fine
