"""The steps and refinements after which each prediction's numerical error is small beside its standard deviation.

They start from the answer and keep its beta. The answer itself, its mesh and its verdict stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..adaptivity.check import FinerSolve
from ..adaptivity.control import AIM, AIM_IN_TIME
from ..adaptivity.enrichment import Estimate
from ..adaptivity.refinement import refine_for
from ..adaptivity.runaway import RunawayWatch
from ..adaptivity.scanning import DataScan
from ..forward.level import Level
from ..inversion.descent import AlongStep, descend
from ..inversion.run import Run
from ..method.time_grid import MOST_TIME_STEPS, TimeGrid
from ..parallel import Array, reduced
from .errors import Errors
from .outlook import Outlook
from .posterior import Posterior

LIMIT = 0.2  # of the standard deviation: for the numerical error, and for the standard deviation's own
SEEN = 2 / 3  # of the error in space: on a coarse mesh, one more degree of the parameter may show no more
PART = 0.25  # of the limit: what the iteration, or either set of time steps, may take up
ROUNDING = 1e-7  # of a value: with a smaller standard deviation it does not depend on q


@dataclass(frozen=True)
class Resolved:
    """`error` is signed. It is `met` where it is within its limit."""

    errors: Errors
    error: Array
    met: Array


class Grids(NamedTuple):
    """The data and the predictions share the mesh, and each have their own time steps."""

    mesh: fd.MeshGeometry
    data_times: TimeGrid | None
    own_times: TimeGrid | None


class Resolver:
    def __init__(self, run: Run, scan: DataScan, gap_weights: Array) -> None:
        """The weights say how much the difference of the two degrees' standard deviations counts."""
        self._run, self._scan, self._gap_weights = run, scan, gap_weights
        self._settings, self._watch = run.meshes.settings, RunawayWatch()

    def resolved(self, posterior: Posterior, outlook: Outlook) -> Resolved:
        """Raises SolveError, or Interrupted if the run is interrupted."""
        while True:
            errors = Errors(*self._most_probable(posterior, outlook))
            posterior, outlook, limits = errors.posterior, errors.outlook, _limits(errors)
            in_time = np.abs(errors.in_own_time) + np.abs(errors.in_data_time)
            error = errors.in_space + errors.in_own_time + errors.in_data_time
            excess = (np.maximum(np.abs(errors.in_space) / SEEN, np.abs(errors.at_same_q)) + in_time) / limits
            gaps = self._gap_weights * errors.gap / limits
            if max(excess.max(), gaps.max()) <= 1:
                finer = FinerSolve(outlook.estimator, self._scan).state
                seen, checked = outlook.estimator.prediction - outlook.values, finer.prediction - outlook.values
                error = error + (checked - seen) * (np.abs(checked) > np.abs(seen))
                if (excess := np.maximum(np.abs(error), np.abs(checked)) / limits).max() <= 1:
                    return Resolved(errors, error, excess <= 1)
                grids = Grids(finer.level.mesh, posterior.level.times, finer.level.times)
            else:
                grids = self._refined(errors, limits, gaps)
            excess = np.maximum(excess, gaps)
            if (levels := self._allowed(errors, grids, excess.max())) is None:
                return Resolved(errors, error, excess <= 1)
            posterior = posterior.belief.about(posterior.iterate.on(levels[0]))
            outlook = Outlook(levels[1], posterior.iterate.state.q)

    def _most_probable(self, posterior: Posterior, outlook: Outlook) -> tuple[Posterior, Outlook]:
        """Gauss-Newton steps, until the next would hardly move any prediction."""
        for _ in range(self._run.rules.constants.method.max_steps):
            self._run.safe_point()
            rows, step, comm = outlook.derivative.rows, posterior.step, posterior.level.comm
            changes = reduced(comm, rows @ (step.q - step.state.q))
            variances = reduced(comm, np.einsum("kn,kn->k", rows, posterior.covariances(rows)))
            if np.all(changes**2 <= (PART * LIMIT) ** 2 * variances + (ROUNDING * outlook.values) ** 2):
                break
            if (move := descend(AlongStep(posterior.iterate, step, by_objective=True), estimated=False)[0]) is None:
                break
            posterior, outlook = (
                Posterior(move.new, posterior.belief),
                Outlook(outlook.level, move.new.state.q, outlook),
            )
        return posterior, outlook

    def _refined(self, errors: Errors, limits: Array, gaps: Array) -> Grids:
        level, parts = errors.posterior.level, (errors.in_data_time, errors.in_own_time)
        room = limits - sum(np.minimum(np.abs(part), PART * limits) for part in parts)
        return Grids(
            self._finer_mesh(errors, room, gaps),
            _finer_times(level.times, errors.in_data_time, limits, errors.data_estimate),
            _finer_times(errors.outlook.level.times, errors.in_own_time, limits, errors.own_estimate),
        )

    def _finer_mesh(self, errors: Errors, limits: Array, gaps: Array) -> fd.MeshGeometry:
        """Each kind of error counts by how far it is over its limit."""
        level = errors.posterior.level
        causes = [(gaps[number], errors.variance_cells(number)) for number in np.flatnonzero(gaps > 1).tolist()]
        for error, cells_for in ((errors.in_space / SEEN, errors.cells), (errors.at_same_q, errors.own_cells)):
            if (excess := np.abs(error / limits)).max() > 1:
                causes.append((excess.max(), cells_for(error / limits**2 * (excess > AIM))))
        if not causes:
            return level.mesh
        cells = np.sum([by * np.abs(own) / (reduced(level.comm, np.abs(own).sum()) or 1.0) for by, own in causes], 0)
        cells = cells if self._settings.strategy == "goal" else np.ones(len(cells))
        wanted = AIM / max(by for by, _ in causes)
        return refine_for(level.mesh, cells, self._settings.fraction, wanted, level.context.engine)

    def _allowed(self, errors: Errors, grids: Grids, excess: float) -> tuple[Level, Level] | None:
        """The new levels, unless they are beyond the user's limits, or refinement leads nowhere."""
        old = errors.posterior.level, errors.outlook.level
        new = Level(old[0].context, grids.mesh, grids.data_times), Level(old[1].context, grids.mesh, grids.own_times)
        before, after = (
            levels[0].state_dofs * sum(len(own.times or [0]) for own in levels) // 2 for levels in (old, new)
        )
        within = new[0].state_dofs <= self._settings.max_dofs and all(
            len(own.times or ()) <= MOST_TIME_STEPS for own in new
        )
        if self._settings.strategy == "none" or not within or after <= before:
            return None
        return None if self._watch.verdict(0, "predictions", before, excess) else new


def _finer_times(
    times: TimeGrid | None, error: Array, limits: Array, estimate_for: Callable[[Array], Estimate]
) -> TimeGrid | None:
    if times is None or (excess := np.abs(error / limits).max()) <= PART:
        return times
    steps = estimate_for(error / limits**2).steps
    assert steps is not None
    return times.refined_for(steps, AIM_IN_TIME / excess)


def _limits(errors: Errors) -> Array:
    certain = errors.prior_std <= ROUNDING * np.abs(errors.outlook.values)
    return np.where(certain, np.inf, LIMIT * errors.std)
