"""-lap u + q u = source: a rate of decay or absorption."""

from typing import Any

from firedrake import dx, grad, inner


def residual(q: Any, u: Any, v: Any, source: Any = 1.0) -> Any:
    return (inner(grad(u), grad(v)) + (q * u - source) * v) * dx
