"""Print the Poisson benchmark's 169 values, from its published coefficient by a plain Firedrake solve.

The benchmark is that of D. Aristoff and W. Bangerth, SIAM Review 65 (2023). The mesh follows the coefficient's jumps.
"""

import firedrake as fd
import numpy as np

POINTS = np.array([(i, j) for i in range(1, 14) for j in range(1, 14)]) / 14


def values(cells: int = 128) -> np.ndarray:
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 3)
    x, y = fd.SpatialCoordinate(space.mesh())

    def in_square(centre: float) -> fd.Function:
        return fd.conditional(fd.max_value(abs(x - centre), abs(y - centre)) < 0.125, 1, 0)

    conductivity = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0))
    conductivity.interpolate(1 + 9 * in_square(0.75) - 0.9 * in_square(0.25))
    u, v = fd.Function(space), fd.TestFunction(space)
    form = conductivity * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - 10 * v * fd.dx
    fd.solve(form == 0, u, fd.DirichletBC(space, 0, "on_boundary"), solver_parameters={"snes_type": "ksponly"})
    return np.ravel(fd.PointEvaluator(space.mesh(), POINTS).evaluate(u))


if __name__ == "__main__":
    for point, value in zip(POINTS, values(), strict=True):
        print("value", *point, value)
