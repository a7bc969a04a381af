"""Writes logger.csv and readings.csv for a known law, by finite volumes and SciPy's BDF."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp

CAPACITY, THICKNESS, FIRST, CELLS, SIGMA = 256 * 1070, 0.01144, 290.3, 100, 0.3


def true_law(u):
    """The logarithm of the conductivity: conduction through the fibres and the air, and radiation."""
    return np.log(0.02 + 4e-5 * u + 6e-11 * u**3)


def middle(law: Callable, clock, front, back, times):
    """The temperature halfway between the outer sensors."""

    def rates(t, inner):
        u = np.r_[np.interp(t, clock, front), inner, np.interp(t, clock, back)]
        return np.diff(np.exp(law((u[1:] + u[:-1]) / 2)) * np.diff(u)) / (CAPACITY * (THICKNESS / CELLS) ** 2)

    pattern = scipy.sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (CELLS - 1,) * 2)
    start, span = np.full(CELLS - 1, FIRST), clock[[0, -1]]
    return solve_ivp(rates, span, start, "BDF", times, jac_sparsity=pattern, rtol=1e-6, atol=1e-4).y[CELLS // 2 - 1]


def write(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.6g", ",", header=header, comments="")


if __name__ == "__main__":
    clock, folder = np.arange(0.0, 1201, 10), Path(__file__).parent
    front = np.round(FIRST + 520 * (1 - (1 + clock / 60) * np.exp(-clock / 60)), 1)
    back = np.round(FIRST + 300 * np.tanh(clock / 500) ** 2, 1)
    noise = SIGMA * np.random.default_rng(0).standard_normal(len(clock) - 1)
    write(folder / "logger.csv", "t,front,back", clock, front, back)
    write(folder / "readings.csv", "t,middle", clock[1:], middle(true_law, clock, front, back, clock[1:]) + noise)
