"""All unknowns on one mesh. The layers above know them as one flat array q, and ask here what its entries mean."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..method.history import History
from ..method.spline import Spline
from ..parallel import Array, first_index, largest, reduced
from .context import Context
from .curves import CurveUnknown, LawUnknown, SeriesUnknown
from .unknowns import FieldUnknown, ModelUnknown, Numbers, ReadingOffsets, Unknown, ZonedUnknown

KINDS: dict[str, Callable[..., ModelUnknown]] = {
    "field": FieldUnknown,
    "constant": ZonedUnknown,
    "zones": ZonedUnknown,
    "series": SeriesUnknown,
    "law": LawUnknown,
}


class DiscreteParameter:
    """Each rank's array holds its share of the `parts`, one after another: those `in_model`, then the `offsets`."""

    def __init__(
        self, context: Context, mesh: fd.MeshGeometry, enriched: bool, plain: "DiscreteParameter | None"
    ) -> None:
        self.comm, self._bounded = mesh.comm, context.problem.bounded
        self.in_model: list[ModelUnknown] = [
            KINDS[stated.kind](context, mesh, name, enriched, plain and plain.in_model[number])
            for number, (name, stated) in enumerate(context.problem.unknowns.items())
        ]
        self.offsets = ReadingOffsets(context, mesh) if context.problem.data.offsets else None
        end = 0
        for part in self.parts:
            part.place = slice(end, end := end + len(part.fixed))
        self.fixed = joined([part.fixed for part in self.parts])
        self.count, self.free_count = map(int, reduced(self.comm, np.array([end, np.count_nonzero(~self.fixed)])))

    @property
    def parts(self) -> list[Unknown]:
        return [*self.in_model, *filter(None, [self.offsets])]

    @property
    def fields(self) -> list[FieldUnknown]:
        return [part for part in self.in_model if isinstance(part, FieldUnknown)]

    @property
    def curves(self) -> list[CurveUnknown]:
        return [part for part in self.in_model if isinstance(part, CurveUnknown)]

    @property
    def functions(self) -> list[ModelUnknown]:
        """The fields, series and laws, which beta regularises."""
        return [*self.fields, *self.curves]

    @property
    def has_numbers(self) -> bool:
        return any(isinstance(part, Numbers) for part in self.parts)

    @cached_property
    def prior(self) -> Array:
        """The q at which the penalty is least."""
        return joined([part.prior for part in self.parts])

    @property
    def start(self) -> Array:
        return joined([part.start for part in self.parts])

    def unit_of(self, part: Unknown) -> float:
        """What makes a change of this part comparable with those of the others. Until the readings depend on it,
        its own size has to serve."""
        return (part.scale or largest(self.comm, part.prior) or 1.0) if len(self.parts) > 1 else 1.0

    @property
    def units(self) -> Array:
        return joined([np.full(len(part.fixed), self.unit_of(part)) for part in self.parts])

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper bound on each entry, as rows. They are infinite where there is none."""
        return joined([np.array(part.bounds) for part in self.parts])

    def within_bounds(self, q: Array) -> Array:
        return np.clip(q, *self.bounds) if self._bounded else q

    def only(self, part: Unknown, values: Array) -> Array:
        """The q that has these values in one part, and zero in the others."""
        q = np.zeros(len(self.fixed))
        q[part.place] = values
        return q

    def in_spaces(self, q: Array, time: float = -np.inf) -> list[Array]:
        """The degrees of freedom of each function that the model uses, by default at the start."""
        return [part.at(time).in_space(q[..., part.place]) for part in self.in_model]

    def from_loads(self, loads: Sequence[Array | None], rows: tuple[int, ...] = (), time: float = -np.inf) -> Array:
        """The transpose of `in_spaces`, for `rows` of loads. None stands for zeros."""
        padded = [*loads, None][: len(self.parts)]
        return joined([
            np.zeros((*rows, len(part.fixed))) if own is None else part.at(time).from_loads(own)  # type: ignore[attr-defined]
            for part, own in zip(self.parts, padded, strict=True)
        ])  # fmt: skip

    def value_gradient(self, number: int, time: float) -> Array:
        """The product of q with this is the value of a uniform one among those `in_model`."""
        part = self.in_model[number]
        size = part.space.dof_dset.size
        return self.only(part, part.at(time).from_loads(1.0 * (first_index(self.comm, size) + np.arange(size) == 0)))

    def mapping(self, maps: Sequence[Callable[[Array], Array]]) -> Callable[[Array], Array]:
        """The map of q, or of each of its rows, that consists of one for each part."""
        places = [part.place for part in self.parts]
        return lambda q: joined([own(q[..., place]) for own, place in zip(maps, places, strict=True)])

    def embedding(self, finer: "DiscreteParameter") -> Callable[[Array], Array]:
        """Into the parameter on a refined mesh."""
        return self.mapping([part.embedding(other) for part, other in zip(self.parts, finer.parts, strict=True)])

    def as_functions(self, q: Array) -> dict[str, fd.Function]:
        """By name, the model's parameters that live on the mesh."""
        return {part.name: part.as_function(q[part.place]) for part in self.in_model if part not in self.curves}

    def curves_in(self, q: Array) -> dict[str, Any]:
        return {part.name: part.as_curve(q[part.place]).stored for part in self.curves}

    def offsets_in(self, q: Array) -> list[float]:
        return self.offsets.whole(q[self.offsets.place]).tolist() if self.offsets else []

    def as_array(self, functions: Mapping[str, fd.Function], history: History) -> Array:
        """Undo `as_functions`, `curves_in` and `offsets_in`."""
        values = [
            part.own(Spline.restored(history.curves[part.name]).coefficients)
            if isinstance(part, CurveUnknown)
            else part.as_array(functions[part.name])
            for part in self.in_model
        ]
        if self.offsets:
            values.append(self.offsets.own(np.array(history.offsets)) if history.offsets else self.offsets.prior)
        return joined(values)


def joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
