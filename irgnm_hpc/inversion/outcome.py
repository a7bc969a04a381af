"""What a run tells its observers, and what it hands back."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd

from ..method.history import History, RefinementRecord
from ..parallel import Array


@dataclass(frozen=True)
class Snapshot:
    """A point from which a run can go on. The parameters' mesh is the current one, with the coarse mesh's tags.

    Each is a Lagrange function, which is discontinuous if it has zones, or if its prior jumps on mesh lines.
    """

    parameters: dict[str, fd.Function]
    history: History
    on: fd.MeshGeometry | None = None  # needed if all are series and laws, which the history holds

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.on if self.on is not None else next(iter(self.parameters.values())).function_space().mesh()


class Observer:
    """Hears of a run's progress. Each method is called on every rank."""

    def started(self, snapshot: Snapshot, misfit_over_noise: float, state_dofs: int) -> None:
        """The input has passed every check, and the first state is solved."""

    def refined(self, record: RefinementRecord) -> None:
        """The run has moved to a finer mesh."""

    def stepped(self, snapshot: Snapshot) -> None:
        """A Newton step has ended; it is the last in the history."""

    def entered(self, phase: str | None) -> None:
        """The work has moved to this phase, or lies between phases. Ranks need not pass here together."""

    def warned(self, message: str) -> None:
        """Something deserves the user's attention, but the run goes on."""

    def wants_stop(self) -> bool:
        """Asked at each safe point. If any rank says yes, all stop with the status `interrupted`."""
        return False


@dataclass(frozen=True)
class Outcome:
    """The end of a run, whatever its status."""

    status: str  # converged, step_limit, mesh_limit, cannot_fit, forward_failed or interrupted
    message: str  # the verdict in plain words, with what to change if the run stopped short
    snapshot: Snapshot  # the best iterate
    states: list[fd.Function]  # one per experiment, at the last time; none if the first was not solved
    indicators: dict[str, fd.Function]  # cell fields on the final mesh by estimator, such as "eta3"
    residuals: Array | None  # (prediction - data) / sigma in the data's order, on every rank
    summary: dict[str, Any]  # for summary.json, with the history's findings added; see docs/results.md
    spectrum: dict[str, Any] | None = None
    """If asked for and applicable, for JSON: beta, eigenvalues (of T*T against R, descending), picard (the data's
    coefficients along the matching directions, in sigma), informed (count with beta lambda > 1), complete, width."""
    posterior: dict[str, fd.Function] = field(default_factory=dict)
    """If asked for and applicable: `resolution`, the share of a local average's prior variance that the data remove;
    that `average` and its `std`; and `sample_0`, `sample_1`, ... of q. See `field_name`. Between point electrodes
    there is the `sensitivity`, and the resolution only beside a std."""
    uncertainty_note: str | None = None  # what the above assume, or why they do not apply
    frames: Iterable[tuple[float, list[fd.Function]]] = ()  # in time: the states at some times, made as they are read
    fitted: Array | None = None  # the values that the data would have if the answer fitted them exactly
    changes: dict[str, fd.Function] = field(default_factory=dict)  # q less its prior, for a pair of surveys
    record: dict[str, Any] = field(default_factory=dict)  # more entries for the checkpoint's

    def __post_init__(self) -> None:
        self.summary.update(self.snapshot.history.findings())

    @property
    def fields(self) -> dict[str, fd.Function]:
        return self.snapshot.parameters | self.posterior | self.changes
