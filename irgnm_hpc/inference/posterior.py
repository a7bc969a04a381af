"""The discretisation on which the answer's spectrum and uncertainty are computed."""

from typing import Any

import firedrake as fd
import numpy as np

from ..adaptivity.refinement import refine
from ..forward.level import Level
from ..forward.unknowns import FieldUnknown, ModelUnknown
from ..iterates.iterate import Iterate
from ..linalg.algebra import to_function
from ..linalg.transfer import between_meshes
from ..method.history import UNNAMED, field_name
from ..parallel import Array, reduced
from ..step.linearisation import Linearisation
from ..step.uncertainty import Request, analyse, default_width, sensitivities, wide_cells
from ..words import listed
from .linearity import WARNING, bent_fields
from .numbers import NumberFit

CELL_SHARE = 0.7  # of the average's width: wider cells can leave a tenth of error in its standard deviation
SMALL_MESH = 4000  # state unknowns: up to here, a finer mesh for the standard deviation costs little


def posterior(answer: Iterate, request: Request, numbers: NumberFit | None = None) -> dict[str, Any]:
    """The entries `spectrum`, `posterior` and `uncertainty_note` of an outcome."""
    found, level = _under_gaussian_prior(answer, request, numbers), answer.level
    jacobian = answer.linearisation.jacobian
    if "sensitivity" in request.maps and jacobian.sizes.row_solves is not None:
        spaces = {part.name: part.space for part in level.parameter.fields}
        for name, values in sensitivities(answer.state, jacobian.rows, request.variance).items():
            function = to_function(spaces[name], values, "sensitivity")
            found.setdefault("posterior", {})[field_name(name, "sensitivity")] = function
    return found


def _under_gaussian_prior(answer: Iterate, request: Request, numbers: NumberFit | None) -> dict[str, Any]:
    """The mesh is only fine enough for the misfit. So a standard deviation is computed one degree higher, and with
    cells narrower than the average where that is cheap."""
    context, fine = answer.level.context, answer
    if not answer.shared.prior.gaussian:
        return {
            "uncertainty_note": "Spectrum and uncertainty need a Gaussian prior, so a quadratic penalty, such as h1."
        }
    if not request.beta:
        return {"uncertainty_note": "No step was taken, so no beta gives the prior a scale and the answer a variance."}
    if not request.std:
        state, tools = answer.state, (answer.linearisation, answer.shared.prior)
    else:
        prior = numbers.prior_on(answer.level, request.beta) if numbers else answer.shared.prior
        if bent := bent_fields(answer, prior, request):
            context.ledger.warn(WARNING.format(listed("the parameter" if own == UNNAMED else own for own in bent)))
        while fine.level.state_dofs <= SMALL_MESH and fine.level.parameter.fields:
            marks = wide_cells(fine.level.mesh, CELL_SHARE * (request.width or default_width(answer.level)))
            if not reduced(fine.level.comm, np.count_nonzero(marks)):
                break
            fine = fine.on(Level(context, refine(fine.level.mesh, marks, context.engine), fine.level.times))
        state = fine.estimator.enriched
        tools = (
            Linearisation(state),
            numbers.prior_on(state.level, request.beta) if numbers else fine.shared.enriched_prior,
        )
    found = analyse(state, *tools, request)
    fields, found["posterior"] = found.pop("fields"), {}
    for part, own in zip(state.level.parameter.in_model, answer.level.parameter.in_model, strict=True):
        on_mesh = _on_answers_mesh(
            {kind: values for (name, kind), values in fields.items() if name == part.name}, part, own
        )
        found["posterior"] |= {field_name(part.name, kind): function for kind, function in on_mesh.items()}
    return found


def _on_answers_mesh(fields: dict[str, Array], unknown: ModelUnknown, answer: ModelUnknown) -> dict[str, fd.Function]:
    """Results share one mesh, on which a higher degree holds the detail. Values of q get the prior's jumps back."""
    if not isinstance(unknown, FieldUnknown):
        return {name: answer.as_function(values) for name, values in fields.items()}
    space, offset = unknown.space, answer.offset
    if unknown.mesh is not answer.mesh:
        space = fd.FunctionSpace(answer.mesh, "CG", space.ufl_element().degree() + 2)
        at_nodes = between_meshes(unknown.space, space)
        fields = {name: at_nodes(values) for name, values in fields.items()}
    functions = {name: to_function(space, values, name) for name, values in fields.items()}
    for name in sorted(set(functions) - {"resolution", "std"}) if offset is not None else ():
        broken = fd.FunctionSpace(answer.mesh, "DG", space.ufl_element().degree())
        functions[name] = fd.Function(broken, name=name).interpolate(functions[name] + offset)
    return functions
