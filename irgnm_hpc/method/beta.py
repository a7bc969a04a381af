"""The search for the beta whose linearised misfit i(beta) lies in a band: a safeguarded Newton method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from .bands import Band

LARGEST_FACTOR = 30.0  # between one trial and the next, since the slope says little further away
PLATEAU = 0.99  # two such factors that leave this share of i end the search
MAX_TRIALS = 40


class Trial(Protocol):
    @property
    def beta(self) -> float: ...
    @property
    def I1(self) -> float: ...
    @property
    def I2(self) -> float: ...
    @property
    def dI2_dbeta(self) -> float: ...


AnyTrial = TypeVar("AnyTrial", bound=Trial)


@dataclass(frozen=True)
class Search(Generic[AnyTrial]):
    """The last trial. If the band is out of reach, that is the best fit that was found."""

    trial: AnyTrial
    reached: bool


def newton_update(beta: float, i: float, slope: float, target: float) -> float:
    """Newton's method for log i = log target in log beta, since i is close to a power of beta over wide ranges."""
    if i <= 0:
        return beta / LARGEST_FACTOR
    exponent = max(-beta * slope / i, 1e-12)
    reach = math.log(LARGEST_FACTOR)
    return beta * math.exp(min(max(math.log(i / target) / exponent, -reach), reach))


def search_beta(
    solve: Callable[[float], AnyTrial], band: Band, start: float, lowest: float, highest: float
) -> Search[AnyTrial]:
    """Search from `start` within [lowest, highest]. A fit below the band at `lowest` counts: the prior is the step."""
    too_small, too_large = 0.0, math.inf
    beta, misfits = min(max(start, lowest), highest), []
    for _ in range(MAX_TRIALS):
        trial = solve(beta)
        if trial.I2 in band or (trial.I2 < band.low and beta <= lowest):
            return Search(trial, True)
        if trial.I2 > band.high:
            too_small = beta
            misfits.append(trial.I2)
            flat = len(misfits) > 2 and misfits[-1] > PLATEAU * misfits[-3] and misfits[-2] < misfits[-3]
            flattening = flat and misfits[-2] - misfits[-1] <= misfits[-3] - misfits[-2]
            if beta >= highest or (flattening and too_large == math.inf):
                return Search(trial, False)
        else:
            too_large = beta
        beta = min(max(newton_update(beta, trial.I2, trial.dI2_dbeta, band.target), lowest), highest)
        if not too_small < beta < too_large:
            beta = math.sqrt(too_small * too_large)
        if too_large < too_small * (1 + 1e-6):  # i jumps across the band, as a trimmed misfit may
            break
    return Search(trial, too_large < math.inf)
