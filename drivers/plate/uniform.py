"""Plane stress in a uniform plate, with Young's modulus exp(E) in N/mm^2 and Poisson's ratio nu."""

from model import residual as plane_stress
from model import state_space

__all__ = ["residual", "state_space"]


def residual(q, u, v, traction):
    return plane_stress(q.E, u, v, q.nu, traction)
