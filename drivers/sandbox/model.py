"""Radial conduction around a borehole heat exchanger, with the distance x from its axis.

One pipe stands for both legs of the U-tube. Its wall is the end tagged 1, where the state is the water's mean
temperature. The unknowns are logarithms: of the ground's conductivity k, the borehole's resistance R between the water
and the ground, and the heat capacity c of the grout.
"""

from firedrake import SpatialCoordinate, conditional, ds, dx, exp, ln, pi


def residual(q, u, v, u_t, heating, pipe, radius, water, ground):
    r = SpatialCoordinate(v.function_space().mesh())[0]
    conductivity = conditional(r < radius, ln(radius / pipe) / (2 * pi * exp(q.R)), exp(q.k))
    capacity = conditional(r < radius, exp(q.c), ground)
    solid = (capacity * u_t * v + conductivity * u.dx(0) * v.dx(0)) * 2 * pi * r * dx
    return solid + (water * u_t - heating) * v * ds(1)
