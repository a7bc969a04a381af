"""The values that a law's argument takes in the states, and so the range over which the data can see the law."""

from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms.analysis import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ..integrals.assembler import Assembler
from ..integrals.pieces import LookUp
from ..parallel import Array, reduced
from .curves import LawUnknown
from .state import State
from .transient import TransientState

MOST_MOMENTS = 100


def seen_ranges(state: State) -> dict[str, tuple[float, float]]:
    """By law, the least and the largest argument. A law that only the initial state or a quantity uses has none."""
    level = state.level
    x = level.experiments.variables
    laws = {part.name: own for part, own in zip(x.parameter.in_model, x.q, strict=True) if isinstance(part, LawUnknown)}
    readers = [
        (name, row, read)
        for row, equation in enumerate(level.equations)
        for name, table in laws.items()
        for read in _readers(table, equation.stated_form)
    ]
    ends = {name: np.full(2, -np.inf) for name, *_ in readers}
    for time, u in _moments(state) if readers else ():
        x.t.assign(time)
        for name, row, read in readers:
            x.set(q=state.q, u=u[row])
            values = read()
            ends[name] = np.fmax(ends[name], [-values.min(initial=np.inf), values.max(initial=-np.inf)])
    found = {name: reduced(level.comm, own, MPI.MAX) for name, own in ends.items()}
    return {name: (-float(own[0]), float(own[1])) for name, own in found.items()}


def _moments(state: State) -> Iterator[tuple[float, Array]]:
    if not isinstance(state, TransientState):
        return iter([(state.level.context.problem.start, state.u)])
    times = state.level.schedule.grid.nodes
    nodes = np.unique(np.linspace(0, len(times) - 1, MOST_MOMENTS).round().astype(int))
    return zip(times[nodes], state.frames(nodes), strict=True)


def _readers(table: fd.Function, form: ufl.Form) -> Iterator[Callable[[], Array]]:
    """For each integral and each argument in it, what gives that argument's values there."""
    for integral in form.integrals():
        found = filter(None, map(LookUp.of, unique_pre_traversal(integral.integrand())))
        for argument in dict.fromkeys(own.argument for own in found if table in extract_coefficients(own.vector)):
            yield _reader(argument, integral)


def _reader(argument: Any, integral: ufl.Integral) -> Callable[[], Array]:
    """In cells the values at the corners of a linear fit, and on facets the means."""
    mesh, kind = integral.ufl_domain(), integral.integral_type()
    test = fd.TestFunction(fd.FunctionSpace(mesh, "DG", int(kind == "cell"), variant="equispaced"))
    if kind == "interior_facet":
        sided = any(isinstance(own, ufl.classes.Restricted) for own in unique_pre_traversal(argument))
        test, argument = test("+"), argument if sided else argument("+")
    sizes, sums = (
        Assembler(ufl.Form([integral.reconstruct(integrand=own * test, metadata={})]), 4)
        for own in (fd.Constant(1.0), argument)
    )
    weights = sizes.vector()
    corners = mesh.geometric_dimension + 1

    def values() -> Array:
        means = sums.vector()[weights > 0] / weights[weights > 0]
        if kind != "cell":
            return means
        means = means.reshape(-1, corners)
        return (corners + 1) * means - means.sum(axis=1, keepdims=True)  # the inverse of the mass matrix

    return values
