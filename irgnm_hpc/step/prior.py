"""The penalty R on one mesh, in p = q - q0: the sum of those on each unknown, each in its own units."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..forward.curves import CurveUnknown
from ..forward.level import Level
from ..forward.parameter import joined
from ..forward.unknowns import FieldUnknown, Unknown
from ..linalg.blocks import Block, BlockSolver, DiagonalSolver
from ..parallel import Array, dot
from ..problem.penalty import Penalty
from .curve_penalty import CurvePenalty
from .field_penalty import FieldPenalty, Hessian
from .matern import MaternPenalty

# Beside a field, a number may move by this many of its units at the same cost. The data then decide it if they can.
FREEDOM = 30.0


class Precision(BlockSolver):
    """The penalty's Hessian, with a diagonal `shift` where it needs one to be regular."""

    def __init__(self, comm: MPI.Comm, blocks: Sequence[Block], shift: Array) -> None:
        super().__init__(comm, blocks)
        self._shift = shift

    def exact(self, p: Array) -> Array:
        """The product without the shift."""
        return self.apply(p) - self._shift * p


class NumbersPenalty:
    """The sum of squares of a few numbers, with the methods of a `FieldPenalty`."""

    quadratic = gaussian = True

    def __init__(self, unknown: Unknown, widths: Array | None = None) -> None:
        """With `widths`, each number is measured in its own, and the unit does not count."""
        self._comm, self._fixed, self._widths = unknown.comm, unknown.fixed, widths
        self._diagonal = np.full(len(self._fixed), 2.0) if widths is None else 2 / widths[unknown.place] ** 2

    def weight_for(self, unit: float) -> float:
        return 1 / (FREEDOM * unit) ** 2 if self._widths is None else 1.0

    def value(self, p: Array) -> float:
        return dot(self._comm, p, self.gradient(p)) / 2

    def gradient(self, p: Array) -> Array:
        return np.where(self._fixed, 0.0, self._diagonal * p)

    def hessian(self, p: Array, extra: Array | None = None) -> Hessian:
        return Hessian(DiagonalSolver(self._diagonal + (0 if extra is None else extra), self._fixed))

    def random_loads(self, count: int, rng: np.random.Generator) -> Array:
        return np.where(self._fixed, 0.0, self._diagonal**0.5 * rng.standard_normal((count, len(self._fixed))))


PartPenalty = FieldPenalty | MaternPenalty | CurvePenalty | NumbersPenalty


def _function_penalty(
    level: Level, part: FieldUnknown | CurveUnknown, penalty: Penalty, smoothing: float | None
) -> PartPenalty:
    if isinstance(part, CurveUnknown):
        return CurvePenalty(part, penalty, smoothing)
    return MaternPenalty(level, part) if "matern" in penalty.kinds else FieldPenalty(level, part, penalty, smoothing)


class Prior:
    """A `penalty` takes the place of each field's own. `smoothing` is in each one's units. `widths` are shaped like q,
    and are the changes of the numbers that cost 1."""

    def __init__(
        self, level: Level, smoothing: float | None = None, penalty: Penalty | None = None, widths: Array | None = None
    ) -> None:
        self._comm, self._parts, unit = level.comm, level.parameter.parts, level.parameter.unit_of
        self.penalties = [
            _function_penalty(level, part, penalty or part.stated.penalty, smoothing and smoothing * unit(part))  # type: ignore[arg-type]
            if isinstance(part, FieldUnknown | CurveUnknown)
            else NumbersPenalty(part, widths)
            for part in self._parts
        ]
        self._weights = [
            own.weight_for(unit(part)) if len(self._parts) > 1 else 1.0
            for own, part in zip(self.penalties, self._parts, strict=True)
        ]
        self.quadratic = all(own.quadratic for own in self.penalties)

    @property
    def gaussian(self) -> bool:
        return all(own.gaussian for own in self.penalties)

    def terms(self) -> Iterator[tuple[PartPenalty, float, slice]]:
        return zip(self.penalties, self._weights, (part.place for part in self._parts), strict=True)

    def value(self, p: Array) -> float:
        return sum(weight * own.value(p[place]) for own, weight, place in self.terms())

    def gradient(self, p: Array) -> Array:
        return joined([weight * own.gradient(p[place]) for own, weight, place in self.terms()])

    def precision(self, p: Array, extra: Array | None = None) -> Precision:
        """R''(p), or its primal-dual form, plus an `extra` diagonal."""
        return self._constant_hessian if self.quadratic and extra is None else self._metric(p, extra)

    def touching_precision(self, p: Array, extra: Array | None = None) -> Precision:
        """As `precision`, with each norm replaced by the quadratic about 0 that touches it at p."""
        for own in self.penalties:
            if isinstance(own, FieldPenalty | CurvePenalty):
                own.forget_dual()
        return self.precision(p, extra)

    def advance_dual(self, p: Array, change: Array) -> None:
        """The duals' part of the Newton step from p. A change of zero gives the duals that belong to p."""
        for own, _, place in self.terms():
            if isinstance(own, FieldPenalty | CurvePenalty):
                own.advance_dual(p[place], change[place])

    def random_loads(self, count: int, rng: np.random.Generator) -> Array:
        """Gaussian rows whose covariance is a quadratic penalty's Hessian."""
        return joined([weight**0.5 * own.random_loads(count, rng) for own, weight, _ in self.terms()])

    @cached_property
    def _constant_hessian(self) -> Precision:
        return self._metric(np.zeros(self._parts[-1].place.stop), None)

    def _metric(self, p: Array, extra: Array | None) -> Precision:
        blocks, shifts = [], np.zeros(len(p))
        for own, weight, place in self.terms():
            solver, shift = own.hessian(p[place], None if extra is None else extra[place] / weight)
            blocks.append(Block(place, solver, weight))
            shifts[place] = weight * shift
        return Precision(self._comm, blocks, shifts)


def h1_precision(level: Level) -> Precision:
    """The Hessian of the h1 penalty, whatever the problem's own penalties."""
    return Prior(level, penalty=Penalty("h1")).precision(level.parameter.prior)
