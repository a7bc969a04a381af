"""A compiler cache that changes while the ranks look into it."""

import pytest

# Each rank in turn is so late that another job, played by itself, has stored the kernel by the time that it looks.
# Left to itself, PyOP2 then runs kernel 1 for kernel 2, and in the end one rank waits while the other tries to exit.
RACE = """
import time
from mpi4py import MPI
{start}
from pyop2 import compilation

world, check = MPI.COMM_WORLD, compilation.check_source_hashes

def kernel(number, comm=world, late_rank=None):
    def delay(*arguments):
        check(*arguments)
        if world.rank == late_rank:
            time.sleep(0.2)
            kernel(number, MPI.COMM_SELF)

    compilation.check_source_hashes = delay
    return compilation.load(f"int number(void) {{{{ return {{number}}; }}}}", "c", comm=comm).number()

assert [kernel(0), kernel(1, late_rank=1), kernel(2), kernel(3, late_rank=0)] == [0, 1, 2, 3]
"""

STARTS = {
    "script": "from irgnm_hpc import solve",
    "command": "from irgnm_hpc.api import process; process.start_firedrake()",
}


@pytest.mark.parametrize("start", STARTS)
def test_ranks_run_the_right_kernels_and_exit_though_another_job_fills_the_cache(launch, tmp_path, start):
    without_hook = "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'ImportHook' not in repr(f)]\n"
    script = without_hook + RACE.format(start=STARTS[start])  # as for a user who does without ./run
    variables = {"PYOP2_CACHE_DIR": tmp_path, "PYOP2_CFLAGS": None}
    done = launch("python", "-c", script, ranks=2, env=variables, timeout=120)
    assert done.returncode == 0, done.stderr
