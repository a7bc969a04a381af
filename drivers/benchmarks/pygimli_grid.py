"""A resistivity survey on a flat grid, as pyGIMLi 1.6 inverts it by default with errors of 3%.

usage: PYTHON pygimli_grid.py FILE      (peers.py installs PYTHON; prints one JSON line)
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
spacing, length = np.linalg.norm(places[1] - places[0]), np.ptp(places, axis=0).max()
outline = meshtools.createParaMeshPLC3D(
    data, paraDepth=0.37 * length, paraMaxCellSize=spacing**3 / 5, surfaceMeshQuality=30
)
data["k"] = ert.createGeometricFactors(data, numerical=False, skipCache=True)
data["err"] = np.full(data.size(), 0.03)
manager = ert.ERTManager(data)
manager.invert(verbose=False, mesh=meshtools.createMesh(outline, quality=1.4))
print(json.dumps({"chi2": manager.inv.chi2()}))
