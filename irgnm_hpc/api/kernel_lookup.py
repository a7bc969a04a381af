"""The ranks of a node get one answer to whether a kernel is in the compiler cache.

PyOP2 lets each rank look for itself, and those that find nothing then compile collectively. They disagree if another
job stores the kernel meanwhile, or if nodes have their own caches. A rank then waits for ever for a broadcast, or takes
the one that was meant for the kernel before, runs that kernel, and stores it under the wrong name.
"""

import sys
from functools import wraps
from pathlib import Path
from typing import Any


def look_up_kernels_by_node() -> None:
    """Adapt PyOP2, once it is imported. A version that lacks these parts is left as it is."""
    compilation: Any = sys.modules.get("pyop2.compilation")
    make_so: Any = getattr(compilation, "make_so", None)
    if make_so is None or hasattr(make_so, "by_node") or not hasattr(compilation.mpi, "safe_noncollective"):
        return
    from mpi4py import MPI
    from pyop2 import mpi

    @wraps(make_so)
    def make_by_node(compiler: Any, code: str, extension: str, comm: MPI.Comm) -> Path:
        if comm.size == 1:
            return make_so(compiler, code, extension, comm)
        ranks = mpi.internal_comm(comm, compiler)
        node = mpi.compilation_comm(ranks, compiler)
        try:
            made = mpi.safe_noncollective(node, lambda: make_so(compiler, code, extension, MPI.COMM_SELF), root=0)
        except Exception as error:  # a caller who does without the kernel must do so on every node
            made = error
        if (failed := ranks.allreduce(ranks.rank if isinstance(made, Exception) else -1, op=MPI.MAX)) >= 0:
            raise ranks.bcast(made, root=failed)
        return made

    make_by_node.by_node = True  # type: ignore[attr-defined]
    compilation.make_so = make_by_node
