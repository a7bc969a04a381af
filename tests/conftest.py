"""Fixtures for all tests, and what keeps a run on several ranks from hanging."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# What MPI leaves in the environment of a rank. A process that inherits it takes itself for part of that job.
JOB_VARIABLES = (
    *("PMIX_", "PMI_", "ORTE_", "OPAL_MCA_", "HFI_NO_BACKTRACE", "IPATH_NO_BACKTRACE"),
    *("OMPI_COMM_WORLD_", "OMPI_UNIVERSE_", "OMPI_APP_", "OMPI_NUM_APP", "OMPI_FIRST_RANKS", "OMPI_FILE_LOCATION"),
    *("OMPI_COMMAND", "OMPI_ARGV", "OMPI_MCA_orte_", "OMPI_MCA_pmix", "OMPI_MCA_initial_wdir", "OMPI_MCA_shmem_"),
    *("OMPI_MCA_ess_base_", "OMPI_MCA_ess=", "OMPI_MCA_mpi_oversubscribe"),
)

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


def _outside_job():
    kept = {name: value for name, value in os.environ.items() if not f"{name}=".startswith(JOB_VARIABLES)}
    # Tests run side by side on few cores, where ranks that spin or are pinned would starve each other.
    return {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"} | kept


def _world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _stop(process):
    """End a process and all that it started. mpiexec needs SIGTERM first, to end its ranks."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=5)
    return "", ""


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other people's data, which the repository does not hold."""
    if not (folder := os.environ.get("IRGNM_REFERENCE_DATA")):
        pytest.skip("set IRGNM_REFERENCE_DATA to the folder of reference data")
    return _required(Path(folder).absolute())


@pytest.fixture(scope="session")
def reference_cases(reference_data):
    """The case files for the reference data."""
    return _required(reference_data.parent / "cases")


def _required(folder):
    if not folder.is_dir():
        pytest.fail(f"{folder} is missing: correct IRGNM_REFERENCE_DATA, or unset it")
    return folder


@pytest.fixture
def clean_environment():
    """Environment variables with which a child process can start an MPI job of its own."""
    return _outside_job()


@pytest.fixture(scope="session")
def launch():
    """launch(PROGRAM, *ARGS, ranks=1, timeout=300, cwd=None, env=None, input=None) -> CompletedProcess, with text.

    `env` adds to the clean environment, and a value of None removes a variable.
    """

    def run(*arguments, ranks=1, timeout=300, cwd=None, env=None, input=None):
        words = [str(word) for word in (["mpiexec", "-n", ranks] if ranks > 1 else []) + list(arguments)]
        variables = {name: str(value) for name, value in (_outside_job() | (env or {})).items() if value is not None}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = subprocess.Popen(words, cwd=cwd, env=variables, text=True, start_new_session=True, **pipes)
        try:
            stdout, stderr = process.communicate(input, timeout=timeout)
        except subprocess.TimeoutExpired:
            pytest.fail(f"{' '.join(words)} did not end in {timeout} s:\n" + "\n".join(_stop(process)))
        except BaseException:
            _stop(process)
            raise
        return subprocess.CompletedProcess(words, process.returncode, stdout, stderr)

    return run


@pytest.fixture(scope="session")
def command(launch):
    """command(*ARGS, ranks=1, ...) runs irgnm-hpc, with the options of `launch`."""
    return lambda *arguments, **options: launch("irgnm-hpc", *arguments, **options)


@pytest.fixture
def shared_tmp_path():
    """An empty folder that is the same on all ranks."""
    world = _world()
    folder = Path(world.bcast(tempfile.mkdtemp(prefix="irgnm-test-") if world.rank == 0 else None))
    yield folder
    world.barrier()
    if world.rank == 0:
        shutil.rmtree(folder, ignore_errors=True)


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests that are marked long")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """pytest-mpi would list every serial test as skipped."""

    def wanted(item):
        marks = {mark.name for mark in item.iter_markers()}
        if "long" in marks and not config.getoption("--long"):
            return False
        return not config.getoption("--only-mpi") or (
            "mpi" in marks and not ("two_ranks" in marks and _world().size > 2)
        )

    config.hook.pytest_deselected(items=[item for item in items if not wanted(item)])
    items[:] = filter(wanted, items)


def _abort_on_failure(report):
    """The other ranks may be waiting for this one, so report here and end them all."""
    if report.failed and "mpi4py.MPI" in sys.modules and _world().size > 1:
        details = "\n".join([report.longreprtext, report.capstdout, report.capstderr])
        print(f"\nFAILED on rank {_world().rank} of {_world().size}: {report.nodeid}\n{details}", file=sys.stderr)
        sys.stderr.flush()
        _world().Abort(1)


def pytest_runtest_logreport(report):
    _abort_on_failure(report)


def pytest_collectreport(report):
    _abort_on_failure(report)
