"""The steps and refinements after which each prediction's numerical error is small beside its standard deviation.

They start from the answer and keep its beta. The answer itself, its mesh and its verdict stay as they are.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..adaptivity.check import FinerSolve
from ..adaptivity.control import AIM, AIM_IN_TIME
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
PART = 0.25  # of the limit: what the iteration, or either set of time steps, may take up
ROUNDING = 1e-7  # of a value: with a smaller standard deviation it does not depend on q


@dataclass(frozen=True)
class Resolved:
    """`error` is signed. It is `met` where it is within its limit."""

    errors: Errors
    error: Array
    met: Array


class Resolver:
    def __init__(self, run: Run, scan: DataScan, has_variance: Array) -> None:
        """Predictions that have no finite variance are not refined for it."""
        self._run, self._scan, self._has_variance = run, scan, has_variance
        self._settings, self._watch = run.meshes.settings, RunawayWatch()

    def resolved(self, posterior: Posterior, outlook: Outlook) -> Resolved:
        """Raises SolveError, or Interrupted if the run is interrupted."""
        while True:
            errors = Errors(*self._most_probable(posterior, outlook))
            posterior, outlook, limits = errors.posterior, errors.outlook, _limits(errors)
            in_time = np.abs(errors.in_own_time) + np.abs(errors.in_data_time)
            error = errors.in_space + errors.in_own_time + errors.in_data_time
            excess = (np.maximum(np.abs(errors.in_space), np.abs(errors.at_same_q)) + in_time) / limits
            gaps = self._has_variance * np.abs(errors.std - errors.plain_std) / limits
            if max(excess.max(), gaps.max()) <= 1:
                finer = FinerSolve(outlook.estimator, self._scan).state
                seen, checked = outlook.estimator.prediction - outlook.values, finer.prediction - outlook.values
                error = error + (checked - seen) * (np.abs(checked) > np.abs(seen))
                if (excess := np.maximum(np.abs(error), np.abs(checked)) / limits).max() <= 1:
                    return Resolved(errors, error, excess <= 1)
                grids = finer.level.mesh, posterior.level.times, finer.level.times
            else:
                grids = self._refined(errors, limits, gaps)
            excess = np.maximum(excess, gaps)
            if (levels := self._allowed(errors, *grids, excess.max())) is None:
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

    def _refined(
        self, errors: Errors, limits: Array, gaps: Array
    ) -> tuple[fd.MeshGeometry, TimeGrid | None, TimeGrid | None]:
        """The next mesh, and the next time steps of the data and of the predictions."""
        level, times = errors.posterior.level, []
        parts = (
            (errors.in_data_time, errors.data_estimate, level),
            (errors.in_own_time, errors.own_estimate, errors.outlook.level),
        )
        for part, estimate_for, own in parts:
            shares = part / limits
            steps = estimate_for(shares / limits).steps if np.abs(shares).max() > PART else None
            wanted = AIM_IN_TIME / max(np.abs(shares).max(), PART)
            times.append(own.times if own.times is None or steps is None else own.times.refined_for(steps, wanted))
        room = limits - sum(np.minimum(np.abs(part), PART * limits) for part, *_ in parts)
        # Each kind of error counts by how far it is over its limit.
        causes = [(gaps[number], errors.variance_cells(number)) for number in np.flatnonzero(gaps > 1)]
        for shares, cells_for in (
            (errors.in_space / room, errors.cells),
            (errors.at_same_q / room, lambda w: errors.own_estimate(w).cells),
        ):
            if (excess := np.abs(shares).max()) > 1:
                causes.append((excess, cells_for(shares * (np.abs(shares) > AIM) / room)))
        if not causes:
            return level.mesh, *times
        cells = sum(excess * np.abs(own) / (reduced(level.comm, np.abs(own).sum()) or 1.0) for excess, own in causes)
        cells = cells if self._settings.strategy == "goal" else np.ones(len(cells))
        wanted = AIM / max(excess for excess, _ in causes)
        return refine_for(level.mesh, cells, self._settings.fraction, wanted, level.context.engine), *times

    def _allowed(
        self, errors: Errors, mesh: fd.MeshGeometry, times: TimeGrid | None, own_times: TimeGrid | None, excess: float
    ) -> tuple[Level, Level] | None:
        """The new levels, unless they are beyond the user's limits, or refinement leads nowhere."""
        old = errors.posterior.level, errors.outlook.level
        new = Level(old[0].context, mesh, times), Level(old[1].context, mesh, own_times)
        before, after = (
            levels[0].state_dofs * sum(len(own.times or [0]) for own in levels) // 2 for levels in (old, new)
        )
        within = new[0].state_dofs <= self._settings.max_dofs and all(
            len(own.times or ()) <= MOST_TIME_STEPS for own in new
        )
        if self._settings.strategy == "none" or not within or after <= before:
            return None
        return None if self._watch.verdict(0, "predictions", before, excess) else new


def _limits(errors: Errors) -> Array:
    certain = errors.prior_std <= ROUNDING * np.abs(errors.outlook.values)
    return np.where(certain, np.inf, LIMIT * errors.std)
