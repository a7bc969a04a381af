"""Real measurements: the water tank of the Kuopio Tomography Challenge 2023, from its own files to a score."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.io import savemat

import irgnm_hpc
from irgnm_hpc.cases.case import load_case

TANK = Path(__file__).resolve().parent.parent / "drivers" / "tank"


@pytest.fixture(scope="module")
def measured(reference_data):
    return reference_data / "tank"


@pytest.fixture(scope="module")
def driver(measured, launch, tmp_path_factory):
    """A copy of the driver, after the conversion that its README asks for."""
    folder = shutil.copytree(TANK, tmp_path_factory.mktemp("tank") / "tank", ignore=shutil.ignore_patterns("data"))
    done = launch("python", folder / "convert.py", *(measured / "as-published").glob("*.mat"))
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize(("ours", "theirs"), [("ref", "water"), ("data1", "target1")])
def test_the_converter_reproduces_the_reference_tables(driver, measured, ours, theirs):
    found = np.genfromtxt(driver / "data" / f"{ours}.csv", delimiter=",", names=True)
    expected = np.genfromtxt(measured / f"{theirs}.csv", delimiter=",", names=True)
    assert found.dtype.names == expected.dtype.names
    np.testing.assert_allclose(found.tolist(), expected.tolist(), rtol=1e-5)


def test_the_converter_refuses_other_files(launch, tmp_path):
    savemat(tmp_path / "labels.mat", {"truth": np.zeros((2, 2))})
    savemat(tmp_path / "three.mat", {"Inj": [[2], [-1], [-1]], "Mpat": [[1], [-1], [0]], "Uel": [[1]]})
    (tmp_path / "page.mat").write_text("<html>Not found</html>")
    causes = {"labels": "lacks Inj", "three": "one pair", "page": "cannot be converted", "absent": "No such file"}
    for name, cause in causes.items():
        done = launch("python", TANK / "convert.py", tmp_path / f"{name}.mat", "--out", tmp_path / "out")
        assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


def test_the_driver_states_the_reference_case(driver, reference_cases):
    paths = driver / "case.toml", reference_cases / "tank.toml"
    ours, theirs = (load_case(path, comm=MPI.COMM_WORLD) for path in paths)
    assert ours.inputs["mesh"].read_bytes() == theirs.inputs["mesh"].read_bytes()
    for case in (ours, theirs):
        del case.resolved["mesh"]["file"], case.resolved["data"]["file"], case.resolved["data"]["reference"]
    assert ours.resolved == theirs.resolved


def test_the_first_target_is_found(driver, measured, tmp_path):
    result = irgnm_hpc.solve_case(driver / "case.toml", progress=False)
    summary = result.summary
    assert result.converged and summary["fitted_prior"] == pytest.approx(-0.26, abs=0.01)
    assert summary["pde_solves"]["operators"] < 32  # in the whole run, so the electrodes share them

    score = runpy.run_path(str(driver / "score.py"))
    labels = score["read_labels"](measured / "target1-truth.npz")
    assert score["correlation"](result, labels) >= 0.86

    savemat(tmp_path / "true1.mat", {"truth": np.select([labels < 0, labels > 0], [1, 2]).astype(np.uint8)})
    assert (score["read_labels"](tmp_path / "true1.mat") == labels).all()


def test_understated_noise_ends_in_cannot_fit(driver, command, tmp_path):
    understated = "--set", "data.sigma=0.002", "--set", "data.relative_sigma=0.005", "--set", "output.report=false"
    done = command("solve", driver / "case.toml", *understated, "--out", tmp_path / "out", timeout=550)
    result = irgnm_hpc.load(tmp_path / "out")
    summary = result.summary
    assert (done.returncode, result.status) == (3, "cannot_fit"), done.stderr
    # An independent implementation stalls at 1.9.
    assert 1.2 < summary["supported_noise_factor"] < 2
    assert f"noise level of about {summary['supported_noise_factor']:.2g} times" in done.stderr
    assert summary["I3"] <= 1.01 * min(step["I4"] for step in summary["steps"])
    assert summary["refinements"] <= 2
