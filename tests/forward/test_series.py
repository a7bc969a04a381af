"""Measured series as inputs, clocks that start anywhere, and symbols that must not become numbers."""

import datetime
import math
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import irgnm_hpc as irgnm
from irgnm_hpc.api.tasks import validate
from irgnm_hpc.checks.problem import first_level
from irgnm_hpc.forward.ledger import Ledger
from irgnm_hpc.method.history import History
from irgnm_hpc.results.fingerprint import changes, fingerprint

DEPTHS, TIMES = np.repeat([0.1, 0.3], 8), np.tile(np.arange(1, 9) / 8, 2)
RATES = ((np.arange(300) + 0.5) * np.pi) ** 2


def heat(q, u, v, u_t, flux=0):
    return (u_t * v + fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx - flux * fd.Constant(1) * v * fd.ds(1)


def rod(values=0 * TIMES, start=0.0, times=TIMES, residual=heat, loads=None, dirichlet=None, **options):
    """Heated at x = 0, and held at 0 at x = 1."""
    data = irgnm.Data(irgnm.Points(DEPTHS[:, None]), values, 0.002, times=start + times)
    return irgnm.Problem(
        fd.UnitIntervalMesh(8),
        irgnm.Model(residual, options=options, loads=loads),
        data,
        dirichlet=dirichlet or {2: 0},
        initial=0,
        start=start,
        parameter=irgnm.Parameter(kind="constant", prior=0.3),
    )


def under_steps(clock, flux):
    """The readings for a diffusivity of 1, by Duhamel's sum of the rod's modes."""
    ages = np.maximum(TIMES[:, None] - clock, 0)
    left = [np.exp(-np.outer(RATES[:40], age[age > 0])) @ np.diff(flux, prepend=0)[age > 0] for age in ages]
    now = flux[np.searchsorted(clock, TIMES) - 1]
    return (1 - DEPTHS) * now - np.sum(2 / RATES[:40] * np.cos(np.outer(DEPTHS, RATES[:40] ** 0.5)) * left, axis=1)


def first_steps(problem):
    return first_level(problem, irgnm.Solver(), Ledger(History())).times


def logged(rows):
    clock = np.arange(rows) / rows
    return clock, 1 + np.sin(7 * clock) + 0.02 * np.random.default_rng(0).standard_normal(rows)


def fitted(problem):
    result = irgnm.solve(problem, progress=False)
    found = result.summary["constants"]["parameter"]
    assert result.converged and abs(found["value"]) < 0.5 * found["std"] < 0.002
    return len(result.summary["time_nodes"])


@pytest.mark.parametrize("ranks", ["one", pytest.param("many", marks=[pytest.mark.mpi, pytest.mark.two_ranks])])
def test_a_long_noisy_log_on_a_loggers_clock_takes_few_steps(ranks):
    clock, flux = logged(20_000)
    series = irgnm.TimeSeries(1e6 + clock, flux, "steps")
    assert fitted(rod(under_steps(clock, flux), 1e6, flux=series)) < 200


def test_a_load_feels_a_pulse_of_one_row_in_another_unit():
    clock, flux = np.arange(20_000) / 20_000, np.zeros(20_000)
    flux[4321] = 20_000
    series = irgnm.TimeSeries(60 * clock + 5, flux, "steps")
    fitted(rod(under_steps(clock, flux), loads=[irgnm.PointLoad([0], lambda t: series(60 * t + 5))]))


def test_a_cycle_in_time_with_the_steps_is_followed():
    clock = np.linspace(0, 1, 2000)
    assert len(first_steps(rod(flux=irgnm.TimeSeries(clock, np.cos(2 * np.pi * 96 * clock))))) >= 32
    assert len(first_steps(rod(flux=irgnm.TimeSeries(*logged(2000))))) < 16


def test_steps_end_at_large_jumps():
    series = irgnm.TimeSeries([0, 0.3, 0.4, 0.55], [1, 1.001, 0, 2], "steps")
    assert first_steps(rod(dirichlet={1: series})).breaks.tolist() == [0, 0.4, 0.55, 1]


def test_a_series_is_part_of_the_fingerprint():
    def parts(last, start=0.0):
        series = irgnm.TimeSeries([-1, 1], [0, last])
        series(0.5)
        return fingerprint(rod(start=start, flux=lambda x, t: series(t)), irgnm.Method(), None, {})

    assert changes(parts(1), parts(1)) == [] and changes(parts(1), parts(2)) == ["model.options.flux"]
    assert "time.start (was unset, is -1.0)" in changes(parts(1), parts(1, -1.0))


@pytest.mark.parametrize(
    "number",
    [
        lambda s: np.interp(s, [0, 1], [0, 1]),
        lambda s: math.exp(-s / 20),
        lambda s: np.exp(s),
        float,
        lambda s: [1, 2][int(s)],
        lambda s: CubicSpline([0, 1], [0, 1])(s),
        lambda s: 1 if s < 0.5 else 0,
    ],
)
@pytest.mark.parametrize("symbol", ["t", "x", "q", "u"])
def test_a_symbol_cannot_become_a_number(number, symbol):
    def warming(q, u, v, u_t, t, x):
        return heat(q, u, v, u_t, number({"t": t, "x": x, "q": q, "u": u}[symbol]))

    with pytest.raises(irgnm.InputError, match="in the function (warming|<lambda>).*TimeSeries"):
        first_steps(rod(residual=warming, x=lambda x: x[0]))


@pytest.mark.parametrize(
    ("flux", "reason"),
    [
        (lambda x, t: fd.sin(1e6 * t), "swings within 5e-05.*could not follow"),
        (lambda x, t: fd.conditional(fd.sin(2 * np.pi * 1e5 * t) > 0, 1, 0), "could not follow"),
        (lambda x, t: irgnm.TimeSeries([0, 0.5], [1, 2])(t), "from t = 0 to 0.5, but the PDE runs from 0 to 1"),
        (lambda x, t: irgnm.TimeSeries([0, 1], [1, 2])(t**2), "must be called with the time t"),
        (lambda x, t: irgnm.TimeSeries([0, 1], [1, 2])(x[0]), "must be called with the time t"),
        (lambda x, t: irgnm.TimeSeries([0, 1], [1, np.nan])(t), "nan as entry 1 of its values"),
        (lambda x, t: irgnm.TimeSeries([0, 1, 1], [1, 2, 3])(t), "increasing times"),
    ],
)
def test_forcing_that_cannot_serve_is_refused(flux, reason):
    with pytest.raises(irgnm.InputError, match=reason):
        first_steps(rod(flux=flux))


def test_dates_count_seconds_from_a_date():
    problem = rod(flux=1)
    data = replace(problem.data, times=np.datetime64("2024-03-01T10:00") + np.arange(16))
    for start in ("2024-03-01 10:59+01:00", datetime.datetime(2024, 3, 1, 9, 59)):
        dated = replace(problem, data=data, start=start)
        assert dated.start == 0 and dated.data.times.tolist() == list(range(60, 1020, 60))
    with pytest.raises(irgnm.InputError, match="The times are dates"):
        replace(problem, data=data)


def test_the_boreholes_starter_finds_the_constants_of_its_finite_volumes(tmp_path):
    case = Path(__file__).parents[2] / "drivers" / "sandbox" / "case.toml"
    result = irgnm.solve_case(case, overrides=["output.report=false"], out=tmp_path / "run")
    assert result.converged
    for name, truth in {"k": 2.4, "R": 0.13, "c": 3.6e6}.items():
        found = result.summary["constants"][name]
        assert abs(found["value"] - np.log(truth)) < 3 * found["std"] < 0.05


def test_times_far_from_the_start_get_a_warning():
    settings = irgnm.Method(), irgnm.Refinement(strategy="none"), irgnm.Solver()
    assert any("time.start" in line for line in validate(rod(times=TIMES + 2019, flux=1), *settings))
    assert not any("time.start" in line for line in validate(rod(start=2019, flux=1), *settings))
