"""A second opinion on an iterate's misfit, from one forward solve on a finer mesh with other quadrature.

The estimators compare two degrees on one mesh. They cannot see known data that the mesh misses, a form that depends
on the cell size, or a space that ignores the degree. This solve shares none of those blind spots. Where the
readings are sums over experiments that stand for an integral, it also takes the next finer sum.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from ..errors import SolveError
from ..forward.level import Level
from ..forward.solution import solve_state
from ..forward.state import State
from ..linalg.transfer import from_parents
from ..method.history import COMBINATION, Check
from ..method.stopping import NoiseLevel
from ..problem.simplex import is_lagrange
from .enrichment import Enrichment, Estimate, FinerMesh
from .estimation import Estimator, estimator_for
from .refinement import refine_for, refine_uniformly
from .scanning import DataScan, uses_cell_sizes

CELLS_FOR_DATA = {1: 5000, 2: 30_000, 3: 12_000}  # that may be added for known data, by dimension
# Refinements where known data stay rough, as along a jump, beside the one that all cells get. Two quadrature rules can
# agree by luck on where a jump lies, so the check's cells there must be much smaller.
SHARPENING = {1: 2, 2: 4, 3: 2}
# Beyond these, memory allows refining only where the estimators point.
MOST_DOFS = {1: 4_000_000, 2: 4_000_000, 3: 2_000_000}
CHEAP_DOFS = MOST_DOFS | {3: 100_000}  # beyond these, all cells are refined only for a model with blind spots
STATES_FOR_FREE = 8  # up to here, the mesh and its matrix cost more than the states
PARTS_OF_A_STEP = 3  # not two, as for the estimators, so that the check sees the known data at other times
UNRESOLVED_DATA = (
    "The known data have more fine detail than the final check could follow, so it sampled them. If narrow features "
    "matter, start from a mesh that is fine around them, or smooth the data."
)


def _has_blind_spots(enrichment: Enrichment) -> bool:
    """Whether the estimators can miss an error: a part of the space ignores the degree, or a form knows the mesh."""
    plain = enrichment.plain
    parts = zip(plain.state_space, enrichment.level.state_space, strict=True)
    if any(richer.dim() <= part.dim() for part, richer in parts):
        return True
    return uses_cell_sizes(plain) or any(
        not extract_type(expression, ufl.Coefficient) <= {*x.q, x.u, x.u_t}
        for x, equation in plain.distinct_equations
        for expression, _, _ in equation.expressions()
    )


class FinerSolve:
    """Creating one solves the PDE, and raises SolveError if that fails."""

    def __init__(self, estimator: Estimator, scan: DataScan) -> None:
        self._estimator, self._checked, self._scan = estimator, estimator.plain, scan
        plain, dimension = self._checked.level, self._checked.level.mesh.geometric_dimension
        resolved = scan.resolved(plain.mesh, CELLS_FOR_DATA[dimension], SHARPENING[dimension])
        self.complete = resolved.complete
        if not self.complete:
            plain.context.ledger.warn(UNRESOLVED_DATA)
        size = 2**dimension * plain.state_dofs * max(len(plain.equations) / STATES_FOR_FREE, 1)
        blind = resolved.mesh is not plain.mesh or _has_blind_spots(estimator.enrichment)
        sweep = len(plain.times) if plain.times and dimension == 3 and not blind else 1  # costs time, not memory
        if size * sweep <= (MOST_DOFS if blind else CHEAP_DOFS)[dimension]:
            mesh = refine_uniformly(resolved.mesh)
        else:
            indicators = from_parents(plain.mesh, resolved.mesh)(estimator.eta3.cells)
            mesh = refine_for(resolved.mesh, indicators, 0.9, 0.5, plain.context.engine)
        mesh = scan.following_jumps(mesh)
        level = Level(plain.context, mesh, times := plain.times and plain.times.divided(PARTS_OF_A_STEP), checked=plain)
        self._finer = FinerMesh(plain, level.with_times(plain.times) if times else level)
        guess = None
        if plain.context.plan.finer:
            level = Level(plain.context.with_finer_combination(), mesh, times, checked=plain)
        elif is_lagrange(plain.state_space) and not plain.linear:
            guess = self._finer.states.up(self._checked.u)
        try:
            q = plain.parameter.embedding(level.parameter)(self._checked.q)
            self.state = solve_state(level, q, guess, persistent=True)
            self.misfit = self.state.misfit
        except SolveError as error:
            error.args = (f"on the finer mesh that checks the misfit, {error}",)
            raise

    def record(self, noise: NoiseLevel) -> Check:
        level = self.state.level
        feature = self._scan.smallest_feature if self.complete else None
        return Check(noise.over_noise(self.misfit), level.state_dofs, level.cell_count, feature)

    @cached_property
    def highest_misfit(self) -> float:
        """What the exact misfit may be, if halving the cells has removed only half of the error.

        What the enrichment sees of the error falls faster than that, so it is not doubled in the residuals.
        """
        I3, unseen = self._checked.misfit, self.state.residuals - self._estimator.residuals
        extrapolated = self.state.level.context.discrepancy.value(self.state.residuals + unseen)
        return max(I3 + 2 * max(self.misfit - I3, 0), extrapolated)

    @property
    def disagreement(self) -> float:
        """How far the two meshes are apart, in units of the misfit, whichever fits better."""
        change = self.state.residuals - self._checked.residuals
        return max(abs(self.misfit - self._checked.misfit), self.state.level.context.discrepancy.value(change))

    def estimate(self, size: float) -> Estimate:
        """The difference of the misfits, by the cells that cause it. This takes an adjoint solve."""
        plain = self._checked
        with plain.level.context.ledger.phase("check"):
            if self._blames_combination():
                return Estimate(COMBINATION, np.zeros(plain.level.mesh.cell_set.size), self.misfit - plain.misfit, size)
            if is_lagrange(plain.level.state_space):
                found = estimator_for(plain, self._finer, self._on_finer_mesh_alone).eta3
            else:  # other elements cannot be carried between meshes
                found = replace(self._estimator.eta3, cells=np.ones(plain.level.mesh.cell_set.size))
        steps, in_time = found.steps, found.in_time * size / (found.size or 1.0)
        if steps is not None and found.size < abs(self.misfit - plain.misfit) / 2:  # halved steps missed something
            steps, in_time = np.ones(len(steps)), size
        return Estimate("check", found.cells, self.misfit - plain.misfit, size, steps, in_time)

    def _blames_combination(self) -> bool:
        """Whether the next combination of experiments changes the readings by more than the finer mesh does."""
        if self._checked.level.context.plan.finer is None:
            return False
        between, size = self._on_finer_mesh_alone.residuals, self.state.level.context.discrepancy.value
        return size(self.state.residuals - between) > size(between - self._checked.residuals)

    @cached_property
    def _on_finer_mesh_alone(self) -> State:
        """With the checked state's time steps and experiments."""
        level = self._finer.level
        if self.state.level is level:
            return self.state
        return solve_state(level, self.state.q, None if level.context.plan.finer else self.state.u, persistent=True)
