"""A resistivity survey as pyGIMLi 1.6 inverts it by default, with the file's errors or else 3%.

usage: pygimli_invert.py FILE [POINTS.csv OUT.npy]
Prints one JSON line. OUT.npy gets the resistivity at the points, whose first columns are x and y.
Its default weight does not aim at chi2 = 1, and it does not check its mesh.
"""

import json
import os
import sys

import numpy as np
import pygimli as pg
from pygimli import meshtools
from pygimli.physics import ert

os.environ["BERT_NUM_THREADS"] = "1"  # without it, on two cores, the Jacobian is silently zero
pg.setThreadCount(1)
pg.utils.noCache(True)
data = ert.load(sys.argv[1])
places = np.array(data.sensors())
spread = np.ptp(places, axis=0) > 0
mesh = {}
if not data.haveData("r") and data.haveData("u"):
    data["r"] = data["u"] / data["i"]
if spread[1] and not spread[2] and np.linalg.norm(places[0] - places[-1]) < np.ptp(places[:, 0]) / 3:  # a closed ring
    outline = meshtools.createPolygon(data.sensors(), isClosed=True, addNodes=3, interpolate="spline")
    mesh = {"mesh": meshtools.createMesh(outline, quality=34.3, area=np.ptp(places[:, 0]) ** 2 / 1200, smooth=[10, 1])}
elif spread[1] and len(places) > 3 * len(np.unique(places[:, 0])):  # a flat grid
    spacing, length = np.linalg.norm(places[1] - places[0]), np.ptp(places, axis=0).max()
    outline = meshtools.createParaMeshPLC3D(
        data, paraDepth=0.37 * length, paraMaxCellSize=spacing**3 / 5, surfaceMeshQuality=30
    )
    mesh = {"mesh": meshtools.createMesh(outline, quality=1.4)}
if data.haveData("rhoa"):
    data["k"] = ert.createGeometricFactors(data, numerical=False, skipCache=True)
else:
    data["k"] = ert.createGeometricFactors(data, numerical=True, skipCache=True, **mesh)
    data["rhoa"] = data["k"] * data["r"]
if not data.haveData("err"):
    data["err"] = np.full(data.size(), 0.03)
manager = ert.ERTManager(data)
resistivity = np.array(manager.invert(verbose=False, **mesh))
print(json.dumps({"readings": data.size(), "chi2": manager.inv.chi2(), "parameters": len(resistivity)}))
if len(sys.argv) > 2:
    points = np.loadtxt(sys.argv[2], delimiter=",", skiprows=1, usecols=(0, 1))
    domain = manager.paraDomain  # its cells live only as long as it does
    cells = [domain.findCell([x, y]) for x, y in points]
    np.save(sys.argv[3], [np.nan if cell is None else resistivity[cell.id()] for cell in cells])
