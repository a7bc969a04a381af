"""How the linear systems on one mesh are solved: by factors or by multigrid, on all ranks or in teams."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

from ..linalg.algebra import Operator, own_size
from ..linalg.costs import BLOCK_STATES, DIRECT_LIMIT, ENRICHED_DIRECT_LIMIT, FEW_RANKS, Workload
from ..linalg.linear import LinearSolver
from ..linalg.strategy import Strategy
from ..linalg.teams import FACTOR_NUMBERS, Teams, team_count
from ..linalg.transfer import between_degrees
from ..linalg.two_level import PlainLevel
from ..method.time_grid import TimeGrid
from ..parallel import Array
from .coupling import MANY_STATES
from .null_modes import candidate_modes
from .pde import PDE

# The loads that a matrix is expected to serve: for each state, and for the readings. Beyond those SLEPc takes over.
SOLVES_IN_A_STEP, MOST_ADJOINTS = 10, 500
MULTIGRID_TOLERANCE = {"plain": 1e-10, "check": 1e-8, "enriched": 1e-6}  # steps amplify errors; estimates need less


class Solvers:
    """Those that do not depend on q are kept. The `times` only tell how many loads to expect."""

    def __init__(self, pde: PDE, times: TimeGrid | None = None) -> None:
        self.pde, self._steps, self._context, self._role = pde, len(times) if times else 1, pde.context, pde.role
        self._mesh, self._comm = pde.experiments.mesh, pde.experiments.mesh.comm
        self._constant: dict[int, LinearSolver] = {}  # by state
        self.constant_in_time: dict[int, Any] = {}  # likewise, the matrices of its time steps

    @cached_property
    def initial(self) -> "Solvers":
        return Solvers(self.pde.initial)

    @property
    def few_products(self) -> bool:
        """Whether each state's operators serve only a few solves and products, so that setting them up is the cost."""
        one_solve = self._role == "check" or (self._role == "enriched" and self._context.quadratic)
        return one_solve and not self.pde.experiments.evolves

    def at(self, state: int, q: Array, u: Array, plain: PlainLevel | None = None) -> LinearSolver:
        """Of A_u at (q, u)."""
        if state in self._constant:
            return self._constant[state]
        equation = self.pde.equations[state]
        solver = self.of(state, equation.state_jacobian(q, u), plain)
        if equation.linear and not equation.operator_has_parameter:
            self._constant[state] = solver
        return solver

    def of(self, state: int, matrix: Operator, plain: PlainLevel | None = None) -> LinearSolver:
        """Under this state's boundary conditions. It takes the matrix over."""
        self._context.ledger.count("operators")
        count, fixed = partial(self._context.ledger.count, self._role), self.pde.equations[state].fixed
        return LinearSolver(matrix, fixed, self.strategy, self.pde.null_modes.of(state), count, plain)

    @cached_property
    def strategy(self) -> Strategy:
        """For the states."""
        prefix = "pde_" if self._role == "plain" else f"{self._role}_"
        return self.strategy_for(prefix, self.pde.experiments.space, self._context.problem.model.state_space)

    def strategy_for(self, prefix: str, space: Any, make_space: Callable[[Any, int], Any]) -> Strategy:
        """How to solve in `space`, which `make_space(mesh, degree)` gives at other degrees."""
        mesh, choice, warn = self._mesh, self._context.solver.pde, self._context.ledger.warn
        possible = choice != "direct" and len(space) == 1 and space.ufl_element().family() == "Lagrange"
        teams, dimension = self._teams_for(space), mesh.geometric_dimension
        if not (possible and (choice == "multigrid" or self._outgrows_factors(space, teams.count if teams else 1))):
            return Strategy(prefix, dimension, warn=warn, teams=teams)
        from_linear = cache(lambda: between_degrees(make_space(mesh, 1), space))
        modes = cache(lambda: candidate_modes(make_space(mesh, 1))) if space.block_size > 1 else None
        return Strategy(prefix, dimension, from_linear, MULTIGRID_TOLERANCE[self._role], warn, modes, teams)

    def _outgrows_factors(self, space: Any, teams: int) -> bool:
        """Whether a factorisation would be too large, or too slow on a team's ranks for the loads that it serves."""
        plan, size = self._context.plan, space.dim()
        few_loads = self.few_products and len(plan.experiments) < MANY_STATES
        limit = (ENRICHED_DIRECT_LIMIT if few_loads else DIRECT_LIMIT)[self._mesh.geometric_dimension]
        if size <= limit and self._comm.size <= FEW_RANKS:
            return False
        group = max(self.pde.groups, key=len)
        if size > limit * (2 if self._role == "plain" and len(group) >= BLOCK_STATES else 1):
            return True
        loads = 2 * len(group)
        if not self.few_products:
            loads = SOLVES_IN_A_STEP * len(group) + min(len(plan.functionals_of(group)), MOST_ADJOINTS)
        return Workload.of(space, loads * self._steps).in_teams(teams).favours_multigrid

    def _teams_for(self, space: Any) -> Teams | None:
        """None if all ranks work on each solve. Each team may come to hold a copy of every operator."""
        plan, count, ranks = self._context.plan, self._context.solver.teams, self._comm.size
        if ranks == 1:
            return None
        asked = count is not None
        if count is None:
            loads = max(plan.loads.shape) if self._role == "plain" else len(plan.experiments)  # adjoints, or states
            numbers = len(self.pde.groups) * space.dim() * FACTOR_NUMBERS[self._mesh.geometric_dimension]
            count = min(team_count(ranks, space.dim(), loads), self._context.rows_in_budget(numbers))
        return Teams(self._comm, min(count, ranks), own_size(space), always=asked) if count > 1 else None
