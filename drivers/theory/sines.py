"""-lap u = q on the unit square with u = 0 on its boundary, solved by sine series and so without any mesh.

A function is the array of its coefficients c[j - 1, k - 1] along the orthonormal 2 sin(j pi x) sin(k pi y).
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

Array = NDArray[np.float64]

MODES = 250  # per axis. The grid i / 251 integrates their products exactly, and shares no vertex with a mesh.
PEAK = (0.43, 0.58)  # on no line of symmetry, so that every octave is excited


def basis(coordinates: Array, modes: int = MODES) -> Array:
    """The one-dimensional sines by (point, mode)."""
    return np.sqrt(2) * np.sin(np.pi * np.outer(coordinates, np.arange(1, modes + 1)))


def gains(modes: int = MODES) -> Array:
    """The eigenvalues of the map from q to u."""
    squares = np.arange(1, modes + 1) ** 2
    return 1 / (np.pi**2 * np.add.outer(squares, squares))


def sharp_element(modes: int = MODES) -> Array:
    """A unit w like 1 / |x - PEAK|. Each octave holds the same energy, so w has no smoothness to spare."""
    w = np.outer(*basis(np.array(PEAK), modes)) * np.sqrt(gains(modes))
    return w / np.linalg.norm(w)


def gram_matrix(points: Array, modes: int = 1000) -> Array:
    """F F* for point values of u anywhere in the square."""
    first, second = np.triu_indices(len(points))
    in_x, in_y = (sines[first] * sines[second] for sines in (basis(axis, modes) for axis in points.T))
    gram = np.zeros((len(points), len(points)))
    gram[first, second] = gram[second, first] = np.sum(in_x @ gains(modes) ** 2 * in_y, axis=1)
    tail = (np.pi / 8 + 1 / 4) / (np.pi**4 * (modes + 0.5) ** 2)  # off the diagonal the higher modes cancel
    return gram + tail * np.eye(len(points))


class Grid:
    """The n by n points (i, l) / (n + 1), with the norm that tends to that of L2.

    The first n by n sines are orthonormal there, and each higher one is an alias of one of them. So for sensors on a
    grid, F F* is diagonal in the sines.
    """

    def __init__(self, n: int) -> None:
        axis = np.arange(1, n + 1) / (n + 1)
        self.n, self._sines = n, basis(axis)
        self.points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
        self._aliases = np.round(self._sines[:, :n].T @ self._sines / (n + 1))

    def values(self, coefficients: Array) -> Array:
        sines = self._sines[:, : len(coefficients)]
        return (sines @ coefficients @ sines.T).ravel()

    def coefficients(self, values: Array) -> Array:
        sines = self._sines[:, : self.n] / (self.n + 1)
        return sines.T @ values.reshape(self.n, self.n) @ sines

    def integral(self, values: Array) -> float:
        return float(values.sum()) / (self.n + 1) ** 2

    def norm(self, values: Array) -> float:
        return self.integral(values**2) ** 0.5

    def forward(self, q: Array) -> Array:
        """F q: the readings of sensors on this grid."""
        return self.values(gains() * q)

    def adjoint(self, readings: Array) -> Array:
        """F* readings."""
        return self._adjoint(self.coefficients(readings))

    def tikhonov(self, readings: Array, misfit: float) -> Array:
        """The q of least L2 norm that fits the readings to this misfit: a step of the method, without a mesh."""
        data = self.coefficients(readings)
        eigenvalues = self._aliases**2 @ gains() ** 2 @ self._aliases.T**2
        log_beta = brentq(lambda t: np.linalg.norm(data / (1 + np.exp(t) * eigenvalues)) - misfit, -20, 60)
        return self._adjoint(data / (np.exp(-log_beta) + eigenvalues))

    def _adjoint(self, data: Array) -> Array:
        return gains() * (self._aliases.T @ data @ self._aliases)


QUADRATURE = Grid(MODES)
