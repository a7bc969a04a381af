"""Small versions of the studies in drivers/theory, and checks of the exact values that they rest on."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from firedrake import pi, sin

import irgnm_hpc as ih
from drivers.theory import __main__ as program
from drivers.theory import bregman, convergence, effectivity, rates, refinement
from drivers.theory.runs import CERTIFIED, NOISE_LEVELS, column, noisy, slope, source_problem
from drivers.theory.sines import QUADRATURE, Grid, basis, gains, gram_matrix, sharp_element

SMALL = {
    "effectivity": lambda: effectivity.measure(cells=[8], betas=[0.01, 1.0]),
    "refinement": lambda: refinement.measure(most_dofs=13_000),
    "convergence": lambda: convergence.measure(levels=[1e-1, 1e-2, 3e-3]),
    "rates": lambda: rates.measure(rates.RATES, NOISE_LEVELS[::3]),  # the whole window: its ends and its middle
    "bregman": lambda: bregman.measure(levels=[1e-1, 1e-2, 1e-3], sensors=12),
}


@cache
def small(study):
    return SMALL[study]()


def assert_theorem_1(rows):
    for row in rows:
        assert row["status"] == "converged"
        assert 0 < max(row["penalties"]) <= 1
        assert not {"constants", "band", "condition_A", "condition_C"} & set(row["not_held"])


def test_series_agree_with_finite_elements():
    sensors, q = Grid(4), np.zeros_like(gains())
    q[0, 0], q[1, 5] = 1, 3  # the second is an alias on this grid
    problem = source_problem(noisy(sensors.points, np.ones(16), 1.0), ih.Penalty("l2"))

    def same_q(x):
        return 2 * sin(pi * x[0]) * sin(pi * x[1]) + 6 * sin(2 * pi * x[0]) * sin(6 * pi * x[1])

    assert ih.predict(problem, same_q, refinements=3) == pytest.approx(sensors.forward(q), abs=2e-5)


def test_step_without_a_mesh_agrees_with_a_dense_solve():
    sensors = Grid(5)
    readings = np.random.default_rng(0).standard_normal(25)
    weights = np.linalg.solve(gram_matrix(sensors.points) + 1e-3 * np.eye(25), readings)
    dense = gains() * np.einsum("p,pj,pk->jk", weights, *(basis(axis) for axis in sensors.points.T))
    assert sensors.tikhonov(readings, sensors.norm(1e-3 * weights)) == pytest.approx(dense, abs=1e-3 * abs(dense).max())
    assert sensors.adjoint(weights) * 6**2 == pytest.approx(dense)


def test_source_element_has_equal_energy_in_each_octave():
    wave_numbers = 1 / (np.pi * np.sqrt(gains()))
    energies = np.histogram(wave_numbers, 2.0 ** np.arange(3, 8), weights=sharp_element() ** 2)[0]
    assert energies == pytest.approx(energies.mean(), rel=0.1)


def test_noise_has_the_norm_that_the_run_assumes():
    data = noisy(Grid(3).points, np.ones(9), 0.2)
    assert np.linalg.norm(data.values - 1) == pytest.approx(0.2)
    assert np.sum(((data.values - 1) / data.sigma) ** 2) == pytest.approx(9)


def test_exact_steps_agree_with_the_reference():
    folder = Path(__file__).parent / "adaptivity" / "exact-source"
    x, y, values, sigma = np.loadtxt(folder / "points.csv", delimiter=",", skiprows=1).T
    steps = json.loads((folder / "exact.json").read_text())["steps"]
    ours = effectivity.exact_steps(np.column_stack([x, y]), values, sigma[0], column(steps, "beta"))
    # The reference equals the series cut at 2000 modes without its tail, which leaves I2 high by 1.4e-4 at beta = 10.
    for name in ("I1", "I2", "dI2_dbeta"):
        assert column(ours, name) == pytest.approx(column(steps, name), rel=2e-4)


def test_the_tail_of_the_gram_matrix_makes_up_for_the_missing_modes():
    points = effectivity.readings()[0][:6]
    assert gram_matrix(points, 200) == pytest.approx(gram_matrix(points, 2000), abs=3e-9)  # the tail is 1.6e-7


def test_estimates_are_within_a_factor_of_two():
    ratios = [row[name]["effectivity"] for row in small("effectivity") for name in ("I1", "I2", "I4")]
    assert 0.5 <= min(ratios) <= max(ratios) <= 2


@pytest.mark.parametrize("domain", refinement.DOMAINS)
def test_goal_oriented_refinement_converges_faster_and_knows_its_error(domain):
    goal, uniform = (small("refinement")[domain][strategy] for strategy in ("goal", "uniform"))
    assert slope(goal, "uncancelled", "state_dofs") < slope(uniform, "uncancelled", "state_dofs")
    assert 0.5 < goal[-1]["estimate"] / goal[-1]["error"] < 2


def test_goal_oriented_refinement_gains_tenfold_at_a_corner():
    goal, uniform = (small("refinement")["L-shape"][strategy][-1] for strategy in ("goal", "uniform"))
    assert goal["state_dofs"] < 1.1 * uniform["state_dofs"]
    assert 10 * abs(goal["error"]) < abs(uniform["error"])


@pytest.mark.parametrize("model", convergence.MODELS)
def test_penalties_stay_below_the_truths_and_steps_grow_with_log_noise(model):
    rows = small("convergence")[model]
    assert_theorem_1(rows)
    noise, steps = column(rows, "noise"), column(rows, "steps")
    assert np.all(convergence.steps_needed(noise, CERTIFIED.theta_low) <= steps)
    assert np.all(steps <= convergence.steps_needed(noise, CERTIFIED.theta_up) + 1)
    assert np.all(np.diff(column(rows, "error")) < 0)


@pytest.mark.parametrize("condition", rates.RATES)
def test_hoelder_rates(condition):
    assert slope(small("rates")[condition], "error") == pytest.approx(rates.RATES[condition], abs=0.1)


@pytest.mark.parametrize("condition", rates.CONDITIONS)
def test_errors_obey_the_bound_and_owe_little_to_the_mesh_or_the_number_of_data(condition):
    rows = (small("rates") if condition in rates.RATES else rates.measure([condition], [1e-2, 1e-3]))[condition]
    assert_theorem_1(rows)
    assert np.all(column(rows, "error") <= column(rows, "bound"))
    assert column(rows, "error") == pytest.approx(column(rows, "same_sensors"), rel=0.25)
    assert column(rows, "same_sensors") == pytest.approx(column(rows, "many_sensors"), rel=0.05)


def test_truth_is_built_from_its_subgradient():
    xi = QUADRATURE.values(sharp_element()) - 3
    p, h = bregman.with_derivative(xi), 1e-5
    assert (bregman.density(p + h) - bregman.density(p - h)) / (2 * h) == pytest.approx(xi, abs=1e-7)


def test_bregman_distance_falls_like_delta():
    rows = small("bregman")
    assert_theorem_1(rows)
    assert slope(rows, "distance") >= 0.8
    assert np.all(column(rows, "distance") <= column(rows, "bound"))


@pytest.mark.parametrize("study", program.STUDIES)
def test_a_study_replaces_its_own_part_of_the_page(study, tmp_path):
    page, before = tmp_path / "theory.md", (program.DOCS / "theory.md").read_text()
    page.write_text(before)
    tables = program.write(study, small(study), tmp_path)
    program.publish(study, tmp_path, tmp_path)
    head, own, tail = re.split(f"<!-- {study} -->(.*?)<!-- end -->", page.read_text(), flags=re.DOTALL)
    assert own.strip() == tables.strip()
    assert before.startswith(head) and before.endswith(tail)
    assert f"(figures/theory-{study}.png)" in before
    assert (tmp_path / "figures" / f"theory-{study}.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_runs_one_study_alone(tmp_path, monkeypatch, capsys):
    rows = small("effectivity")
    monkeypatch.setattr(effectivity, "measure", lambda: rows)
    monkeypatch.setattr("sys.argv", ["theory", "effectivity", "--out", str(tmp_path)])
    program.main()
    assert {path.name for path in tmp_path.iterdir()} == {f"effectivity.{kind}" for kind in ("json", "md", "png")}
    assert json.loads((tmp_path / "effectivity.json").read_text())["results"] == rows
    assert effectivity.tables(rows) in capsys.readouterr().out


def test_the_command_refuses_an_unknown_study(capsys):
    with pytest.raises(SystemExit) as stop:
        program.main(["ratse"])
    assert stop.value.code == 2
    assert "no study 'ratse'" in capsys.readouterr().err
