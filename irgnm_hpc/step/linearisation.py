"""The problem linearised at one state, and the choice among the solvers of its KKT systems."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..forward.jacobian import Jacobian
from ..forward.state import State
from ..parallel import Array
from .augmented import Augmented
from .factorised import Factorised
from .laplace import FewDirections, Laplace
from .low_rank import LowRank
from .prior import Precision
from .system import Stalled, System

Answer = TypeVar("Answer")

SOLVERS: dict[str, type[Laplace]] = {kind.name: kind for kind in (LowRank, Factorised, Augmented)}
SYSTEMS_IN_A_STEP = {True: 3, False: 30}  # if it is quadratic, or not
HANDED_OVER = 'With solver.kkt = "{}", a KKT system was not solved accurately. Another solver took over there.'


class Linearisation:
    """It hands each new `Laplace` the last of its kind. `stalled` names the solvers that have failed on this mesh."""

    def __init__(self, state: State, stalled: set[str] | None = None) -> None:
        self.jacobian, self._context = Jacobian(state), state.level.context
        self.iterations: list[int] = []  # of each solve for a step
        self._other_iterations: list[int] = []
        self._stalled = set() if stalled is None else stalled
        self._latest: dict[str, Laplace] = {}

    def ask(
        self, weights: Array, precision: Precision, beta: float, question: Callable[[Laplace], Answer], *,
        statistical: bool = False,
    ) -> Answer:  # fmt: skip
        """Put a question to the best solver, and to the next if that stalls. A `statistical` one goes by cost alone,
        whatever solver the user has chosen for the steps."""
        settings, ledger = self._context.solver, self._context.ledger
        system = System(
            self.jacobian,
            weights,
            precision,
            beta,
            settings,
            ledger,
            self._other_iterations if statistical else self.iterations,
        )
        names = self._ranked(statistical)
        while True:
            try:
                return question(self._laplace(name := names.pop(0), system))
            except FewDirections:
                names = [LowRank.name]
            except Stalled:
                if not names:
                    raise
                self._stalled.add(name)
                if name == settings.kkt:
                    ledger.warn(HANDED_OVER.format(name))

    @property
    def has_cheap_evidence(self) -> bool:
        return self.jacobian.sizes.row_solves is not None or self._ranked(True)[0] != LowRank.name

    def _ranked(self, statistical: bool) -> list[str]:
        settings, systems = self._context.solver, SYSTEMS_IN_A_STEP[self._context.quadratic or statistical]
        seconds = {name: kind.seconds(self.jacobian.sizes, systems) for name, kind in SOLVERS.items()}
        chosen = LowRank.name if settings.kkt == "auto" and settings.spectrum != "auto" else settings.kkt
        names = sorted(
            (name for name in SOLVERS if np.isfinite(seconds[name]) or name == chosen), key=seconds.__getitem__
        )
        if chosen != "auto" and not (statistical and names[0] == LowRank.name):
            names.sort(key=lambda name: name != chosen)
        return sorted(names, key=self._stalled.__contains__)

    def _laplace(self, name: str, system: System) -> Laplace:
        earlier = self._latest.get(name)
        if earlier is None or not earlier.system.is_like(system):
            self._latest[name] = SOLVERS[name](system, earlier)
        return self._latest[name]
