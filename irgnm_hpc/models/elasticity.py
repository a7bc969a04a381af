"""-div stress(u) = force, with Young's modulus exp(q). In 2D this is plane strain.

`traction` acts on the boundary tagged `loaded`. Both loads are lists with one entry per coordinate.
"""

from typing import Any

from firedrake import VectorFunctionSpace, as_vector, div, ds, dx, exp, grad, inner, sym

from irgnm_hpc.errors import InputError


def state_space(mesh: Any, degree: int) -> Any:
    return VectorFunctionSpace(mesh, "CG", degree)


def residual(
    q: Any, u: Any, v: Any, poisson: float = 0.3, force: Any = None, traction: Any = None, loaded: Any = None
) -> Any:
    if not -1 < poisson < 0.5:
        raise InputError(f"model.poisson must lie between -1 and 0.5, not {poisson}.")
    if (traction is None) != (loaded is None):
        raise InputError("model.traction and model.loaded, the boundary that it acts on, go together.")
    shear, lame = 1 / (2 + 2 * poisson), poisson / ((1 + poisson) * (1 - 2 * poisson))
    form = exp(q) * (2 * shear * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)) * dx
    if force is not None:
        form -= inner(as_vector(force), v) * dx
    if traction is not None:
        form -= inner(as_vector(traction), v) * ds(tuple(loaded) if isinstance(loaded, list | tuple) else loaded)
    return form
