"""Newton's method for a state by PETSc's SNES, with our own linear solver as an exact preconditioner."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import SolveError
from ..parallel import Array, largest
from .algebra import Guard, Shell
from .linear import LinearSolver

PREFIX = "state_"
MOST_ITERATIONS = 60
SETTLED = 1e-7  # of the state: the largest correction that a converged iteration may leave


def solved_by_snes(
    comm: MPI.Comm,
    residual: Callable[[Array], Array],
    solver_at: Callable[[Array], LinearSolver],
    guess: Array,
    iterations: int = MOST_ITERATIONS,
) -> Array:
    """The root of the residual, whose Jacobian at any u has the `solver_at` that u. Raises SolveError."""
    # SNES is content when the residual has fallen by a factor, which says little after a wild start.
    for _ in range(iterations):
        u, solver = _snes(comm, residual, solver_at, guess, iterations)
        if not largest(comm, left := residual(u)):
            return u
        guess = u - (correction := (solver or solver_at(u)).solve(left))
        if largest(comm, correction) <= SETTLED * largest(comm, guess):
            return guess
    raise SolveError("Newton's method for the state does not settle")


def _snes(
    comm: MPI.Comm,
    residual: Callable[[Array], Array],
    solver_at: Callable[[Array], LinearSolver],
    guess: Array,
    iterations: int,
) -> tuple[Array, LinearSolver | None]:
    """Its answer, and the solver of its last Jacobian."""
    solver: list[LinearSolver] = []
    guarded = Guard()

    def evaluate(_: PETSc.SNES, u: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = residual(u.array_r)

    def linearise(_: PETSc.SNES, u: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        solver[:] = [solver_at(u.array_r)]

    jacobian = Shell(lambda w: w if guarded.failures else solver[0].apply(w)).matrix(comm, len(guess))
    u, work = jacobian.createVecs()
    u.array_w[:] = guess
    snes = PETSc.SNES().create(comm)
    snes.setOptionsPrefix(PREFIX)
    snes.getKSP().setType("preonly")
    Shell(guarded(lambda load: solver[0].solve(load), np.nan)).precondition(snes.getKSP())
    snes.setTolerances(rtol=1e-11, atol=1e-300, stol=1e-9, max_it=iterations)
    snes.setDivergenceTolerance(-3)  # unlimited
    snes.setFunction(evaluate, work)
    snes.setJacobian(guarded(linearise), jacobian)
    snes.setFromOptions()
    with np.errstate(all="ignore"):
        snes.solve(None, u)
    reason, solution = snes.getConvergedReason(), u.array_r.copy()
    snes.destroy()
    if (failures := guarded.failures) or reason < 0:
        names = {number: name for name, number in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}
        raise SolveError(f"Newton's method for the state failed: {failures[0] if failures else names[reason]}")
    return solution, solver[0] if solver else None
