"""A form as a number, an array or a matrix: by NumPy at first, and by a compiled kernel once it has earned one."""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..internals import form_assembler
from ..linalg.algebra import Operator, cell_dofs, own_size, to_array
from ..parallel import Array, first_index
from .array_form import ArrayForm
from .pieces import spelt_out


class Assembler:
    """A form that is assembled many times, at a fixed quadrature degree unless an integral sets its own."""

    def __init__(self, form: Any, degree: int | None) -> None:
        self._form, self._degree, self._tensor = form, degree, None

    @cached_property
    def _arrays(self) -> ArrayForm | None:
        return ArrayForm.of(self._form, self._degree)

    @cached_property
    def _assembler(self) -> Any:
        self._arrays = None
        return form_assembler(spelt_out(self._form), self._degree)

    def number(self) -> float:
        if self._arrays and not self._arrays.has_earned_a_kernel:
            return self._arrays.number()
        return float(self._assembler.assemble())

    def vector(self) -> Array:
        if self._arrays and not self._arrays.has_earned_a_kernel:
            return self._arrays.vector()
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return to_array(self._tensor)

    def operator(self) -> Operator:
        if self._arrays and self._arrays.looks_up_trial:
            return Operator.from_rows(self._arrays.comm, *self._arrays.table_rows(), own_size(self._arrays.spaces[1]))
        if self._arrays and not self._arrays.has_earned_a_kernel:
            return Operator(_summed(self._arrays))
        return Operator(self._assembler.assemble().petscmat)


def _summed(form: ArrayForm) -> PETSc.Mat:
    """A square matrix has room for its diagonal, as Firedrake's have."""
    spaces, comm = form.spaces, form.spaces[0].mesh().unique().comm
    sizes, dofs = [(own_size(own), None) for own in spaces], [cell_dofs(own) for own in spaces]
    diagonal = first_index(comm, sizes[0][0]) + np.arange(sizes[0][0] if spaces[0] == spaces[1] else 0)
    entries: list[tuple[Array, ...]] = [(diagonal, diagonal, np.zeros(len(diagonal)))]
    for cells, places, values in form.cell_matrices():
        rows, columns = (own[part][cells, :, column] for own, (part, column) in zip(dofs, places, strict=True))
        entries.append(tuple(map(np.ravel, np.broadcast_arrays(rows[:, :, None], columns[:, None], values))))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    matrix = PETSc.Mat().create(comm=comm)
    matrix.setSizes(sizes)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO(values, PETSc.InsertMode.ADD_VALUES)
    return matrix
