"""What the data inform: the spectrum at the answer, and the Laplace approximation's variance of local averages.

A point's variance grows without bound as the mesh is refined. That of a local average does not. The average is two
passes of (1 - (width / 2)^2 lap)^-1, whose kernel has the standard deviation `width` along each axis.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..forward.level import Level
from ..forward.state import State
from ..forward.unknowns import FieldUnknown
from ..parallel import Array, reduced
from ..problem.fields import domain_size
from ..problem.penalty import Penalty
from ..problem.simplex import cell_vertices
from .field_penalty import FieldPenalty
from .laplace import SQUARES, Laplace
from .linearisation import Linearisation
from .prior import Prior

PROBES = {1: 100, 2: 500, 3: 1500}  # by dimension, for a width of a tenth of the domain


def wide_cells(mesh: fd.MeshGeometry, width: float) -> Array:
    """Which of this rank's cells are too wide to resolve the average."""
    return np.ptp(cell_vertices(mesh)[: mesh.cell_set.size], axis=1).max(axis=1) > width


@dataclass(frozen=True)
class Request:
    """What is asked of the posterior at this beta, for errors of this `variance` in units of the stated one."""

    beta: float
    std: bool = False
    width: float | None = None
    samples: int = 0
    variance: float = 1.0
    by_evidence: bool = False  # whether that chose beta
    maps: Collection[str] = ("resolution",)  # the fields that are wanted even without `std`


def analyse(state: State, linearisation: Linearisation, prior: Prior, request: Request) -> dict[str, Any]:
    """For a quadratic penalty: the spectrum, the `fields` that were asked for by unknown and kind, and a note of what
    they assume."""
    level, context, beta = state.level, state.level.context, request.beta
    width = request.width or default_width(level)
    wanted = request.std or "resolution" in request.maps  # else the pairs at hand serve the spectrum
    weights = context.loss.curvature(state.residuals) if wanted else np.full(len(state.residuals), SQUARES)
    averages = [LocalAverage(level, part, width) for part in level.parameter.fields if wanted]

    def question(laplace: Laplace) -> tuple[dict[str, Any], dict[tuple[str, str], Array]]:
        spectrum = laplace.spectrum(linearisation.jacobian(state.p) - state.residuals, request.variance)
        fields = {}
        for own, (removed, left) in zip(averages, laplace.variances(prior, averages, request.std), strict=True):
            fields[own.unknown.name, "resolution"] = removed
            if request.std:
                fields[own.unknown.name, "std"] = np.sqrt(request.variance * left)
                fields[own.unknown.name, "average"] = own.of_values(state.q[own.place])
        if request.samples:
            draws = state.q + np.sqrt(request.variance) * laplace.samples(prior, request.samples)
            for part in (own for own in level.parameter.in_model if own not in level.parameter.curves):
                fields |= {(part.name, f"sample_{number}"): draw[part.place] for number, draw in enumerate(draws)}
        return spectrum, fields

    spectrum, fields = linearisation.ask(weights, prior.precision(state.p), beta, question, statistical=True)
    meaning = "The discrepancy principle chose beta, so they compare places better than they give error bars."
    if request.by_evidence:
        meaning = (
            "That is a cautious estimate of the prior's size. If the truth is like a draw from it, the truth's average "
            "is within 2 std of the answer's in 95% of cases."
        )
    if context.problem.states_prior:
        meaning = "That is the stated prior."
    note = (
        f"These figures are for the average of q over a width of {width:.3g}. They assume Gaussian noise, a model that "
        f"is linear near the answer, and a Gaussian prior with the precision R / beta, for beta = {beta:.3g}. {meaning}"
    )
    if reduced(level.comm, np.count_nonzero(wide_cells(level.mesh, width))):
        note += " Some cells are wider than the average; there the figures are rough, and a finer mesh mends that."
    if context.problem.bounded:
        note += " They ignore the bounds."
    return {"spectrum": {"beta": beta, **spectrum, "width": width}, "fields": fields, "uncertainty_note": note}


def sensitivities(state: State, rows: Array, variance: float) -> dict[str, Array]:
    """For each field, how far the readings move, in units of the noise, if it changes by 1 in a unit volume here.

    Unlike the resolution, that needs no Gaussian prior, and no probes of a domain that may be vast.
    """
    found = {}
    for part in state.level.parameter.fields:
        if part.stated.degree == 1:  # whose basis functions are positive
            mass = FieldPenalty(state.level, part, Penalty("l2")).hessian(part.prior).solver
            volumes, own = mass.apply(1.0 * ~part.fixed) / 2, rows[:, part.place]
            found[part.name] = np.sqrt(np.einsum("mn,mn->n", own, own) / variance) / np.where(part.fixed, 1, volumes)
    return found


def default_width(level: Level) -> float:
    return domain_size(level.mesh) / 10


class LocalAverage:
    def __init__(self, level: Level, unknown: FieldUnknown, width: float) -> None:
        self.level, self.unknown, self.width, self.place = level, unknown, width, unknown.place
        self.mass: Any
        self.mass, self._smoother = (
            FieldPenalty(level, unknown, Penalty("h1"), length=length).hessian(unknown.prior).solver
            for length in (0.0, width / 2)
        )

    def __call__(self, fields: Array) -> Array:
        return self._smoother.solve(self.mass.apply(self._smoother.solve(self.mass.apply(fields))))

    def of_values(self, q: Array) -> Array:
        """Where regions are held, it is the difference from the prior that is averaged."""
        base = self.unknown.prior if self.unknown.stated.fixed else 0.0
        return base + self(q - base)

    def transposed(self, loads: Array) -> Array:
        return self.mass.apply(self._smoother.solve(self.mass.apply(self._smoother.solve(loads))))

    def probes(self) -> Array:
        """Enough random loads to span the averages."""
        level, unknown = self.level, self.unknown
        dimension = level.mesh.geometric_dimension - (unknown.stated.boundary is not None)
        wanted = PROBES[dimension] * max(default_width(level) / self.width, 1) ** dimension
        free, size = reduced(level.comm, np.count_nonzero(~unknown.fixed)), unknown.space.dim()
        count = int(min(wanted, 4000, free + 10, max(level.context.rows_in_budget(size) // 4, 50)))
        probes = np.random.default_rng(level.comm.rank).standard_normal((count, len(unknown.fixed)))
        return probes * np.sqrt(self.mass.operator.diagonal()) * ~unknown.fixed
