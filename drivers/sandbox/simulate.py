"""Writes logger.csv and readings.csv for k = 2.4, R = 0.13 and c = 3.6e6, by finite volumes and their exact modes."""

from pathlib import Path

import numpy as np
from scipy.linalg import eigh_tridiagonal

TRUTH = {"k": 2.4, "R": 0.13, "c": 3.6e6}
PIPE, RADIUS, WATER, GROUND, LENGTH, FIRST = 0.0236, 0.063, 4930, 2.55e6, 18.3, 22.09
START, INTERVAL, SIGMA = np.datetime64("2024-05-13T09:00:00"), 600, 0.03


def temperatures(clock, power, k, R, c):
    """Of the water, at the times of a power that is straight between them."""
    r = np.concatenate([np.geomspace(PIPE, RADIUS, 60), np.geomspace(RADIUS, 3, 300)[1:]])
    grout, middles = r[1:] <= RADIUS, np.sqrt(r[1:] * r[:-1])
    links = np.where(grout, np.log(RADIUS / PIPE) / R, 2 * np.pi * k) / np.diff(np.log(r))
    heat = np.pi * np.where(grout, c, GROUND)
    stores = np.r_[heat * (middles**2 - r[:-1] ** 2), 0] + np.r_[WATER, heat * (r[1:] ** 2 - middles**2)]
    rates, modes = eigh_tridiagonal(
        (np.r_[links, 0] + np.r_[0, links]) / stores, -links / np.sqrt(stores[1:] * stores[:-1])
    )
    amounts, rises = np.zeros(len(r)), [0.0]
    for step, before, after in zip(np.diff(clock), power[:-1] / LENGTH, power[1:] / LENGTH, strict=True):
        z = np.maximum(rates * step, 1e-6)  # the uniform mode does not decay
        held = -np.expm1(-z) / z
        amounts = np.exp(-z) * amounts + step * (before * held + (after - before) * (1 - held) / z)
        rises.append(modes[0] ** 2 @ amounts / stores[0])
    return FIRST + np.array(rises)


def write(name, heading, clock, values):
    stamps = (START + clock.astype("timedelta64[s]")).astype(str)
    rows = "".join(f"{stamp.replace('T', ' ')},{value:.5g}\n" for stamp, value in zip(stamps, values, strict=True))
    Path(__file__).with_name(name).write_text(f"time,{heading}\n{rows}")


if __name__ == "__main__":
    random, clock = np.random.default_rng(0), np.arange(0, 48 * 3600 + 1, INTERVAL)
    power = np.round(1000 + 40 * np.sin(2 * np.pi * clock / 86400) + 5 * random.standard_normal(len(clock)))
    power[(clock > 20 * 3600) & (clock < 22 * 3600)] = 0  # a power cut
    water = temperatures(clock, power, **TRUTH) + SIGMA * random.standard_normal(len(clock))
    write("logger.csv", "power (W)", clock, power)
    write("readings.csv", "water (°C)", clock[3::3], water[3::3])
