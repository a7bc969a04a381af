"""Runs on the two test hosts of stack/two-hosts.sh."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from irgnm_hpc.cases.starter import STARTERS

TWO_HOSTS = Path(__file__).resolve().parent.parent / "stack/two-hosts.sh"
SOLVE = ("solve", STARTERS / "diffusion/case.toml", "--set", "output.report=false", "--set", "method.tau=3")

# In the line search of the third step the second host's ranks call for its crash, while the others wait for them.
DOOMED = """
import pathlib, socket, sys, time
from irgnm_hpc import cli
from irgnm_hpc.command import process

process.start_firedrake()
from irgnm_hpc.inversion import driver

descend = driver.descend

def held(*arguments, **options):
    if socket.gethostname() == "second" and len(pathlib.Path("out/history.csv").read_text().splitlines()) > 2:
        pathlib.Path("crash").touch()
        time.sleep(600)
    return descend(*arguments, **options)

driver.descend = held
sys.exit(cli.main())
"""

pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module")
def on_two_hosts(launch):
    stop = pytest.fail if os.environ.get("CI") else pytest.skip
    if not shutil.which("ip", path=f"{os.environ['PATH']}:/usr/sbin:/sbin"):
        stop("iproute2 is missing: run stack/build-stack.sh system ci")
    if os.getuid() or subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        stop("only root can make the test hosts, and not in every container")
    return lambda *words, **options: launch(TWO_HOSTS, *words, **options)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def answer(folder):
    figures = ("newton_steps", "refinements", "state_dofs", "relative_error")
    return {name: summary(folder)[name] for name in figures}


@pytest.fixture(scope="module")
def one_rank_answer(on_two_hosts, command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("one-rank")
    done = command(*SOLVE, "--out", folder)
    assert done.returncode == 0 and answer(folder)["refinements"] > 0, done.stderr
    return pytest.approx(answer(folder), rel=1e-6)


def test_hosts_with_a_warm_and_an_empty_cache_give_the_one_rank_answer(on_two_hosts, one_rank_answer, tmp_path):
    cache = os.environ.get("FIREDRAKE_CACHE_DIR") or Path(sys.prefix, ".cache")
    count_first = 'echo "$(hostname) $(find "$0" -name "*.so" | head -1 | wc -l)" >>kernels; exec "$@"'
    solve = ("sh", "-c", count_first, cache, "irgnm-hpc", *SOLVE, "--out", "out")
    done = on_two_hosts("--unshared", cache, 2, *solve, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert sorted((tmp_path / "kernels").read_text().splitlines()) == 2 * ["first 1"] + 2 * ["second 0"]
    assert summary(tmp_path / "out")["ranks"] == 4 and answer(tmp_path / "out") == one_rank_answer


def test_a_run_whose_host_dies_in_a_step_ends_and_resumes_to_that_answer(on_two_hosts, one_rank_answer, tmp_path):
    (tmp_path / "doomed.py").write_text(DOOMED)
    solve = (*SOLVE, "--out", "out", "--resume")
    crashed = on_two_hosts("--crash-on", "crash", 1, "python", "doomed.py", *solve, cwd=tmp_path)
    assert (tmp_path / "crash").exists() and not (tmp_path / "out/summary.json").exists(), crashed.stderr
    assert crashed.returncode != 0 or Path(sys.prefix, ".irgnm-hpc/host").exists()  # a site's Open MPI 5 gives 0

    done = on_two_hosts(1, "irgnm-hpc", *solve, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [launch["from_step"] for launch in summary(tmp_path / "out")["launches"]] == [0, 2]
    assert answer(tmp_path / "out") == one_rank_answer
