"""-div(exp(q) grad u) = source: the logarithm of a conductivity or a permeability.

In time, storage u_t is added on the left. The storage is 1 unless it is given.
"""

from typing import Any

from firedrake import dx, exp, grad, inner

from irgnm_hpc.errors import InputError


def residual(q: Any, u: Any, v: Any, source: Any = 1.0, storage: Any = None, u_t: Any = None) -> Any:
    form = exp(q) * inner(grad(u), grad(v)) * dx - source * v * dx
    if u_t is None and storage is not None:
        raise InputError("model.storage acts only in a time-dependent problem. Add [time], or remove the storage.")
    if isinstance(storage, int | float) and not storage > 0:
        raise InputError(f"model.storage must be positive, not {storage}.")
    return form if u_t is None else form + (1.0 if storage is None else storage) * u_t * v * dx
