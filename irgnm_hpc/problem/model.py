"""The PDE, and the experiments that are run on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import firedrake as fd

from .fields import Field

Dirichlet: TypeAlias = "Mapping[int | str, Field | Sequence[Field | None]]"
"""Boundary tag or "all" -> value. A list has one entry per scalar component of the state; None leaves one natural."""


def scalar_space(mesh: fd.MeshGeometry, degree: int) -> Any:
    return fd.FunctionSpace(mesh, "CG", degree)


@dataclass(frozen=True, eq=False)
class Model:
    """A PDE in weak form: `residual(q, u, v, **options)` vanishes for all test functions v.

    An option that is a function of x, or a Function, reaches the residual as a UFL expression on the current mesh;
    so do such entries of a list. All other options pass unchanged. `state_space(mesh, degree)` makes the space of u,
    and should give a richer space for a higher degree, since the error estimators solve one degree up. `guess` is
    where Newton's method for a nonlinear u starts, if the boundary values are no good start.
    """

    residual: Callable[..., Any]
    _: KW_ONLY
    options: Mapping[str, Any] = field(default_factory=dict)
    state_space: Callable[[fd.MeshGeometry, int], Any] = scalar_space
    degree: int = 2
    quadrature_degree: int | None = None
    guess: "Field | None" = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """One excitation of the body. Its entries add to, or replace, the model's options and the Dirichlet values."""

    options: Mapping[str, Any] = field(default_factory=dict)
    dirichlet: Dirichlet = field(default_factory=dict)
