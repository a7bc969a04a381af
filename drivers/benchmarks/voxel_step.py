"""One step for a voxel image of the state, with multigrid in every block: python voxel_step.py CELLS..."""

import json
import sys

import firedrake as fd
import numpy as np

import irgnm_hpc as irgnm
from irgnm_hpc.api.invert import prepare
from irgnm_hpc.iterates.iterate import Discretisation, Iterate
from irgnm_hpc.method.history import History
from irgnm_hpc.models import diffusion

VOXELS, SIGMA, BETA = 24, 1e-3, 3e-5


def truth(x):
    spots = np.random.default_rng(0).uniform([-1, 0.2, 0.2, 0.2], [1, 0.8, 0.8, 0.8], (6, 4))
    return sum(height * fd.exp(-sum((x[i] - at[i]) ** 2 for i in range(3)) / 0.02) for height, *at in spots)


def problem(cells, values):
    centres = (np.arange(VOXELS) + 0.5) / VOXELS
    data = irgnm.Data(irgnm.Points(np.stack(np.meshgrid(*[centres] * 3), -1).reshape(-1, 3)), values, SIGMA)
    model = irgnm.Model(diffusion.residual, options={"source": 10.0})
    return irgnm.Problem(fd.UnitCubeMesh(*[cells] * 3), model, data, dirichlet={"all": 0})


noise = SIGMA * np.random.default_rng(1).standard_normal(VOXELS**3)
image = irgnm.predict(problem(13, noise), truth, refinements=0, degree=2) + noise
for cells in map(int, sys.argv[1:]):
    level = prepare(problem(cells, image), irgnm.Method(), irgnm.Solver(kkt="block", pde="multigrid"), History())[0]
    start = Iterate(Discretisation(level), level.parameter.prior)
    step = start.step(BETA)
    found = {"unknowns": level.state_dofs, "solver": step.kkt.name, "iterations": start.linearisation.iterations[0]}
    found |= {"informed": round(step.informed)}
    if level.comm.rank == 0:
        print(json.dumps(found), flush=True)
