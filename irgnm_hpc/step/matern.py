"""The Matérn prior as a stochastic PDE (Lindgren, Rue and Lindström, J. R. Stat. Soc. B 73, 2011).

In coordinates in which each range is sqrt(8 nu), p solves (1 - lap) p = white noise, with nu = 2 - d / 2. So with the
matrix A of that operator and the noise's covariance M, the penalty is p* A M^-1 A p.

Cutting the domain off would double the variance at its boundary. One layer of infinite elements, in which p decays as
exp(-distance / depth), stands for all that lies outside. It adds boundary terms to both A and M.
"""

import math
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..forward.level import Level
from ..forward.unknowns import FieldUnknown
from ..integrals.assembler import Assembler
from ..integrals.cell_forms import MatrixAssembler
from ..linalg.algebra import Operator, to_function
from ..linalg.linear import LinearSolver
from ..linalg.sparse import diagonal_matrix, scaled, stacked, summed
from ..linalg.strategy import Strategy
from ..parallel import Array, dot, reduced
from ..problem.fields import bounding_box, domain_size
from ..problem.model import scalar_space
from .field_penalty import Hessian
from .random_loads import by_cells

FIRST_RANGE = 0.25  # of the domain's size: where the search for a range starts


@cache
def layer_depth(dimension: int) -> float:
    """That at which the variance on a flat boundary is the same as far from it. In 1D it is 1, which is exact."""
    if dimension == 1:
        return 1.0
    waves, depths = np.geomspace(1e-4, 1e5, 400)[:, None], np.linspace(0.3, 1.2, 901)  # along the boundary
    decay = np.hypot(1, waves)
    variances = (1 / decay + depths) / 2 / (decay + depths * decay**2 / 2 + 1 / (2 * depths)) ** 2
    excess = np.sum((variances - 1 / (4 * decay**3)) * waves ** (dimension - 1), axis=0)
    return float(depths[np.argmax(excess > 0)])


def ranges_of(unknown: FieldUnknown) -> Array:
    """Along each of the turned axes."""
    assert unknown.stated.penalty is not None
    stated: Any = unknown.stated.penalty.range
    if isinstance(stated, str):
        found = unknown.context.found_for(unknown.name).range
        stated = found or FIRST_RANGE * domain_size(unknown.context.problem.mesh)
    return np.broadcast_to(stated, unknown.mesh.geometric_dimension)


class MaternPenalty:
    """With the methods of a `FieldPenalty`. At beta = 1 its standard deviation is the stated one, or else 1."""

    quadratic = gaussian = True

    def __init__(self, level: Level, unknown: FieldUnknown) -> None:
        assert unknown.stated.penalty is not None
        self._unknown, self._comm, self._std = unknown, level.comm, unknown.stated.penalty.std
        self._dimension = level.mesh.geometric_dimension - (unknown.stated.boundary is not None)
        smoothness, angle = 2 - self._dimension / 2, math.radians(unknown.stated.penalty.angle or 0.0)
        axes, turn = np.eye(3), [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
        axes[:2, :2], lengths = turn, ranges_of(unknown) / math.sqrt(8 * smoothness)
        self._axes, self._lengths = axes[: len(lengths), : len(lengths)], lengths
        self._tensor = fd.Constant(self._axes * lengths**2 @ self._axes.T)
        variance = math.gamma(smoothness) / (4 * math.pi) ** (self._dimension / 2)  # under noise of unit strength
        self._strength = fd.Constant(variance / (self._std or 1.0) ** 2)
        self._degree = 2 * unknown.space.ufl_element().degree()
        self._strategy = level.solvers.strategy_for("penalty_", unknown.space, scalar_space)

    def weight_for(self, unit: float) -> float:
        return 1.0 if self._std else unit**-2

    def value(self, p: Array) -> float:
        return dot(self._comm, p, self.gradient(p)) / 2

    def gradient(self, p: Array) -> Array:
        return self._solver.apply(p)

    def hessian(self, p: Array, extra: Array | None = None) -> Hessian:
        return Hessian(self._solver if extra is None else WithDiagonal(self._solver, extra))

    def random_loads(self, count: int, rng: np.random.Generator) -> Array:
        noise = by_cells(self._unknown.space, lambda p, v: self._form(p, v, False), count, rng)
        noise += np.sqrt(self._ends / 2) * rng.standard_normal(noise.shape)
        return 2**0.5 * self.operator.apply(self.mass.solve(noise))

    def source(self, p: Array) -> Array:
        """The white noise that gives p."""
        return self._solver.source(p)

    @cached_property
    def operator(self) -> LinearSolver:
        """A."""
        return self._assembled(True, self._ends)

    @cached_property
    def mass(self) -> LinearSolver:
        """M."""
        return self._assembled(False, self._ends / 2)

    @cached_property
    def _solver(self) -> "Squared":
        return Squared(self.operator, self.mass, self._unknown.fixed)

    def _assembled(self, slopes: bool, diagonal: Array) -> LinearSolver:
        space = self._unknown.space
        matrix = MatrixAssembler(self._form(fd.TrialFunction(space), fd.TestFunction(space), slopes), self._degree)
        operator = matrix.operator()
        if self._has_ends:
            operator = Operator(summed(operator.matrix, diagonal_matrix(self._comm, diagonal)))
        return LinearSolver(operator, self._unknown.fixed, self._strategy)

    def _form(self, p: Any, v: Any, slopes: bool) -> Any:
        """That of A, or without `slopes` that of M."""
        unknown, (inside, along, area) = self._unknown, self._geometry(p, v)
        on_boundary = p * v + along if slopes else p * v
        if unknown.stated.boundary is not None:
            return self._strength * area * on_boundary * unknown.measure
        depth = fd.Constant(layer_depth(self._dimension))
        layer = (depth * on_boundary + (p * v / depth if slopes else 0)) / 2 * self._widening * area
        cells = (p * v + inside if slopes else p * v) / fd.Constant(np.prod(self._lengths))
        return self._strength * cells * unknown.measure + self._strength * layer * fd.ds(domain=unknown.mesh)

    def _geometry(self, p: Any, v: Any) -> tuple[Any, Any, Any]:
        """In the scaled coordinates: the product of the gradients, its part along the boundary, and the area there."""
        conormal = self._tensor * (normal := fd.FacetNormal(self._unknown.mesh))
        inside, stretch = fd.dot(self._tensor * fd.grad(p), fd.grad(v)), fd.dot(conormal, normal)
        along = inside - fd.dot(conormal, fd.grad(p)) * fd.dot(conormal, fd.grad(v)) / stretch
        return inside, along, fd.sqrt(stretch) / fd.Constant(np.prod(self._lengths))

    @cached_property
    def _widening(self) -> fd.Function:
        """Around a bend the layer holds more than on a flat boundary, and in a hole less (Steiner's formula).

        A corner's share is spread over one length, since a point must not bear any.
        """
        mesh, space = self._unknown.mesh, scalar_space(self._unknown.mesh, 1)
        if self._dimension == 1:
            return fd.Function(space).assign(1.0)
        p, v, normal = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(mesh)
        _, along, area = self._geometry(p, v)
        bending, smoothing = (Assembler(own * area * fd.ds, 2).operator() for own in (along, along + p * v))
        bends = bending((mesh.coordinates.dat.data_ro - bounding_box(mesh)[0]).T)
        outward = sum(own * Assembler(normal[axis] * v * fd.ds, 1).vector() for axis, own in enumerate(bends))
        angles = np.sign(outward) * np.linalg.norm(bends.T @ self._axes / self._lengths, axis=1)
        curvature = LinearSolver(smoothing, smoothing.diagonal() <= 0, Strategy("penalty_", self._dimension)).solve(
            angles
        )
        return to_function(space, np.maximum(1 + layer_depth(self._dimension) / 2 * curvature, 0))

    @property
    def _has_ends(self) -> bool:
        return self._dimension == 1 and self._unknown.stated.boundary not in (None, "all")

    @cached_property
    def _ends(self) -> Array:
        """The layer's term in A, at the ends of a curve on the boundary. Their basis functions reach beyond it."""
        unknown = self._unknown
        if not self._has_ends:
            return np.zeros(len(unknown.fixed))
        test, measures = fd.TestFunction(unknown.space), (unknown.measure, fd.ds(domain=unknown.mesh))
        within, whole = (Assembler(test * own, self._degree).vector() for own in measures)
        return float(self._strength) * ~(unknown.fixed | np.isclose(within, whole, atol=0))


class Squared:
    """2 A M^-1 A, as a `LinearSolver`. Its two halves are solved in turn, since their product is ill-conditioned."""

    def __init__(self, half: LinearSolver, mass: LinearSolver, fixed: Array) -> None:
        self.half, self.mass, self.fixed = half, mass, fixed

    def source(self, values: Array) -> Array:
        return self.mass.solve(self.half.apply(values))

    def apply(self, values: Array) -> Array:
        return 2 * self.half.apply(self.source(values))

    def solve(self, loads: Array) -> Array:
        return self.half.solve(self.mass.apply(self.half.solve(loads))) / 2

    @cached_property
    def operator(self) -> Operator:
        """With a diagonal for M, which makes it sparse. That serves preconditioners."""
        diagonal, comm = self.mass.operator.diagonal(), self.half.matrix.comm
        sums = reduced(comm, np.array([self.mass.apply(1.0 * ~self.fixed).sum(), diagonal[~self.fixed].sum()]))
        half = self.half.operator.matrix
        return Operator(half.matMult(scaled(half, 2 * sums[1] / sums[0] / diagonal)))


class WithDiagonal:
    """A `Squared` plus a diagonal, solved together with the source as a second unknown."""

    def __init__(self, squared: Squared, diagonal: Array) -> None:
        self._squared, self._diagonal, self._comm = (
            squared,
            np.where(squared.fixed, 0.0, diagonal),
            squared.half.matrix.comm,
        )

    def apply(self, values: Array) -> Array:
        return self._squared.apply(values) + self._diagonal * values

    def solve(self, loads: Array) -> Array:
        return self._whole.solve(np.concatenate([np.zeros_like(loads), loads], axis=-1))[..., : len(self._diagonal)]

    @cached_property
    def operator(self) -> Operator:
        return Operator(summed(self._squared.operator.matrix, diagonal_matrix(self._comm, self._diagonal)))

    @cached_property
    def _whole(self) -> LinearSolver:
        """With A on its diagonal it needs no pivoting."""
        half, mass, sizes = (
            self._squared.half.operator.matrix,
            self._squared.mass.operator.matrix,
            [len(self._diagonal)] * 2,
        )
        blocks: dict[tuple[int, int], PETSc.Mat] = {(0, 0): half, (0, 1): scaled(mass, -0.5), (1, 1): half}
        matrix = stacked(self._comm, blocks | {(1, 0): diagonal_matrix(self._comm, self._diagonal)}, sizes, sizes)
        return LinearSolver(Operator(matrix), np.tile(self._squared.fixed, 2), Strategy("penalty_", 2))
