"""Refine a mesh of tetrahedra towards a point until it has a million cells, and print each round's cost and shapes."""

import sys
import time

import firedrake as fd
import numpy as np
from mpi4py import MPI

from irgnm_hpc.adaptivity.refinement import refine_for
from irgnm_hpc.geometry import measures
from irgnm_hpc.problem.simplex import cell_vertices

mesh, comm = fd.Mesh(sys.argv[1]), MPI.COMM_WORLD
seconds = first_count = 0
while True:
    corners = cell_vertices(mesh)[: mesh.cell_set.size]
    volumes = measures(mesh.coordinates.dat.data_ro_with_halos, mesh.coordinates.cell_node_map().values)
    squares = sum(np.sum((corners[:, a] - corners[:, b]) ** 2, axis=1) for a in range(4) for b in range(a)) / 6
    shapes = np.concatenate(comm.allgather(6 * 2**0.5 * volumes / squares**1.5))
    first_count = first_count or len(shapes)
    if comm.rank == 0:
        print("round", len(shapes), 1e6 * seconds / max(len(shapes) - first_count, 1), shapes.min(), np.median(shapes))
    if len(shapes) >= 1_000_000:
        break
    errors = volumes ** (5 / 3) / (0.01 + np.sum((corners.mean(axis=1) - 0.4) ** 2, axis=1))
    began = time.perf_counter()
    mesh = refine_for(mesh, errors, 0.8, 0.4)
    seconds += time.perf_counter() - began
