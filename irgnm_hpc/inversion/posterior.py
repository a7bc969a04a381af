"""The discretisation on which the answer's spectrum and uncertainty are computed."""

from typing import Any

import firedrake as fd
import numpy as np

from ..adaptivity.refinement import refine
from ..forward.level import Level
from ..linalg.algebra import to_array, to_function
from ..linalg.transfer import between_meshes
from ..parallel import reduced
from ..problem.fields import domain_size
from ..step.preconditioner import Preconditioner
from ..step.uncertainty import analyse, wide_cells
from .iterate import Iterate

SMALL_MESH = 4000  # state unknowns: up to here, a finer mesh for the standard deviation costs little


def posterior(answer: Iterate, beta: float | None, std: bool, width: float | None) -> dict[str, Any]:
    """The fields `spectrum`, `resolution`, `std` and `uncertainty_note` of an outcome.

    The mesh is only fine enough for the misfit. So a standard deviation is computed one degree higher, and with cells
    no wider than the average where that is cheap.
    """
    context, width = answer.level.context, width or domain_size(answer.level.mesh) / 10
    if not context.problem.penalty.quadratic:
        return {"uncertainty_note": "Spectrum and uncertainty need a Gaussian prior, so the l2 or the h1 penalty."}
    if beta is None:
        return {"uncertainty_note": "No step was taken, so no beta gives the prior a scale and the answer a variance."}
    if not std:
        return analyse(answer.state, answer.shared.regulariser, answer.shared.preconditioner, beta, False, width)

    fine = answer
    while fine.level.state_dofs <= SMALL_MESH:
        marks = wide_cells(fine.level.mesh, width)
        if not reduced(fine.level.comm, np.count_nonzero(marks)):
            break
        fine = fine.on(Level(context, refine(fine.level.mesh, marks)))
    enriched = fine.estimator.enriched
    found = analyse(enriched, fine.shared.enriched_regulariser, Preconditioner(enriched.level), beta, True, width)
    if fine is not answer:  # results share one mesh, on which a higher degree holds the detail
        computed_in = enriched.level.parameter.space
        space = fd.FunctionSpace(answer.level.mesh, "CG", computed_in.ufl_element().degree() + 2)
        at_nodes = between_meshes(computed_in, space)
        found |= {name: to_function(space, at_nodes(to_array(found[name])), name) for name in ("resolution", "std")}
    return found
