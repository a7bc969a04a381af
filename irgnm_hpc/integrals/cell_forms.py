"""Matrices of cell integrals over Lagrange elements, by dense products.

Firedrake evaluates the integrand's coefficients at the quadrature points. A cell's matrix is then those values times
a table of products of the reference basis, so one matrix product serves thousands of cells.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ..linalg.algebra import Operator
from ..parallel import Array
from ..problem.simplex import basis_at_quadrature_points, inverse_jacobians, is_plain_lagrange
from .assembler import Assembler
from .cell_dofs import CellDofs, CellMatrices
from .integrands import VALUE, Factor, Unsupported, expanded, merged

MOST_COEFFICIENTS = 24  # at a quadrature point: with more, as in finite elasticity, Firedrake's kernel is as fast


@dataclass(frozen=True)
class _Block:
    """The terms between one component of the test function and one of the trial function, each by value or gradient."""

    rows: slice
    columns: slice
    coefficients: list[int]
    geometry: Array  # by (cell, coefficient, pair of reference axes)
    table: Array  # by (point and pair of reference axes, pair of basis functions)


class CellForm:
    """Cell integrals of one quadrature degree, in a test and a trial function. Creating one raises Unsupported.

    They may be linear in the value of a third, scalar argument, the weight. Where they have been `evaluated`, the
    other methods take those values and a slice or an array of this rank's cells.
    """

    def __init__(self, form: Any, degree: int) -> None:
        self.spaces = [argument.function_space() for argument in form.arguments()]
        self._mesh, self._degree = self.spaces[0].mesh().unique(), degree
        if not all(map(is_plain_lagrange, self.spaces)) or form.ufl_domains() != (self._mesh,):
            raise Unsupported
        self._coefficients: dict[tuple[Any, Any], int] = {}  # by subdomain and expression
        self._terms: list[tuple[Factor, Factor, int, float]] = []
        for integral in form.integrals():
            if integral.integral_type() != "cell" or integral.metadata() not in ({}, {"quadrature_degree": degree}):
                raise Unsupported
            terms = expanded(integral.integrand())
            if len({own for _, own in terms}) > len({factors for factors, _ in terms}):
                terms = merged(terms)
            for ((test, trial, *weight), coefficient), number in terms.items():
                if weight and weight[0].axis != VALUE:
                    raise Unsupported
                index = self._coefficients.setdefault((integral.subdomain_id(), coefficient), len(self._coefficients))
                self._terms.append((test, trial, index, number))
        if not 0 < len(self._coefficients) <= MOST_COEFFICIENTS:
            raise Unsupported
        self.shape = tuple(CellDofs.of(space).numbers.shape[1] for space in self.spaces)

    def evaluated(self) -> Array:
        """The coefficients times the quadrature's weights, by (cell, point, coefficient)."""
        assembler, nodes = self._at_points
        return assembler.vector().reshape(-1, len(self._coefficients)).take(nodes, axis=0)

    @np.errstate(all="ignore")  # a wild step can overflow a coefficient, and the solver then refuses the matrix
    def matrices(self, values: Array, cells: Any, weight: Array | None = None) -> Array:
        """By (cell, test, trial). The `weight` is given by its unknowns in each of these cells."""
        values = values[cells] if weight is None else values[cells] * (weight @ self._weight_basis.T)[:, :, None]
        products = (
            (values[:, :, block.coefficients] @ block.geometry[cells]).reshape(len(values), -1) @ block.table
            for block in self._blocks
        )
        if len(self._blocks) == 1 and self._blocks[0].table.shape[1] == self.shape[0] * self.shape[1]:
            return next(products).reshape(-1, *self.shape[:2])
        matrices = np.zeros((len(values), *self.shape[:2]))
        for block, product in zip(self._blocks, products, strict=True):
            part = matrices[:, block.rows, block.columns]
            part += product.reshape(part.shape)
        return matrices

    def by_weight(self, values: Array, cells: Any, matrices: Array) -> Array:
        """The transpose of `matrices` as a map of the weight."""
        values = values[cells]
        at_points = np.zeros(values.shape[:2])
        for block in self._blocks:
            products = matrices[:, block.rows, block.columns].reshape(len(values), -1) @ block.table.T
            terms = products.reshape(*at_points.shape, -1) @ block.geometry[cells].transpose(0, 2, 1)
            at_points += np.einsum("cpn,cpn->cp", terms, values[:, :, block.coefficients])
        return at_points @ self._weight_basis

    @cached_property
    def _weight_basis(self) -> Array:
        return basis_at_quadrature_points(self.spaces[2], self._degree)[0]

    @cached_property
    def _at_points(self) -> tuple[Assembler, Array]:
        element = fd.FiniteElement("Quadrature", self._mesh.ufl_cell(), self._degree, quad_scheme="default")
        test = fd.TestFunction(space := fd.VectorFunctionSpace(self._mesh, element, dim=len(self._coefficients)))
        integrals = [own * test[n] * fd.dx(tags, domain=self._mesh) for (tags, own), n in self._coefficients.items()]
        return Assembler(sum(integrals[1:], integrals[0]), self._degree), space.cell_node_map().values

    @cached_property
    def _blocks(self) -> list[_Block]:
        dimension, inverses = self._mesh.geometric_dimension, inverse_jacobians(self._mesh)
        to_reference = {True: inverses, False: np.ones((len(inverses), 1, 1))}
        grouped: dict[Any, dict[int, Array]] = defaultdict(dict)
        for *factors, index, number in self._terms:
            kinds = tuple((factor.component, factor.axis != VALUE) for factor in factors)
            zero = np.zeros([dimension if differentiated else 1 for _, differentiated in kinds])
            grouped[kinds].setdefault(index, zero)[factors[0].axis, factors[1].axis] += number
        blocks = []
        for (test, trial), numbers in grouped.items():
            (rows, tests), (columns, trials) = self._basis(self.spaces[0], *test), self._basis(self.spaces[1], *trial)
            left, right = to_reference[test[1]], to_reference[trial[1]]
            geometry = left.transpose(0, 2, 1)[:, None] @ np.array(list(numbers.values())) @ right[:, None]
            geometry = geometry.reshape(len(inverses), len(numbers), left.shape[2] * right.shape[2])
            table = np.einsum("pai,pbj->pabij", tests, trials).reshape(-1, tests.shape[2] * trials.shape[2])
            blocks.append(_Block(rows, columns, list(numbers), geometry, table))
        return blocks

    def _basis(self, space: Any, component: int, differentiated: bool) -> tuple[slice, Array]:
        """Where a component's unknowns are among a cell's, and its basis by (point, reference axis, node)."""
        parts = [part for part in space for _ in range(part.block_size)]
        first, own = sum(part.cell_node_map().arity for part in parts[:component]), parts[component]
        values, gradients = basis_at_quadrature_points(own, self._degree)
        return slice(first, first + values.shape[1]), gradients if differentiated else values[:, None]


class MatrixAssembler:
    """A bilinear form that is assembled many times. Firedrake takes the integrals that no `CellForm` can."""

    def __init__(self, form: Any, degree: int) -> None:
        integrals = expand_derivatives(form).integrals()
        inside = [own for own in integrals if own.integral_type() != "exterior_facet"]
        outside = [own for own in integrals if own.integral_type() == "exterior_facet"]
        try:
            self._cells = CellForm(ufl.Form(inside), quadrature_degree(inside, degree)) if inside else None
        except Unsupported:
            self._cells = None
        self._rest = Assembler(form, degree) if self._cells is None else None
        if self._cells is not None and outside:
            self._rest = Assembler(ufl.Form(outside), degree)

    def operator(self) -> Operator:
        rest = None if self._rest is None else self._rest.operator()
        if (form := self._cells) is None:
            assert rest is not None
            return rest
        pattern = CellDofs.of(form.spaces[0]).pattern(form.spaces[1])
        operator = pattern.operator(partial(form.matrices, form.evaluated()))
        if rest is not None:
            operator.matrix.axpy(1.0, rest.matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return operator

    def for_few_products(self) -> Operator | CellMatrices:
        if (form := self._cells) is None or self._rest is not None:
            return self.operator()
        rows, columns = map(CellDofs.of, form.spaces)
        return CellMatrices(rows, columns, partial(form.matrices, form.evaluated()))


def quadrature_degree(integrals: Any, default: int) -> int:
    """The one that all these integrals have. Raises Unsupported if they differ."""
    degree, *others = {integral.metadata().get("quadrature_degree", default) for integral in integrals}
    if others or not isinstance(degree, int):
        raise Unsupported
    return degree
