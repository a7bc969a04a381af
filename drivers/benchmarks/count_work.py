"""Count the parts of a Newton step in a cube, solved as on many ranks: count_work.py LIBRARY CELLS FOLDER [--all]

LIBRARY is count_mpi.c, compiled. With --all, the parts that are long sequences of solves are counted too. The last line
of output has the busiest rank's counts, as JSON.
"""

import ctypes
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

calls = (ctypes.c_double * 4).in_dll(ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL), "counts")

# ruff: disable[E402]
import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity.refinement import refine_for
from irgnm_hpc.api.invert import prepare
from irgnm_hpc.forward.level import Level
from irgnm_hpc.iterates.iterate import Discretisation, Iterate
from irgnm_hpc.linalg import cellwise, cholesky
from irgnm_hpc.method.history import History
from irgnm_hpc.models import diffusion
from irgnm_hpc.results.checkpoint import MeshWriter, exact_values

# ruff: enable[E402]

READINGS, BETA = 4000, 1e-5
cholesky.LARGEST_INTERFACE = -1  # as on many ranks, whose factors cannot be joined
PETSc.Log.begin()
mesh, history, counted = fd.UnitCubeMesh(*[int(sys.argv[2])] * 3), History(), {}
comm = mesh.comm


def tally() -> np.ndarray:
    solves = sum(history.pde_solves.get(kind, 0) for kind in ("plain", "enriched"))
    return np.array([solves, PETSc.Log.getFlops(), *calls])


def count(name: str, work: Callable[[], Any]) -> Any:
    before, result = tally(), work()
    counted[name] = np.max(comm.allgather(tally() - before), axis=0).tolist()
    return result


points = np.random.default_rng(0).uniform(0.02, 0.98, (READINGS, 3))
data = irgnm.Data(irgnm.Points(points), 40 * np.prod(points * (1 - points), axis=1), 1e-3)
problem = irgnm.Problem(mesh, irgnm.Model(diffusion.residual, options={"source": 10.0}), data, dirichlet={"all": 0})
level = prepare(problem, irgnm.Method(), irgnm.Solver(pde="multigrid", kkt="block", teams=1), history)[0]

start = count("state", lambda: Iterate(Discretisation(level), level.parameter.prior))
solver = next(start.state.solvers())[1]
count("solve", lambda: solver.solve(np.ones(start.state.u.shape[1])))
sizes = {"unknowns": level.state_dofs, "cells": level.cell_count, "iterations": solver.way.ksp.getIterationNumber()}
if "--all" in sys.argv:
    step = count("step", lambda: start.step(BETA))
    count("estimators", lambda: (start.eta3, start.step_estimator(step).eta1))
    sizes["kkt_iterations"] = start.linearisation.iterations[0]

centres = cellwise.corners(mesh).mean(axis=1)
fine = count("refinement", lambda: refine_for(mesh, np.exp(-8 * np.sum(centres**2, axis=1)), 0.8, 0.4))
finer = Level(level.context, fine)
count("transfer", lambda: level.parameter.embedding(finer.parameter)(start.state.q))
arrays = {"functions/q": exact_values(start.parameters["parameter"])}
count("checkpoint", lambda: MeshWriter(mesh, None).write(Path(sys.argv[3]) / f"{comm.size}.h5", {}, arrays, {}))

sizes["refined_cells"] = finer.cell_count
if comm.rank == 0:
    print("counted", json.dumps({"parts": counted, **sizes}, default=int))
