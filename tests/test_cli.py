"""The commands as a user meets them. Most run inside this process, which saves starting Firedrake."""

import csv
import io
import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import firedrake  # noqa: F401 (before main, which would otherwise set this process up as its own)
import numpy as np
import pytest

from irgnm_hpc import load
from irgnm_hpc.cases.starter import starter_names
from irgnm_hpc.cli import main
from irgnm_hpc.results.folder import Claim
from irgnm_hpc.results.stored import StoredRun

NO_REPORT = ("--set", "output.report=false")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_here(*words, status=0):
        capsys.readouterr()
        returned = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        assert status != 2 or (printed.err.count("error:") == 1 and "Traceback" not in printed.err)
        return printed

    return run_here


@pytest.fixture(scope="module")
def solved_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    assert main(["new", str(folder)]) == 0
    assert main(["solve", str(folder / "case.toml"), "--out", str(folder / "out"), *NO_REPORT]) == 0
    return folder


@pytest.fixture
def solved(solved_once, tmp_path):
    """A moved copy of the starter case in the working directory, with its results in out/."""
    shutil.copytree(solved_once, tmp_path, dirs_exist_ok=True)
    return tmp_path / "out"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text(), parse_constant=pytest.fail)


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.parametrize("model", starter_names())
def test_each_starter_converges_towards_its_truth(run, model):
    run("new", "a demo", "--model", model)
    printed = run("solve", "a demo/case.toml", *NO_REPORT)
    (folder,) = Path("results").iterdir()
    summary = summary_of(folder)
    assert summary["status"] == "converged" and summary["relative_error"] < 0.6
    assert printed.out == "" and printed.err.endswith(f"Results are in {folder}\n")
    assert len(printed.err.partition("\n\n")[2].splitlines()) <= 4 and "Did not hold" not in printed.err
    assert printed.err.count("\nstep ") == summary["newton_steps"]
    assert printed.err.count("refined to") == summary["refinements"]
    stored = StoredRun.read(folder)
    assert len(stored.readings["residuals"]) == len(stored.readings["lines"]) == summary["readings"]
    assert len(stored.in_cells["eta3"]) == len(stored.mesh.cells) == sum(summary["cells_per_rank"])
    lives = stored.mesh.vertices[:, 1] == 0 if model == "robin" else np.full(len(stored.mesh.vertices), True)
    assert np.array_equal(np.isfinite(stored.at_vertices["lam" if model == "lame" else "parameter"]), lives)
    if model == "robin":
        Path("points.csv").write_text("x,y\n0.5,0\n0.5,0.5\n")
        assert "line 3: the point (0.5, 0.5) is off the boundary" in run("sample", folder, "points.csv", status=2).err


def test_new_keeps_the_users_files(run):
    Path("data.csv").write_text("mine")
    run("new", ".", status=2)
    assert contents(Path()) == {Path("data.csv"): b"mine"}


def test_help_and_new_load_no_heavy_library(launch, tmp_path):
    code = "import sys; from irgnm_hpc.cli import main; main(['new', 'demo']); print(*sys.modules)"
    loaded = launch(sys.executable, "-c", code, cwd=tmp_path).stdout.split()
    assert "argparse" in loaded and not {"firedrake", "numpy", "mpi4py", "pydantic"} & set(loaded)


def test_the_folder_describes_its_run(run, solved):
    summary = summary_of(solved)
    rows = table((solved / "history.csv").read_text())
    assert [float(row["beta"]) for row in rows] == [step["beta"] for step in summary["steps"]]
    assert (summary["format"], summary["ranks"]) == (5, 1) and summary["seconds"] > 0
    assert summary["versions"]["firedrake"] and summary["inputs"]["data"]["hash"].startswith("sha256:")
    stored = StoredRun.read(solved)
    x, y = stored.mesh.vertices[stored.mesh.cells].mean(axis=1).T
    assert stored.in_cells["truth"] == pytest.approx(1.5 * np.exp(-((x - 0.35) ** 2 + (y - 0.6) ** 2) / 0.04), abs=0.1)
    assert np.all(stored.mesh.vertices[stored.mesh.facet_vertices(stored.mesh.boundary)].std(axis=1).min(axis=1) == 0)
    run("solve", solved / "resolved-case.toml", "--out", "again")
    assert summary_of("again")["relative_error"] == pytest.approx(summary["relative_error"])


def test_sample_prints_the_points_in_order(run, solved):
    stored = StoredRun.read(solved)
    order = np.random.default_rng(0).permutation(len(stored.mesh.vertices))
    np.savetxt("points.csv", stored.mesh.vertices[order], delimiter=",", header="x,y", comments="")
    printed = run("sample", solved, "points.csv").out
    assert printed.startswith("x,y,parameter\n")
    expected = np.column_stack([stored.mesh.vertices, stored.at_vertices["parameter"]])[order]
    assert np.loadtxt(io.StringIO(printed), delimiter=",", skiprows=1) == pytest.approx(expected, abs=1e-10)
    Path("points.csv").write_text("x,y\n0.5,0.5\n1.5,0.5\n")
    refusal = run("sample", solved, "points.csv", status=2)
    assert refusal.out == "" and "points.csv, line 3" in refusal.err


def test_sample_prints_std_once_on_two_ranks(run, solved, command):
    run("solve", "case.toml", "--out", solved, "--resume", "--set", "output.uncertainty=true", *NO_REPORT)
    Path("points.csv").write_text("x,y\n0.5,0.5\n0,1\n")
    rows = table(command("sample", solved, "points.csv", ranks=2).stdout)
    for field in ("parameter", "std"):
        assert [float(row[field]) for row in rows] == pytest.approx(load(solved).sample([[0.5, 0.5], [0, 1]], field))


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("fault", ["key", "file", "point", "usage"])
def test_bad_input_exits_2_with_one_message_and_writes_nothing(run, command, fault, ranks):
    run("new", ".")
    Path("far.csv").write_text("x,y,value,sigma\n0.5,0.5,1,0.1\n3,0.5,1,0.1\n")
    words, message = {
        "key": (["--set", "method.tua=1.2"], "'tau'"),
        "file": (["--set", "data.file=absent.csv"], "absent.csv"),
        "point": (["--set", "data.file=far.csv"], "far.csv, line 3"),
        "usage": (["--wall-time", "soon"], "H:MM:SS"),
    }[fault]
    if ranks == 1:
        errors = run("solve", "case.toml", *words, status=2).err
    else:
        process = command("solve", "case.toml", *words, ranks=ranks)
        errors = process.stderr
        assert process.returncode == 2, errors
    assert errors.count("error:") == 1 and message in errors and "Traceback" not in errors
    assert not Path("results").exists()


def test_an_exception_on_one_rank_ends_the_job(run, launch):
    run("new", ".")
    code = (
        "import sys; from mpi4py import MPI; from irgnm_hpc import cli; from irgnm_hpc.cases import starter\n"
        "if MPI.COMM_WORLD.rank == 0: starter.write_starter = lambda *_: 1 / 0\n"
        "sys.exit(cli.main(['new', 'other']))"
    )
    process = launch(sys.executable, "-c", code, ranks=2, timeout=120)
    assert process.returncode == 1 and "rank 0 of 2" in process.stderr and "ZeroDivisionError" in process.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "--resume"),
        (["--overwrite", "--set", "data.file=far.csv"], "line 2"),
        (["--resume", "--set", "model.source=11"], "model.source (was 10, is 11)"),
        (["--resume", "--set", "mesh.square=9"], "changed: the mesh."),
        (["--resume", "--set", "data.file=other.csv"], "the data's values"),
        (["--resume", "--set", "penalty.kind=l2"], "penalty.kind"),
        (["--resume", "--set", "parameter.lower=-5"], "parameter.lower"),
    ],
)
def test_a_refusal_loses_no_results(run, solved, words, message):
    Path("far.csv").write_text("x,y,value,sigma\n3,0.5,1,0.1\n")
    Path("other.csv").write_text(Path("data.csv").read_text().replace("\n0.5,0.5,0", "\n0.5,0.5,1"))
    before = contents(solved)
    assert message in run("solve", "case.toml", "--out", solved, *words, status=2).err
    assert contents(solved) == before


def test_resuming_notices_an_edit_to_what_the_model_imports(run):
    run("new", ".")
    Path("model.py").write_text(
        "from irgnm_hpc.models import diffusion\n"
        "def residual(q, u, v):\n    import load\n    return diffusion.residual(q, u, v, load.SOURCE)\n"
    )
    solve = ["solve", "case.toml", "--out", "out", "--resume", "--set", "model={file='model.py'}", *NO_REPORT]
    Path("load.py").write_text("SOURCE = 10")
    run(*solve, "--set", "method.max_steps=1", status=3)
    Path("load.py").write_text("SOURCE = 11")
    assert "changed: the model file's load.py." in run(*solve, status=2).err
    Path("load.py").write_text("SOURCE = 10")
    run(*solve)


def test_a_folder_in_use_is_refused(run, solved):
    claim = Claim(solved)
    assert "Another run" in run("solve", "case.toml", "--out", solved, "--overwrite", status=2).err
    claim.release()


def test_resuming_a_moved_finished_run_changes_nothing(run, solved):
    before = contents(solved)
    assert "ended already" in run("solve", "case.toml", "--out", solved, "--resume", *NO_REPORT).err
    assert contents(solved) == before


def test_overwrite_keeps_other_files_and_limits_may_be_raised(run, solved):
    steps = summary_of(solved)["newton_steps"]
    mine = [solved / "notes.txt", solved / "paraview" / "view.pvsm"]
    for path in [*mine, solved / "paraview" / "domain-7.vtu"]:
        path.write_text("mine")
    solve = ("solve", "case.toml", "--out", solved, *NO_REPORT)
    run(*solve, "--overwrite", "--wall-time", "0:00:00", status=75)
    assert summary_of(solved)["interrupted_by"] == "wall time"
    run(*solve, "--resume", "--set", "method.max_steps=2", status=3)
    run(*solve, "--resume", "--set", "method.tau=5")
    run(*solve, "--resume")
    summary = summary_of(solved)
    assert abs(summary["newton_steps"] - steps) <= 1
    assert [launch["from_step"] for launch in summary["launches"]][:3] == [0, 0, 2]
    assert [int(row["step"]) for row in table((solved / "history.csv").read_text())] == list(
        range(1, summary["newton_steps"] + 1)
    )
    assert all(path.read_text() == "mine" for path in mine) and not (solved / "paraview" / "domain-7.vtu").exists()


def test_a_failing_report_is_only_a_warning(run, solved, monkeypatch):
    monkeypatch.setitem(sys.modules, "irgnm_hpc.report", SimpleNamespace(write_report=lambda *arguments: 1 / 0))
    assert "the report failed: ZeroDivisionError" in run("solve", "case.toml", "--out", solved, "--resume").err
    assert summary_of(solved)["status"] == "converged"


def test_newer_damaged_and_missing_results_are_refused(run, solved):
    (solved / "summary.json").write_text('{"format": 6}')
    assert "Upgrade" in run("sample", solved, "data.csv", status=2).err
    (solved / "checkpoint.h5").write_bytes((solved / "checkpoint.h5").read_bytes()[:5000])
    assert "damaged" in run("solve", "case.toml", "--out", solved, "--resume", status=2).err
    assert "no such folder" in run("report", "absent", status=2).err


def test_simulate_is_seeded_and_spares_the_case(run):
    run("new", ".")
    for name, seed in (("a.csv", 1), ("b.csv", 1), ("c.csv", 2)):
        run("simulate", "case.toml", "--out", name, "--seed", seed)
    a, b, c = (np.loadtxt(name, delimiter=",", skiprows=1) for name in ("a.csv", "b.csv", "c.csv"))
    assert np.array_equal(a, b)
    assert np.std((a[:, 2] - c[:, 2]) / a[:, 3]) == pytest.approx(np.sqrt(2), rel=0.3)
    run("simulate", "case.toml", "--out", "case.toml", status=2)


def test_estimate_and_check_print_their_findings(run):
    run("new", ".")
    figures = json.loads(run("estimate", "case.toml", "--beta", "0.01").out)
    assert {"I1", "I4", "dI2_dbeta", "eta1", "eta4", "eta_dI2"} <= set(figures) and figures["state_dofs"] == 17**2
    assert "81 readings" in run("check", "case.toml").out
    run("estimate", "case.toml", "--beta", "nan", status=2)
