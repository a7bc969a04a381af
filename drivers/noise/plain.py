"""-div(exp(q) grad u) = 4 on the unit square, by plain Firedrake and SciPy. Nothing here uses irgnm_hpc."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

SOURCE = 4.0
LENGTH = 0.1  # of the h1 penalty, as by default
BETAS = np.logspace(-12, 2, 141)


def _sparse(form: Any) -> scipy.sparse.csr_array:
    matrix = fd.assemble(form, mat_type="aij", form_compiler_parameters={"quadrature_degree": 4}).petscmat
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


class Solver:
    """Quadratic elements on a uniform mesh, read at the points."""

    def __init__(self, cells: int, points: np.ndarray) -> None:
        self.mesh = fd.UnitSquareMesh(cells, cells, comm=fd.COMM_SELF)
        self._u = fd.Function(space := fd.FunctionSpace(self.mesh, "CG", 2))
        self._inner = np.setdiff1d(np.arange(space.dim()), fd.DirichletBC(space, 0, "on_boundary").nodes)
        cloud = fd.VertexOnlyMesh(self.mesh, points, reorder=False)
        sampling = _sparse(fd.interpolate(fd.TrialFunction(space), fd.FunctionSpace(cloud, "DG", 0)))
        order = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0), val=np.arange(float(len(points))))
        numbers = fd.Function(fd.FunctionSpace(cloud, "DG", 0)).interpolate(order).dat.data_ro
        self._sampling = sampling[np.argsort(numbers)][:, self._inner]

    def _solve(self, q: Any) -> tuple[Any, Any]:
        u, v = self._u.assign(0), fd.TestFunction(self._u.function_space())
        form = fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - SOURCE * v * fd.dx
        factors = splu(_sparse(fd.derivative(form, u))[self._inner][:, self._inner].tocsc(), "MMD_AT_PLUS_A")
        u.dat.data[self._inner] = factors.solve(fd.assemble(SOURCE * v * fd.dx).dat.data_ro[self._inner])
        return form, factors

    def readings(self, q: Any) -> np.ndarray:
        self._solve(q)
        return self._sampling @ self._u.dat.data_ro[self._inner]

    def least_error(self, values: np.ndarray, sigma: float, truth: Any) -> float:
        """The least relative error of the Tikhonov solution over all beta, which only the truth can tell.

        Each Gauss-Newton iteration takes the beta whose step ends nearest to the truth.
        """
        q = fd.Function(space := fd.FunctionSpace(self.mesh, "CG", 1))
        trial, test, exact = fd.TrialFunction(space), fd.TestFunction(space), truth(fd.SpatialCoordinate(self.mesh))
        mass = _sparse(trial * test * fd.dx).toarray()
        penalty = mass + LENGTH**2 * _sparse(fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx).toarray()
        overlap, size = (fd.assemble(exact * other * fd.dx(degree=10)) for other in (test, exact))
        for _ in range(5):
            form, factors = self._solve(q)
            changes = -factors.solve(_sparse(fd.derivative(form, q))[self._inner].toarray())
            data = values - self._sampling @ (self._u.dat.data_ro[self._inner] - changes @ q.dat.data_ro)
            hessian = changes.T @ ((self._sampling.T @ self._sampling) @ changes) / sigma**2
            eigenvalues, vectors = scipy.linalg.eigh(hessian, penalty)
            along = (data @ self._sampling) @ changes @ vectors / sigma**2
            path = (along / (eigenvalues + 1 / BETAS[:, None])) @ vectors.T
            errors = np.sum(path @ mass * path, axis=1) - 2 * path @ overlap.dat.data_ro + size
            q.dat.data[:] = path[np.argmin(errors)]
        return float(np.sqrt(errors.min() / size))
