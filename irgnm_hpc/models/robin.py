"""-lap u = source, with du/dn + exp(q) u = 0 on the tagged `boundary`: the logarithm of a transfer coefficient."""

from typing import Any

from firedrake import ds, dx, exp, grad, inner

PARAMETER_BOUNDARY = "boundary"


def residual(q: Any, u: Any, v: Any, boundary: Any, source: Any = 1.0) -> Any:
    wall = ds if boundary == "all" else ds(tuple(boundary) if isinstance(boundary, list | tuple) else boundary)
    return (inner(grad(u), grad(v)) - source * v) * dx + exp(q) * u * v * wall
