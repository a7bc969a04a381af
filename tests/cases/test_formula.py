"""Formulas mean what Python means by them, and nothing else gets through."""

import math

import firedrake as fd
import numpy as np
import pytest
import ufl
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from irgnm_hpc.cases.formula import FUNCTIONS, MAX_LENGTH, MAX_NESTING, NotAFormula, parse
from irgnm_hpc.errors import InputError

POINT = (0.3, 0.7)
PYTHON = vars(math) | {"x": POINT[0], "y": POINT[1], "ln": math.log, "sign": np.sign, "min": min, "max": max}
PYTHON |= {f"arc{name}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan", "tan2")}
PYTHON["where"] = lambda condition, yes, no: yes if condition else no


@pytest.fixture(scope="module")
def position():
    return ufl.SpatialCoordinate(fd.UnitTriangleMesh(comm=MPI.COMM_SELF))


def values(text, position):
    """The value at POINT, by UFL and by NumPy."""
    formula = parse(text, "key", ("x", "y"))
    if isinstance(formula, float):
        return [formula, formula]
    return [float(formula(position)(POINT)), float(formula.at(np.array([POINT]))[0])]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-2**2", -4),
        ("2^-1", 0.5),
        ("2 * x^2", 0.18),
        ("(-x)^3", -0.027),
        ("8 / 2 / 2 * 3", 6),
        ("1 - x - y", 0),
        ("abs(abs(-x))", 0.3),
        ("where(x, y > x, y > x)", 1),
        ("(x^2)^1 + x^0", 1.09),
        ("0 < x < 0.2", 0),
        ("0.2 < x < y <= 0.7", 1),
        ("1 > 0.5 > x", 1),
        ("(x < y) + (x != y) - (x == y)", 2),
        ("\u22122 \u00d7 \u03c0", -2 * math.pi),
        (" .5e1 +\n 1. ", 6),
        ("+".join(["x"] * 5000), 1500),
        ("-" * 5000 + "x", 0.3),
        ("(" * MAX_NESTING + "x" + ")" * MAX_NESTING, 0.3),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(text, expected, position):
    assert values(text, position) == pytest.approx([expected] * 2)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_matches_python(name, position):
    text = f"{name}({', '.join(['x', 'y', '0.1'][: FUNCTIONS[name].arguments])})"
    assert values(text, position) == pytest.approx([eval(text, PYTHON)] * 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9", "too large"),
        ("x + 1e999", "too large"),
        ("exp(1000) * x", "too large"),
        ("x / (1 - 1)", "divides by zero"),
        ("x / (0 * x)", "no finite value"),
        ("sqrt(-1)", "undefined"),
        ("(-8)^(1/3)", "undefined"),
        ("x + z", "the mesh is 2D"),
        ("(" * 5000 + "x" + ")" * 5000, "nested more than"),
        ("x^" * 5000 + "x", "nested more than"),
        ("x" * (MAX_LENGTH + 1), "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_formulas_without_a_value_are_refused(text, message, position):
    with pytest.raises(InputError, match=message) as caught:
        values(text, position)
    assert not isinstance(caught.value, NotAFormula)
    assert len(str(caught.value)) < 250


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it ends"),
        ("2x", r"Write \* for a product"),
        ("0,5", "decimals with a point"),
        ("sine(x)", "Did you mean 'sin'"),
        ("sin(x", "closing bracket"),
        ("atan2(x)", "takes 2 arguments"),
        ("x > 0 and y > 0", "Multiply conditions"),
        ("__import__('os')", "is unknown"),
        ("x.real", "out of place"),
        ("1/0 apples", "out of place"),
    ],
)
def test_other_text_is_not_a_formula(text, message):
    with pytest.raises(NotAFormula, match=message):
        parse(text, "key", ("x", "y"))


def test_a_comparison_compiles():
    mesh = fd.UnitSquareMesh(4, 4, comm=MPI.COMM_SELF)
    box = parse("3 * (0.25 < x < 0.75) * (y > 0.5)", "key", ("x", "y"))
    assert fd.assemble(box(fd.SpatialCoordinate(mesh)) * fd.dx(degree=1)) == pytest.approx(0.75)


def _grow(parts):
    return st.one_of(
        st.builds("{}{}{}".format, parts, st.sampled_from([" + ", "-", "*", " / "]), parts),
        st.builds("({} {} {} {} {})".format, parts, st.just("<"), parts, st.sampled_from(["<=", ">"]), parts),
        st.builds(str.format, st.sampled_from(["-{}", "({})", "({})**2", "sin({})", "abs({})"]), parts),
    )


@settings(max_examples=200)
@given(st.recursive(st.sampled_from(["x", "y", "2.0", "0.5", "pi", "1e-1"]), _grow, max_leaves=8), st.booleans())
def test_random_formulas_match_python(position, text, caret):
    try:
        expected = float(eval(text, PYTHON))
    except ZeroDivisionError:
        assume(False)
    assert values(text.replace("**", "^") if caret else text, position) == pytest.approx([expected] * 2, abs=1e-9)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"xyz09.e+-*/^()<=, _'é²", "**", "log(", "max("]), max_size=12).map("".join))
def test_any_text_is_parsed_or_refused(position, text):
    try:
        formula = parse(text, "key", ("x", "y"))
        assert math.isfinite(formula) if isinstance(formula, float) else formula(position).ufl_shape == ()
    except InputError as error:
        assert str(error).startswith("key = ")
