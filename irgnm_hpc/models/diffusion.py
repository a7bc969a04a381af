"""-div(exp(q) grad u) = source: the logarithm of a conductivity or a permeability."""

from typing import Any

from firedrake import dx, exp, grad, inner


def residual(q: Any, u: Any, v: Any, source: Any = 1.0) -> Any:
    return exp(q) * inner(grad(u), grad(v)) * dx - source * v * dx
