"""Writes data.csv from Hantush and Jacob's closed form, with 2 mm of noise."""

from pathlib import Path

import numpy as np
from scipy.integrate import quad

DISCHARGE, THICKNESS, K, SS, C = 900, 25, 30, 4e-5, 250


def head(r, t):
    transmissivity = K * THICKNESS
    start, leak = r**2 * SS / (4 * K * t), r**2 / (4 * transmissivity * C)
    well_function = quad(lambda y: np.exp(-np.exp(y) - leak * np.exp(-y)), np.log(start), 5)[0]
    return -DISCHARGE / (4 * np.pi * transmissivity) * well_function


if __name__ == "__main__":
    noise = np.random.default_rng(1)
    times = [float(f"{t:.3g}") for t in np.geomspace(0.002, 0.5, 15)]
    rows = [(r, t, round(head(r, t) + noise.normal(0, 0.002), 4)) for r in (20, 50, 120) for t in times]
    np.savetxt(Path(__file__).with_name("data.csv"), rows, "%g", ",", header="x,t,value", comments="")
