"""Gaussian rows whose covariance is a sparse matrix."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ..integrals.assembler import Assembler
from ..linalg.transfer import between_degrees
from ..parallel import Array

LOG_STEP = 1.5  # of the trapezoidal rule below, whose error is 4 exp(-pi^2 / LOG_STEP): half a per cent
LOGARITHMS = np.arange(-21, 7, LOG_STEP)  # they serve eigenvalues from 1e-14 to 10


def by_cells(space: Any, form: Callable[[Any, Any], Any], count: int, rng: np.random.Generator) -> Array:
    """For the matrix of `form(trial, test)`, from a root of each cell's part. It must have no interior facets."""
    degree = space.ufl_element().degree()
    broken = fd.FunctionSpace(space.mesh(), "DG", degree)
    trial, test, size = fd.TrialFunction(broken), fd.TestFunction(broken), broken.cell_node_map().arity
    whole = form(trial, test) + fd.Constant(0.0) * trial * test * fd.dx  # so that no block is empty
    blocks = Assembler(whole, 2 * degree).operator().matrix.getValuesCSR()[2].reshape(-1, size, size)
    values, vectors = np.linalg.eigh(blocks)
    noise = np.sqrt(np.maximum(values, 0)) * rng.standard_normal((count, *values.shape))
    loads = np.einsum("cij,scj->sci", vectors, noise).reshape(count, values.size)
    return between_degrees(space, broken).transposed(loads)


def by_square_root(diagonal: Array, shifted: Callable[[Array | None], Any], noise: Array) -> Array:
    """For any matrix H with this diagonal D. `shifted(extra)` is its solver, with a further diagonal.

    With S = D^-1/2 H D^-1/2, the root of S is 2 / pi times the integral of S (S + exp(2 y))^-1 exp(y) over y.
    """
    loads = np.sqrt(diagonal) * noise
    terms = (np.exp(y) * shifted(np.exp(2 * y) * diagonal).solve(loads) for y in LOGARITHMS)
    return shifted(None).apply(2 / np.pi * LOG_STEP * sum(terms))
