"""The survey command around its solve: the preview, the user's edits, and Gmsh's process."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from drivers.benchmarks import closed_forms
from irgnm_hpc import InputError, SurveyChoices, preview_survey, solve_survey
from irgnm_hpc.api import survey_folder
from irgnm_hpc.files import OutputError
from irgnm_hpc.parallel import on_root
from irgnm_hpc.report import write_report

PLACES = np.arange(10.0)
ABMN = closed_forms.readings(len(PLACES))
ONE_STEP = ["method.max_steps=1", "output.report=false"]


def written(path, factors=1.0):
    values = closed_forms.resistances(closed_forms.half_space, PLACES, ABMN) * factors
    return closed_forms.write_survey(path, PLACES, ABMN, values)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture(scope="module")
def previewed(tmp_path_factory):
    """Electrode 4 has poor contact."""
    folder = tmp_path_factory.mktemp("previewed")
    poor = np.where((ABMN == 3).any(axis=1), np.random.default_rng(0).choice([0.4, 2.5], len(ABMN)), 1)
    preview_survey(written(folder / "<i>line.dat", poor), folder / "out")
    return folder


@pytest.fixture
def edited(previewed, tmp_path):
    """The survey's file, and a folder in which its user has edited the case and the readings."""
    shutil.copytree(previewed, tmp_path, dirs_exist_ok=True)
    for name in ("case.toml", "data.csv"):
        with (tmp_path / "out" / name).open("a") as file:
            file.write("# mine\n")
    return tmp_path / "<i>line.dat", tmp_path / "out"


def test_a_preview_writes_the_case_and_a_page_on_which_a_poor_electrode_stands_out(previewed):
    assert set(contents(previewed / "out")) == {"case.toml", "mesh.msh", "electrodes.csv", "data.csv", "preview.html"}
    page = (previewed / "out/preview.html").read_text()
    assert page.count("<img") == 3 and "&lt;i&gt;line.dat" in page and "<i>" not in page
    departures = [float(own) for own in re.findall(r">([\d.]+)%</td></tr>", page)]
    assert len(departures) == 10 and np.argmax(departures) == 3


def test_a_run_says_its_notes_first_and_keeps_the_users_numbers_up_to_the_report(command, tmp_path):
    wild = np.where((ABMN == [2, -1, 8, 9]).all(axis=1), 3, 1)
    text = written(tmp_path / "line.dat", wild).read_text().replace("# x z", "# x z remark")
    (tmp_path / "line.dat").write_text(re.sub(r"(?m)\.0 0$", ".0 0 7", text))
    done = command("survey", "line.dat", "--out", "out", "--drop-electrodes", "1-2", cwd=tmp_path)
    assert done.returncode == 0 and "'remark'" in done.stderr.splitlines()[1], done.stderr
    assert np.loadtxt(tmp_path / "out/electrodes.csv", delimiter=",", skiprows=1)[:, 0].tolist() == list(range(3, 11))
    (tmp_path / "out").rename(tmp_path / "moved")
    page = write_report(tmp_path / "moved").read_text()
    assert "<title>line.dat: " in page and "current 3 → ∞, voltage 9 − 10" in page


def test_resuming_keeps_an_edited_case_whose_files_were_renamed(edited):
    file, out = edited
    (out / "data.csv").rename(out / "mine.csv")
    (out / "case.toml").write_text((out / "case.toml").read_text().replace('"data.csv"', '"mine.csv"'))
    before, mesh = contents(out), (out / "mesh.msh").read_bytes()
    (out / "mesh.msh").unlink()
    result = solve_survey(file, out, resume=True, overrides=ONE_STEP, progress=False)
    assert result.summary["inputs"]["data"]["name"] == "mine.csv" and not (out / "data.csv").exists()
    assert before.items() <= contents(out).items() and (out / "mesh.msh").read_bytes() == mesh


def test_resuming_keeps_edited_tables_whose_case_was_renamed(edited):
    file, out = edited
    (out / "case.toml").rename(out / "mine.toml")
    before = contents(out)
    with pytest.raises(InputError, match="no case.toml"):
        solve_survey(file, out, resume=True)
    assert contents(out) == before


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("method.tau=-1", "tau"),
        ("output.samples=1000000", "samples"),
        ("method.mode=certified", "known noise"),
        ("data.file={out}/data.csv", "would replace the input"),
    ],
)
def test_a_refused_overwrite_keeps_the_edits(edited, override, cause):
    file, out = edited
    before = contents(out)
    with pytest.raises(InputError, match=cause):
        solve_survey(file, out, overwrite=True, overrides=[override.format(out=out)])
    assert contents(out) == before


def test_a_full_disk_leaves_the_earlier_case_whole(edited, monkeypatch):
    file, out = edited
    before, copy = contents(out), shutil.copyfile

    def until_full(source, target):
        copy(source, target)
        if source.name == "mesh.msh":
            raise OSError(28, "full")

    monkeypatch.setattr(survey_folder.shutil, "copyfile", until_full)
    with pytest.raises(OutputError, match="No space left"):
        preview_survey(file, out, overwrite=True)
    assert contents(out) == before


@pytest.mark.parametrize("ranks", ["one", pytest.param("two", marks=[pytest.mark.mpi, pytest.mark.two_ranks])])
def test_other_choices_replace_a_case_only_when_asked(ranks, shared_tmp_path):
    file, out = on_root(MPI.COMM_WORLD, lambda: written(shared_tmp_path / "line.dat")), shared_tmp_path / "out"
    preview_survey(file, out)
    with pytest.raises(InputError, match="with these options"):
        preview_survey(file, out, choices=SurveyChoices(drop_readings=[1]))
    preview_survey(file, out, choices=SurveyChoices(drop_readings=[1]), overwrite=True)
    assert len((out / "data.csv").read_text().splitlines()[1:]) == len(ABMN) - 1


def test_a_gmsh_py_in_the_working_directory_is_not_imported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gmsh.py").write_text("raise SystemExit('mine')")
    assert preview_survey(written(tmp_path / "line.dat"), "out").is_file()


def with_stand_in(folder, gmsh):
    """The variables with which this text is the module gmsh, and temporary files go into the folder's tmp/."""
    for name in ("modules", "tmp"):
        (folder / name).mkdir()
    (folder / "modules/gmsh.py").write_text(gmsh)
    paths = [str(folder / "modules"), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {"PYTHONPATH": os.pathsep.join(paths), "TMPDIR": str(folder / "tmp")}


def test_without_gmsh_a_survey_is_refused_and_its_case_still_solves(command, previewed, tmp_path):
    options = {"cwd": tmp_path, "env": with_stand_in(tmp_path, "raise ModuleNotFoundError('gmsh')")}
    done = command("survey", written(tmp_path / "line.dat"), "--out", "out", **options)
    assert done.returncode == 2 and "Gmsh, which cannot be loaded" in done.stderr and not (tmp_path / "out").exists()
    command("solve", previewed / "out/case.toml", "--out", "out", *(f"--set={own}" for own in ONE_STEP), **options)
    assert json.loads((tmp_path / "out/summary.json").read_text())["newton_steps"] == 1


def test_gmsh_is_not_required_where_it_has_no_wheel():
    from packaging.requirements import Requirement

    lines = (Path(__file__).parents[1] / "setup.cfg").read_text().splitlines()
    [marker] = [Requirement(line).marker for line in lines if line.startswith("    gmsh")]
    needed = [marker.evaluate({"sys_platform": "linux", "platform_machine": own}) for own in ("x86_64", "aarch64")]
    assert needed == [True, False]


ENDLESS = """
import os, pathlib, time, types
model = types.SimpleNamespace(geo=None, mesh=types.SimpleNamespace(field=None))
def initialize(**options):
    pathlib.Path("pid").write_text(f"{os.getpid()}\\n")
    time.sleep(120)
"""


def soon(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda own: own.name)
def test_gmshs_process_ends_with_the_command(number, clean_environment, tmp_path):
    words, pid = ["irgnm-hpc", "survey", written(tmp_path / "line.dat"), "--out", "out"], tmp_path / "pid"
    env = clean_environment | with_stand_in(tmp_path, ENDLESS)
    with subprocess.Popen(words, cwd=tmp_path, env=env, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert soon(lambda: pid.exists() and pid.read_text(), 100)
            process.send_signal(number)
            said = process.communicate(timeout=10)[1]
        finally:
            process.kill()

    def has_ended():
        try:
            return Path("/proc", pid.read_text().strip(), "stat").read_text().rpartition(") ")[2][0] == "Z"
        except OSError:
            return True

    assert soon(has_ended, 5)
    if number != signal.SIGKILL:
        assert process.returncode == 75 and f"{number.name} stopped the meshing" in said
        assert not (tmp_path / "out").exists() and not list(tmp_path.glob("tmp/irgnm-*"))
