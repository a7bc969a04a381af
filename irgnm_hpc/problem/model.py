"""The PDE, and the experiments that are run on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import firedrake as fd

from ..errors import as_whole, require_type
from .additions import added
from .conditions import as_dirichlet
from .fields import Field
from .loads import PointLoad, as_loads
from .user_code import require_function

Dirichlet: TypeAlias = "Mapping[int | str, Field | Sequence[Field | None]]"
"""Boundary tag or "all" -> value. A list has one entry per scalar component of the state; "free" or None
leaves one natural. Tuples of tags, "on_boundary" and lists of DirichletBC are brought into this form."""


def scalar_space(mesh: fd.MeshGeometry, degree: int) -> Any:
    return fd.FunctionSpace(mesh, "CG", degree)


@dataclass(frozen=True, eq=False)
class Model:
    """A PDE in weak form. Every derivative and adjoint is derived from it.

    Args:
        residual: `residual(q, u, v, **options)` returns the UFL form that vanishes for all test functions v. In a
            time-dependent problem it also takes `u_t`, the state's rate of change, and the time `t` if it wants.
        options: Its keyword arguments. A field among them, or in a list among them, arrives as a UFL expression on the
            current mesh. All others pass unchanged.
        state_space: `state_space(mesh, degree)` makes the space of u. A higher degree should give a richer space, since
            the error estimators solve one degree up. By default it is continuous and scalar.
        degree: The polynomial degree of u.
        quadrature_degree: That of the quadrature rule. By default twice `degree`.
        guess: Where Newton's method for a nonlinear u starts, as a field. By default it starts from the boundary
            values.
        loads: The point loads.
    """

    residual: Callable[..., Any]
    _: KW_ONLY
    options: Mapping[str, Any] = field(default_factory=dict)
    state_space: Callable[[fd.MeshGeometry, int], Any] = scalar_space
    degree: int = 2
    quadrature_degree: int | None = None
    guess: "Field | None" = None
    loads: Sequence[PointLoad] | None = added(None)

    def __post_init__(self) -> None:
        require_function("model.residual", self.residual, "a function residual(q, u, v) that returns the weak form")
        example = 'a function such as lambda mesh, degree: FunctionSpace(mesh, "CG", degree), since the mesh changes'
        require_function("model.state_space", self.state_space, example)
        object.__setattr__(self, "options", _as_options(self.options))
        object.__setattr__(self, "loads", as_loads(self.loads))
        object.__setattr__(self, "degree", as_whole("model.degree", self.degree, 1))
        if self.quadrature_degree is not None:
            object.__setattr__(self, "quadrature_degree", as_whole("model.quadrature_degree", self.quadrature_degree))


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """One excitation of the body.

    Args:
        options: They add to the model's options, or replace them.
        dirichlet: They add to the problem's Dirichlet values, or replace them.
        loads: Point loads, in place of the model's.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    dirichlet: Dirichlet = field(default_factory=dict)
    loads: Sequence[PointLoad] | None = added(None)

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", _as_options(self.options))
        object.__setattr__(self, "dirichlet", as_dirichlet(self.dirichlet))
        object.__setattr__(self, "loads", as_loads(self.loads))


def _as_options(options: Any) -> Mapping[str, Any]:
    if options is None:
        return {}
    require_type("options", options, Mapping, "a dictionary of the residual's keyword arguments")
    for name in options:
        require_type("The name of an option", name, str, "text")
    return options
