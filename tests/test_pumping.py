"""Pumping tests from their case files, judged by a solve that takes no time steps."""

import csv
import io
import json
import re
import shutil
from dataclasses import replace

import firedrake as fd
import meshio
import numpy as np
import pytest
from judge import ON_TWO_RANKS, Aquifer, spot
from mpi4py import MPI

import irgnm_hpc as irgnm
from irgnm_hpc.cases.case import load_case
from irgnm_hpc.cases.starter import STARTERS

MODEL = """
from firedrake import ds, dx, exp, grad, inner

def residual(q, u, v, u_t):
    return (q.storage * u_t * v + exp(q.k) * inner(grad(u), grad(v))) * dx + exp(q.bed) * u * v * ds(3)
"""
SEVERAL = """
[model]
file = "model.py"
loads = [{ at = [0.4, 0.3], strength = "-(t < 0.1)" }]
[time]
initial = 0
[boundary]
dirichlet = { 4 = "0.1 * t" }
[mesh]
square = 4
[data]
file = "data.csv"
sigma = 0.004
offsets = "sensor"
[parameters.k]
penalty = { kind = "h1", length = 0.2 }
truth = "x - y"
[parameters.bed]
boundary = 3
prior = 1
truth = 1.3
[parameters.storage]
kind = "constant"
prior = 1
truth = 1.5
[output]
samples = 2
"""


@pytest.mark.parametrize("name", ["case", pytest.param("both", marks=ON_TWO_RANKS)])
def test_the_reference_tests_converge_and_hold_up(reference_data, name):
    result = irgnm.solve_case(reference_data / "pumping" / f"{name}.toml", progress=False)
    aquifer, table = (
        Aquifer(),
        np.genfromtxt(reference_data / "pumping" / "data.csv", delimiter=",", names=True, dtype=None),
    )
    q = result.sample(aquifer.vertices, "parameter" if name == "case" else "conductivity")
    storage = 5 if name == "case" else np.exp(result.summary["constants"]["storage"]["value"])
    (points, point), (times, time), (_, well) = (
        np.unique(own, axis=0, return_inverse=True)
        for own in (np.c_[table["x"], table["y"]], table["t"], table["experiment"])
    )
    responses = aquifer.responses(q, storage, [[0.3, 0.35], [0.72, 0.4], [0.48, 0.74]], points, times)
    misfit = np.sqrt(np.mean((responses[well, point.ravel(), time] + table["value"]) ** 2)) / 0.001
    x, y = aquifer.vertices.T
    truth = 1.3 * np.exp(-((x - 0.4) ** 2 + (y - 0.55) ** 2) / 0.15**2) - 1.2 * np.exp(
        -((x - 0.68) ** 2 + (y - 0.3) ** 2) / 0.14**2
    )
    error = np.linalg.norm(q - truth) / np.linalg.norm(truth)
    print(f"true misfit {misfit:.3f}, error {error:.3f}, storage {storage:.3f}")
    assert result.converged and misfit <= 1.15 and error <= 0.19 and storage == pytest.approx(5, rel=0.03)


@pytest.mark.long
def test_the_noise_level_is_found_from_loggers_with_their_own_clocks():
    rng, aquifer, well = np.random.default_rng(4), Aquifer(48), [0.43, 0.55]
    points, times = rng.uniform(0.1, 0.9, (10, 2)), rng.uniform(0.005, 0.3, 300)

    def readings(q):
        on, off = np.split(aquifer.responses(q, 3.0, [well], points, np.r_[times, times - 0.17])[0], 2, axis=1)
        return (on - off)[np.arange(300) % 10, np.arange(300)]

    values = readings(lambda x: spot(x, 0.6, 0.4, 0.2)) + 1e-3 * rng.standard_normal(300)
    case = load_case(STARTERS / "pumping" / "case.toml", ["model.storage=3"], comm=MPI.COMM_WORLD).problem
    pump = irgnm.Experiment(loads=[irgnm.PointLoad(well, lambda t: fd.conditional(t < 0.17, 1, 0))])
    data = irgnm.Data(irgnm.Points(points[np.arange(300) % 10]), values, times=times)
    result = irgnm.solve(replace(case, data=data, experiments=[pump]), progress=False)
    assert result.converged and result.summary["noise_factor"] == pytest.approx(1e-3, rel=0.1)
    assert np.sqrt(np.mean((readings(result.sample(aquifer.vertices)) - values) ** 2)) < 1.1e-3


def test_every_command_works_with_time_and_several_parameters(command, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "case.toml").write_text(SEVERAL)
    rows = [f"{t},{x},{y}" for x in (0.2, 0.7) for y in (0.05, 0.4, 0.7) for t in (0.02, 0.06, 0.1, 0.15, 0.2)]
    (tmp_path / "data.csv").write_text("\n".join(["t,x,y", *rows]))
    (tmp_path / "points.csv").write_text("x,y\n0.3,0\n0.5,0.5\n")

    def run(*words, status=0, ranks=1):
        done = command(*words, cwd=tmp_path, ranks=ranks)
        assert done.returncode == status, done.stderr
        return done.stdout

    run("simulate", "case.toml", "--out", "data.csv")
    assert "(2 is right)" in run("check", "case.toml")
    run(
        "solve",
        "case.toml",
        "--out",
        "out",
        "--set=method.max_steps=2",
        "--set=output.samples=0",
        "--set=output.report=false",
        status=3,
    )
    run(
        "solve",
        "out/resolved-case.toml",
        "--out",
        "out",
        "--resume",
        "--set=method.max_steps=60",
        "--set=output.samples=2",
        "--set=output.report=true",
        ranks=2,
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    storage = summary["constants"]["storage"]
    assert [own["from_step"] for own in summary["launches"]] == [0, 2] and 0.1 in np.round(summary["time_nodes"], 12)
    assert abs(storage["value"] - 1.5) < 3 * storage["std"] < 0.5 and len(summary["correlations"]["names"]) == 7

    on_bed, inside = csv.DictReader(io.StringIO(run("sample", "out", "points.csv", "--posterior")))
    assert list(inside)[:6] == ["x", "y", "k", "bed", "storage", "k.std"] and "storage.sample_1" in inside
    assert inside["bed"] == "nan" and abs(float(on_bed["bed"]) - 1.3) < 0.4
    assert float(inside["storage"]) == pytest.approx(storage["value"])

    drawn = {path.stem for path in (tmp_path / "out" / "report-figures").iterdir()}
    assert {"parameter-k", "parameter-bed", "uncertainty-k", "series", "correlations", "time-steps"} <= drawn
    assert "could not be" not in (tmp_path / "out" / "report.html").read_text()
    listed = re.findall(r'timestep="(.*?)" part="2" file="(.*?)"', (tmp_path / "out" / "solution.pvd").read_text())
    last = meshio.read(tmp_path / "out" / listed[-1][1].replace(".pvtu", "-0.vtu"))
    assert float(listed[0][0]) == 0 and float(listed[-1][0]) == 0.2 and last.point_data["state"].min() < -0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["time={}"], "needs initial"),
        (["model.name=source"], "but the model 'source' is not"),
        (["experiment.0.loads=[{at=[0.5,0.5]}]"], "loads.0 must be a table such as"),
        (['experiment.0.loads=[{at=[0.5,0.5],strength="x"}]'], "'x' is unknown"),
        (["parameters.k.kind=field"], "truth is for a lone parameter"),
        (["truth={}", "parameters.k.kind=blob"], "parameters.k.kind must be one of"),
        (["truth={}", "parameters.k.penalty.kind=blob"], "parameters.k.penalty.kind must be one of"),
        (["parameter.fixed=[7]"], "no region tagged 7"),
        (["data.offsets=each"], "data.offsets must be one of"),
    ],
)
def test_bad_cases_are_refused(changes, message):
    with pytest.raises(irgnm.InputError, match=message):
        load_case(STARTERS / "pumping" / "case.toml", changes, comm=MPI.COMM_WORLD)


def test_a_model_keeps_its_options_named_t_and_loads(tmp_path):
    shutil.copytree(STARTERS / "diffusion", tmp_path, dirs_exist_ok=True)
    (tmp_path / "own.py").write_text(
        "from firedrake import dx\ndef residual(q, u, v, t, loads): return (t * u - q * loads[1]) * v * dx"
    )
    changes = [f"model={{file='{tmp_path / 'own.py'}', t=2, loads=[0, 3]}}", "boundary={}"]
    problem = load_case(tmp_path / "case.toml", changes, comm=MPI.COMM_WORLD).problem
    assert irgnm.predict(problem, 1.0) == pytest.approx(np.full(81, 1.5))
