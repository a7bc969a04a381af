"""-lap u + cubic u^3 = q: a source. The problem is linear unless `cubic` is set."""

from typing import Any

from firedrake import dx, grad, inner


def residual(q: Any, u: Any, v: Any, cubic: Any = 0.0) -> Any:
    return (inner(grad(u), grad(v)) + (cubic * u**3 - q) * v) * dx
