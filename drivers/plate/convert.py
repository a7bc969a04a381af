"""Turns a displacement image of a plate with a hole into data/readings.csv, and meshes the plate in data/plate.msh."""

import argparse
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

LEFT, RIGHT, HEIGHT = -20, 80, 20  # mm; the image begins at x = 0
CENTRE, RADIUS = np.array([40, 10]), 4
ROUNDING = 1e-6  # mm; points on the edge of the hole stay


def radii(points):
    return np.linalg.norm(points - CENTRE, axis=1)


def mesh():
    """The clamped end is tagged 1, and the loaded one 2."""
    grid = np.mgrid[LEFT : RIGHT + 1 : 2.5, 0 : HEIGHT + 1 : 2.5].reshape(2, -1).T
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack(
        [grid[radii(grid) > 1.6 * RADIUS], CENTRE + RADIUS * circle, CENTRE + 1.3 * RADIUS * circle[::2]]
    )
    triangles = Delaunay(points).simplices
    triangles = triangles[radii(points[triangles].mean(axis=1)) > RADIUS]
    ends = [np.flatnonzero(points[:, 0] == x) for x in (LEFT, RIGHT)]
    cells = [("triangle", triangles), *(("line", np.column_stack([own[:-1], own[1:]])) for own in ends)]
    tags = [np.full(len(own), tag) for (_, own), tag in zip(cells, (100, 1, 2), strict=True)]
    return meshio.Mesh(
        np.pad(points, ((0, 0), (0, 1))), cells, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags}
    )


def readings(path):
    """A row for each component. Wild values stay, and only the points outside the plate are left out."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    x, y = table[:, :2].T
    table = table[(x <= RIGHT) & (y >= 0) & (y <= HEIGHT) & (radii(table[:, :2]) >= RADIUS - ROUNDING)]
    return np.vstack(
        [np.column_stack([table[:, :2], np.full(len(table), axis), table[:, 2 + axis]]) for axis in (0, 1)]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path, help="with the columns x, y, ux and uy, in mm")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("data"))
    parser.add_argument("--sigma", type=float, nargs=2, metavar=("UX", "UY"), help="the noise levels, in mm")
    arguments = parser.parse_args()
    arguments.out.mkdir(exist_ok=True)
    table, header = readings(arguments.image), "x,y,component,value"
    if arguments.sigma:
        table, header = np.column_stack([table, np.take(arguments.sigma, table[:, 2].astype(int))]), f"{header},sigma"
    np.savetxt(arguments.out / "readings.csv", table, "%.9g", ",", header=header, comments="")
    meshio.gmsh.write(arguments.out / "plate.msh", mesh(), "2.2", binary=False)
