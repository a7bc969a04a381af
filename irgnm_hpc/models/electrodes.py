"""div(exp(q) grad u) = 0: impedance tomography. The currents come with the readings, which name their electrodes."""

from typing import Any

from firedrake import dx, exp, grad, inner


def residual(q: Any, u: Any, v: Any) -> Any:
    return exp(q) * inner(grad(u), grad(v)) * dx
