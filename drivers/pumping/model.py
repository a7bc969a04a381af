"""A confined aquifer, whose storage is unknown too."""

from firedrake import dx, exp, grad, inner


def residual(q, u, v, u_t):
    return (exp(q.storage) * u_t * v + exp(q.transmissivity) * inner(grad(u), grad(v))) * dx
