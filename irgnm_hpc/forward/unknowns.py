"""The kinds of unknown on one mesh: fields, constants, values by zone, and the readings' offsets."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import InputError
from ..integrals.assembler import Assembler
from ..linalg.algebra import Operator, assign, own_size, to_array, to_function
from ..linalg.transfer import between_meshes
from ..method.history import OFFSETS, UNNAMED
from ..parallel import Array, reduced
from ..problem import symbols
from ..problem.fields import Field, expression, nodal_values
from ..problem.parameter import Parameter
from ..problem.simplex import cell_measures
from .context import Context
from .offset import extremes, one_sided
from .tags import mesh_tags, own_boundary_nodes


def key_of(name: str) -> str:
    """What messages call an unknown."""
    return UNNAMED if name == UNNAMED else f"parameters.{name}"


class Unknown(ABC):
    """One part of the flat array q, at `place`. Its `fixed` entries stay at the prior.

    Those in the regions that the user holds are also `held`: not even a shift of the prior moves them.
    """

    place: slice
    fixed: Array
    held: Array

    def __init__(self, context: Context, mesh: fd.MeshGeometry, name: str, stated: Parameter) -> None:
        self.context, self.mesh, self.comm, self.name, self.stated = context, mesh, mesh.comm, name, stated

    @property
    def key(self) -> str:
        return key_of(self.name)

    @property
    def scale(self) -> float | None:
        return self.stated.scale or self.context.found_for(self.name).scale

    @property
    @abstractmethod
    def prior(self) -> Array:
        """The values at which the penalty is least."""

    @property
    def start(self) -> Array:
        return self.prior

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Infinite where there is none."""
        lower, upper = self.stated.lower, self.stated.upper
        sides = -np.inf if lower is None else lower, np.inf if upper is None else upper
        return np.full(len(self.fixed), float(sides[0])), np.full(len(self.fixed), float(sides[1]))

    def embedding(self, finer: Self) -> Callable[[Array], Array]:
        """Into the same unknown on a refined mesh."""
        return lambda values: values


class ModelUnknown(Unknown):
    """The model knows it as a function in `space`, which lives on `measure`, plus an `offset` if there is one."""

    space: Any
    measure: Any
    offset: fd.Function | None = None
    uniform = False  # whether it is one number at a time, and so may stand in a Dirichlet value
    timed = False  # whether that function changes with the time

    def at(self, time: float) -> Any:
        """What has `in_space` and `from_loads` for this time."""
        return self

    def new_function(self) -> fd.Function:
        return symbols.Unknown(self.space)

    def assign(self, function: Any, values: Array, time: float) -> None:
        assign(function, self.at(time).in_space(values))

    def for_model(self, value: Any, time: Any) -> Any:
        """What the model gets, given the function."""
        if self.name in self.context.known:
            value = value + expression(self.context.known[self.name], self.mesh)
        return value if self.offset is None else value + self.offset

    @abstractmethod
    def nodal(self, field: Field) -> Array:
        """The values that stand for a field."""

    def in_space(self, values: Array) -> Array:
        """The function's degrees of freedom."""
        return values

    def from_loads(self, loads: Array) -> Array:
        """The transpose of `in_space`, for one row or several."""
        return loads

    def matrix_by_values(self, by_dofs: PETSc.Mat) -> PETSc.Mat:
        """A matrix that acts on the function's degrees of freedom, times `in_space`."""
        return by_dofs

    @cached_property
    def prior(self) -> Array:
        stated = self.nodal(self.context.prior(self.name) if self.offset is None else 0.0)
        return stated + np.where(self.held, 0.0, self.context.found_for(self.name).prior_shift)

    @property
    def start(self) -> Array:
        start = self.stated.start
        return self.prior if start is None else np.where(self.fixed, self.prior, self._less_offset(start))

    def as_function(self, values: Array) -> fd.Function:
        return to_function(self.space, self.in_space(values), self.name)

    def as_array(self, function: fd.Function) -> Array:
        """Undo `as_function`."""
        return self.nodal(function)

    def _less_offset(self, field: Field) -> Array:
        return self.nodal(field) - (0.0 if self.offset is None else self.nodal(self.context.prior(self.name)))


class FieldUnknown(ModelUnknown):
    """A continuous Lagrange function in the cells, or on a boundary, in which case its other entries are fixed."""

    def __init__(self, context: Context, mesh: fd.MeshGeometry, name: str, enriched: bool, plain: Any) -> None:
        """One that is derived from a `plain` discretisation holds the same jumps of the prior."""
        super().__init__(context, mesh, name, context.problem.unknowns[name])
        alike = plain is not None and plain.mesh is mesh and not enriched
        self.space = plain.space if alike else fd.FunctionSpace(mesh, "CG", self.stated.degree + enriched)
        boundary = self.stated.boundary
        self.fixed = np.full(own_size(self.space), boundary is not None)
        self.measure = fd.dx(domain=mesh)
        if boundary is not None:
            tags = boundary if np.ndim(boundary) == 0 else tuple(boundary)  # type: ignore[arg-type]
            self.measure = fd.ds(domain=mesh) if tags == "all" else fd.ds(tags, domain=mesh)
            self.fixed[own_boundary_nodes(self.space, tags)] = False
        self.held = self._nodes_in(self.stated.fixed)
        self.fixed |= self.held
        if name in context.jumping_priors and plain is None:
            self.offset = one_sided(context.prior(name), mesh, self.stated.degree)
        elif name in context.jumping_priors:
            self.offset = plain.offset if plain.mesh is mesh else self._carried(plain.offset)

    def _nodes_in(self, regions: Any) -> Array:
        if not regions:
            return np.zeros(len(self.fixed), dtype=bool)
        cells = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        cells.dat.data_wo[_by_cell(cells.function_space())[_cell_zones(self.mesh, regions) >= 0]] = 1
        return extremes(cells, self.space.ufl_element().degree())[1] > 0

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = super().bounds
        if self.offset is not None and self.stated.bounded:
            least, most = extremes(self.offset, self.space.ufl_element().degree())
            lower, upper = lower - least, upper - most
            if reduced(self.comm, np.count_nonzero(lower >= upper)):
                raise InputError(
                    f"{self.key}.prior jumps by more than the bounds are apart. Widen them, or correct it."
                )
        return lower, upper

    @cached_property
    def extent(self) -> float:
        """The volume or the area on which it lives."""
        return Assembler(fd.Constant(1.0) * self.measure, 1).number()

    def grad(self, p: Any) -> Any:
        """The gradient within the place where the parameter lives."""
        gradient, normal = fd.grad(p), fd.FacetNormal(self.mesh)
        return gradient if self.stated.boundary is None else gradient - fd.dot(gradient, normal) * normal

    def nodal(self, field: Field) -> Array:
        return nodal_values(field, self.space)

    def embedding(self, finer: Self) -> Callable[[Array], Array]:
        return super().embedding(finer) if finer.space is self.space else between_meshes(self.space, finer.space)

    def as_function(self, values: Array) -> fd.Function:
        function = super().as_function(values)
        if self.offset is None:
            return function
        return fd.Function(self._broken_space(self.mesh), name=self.name).interpolate(function + self.offset)

    def as_array(self, function: fd.Function) -> Array:
        """Format 1 stored a continuous function even where the prior jumps."""
        if self.offset is None:
            return to_array(function)
        continuous = function.ufl_element().family() == "Lagrange"
        return self._less_offset(function) if continuous else self.nodal(function - self.offset)

    def _broken_space(self, mesh: fd.MeshGeometry) -> Any:
        """Its nodes lie inside the cells, so each belongs to one cell of a coarser mesh."""
        return fd.FunctionSpace(mesh, "DG", self.stated.degree, variant="spectral")

    def _carried(self, offset: fd.Function) -> fd.Function:
        source, target = self._broken_space(offset.function_space().mesh()), self._broken_space(self.mesh)
        return to_function(target, between_meshes(source, target)(to_array(fd.Function(source).interpolate(offset))))


class OnFirstRank:
    """A few values, which the first rank owns."""

    comm: MPI.Comm

    def whole(self, values: Array) -> Array:
        """On every rank."""
        return self.comm.bcast(values) if self.comm.size > 1 else values

    def own(self, whole: Array) -> Array:
        return whole if self.comm.rank == 0 else whole[..., :0]


class Numbers(OnFirstRank):
    """Values that are fitted as by least squares. `labels` name them in the results."""

    labels: list[str]


class ZonedUnknown(ModelUnknown, Numbers):
    """One number for each region, or one for the whole mesh."""

    def __init__(self, context: Context, mesh: fd.MeshGeometry, name: str, enriched: bool, plain: Any) -> None:
        super().__init__(context, mesh, name, context.problem.unknowns[name])
        self.measure, self.uniform = fd.dx(domain=mesh), self.stated.kind == "constant"
        if self.uniform:  # continuous, so that integrals over interior facets can use it
            self.space, self.labels, tags = fd.FunctionSpace(mesh, "CG", 1), [name], [None]
            self._zones, self._sizes = np.zeros(own_size(self.space), dtype=int), np.ones(own_size(self.space))
        else:
            self.space, tags = fd.FunctionSpace(mesh, "DG", 0), mesh_tags(context.problem.mesh, "region")  # type: ignore[assignment]
            self.labels, cells = [f"{name}[{tag}]" for tag in tags], np.argsort(_by_cell(self.space))
            volumes = cell_measures(mesh)
            self._zones, self._sizes = _cell_zones(mesh, tags)[cells], volumes[cells]
            if reduced(self.comm, np.count_nonzero(self._zones < 0)):
                raise InputError(f"{self.key} has a value in each region, so every cell of the mesh must lie in one.")
        self.fixed = self.held = self.own(np.array([tag in self.stated.fixed for tag in tags]))

    def in_space(self, values: Array) -> Array:
        return self.whole(values)[..., self._zones]

    def from_loads(self, loads: Array) -> Array:
        sums = np.stack([loads[..., self._zones == zone].sum(axis=-1) for zone in range(len(self.labels))], axis=-1)
        return self.own(reduced(self.comm, sums))

    def matrix_by_values(self, by_dofs: PETSc.Mat) -> PETSc.Mat:
        zones = self._zones[:, None]
        return by_dofs.matMult(Operator.from_rows(self.comm, zones, np.ones(zones.shape), len(self.fixed)).matrix)

    def nodal(self, field: Field) -> Array:
        """Its mean in each zone."""
        if not callable(field):
            return np.full(len(self.fixed), field, dtype=float)
        return self.from_loads(self._sizes * nodal_values(field, self.space)) / self.from_loads(self._sizes)


class ReadingOffsets(Unknown, Numbers):
    """Constants that are added to the linear readings."""

    def __init__(self, context: Context, mesh: fd.MeshGeometry) -> None:
        super().__init__(context, mesh, OFFSETS, Parameter(kind="constant"))
        self.numbers = context.problem.data.offset_numbers
        self.labels = [f"{OFFSETS}[{number}]" for number in range(self.numbers.max() + 1)]
        self.fixed = self.held = self.own(np.zeros(len(self.labels), dtype=bool))

    @cached_property
    def prior(self) -> Array:
        return self.own(np.zeros(len(self.labels)) + (self.context.found_for(OFFSETS).fitted_prior or 0.0))

    def readings(self, q: Array) -> Array:
        return self.whole(q[self.place])[self.numbers]

    def gradient(self, weights: Array) -> Array:
        """The transpose of `readings`."""
        return self.own(np.bincount(self.numbers, weights))

    def best_for(self, residuals: Array, slopes: Array) -> Array:
        """The offsets that explain most of these residuals, whose derivatives by their readings are the `slopes`."""
        return np.bincount(self.numbers, slopes * residuals) / np.maximum(np.bincount(self.numbers, slopes**2), 1e-300)


def _by_cell(constants: Any) -> Array:
    """Each own cell's degree of freedom in a space of piecewise constants."""
    return constants.cell_node_map().values[:, 0]


def _cell_zones(mesh: fd.MeshGeometry, tags: Any) -> Array:
    """For each own cell, the place of its tag among these, or -1."""
    zones = np.full(mesh.cell_set.total_size, -1)
    for number, tag in enumerate(tags):
        zones[mesh.cell_subset(tag).indices] = number
    return zones[: mesh.cell_set.size]
