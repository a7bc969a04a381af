"""Writes the examples' Gmsh meshes, which are simple enough to need no mesh generator."""

from pathlib import Path

import meshio
import numpy as np

HERE = Path(__file__).parent


def grid(first, second):
    """The points of a tensor grid, and their numbers as an array of the grid's shape."""
    points = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)
    return points, np.arange(len(points)).reshape(len(first), len(second))


def write(path, points, numbers, *, regions=1000, boundaries=None, names=None):
    """`regions` tags the grid's cells, `boundaries` maps a tag to a chain of points, and `names` a name to its tag."""
    a, b, c, d = (part.ravel() for part in (numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]))
    cells = [("triangle", np.vstack([np.c_[a, b, c], np.c_[a, c, d]]))]
    tags = [np.tile(np.broadcast_to(regions, numbers[1:, 1:].shape).ravel(), 2)]
    for tag, chain in (boundaries or {}).items():
        cells.append(("line", np.c_[chain[:-1], chain[1:]]))
        tags.append(np.full(len(chain) - 1, tag))
    mesh = meshio.Mesh(
        np.c_[points, np.zeros(len(points))].round(9),
        cells,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array([tag, 1]) for name, tag in (names or {}).items()},
    )
    meshio.gmsh.write(HERE / path, mesh, "2.2", binary=False, float_fmt=".9g")


def pipe():
    """A ring between the radii 0.7 and 1."""
    polar, numbers = grid(np.linspace(0, 2 * np.pi, 48, endpoint=False), np.linspace(0.7, 1, 4))
    angle, radius = polar.T
    points, ring = np.c_[radius * np.cos(angle), radius * np.sin(angle)], np.vstack([numbers, numbers[:1]])
    write("robin/pipe.msh", points, ring, boundaries={1: ring[:, 0], 2: ring[:, -1]}, names={"bore": 1, "skin": 2})


def ground():
    """A section 46 m long and 12 m deep. Electrode k is 1 m wide, and lies on the surface at x = 2 k."""
    along = np.r_[-6, -3, -1, np.arange(0.5, 34), 35, 37, 40]
    points, numbers = grid(along, [-12, -8.5, -6, -4.5, -3, -1.8, -0.8, 0])
    electrodes = {k: numbers[np.abs(along - 2 * k) < 0.6, -1] for k in range(1, 17)}
    write("electrodes/ground.msh", points, numbers, boundaries=electrodes)


def plate():
    """The unit square, with 8 by 8 sensor patches of side 1/24 that are tagged 1 to 64."""
    points, numbers = grid(*[np.linspace(0, 1, 25)] * 2)
    regions = np.full((24, 24), 1000)
    regions[1::3, 1::3] = np.arange(1, 65).reshape(8, 8)
    write("sparse/plate.msh", points, numbers, regions=regions)


if __name__ == "__main__":
    pipe()
    ground()
    plate()
