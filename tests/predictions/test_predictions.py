"""Predictions and designs against sine series and a dense covariance, and against a plain solve of an aquifer."""

import csv
import runpy
from pathlib import Path

import firedrake as fd
import numpy as np
import problems
import pytest
from mpi4py import MPI

import irgnm_hpc as irgnm
from irgnm_hpc.api.designing import design_table
from irgnm_hpc.cases.case import load_case
from irgnm_hpc.models import source

SINES = runpy.run_path(str(Path(__file__).with_name("sines.py")))
WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def exact():
    return SINES["Exact"](11)


@pytest.fixture
def case(exact, shared_tmp_path):
    if WORLD.rank == 0:
        exact.write(shared_tmp_path)
    WORLD.barrier()
    return shared_tmp_path / "case.toml"


def solve(case, *overrides, **settings):
    return irgnm.solve_case(case, overrides=["output.report=false", *overrides], progress=False, **settings)


def chosen(case, *overrides, count=3, results=None):
    text = design_table(case, overrides, case.with_name("candidates.csv"), count, results, WORLD)[0]
    rows = list(csv.DictReader(text.splitlines()))
    places = [(float(row["x"]), float(row["y"])) for row in rows]
    numbers = np.linalg.norm(SINES["CANDIDATES"] - np.array(places)[:, None], axis=2).argmin(axis=1)
    return list(numbers), sum(float(row["gain"]) for row in rows)


@pytest.mark.parametrize("ranks", [1, pytest.param(None, marks=[pytest.mark.mpi, pytest.mark.two_ranks])])
def test_a_linear_case_has_the_exact_predictions_and_design(case, exact, ranks):
    result = solve(case, out=case.with_name("out"))
    with case.with_name("out").joinpath("predictions.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert result.converged and [row["quantity"] for row in rows] == ["outflow", "", "parameter"]
    value, std, error = (np.array([float(row[key]) for row in rows]) for key in ("value", "std", "numerical_error"))
    assert np.all(np.abs(value - exact.means) < 0.25 * exact.stds) and np.all(error < std / 5)
    assert std == pytest.approx(exact.stds, rel=0.1)
    assert result.predictions["prior_std"][2] == pytest.approx(1, rel=0.05)
    numbers, gain = chosen(case, results=case.with_name("out"))
    assert exact.gain(numbers) > 0.95 * exact.gain(exact.greedy(3))
    assert 3 * gain == pytest.approx(exact.gain(numbers), rel=0.1)


@pytest.mark.parametrize("data", ["no table", "a header", "places"])
def test_a_design_before_any_data(case, exact, data):
    table = case.with_name("data.csv")
    if data == "no table":
        case.write_text(case.read_text().replace('[data]\nfile = "data.csv"\n', ""))
    lines = [line.split(",") for line in table.read_text().splitlines()[: None if data == "places" else 1]]
    table.write_text("".join(",".join(cells[:3] + cells[4:]) + "\n" for cells in lines))
    judge = exact if data == "places" else exact.before_data()
    numbers, gain = chosen(case)
    assert judge.gain(numbers) > 0.95 * judge.gain(judge.greedy(3))
    assert 3 * gain == pytest.approx(judge.gain(numbers), rel=0.1)


def test_without_predictions_the_design_is_for_the_parameter(case, exact):
    case.write_text(case.read_text().partition("[predictions]")[0])
    shares = exact.shares_of_parameter()
    assert shares[chosen(case, count=1)[0][0]] > 0.95 * shares.max()


def test_a_sensors_worth_is_what_leaving_it_out_costs(case):
    with_all = irgnm.solve_case(case, out=case.with_name("out"), progress=False)
    best, table = with_all.summary["sensor_worth"][0], case.with_name("data.csv")
    lines = table.read_text().splitlines(keepends=True)
    table.write_text("".join(line for line in lines if not line.startswith(best["name"][1:-1].replace(" ", ""))))
    growth = (solve(case).predictions["std"] / with_all.predictions["std"]) ** 2 - 1
    assert best["worth"] == pytest.approx(growth.mean(), rel=0.2)


def test_predictions_are_added_to_a_finished_run(case, exact):
    whole, out = case.read_text(), case.with_name("out")
    case.write_text(whole.partition("[predictions]")[0])
    first = solve(case, out=out)
    case.with_name("more.py").write_text("def twice(q, u):\n    return 2 * u\n")
    case.with_name("wanted.csv").write_text("x;y;quantity;experiment;note\n0,5;0,5;twice;0;<b>\n0,5;0,5;;raised;\n")
    case.write_text(
        f'{whole}functions = "more.py"\n[[experiment]]\n[[experiment]]\nname = "raised"\ndirichlet = {{ all = 1 }}\n'
    )
    table = case.with_name("data.csv").read_text().splitlines()
    case.with_name("data.csv").write_text("\n".join([f"{table[0]},experiment", *(f"{line},0" for line in table[1:])]))
    second = solve(case, out=out, resume=True)
    assert second.summary["steps"] == first.summary["steps"] and second.converged
    assert second.predictions["value"] == pytest.approx([2 * exact.means[1], 1 + exact.means[1]], abs=exact.stds[1] / 2)
    assert (out / "predictions.csv").read_text().splitlines()[1].startswith("0.5,0.5,twice,0,<b>,")
    assert solve(case, out=out, resume=True).summary["launches"] == second.summary["launches"]


def test_a_column_of_notes_is_still_ignored_but_a_misspelt_quantity_is_not(case):
    table = case.with_name("data.csv")
    table.write_text(table.read_text().replace(",,", ",head,"))
    with pytest.raises(irgnm.InputError, match="line 2: the quantity 'head' is no parameter"):
        load_case(case, comm=WORLD)
    table.write_text(table.read_text().replace("parameter", "level"))
    loaded = load_case(case, comm=WORLD)
    assert loaded.problem.data.of_state.all() and "'quantity' is not used" in loaded.warnings[0]


def test_a_quantity_may_have_an_option_of_its_own(case):
    model = case.with_name("model.py")
    model.write_text(model.read_text() + "\n\ndef scaled(q, u, gain):\n    return gain * q\n")
    case.with_name("data.csv").write_text("x,y,quantity,value,sigma\n0.5,0.5,scaled,1,1\n")
    assert irgnm.predict(load_case(case, ["model.gain=3"], comm=WORLD).problem, 2.0) == pytest.approx([6])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("wanted.csv", "x,y\n0.5,0.5\n2,0.5\n", "wanted.csv, line 3: the point .* is outside"),
        ("wanted.csv", "x,y,quantity\n,,outflw\n", "Did you mean 'outflow'"),
        ("wanted.csv", "x,y,quantity\n0.5,0.5,outflow\n", "line 2: The quantity outflow is an integral"),
        ("wanted.csv", "quantity\nparameter\n", "does not say where"),
        ("data.csv", "x,y,value,sigma\n0.5,0.5,1+2j,1\n", "amplitude and phase"),
    ],
)
def test_faulty_tables_are_refused_before_anything_is_written(case, name, text, message):
    case.with_name(name).write_text(text)
    with pytest.raises(irgnm.InputError, match=message):
        solve(case, out=case.with_name("out"))
    assert not case.with_name("out").exists()


def unseen(sensors, std=1.0, **settings):
    """The one reading says nothing, so the posterior is the prior."""
    data = irgnm.Data(irgnm.Points([[0.5, 0.5]]), [1e3], 1e3)
    settings = {"penalty": irgnm.Penalty("matern", range=0.8, std=std), "dirichlet": {"all": 0}} | settings
    return irgnm.Problem(problems.square(8), irgnm.Model(source.residual), data, predictions=sensors, **settings)


def test_where_the_linearisation_fails_the_interval_is_that_of_the_samples():
    sensors = [irgnm.Points([[0.5, 0.5]], quantity=own) for own in (lambda q, u: fd.exp(q), "parameter")]
    result = problems.solve(unseen(irgnm.Planned(sensors, samples=400), 0.7))
    found = result.predictions
    assert list(found["nonlinear"]) == [1, 0] and "linearisation fails" in result.summary["warnings"][-1]
    assert found["low"] == pytest.approx([np.exp(-1.96 * 0.7), -1.96 * 0.7], abs=0.12)
    assert found["high"] == pytest.approx([np.exp(1.96 * 0.7), 1.96 * 0.7], rel=0.15)


def test_what_does_not_depend_on_the_parameter_is_certain():
    result = problems.solve(unseen(irgnm.Planned(irgnm.Points([[0.3, 0], [0, 0.41]])), dirichlet={1: 0, 3: 2}))
    assert result.predictions["std"] == pytest.approx([0, 0], abs=1e-9) and not result.summary["warnings"]
    assert result.summary["prediction_mesh"]["state_dofs"] == result.summary["state_dofs"]


def test_a_mesh_that_may_not_be_refined_gets_a_warning():
    planned = irgnm.Planned(irgnm.Points([[0.45, 0.55]], quantity="parameter"))
    problem = unseen(planned, penalty=irgnm.Penalty("matern", range=0.1, std=1))
    assert (
        "could not bring"
        in problems.solve(problem, refinement=irgnm.Refinement(strategy="none")).summary["warnings"][0]
    )
    assert problems.solve(problem).predictions["std"] == pytest.approx([1], rel=0.1)


def test_with_constants_alone_a_prediction_has_their_error_bar():
    def residual(q, u, v):
        return (fd.inner(fd.grad(u), fd.grad(v)) - q * v) * fd.dx

    x = np.linspace(0.1, 0.9, 12)
    shape, wanted = x * (1 - x) / 2, irgnm.Planned(irgnm.Integrals(lambda q, u: -u.dx(0) * fd.ds(2)))
    values = 300 * shape + 0.01 * np.random.default_rng(0).standard_normal(12)
    data = irgnm.Data(irgnm.Points(np.column_stack([x, x])), values, 0.01)
    unknown = irgnm.Parameter(kind="constant")
    problem = irgnm.Problem(
        problems.square(4), irgnm.Model(residual), data, dirichlet={(1, 2): 0}, parameter=unknown, predictions=wanted
    )
    found, std = problems.solve(problem).predictions, 0.01 / np.linalg.norm(shape) / 2
    assert found["value"] == pytest.approx([shape @ values / (shape @ shape) / 2], abs=std / 20)
    assert found["std"] == pytest.approx([std], rel=0.01) and np.isnan(found["prior_std"])


def test_among_many_candidates_the_choice_is_that_of_trying_each():
    """By a dense covariance of boreholes, each of which says little of the others."""
    places, wanted = np.random.default_rng(2).uniform(0, 1, (600, 2)), problems.scattered(5)
    problem = unseen(irgnm.Planned(irgnm.Points(wanted, quantity="parameter")))
    found = irgnm.design(problem, irgnm.Planned(irgnm.Points(places, quantity="parameter"), 0.1), 4, data="none")
    points = np.vstack([places, wanted])
    r = 8**0.5 * np.linalg.norm(points[:, None] - points, axis=2) / 0.8 + 1e-12
    covariance = r * SINES["kv"](1, r)

    def gains(numbers):
        left = covariance
        for number in numbers:
            own = np.mean(left[600:] ** 2, axis=0)[:600] / (left.diagonal()[:600] + 0.01)
            number = own.argmax() if number is None else number
            left = left - np.outer(left[number], left[number]) / (left[number, number] + 0.01)
            yield own[number]

    numbers, stated = zip(*found, strict=True)
    assert stated == pytest.approx(list(gains(numbers)), rel=0.1)
    assert sum(gains(numbers)) > 0.98 * sum(gains([None] * 4))


@pytest.mark.parametrize("seed", [2, 3])
def test_the_numerical_error_is_that_against_a_plain_solve(seed, monkeypatch):
    """One stationary problem of the study in drivers/coverage, and one in time."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from drivers.coverage.trial import trial

    found = {key: np.array(own) for key, own in trial(seed).items()}
    errors, noticeable = np.abs(found["exact"] - found["value"]), found["std"] / 20
    assert found["status"] == "converged" and np.all(found["numerical_error"] < found["std"] / 5)
    assert np.any(errors > noticeable)
    assert np.all(np.abs(np.log2(found["numerical_error"] / errors))[errors > noticeable] < 1)
