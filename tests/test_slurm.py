"""The job scripts under a real SLURM, which runs on loopback in a scratch folder."""

import contextlib
import csv
import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parent.parent
PROGRAMS = ("mungekey", "munged", "slurmctld", "slurmd", "sbatch", "squeue", "scontrol", "scancel")
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")
INHERITED = (
    "HOME",
    "PATH",
    "LANG",
    "LD_LIBRARY_PATH",
    "VIRTUAL_ENV",
    "XDG_",
    "IRGNM_PYTHON",
    "FIREDRAKE_",
    "OPENBLAS_",
)
SHORT = ("--set", "output.report=false", "--set")  # followed by a tau, which sets the number of steps
AWKWARD = "a b $(touch evaluated) 'c'"

# Holds the solve in its second Newton step, once, so that the signal arrives mid-run however fast the machine is.
GATE = """
import os, pathlib, sys, time
from irgnm_hpc import cli
from irgnm_hpc.api import process
from irgnm_hpc.results import interrupts

process.start_firedrake()
from irgnm_hpc.api.solving import Launch

folder = pathlib.Path(sys.argv[sys.argv.index("--out") + 1])
why_stop = Launch.why_stop

def held(self):
    history = folder / "history.csv"
    if history.exists() and len(history.read_text().splitlines()) > 1 and "SLURM_RESTART_COUNT" not in os.environ:
        folder.with_name("held").touch()
        while not interrupts.received():
            time.sleep(0.05)
    return why_stop(self)

Launch.why_stop = held
sys.exit(cli.main())
"""

# Ends the daemons and jobs when its input closes, so even if pytest is killed. A job leaves its parent, but like the
# daemons it has this cluster's own configuration in its environment.
REAPER = """
import contextlib, os, pathlib, shutil, signal, sys, time
sys.stdin.read()
mark, found = f"SLURM_CONF={sys.argv[1]}/slurm.conf".encode(), True
while found:
    found = False
    for process in pathlib.Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if mark in (process / "environ").read_bytes().split(bytes(1)):
                os.kill(int(process.name), signal.SIGKILL)
                found = True
    time.sleep(0.1)
shutil.rmtree(sys.argv[1])
"""


def free_ports(count):
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


class Cluster:
    def __init__(self, folder):
        self.folder, self.daemons = folder, []
        reaper = [sys.executable, "-c", REAPER, folder]
        self.reaper = subprocess.Popen(reaper, stdin=subprocess.PIPE, start_new_session=True)
        # Nothing else is inherited: on a real cluster, SLURM's and MPI's variables would lead away from this one.
        self.environment = {name: value for name, value in os.environ.items() if name.startswith(INHERITED)} | {
            "PATH": f"{os.environ['PATH']}:/usr/sbin",
            "SLURM_CONF": str(folder / "slurm.conf"),
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "OMPI_MCA_hwloc_base_binding_policy": "none",
            "OMPI_MCA_oob_tcp_if_include": "lo",
            "OMPI_MCA_btl_tcp_if_include": "lo",
        }

    def start(self):
        for name in ("state", "spool", "munge"):
            (self.folder / name).mkdir()
        text = (CHECKOUT / "stack/slurm.conf.in").read_text()
        values = {"DIR": self.folder, "HOST": socket.gethostname().split(".")[0], "USER": getpass.getuser()}
        for name, value in (values | dict(zip(("CONTROLLER_PORT", "NODE_PORT"), free_ports(2), strict=True))).items():
            text = text.replace(f"@{name}@", str(value))
        (self.folder / "slurm.conf").write_text(text)

        munge = self.folder / "munge"
        self.call("mungekey", "-c", "-k", munge / "key")
        files = [f"--{name}-file={munge / name}" for name in ("key", "pid", "log", "seed")]
        self.daemon("munged", "--foreground", "--force", "--origin=127.0.0.1", f"--socket={munge / 'socket'}", *files)
        self.wait_until((munge / "socket").exists)
        self.daemon("slurmctld", "-D")
        self.daemon("slurmd", "-D")
        self.wait_until(lambda: "State=IDLE " in self.call("scontrol", "show", "node", check=False))

    def daemon(self, *words):
        with (self.folder / f"{words[0]}.out").open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self.daemons.append(subprocess.Popen(words, env=self.environment, cwd=self.folder, **streams))

    def stop(self):
        self.reaper.communicate(timeout=120)
        for daemon in self.daemons:
            daemon.wait(60)

    def call(self, *words, check=True, cwd=None, env=None):
        options = {"env": self.environment | (env or {}), "cwd": cwd, "stdin": subprocess.DEVNULL, "timeout": 300}
        done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
        assert not (check and done.returncode), done.stderr
        return done.stdout

    def wait_until(self, condition):
        deadline = time.monotonic() + 600
        while not (value := condition()):
            alive = all(daemon.poll() is None for daemon in self.daemons)
            assert alive and time.monotonic() < deadline, [log.read_text()[-2000:] for log in self.folder.glob("*.out")]
            time.sleep(0.25)
        return value

    def states(self, job):
        """Of the job, or of each task of an array."""
        return self.call("squeue", "-h", "--array", "--states=all", "-j", job, "-o", "%T").split()

    def ended(self, job):
        states = self.states(job)
        return states if all(state in ENDED for state in states) else None

    def finish(self, job):
        return self.wait_until(lambda: self.ended(job))


pytestmark = pytest.mark.timeout(1800)


@pytest.fixture(scope="module")
def cluster():
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")]:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"SLURM is missing ({', '.join(missing)}): run stack/build-stack.sh system ci")
    # Not under pytest's folder, since a socket's path must be short.
    own = Cluster(Path(tempfile.mkdtemp(prefix="irgnm-slurm-", dir="/tmp")))
    try:
        own.start()
        yield own
    finally:
        own.stop()


@pytest.fixture
def work(cluster, tmp_path):
    """A folder with an awkward name, which holds the example and a copy of jobs/ and ./run."""
    folder = tmp_path / AWKWARD
    shutil.copytree(CHECKOUT / "jobs", folder / "jobs")
    (folder / "run").symlink_to(CHECKOUT / "run")
    for name in ("case.toml", "data.csv"):
        shutil.copy(CHECKOUT / "drivers/poisson" / name, folder)
    yield folder
    cluster.call("scancel", "--user", getpass.getuser())
    assert not list(tmp_path.rglob("evaluated"))


def submit(cluster, work, *words, **options):
    return cluster.call(work / "jobs/submit", "--parsable", *words, cwd=work, **options).strip()


def logs(work):
    return "\n".join(log.read_text() for log in sorted(work.glob("slurm-*.out")))


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_signalled_job_requeues_itself_and_finishes(cluster, work):
    (work / "gate.py").write_text(GATE)
    # Called as: gated -n 2 irgnm-hpc solve ...
    (work / "gated").write_text('exec mpiexec "$1" "$2" python gate.py "${@:4}"\n')
    (work / "site").write_text("job_launcher=(bash gated)\n")
    job = submit(cluster, work, "solve", "case.toml", "my results", *SHORT, "method.tau=12", env={"IRGNM_SITE": "site"})
    cluster.wait_until(lambda: (work / "held").exists() or cluster.ended(job))
    assert (work / "held").exists(), logs(work)
    cluster.call("scancel", "--batch", "--signal=USR1", job)

    assert cluster.finish(job) == ["COMPLETED"], logs(work)
    assert "Restarts=1 " in cluster.call("scontrol", "show", "job", job)
    result = summary(work / "my results")
    first, second = result["launches"]
    assert (result["status"], first["ranks"], second["ranks"], str(second["job"])) == ("converged", 2, 2, job)
    assert first["from_step"] == 0 < second["from_step"] < result["newton_steps"]
    assert "Requeueing job" in logs(work) and "Going on from step" in logs(work)


def test_an_array_solves_each_file_and_a_bad_one_fails_alone(cluster, work):
    lines = (work / "data.csv").read_text().splitlines(keepends=True)
    tables = {"day 1.csv": lines[:-6], "bad.csv": ["no table"], "$(touch evaluated).csv": lines[:-16]}
    for name, kept in tables.items():
        (work / name).write_text("".join(kept))
    job = submit(cluster, work, "array", "case.toml", "my days", *tables, "--", *SHORT, "method.tau=40")

    assert sorted(cluster.finish(job)) == ["COMPLETED", "COMPLETED", "FAILED"], logs(work)
    results = [summary(work / "my days" / name) for name in ("day 1", "$(touch evaluated)")]
    assert [(result["ranks"], result["readings"]) for result in results] == [(2, 190), (2, 180)]
    assert "ExitCode=2:0" in cluster.call("scontrol", "show", "job", f"{job}_2")


def test_scaling_under_plain_sbatch_and_srun_ends_in_a_table_and_a_plot(cluster, work, tmp_path):
    (work / "site").write_text("job_launcher=(srun --mpi=pmix)\n")
    study = (work / "jobs/scaling.sbatch", work / "case.toml", work / "my study", "--cells=8", "--repeats=1")
    options = {"cwd": work, "env": {"IRGNM_SITE": "site"}}
    job = cluster.call("sbatch", "--parsable", "--ntasks=2", *study, **options).strip()

    assert cluster.finish(job) == ["COMPLETED"], logs(work)
    rows = list(csv.DictReader((work / "my study/scaling.csv").read_text().splitlines()))
    # P2 on n x n cells has (2n + 1)^2 unknowns, and 11 is the whole number nearest to 8 sqrt(2).
    sizes = [("strong", 1, 17**2), ("strong", 2, 17**2), ("weak", 1, 17**2), ("weak", 2, 23**2)]
    assert [(row["kind"], int(row["ranks"]), int(row["state_dofs"])) for row in rows] == sizes
    assert all(0 < float(row["work_seconds"]) < float(row["seconds"]) for row in rows)
    assert (work / "my study/scaling.png").read_bytes().startswith(b"\x89PNG")


def test_the_time_limit_requeues_one_task_of_an_array_and_no_other(cluster, work):
    # A stand-in for the solve of the last task, which never ends unless it is asked to.
    (work / "endless").write_text(
        'echo "$SLURM_ARRAY_TASK_ID" >>starts\n'
        "[[ $SLURM_ARRAY_TASK_ID = 2 && -z $SLURM_RESTART_COUNT ]] || exit 0\n"
        'trap "exit 75" USR1; while sleep 0.1; do :; done\n'
    )
    (work / "site").write_text("job_launcher=(bash endless)\n")
    shutil.copy(work / "data.csv", work / "more.csv")
    words = ("--time=1", "--ntasks=1", "array", "case.toml", "out", "data.csv", "more.csv")
    job = submit(cluster, work, *words, env={"IRGNM_SITE": "site"})

    assert cluster.finish(job) == ["COMPLETED", "COMPLETED"], logs(work)
    assert sorted((work / "starts").read_text().split()) == ["1", "2", "2"]
