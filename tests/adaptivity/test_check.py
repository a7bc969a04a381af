"""The final check of a large problem refines all cells only where the estimators may be blind."""

import firedrake as fd
import numpy as np
import pytest
from problems import problem, scattered, square, start_of, true_misfit

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity import check
from irgnm_hpc.adaptivity.balance import was_rebalanced
from irgnm_hpc.adaptivity.scanning import DataScan
from irgnm_hpc.linalg.cellwise import corners
from irgnm_hpc.models import diffusion


def stabilised(q, u, v):
    return diffusion.residual(q, u, v, 10.0) + fd.CellDiameter(u.function_space().mesh()) * u * v * fd.dx


MODELS = {
    "plain": None,
    "knows the cell size": irgnm.Model(stabilised),
    "ignores the degree": irgnm.Model(diffusion.residual, state_space=lambda mesh, _: fd.FunctionSpace(mesh, "CG", 2)),
}


@pytest.mark.parametrize("name", MODELS)
def test_all_cells_are_refined_for_a_model_with_blind_spots(name, monkeypatch):
    monkeypatch.setattr(check, "CHEAP_DOFS", {2: 0})
    posed = problem(square(6), MODELS[name], sigma=1e-3, truth=0.0)
    start = start_of(posed)
    finer = check.FinerSolve(start.estimator, DataScan(start.level))
    assert (finer.state.level.cell_count == 4 * 72) == (name != "plain")
    if name == "plain":
        exact = 30 * true_misfit(posed, 0.0, refinements=2, degree=3) ** 2
        assert abs(finer.misfit - exact) < 0.5 * abs(start.I3 - exact)


@pytest.mark.mpi
def test_a_check_for_data_in_one_corner_is_spread_evenly_and_blames_the_same_cells():
    def source(x):
        return 10 + 1e4 * fd.exp(-((x[0] - 0.1) ** 2 + (x[1] - 0.07) ** 2) / 0.01**2)

    def checked(comm):
        model = irgnm.Model(diffusion.residual, options={"source": source})
        data = irgnm.Data(irgnm.Points(scattered(5)), np.ones(5), 0.01)
        start = start_of(irgnm.Problem(square(6, comm), model, data, dirichlet={"all": 0}))
        finer = check.FinerSolve(start.estimator, DataScan(start.level))
        moments = comm.allreduce(finer.estimate(1.0).cells @ corners(start.level.mesh).mean(axis=1))
        return start.level.mesh, finer.state.level.mesh, [finer.state.level.cell_count, finer.misfit, *moments]

    (coarse, fine, shared), (*_, alone) = checked(fd.COMM_WORLD), checked(fd.COMM_SELF)
    cells = fine.comm.allgather(fine.cell_set.size)
    assert was_rebalanced(coarse, fine) and max(cells) <= 1.2 * np.mean(cells)
    assert shared == pytest.approx(alone, rel=1e-3)
