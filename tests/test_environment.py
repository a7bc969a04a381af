"""What a command finds under ./run on the real stack, and tests/all."""

import shutil
import sys
from pathlib import Path

import pytest
from checkouts import CHECKOUT, copy_checkout


@pytest.mark.parametrize(
    "words",
    [
        ["irgnm-hpc"],
        ["mpiexec", "-n", "2", "irgnm-hpc"],
        ["python", "-c", "import irgnm_hpc.cli; irgnm_hpc.cli.main()"],
    ],
)
def test_each_checkout_runs_its_own_code(tmp_path, launch, words):
    checkout, stray = copy_checkout(tmp_path / "my checkout"), copy_checkout(tmp_path / "stray")
    (tmp_path / "link").symlink_to(checkout / "run")
    result = launch(tmp_path / "link", *words, cwd=stray)
    assert set(result.stdout.splitlines()) == {str(checkout / "irgnm_hpc/cli.py")}, result.stderr


def test_mpi_io_survives_the_end_of_another_lone_process(launch, tmp_path):
    script = """if True:
        import os, subprocess, sys
        from mpi4py import MPI
        subprocess.run([sys.executable, "-c", "from mpi4py import MPI"], env=os.environ, check=True)
        MPI.File.Open(MPI.COMM_WORLD, "file", MPI.MODE_CREATE | MPI.MODE_WRONLY).Close()"""
    result = launch("python", "-c", script, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    "job",
    [{"OMPI_COMM_WORLD_SIZE": 8, "OMPI_COMM_WORLD_LOCAL_SIZE": 4}, {"SLURM_STEP_ID": 0}, {"OMPI_MCA_btl": "self,tcp"}],
)
def test_jobs_that_may_span_nodes_keep_their_network(launch, job):
    script = "import mpi4py, os; mpi4py.rc.initialize = False; import mpi4py.MPI; os.system('echo $OMPI_MCA_pml')"
    assert launch("python", "-c", script, env=job | {"OMPI_MCA_pml": None}).stdout == "\n"


@pytest.mark.parametrize("module", ["mpi4py.MPI", "petsc4py.PETSc", "firedrake"])
def test_a_lone_process_starts_no_daemon_and_seeks_no_network_whichever_library_starts_mpi(launch, module):
    script = f"import {module}, mpi4py.MPI; print(mpi4py.MPI.get_vendor()[1][0], open('/proc/self/maps').read())"
    version, mapped = launch("python", "-c", script).stdout.split(maxsplit=1)
    if version == "4":
        assert "mca_pmix_isolated" in mapped
    else:  # it has no daemon, and would leave this segment behind
        assert "libuct_ib" not in mapped and "sm_segment" not in mapped


def test_the_stack_has_the_fast_solver_on_one_thread_and_gmsh(launch):
    if Path(sys.prefix, ".irgnm-hpc/host").exists():
        pytest.skip("this Firedrake is the user's own")
    script = """if True:
        import os, scipy.sparse, sksparse.cholmod, gmsh
        dense = scipy.sparse.csc_matrix(1 + scipy.sparse.eye(300).toarray())
        factor = sksparse.cholmod.cholesky(dense, mode="supernodal")
        gmsh.initialize()
        print(round(factor.det()), len(os.listdir("/proc/self/task")), "openblas" in open("/proc/self/maps").read())"""
    result = launch("python", "-c", script)
    assert result.stdout == "301 1 True\n", result.stderr


def test_every_run_cuts_a_mesh_alike(launch):
    script = """if True:
        import firedrake as fd
        mesh = fd.UnitSquareMesh(100, 100, distribution_parameters={"partitioner_type": "ptscotch"})
        sums = mesh.comm.gather(mesh.coordinates.dat.data_ro.sum())
        print(*sums or (), end="")"""
    (cut,) = {launch("python", "-c", script, ranks=2).stdout for _ in range(4)}
    assert len(cut.split()) == 2


def test_all_reports_a_failure_on_one_rank_instead_of_hanging(tmp_path, launch):
    checkout = copy_checkout(tmp_path / "my checkout")
    (checkout / "tests").mkdir()
    for name in ("all", "conftest.py"):
        shutil.copy(CHECKOUT / "tests" / name, checkout / "tests")
    (checkout / "tests/test_sample.py").write_text("""if True:
        import pytest

        def test_serial():
            pass

        @pytest.mark.mpi
        def test_parallel(shared_tmp_path, launch):
            from mpi4py import MPI
            assert len(set(MPI.COMM_WORLD.allgather(shared_tmp_path))) == 1
            assert MPI.COMM_WORLD.rank != 2, "the third rank objects"
            if MPI.COMM_WORLD.rank == 0:
                child = launch("python", "-c", "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 2", ranks=2)
                assert child.returncode == 0, child.stderr
            MPI.COMM_WORLD.barrier()
    """)
    result = launch("../run", "tests/all", "-n0", cwd=checkout / "stack", env={"TMPDIR": tmp_path})
    assert result.returncode == 1
    assert result.stdout.count("1 passed") == 2, result.stdout + result.stderr
    assert result.stdout.endswith("FAILED: 3 ranks\n")
    assert "FAILED on rank 2 of 3" in result.stderr and "the third rank objects" in result.stderr
