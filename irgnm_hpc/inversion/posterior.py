"""The discretisation on which the answer's spectrum and uncertainty are computed."""

from typing import Any

import firedrake as fd
import numpy as np

from ..adaptivity.refinement import refine
from ..forward.level import Level
from ..linalg.algebra import to_function
from ..linalg.transfer import between_meshes
from ..parallel import Array, reduced
from ..step.preconditioner import Preconditioner
from ..step.uncertainty import Request, analyse, default_width, wide_cells
from .iterate import Iterate

SMALL_MESH = 4000  # state unknowns: up to here, a finer mesh for the standard deviation costs little


def posterior(answer: Iterate, request: Request) -> dict[str, Any]:
    """The entries `spectrum`, `posterior` and `uncertainty_note` of an outcome.

    The mesh is only fine enough for the misfit. So a standard deviation is computed one degree higher, and with cells
    no wider than the average where that is cheap.
    """
    context, fine = answer.level.context, answer
    if not context.problem.penalty.quadratic:
        return {"uncertainty_note": "Spectrum and uncertainty need a Gaussian prior, so the l2 or the h1 penalty."}
    if not request.beta:
        return {"uncertainty_note": "No step was taken, so no beta gives the prior a scale and the answer a variance."}
    if not request.std:
        state, tools = answer.state, (answer.shared.regulariser, answer.shared.preconditioner)
    else:
        while fine.level.state_dofs <= SMALL_MESH:
            marks = wide_cells(fine.level.mesh, request.width or default_width(answer.level))
            if not reduced(fine.level.comm, np.count_nonzero(marks)):
                break
            fine = fine.on(Level(context, refine(fine.level.mesh, marks)))
        state = fine.estimator.enriched
        tools = fine.shared.enriched_regulariser, Preconditioner(state.level)
    found = analyse(state, *tools, request)
    found["posterior"] = _on_answers_mesh(found.pop("fields"), state.level, answer.level)
    return found


def _on_answers_mesh(fields: dict[str, Array], level: Level, answer: Level) -> dict[str, fd.Function]:
    """Results share one mesh, on which a higher degree holds the detail. Values of q get the prior's jumps back."""
    space, offset = level.parameter.space, answer.parameter.offset
    if level.mesh is not answer.mesh:
        space = fd.FunctionSpace(answer.mesh, "CG", space.ufl_element().degree() + 2)
        at_nodes = between_meshes(level.parameter.space, space)
        fields = {name: at_nodes(values) for name, values in fields.items()}
    functions = {name: to_function(space, values, name) for name, values in fields.items()}
    for name in sorted(set(functions) - {"resolution", "std"}) if offset is not None else ():
        broken = fd.FunctionSpace(answer.mesh, "DG", space.ufl_element().degree())
        functions[name] = fd.Function(broken, name=name).interpolate(functions[name] + offset)
    return functions
