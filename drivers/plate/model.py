"""Plane stress, with Young's modulus exp(q) in N/mm^2, under a traction along x on the boundary tagged 2."""

from firedrake import VectorFunctionSpace, div, ds, dx, exp, grad, inner, sym


def state_space(mesh, degree):
    return VectorFunctionSpace(mesh, "CG", degree)


def residual(q, u, v, poisson, traction):
    energy = inner(sym(grad(u)), sym(grad(v))) + poisson / (1 - poisson) * div(u) * div(v)
    return exp(q) / (1 + poisson) * energy * dx - traction * v[0] * ds(2)
