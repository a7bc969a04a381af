"""What we assume of Firedrake's insides, and what happens where it does not hold."""

import ast
import configparser
from importlib import metadata
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from judge import also_on_ranks
from mpi4py import MPI

import irgnm_hpc
from irgnm_hpc import cli, internals, version

PACKAGE = Path(irgnm_hpc.__file__).parent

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
    "command": "from irgnm_hpc.command import process; process.start_firedrake()",
}


@pytest.mark.parametrize("start", STARTS)
def test_ranks_run_the_right_kernels_and_exit_though_another_job_fills_the_cache(launch, tmp_path, start):
    without_hook = "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'ImportHook' not in repr(f)]\n"
    script = without_hook + RACE.format(start=STARTS[start])  # as for a user who does without ./run
    variables = {"PYOP2_CACHE_DIR": tmp_path, "PYOP2_CFLAGS": None}
    done = launch("python", "-c", script, ranks=2, env=variables, timeout=120)
    assert done.returncode == 0, done.stderr


def test_no_other_module_imports_the_insides():
    def imported(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module

    private = {
        path.name
        for path in PACKAGE.rglob("*.py")
        for name in imported(path)
        if name.startswith(("firedrake.", "pyop2", "tsfc", "loopy")) and name != "firedrake.petsc"
    }
    assert private == {"internals.py"}


def test_this_pyop2_is_adapted():
    assert all(internals.ADAPTED.values())


@pytest.mark.parametrize("change", ["signature", "name", "helper"])
def test_a_changed_make_so_is_left_as_it_is(monkeypatch, change):
    def another(compiler, code, extension, comm, filename=None): ...

    if change == "signature":
        monkeypatch.setattr(internals.compilation, "make_so", another)
    else:
        monkeypatch.delattr(
            *((internals.compilation, "make_so") if change == "name" else (internals.mpi, "safe_noncollective"))
        )
    before = vars(internals.compilation).copy()
    assert not internals.adapt("make_so", ["compiler", "code", "extension", "comm"], internals._looking_by_node)
    assert vars(internals.compilation) == before


@also_on_ranks
def test_a_plex_from_spread_arrays_and_sums_over_ghosts(ranks):
    comm, corners = MPI.COMM_WORLD, np.array([[0.0, 0], [2, 0], [2, 1], [0, 1]])
    own = (np.array_split(whole, comm.size)[comm.rank] for whole in (np.array([[0, 1, 2], [0, 2, 3]]), corners))
    mesh = fd.Mesh(internals.plex_from_cells(comm, *own))
    assert fd.assemble(1 * fd.ds(mesh)) == pytest.approx(6)
    space = fd.FunctionSpace(mesh, "CG", 1)
    cells_at = fd.Function(space)
    shares = np.bincount(space.cell_node_map().values.ravel(), minlength=space.node_set.total_size)
    internals.add_over_ranks(cells_at.dat, shares)
    assert sorted(np.concatenate(comm.allgather(cells_at.dat.data_ro))) == [1, 1, 2, 2]


def test_another_series_is_refused_at_once(monkeypatch, capsys):
    setup = configparser.ConfigParser(interpolation=None)
    setup.read(PACKAGE.parent / "setup.cfg")
    assert f"firedrake=={version.FIREDRAKE_SERIES}.*" in setup["options"]["install_requires"].split()

    monkeypatch.setattr(metadata, "version", lambda name: "2026.4.1")
    version.require_tested_firedrake.cache_clear()
    with pytest.raises(irgnm_hpc.InputError, match="needs Firedrake 2026.10, and this is 2026.4.1"):
        _ = irgnm_hpc.solve
    assert cli.main(["check", "case.toml"]) == cli.BAD_INPUT
    assert "needs Firedrake 2026.10" in capsys.readouterr().err
