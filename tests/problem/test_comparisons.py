"""An unknown inside a comparison is refused if the model jumps there, and only then."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import And, conditional, dS, dx, exp, grad, inner
from judge import also_on_ranks
from problems import scattered, solve, square, start_of

import irgnm_hpc as irgnm


def problem_with(coefficient, values=(0.1,) * 20, more=lambda q, u, v: 0, **parameter):
    def residual(q, u, v, x):
        return coefficient(q, u, x) * inner(grad(u), grad(v)) * dx - v * fd.ds(2) + more(q, u, v)

    model, data = (
        irgnm.Model(residual, options={"x": lambda x: x[0]}),
        irgnm.Data(irgnm.Points(scattered(20)), values, 0.002),
    )
    return irgnm.Problem(
        square(4), model, data, dirichlet={1: 0}, parameter=irgnm.Parameter(**{"prior": 0.4, **parameter})
    )


@also_on_ranks
@pytest.mark.parametrize(
    "coefficient",
    [
        lambda q, u, x: conditional(x < q, 1, 3),
        lambda q, u, x: 1e-9 * exp(q) * conditional(And(x > 0.3, 2 * x < q + 1), 1, 3),
        lambda q, u, x: q + conditional(u > q, 1, 2),
        lambda q, u, x: 2 + fd.sign(q - x) + q,
        lambda q, u, x: conditional(q > 0, 1, 3),
    ],
    ids=["depth", "hidden", "threshold", "sign", "level set"],
)
def test_a_jump_is_refused_with_its_cure(ranks, coefficient):
    with pytest.raises(irgnm.InputError, match=r"comparison.*tanh"):
        start_of(problem_with(coefficient))


def upwind(q, u, v):
    flow = q * fd.FacetNormal(u.function_space().mesh())[0]
    return (
        (conditional(flow > 0, flow, 0)("+") * u("+") - conditional(flow > 0, flow, 0)("-") * u("-")) * fd.avg(v) * dS
    )


@pytest.mark.parametrize(
    "more",
    [
        {"coefficient": lambda q, u, x: fd.max_value(q, x) + abs(q - x)},
        {"coefficient": lambda q, u, x: 1 + conditional(q > 0, q, 0)},
        {"coefficient": lambda q, u, x: 1 + conditional(q > x, 1, 0) * (q - x)},
        {"coefficient": lambda q, u, x: conditional(q > x, 1, 0) * q + conditional(q <= x, 1, 0) * x},
        {"coefficient": lambda q, u, x: conditional(q < 5, exp(q), fd.Constant(np.exp(5)))},
        {"coefficient": lambda q, u, x: conditional(x < 0.5, q, 3 * q)},
        {"coefficient": lambda q, u, x: conditional(q > 0, q, 7), "kind": "constant"},
        {"coefficient": lambda q, u, x: q, "more": upwind},
    ],
    ids=["max", "positive part", "product", "sum", "cap", "known switch", "guard", "upwind"],
)
def test_what_has_the_right_derivative_passes_in_silence(more):
    ledger = start_of(problem_with(**more)).level.context.ledger
    assert not any("comparison" in warning for warning in ledger._warnings)


def test_a_field_with_a_guard_that_jumps_is_solved_with_a_warning():
    result = solve(problem_with(lambda q, u, x: conditional(q < 50, exp(q), 1), scattered(20)[:, 0] / 1.4))
    assert result.converged and any("comparison" in warning for warning in result.summary["warnings"])


def test_the_cure_finds_the_depth():
    x = scattered(20)[:, 0]
    values = np.minimum(x, 0.6) + np.maximum(x - 0.6, 0) / 3 + 0.002 * np.random.default_rng(0).standard_normal(20)
    result = solve(problem_with(lambda q, u, x: 3 - (1 + fd.tanh((q - x) / 0.02)), values, kind="constant"))
    assert result.converged and result.summary["constants"]["parameter"]["value"] == pytest.approx(0.6, abs=0.02)
