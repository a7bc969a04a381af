"""-div(2 exp(q.mu) strain + exp(q.lam) div(u) I) = force: the logarithms of both Lamé parameters.

In 2D this is plane strain. `traction` acts on the boundary tagged `loaded`. Both loads are lists with one entry per
coordinate.
"""

from typing import Any

from firedrake import VectorFunctionSpace, as_vector, div, ds, dx, exp, grad, inner, sym

from irgnm_hpc.errors import InputError


def state_space(mesh: Any, degree: int) -> Any:
    return VectorFunctionSpace(mesh, "CG", degree)


def residual(q: Any, u: Any, v: Any, force: Any = None, traction: Any = None, loaded: Any = None) -> Any:
    if not hasattr(q, "mu"):
        raise InputError("This model has two parameters. Add the tables [parameters.mu] and [parameters.lam].")
    if (traction is None) != (loaded is None):
        raise InputError("model.traction and model.loaded, the boundary that it acts on, go together.")
    form = (2 * exp(q.mu) * inner(sym(grad(u)), sym(grad(v))) + exp(q.lam) * div(u) * div(v)) * dx
    if force is not None:
        form -= inner(as_vector(force), v) * dx
    if traction is not None:
        form -= inner(as_vector(traction), v) * ds(tuple(loaded) if isinstance(loaded, list | tuple) else loaded)
    return form
