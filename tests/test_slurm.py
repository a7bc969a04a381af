"""The job scripts under a real SLURM, which runs on loopback in a scratch folder."""

import contextlib
import csv
import getpass
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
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
    "IRGNM_STACK",
    "FIREDRAKE_",
    "OPENBLAS_",
)
SHORT = ("--set", "output.report=false", "--set")  # followed by a tau, which sets the number of steps
AWKWARD = "a b $(touch evaluated) 'c'"
SOLVE, SITE = ("solve", "case.toml", "out"), {"IRGNM_SITE": "site"}

# A stand-in for a solve whose first start never ends unless it is asked to.
ENDLESS = """
trap 'exit 75' USR1
echo "${SLURM_RESTART_COUNT:-0}" >>starts
[ -n "$SLURM_RESTART_COUNT" ] || while sleep 0.5; do :; done
"""

# Holds the solve in its second Newton step, once, so that the signal arrives mid-run however fast the machine is.
GATE = """
import os, pathlib, sys, time
from irgnm_hpc import cli
from irgnm_hpc.command import process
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
            "PRTE_MCA_hwloc_default_binding_policy": "none",
        }

    def start(self):
        for name in ("state", "spool", "munge"):
            (self.folder / name).mkdir()
        text = (CHECKOUT / "stack/slurm.conf.in").read_text()
        values = {"DIR": self.folder, "HOST": socket.gethostname().split(".")[0], "USER": getpass.getuser()}
        ports = re.findall(r"@(\w+_PORT)@", text)
        for name, value in (values | dict(zip(ports, free_ports(len(ports)), strict=True))).items():
            text = text.replace(f"@{name}@", str(value))
        (self.folder / "slurm.conf").write_text(text)

        munge = self.folder / "munge"
        self.call("mungekey", "-c", "-k", munge / "key")
        files = [f"--{name}-file={munge / name}" for name in ("key", "pid", "log", "seed")]
        self.daemon("munged", "--foreground", "--force", "--origin=127.0.0.1", f"--socket={munge / 'socket'}", *files)
        self.wait_until((munge / "socket").exists)
        self.daemon("slurmctld", "-D")
        nodes = re.findall(r"^NodeName=(\w+)", text, re.MULTILINE)
        for node in nodes:
            self.daemon("slurmd", "-D", "-N", node)
        self.wait_until(lambda: self.call("scontrol", "show", "node", check=False).count("State=IDLE ") == len(nodes))

    def daemon(self, *words):
        with (self.folder / f"{words[0]}.out").open("a") as log:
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


def with_stand_in(folder, solve, settings=""):
    """Fills a folder with jobs/, a site file, and a script that takes the place of the launcher and the solve."""
    shutil.copytree(CHECKOUT / "jobs", folder / "jobs", dirs_exist_ok=True)
    (folder / "run").unlink(missing_ok=True)
    (folder / "run").write_text('#!/usr/bin/env bash\nSET_BY_RUN=yes exec "$@"\n')
    (folder / "run").chmod(0o755)
    for name in ("case.toml", "data.csv", "more.csv"):
        (folder / name).touch()
    (folder / "solve").write_text(solve)
    (folder / "site").write_text(f"job_launcher=(bash solve)\n{settings}\n")
    return folder


@pytest.fixture(scope="module")
def slow_jobs(cluster, tmp_path_factory):
    """The folder and number of each job that waits for a time limit or a requeue. They wait during the other tests."""
    jobs = {}

    def start(name, *words, solve=ENDLESS, settings="", **variables):
        folder = with_stand_in(tmp_path_factory.mktemp("slow"), solve, settings)
        options = ("--partition=spare", "--time=1", "--ntasks=1", *words)
        script = () if "array" in words else SOLVE
        jobs[name] = folder, submit(cluster, folder, *options, *script, env=SITE | variables)

    def failing_squeue(times):
        """Settings with which the job's squeue fails, as it does when the controller is busy."""
        folder = tmp_path_factory.mktemp("bin")
        fail = f'echo >>asked; [ "$(wc -l <asked)" -gt {times} ] || exit 1'
        (folder / "squeue").write_text(f'#!/bin/sh\n{fail}\nexec {shutil.which("squeue")} "$@"\n')
        (folder / "squeue").chmod(0o755)
        return f"PATH={shlex.quote(str(folder))}:$PATH"

    last_task_only = f"[ $SLURM_ARRAY_TASK_ID = 2 ] || {{ echo 0 >>starts; exit; }}\n{ENDLESS}"
    start("array", "array", "case.toml", "out", "data.csv", "more.csv", solve=last_task_only)
    # These two do without SLURM's own warning, which is all that the third has.
    start("filtered squeue", "--signal=B:CONT", SQUEUE_PARTITION="local", SQUEUE_STATES="PENDING")
    start("busy squeue", "--signal=B:CONT", settings=failing_squeue(2))
    start("dead squeue", settings=failing_squeue(1000))
    start("extended", solve=ENDLESS.replace("while", "while ((SECONDS < 35)) &&"))
    start("dead rank", "--ntasks=2", "--time=0", solve="exec srun bash -c '((SLURM_PROCID)) && kill -9 $$; sleep 900'")
    start("lost node", "--partition=frail", "--time=0")

    for name in ("extended", "lost node"):
        cluster.wait_until((jobs[name][0] / "starts").exists)
    time.sleep(0.5)  # by when it has read its first limit
    cluster.call("scontrol", "update", f"JobId={jobs['extended'][1]}", "TimeLimit=60")
    cluster.call("scontrol", "update", "NodeName=frail", "State=DOWN", "Reason=test")
    cluster.call("scontrol", "update", "NodeName=frail", "State=RESUME", check=False)  # it may be back by itself
    cluster.wait_until(lambda: "State=DOWN" not in cluster.call("scontrol", "show", "node", "frail"))
    return jobs


@pytest.fixture
def work(cluster, slow_jobs, tmp_path):
    """A folder with an awkward name, which holds the example and a copy of jobs/ and ./run."""
    folder = tmp_path / AWKWARD
    shutil.copytree(CHECKOUT / "jobs", folder / "jobs")
    (folder / "run").symlink_to(CHECKOUT / "run")
    for name in ("case.toml", "data.csv"):
        shutil.copy(CHECKOUT / "drivers/poisson" / name, folder)
    yield folder
    for partition in ("local", "wide", "threaded"):
        cluster.call("scancel", f"--partition={partition}")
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
    job = submit(cluster, work, "solve", "case.toml", "my results", *SHORT, "method.tau=12", env=SITE)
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
    options = {"cwd": work, "env": SITE}
    job = cluster.call("sbatch", "--parsable", "--ntasks=2", *study, **options).strip()

    assert cluster.finish(job) == ["COMPLETED"], logs(work)
    rows = list(csv.DictReader((work / "my study/scaling.csv").read_text().splitlines()))
    # P2 on n x n cells has (2n + 1)^2 unknowns, and 11 is the whole number nearest to 8 sqrt(2).
    sizes = [("strong", 1, 17**2), ("strong", 2, 17**2), ("weak", 1, 17**2), ("weak", 2, 23**2)]
    assert [(row["kind"], int(row["ranks"]), int(row["state_dofs"])) for row in rows] == sizes
    assert all(0 < float(row["work_seconds"]) < float(row["seconds"]) for row in rows)
    assert (work / "my study/scaling.png").read_bytes().startswith(b"\x89PNG")


# The options of jobs/submit, those of the site (None for plain sbatch), and the ranks that each node should get.
# A wide node has two sockets of four cores, and the threaded one three cores of two threads.
SIZES = [
    ("--nodes=1 --ntasks-per-node=8", "--ntasks=2", [8]),
    ("-N2 --ntasks-per-node=3", "-n 2", [3, 3]),
    ("--exclusive", "-n2", [8]),
    ("--time=9", "--ntasks=2", [2]),
    ("--ntasks=3", "--nodes=2 --ntasks-per-node=8", [3]),
    ("--nodes=2", "--ntasks=2 --ntasks-per-node=4", [4, 4]),
    ("--exclusive", None, [8]),
    ("--exclusive --nodes=2 --cpus-per-task=2", None, [4, 4]),
    ("--exclusive --ntasks=3", None, [3]),
    ("--exclusive --ntasks-per-socket=3", None, [6]),
    ("--partition=threaded", None, [1]),
    ("--partition=threaded --exclusive", None, [3]),
    ("--partition=threaded --exclusive --threads-per-core=1", None, [3]),
    ("--partition=threaded --exclusive --ntasks-per-core=2", None, [6]),
]


def test_a_job_starts_the_ranks_that_its_options_ask_for(cluster, work):
    jobs = []
    for number, (options, site_options, _) in enumerate(SIZES):
        solve = 'echo $SLURM_JOB_CPUS_PER_NODE >cpus; exec srun "$1" "$2" printenv SLURMD_NODENAME >ranks'
        folder = with_stand_in(work / str(number), solve, f"sbatch_options=({site_options})")
        (folder / "out").mkdir()
        (folder / "out/summary.json").write_text(json.dumps({"status": "converged"}, indent=2))
        words = ("--parsable", "--partition=wide", *options.split())
        command = ("jobs/submit", *words, "solve") if site_options else ("sbatch", *words, "jobs/solve.sbatch")
        # The filter hides the job from the squeue by which a script finds its folder.
        jobs.append(cluster.call(*command, *SOLVE[1:], cwd=folder, env=SITE | {"SQUEUE_NAMES": "other"}).strip())
    for number, (options, site_options, expected) in enumerate(SIZES):
        folder = work / str(number)
        assert cluster.finish(jobs[number]) == ["COMPLETED"], logs(folder)
        assert list(Counter((folder / "ranks").read_text().split()).values()) == expected, (options, site_options)
        if site_options:  # and no CPU is held idle
            assert (folder / "cpus").read_text().strip() == f"{expected[0]}{'(x2)' * (len(expected) - 1)}", options


@pytest.mark.parametrize("launcher", ["mpiexec", "srun"])
def test_the_step_that_holds_the_ranks_has_all_the_jobs_cpus(cluster, work, launcher):
    (work / "rank").write_text('scontrol show step "$SLURM_JOB_ID.0" >"step-$$"\n')
    with_stand_in(work, "", f"job_launcher=({launcher})")
    run = shlex.quote(str(CHECKOUT / "run"))  # given: LAUNCHER -n 8 irgnm-hpc check --warm case.toml
    (work / "run").write_text(f'#!/usr/bin/env bash\nexec {run} "${{@:1:3}}" bash rank\n')
    size = ("--partition=wide", "--nodes=2", "--ntasks-per-node=4", "--cpus-per-task=2")
    job = submit(cluster, work, *size, "warm", "case.toml", env=SITE)
    assert cluster.finish(job) == ["COMPLETED"], logs(work)
    assert {re.search(r" CPUs=(\d+)", step.read_text())[1] for step in work.glob("step-*")} == {"16"}


def test_tasks_that_mpi_leaves_unrelated_stop_with_the_cure(cluster, work):
    (work / "site").write_text("job_launcher=(srun --mpi=none)\n")
    job = submit(cluster, work, *SOLVE, env=SITE)
    assert cluster.finish(job) == ["FAILED"], logs(work)
    assert logs(work).count("--mpi=pmix;") == 1 and not (work / "out").exists(), logs(work)


def test_a_job_submitted_from_a_job_has_its_own_size_and_number(cluster, work):
    inner = "jobs/submit --parsable --partition=wide --exclusive solve case.toml inner >inner"
    with_stand_in(work, f'if [[ $7 = */inner ]]; then echo "ranks $2"; else {inner}; fi')
    job = submit(cluster, work, "--partition=threaded", "--ntasks=2", "array", *SOLVE[1:], "data.csv", env=SITE)
    assert cluster.finish(job) == ["COMPLETED"], logs(work)
    inner_job = (work / "inner").read_text().strip()
    assert cluster.finish(inner_job) == ["COMPLETED"], logs(work)
    assert "ranks 8" in logs(work) and f"Job {inner_job} starts" in logs(work)


@pytest.mark.parametrize("export", ["NONE", "PATH,WANTED=1"])
def test_export_keeps_the_site_file_and_the_environment_of_srun(cluster, work, export):
    show = "echo $SET_BY_SITE $SET_BY_RUN $FIREDRAKE_CACHE_DIR ${UNWANTED:-dropped}"
    with_stand_in(work, f"exec srun bash -c '{show}' >seen", "export SET_BY_SITE=yes")
    variables = SITE | {"FIREDRAKE_CACHE_DIR": "/kernels", "UNWANTED": "kept"}
    job = submit(cluster, work, f"--export={export}", *SOLVE, env=variables)
    assert cluster.finish(job) == ["COMPLETED"], logs(work)
    assert (work / "seen").read_text() == 2 * "yes yes /kernels dropped\n"
    assert "no IRGNM_SITE" not in logs(work)


def test_plain_sbatch_says_that_export_has_left_it_without_a_site_file(cluster, work):
    with_stand_in(work, "")
    with (work / "jobs/site.sh").open("a") as site:
        site.write("job_launcher=(true)\n")
    job = cluster.call("sbatch", "--parsable", "--export=NONE", "jobs/solve.sbatch", *SOLVE[1:], cwd=work, env=SITE)
    assert cluster.finish(job.strip()) == ["COMPLETED"], logs(work)
    assert "With --export=NONE this job has no IRGNM_SITE" in logs(work)


def test_a_cancelled_job_is_not_brought_back(cluster, work):
    # The script outlives the SIGTERM, as it does if the solve hears it first.
    with_stand_in(work, "scancel $SLURM_JOB_ID; exit 75", "trap '' TERM")
    job = submit(cluster, work, *SOLVE, env=SITE)
    assert cluster.finish(job) == ["CANCELLED"] and "Requeueing job" in logs(work), logs(work)


@pytest.mark.parametrize(
    ("name", "states", "starts"),
    [
        ("array", "COMPLETED COMPLETED", "0 0 1"),  # the time limit requeues one task and no other
        ("filtered squeue", "COMPLETED", "0 1"),
        ("busy squeue", "COMPLETED", "0 1"),
        ("dead squeue", "COMPLETED", "0 1"),
        ("extended", "COMPLETED", "0"),
        ("lost node", "COMPLETED", "0 1"),
    ],
)
def test_a_job_is_requeued_when_its_time_or_its_node_is_gone(cluster, slow_jobs, name, states, starts):
    folder, job = slow_jobs[name]
    assert cluster.finish(job) == states.split(), logs(folder)
    assert sorted((folder / "starts").read_text().split()) == starts.split()
    assert ("squeue did not tell" in logs(folder)) == (name in ("busy squeue", "dead squeue"))


def test_srun_does_not_wait_for_a_dead_rank_until_the_time_limit(cluster, slow_jobs):
    folder, job = slow_jobs["dead rank"]
    assert cluster.finish(job) == ["FAILED"] and "Killed" in logs(folder), logs(folder)
