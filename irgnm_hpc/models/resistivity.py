"""-div(exp(-q) grad u) + exp(-q) wavenumber^2 u = 0: the logarithm of a resistivity.

The currents come with the readings. In 3D the wavenumber is 0. In 2D, u is the potential's cosine transform across the
plane, and a sum over wavenumbers gives that of a point source over ground that does not vary across the plane.
"""

from typing import Any

from firedrake import Constant, dx, exp, grad, inner


def residual(q: Any, u: Any, v: Any, wavenumber: Any = 0.0) -> Any:
    conduction = inner(grad(u), grad(v))
    if wavenumber:  # as a Constant, so that one compiled kernel serves all
        conduction += Constant(wavenumber**2) * u * v
    return exp(-q) * conduction * dx
