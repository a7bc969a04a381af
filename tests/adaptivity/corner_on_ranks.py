"""Refine in one corner on however many ranks, store the mesh and read it again. Prints what was counted, as JSON."""

import json
import os
import sys
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from irgnm_hpc.adaptivity import bisection
from irgnm_hpc.adaptivity.refinement import refine, refine_for
from irgnm_hpc.linalg import cellwise
from irgnm_hpc.linalg.transfer import from_parents
from irgnm_hpc.results.checkpoint import MeshWriter, read_functions
from irgnm_hpc.results.fingerprint import _mesh_digest
from irgnm_hpc.results.folder import CHECKPOINT, FORMAT

world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
held, moved = [], {"written": 0, "read": 0}


def spy(owner, name, note):
    original = getattr(owner, name)

    def watched(*arguments, **options):
        result = original(*arguments, **options)
        note(result, *arguments)
        return result

    setattr(owner, name, watched)


def add(kind, size):
    moved[kind] += size


spy(bisection.Simplices, "__init__", lambda _, cells, *__: held.append(len(cells.cells)))
spy(fd.mesh.MeshTopology, "__init__", lambda _, topology, *__: held.append(topology.cell_set.size))
spy(os, "pwrite", lambda size, *_: add("written", size))
spy(h5py.Dataset, "__getitem__", lambda rows, dataset, _: add("read", rows.nbytes * (dataset.name != "/record")))


def distances(mesh):
    return np.linalg.norm(cellwise.corners(mesh).mean(axis=1), axis=1)


def volumes(mesh):
    corners = cellwise.corners(mesh)
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def refined_in_the_corner(dimension, comm):
    """The last mesh, and at each stage the fullest rank's cells over the mean.

    Cells that have been moved in order to be split count against the mean of those that they become in that round.
    """
    mesh = fd.UnitSquareMesh(8, 8, comm=comm) if dimension == 2 else fd.UnitCubeMesh(3, 3, 3, comm=comm)
    mesh.coordinates.dat.data[:] *= 2
    first = mesh
    held[:] = [mesh.cell_set.size]
    for step in range(5):
        near = distances(mesh) < 0.7 / 1.2**step
        mesh = refine(mesh, near) if step % 2 else refine_for(mesh, near * volumes(mesh) ** (5 / 3), 0.99, 0.1)
    counts = np.array(comm.allgather(held))
    totals = counts.sum(axis=0)
    peaks = (
        comm.size * counts.max(axis=0) / np.where(np.diff(totals, prepend=0), totals, [*totals[1:], totals[-1]])
    ).tolist()
    assert np.allclose(from_parents(first, mesh).transposed(volumes(mesh)), volumes(first), rtol=1e-12)
    return mesh, peaks


counted = {}
for dimension in (2, 3):
    mesh, peaks = refined_in_the_corner(dimension, world)
    alone = _mesh_digest(refined_in_the_corner(dimension, MPI.COMM_SELF)[0]) if world.rank == 0 else None
    cells = world.allgather(mesh.cell_set.size)
    counted[dimension] = {"peaks": peaks, "cells": cells, "same": _mesh_digest(mesh) == alone}

values = cellwise.corners(mesh)[..., 0]
record = {"format": FORMAT, "discontinuous": []}
MeshWriter(mesh, None).write(folder / CHECKPOINT, record, {"functions/q": values}, {"readings/x": np.arange(4e4)})
held.clear()
again = read_functions(folder, world)["q"]
assert np.allclose(cellwise.corner_values(again, None), cellwise.corners(again.function_space().mesh())[..., 0])
assert _mesh_digest(again.function_space().mesh()) == _mesh_digest(mesh)
counted |= {kind: world.allgather(size) for kind, size in moved.items()} | {"resumed": world.allgather(max(held))}
if world.rank == 0:
    print(json.dumps(counted, default=int))
