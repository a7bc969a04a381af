"""A functional, a linear form or a bilinear one on the boundary, integrated by NumPy.

A kernel is up to twice as fast, but it takes about a second to generate and compile.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property, partial
from itertools import chain
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..internals import add_over_ranks
from ..parallel import Array, reduced
from ..problem.simplex import is_plain_lagrange
from .patches import Measure, Patch, own_cells, patches_of
from .pieces import has_look_ups
from .program import Derivative, Geometry, NeedsKernel, Program

# Work is counted in operations on one number, of which a rank does about a billion a second.
WORK_OF_A_CALL = 2_000  # of NumPy, however short the arrays
WORK_FOR_A_KERNEL = 5e8  # a form that has taken this much in all has earned one
MOST_CELLS = 60_000  # on a rank: with more the run is a large one, in which every integral over the cells earns one

Reader = Callable[[list[Array], dict[int, Array]], Any]  # from the functions' columns, and those gathered by cell

_only_kernels: ContextVar[bool] = ContextVar("only_kernels", default=False)


@contextmanager
def only_kernels() -> Iterator[None]:
    """Within this, Firedrake compiles every form, as it would on a large mesh."""
    token = _only_kernels.set(True)
    try:
        yield
    finally:
        _only_kernels.reset(token)


class ArrayForm:
    """Over straight cells and their boundary, with Lagrange elements. All methods are collective."""

    @classmethod
    def of(cls, form: Any, degree: int | None) -> "ArrayForm | None":
        """None for a form that is left to Firedrake."""
        with suppress(NeedsKernel, RecursionError):
            if not _only_kernels.get() and isinstance(form, ufl.Form):
                return cls(form, degree)
        return None

    def __init__(self, form: Any, degree: int | None) -> None:
        self._mesh = _straight_mesh(form)
        self.spaces = [argument.function_space() for argument in form.arguments()]
        dimension, grouped = self._mesh.geometric_dimension, defaultdict(list)
        for integral in expand_derivatives(form).integrals():
            grouped[_measure(integral, degree)].append(integral.integrand())
        self._programs = {measure: Program(integrands, dimension) for measure, integrands in grouped.items()}
        self.comm, keys = self._mesh.comm, [key for own in self._programs.values() for key in own.outputs]
        self.looks_up_trial = bool(keys) and all(len(key) == 2 and key[1].intervals is not None for key in keys)
        self._sources: dict[tuple[Any, int], tuple[Any, int, int]] = {}
        self._readers: dict[Patch, dict[int, Reader]] = {}
        self._testers: dict[tuple[Patch, int], tuple[Array, Array | None, int, int]] = {}
        work, cells = 0.0, 0
        for measure, program in self._programs.items():
            if len(self.spaces) > (1 if measure.integral_type == "cell" and not self.looks_up_trial else 2):
                raise NeedsKernel
            if any([own.function.number() for own in key] != [*range(len(self.spaces))] for key in program.outputs):
                raise NeedsKernel
            for what in chain(program.inputs, *program.outputs):
                self._accept(what, measure.integral_type, measure.degree)
            for rule, own in own_cells(self._mesh, measure).items():
                work += len(program) * (len(own) * len(rule.weights) + WORK_OF_A_CALL)
                cells = max(cells, len(own))
        # All ranks must turn to the kernel together.
        work, cells = reduced(self._mesh.comm, np.array([work, cells])) / self._mesh.comm.size
        self._calls_left = WORK_FOR_A_KERNEL // max(work, 1) if cells < MOST_CELLS else 0
        if has_look_ups(form):  # a kernel would have to be compiled for each set of knots
            self._calls_left = np.inf

    @property
    def has_earned_a_kernel(self) -> bool:
        return self._calls_left <= 0

    @np.errstate(all="ignore")  # a wild step can overflow, and the caller looks at the result
    def number(self) -> float:
        total = 0.0
        for patch, found, _ in self._evaluated():
            total += sum(np.sum(patch.rule.weights @ _weighted(patch, own)) for own in found.values())
        return float(reduced(self._mesh.comm, total))

    @np.errstate(all="ignore")
    def vector(self) -> Array:
        """This rank's entries, in PETSc's order."""
        sums = [np.zeros(shape) for shape in self._shapes]
        for patch, found, intervals in self._evaluated():
            local: dict[tuple[int, int], tuple[Array, Any]] = {}
            for (what,), factor in found.items():
                (nodes, table, part, column), values = self._tester(patch, what), _weighted(patch, factor)
                values = patch.rule.weights[:, None] * values if table is None else table @ values
                if what.intervals is None:
                    local[part, column] = nodes, values + local[part, column][1] if (part, column) in local else values
                else:  # the vector is the same at all nodes, so each cell's first can stand for it
                    *places, _ = np.broadcast_arrays(nodes[0], what.component + intervals[what.intervals], values)
                    np.add.at(sums[0], tuple(places), values)
            for (part, column), (nodes, values) in local.items():
                np.add.at(sums[part][:, column], nodes.ravel(), values.ravel())
        return self._over_ranks(sums)

    @np.errstate(all="ignore")
    def table_rows(self) -> tuple[Array, Array]:
        """The columns and the entries of this rank's rows, if it `looks_up_trial`. The first node stands for all."""
        size = self.spaces[1].block_size
        sums = [np.zeros((size, *shape)) for shape in self._shapes]
        for patch, found, intervals in self._evaluated():
            for (test, trial), values in found.items():
                space, part, column = self._sources[test[:2]]
                table = patch.rule.weights[:, None] * patch.rule.table(space, test.axes)
                entries = table.T[:, :, None] * _weighted(patch, values)  # by node, point and cell
                places = trial.component + intervals[trial.intervals], patch.nodes(space)[:, None]
                np.add.at(
                    sums[part][:, :, column], tuple(np.broadcast_to(own, entries.shape) for own in places), entries
                )
        rows = np.array([self._over_ranks([own[number] for own in sums]) for number in range(size)]).T
        return np.broadcast_to(np.arange(size), rows.shape), rows

    @cached_property
    def _shapes(self) -> list[tuple[int, int]]:
        return [(part.node_set.total_size, part.block_size) for part in self.spaces[0]]

    def _over_ranks(self, sums: list[Array]) -> Array:
        if self.comm.size == 1:
            return np.concatenate([own.ravel() for own in sums])
        result = fd.Cofunction(self.spaces[0].dual())
        for dat, own in zip(result.dat, sums, strict=True):
            add_over_ranks(dat, own)
        return np.concatenate([dat.data_ro.ravel() for dat in result.dat])

    def cell_matrices(self) -> Iterator[tuple[Array, list[tuple[int, int]], Array]]:
        """Some cells, the part and column of the test and of the trial function, and entries by (cell, test, trial)."""
        with np.errstate(all="ignore"):
            for patch, found, _ in self._evaluated():
                for key, values in found.items():
                    sources, weights = [self._sources[what[:2]] for what in key], patch.rule.weights
                    tables = [patch.rule.table(own[0], what.axes) for own, what in zip(sources, key, strict=True)]
                    products = weights[:, None, None] * tables[0][:, :, None] * tables[1][:, None]
                    yield (
                        patch.cells,
                        [own[1:] for own in sources],
                        np.tensordot(_weighted(patch, values).T, products, 1),
                    )

    def _accept(self, what: Derivative | Geometry, integral_type: str, degree: int) -> None:
        """Note in which part and column of its function an input lies."""
        if isinstance(what, Geometry):
            if what.kind is ufl.FacetNormal and integral_type == "cell":
                raise NeedsKernel
            return
        function = self._mesh.coordinates if isinstance(what.function, ufl.SpatialCoordinate) else what.function
        if isinstance(function, fd.Constant) and not what.axes:
            return
        if not isinstance(function, fd.Function | ufl.Argument):
            raise NeedsKernel
        spaces = enumerate(function.function_space())
        columns = [(space, part, column) for part, space in spaces for column in range(space.value_size)]
        space, _, _ = self._sources[what[:2]] = columns[what.component]
        element = space.ufl_element()
        if element.family() == "Quadrature":
            fits = integral_type == "cell" and element.degree() == degree and not what.axes
            fits &= element.quadrature_scheme() in (None, "default") and space.block_size == space.value_size
        elif element.family() == "Real":
            fits = isinstance(function, fd.Function) and not what.axes
        else:
            fits = is_plain_lagrange(space)
        if not fits:
            raise NeedsKernel

    def _evaluated(self) -> Iterator[tuple[Patch, dict[Any, Any], dict[Any, Any]]]:
        self._calls_left -= 1
        columns = [dat.data_ro_with_halos.reshape(-1, size)[:, column] for dat, size, column in self._columns.values()]
        for program, patches in zip(self._programs.values(), patches_of(self._mesh, self._programs), strict=True):
            for patch in patches:
                if patch not in self._readers:  # on a small mesh, finding these takes longer than the arithmetic
                    self._readers[patch] = {id(what): self._reader(patch, what) for what in program.inputs}
                yield patch, program(partial(_read, self._readers[patch], columns, {})), program.intervals

    @cached_property
    def _columns(self) -> dict[tuple[Any, int], tuple[Any, int, int]]:
        """For each component of a function that is read: its data, their width, and its column."""
        found = {}
        for (function, component), (space, part, column) in self._sources.items():
            if not isinstance(function, ufl.Argument):
                holder = self._mesh.coordinates if isinstance(function, ufl.SpatialCoordinate) else function
                found[function, component] = tuple(holder.dat)[part], space.block_size, column
        return found

    def _reader(self, patch: Patch, what: Any) -> Reader:
        if isinstance(what, Geometry):
            return lambda *_: patch.geometry(what)
        if isinstance(what.function, fd.Constant):
            return lambda *_: what.function.values()[what.component]
        space, number = self._sources[what[:2]][0], list(self._columns).index(what[:2])
        if (family := space.ufl_element().family()) == "Real":
            return lambda columns, _: columns[number][0]
        nodes, table = patch.nodes(space), None if family == "Quadrature" else patch.rule.table(space, what.axes)

        def read(columns: list[Array], in_cells: dict[int, Array]) -> Array:
            if number not in in_cells:
                in_cells[number] = columns[number][nodes]
            return in_cells[number] if table is None else table @ in_cells[number]

        return read

    def _tester(self, patch: Patch, what: Derivative) -> tuple[Array, Array | None, int, int]:
        """The test function's nodes, its derivative times the quadrature's weights, and its part and column."""
        if (key := (patch, id(what))) not in self._testers:
            space, part, column = self._sources[what[:2]]
            plain = space.ufl_element().family() != "Quadrature" and what.intervals is None
            table = (patch.rule.weights[:, None] * patch.rule.table(space, what.axes)).T if plain else None
            self._testers[key] = patch.nodes(space), table, part, column
        return self._testers[key]


def _read(readers: dict[int, Reader], columns: list[Array], in_cells: dict[int, Array], what: Any) -> Any:
    return readers[id(what)](columns, in_cells)


def _straight_mesh(form: Any) -> fd.MeshGeometry:
    meshes = {mesh for domain in ufl.domain.extract_domains(form) for mesh in domain.meshes}
    if len(meshes) != 1:
        raise NeedsKernel
    mesh = meshes.pop()
    flat = mesh.ufl_cell().is_simplex and 0 < mesh.topological_dimension == mesh.geometric_dimension
    if not flat or mesh.ufl_coordinate_element().degree() != 1:
        raise NeedsKernel
    return mesh


def _measure(integral: Any, default: int | None) -> Measure:
    degree = integral.metadata().get("quadrature_degree", default)
    degree = estimate_total_polynomial_degree(integral.integrand()) if degree is None else degree
    plain = integral.subdomain_data() is None and set(integral.metadata()) <= {"quadrature_degree"}
    tagged = integral.subdomain_id() == "everywhere" or isinstance(integral.subdomain_id(), int | np.integer)
    if not (plain and tagged and isinstance(degree, int) and integral.integral_type() in ("cell", "exterior_facet")):
        raise NeedsKernel
    return Measure(integral.integral_type(), integral.subdomain_id(), degree)


def _weighted(patch: Patch, values: Any) -> Array:
    """By (point, cell), and with the measure of each cell."""
    values, shape = values * patch.scale, (len(patch.rule.weights), len(patch.cells))
    return values if values.shape == shape else np.broadcast_to(values, shape)
