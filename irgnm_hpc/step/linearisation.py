"""The problem linearised at one state, and the choice among the solvers of its KKT systems."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..forward.jacobian import Jacobian
from ..forward.state import State
from ..parallel import Array
from .augmented import Augmented, ExactlyAugmented
from .by_readings import ByReadings
from .factorised import Factorised
from .laplace import FewDirections, Laplace
from .low_rank import LowRank
from .prior import Precision
from .system import Stalled, System

Answer = TypeVar("Answer")

SOLVERS: list[type[Laplace]] = [LowRank, ByReadings, Factorised, Augmented, ExactlyAugmented]
NEWTON_SYSTEMS = {"misfit": 10, "penalty": 30}  # in a step, if that is not quadratic
HANDED_OVER = 'With solver.kkt = "{}", a KKT system was not solved accurately. Another solver took over there.'


class Linearisation:
    """It hands each new `Laplace` the last of its kind. The `stalled` solvers have failed on this mesh."""

    def __init__(self, state: State, stalled: set[type] | None = None, like: Jacobian | None = None) -> None:
        self.jacobian, self._context = Jacobian(state, like), state.level.context
        self.iterations: list[int] = []  # of each solve for a step
        self._other_iterations: list[int] = []
        self._stalled = set() if stalled is None else stalled
        self._latest: dict[type, Laplace] = {}

    def ask(
        self, weights: Array, precision: Precision, beta: float, question: Callable[[Laplace], Answer], *,
        statistical: bool = False,
    ) -> Answer:  # fmt: skip
        """Put a question to the best solver, and to the next if that stalls. A `statistical` one goes by cost alone,
        whatever solver the user has chosen for the steps."""
        settings, ledger = self._context.solver, self._context.ledger
        iterations = self._other_iterations if statistical else self.iterations
        system = System(self.jacobian, weights, precision, beta, settings, ledger, iterations)
        kinds = self._ranked(statistical)
        while True:
            try:
                return question(self._laplace(kind := kinds.pop(0), system))
            except FewDirections:
                kinds = [LowRank]
            except Stalled:
                if not kinds:
                    raise
                self._stalled.add(kind)
                if kind.name == settings.kkt != kinds[0].name:
                    ledger.warn(HANDED_OVER.format(kind.name))

    @property
    def has_cheap_evidence(self) -> bool:
        return self.jacobian.sizes.row_solves is not None or self._ranked(True)[0] is not LowRank

    def _ranked(self, statistical: bool) -> list[type[Laplace]]:
        context, sizes = self._context, self.jacobian.sizes
        if not (statistical or context.quadratic):
            systems = NEWTON_SYSTEMS["misfit" if context.constant_metric else "penalty"]
            sizes = replace(sizes, systems=systems, precisions=1 if context.constant_metric else systems)
        seconds, chosen = {kind: kind.seconds(sizes) for kind in SOLVERS}, context.solver.kkt
        if context.solver.spectrum != "auto":  # the user wants eigenpairs
            seconds[LowRank] = 0.0
        kinds = sorted(SOLVERS, key=seconds.__getitem__)
        first = next((kind for kind in kinds if kind.name == chosen), kinds[0])
        first = kinds[0] if statistical and kinds[0].name == LowRank.name else first
        able = [kind for kind in kinds if kind is first or np.isfinite(seconds[kind])]
        return sorted(able, key=lambda kind: (kind in self._stalled, kind is not first and kind.name != chosen))

    def _laplace(self, kind: type[Laplace], system: System) -> Laplace:
        earlier = self._latest.get(kind)
        if earlier is None or not earlier.system.is_like(system):
            self._latest[kind] = kind(system, earlier)
        return self._latest[kind]
