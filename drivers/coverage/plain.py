"""An aquifer on the unit square by linear elements in NumPy and SciPy. Nothing here uses irgnm_hpc or Firedrake.

u_t - div(exp(q) grad u) = f, with u = 0 at x = 0 and x = 1, and at t = 0. Time is exact, by the Laplace transform.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.special import kv

CELLS, CONTOUR = 96, 12
DEPTH = 0.831  # of the layer that stands for the plane outside the square; see docs/predictions.md
Reading = tuple[str, Sequence[float], int, float | None]  # what, where, in which experiment, and when

AXIS = np.linspace(0, 1, CELLS + 1)
NODES = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), -1).reshape(-1, 2)


def _line(diagonal: float, beside: float) -> sp.csr_array:
    ends = np.r_[0.5, np.ones(CELLS - 1), 0.5]
    return sp.diags_array([np.full(CELLS, beside), diagonal * ends, np.full(CELLS, beside)], offsets=(-1, 0, 1)).tocsr()


def _operators() -> tuple[sp.csr_array, sp.csr_array]:
    """By triangle: the mean of a function, and its two slopes times the root of the area."""
    numbers = np.arange(len(NODES)).reshape(CELLS + 1, -1)
    a, b, c, d = (
        sp.eye_array(len(NODES), format="csr")[own.ravel()]
        for own in (numbers[:-1, :-1], numbers[1:, :-1], numbers[:-1, 1:], numbers[1:, 1:])
    )
    return sp.vstack([a + b + c, d + b + c]) / 3, sp.vstack([b - a, d - c, c - a, d - b]) / 2**0.5


MEANS, SLOPES = _operators()
LINE_MASS, LINE_STIFFNESS = _line(2 / 3, 1 / 6) / CELLS, _line(2, -1) * CELLS
MASS = sp.kron(LINE_MASS, LINE_MASS, format="csr")
FREE, OUTLET = np.flatnonzero(NODES[:, 0] % 1), 1.0 * (NODES[:, 0] == 1)


def at(point: Sequence[float]) -> np.ndarray:
    """Cubic interpolation, which does not add the linear elements' error between the nodes."""
    weights = np.zeros((2, CELLS + 1))
    for row, x in zip(weights, point, strict=True):
        near = int(x * CELLS) + np.arange(-1, 3)
        row[near] = np.linalg.solve(np.vander((AXIS[near] - x) * CELLS, increasing=True).T, [1, 0, 0, 0])
    return np.outer(*weights).ravel()


def draw(length: float, std: float, random: np.random.Generator) -> np.ndarray:
    """With the exact Matérn covariance, by circulant embedding."""
    lags = np.minimum(steps := np.arange(6 * CELLS), 6 * CELLS - steps) / CELLS
    r = 8**0.5 * np.hypot(lags, lags[:, None]) / length + 1e-12
    spectrum = np.maximum(np.fft.fft2(r * kv(1, r)).real, 0)
    field = np.fft.ifft2(spectrum**0.5 * np.fft.fft2(random.standard_normal(r.shape))).real
    return std * field[: CELLS + 1, : CELLS + 1].ravel()


def covariance(length: float, std: float) -> Callable[[np.ndarray], np.ndarray]:
    """The prior as the manual defines it, so that the most probable q is the same but for the discretisation."""
    unit = length / 8**0.5
    bends = sum(np.exp(-np.abs(AXIS - corner) / unit) for corner in range(-7, 9)) / 2**0.5
    root, ends = sp.diags_array(np.sqrt(1 + DEPTH / 2 * bends)), sp.diags_array(1.0 * (AXIS % 1 == 0))

    def around(line: sp.csr_array) -> sp.csr_array:
        return sp.kron(ends, line) + sp.kron(line, ends)

    widening = sp.diags_array((root.diagonal()[1:] ** 2 + root.diagonal()[:-1] ** 2) / 2)
    differences = sp.diags_array([-1.0, 1.0], offsets=(0, 1), shape=(CELLS, CELLS + 1))
    edge, along = around(root @ LINE_MASS @ root) / unit, around(differences.T @ widening @ differences) * CELLS * unit
    stiffness = sp.kron(LINE_STIFFNESS, LINE_MASS) + sp.kron(LINE_MASS, LINE_STIFFNESS)
    operator = splu((MASS / unit**2 + stiffness + (DEPTH * (edge + along) + edge / DEPTH) / 2).tocsc())
    noise = 4 * np.pi * std**2 * (MASS / unit**2 + DEPTH / 2 * edge)
    return lambda rows: operator.solve(noise @ operator.solve(rows.T)).T


def _contour(times: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Weideman and Trefethen's hyperbola: its nodes, and by time their weights for a source that starts at t = 0."""
    angle, ratio = 1.05, max(times) / min(times)
    span = np.arccosh(((np.pi - 2 * angle) * ratio + 4 * angle - np.pi) / ((4 * angle - np.pi) * np.sin(angle)))
    size, s = (4 * np.pi * angle - np.pi**2) / span * CONTOUR / max(times), np.linspace(0, span, CONTOUR + 1)
    z, factors = size * (1 + np.sin(1j * s - angle)), size * np.cos(1j * s - angle) * span / CONTOUR / np.pi
    return z, np.exp(np.outer(times, z)) * factors * np.where(s > 0, 1, 0.5) / z


def read(q: np.ndarray, sources: np.ndarray, readings: Sequence[Reading]) -> tuple[np.ndarray, np.ndarray]:
    """Their values, and their derivatives by q."""
    conductivity = np.tile(np.exp(MEANS @ q), 2)
    stiffness, loads = SLOPES.T @ sp.diags_array(conductivity) @ SLOPES, MASS @ sources.T
    times = [own[3] for own in readings]
    shifts, weights = ([0.0], np.ones((len(times), 1))) if times[0] is None else _contour(times)
    values, rows = np.zeros(len(readings)), np.zeros((len(readings), len(conductivity)))
    sensors = list(dict.fromkeys((what, tuple(where)) for what, where, *_ in readings if what != "parameter"))
    for shift, factors in zip(shifts, weights.T, strict=True):
        matrix = (stiffness + shift * MASS).tocsr()
        solver = splu(matrix[FREE][:, FREE].tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
        functionals = np.transpose([at(where) if what == "head" else -matrix @ OUTLET for what, where in sensors])
        states, adjoints = (np.zeros(own.shape, matrix.dtype) for own in (loads, functionals))
        states[FREE], adjoints[FREE] = (solver.solve(own[FREE].astype(matrix.dtype)) for own in (loads, functionals))
        adjoints += np.outer(OUTLET, [what == "outflow" for what, _ in sensors])
        of_states, of_adjoints = (SLOPES @ states).T.copy(), (SLOPES @ adjoints).T.copy()
        for number, (what, where, experiment, _) in enumerate(readings):
            if what != "parameter":
                sensor = sensors.index((what, tuple(where)))
                values[number] += (factors[number] * adjoints[:, sensor] @ loads[:, experiment]).real
                rows[number] -= (factors[number] * of_adjoints[sensor] * of_states[experiment]).real
    rows = sum(np.split(rows * conductivity, 2, axis=1)) @ MEANS
    for number, (what, where, *_) in enumerate(readings):
        if what == "parameter":
            rows[number] = at(where)
            values[number] = rows[number] @ q
    return values, rows


def most_probable(
    prior: Callable[[np.ndarray], np.ndarray],
    sources: np.ndarray,
    readings: Sequence[Reading],
    data: np.ndarray,
    sigma: np.ndarray,
    q: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and standard deviations of the readings that have no `data`, by Gauss-Newton from this q."""
    count, last, length = len(data), np.inf, 1.0
    for _ in range(40):
        values, rows = read(q, sources, readings)
        columns = prior(rows)
        gain = np.linalg.solve(rows[:count] @ columns[:count].T + np.diag(sigma**2), columns[:count])
        change = (data - values[:count] + rows[:count] @ q) @ gain - q
        variances = np.sum(rows[count:] * (columns[count:] - rows[count:] @ columns[:count].T @ gain), axis=1)
        if (size := np.max(np.abs(rows[count:] @ change) / np.sqrt(variances))) < 2e-3:
            break
        length = length / 2 if size > last / 1.2 and length > 0.3 else length
        q, last = q + length * change, size
    return (values + rows @ change)[count:], np.sqrt(variances)
