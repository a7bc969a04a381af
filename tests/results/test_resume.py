"""Runs that are killed, signalled or short of disk, and the folder that an earlier release stored."""

import json
import resource
import runpy
import shutil
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import irgnm_hpc
from irgnm_hpc.cases.starter import STARTERS
from irgnm_hpc.files import OutputError
from irgnm_hpc.results.recorder import Recorder

HERE = Path(__file__).parent
CASE = STARTERS / "diffusion" / "case.toml"
study = SimpleNamespace(**runpy.run_path(str(HERE.parents[1] / "drivers" / "resume" / "kill_and_resume.py")))


def solve(out, case=CASE, overrides=(), **options):
    return irgnm_hpc.solve_case(case, overrides=["output.report=false", *overrides], out=out, progress=False, **options)


@pytest.fixture(scope="module")
def reference():
    return solve(None).summary


def assert_same_answer(result, reference):
    assert result.converged
    assert abs(result.summary["newton_steps"] - reference["newton_steps"]) <= 1
    assert result.summary["relative_error"] == pytest.approx(reference["relative_error"], abs=0.01)


@pytest.mark.parametrize("moment", [study.Moment(3, None, 1, 2), study.Moment(4, 0.0, 3, 1)], ids=str)
def test_a_killed_run_resumes_on_other_ranks(tmp_path, reference, clean_environment, moment):
    row = study.trial(CASE, tmp_path / "out", moment, reference, clean_environment)
    assert row["killed"] and row["from_step"] >= moment.steps and row["passed"], row


@pytest.mark.parametrize(("name", "ranks"), [("SIGUSR1", 2), ("SIGTERM", 1), ("SIGINT", 1)])
def test_a_signal_stops_the_run_with_status_75(tmp_path, reference, clean_environment, name, ranks):
    out = tmp_path / "out"
    process = study.start(CASE, out, ranks, clean_environment)
    while process.poll() is None and not out.exists():
        time.sleep(0.002)
    process.send_signal(getattr(signal, name))
    log = process.communicate(timeout=300)[1]
    assert process.returncode == 75, log
    assert "Traceback" not in log and log.count("Results are in") == 1
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["status"], summary["interrupted_by"]) == ("interrupted", name)
    assert_same_answer(solve(out, resume=True), reference)


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, reference, monkeypatch):
    stepped, limits = Recorder.stepped, resource.getrlimit(resource.RLIMIT_FSIZE)

    def stepped_on_a_full_disk(self, snapshot):
        if len(snapshot.history.steps) == 3:
            resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
        try:
            stepped(self, snapshot)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    with monkeypatch.context() as patch, pytest.raises(OutputError, match=r"checkpoint\.h5"):
        patch.setattr(Recorder, "stepped", stepped_on_a_full_disk)
        solve(tmp_path)
    stored = irgnm_hpc.load(tmp_path)
    assert (stored.status, len(stored.history.steps)) == ("unfinished", 2)
    assert_same_answer(solve(tmp_path, resume=True), reference)


@pytest.mark.parametrize("fixture", sorted(HERE.glob("format-*")), ids=lambda path: path.name)
def test_a_stored_folder_still_samples_and_resumes(tmp_path, fixture):
    copy = Path(shutil.copytree(fixture, tmp_path / "copy"))
    expected = np.loadtxt(copy / "samples.csv", delimiter=",", skiprows=1)
    stored = irgnm_hpc.load(copy / "stopped")
    assert stored.status == "step_limit"
    assert stored.sample(expected[:, :2]) == pytest.approx(expected[:, 2], abs=1e-12)
    result = solve(copy / "stopped", copy / "case.toml", resume=True)
    assert result.summary["launches"][-1]["from_step"] == len(stored.history.steps)
    assert result.summary["stop"] == (rule := stored.summary["stop"])
    fresh = solve(None, copy / "case.toml", overrides=[f"method.stop={rule}"]).summary
    # Earlier versions took shorter steps, so what counts is the steps that a fresh run needs from the same misfit.
    left = sum(step["I3"] < stored.summary["I3"] * 1.001 for step in fresh["steps"])
    assert_same_answer(result, fresh | {"newton_steps": len(stored.history.steps) + left})


@pytest.mark.parametrize("fixture", sorted(HERE.glob("format-*/survey")), ids=lambda path: path.parent.name)
def test_a_stored_survey_still_samples_and_resumes(tmp_path, fixture):
    copy, expected = shutil.copytree(fixture, tmp_path / "copy"), fixture.with_name("survey-samples.csv")
    points, values = np.split(np.loadtxt(expected, delimiter=",", skiprows=1), [2], axis=1)
    assert irgnm_hpc.load(copy).sample(points, "resistivity") == pytest.approx(np.exp(values[:, 0]), rel=1e-12)
    options = {"resume": True, "overrides": ["output.report=false"], "progress": False}
    result = irgnm_hpc.solve_survey(fixture.with_name("line.dat"), copy, **options)
    assert result.converged and result.summary["launches"][-1]["from_step"] == 1
