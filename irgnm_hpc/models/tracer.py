"""u_t + velocity . grad u - div(diffusivity grad u) = source, from an unknown initial state: a tracer in a known flow.

`velocity` is a list with one entry per coordinate. The case says how q sets the initial state, as in initial = "q".
"""

from typing import Any

from firedrake import as_vector, dot, dx, grad, inner


def residual(q: Any, u: Any, v: Any, u_t: Any, velocity: Any, diffusivity: Any = 1.0, source: Any = 0.0) -> Any:
    return ((u_t + dot(as_vector(velocity), grad(u)) - source) * v + diffusivity * inner(grad(u), grad(v))) * dx
