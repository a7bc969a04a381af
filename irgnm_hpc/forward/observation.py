"""The sparse matrix that takes the states on one mesh to the linear readings."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..errors import InputError
from ..linalg.algebra import Assembler, Operator, cell_dofs, components, own_size
from ..linalg.points import Located
from ..parallel import Array, reduced
from ..problem.observation_plan import Mean, ObservationPlan
from ..problem.simplex import basis_values


class Observation:
    """Arrays of readings are whole on every rank; each rank holds the matrix's columns for its own unknowns."""

    def __init__(self, plan: ObservationPlan, space: Any, located: Located | None) -> None:
        self._comm, self._plan = space.mesh().unique().comm, plan
        if located is not None and not located.found.all():
            position = ", ".join(f"{value:.10g}" for value in plan.points[np.argmin(located.found)])
            raise InputError(f"The sensor at ({position}) is outside this mesh, which must cover the problem's own.")
        blocks = [] if located is None else [_point_rows(space, located, plan.point_components)]
        blocks += _mean_rows(space, plan.means)
        self.functionals = scipy.sparse.vstack(blocks, format="csr")
        self._matrix = scipy.sparse.hstack([weights @ self.functionals for weights in plan.weights], format="csr")

    def __call__(self, states: Array) -> Array:
        return reduced(self._comm, self._matrix @ states.ravel())

    def transposed(self, readings: Array) -> Array:
        return (readings @ self._matrix).reshape(len(self._plan.weights), self.functionals.shape[1])

    @cached_property
    def loads(self) -> scipy.sparse.csr_array:
        return self._plan.loads @ self.functionals


def _point_rows(space: Any, located: Located, wanted: Array) -> scipy.sparse.csr_array:
    comm, dofs = space.mesh().unique().comm, cell_dofs(space)
    shape = len(located.indices), max(part.shape[1] for part in dofs)
    columns, entries = np.zeros(shape, dtype=PETSc.IntType), np.zeros(shape)
    first = 0
    for part, part_dofs in zip(space, dofs, strict=True):
        component = wanted[located.indices] - first
        rows = (component >= 0) & (component < part.block_size)
        if rows.any():
            columns[rows, : part_dofs.shape[1]] = part_dofs[located.cells[rows], :, component[rows]]
            entries[rows, : part_dofs.shape[1]] = basis_values(part, located.reference[rows])
        first += part.value_size
    by_rank = Operator.from_rows(comm, columns, entries, own_size(space)).own_columns()
    return by_rank[np.argsort(np.concatenate(comm.allgather(located.indices)))]


def _mean_rows(space: Any, means: list[Mean]) -> list[scipy.sparse.csr_array]:
    """One form serves all tags through an indicator function, since each `dx(tag)` would compile its own kernel."""
    mesh, test = space.mesh().unique(), fd.TestFunction(space)
    places = [place for _, place in components(space)]
    integrals: dict[str, tuple[fd.Function, Assembler]] = {}
    rows = []
    for mean in means:
        if mean.over not in integrals:
            indicator = fd.Function(fd.FunctionSpace(mesh, "DG" if mean.over == "region" else "HDiv Trace", 0))
            weighted = indicator * sum(test[index] for index in np.ndindex(test.ufl_shape))
            form = weighted * fd.dx if mean.over == "region" else weighted * fd.ds + fd.avg(weighted) * fd.dS
            integrals[mean.over] = indicator, Assembler(form, None)
        indicator, integral = integrals[mean.over]
        indicator.assign(0)
        indicator.dat.data_with_halos[_tagged_nodes(indicator.function_space(), mean)] = 1
        row = np.zeros(own_size(space))
        row[places[mean.component]] = integral.vector()[places[mean.component]]
        rows.append(scipy.sparse.csr_array(row[None] / reduced(mesh.comm, row.sum())))
    return rows


def _tagged_nodes(space: Any, mean: Mean) -> Array:
    if mean.over == "region":
        return space.cell_node_map().values_with_halo[space.mesh().unique().cell_subset(mean.tag).indices, 0]
    return fd.DirichletBC(space, 0, mean.tag).nodes
