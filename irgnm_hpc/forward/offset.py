"""A prior that jumps along mesh lines, held exactly.

A continuous parameter would smear each jump over a cell, and refinement would chase that error for ever. So such a
prior is kept apart as a discontinuous `offset`, and the continuous unknown is what is added to it.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..parallel import Array, reduced
from ..problem.fields import Field, expression
from ..problem.simplex import INWARD, cell_vertices

JUMP = 1e-3  # of the prior's range: smaller steps are no jumps. It is 100 times what INWARD causes.


def one_sided(field: Field, mesh: fd.MeshGeometry, degree: int) -> fd.Function:
    """The interpolant that takes each cell's values from just inside that cell."""
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    centres.dat.data_with_halos[centres.cell_node_map().values_with_halo[:, 0]] = cell_vertices(mesh).mean(axis=1)
    x, value = fd.SpatialCoordinate(mesh), ufl.algorithms.expand_derivatives(expression(field, mesh))
    space = fd.FunctionSpace(mesh, "DG", degree, variant="equispaced")
    return fd.Function(space).interpolate(ufl.replace(value, {x: x + INWARD * (centres - x)}))


def extremes(function: fd.Function, degree: int = 1) -> tuple[Array, Array]:
    """The least and the largest of a discontinuous function's values at each own Lagrange node of this degree."""
    space = fd.FunctionSpace(function.function_space().mesh(), "CG", degree)
    least, most = (fd.Function(space).assign(start) for start in (1e300, -1e300))
    for result, access in ((least, fd.op2.MIN), (most, fd.op2.MAX)):
        fd.assemble(fd.interpolate(function, space, access=access), tensor=result)
    return least.dat.data_ro.copy(), most.dat.data_ro.copy()


def jumps_on_mesh_lines(field: Any, mesh: fd.MeshGeometry) -> bool:
    if not callable(field):
        return False
    least, most = extremes(one_sided(field, mesh, 1))
    own = np.array([(most - least).max(initial=0), most.max(initial=-np.inf), -least.min(initial=np.inf)])
    jump, top, bottom = reduced(mesh.comm, own, MPI.MAX)
    return bool(jump > max(JUMP * (top + bottom), 1e-10 * max(abs(top), abs(bottom))))
