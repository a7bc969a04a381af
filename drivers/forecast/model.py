"""An aquifer between a lake at x = 0 and a river at x = 1. q is the logarithm of its transmissivity."""

from firedrake import ds, dx, exp, grad, inner


def residual(q, u, v, recharge=1.0):
    return (exp(q) * inner(grad(u), grad(v)) - recharge * v) * dx


def baseflow(q, u):
    """What the aquifer gives to the river."""
    return -exp(q) * u.dx(0) * ds(2)
