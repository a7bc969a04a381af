"""Heat conduction through a board, whose conductivity is exp(k(u)) at the temperature u."""

from firedrake import dx, exp, grad, inner


def residual(q, u, v, u_t, capacity):
    return (capacity * u_t * v + exp(q.k(u)) * inner(grad(u), grad(v))) * dx
