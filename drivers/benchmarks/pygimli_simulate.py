"""Simulated surveys from pyGIMLi's solver.

usage: pygimli_simulate.py NAME FOLDER
writes NAME.dat, and NAME.csv: a grid of points in the part that the survey sees, with the true resistivity.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pygimli as pg
from pygimli import meshtools
from pygimli.physics import ert


def _blocks(x, depth):
    conductor = (abs(x - 25) < 6) & (abs(depth - 5) < 2.5)
    resistor = (abs(x - 55) < 5) & (abs(depth - 4) < 2)
    return np.where(conductor, 15, np.where(resistor, 600, 100.0))


def _step(x, depth):
    return np.where(depth > 7 + 4 * np.tanh((x - 70) / 8), 500, np.where(depth < 2, 120, 30.0))


def _plume(x, depth):
    return 200 * np.exp(-2.2 * np.exp(-(((x - 28) / 12) ** 2) - ((depth - 3 - 0.05 * x) / 2.5) ** 2))


def _dyke(x, depth):
    return np.where(abs(x - 40 - 0.8 * depth) < 4, 20, np.where(x < 40, 150, 400.0))


# The truth by x and depth, the array, the electrodes and their spacing, a hill's height, the noise, the stated error.
SURVEYS = {
    "blocks": (_blocks, "dd", 41, 2.0, 0.0, 0.02, 0.02),
    "step": (_step, "slm", 48, 3.0, 0.0, 0.03, 0.03),
    "plume": (_plume, "wa", 36, 2.0, 4.0, 0.01, None),
    "dyke": (_dyke, "dd", 32, 2.5, 3.0, 0.05, None),
}


def simulate(name, folder):
    truth, array, count, spacing, hill, noise, stated = SURVEYS[name]
    x = spacing * np.arange(count)
    top = hill * np.sin(np.pi * x / x[-1]) ** 2
    scheme = ert.createData(elecs=np.column_stack([x, top]), schemeName=array)
    scheme.remove(np.abs(scheme["k"]) > 3000 * spacing)  # too weak to measure
    mesh = meshtools.createParaMesh(scheme, paraDX=0.1, paraMaxCellSize=spacing**2 / 8, quality=33.5, boundary=6)
    centres = np.array(mesh.cellCenters())
    values = truth(centres[:, 0], np.interp(centres[:, 0], x, top) - centres[:, 1])
    exact = ert.simulate(mesh.createP2(), scheme=scheme, res=values, sr=False, calcOnly=True, verbose=False)
    scheme["r"] = np.array(exact["u"]) * np.exp(noise * np.random.default_rng(1).standard_normal(scheme.size()))
    scheme["err"] = np.full(scheme.size(), stated or 0.0)
    scheme.save(str(folder / f"{name}.dat"), "a b m n r" + (" err" if stated else ""))

    along, depth = (own.ravel() for own in np.meshgrid(np.linspace(0, x[-1], 160), np.linspace(0.01, 0.16, 30) * x[-1]))
    seen = 2 * depth < np.minimum(along, x[-1] - along)
    rows = np.column_stack([along, np.interp(along, x, top) - depth, truth(along, depth)])[seen]
    np.savetxt(folder / f"{name}.csv", rows, "%.6g", ",", header="x,y,truth", comments="")


if __name__ == "__main__":
    os.environ["BERT_NUM_THREADS"] = "1"
    pg.setThreadCount(1)
    pg.utils.noCache(True)
    simulate(sys.argv[1], Path(sys.argv[2]))
