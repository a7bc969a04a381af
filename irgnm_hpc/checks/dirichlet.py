"""Whether the state's space holds the Dirichlet values that it is given, and no others."""

from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..errors import InputError
from ..forward.tags import own_boundary_nodes
from ..internals import ExtractSubBlock
from ..parallel import largest, reduced
from ..problem.fields import expression
from ..problem.symbols import Symbol
from ..problem.user_code import blamed
from .tags import require_tags


def check_dirichlet(dirichlet: Mapping[Any, Any], space: Any, state_form: ufl.Form) -> Iterator[str]:
    """Raise InputError for a value that cannot be held. Yields warnings."""
    mesh = space.mesh().unique()
    require_tags(mesh, "boundary", [tag for tag in dirichlet if tag != "all"], "A Dirichlet condition")
    values = {tag: _by_component(tag, value, mesh, space.value_size) for tag, value in dirichlet.items()}
    for tag, (entries, shared) in values.items():
        who, first = f"The Dirichlet value on {tag!r}", 0
        has_nodes = [bool(reduced(mesh.comm, len(own_boundary_nodes(part, tag)))) for part in space]
        for index, part in enumerate(space):
            own = entries[first : first + part.value_size]
            given = any(entry is not None for entry in own)
            if given and not has_nodes[index]:
                # One number for all components is meant for those that can take it, as with a discontinuous pressure.
                holders = [other for other, able in zip(space, has_nodes, strict=True) if able]
                ignored = f"component {first} is in a {part.ufl_element().family()} space, with no boundary nodes"
                if not (shared and holders) or (all(map(_is_piola, holders)) and not _is_zero(dirichlet[tag])):
                    cure = 'Impose it weakly in the residual, and leave it out here or write "free".'
                    raise InputError(f"{who} would be ignored: {ignored}. {cure}")
                if all(map(_is_piola, holders)):
                    yield f'{who} holds only the flux: {ignored}. If that is meant, write "free" for this component.'
            elif given and _is_piola(part):
                yield from _check_trace(who, part, tag, own)
            elif given and (shared or tag == "all") and _is_pressure(space, index, state_form):
                example = ", ".join('"free"' if place == first else "0" for place in range(len(entries)))
                yield (
                    f"{who} also holds component {first}, which acts as a pressure and takes no boundary value "
                    f"beside the velocity's. Give a list such as [{example}]."
                )
            first += part.value_size
        if tag != "all" and "all" in values:
            yield from _check_freed(tag, entries, values["all"][0])


def _by_component(tag: Any, value: Any, mesh: fd.MeshGeometry, count: int) -> tuple[list[Any], bool]:
    """An expression or None for each component, and whether one scalar serves them all."""
    who, listed = f"The Dirichlet value on {tag!r}", isinstance(value, list | tuple)
    with blamed(who):
        entries = [None if entry is None else expression(entry, mesh) for entry in (value if listed else [value])]
    shapes = [entry.ufl_shape for entry in entries if entry is not None and entry.ufl_shape]
    if shapes and (listed or len(shapes[0]) > 1):
        raise InputError(f"{who} has a part of shape {shapes[0]}. Give a list with one scalar for each component.")
    if not listed and not shapes:
        return entries * count, True
    entries = entries if listed else list(entries[0])  # type: ignore[arg-type]
    if len(entries) != count:
        raise InputError(f"{who} has {len(entries)} entries, but the state has {count}.")
    return entries, False


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float | fd.Constant) and not isinstance(value, Symbol) and float(value) == 0


def _is_piola(part: Any) -> bool:
    """As Raviart-Thomas and Nedelec elements are, whose unknowns are normal or tangential traces."""
    return part.ufl_element().sobolev_space in (ufl.HDiv, ufl.HCurl) and len(part.value_shape) == 1


def _check_trace(who: str, part: Any, tag: Any, entries: list[Any]) -> Iterator[str]:
    mesh, element = part.mesh(), part.ufl_element()
    trace = "normal" if element.sobolev_space == ufl.HDiv else "tangential"
    reason = f"a {element.family()} space holds the {trace} part on the boundary, and only that"

    def on_boundary(space: Any, vector: Any) -> float:
        values = fd.Function(space).interpolate(vector).dat.data_ro
        return largest(mesh.comm, values[own_boundary_nodes(space, tag)])

    space, axes = fd.FunctionSpace(mesh, element), np.eye(len(entries))
    seen = [on_boundary(space, fd.Constant(axis)) for axis in axes]
    if any(entry is None and size > 1e-9 * max(seen) for entry, size in zip(entries, seen, strict=True)):
        raise InputError(f"{who} leaves a component free that cannot be: {reason}. Give the whole vector, or none.")
    vector = fd.as_vector([fd.Constant(0.0) if entry is None else entry for entry in entries])
    size = on_boundary(fd.VectorFunctionSpace(mesh, "CG", 2, dim=len(entries)), vector)
    if on_boundary(space, vector) < 1e-9 * max(seen) * size:
        yield f"{who} acts as zero: {reason}. Impose the rest weakly in the residual."


def _is_pressure(space: Any, index: int, state_form: ufl.Form) -> bool:
    """A scalar beside a vector, with no diffusion of its own but for a stabilisation that scales with the cells."""
    if space.subspaces[index].value_shape or not any(part.value_shape for part in space):
        return False
    block = ExtractSubBlock().split(state_form, (index, index))
    integrals = expand_derivatives(block).integrals() if isinstance(block, ufl.Form) else ()
    sizes = ufl.classes.CellDiameter, ufl.classes.CellVolume, ufl.classes.Circumradius
    return not any(
        any(extract_type(gradient, ufl.Argument) for gradient in extract_type(integral, ufl.classes.Grad))
        and not extract_type(integral, sizes)
        for integral in integrals
    )


def _check_freed(tag: Any, entries: list[Any], everywhere: list[Any]) -> Iterator[str]:
    held = [index for index, entry in enumerate(entries) if entry is None and everywhere[index] is not None]
    if held:
        message = (
            f'Component {held[0]} cannot be "free" on the boundary {tag!r}, since the value on "all" holds it there. '
            'To free it, list the other tags in place of "all".'
        )
        if all(entry is None for entry in entries):
            raise InputError(message)
        yield message
