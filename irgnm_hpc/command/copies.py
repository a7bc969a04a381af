"""Tasks that a launcher started as one job, but that MPI has left unrelated: each takes itself for the only rank."""

import os
import time

from ..errors import InputError

# A launcher's name, and its variables for the number of tasks and for this one's. The first that is set is the
# innermost, since mpiexec may run within a step of srun.
_LAUNCHERS = (
    ("mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("mpiexec or srun", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_SECONDS_TO_SPEAK = 3


def require_one_job() -> None:
    """The first task raises an InputError, and the others leave without repeating it."""
    launcher, size, rank = next((own for own in _LAUNCHERS if own[1] in os.environ), _LAUNCHERS[-1])
    tasks = os.environ.get(size, "1")
    in_terminal = launcher == "srun" and "SLURM_PTY_PORT" in os.environ  # srun --pty: only the first task has a shell
    if tasks == "1" or in_terminal:
        return
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1:
        return
    if os.environ.get(rank, "0") != "0":
        time.sleep(_SECONDS_TO_SPEAK)  # the launcher may end all tasks when the first one fails
        raise SystemExit(2)
    raise InputError(
        f"{launcher} started {tasks} tasks, but each is an MPI job of its own, since the launcher and this MPI have no "
        "process-management interface (PMI) in common. Use this MPI's own mpiexec, or srun --mpi=pmix; srun --mpi=list "
        "shows what your SLURM has. If the tasks are meant to be separate runs, start each with mpiexec -n 1."
    )
