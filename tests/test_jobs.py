"""The job scripts without SLURM, or with stand-ins for it and for Apptainer, and the compiler cache."""

import csv
import json
import os
import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest

from irgnm_hpc.results.folder import to_json

CHECKOUT = Path(__file__).resolve().parent.parent
AWKWARD = "a b $(touch evaluated) `touch evaluated` 'c' *"

RECORD = """printf '%s\\0' "$@" >>"$CALLS/${0##*/}"; printf '\\1' >>"$CALLS/${0##*/}"\n"""
STAND_INS = {
    "sbatch": "",
    "scontrol": "",
    "squeue": 'echo "${LEFT-UNLIMITED}"',
    "mpiexec": 'exec bash "$CALLS/../solve" "$@"',
    "srun": 'exec bash "$CALLS/../solve" "$@"',
    "apptainer": 'exec bash "$CALLS/../solve" "$@"',
}
IN_JOB = {"SLURM_JOB_ID": 7, "SLURM_NTASKS": 4}

# Stands in for solve: 0.01 s for each cell of a rank, and 1 s that does not scale. A first run is slow.
TIMED_SOLVE = """
import json, pathlib, sys
ranks, out = int(sys.argv[2]), pathlib.Path(sys.argv[sys.argv.index("--out") + 1])
shape, side = sys.argv[-1].removeprefix("--set=mesh.").split("=")
cells = int(side) ** {"square": 2, "cube": 3}[shape]
phases = {"step": 0.01 * cells / ranks, "set up": 1 if out.exists() else 50}
out.mkdir(parents=True, exist_ok=True)
summary = dict(status="step_limit", newton_steps=1, ranks=ranks, state_dofs=cells, seconds=99, pde_solves={"a": 3})
(out / "summary.json").write_text(json.dumps(summary | {"phase_seconds": phases}))
sys.exit(3)
"""


class Site:
    """A working directory with an awkward name. Its programs only record their arguments."""

    def __init__(self, root, launch):
        self.root, self.launch, self.work = root, launch, root / AWKWARD
        for folder in (self.work, root / "bin", root / "calls"):
            folder.mkdir()
        for name, body in STAND_INS.items():
            (root / "bin" / name).write_text(f"#!/usr/bin/env bash\n{RECORD}{body}\n")
            (root / "bin" / name).chmod(0o755)
        for name in ("case.toml", "data.csv"):
            shutil.copy(CHECKOUT / "drivers/poisson" / name, self.work)

    def run(self, script, *words, solve="", settings="", **variables):
        (self.root / "solve").write_text(solve)
        # ./run puts its own folders first, and a user's Firedrake may have an mpiexec there.
        launchers = "".join(f'{kind}_launcher=("$CALLS/../bin/mpiexec")\n' for kind in ("job", "plain"))
        (self.root / "site").write_text(launchers + settings)
        own = {name: None for name in os.environ if name.startswith(("SLURM_", "IRGNM_RANKS"))}
        own |= {"PATH": f"{self.root}/bin:{os.environ['PATH']}", "CALLS": self.root / "calls"}
        own |= {"IRGNM_SITE": self.root / "site"}
        return self.launch(CHECKOUT / "jobs" / script, *words, cwd=self.work, env=own | variables)

    def calls(self, program):
        record = self.root / "calls" / program
        return [call.split("\0")[:-1] for call in record.read_text().split("\1")[:-1]] if record.exists() else []


@pytest.fixture
def site(tmp_path, launch):
    yield Site(tmp_path, launch)
    assert not list(tmp_path.rglob("evaluated"))


def test_users_text_reaches_solve_unchanged(site):
    assert site.run("solve.sbatch", "case.toml", AWKWARD, "--set", AWKWARD, IRGNM_RANKS=3).returncode == 0
    paths = [str(site.work / "case.toml"), "--out", str(site.work / AWKWARD)]
    assert site.calls("mpiexec") == [["-n", "3", "irgnm-hpc", "solve", *paths, "--resume", "--set", AWKWARD]]


@pytest.mark.parametrize(
    ("status", "variables", "requeued"),
    [
        *((status, {}, None) for status in (0, 1, 2, 3)),
        (75, {}, "7"),
        (75, {"SLURM_ARRAY_JOB_ID": 7, "SLURM_ARRAY_TASK_ID": 3}, "7_3"),
        (75, {"SLURM_RESTART_COUNT": 19}, "7"),
        (75, {"SLURM_RESTART_COUNT": 20}, None),
    ],
)
def test_only_an_interrupted_solve_is_requeued(site, status, variables, requeued):
    done = site.run("solve.sbatch", "case.toml", "out", solve=f"exit {status}", **IN_JOB, **variables)
    assert done.returncode == status
    assert site.calls("scontrol") == ([["requeue", "Incomplete", requeued]] if requeued else [])


@pytest.mark.parametrize(("found", "status"), [("converged", 0), ("interrupted", 75), (None, 75)])
def test_on_several_nodes_the_launchers_success_counts_only_with_results(site, found, status):
    if found:
        (site.work / "out").mkdir()
        (site.work / "out/summary.json").write_text(to_json({"status": found}, indent=2))
    assert site.run("solve.sbatch", "case.toml", "out", SLURM_JOB_NUM_NODES=2, **IN_JOB).returncode == status
    assert len(site.calls("scontrol")) == (status == 75)


@pytest.mark.parametrize("on_warning", ["trap 'exit 75' USR1", "trap - USR1", "trap '' USR1"])
def test_a_solve_that_stops_dies_or_goes_on_at_the_warning_is_requeued(site, on_warning):
    solve = f"{on_warning}; while sleep 0.1; do :; done"
    assert site.run("solve.sbatch", "case.toml", "out", solve=solve, LEFT="0:04", **IN_JOB).returncode == 75
    assert site.calls("scontrol") == [["requeue", "Incomplete", "7"]]


@pytest.mark.parametrize(
    ("left", "seconds"),
    [
        *[("0:09", "9"), ("08:09", "489"), ("1:00:00", "3600"), ("2-08:00:01", "201601"), ("UNLIMITED", "UNLIMITED")],
        *((reply, "unknown") for reply in ("INVALID", "NOT_SET", "")),
    ],
)
def test_slurms_times_are_read(site, left, seconds):
    ask = "prepare_site() { trap 'seconds_left || echo unknown' EXIT; }"
    assert site.run("warm.sbatch", settings=ask, LEFT=left, **IN_JOB).stdout.strip() == seconds


def test_submit_adds_the_sites_options_and_sizes_the_array(site):
    shutil.copy(site.work / "data.csv", site.work / f"{AWKWARD}.csv")
    words = ["case.toml", "out", "data.csv", f"{AWKWARD}.csv", "--", "--quiet"]
    assert site.run("submit", "--time=5", "array", *words, settings="sbatch_options=('--comment=a b')").returncode == 0
    script = str(CHECKOUT / "jobs/array.sbatch")
    assert site.calls("sbatch") == [["--comment=a b", "--array=1-2", "--time=5", script, *words]]


def test_nodes_of_several_sizes_are_filled_and_mpiexec_is_told_how(site):
    job = {"SLURM_JOB_ID": 7, "SLURM_JOB_CPUS_PER_NODE": "72(x2),36", "SLURM_CPUS_PER_TASK": 4}
    done = site.run("warm.sbatch", "case.toml", solve="echo $2 $SLURM_TASKS_PER_NODE", **job)
    assert done.stdout.split() == ["45", "18,18,9"]


@pytest.mark.parametrize(("launcher", "expected"), [("srun", "4"), ("mpiexec", "unset")])
def test_only_srun_is_told_a_tasks_cpus(site, launcher, expected):
    job = IN_JOB | {"SLURM_CPUS_PER_TASK": 4, "SRUN_CPUS_PER_TASK": 1}
    settings = f'job_launcher=("$CALLS/../bin/{launcher}")'
    done = site.run("warm.sbatch", "case.toml", solve="echo ${SRUN_CPUS_PER_TASK-unset}", settings=settings, **job)
    assert done.stdout.split() == [expected]


def test_no_regular_expression_has_an_empty_alternative():
    """POSIX leaves those undefined, and macOS rejects them."""
    scripts = [CHECKOUT / "run", *CHECKOUT.glob("stack/**/*.sh"), *CHECKOUT.glob("jobs/*.s*"), CHECKOUT / "jobs/submit"]
    patterns = [own for script in scripts for own in re.findall(r"=~ (\S+)", script.read_text())]
    assert len(patterns) > 5 and not [own for own in patterns if re.search(r"\(\||\|\)|\|\|", own)]


@pytest.mark.parametrize(
    ("words", "variables", "message"),
    [
        ("submit sovle case.toml out", {}, "usage"),
        ("submit solve missing.toml out", {}, "no case file"),
        ("submit --chdir=.. solve case.toml out", {}, "no case file"),
        ("submit -Dmissing solve case.toml out", {}, "no folder"),
        ("submit solve case.toml --quiet", {}, "needs OUT"),
        ("submit array case.toml out data.csv missing.csv", {}, "no data file 'missing.csv'"),
        ("submit array case.toml out data.csv ./data.csv", {}, "would share the folder"),
        ("submit array case.toml out", {}, "at least one"),
        ("submit scaling case.toml out --ranks 1,0", {}, "positive whole number"),
        ("submit scaling case.toml out --set mesh.square=3", {}, "Use --cells"),
        ("scaling.sbatch case.toml out --ranks 8", IN_JOB, "there are 4"),
        ("array.sbatch case.toml out data.csv", IN_JOB, "--array=1-1"),
        ("solve.sbatch case.toml out", {"IRGNM_RANKS": "a[$(touch evaluated)]"}, "IRGNM_RANKS"),
        ("solve.sbatch case.toml out", {"IRGNM_SITE": "missing"}, "names no file"),
        ("apptainer.sbatch missing.sif case.toml out", {}, "no image"),
        ("apptainer.sbatch data.csv case.toml a,b", {}, "cannot bind"),
    ],
)
def test_slips_are_refused_before_anything_starts(site, words, variables, message):
    done = site.run(*words.split(), **variables)
    assert done.returncode == 2 and message in done.stderr
    assert not any(site.calls(program) for program in ("sbatch", "mpiexec", "apptainer"))


def test_without_slurm_an_array_goes_on_after_a_bad_file(site):
    (site.work / "1").touch()
    done = site.run("array.sbatch", "case.toml", "out", "1", "data.csv", solve="[[ ${!#} = *.csv ]] || exit 2")
    assert done.returncode == 2
    assert [(call[6], call[-1]) for call in site.calls("mpiexec")] == [
        (f"{site.work}/out/1", f"data.file={site.work}/1"),
        (f"{site.work}/out/data", f"data.file={site.work}/data.csv"),
    ]


@pytest.mark.parametrize(("nodes", "first"), [(1, "apptainer"), (2, "srun")])
def test_apptainer_gets_its_folders_and_ranks_and_is_requeued(site, nodes, first):
    (site.work / "my.sif").touch()
    variables = IN_JOB | {"SLURM_JOB_NUM_NODES": nodes, "FIREDRAKE_CACHE_DIR": site.work / "cache"}
    assert site.run("apptainer.sbatch", "my.sif", "case.toml", "out", solve="exit 75", **variables).returncode == 75
    [words] = site.calls(first)
    bound = {Path(words[index + 1]) for index, word in enumerate(words) if word == "--bind"}
    assert bound == {site.work, site.work / "out", site.work / "cache/apptainer"} and all(map(Path.is_dir, bound))
    assert words[words.index("-n") + 1] == "4" and ("mpiexec" in words) == (nodes == 1)
    assert words[-6:] == ["irgnm-hpc", "solve", f"{site.work}/case.toml", "--out", f"{site.work}/out", "--resume"]
    assert site.calls("scontrol") == [["requeue", "Incomplete", "7"]]


def table(folder):
    return list(csv.DictReader((folder / "scaling.csv").read_text().splitlines()))


@pytest.mark.parametrize(("shape", "ranks", "cells", "ratio"), [("square", "8,2", 20, 4), ("cube", "1,8", 10, 8)])
def test_scaling_figures_follow_amdahls_law(site, shape, ranks, cells, ratio):
    (site.work / "case.toml").write_text(f"[mesh]\n{shape} = 2\n")
    (site.work / "timed.py").write_text(TIMED_SOLVE)
    study = ("scaling.sbatch", "case.toml", "out", "--ranks", ranks, "--cells", cells)
    done = site.run(*study, solve='exec python -S timed.py "$@"')
    assert done.returncode == 0, done.stderr
    scalable = {"square": 2, "cube": 10}[shape]
    speedup = (1 + scalable) / (1 + scalable / ratio)
    figures = [float(row[column]) for row in table(site.work / "out") for column in ("speedup", "efficiency")]
    assert figures == pytest.approx([1, 1, speedup, speedup / ratio, 1, 1, ratio, 1])
    assert "--overwrite" in site.run(*study).stderr


@pytest.mark.parametrize(("cause", "status"), [("out of memory", 137), ("lost a node", 0)])
def test_a_failed_scaling_run_shows_its_message_and_gives_no_row(site, cause, status):
    done = site.run("scaling.sbatch", "case.toml", "out", solve=f"echo {cause} >&2; exit {status}")
    assert done.returncode == 1 and cause in done.stderr and not (site.work / "out").exists()


def test_scaling_runs_under_plain_mpiexec(site):
    study = ("case.toml", "out", "--kind=weak", "--ranks=2", "--cells=4", "--repeats=1")
    done = site.run("scaling.sbatch", *study, IRGNM_SITE=None, PATH=os.environ["PATH"])
    assert done.returncode == 0, done.stderr
    assert [(row["kind"], row["ranks"], row["state_dofs"]) for row in table(site.work / "out")] == [("weak", "2", "81")]
    assert "efficiency" in done.stdout


@pytest.fixture
def choose_folder(monkeypatch, tmp_path):
    """Gives the variables that result from those given. A home below a file cannot be written, even by root."""
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "file/stack"))

    def choose(**variables):
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", variables)
            runpy.run_path(str(CHECKOUT / "stack/site/irgnm_compiler_cache.py"))["choose_folder"]()
        return variables.get("FIREDRAKE_CACHE_DIR"), variables.get("XDG_CACHE_HOME")

    return choose


def test_the_cache_moves_whole_and_leaves_a_home_that_cannot_be_written(choose_folder, tmp_path, capsys):
    assert choose_folder(HOME=str(tmp_path)) == (None, None)
    assert choose_folder(FIREDRAKE_CACHE_DIR="a b", XDG_CACHE_HOME="/stack") == (str(tmp_path / "a b"),) * 2
    scratch = tmp_path / f"irgnm-hpc-cache-{os.getuid()}"
    assert choose_folder(HOME=str(tmp_path / "file")) == (str(scratch),) * 2
    assert scratch.stat().st_mode & 0o077 == 0
    with pytest.raises(SystemExit, match="2"):
        choose_folder(FIREDRAKE_CACHE_DIR="file/cache")
    assert "cannot write to FIREDRAKE_CACHE_DIR" in capsys.readouterr().err


AS_ON_A_LARGE_MESH = """
import sys
from irgnm_hpc import cli
from irgnm_hpc.integrals.array_form import only_kernels
with only_kernels():
    sys.exit(cli.main())
"""


def test_a_warmed_cache_serves_a_solve_with_no_compiler_and_no_home(site, launch):
    case = site.work / "case.toml"
    coarse = ("--set", "mesh.square=4", "--set", "output.report=false")
    cache = {"FIREDRAKE_CACHE_DIR": site.work / "cache", "HOME": case / "home"}
    cache |= dict.fromkeys(("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR"))  # set if this process has Firedrake
    warmed = site.run("warm.sbatch", case, *coarse, IRGNM_SITE=None, PATH=os.environ["PATH"], **cache)
    assert warmed.returncode == 0, warmed.stderr
    kernels = set((site.work / "cache").rglob("*.so"))

    bare = site.root / "bare"
    bare.mkdir()
    for program in filter(None, map(shutil.which, ("orted", "ssh"))):  # Open MPI may look for these
        (bare / Path(program).name).symlink_to(program)
    arguments = ("solve", case, *coarse, "--out")
    solve = (sys.executable, "-c", AS_ON_A_LARGE_MESH, *arguments)
    done = launch(*solve, site.work / "out", env=cache | {"PATH": bare})
    assert done.returncode == 0, done.stderr
    assert json.loads((site.work / "out/summary.json").read_text())["refinements"] > 0
    assert kernels and kernels == set((site.work / "cache").rglob("*.so"))

    for kernel in kernels:
        kernel.unlink()
    cold = launch(*solve, site.work / "cold", env=cache | {"PATH": bare})
    assert cold.returncode == 1 and "this node has no C compiler" in cold.stderr
    small = launch(shutil.which("irgnm-hpc"), *arguments, site.work / "small", env=cache | {"PATH": bare})
    assert small.returncode == 0, small.stderr
