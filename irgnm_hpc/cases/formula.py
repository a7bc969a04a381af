"""Arithmetic in a case file: parsed into a tree, never evaluated as Python."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import ufl

from ..errors import InputError
from ..formats.text import quoted, suggestion
from ..parallel import Array

MAX_LENGTH = 20_000
MAX_NESTING = 40


class NotAFormula(InputError):
    """The text is no formula at all, as opposed to a formula without a finite value."""


class Operation(NamedTuple):
    numeric: Callable[..., Any]
    symbolic: Callable[..., Any]
    arguments: int | None = 1  # None: two or more


def _balanced(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Combine pairwise, since UFL recurses as deep as an expression is."""

    def combined(*terms: Any) -> Any:
        half = len(terms) // 2
        return combine(combined(*terms[:half]), combined(*terms[half:])) if half else terms[0]

    return combined


def _power(base: Any, exponent: Any) -> Any:
    whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100
    return ufl.as_ufl(base) ** (int(exponent) if whole else exponent)


def _absolute(value: Any) -> Any:
    """UFL makes abs(abs(x)) its own operand, and then never finishes with it."""
    return value if isinstance(value, ufl.classes.Abs) else abs(value)


_add, _multiply = _balanced(lambda a, b: a + b), _balanced(lambda a, b: a * b)

FUNCTIONS = {
    **{
        name: Operation(getattr(np, name), getattr(ufl, name)) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **{name: Operation(getattr(np, name), getattr(ufl, name)) for name in ("exp", "sqrt", "sign")},
    **{
        prefix + name: Operation(getattr(np, f"arc{name}"), getattr(ufl, f"a{name}"), 2 if name == "tan2" else 1)
        for prefix in ("a", "arc")
        for name in ("sin", "cos", "tan", "tan2")
    },
    "log": Operation(np.log, ufl.ln),
    "ln": Operation(np.log, ufl.ln),
    "log2": Operation(np.log2, lambda a: ufl.ln(a) / math.log(2)),
    "log10": Operation(np.log10, lambda a: ufl.ln(a) / math.log(10)),
    "abs": Operation(np.abs, _absolute),
    "erf": Operation(np.vectorize(math.erf, otypes=[float]), ufl.erf),
    "pow": Operation(np.power, _power, 2),
    "min": Operation(_balanced(np.minimum), _balanced(ufl.min_value), None),
    "max": Operation(_balanced(np.maximum), _balanced(ufl.max_value), None),
    "hypot": Operation(_balanced(np.hypot), lambda *sides: ufl.sqrt(_add(*(side**2 for side in sides))), None),
    "where": Operation(lambda a, b, c: np.where(a != 0, b, c), lambda a, b, c: ufl.conditional(ufl.ne(a, 0), b, c), 3),
}
CONSTANTS = {"pi": math.pi, "e": math.e}

_SUM, _PRODUCT = Operation(_add, _add), Operation(_multiply, _multiply)
_NEGATIVE = Operation(np.negative, lambda a: -a)
_QUOTIENT = Operation(np.divide, lambda a, b: ufl.as_ufl(a) / b)
_RELATIONS = {
    "<": (np.less, ufl.lt), "<=": (np.less_equal, ufl.le), ">": (np.greater, ufl.gt),
    ">=": (np.greater_equal, ufl.ge), "==": (np.equal, ufl.eq), "!=": (np.not_equal, ufl.ne),
}  # fmt: skip
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[A-Za-z_]\w*|\*\*|[<>=!]=|\S")
_TYPESET = str.maketrans({"\u2212": "-", "\u00d7": "*", "\u00b7": "*", "\u2264": "<=", "\u2265": ">=", "\u03c0": "pi"})

Tree: TypeAlias = "float | str | tuple[Operation, Sequence[Tree]]"


def _chain(signs: Sequence[str]) -> Operation:
    """a < b <= c: 1 where every link holds, else 0."""

    def links(terms: Sequence[Any], side: int) -> list[Any]:
        return [_RELATIONS[sign][side](a, b) for sign, a, b in zip(signs, terms, terms[1:], strict=False)]

    return Operation(
        lambda *terms: 1.0 * reduce(np.logical_and, links(terms, 0)),
        lambda *terms: ufl.conditional(_balanced(ufl.And)(*links(terms, 1)), 1.0, 0.0),
    )


class _Parser:
    """Recursive descent with Python's precedence. Constant parts are worked out at once, in floating point."""

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        self.tokens = ["", *reversed(_TOKEN.findall(text.translate(_TYPESET)))]
        self.variables = variables
        self.used: set[str] = set()
        self.depth = 0
        self.fault: str | None = None  # kept until the whole text has proved to be a formula

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is None:
            found = self.tokens[-1]
            if not found:
                raise NotAFormula("a closing bracket is missing.")
            hint = {
                ",": " Write decimals with a point.",
                "=": " Give the right-hand side alone, and compare with ==.",
                **dict.fromkeys(
                    ("and", "&", "or", "|"), " Multiply conditions for 'and', and take their max for 'or'."
                ),
            }.get(found, " Write * for a product." if found[0].isalnum() or found == "(" else "")
            raise NotAFormula(f"{quoted(found)} is out of place.{hint}")

    def apply(self, operation: Operation, *arguments: Tree) -> Tree:
        if not all(isinstance(argument, float) for argument in arguments):
            return operation, arguments
        with np.errstate(all="ignore"):
            return self.finite(float(operation.numeric(*arguments)))

    def finite(self, value: float) -> float:
        if not math.isfinite(value):
            why = "undefined, as sqrt(-1) is" if math.isnan(value) else "infinite, or too large for a number"
            self.fault = self.fault or f"a part of it is {why}."
        return value

    def comparison(self) -> Tree:
        terms, signs = [self.sum()], []
        while sign := self.take(*_RELATIONS):
            signs.append(sign)
            terms.append(self.sum())
        return self.apply(_chain(signs), *terms) if signs else terms[0]

    def sum(self) -> Tree:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            term = self.product()
            terms.append(term if sign == "+" else self.apply(_NEGATIVE, term))
        return self.apply(_SUM, *terms) if len(terms) > 1 else terms[0]

    def product(self) -> Tree:
        factors: dict[str, list[Tree]] = {"*": [self.power()], "/": []}
        while sign := self.take("*", "/"):
            factors[sign].append(self.power())
        if 0 in factors["/"]:
            self.fault = self.fault or "it divides by zero."
        parts = [self.apply(_PRODUCT, *part) if len(part) > 1 else part[0] for part in factors.values() if part]
        return self.apply(_QUOTIENT, *parts) if len(parts) > 1 else parts[0]

    def power(self) -> Tree:
        if self.depth > MAX_NESTING:
            raise InputError(f"it is nested more than {MAX_NESTING} deep. Simplify it, or move it to a model file.")
        self.depth += 1
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        tree = self.atom()
        if self.take("^", "**"):
            tree = self.apply(FUNCTIONS["pow"], tree, self.power())
        self.depth -= 1
        return self.apply(_NEGATIVE, tree) if negative else tree

    def atom(self) -> Tree:
        token = self.tokens.pop()
        if token == "(":
            tree = self.comparison()
            self.expect(")")
            return tree
        if re.match(r"\.?[0-9]", token):
            return self.finite(float(token))
        if token in self.variables:
            self.used.add(token)
            return token
        if token in CONSTANTS:
            return CONSTANTS[token]
        if token in FUNCTIONS:
            return self.call(token)
        if token.isidentifier():
            hint = suggestion(token, [*self.variables, *CONSTANTS, *FUNCTIONS])
            known = ", ".join([*self.variables, *CONSTANTS])
            raise NotAFormula(f"{quoted(token)} is unknown.{hint or f' Use {known} and the usual functions.'}")
        raise NotAFormula(f"{token!r} is out of place." if token else "it ends where a number or a name should follow.")

    def call(self, name: str) -> Tree:
        if not self.take("("):
            raise NotAFormula(f"{name} is a function: write {name}(...).")
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        self.expect(")")
        wanted = FUNCTIONS[name].arguments
        if len(arguments) != (wanted or max(len(arguments), 2)):
            count = "one argument" if wanted == 1 else f"{wanted or 'two or more'} arguments"
            raise NotAFormula(f"{name} takes {count}, not {len(arguments)}.")
        return self.apply(FUNCTIONS[name], *arguments)


def _evaluate(tree: Tree, values: Mapping[str, Any], *, symbolic: bool) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    operation, branches = tree
    arguments = [_evaluate(branch, values, symbolic=symbolic) for branch in branches]
    return (operation.symbolic if symbolic else operation.numeric)(*arguments)


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """A function from the UFL position, or from one UFL scalar if it has one variable, to a UFL expression."""

    text: str
    place: str
    variables: Sequence[str]
    tree: Tree
    fields: Mapping[str, Any] = field(default_factory=dict)  # the known fields that it names, as functions of x

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __call__(self, argument: Any) -> Any:
        is_position = getattr(argument, "ufl_shape", ()) or len(self.variables) > 1
        parts = [argument[axis] for axis in range(len(self.variables))] if is_position else [argument]
        values = {name: known(argument) for name, known in self.fields.items()}
        try:
            return ufl.as_ufl(
                _evaluate(self.tree, values | dict(zip(self.variables, parts, strict=True)), symbolic=True)
            )
        except (ArithmeticError, ValueError) as error:  # UFL simplifies 1 / (0 * x) as it builds it
            raise InputError(f"{self.place} = {quoted(self.text)} has no finite value: {error}") from None

    def at(self, points: Array, fields: Mapping[str, Array] | None = None) -> Array:
        """The values at points, one to a row, given those of its known fields there."""
        values = {**(fields or {}), **dict(zip(self.variables, points.T, strict=True))}
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values, symbolic=False)


def parse(
    text: str, place: str, variables: Sequence[str] = (), fields: Mapping[str, Any] | None = None
) -> float | Formula:
    """The formula's value if it is constant, or else a function. Messages begin with `place`."""
    fields = fields or {}
    start = f"{place} = {quoted(text)} is not a valid formula:"
    if len(text) > MAX_LENGTH:
        raise InputError(f"{start} it is longer than {MAX_LENGTH:,} characters. Move it to a model file.")
    flat = tuple(variables) == ("x", "y")
    parser = _Parser(text, (*variables, *(("z",) if flat else ()), *fields))
    try:
        tree = parser.comparison()
        parser.expect("")
    except InputError as error:
        raise type(error)(f"{start} {error}") from None
    if flat and "z" in parser.used:
        raise InputError(f"{start} it uses z, but the mesh is 2D. Write it in x and y.")
    if parser.fault:
        raise InputError(f"{start} {parser.fault}")
    used = {name: known for name, known in fields.items() if name in parser.used}
    return tree if isinstance(tree, float) else Formula(text, place, tuple(variables), tree, used)
