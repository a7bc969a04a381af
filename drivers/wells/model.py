"""Radial flow to a well, with the distance x from it. The well's screen is the end tagged 1.

The unknowns are logarithms: of the conductivity k, the specific storage Ss and, if the aquifer leaks, the resistance c
of the layer above it.
"""

from firedrake import SpatialCoordinate, ds, dx, exp, pi


def residual(q, u, v, u_t, discharge, thickness, leaks):
    ring = 2 * pi * SpatialCoordinate(v.function_space().mesh())[0]
    aquifer = thickness * (exp(q.Ss) * u_t * v + exp(q.k) * u.dx(0) * v.dx(0))
    leakage = u * v / exp(q.c) if leaks else 0
    return (aquifer + leakage) * ring * dx + discharge * v * ds(1)
