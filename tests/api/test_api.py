"""The Python API, as docs/python.md shows it."""

import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import irgnm_hpc
from irgnm_hpc import InputError, Method, load, solve

MANUAL, REFERENCE = ((Path(__file__).parents[2] / "docs" / page).read_text() for page in ("python.md", "api.md"))


def run_example():
    names = {}
    exec(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1], names)
    return names["problem"], names["result"]


def test_each_exported_name_exists_and_is_documented():
    for name in irgnm_hpc.__all__:
        assert getattr(irgnm_hpc, name).__name__ == name
        assert f"## `{name}" in REFERENCE


def test_the_example_converges_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem, result = run_example()
    assert result.converged and result.summary["relative_error"] < 0.5
    assert isinstance(result.parameter, fd.Function) and result.std is None
    assert len(result.history.steps) == result.summary["newton_steps"]
    assert not list(tmp_path.iterdir())
    assert np.isnan(result.sample([[0.5, 0.5], [2, 2]])).tolist() == [False, True]
    for misuse in (
        lambda: result.sample([0.5, 0.5, 0.5]),
        lambda: result.sample([[0.5, 0.5]], "std"),
        result.figures,
        lambda: solve(problem, resume=True),
        lambda: solve(problem, out="out", resume=True, overwrite=True),
        lambda: solve(problem, wall_time=-1),
    ):
        with pytest.raises(InputError):
            misuse()


@pytest.mark.parametrize("ranks", ["one", pytest.param("many", marks=pytest.mark.mpi)])
def test_a_stored_run_resumes_and_loads_as_it_was(shared_tmp_path, ranks):
    problem, whole = run_example()
    options = {"out": shared_tmp_path, "resume": True, "report": False, "progress": False}
    assert solve(problem, method=Method(max_steps=2), **options).status == "step_limit"
    result = solve(problem, **options)
    assert result.summary["relative_error"] == pytest.approx(whole.summary["relative_error"], abs=0.01)
    points = np.random.default_rng(0).random((50, 2))
    stored = load(shared_tmp_path, comm=MPI.COMM_SELF)
    assert stored.summary == result.summary
    assert stored.sample(points) == pytest.approx(result.sample(points), abs=1e-12)
