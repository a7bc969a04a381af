"""The whole KKT system, factorised by MUMPS."""

from functools import cached_property
from typing import Self

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..forward.jacobian import Sizes
from ..linalg.costs import DIRECT_LIMIT, factorisation_seconds, solve_seconds
from ..linalg.ksp import MUMPS_MINIMUM_FILL, solve_rows
from ..linalg.options import petsc_options
from ..linalg.sparse import scaled, stacked, summed, transpose
from ..parallel import Array, reduced
from .system import System
from .whole import Parts, Whole

PREFIX = "kkt_direct_"
# Over the Cholesky factorisation of one state's matrix, by dimension, and its growth with the states, as a power.
FACTORISATIONS, BY_STATES = {1: 6, 2: 6, 3: 16}, 2.5
SOLVES_IN_A_STEP, SUBSTITUTIONS = 30, 8  # with those of the evidence; and what each costs in solves of the PDE
SETUP_SECONDS = 0.05
NO_PIVOTING = {"mat_mumps_cntl_1": 0, "mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 0}


class Factorised(Whole):
    name, cycle = "direct", 30

    def __init__(self, system: System, earlier: Self | None) -> None:
        super().__init__(system, earlier)
        same = earlier is not None and np.array_equal(earlier.system.weights, system.weights)
        self._without_prior: PETSc.Mat = earlier._without_prior if earlier and same else self._assembled()

    @staticmethod
    def seconds(sizes: Sizes) -> float:
        dimension, dofs = sizes.dimension, sizes.state_dofs
        if not sizes.stationary or 3 * sizes.states**2 * dofs > DIRECT_LIMIT[dimension]:  # the factors would not fit
            return np.inf
        factors = FACTORISATIONS[dimension] * sizes.states**BY_STATES * factorisation_seconds(dimension, dofs)
        solves = (
            (SOLVES_IN_A_STEP + sizes.systems) * SUBSTITUTIONS * sizes.states * solve_seconds(dimension, dofs, True)
        )
        return SETUP_SECONDS + sizes.systems * factors * sizes.fill**1.5 + solves * sizes.fill

    @property
    def _sizes(self) -> list[int]:
        count, size = self.blocks.shape
        return [len(self.system.jacobian.fixed), *[size] * (2 * count)]

    def _assembled(self) -> PETSc.Mat:
        count = len(self.blocks.states)
        blocks = {(i and i + count, j): own for (i, j), own in self.blocks.data_terms(self.system.weights).items()}
        for w, own in enumerate(self.blocks.states, 1):
            blocks |= {(w, 0): own.coupling.matrix, (w, w): own.operator}
            blocks |= {(0, w + count): transpose(own.coupling.matrix), (w + count, w + count): transpose(own.operator)}
        return stacked(self.comm, blocks, self._sizes, self._sizes)

    @cached_property
    def _factors(self) -> PETSc.KSP:
        """With definite blocks on the diagonal it needs no pivoting, which would multiply the fill."""
        prior = {(0, 0): scaled(self.system.precision.matrix, 1 / self.system.beta)}
        matrix = summed(self._without_prior, stacked(self.comm, prior, self._sizes, self._sizes))
        options = {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 100,
        }
        if self.system.jacobian.sizes.dimension < 3:
            options["mat_mumps_icntl_7"] = MUMPS_MINIMUM_FILL
        if reduced(self.comm, matrix.getDiagonal().array_r.min(initial=1.0), MPI.MIN) > 0:
            options |= NO_PIVOTING
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        with petsc_options({PREFIX + key: value for key, value in options.items()}, defaults=True):
            ksp.setFromOptions()
            ksp.setUp()
        if reduced(self.comm, int(ksp.getPC().getFailedReason() != 0)):
            raise self.system.stalled()
        return ksp

    def approximate(self, residuals: Parts) -> Parts:
        return self.parts(solve_rows(self._factors, residuals.flat()))

    def first_guess(self, loads: Parts) -> Parts:
        return self.admissible(self.approximate(loads))

    @cached_property
    def row_scales(self) -> Array:
        """One over the size of the terms that cancel in each block of rows, for random data."""
        zero, weights = self.parts(np.zeros((1, sum(self._sizes)))), self.system.weights
        data = np.sqrt(weights) * np.random.default_rng(0).standard_normal((1, len(weights)))
        x = self.first_guess(self.residuals(zero, 0.0, data)[0])
        terms = self.residuals(zero._replace(q=x.q), 0.0, data)[0]
        sizes = np.sqrt(reduced(self.comm, np.array([np.sum(own**2) for own in terms])))
        return Parts(*(np.full(own.shape, 1 / (size or 1.0)) for own, size in zip(zero, sizes, strict=True))).flat()[0]
