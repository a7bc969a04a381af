"""The final check of a large problem refines all cells only where the estimators may be blind."""

import firedrake as fd
import pytest
from problems import problem, square, start_of, true_misfit

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity import check
from irgnm_hpc.adaptivity.scanning import DataScan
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
