"""The unknown on one mesh. All layers above know it as one flat array, and ask this class what the entries mean."""

from copy import copy
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..linalg.algebra import own_size, to_array, to_function
from ..linalg.transfer import between_meshes
from ..parallel import Array, reduced
from ..problem.fields import Field, nodal_values
from .context import Context
from .equation import own_boundary_nodes
from .offset import extremes, one_sided


class DiscreteParameter:
    """q in a Lagrange `space`. It lives on `measure`, in the cells or on a boundary; its other entries are `fixed`."""

    def __init__(self, context: Context, mesh: fd.MeshGeometry, degree: int, plain: "DiscreteParameter | None") -> None:
        """An enriched or checking discretisation holds the same jumps of the prior as its `plain` one."""
        self._context, self._stated, self._mesh = context, context.problem.parameter, mesh
        self.space = fd.FunctionSpace(mesh, "CG", degree)
        boundary = self._stated.boundary
        self.fixed = np.full(own_size(self.space), boundary is not None)
        self.measure = fd.dx(domain=mesh)
        if boundary is not None:
            tags = boundary if np.ndim(boundary) == 0 else tuple(boundary)  # type: ignore[arg-type]
            self.measure = fd.ds(domain=mesh) if tags == "all" else fd.ds(tags, domain=mesh)
            self.fixed[own_boundary_nodes(self.space, tags)] = False
        if plain is not None:
            self.offset = plain.offset if plain.offset is None or plain._mesh is mesh else self._carried(plain.offset)

    def in_context(self, context: Context) -> "DiscreteParameter":
        """The same discretisation, for a prior that may differ by a constant."""
        twin = copy(self)
        twin._context = context
        vars(twin).pop("prior", None)
        return twin

    @cached_property
    def offset(self) -> fd.Function | None:
        """The prior, if it jumps along mesh lines. The model's parameter is then q plus this."""
        return one_sided(self._context.prior, self._mesh, self._stated.degree) if self._context.prior_jumps else None

    @cached_property
    def prior(self) -> Array:
        """The q at which the penalty is least."""
        return self.nodal(self._context.prior if self.offset is None else 0.0) + self._context.prior_shift

    @property
    def start(self) -> Array:
        start = self._stated.start
        return self.prior if start is None else np.where(self.fixed, self.prior, self._less_offset(start))

    @cached_property
    def bounds(self) -> tuple[Array | None, Array | None]:
        """The lower and the upper bound on q at each node."""
        least = most = self.nodal(0.0)
        if self.offset is not None and self._stated.bounded:
            least, most = extremes(self.offset, self.space.ufl_element().degree())
        lower = None if self._stated.lower is None else self._stated.lower - least
        upper = None if self._stated.upper is None else self._stated.upper - most
        if lower is not None and upper is not None and reduced(self._mesh.comm, np.count_nonzero(lower >= upper)):
            raise InputError("parameter.prior jumps by more than the bounds are apart. Widen them, or correct it.")
        return lower, upper

    def within_bounds(self, q: Array) -> Array:
        return np.clip(q, *self.bounds) if self._stated.bounded else q

    @property
    def free_count(self) -> int:
        return int(reduced(self._mesh.comm, np.count_nonzero(~self.fixed)))

    def grad(self, p: Any) -> Any:
        """The gradient within the place where the parameter lives."""
        gradient, normal = fd.grad(p), fd.FacetNormal(self._mesh)
        return gradient if self._stated.boundary is None else gradient - fd.dot(gradient, normal) * normal

    def nodal(self, field: Field) -> Array:
        return nodal_values(field, self.space)

    def as_function(self, q: Array) -> fd.Function:
        """The model's parameter for this q."""
        function = to_function(self.space, q, "parameter")
        if self.offset is None:
            return function
        return fd.Function(self._broken_space(self._mesh), name="parameter").interpolate(function + self.offset)

    def as_array(self, function: fd.Function) -> Array:
        """Undo `as_function`. Format 1 stored a continuous function even where the prior jumps."""
        if self.offset is None:
            return to_array(function)
        continuous = function.ufl_element().family() == "Lagrange"
        return self._less_offset(function) if continuous else self.nodal(function - self.offset)

    def _less_offset(self, field: Field) -> Array:
        return self.nodal(field) - (0.0 if self.offset is None else self.nodal(self._context.prior))

    def _broken_space(self, mesh: fd.MeshGeometry) -> Any:
        """Its nodes lie inside the cells, so each belongs to one cell of a coarser mesh."""
        return fd.FunctionSpace(mesh, "DG", self._stated.degree, variant="spectral")

    def _carried(self, offset: fd.Function) -> fd.Function:
        source, target = self._broken_space(offset.function_space().mesh()), self._broken_space(self._mesh)
        return to_function(target, between_meshes(source, target)(to_array(fd.Function(source).interpolate(offset))))
