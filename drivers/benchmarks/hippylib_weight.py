"""hIPPYlib's inexact Gauss-Newton-CG, warm-started, under a weight that falls until the misfit is near the noise."""

import os

import dolfin as dl
import hippylib as hp
import numpy as np


def fit(pde, Q, misfit, readings, sigma):
    """The parameter, and figures of the search."""
    q, weight, products, tried = dl.Function(Q).vector(), 0.01 / sigma**2, 0, []
    for _ in range(1 if "FEW_ITERATIONS" in os.environ else 20):
        model = hp.Model(pde, hp.LaplacianPrior(Q, 0.01 * weight, weight), misfit)
        settings = hp.ReducedSpaceNewtonCG_ParameterList()
        for key, value in dict(rel_tolerance=1e-2, max_iter=30, GN_iter=30, print_level=-1).items():
            settings[key] = value
        solver = hp.ReducedSpaceNewtonCG(model, settings)
        state = solver.solve([None, q, None])
        q, products = state[hp.PARAMETER], products + solver.total_cg_iter
        ratio = np.sqrt(2 * misfit.cost(state) / readings)
        tried.append((np.log(weight), np.log(ratio)))
        if 0.9 <= ratio <= 1.1:
            break
        slope = 0.5 if len(tried) == 1 else max((tried[-1][1] - tried[-2][1]) / (tried[-1][0] - tried[-2][0]), 0.1)
        weight *= np.clip(np.exp(-np.log(ratio) / slope), 0.03, 30)
    return q, dict(weights_tried=len(tried), beta=1 / weight, hessian_products=products, misfit_over_noise=ratio)
