"""The readings that are no fixed combinations of the states: any integral or point expression in q and u.

Each is a functional of the plan. Its row of the observation is zero until a state's linearisation fills it in.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl

from ..errors import InputError, shown
from ..integrals.assembler import Assembler
from ..integrals.program import NeedsKernel
from ..linalg.algebra import own_size
from ..linalg.points import Located
from ..method.history import UNNAMED
from ..parallel import Array
from ..problem.arguments import arguments_of
from ..problem.data import quantity_name
from ..problem.fields import expression
from ..problem.observation_plan import Asked, Mean
from ..problem.user_code import FormMaker
from .context import Context
from .experiments import Experiments
from .flux import FluxCorrection
from .forms import model_parameter, one_sided_parameters, sampled_at_quadrature_points
from .observation import Observation
from .readers import IntegralReader, PointReader, Reader
from .unknowns import FieldUnknown, ModelUnknown

JUST_BEFORE = 1e-13  # of a reading's time: if a source switches then, the state is that of the earlier source
ROWS_AT_ONCE = 256


class Moment(NamedTuple):
    """All states, and in time their rates of change."""

    u: Array
    rates: Array | None = None
    time: float | None = None


class Linearised(NamedTuple):
    """The observation with the quantities' rows, and the readings' own derivative by this rank's entries of q."""

    observation: Observation
    direct: scipy.sparse.csr_array


class Quantities:
    def __init__(self, context: Context, experiments: Experiments, located: Located | None) -> None:
        self._context, self._plan, self._experiments, self._located = context, context.plan, experiments, located
        self._x, self._mesh, self._readers = experiments.variables, experiments.mesh, dict[Asked, Reader]()

    def values(self, q: Array, moments: Iterable[Moment]) -> Array:
        """What they add to the linear readings."""
        values = np.zeros(self._plan.count)
        for asked, chosen in self._set_in_turn(q, moments):
            values[asked.functionals[chosen]] = self.reader(asked).values(chosen)
        return self._plan.quantity_weights @ values

    def linearised(self, q: Array, moments: Iterable[Moment], linear: Observation) -> Linearised:
        x, parts = self._x, self._x.parameter.parts
        by_state: list[tuple[Array, Any]] = []
        by_part: list[list[tuple[Array, Any]]] = [[] for _ in parts]
        for asked, chosen in self._set_in_turn(q, moments):
            numbers = asked.functionals[chosen]
            by_u, by_rate, *by_q = self.reader(asked).rows(chosen, [x.u, x.u_t, *x.q])
            by_state += [(numbers, by_u), (numbers + 1, by_rate)]
            for found, part, rows in zip(by_part, x.parameter.in_model, by_q, strict=False):
                found.append((numbers, None if rows is None else _by_values(part, rows, x.now)))
        count = self._plan.count
        direct = [_placed(own, (count, len(part.fixed))) for own, part in zip(by_part, parts, strict=True)]
        free = scipy.sparse.hstack(direct, format="csr").multiply(~x.parameter.fixed[None]).tocsr()
        rows = _placed(by_state, (count, own_size(self._experiments.space)))
        return Linearised(linear.with_rows(rows), self._plan.quantity_weights @ free)

    def _set_in_turn(self, q: Array, moments: Iterable[Moment]) -> Iterator[tuple[Asked, Array]]:
        """Those of each quantity's readings that belong to each moment, while the variables hold that."""
        times = self._context.problem.data.times
        for u, rates, time in moments:
            for asked in self._plan.quantities:
                due = np.ones(len(asked.readings)) if time is None else times[asked.readings] == time
                if due.any():
                    self.reader(asked)  # making it may use the variables
                    start = self._x.t.start
                    self._x.t.assign(start if time is None else max(time - JUST_BEFORE * abs(time), start))
                    self._x.set(q=q, u=u[asked.state], **({} if rates is None else {"u_t": rates[asked.state]}))
                    yield asked, np.flatnonzero(due)

    def reader(self, asked: Asked) -> Reader:
        if asked not in self._readers:
            self._readers[asked] = self._new_reader(asked, self.stated(asked))
        return self._readers[asked]

    def _new_reader(self, asked: Asked, stated: Any) -> Reader:
        degree = self._experiments.quadrature_degree
        if isinstance(stated, ufl.Form):
            equation = self._experiments.equation(self._plan.experiments[asked.state])
            correction = FluxCorrection.of(stated, equation, self._x, self._plain_space, degree)
            form = sampled_at_quadrature_points(stated, self._x, degree)
            return IntegralReader(form, degree, correction, partial(self._point_loads, asked.state))
        try:
            assert self._located is not None and isinstance(asked.place, np.ndarray)
            return PointReader(stated, self._mesh, self._located, asked.place)
        except NeedsKernel:
            raise InputError(
                f"The quantity {quantity_name(asked.quantity)} cannot be read at a point, since it uses a normal, a "
                "special function, or an element that is not of Lagrange's kind. Make it an integral over a small part."
            ) from None

    def stated(self, asked: Asked) -> Any:
        """The form of an integral or a mean, or else the scalar expression."""
        who, value = f"The quantity {quantity_name(asked.quantity)}", self._called(asked)
        if asked.place is None:
            if not isinstance(value, ufl.Form) or value.arguments():
                raise InputError(f"{who} has no place, so it must return an integral, such as u * dx. Or give a point.")
            return one_sided_parameters(value, self._x)
        if isinstance(value, ufl.Form):
            raise InputError(f"{who} is an integral, so it has no place. Leave out its coordinates or its tag.")
        if not isinstance(value, ufl.core.expr.Expr | list | tuple):
            raise InputError(f"{who} must return a UFL expression in q and u, not {shown(value)}.")
        value = value if isinstance(value, fd.Function) else expression(value, self._mesh)
        entries = [value[index] if index else value for index in np.ndindex(value.ufl_shape)]
        if not 0 <= asked.component < len(entries):
            raise InputError(f"{who} has no component {asked.component}. It has {len(entries)}, counted from 0.")
        entry = entries[asked.component]
        return self._mean(entry, asked.place) if isinstance(asked.place, Mean) else entry

    def _called(self, asked: Asked) -> Any:
        problem, quantity = self._context.problem, asked.quantity
        q = model_parameter(self._context, self._x)
        if isinstance(quantity, str):
            names = list(problem.unknowns)
            if quantity not in names and not (quantity == UNNAMED and len(names) == 1):
                raise InputError(f"The quantity {quantity!r} must name one of the unknowns: {', '.join(names)}.")
            return q[quantity if quantity in names else names[0]] if problem.parameters else q
        defaults = {name: own.default for name, own in list(arguments_of(problem.model.residual).items())[3:]}
        options = {name: own for name, own in defaults.items() if isinstance(own, int | float | str | tuple | list)}
        taken = list(arguments_of(quantity).values())[2:]
        options = {own.name: options[own.name] for own in taken if own.name in options and own.default is own.empty}
        given = self._experiments.options(self._plan.experiments[asked.state]) | (
            {"t": self._x.t} if problem.time_dependent else {}
        )
        takes_all, names = any(own.kind is own.VAR_KEYWORD for own in taken), [own.name for own in taken]
        options |= {name: own for name, own in given.items() if (takes_all or name in names) and own is not self._x.u_t}
        return FormMaker(quantity, f"The quantity {quantity_name(quantity)}", problem.mesh)(q, self._x.u, **options)

    def _mean(self, value: Any, place: Mean) -> ufl.Form:
        def integral(own: Any) -> ufl.Form:
            if place.over == "region":
                return own * fd.dx(place.tag, domain=self._mesh)
            return own * fd.ds(place.tag, domain=self._mesh)

        if not (size := Assembler(integral(fd.Constant(1.0)), 1).number()):  # the tag is inside the mesh
            inner = fd.dS(place.tag, domain=self._mesh)
            return fd.avg(value) / fd.Constant(Assembler(fd.Constant(1.0) * inner, 1).number()) * inner
        return integral(value / fd.Constant(size))

    def expressions(self) -> Iterator[tuple[Any, str, Any]]:
        """As an equation's."""
        for stated in map(self.stated, self._plan.quantities):
            for integral in stated.integrals() if isinstance(stated, ufl.Form) else ():
                yield integral.integrand(), integral.integral_type(), integral.subdomain_id()

    @cached_property
    def _plain_space(self) -> Any:
        model = self._context.problem.model
        return model.state_space(self._mesh, model.degree)

    @cached_property
    def _plain_functionals(self) -> scipy.sparse.csr_array:
        return Observation.of(self._plan, self._plain_space, self._located).functionals

    def _point_loads(self, state: int) -> Array | float:
        """At the time that the variables hold."""
        strengths = self._plan.loads[[state]].toarray()[0]
        for own, functional, strength in self._plan.timed_loads:
            strengths[functional] += strength(self._x.t.values())[0] * (own == state)
        return strengths @ self._plain_functionals if strengths.any() else 0.0


def _by_values(part: ModelUnknown, rows: scipy.sparse.csr_array, time: float) -> scipy.sparse.csr_array:
    """From derivatives by the degrees of freedom of its function."""
    if isinstance(part, FieldUnknown):
        return rows
    blocks = (rows[first : first + ROWS_AT_ONCE].toarray() for first in range(0, rows.shape[0], ROWS_AT_ONCE))
    return scipy.sparse.csr_array(np.vstack([part.at(time).from_loads(own) for own in blocks]))


def _placed(blocks: list[tuple[Array, Any]], shape: tuple[int, int]) -> scipy.sparse.csr_array:
    """The matrix that has each block in the rows of these numbers."""
    entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
    for numbers, block in blocks:
        if block is not None:
            entries.append(((own := block.tocoo()).data, numbers[own.row], own.col))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)
