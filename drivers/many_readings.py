"""Time what an image of the state costs outside the solver: ./run python drivers/many_readings.py CASE

The meshes are refined in patches, as a run's are.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

from irgnm_hpc.adaptivity.refinement import refine
from irgnm_hpc.cases.case import load_case
from irgnm_hpc.checks.sensors import snapped_points
from irgnm_hpc.forward.observation import Observation
from irgnm_hpc.linalg import cellwise
from irgnm_hpc.linalg.points import locate
from irgnm_hpc.method.correlation_fit import fit_noise
from irgnm_hpc.problem.observation_plan import ObservationPlan
from irgnm_hpc.problem.origins import Origins

world = MPI.COMM_WORLD


def timed(name, work, *arguments, **options):
    began = time.process_time()
    result = work(*arguments, **options)
    seconds = world.allreduce(time.process_time() - began, MPI.MAX)
    if world.rank == 0:
        print(f"{seconds:6.2f} CPU s  {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:5.0f} MB  {name}")
    return result


problem = timed("read the case", load_case, Path(sys.argv[1]), [], comm=world).problem
points = timed("snap the points", snapped_points, problem)
plan = timed("plan the observation", ObservationPlan, problem.data, points, False)
white = np.random.default_rng(0).standard_normal((4, len(problem.data)))
timed("look for a correlation", fit_noise, Origins(problem.data).layout, white, frozenset(), None, None)
mesh = problem.mesh
for step in range(6):
    if step % 2:
        located = timed(f"locate in {world.allreduce(mesh.cell_set.size):,} cells", locate, mesh, plan.points)
        for degree in (2, 3):
            timed(f"  observe degree {degree}", Observation, plan, problem.model.state_space(mesh, degree), located)
    mesh = refine(mesh, np.sin(17 * cellwise.corners(mesh).mean(axis=1)).sum(axis=1) > 0.3 * step - 1)
