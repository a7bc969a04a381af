"""A linear case with a stated prior, and its exact predictions and designs. Nothing here uses irgnm_hpc.

-lap u = q on the unit square, u = 0 on its edge. The answers come from sine series and the dense Matérn covariance.
"""

from copy import copy

import numpy as np
from scipy.special import kv

CELLS, RANGES, ANGLE, SIGMA, BOREHOLE_SIGMA = 60, (0.4, 0.2), 30, 2e-4, 0.3
AXIS, WAVES = (np.arange(CELLS) + 0.5) / CELLS, np.pi * np.arange(1, CELLS)
GRID = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), -1).reshape(-1, 2)
MODES, EIGENVALUES = np.sin(np.outer(WAVES, AXIS)), WAVES[:, None] ** 2 + WAVES**2
CANDIDATES = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 9)] * 2), -1).reshape(-1, 2)

MODEL = """from firedrake import ds, dx, grad, inner


def residual(q, u, v):
    return (inner(grad(u), grad(v)) - q * v) * dx


def outflow(q, u):
    return -u.dx(0) * ds(2)
"""
CASE = f"""[model]
file = "model.py"
[boundary]
dirichlet = {{ all = 0 }}
[mesh]
square = 8
[data]
file = "data.csv"
[penalty]
kind = "matern"
range = {list(RANGES)}
angle = {ANGLE}
std = 1
[predictions]
file = "wanted.csv"
"""


def weights(along_x, along_y):
    """Of the values of q on the grid, in a functional of u that has these values on the sines."""
    return (4 * MODES.T @ (np.outer(along_x, along_y) / EIGENVALUES) @ MODES).ravel() / CELLS**2


def state_at(point):
    return weights(np.sin(WAVES * point[0]), np.sin(WAVES * point[1]))


def parameter_at(point):
    return 1.0 * (np.linalg.norm(GRID - point, axis=1) < 1e-6)


def outflow():
    """By Green's identity, q is weighted by the harmonic function that is 1 at x = 1 and 0 on the other sides."""
    k, x = np.pi * np.arange(1, 2000, 2)[:, None], GRID[:, 0]
    return (
        np.sum(4 / k * np.sin(k * GRID[:, 1]) * (np.exp(k * (x - 1)) - np.exp(-k * (x + 1))) / (1 - np.exp(-2 * k)), 0)
        / CELLS**2
    )


def covariance():
    c, s = np.cos(np.radians(ANGLE)), np.sin(np.radians(ANGLE))
    turned = GRID @ [[c, -s], [s, c]] / RANGES
    r = np.sqrt(8) * np.hypot(*(turned[:, None] - turned).T) + 1e-12
    return r * kv(1, r)


class Exact:
    def __init__(self, seed=0):
        random, prior = np.random.default_rng(seed), covariance()
        self.wells = random.uniform(0.1, 0.9, (10, 2)).round(3)
        *self.boreholes, self.spot = AXIS[random.integers(12, 48, (4, 2))]
        rows = np.array([*map(state_at, self.wells), *map(parameter_at, self.boreholes)])
        self.sigmas = np.r_[np.full(10, SIGMA), np.full(3, BOREHOLE_SIGMA)]
        self.values = rows @ np.linalg.cholesky(prior + 1e-9 * np.eye(len(GRID))) @ random.standard_normal(
            len(GRID)
        ) + self.sigmas * random.standard_normal(13)
        gain = np.linalg.solve(rows @ prior @ rows.T + np.diag(self.sigmas**2), rows @ prior).T
        asked = np.array([outflow(), state_at((0.5, 0.5)), parameter_at(self.spot), *map(state_at, CANDIDATES)])
        self._before, self._with_grid = asked @ prior @ asked.T, asked @ prior - asked @ gain @ rows @ prior
        self.joint = self._with_grid @ asked.T
        self.means, self.stds = (asked @ gain @ self.values)[:3], np.sqrt(self.joint.diagonal()[:3])

    def before_data(self):
        other = copy(self)
        other.joint, other.stds = self._before, np.sqrt(self._before.diagonal()[:3])
        return other

    def shares_of_parameter(self):
        """What each candidate would take off the sum of the variances of q."""
        return np.sum(self._with_grid[3:] ** 2, axis=1) / (self.joint.diagonal()[3:] + SIGMA**2)

    def gain(self, chosen):
        """The sum of the shares by which these candidates, by their rows, would lower the predictions' variances."""
        own = 3 + np.array(chosen)
        cross = self.joint[own, :3]
        return np.sum(
            cross * np.linalg.solve(self.joint[np.ix_(own, own)] + SIGMA**2 * np.eye(len(own)), cross) / self.stds**2
        )

    def greedy(self, count):
        chosen = []
        for _ in range(count):
            chosen.append(max(range(len(CANDIDATES)), key=lambda row: self.gain([*chosen, row])))
        return chosen

    def write(self, folder):
        places = [
            f"{x:.9g},{y:.9g},{quantity}"
            for points, quantity in ((self.wells, ""), (self.boreholes, "parameter"))
            for x, y in points
        ]
        tables = {
            "data.csv": [
                "x,y,quantity,value,sigma",
                *(
                    f"{place},{value:.9g},{sigma}"
                    for place, value, sigma in zip(places, self.values, self.sigmas, strict=True)
                ),
            ],
            "wanted.csv": ["x,y,quantity", ",,outflow", "0.5,0.5,", f"{self.spot[0]:.9g},{self.spot[1]:.9g},parameter"],
            "candidates.csv": ["x,y,sigma", *(f"{x:.1f},{y:.1f},{SIGMA}" for x, y in CANDIDATES)],
            "model.py": MODEL.splitlines(),
            "case.toml": CASE.splitlines(),
        }
        folder.mkdir(parents=True, exist_ok=True)
        for name, lines in tables.items():
            (folder / name).write_text("\n".join(lines) + "\n")
