"""Try the user's PETSc options on a tiny system, so that a wrong one is refused before the run."""

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import InputError
from ..linalg.algebra import Shell
from ..linalg.options import quiet_petsc
from ..method.settings import Solver

_ROWS = 20  # on each rank
_OUR_PRECONDITIONER = "is part of the method, and works on no assembled matrix"
_CHOICES = re.compile(r"(ksp|pc|snes|eps|st|linesearch)_type$|mat_solver_type$|mat_ordering_type$")
_PACKAGES = {"cholmod": "suitesparse", "umfpack": "suitesparse", "klu": "suitesparse", "spqr": "suitesparse"}
_BUILT_IN = ("petsc", "bas")
_ONE_RANK_ONLY = ("petsc", "cholmod", "umfpack", "klu", "superlu")


def check_options(comm: MPI.Comm, solver: Solver) -> None:
    """Raise InputError for an option that this PETSc cannot follow, or that would break the method."""
    for key, value in solver.petsc.items():
        if key in ("kkt_pc_type", "state_pc_type") and value != "python":
            raise InputError(
                f"The PETSc option {key} cannot be set: that preconditioner {_OUR_PRECONDITIONER}. "
                "To choose the solver for the PDE, use pde_pc_type."
            )
        if (found := _CHOICES.search(key)) and not _is_known(found[0], str(value)):
            raise InputError(
                f"The PETSc option {key} asks for {value!r}, which this PETSc lacks. "
                "Check the spelling, choose another, or remove the option."
            )
        if re.fullmatch(r"[a-z]+_pc_factor_mat_solver_type", key) and value in _ONE_RANK_ONLY and comm.size > 1:
            raise InputError(f"The PETSc option {key} asks for {value!r}, which runs on one rank only. Use mumps.")
    for prefix, trial in _trials(comm):
        if keys := [key for key in solver.petsc if key.startswith(prefix)]:
            try:
                with quiet_petsc():
                    trial()
            except PETSc.Error as error:
                reason = str(error).strip().rpartition("\n")[2].partition("] ")[2] or f"error {error.ierr}"
                raise InputError(f"PETSc cannot follow the options {', '.join(keys)}: {reason}") from None


def _is_known(kind: str, name: str) -> bool:
    if kind == "mat_solver_type":
        return name in _BUILT_IN or PETSc.Sys.hasExternalPackage(_PACKAGES.get(name, name))
    if kind == "mat_ordering_type":
        return name in vars(PETSc.Mat.OrderingType).values()
    if kind in ("eps_type", "st_type"):
        from slepc4py import SLEPc

        makers = {"eps_type": SLEPc.EPS, "st_type": SLEPc.ST}
    else:
        makers = {"ksp_type": PETSc.KSP, "pc_type": PETSc.PC, "snes_type": PETSc.SNES}
    handle = makers.get(kind, PETSc.SNES)().create(PETSc.COMM_SELF)
    try:
        with quiet_petsc():
            (handle.getLineSearch() if kind == "linesearch_type" else handle).setType(name)
    except PETSc.Error:
        return False
    return True


def _trials(comm: MPI.Comm) -> Iterator[tuple[str, Callable[[], None]]]:
    for prefix in ("pde_", "enriched_", "check_", "penalty_"):
        yield prefix, partial(_read_options, PETSc.KSP, comm, prefix)
    yield "state_", partial(_read_options, PETSc.SNES, comm, "state_")
    yield "kkt_", partial(_try_kkt, comm)


def _read_options(kind: type, comm: MPI.Comm, prefix: str) -> None:
    handle = kind().create(comm)
    handle.setOptionsPrefix(prefix)
    handle.setFromOptions()


def _try_kkt(comm: MPI.Comm) -> None:
    """As in a step: a positive system, nearly inverted by its preconditioner, with the error in the energy norm."""
    diagonal = np.linspace(1, 4, _ROWS)
    matrix = Shell(lambda values: diagonal * values).matrix(comm, _ROWS)
    solution, load = matrix.createVecs()
    load.set(1)
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix("kkt_")
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    Shell(lambda values: values).precondition(ksp)
    ksp.setFromOptions()
    ksp.monitorCancel()
    ksp.solve(load, solution)
    if comm.allreduce(np.abs(diagonal * solution.array_r - 1).max(), MPI.MAX) > 0.1:
        raise InputError(
            "With the PETSc options that start with kkt_, not even a small test system is solved to one digit, so "
            "the steps would be wrong. Tighten the tolerances, allow more iterations, or remove those options."
        )
