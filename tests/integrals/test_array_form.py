"""NumPy's integrals are Firedrake's."""

import firedrake as fd
import numpy as np
import pytest
from judge import also_on_ranks

from irgnm_hpc import internals
from irgnm_hpc.integrals import array_form, patches
from irgnm_hpc.integrals.array_form import ArrayForm, only_kernels
from irgnm_hpc.integrals.assembler import Assembler
from irgnm_hpc.linalg.algebra import to_array

DEGREE = 3  # too low for these integrands, so that other quadrature points would show


def crooked(dimension):
    """The cells left of x = 0.5 are region 7."""
    mesh = fd.UnitSquareMesh(4, 3) if dimension == 2 else fd.UnitCubeMesh(2, 2, 1)
    half = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    half.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    points = mesh.coordinates.dat.data
    points += 0.05 * np.sin(7 * points[:, ::-1] + 3 * points)
    return fd.RelabeledMesh(mesh, [half], [7])


def random(space):
    function, generator = fd.Function(space), np.random.default_rng(space.comm.rank)
    for dat in function.dat:
        dat.data_wo[:] = generator.uniform(0.5, 1.5, dat.data_ro.shape)
    return function


def diffusion(mesh):
    space = fd.FunctionSpace(mesh, "CG", 3)
    q, u, v, x = (
        random(fd.FunctionSpace(mesh, "DG", 1)),
        random(space),
        fd.TestFunction(space),
        fd.SpatialCoordinate(mesh),
    )
    n, level = fd.FacetNormal(mesh), fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.3)
    inside = fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v)) + fd.CellDiameter(mesh) * fd.div(fd.grad(u)) * v.dx(0) / q
    switched = fd.conditional(fd.And(u > 1, x[1] < 0.7), abs(u - q) * v, fd.Constant([2, 3])[1] * v.dx(1))
    boundary = fd.sin(x[0] * u) * fd.dot(fd.grad(v), n) * fd.ds + level * u**4 * v * fd.ds((1, 4), degree=5)
    return inside * fd.dx + switched * fd.CellVolume(mesh) * fd.dx(7) + boundary


def mixed(mesh):
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    state = random(space)
    (u, p), stress = fd.split(state), random(fd.TensorFunctionSpace(mesh, "DG", 0))
    F = fd.Identity(len(u)) + 0.01 * fd.grad(u)
    energy = fd.tr(F.T * F) - p * fd.ln(fd.det(F)) + fd.inner(stress, F) * fd.sqrt(random(space).sub(0).sub(1) ** 2 + 1)
    return fd.derivative(energy * fd.dx, state)


def at_quadrature_points(mesh):
    element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), DEGREE, quad_scheme="default")
    known, u = random(fd.FunctionSpace(mesh, element)), random(fd.FunctionSpace(mesh, "CG", 2))
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, element, dim=2))
    return known * u.dx(1) * test[0] * fd.dx + 2 * test[1] * fd.dx(7)


def functional(mesh):
    u = random(fd.FunctionSpace(mesh, "CG", 2))
    return fd.max_value(u, 1) ** 1.5 * fd.dx(7) + fd.Constant(2) * fd.ds(2, domain=mesh) + fd.tanh(u.dx(0)) * fd.ds


@also_on_ranks
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("make", [diffusion, mixed, at_quadrature_points, functional])
def test_forms_have_firedrakes_values_also_after_their_functions_change(make, dimension, ranks, monkeypatch):
    monkeypatch.setattr(patches, "POINTS_AT_ONCE", 50)
    form = make(crooked(dimension))
    ours = ArrayForm.of(form, DEGREE)
    for _ in range(2):
        theirs = fd.assemble(form, form_compiler_parameters={"quadrature_degree": DEGREE})
        found, expected = (ours.vector(), to_array(theirs)) if form.arguments() else (ours.number(), theirs)
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-12)
        for dat in form.coefficients()[0].dat:
            dat.data[:] *= 1.1


@also_on_ranks
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("square", [True, False])
def test_matrices_on_the_boundary_are_firedrakes(square, dimension, ranks, monkeypatch):
    mesh = crooked(dimension)
    linear = fd.FunctionSpace(mesh, "CG", 1)
    space, n, q = fd.VectorFunctionSpace(mesh, "CG", 2) * linear, fd.FacetNormal(mesh), random(linear)
    v, w = fd.TestFunctions(space)
    u, p = fd.TrialFunctions(space) if square else (n * fd.TrialFunction(linear), fd.TrialFunction(linear))
    form = (fd.exp(q) * fd.inner(u, v) + fd.dot(fd.grad(p), n) * (w + v[0].dx(1))) * fd.ds(2) + p * w / q * fd.ds
    theirs = fd.assemble(form, mat_type="aij", form_compiler_parameters={"quadrature_degree": DEGREE}).petscmat
    monkeypatch.delattr("irgnm_hpc.integrals.assembler.form_assembler")
    ours = Assembler(form, DEGREE).operator().matrix
    ours.axpy(-1.0, theirs)
    assert ours.norm() < 1e-13 * theirs.norm()


@also_on_ranks
def test_an_integral_follows_a_mesh_that_moves(ranks):
    mesh = fd.UnitSquareMesh(3, 3)
    area = ArrayForm.of(fd.Constant(1) * fd.dx(mesh), None)
    assert area.number() == pytest.approx(1)
    mesh.coordinates.dat.data[:] *= 3
    assert area.number() == pytest.approx(9)


def test_other_forms_are_left_to_firedrake():
    mesh = fd.UnitSquareMesh(2, 2)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v, flux = random(space), fd.TestFunction(space), random(fd.FunctionSpace(mesh, "RT", 1))
    elsewhere = random(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1))
    unusual = flux[0] * v * fd.dx, fd.jump(u) * v("+") * fd.dS, u * v * fd.dx(scheme="KMV"), fd.bessel_J(0, u) * fd.dx
    wrong = (
        v**2 * fd.ds,
        v * v * fd.ds,
        (v + u) * fd.dx,
        v * fd.dx + u * fd.ds,
        elsewhere * v * fd.dx(mesh),
        fd.FacetNormal(mesh)[0] * fd.dx,
    )
    assert [ArrayForm.of(form, 2) for form in (*unusual, *wrong)] == [None] * 10
    with only_kernels():
        assert ArrayForm.of(u * v * fd.dx, 2) is None


@also_on_ranks
def test_a_form_gets_a_kernel_once_it_has_earned_one(ranks, monkeypatch):
    made, make = [], internals.form_assembler
    monkeypatch.setattr(
        "irgnm_hpc.integrals.assembler.form_assembler", lambda *arguments: made.append(1) or make(*arguments)
    )
    monkeypatch.setattr(array_form, "WORK_FOR_A_KERNEL", 100 * array_form.WORK_OF_A_CALL)
    mesh = fd.UnitSquareMesh(2, 2)
    assembler = Assembler(fd.SpatialCoordinate(mesh)[0] ** 2 * fd.dx, 2)
    assert assembler.number() == pytest.approx(1 / 3) and not made
    assert [assembler.number() for _ in range(100)] == pytest.approx([1 / 3] * 100) and made == [1]
