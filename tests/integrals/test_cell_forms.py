"""Matrices by dense products, against Firedrake's own assembly."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, ds, dx, exp, grad, inner, sym

from irgnm_hpc.integrals.assembler import Assembler
from irgnm_hpc.integrals.cell_forms import MatrixAssembler
from irgnm_hpc.linalg.algebra import Operator, own_size, to_function


def jittered(dimension, cells=3):
    mesh = fd.UnitSquareMesh(cells, cells) if dimension == 2 else fd.UnitCubeMesh(cells, cells, cells)
    x = mesh.coordinates.dat.data
    x += 0.08 * np.sin(7 * x[:, ::-1])
    marker = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    return fd.RelabeledMesh(mesh, [marker.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.3, 1, 0))], [7])


def scalar(mesh, degree=2):
    space = fd.FunctionSpace(mesh, "CG", degree)
    return fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)


def transport(mesh):
    u, v, x = scalar(mesh, 3)
    tensor = fd.outer(x, x + x[0] * x) + fd.Identity(len(x))
    return (inner(tensor * grad(u), grad(v)) + dot(x, grad(u)) * v - u * v.dx(0) / (2 + x[1]) + 3 * u * v) * dx


def regions_and_boundary(mesh):
    u, v, x = scalar(mesh)
    branches = fd.conditional(x[1] < 0.5, fd.sqrt(0.5 - x[1]) * u, u.dx(1))
    return fd.sqrt(0.7 - x[0]) * inner(grad(u), grad(v)) * dx(7) + branches * v * dx + x[0] * u * v * ds(2)


def elasticity(mesh):
    space, x = fd.VectorFunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    return (exp(x[0]) * inner(sym(grad(u)), grad(v)) + fd.Constant(2.0) * div(u) * div(v)) * dx(degree=3)


def navier_stokes(mesh):
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "DG", 0)
    state = to_function(space, np.random.default_rng(0).standard_normal(own_size(space)))
    (u, p), (v, r) = fd.split(state), fd.TestFunctions(space)
    return fd.derivative((inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) + r * div(u)) * dx, state)


def between_spaces(mesh):
    (u, _, x), (_, v, _) = scalar(mesh, 1), scalar(mesh, 3)
    return u * inner(x, grad(v)) * dx


def second_derivatives(mesh):
    u, v, _ = scalar(mesh)
    return div(grad(u)) * v * dx


def jumps(mesh):
    u, v, _ = scalar(mesh)
    return u * v * dx + inner(fd.jump(grad(u)), fd.jump(grad(v))) * fd.dS


BY_PRODUCTS = transport, regions_and_boundary, elasticity, navier_stokes, between_spaces


def compare(form, by_products):
    ours = MatrixAssembler(form, 4)
    assert (ours._cells is not None) == by_products
    matrix, expected = ours.operator().matrix, Assembler(form, 4).operator().matrix
    size = expected.norm()
    right, left = (np.random.default_rng(0).standard_normal(count) for count in expected.getLocalSize()[::-1])
    unassembled = ours.for_few_products()
    assert unassembled(right) == pytest.approx(Operator(expected)(right), abs=1e-12 * size)
    assert unassembled.transposed(left) == pytest.approx(Operator(expected).transposed(left), abs=1e-12 * size)
    matrix.axpy(-1.0, expected)
    assert matrix.norm() < 1e-13 * size


@pytest.mark.parametrize("make", [*BY_PRODUCTS, second_derivatives, jumps])
def test_a_matrix_is_firedrakes(make):
    compare(make(jittered(2)), make in BY_PRODUCTS)


def test_a_matrix_is_firedrakes_in_3d():
    compare(elasticity(jittered(3, 2)), True)


@pytest.mark.mpi
@pytest.mark.parametrize(("make", "cells"), [(regions_and_boundary, 4), (navier_stokes, 4), (between_spaces, 1)])
def test_a_matrix_is_firedrakes_on_several_ranks(make, cells):
    compare(make(jittered(2, cells)), True)
