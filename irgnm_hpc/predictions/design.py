"""The best next readings among candidates."""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..adaptivity.control import MeshControl
from ..adaptivity.enrichment import Enrichment
from ..adaptivity.refinement import refine
from ..forward.context import Context
from ..forward.level import Level
from ..inference.posterior import SMALL_MESH
from ..iterates.iterate import Discretisation, Iterate
from ..parallel import Array, reduced
from ..step.matern import ranges_of
from ..step.uncertainty import default_width, wide_cells
from .goals import of_parameter, of_predictions
from .greedy import Greedy
from .outlook import Outlook, beside, seeing_its_data
from .posterior import Belief

CELLS_IN_A_RANGE = 2
Noise = Callable[[Array, float], Array]  # the candidates' sigma, from their values and the data's noise factor


def best_readings(
    answer: Iterate, belief: Belief, meshes: MeshControl, planned: list[Context], noise: Noise, count: int
) -> list[tuple[int, float]]:
    """Their numbers, each with the mean share that it takes off the goals' present variances.

    `planned` are the contexts of the candidates, and of the predictions if there are any.
    """
    level, levels = _resolving_the_prior(answer.level, meshes), []
    for context in planned:
        levels.append(seeing_its_data(beside(level, context), meshes)[0])
        level = _on(level, levels[-1].mesh)
    # A new reading sees finer detail than the present ones have asked the mesh for, so all is one degree higher.
    enriched = (answer if level is answer.level else answer.on(level)).estimator.enriched
    posterior = belief.about(Iterate(Discretisation(enriched.level), enriched.q, solved=enriched))
    possible, *wanted = (Outlook(Enrichment(_on(own, level.mesh)).level, enriched.q) for own in levels)
    goals = of_predictions(posterior, wanted[0].derivative.rows) if wanted else of_parameter(posterior)
    total = reduced(level.comm, np.sum(goals.rows * goals.covariances)) or 1.0
    sigma = noise(possible.values, belief.variance**0.5)
    greedy = Greedy(posterior, goals, possible.derivative, np.maximum(sigma**2, np.finfo(float).tiny))
    return [(number, gain / total) for number, gain in greedy.choices(count)]


def _on(level: Level, mesh: fd.MeshGeometry) -> Level:
    return level if mesh is level.mesh else Level(level.context, mesh, level.times)


def _resolving_the_prior(level: Level, meshes: MeshControl) -> Level:
    """The data's mesh may be coarse just where they say little, and where a new sensor would say most."""
    ranges = [ranges_of(own).min() for own in level.parameter.fields if own.stated.penalty and own.stated.penalty.range]
    width = min([default_width(level), *np.divide(ranges, CELLS_IN_A_RANGE)])
    while level.parameter.fields and meshes.settings.strategy != "none" and level.state_dofs <= SMALL_MESH:
        if not reduced(level.comm, np.count_nonzero(marks := wide_cells(level.mesh, width))):
            break
        level = _on(level, refine(level.mesh, marks, level.context.engine))
    return level
