"""Whether the answer fits, in the data's own terms. With a noise level that was found, the misfit is 1 in any case."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import SolveError
from ..inference.assessment import Assessment
from ..inference.cross_validation import left_out_misfits
from ..inversion.run import Run
from ..parallel import Array
from ..problem.data import Data

LITTLE = 0.5  # of the readings' variation
FAR_BEYOND = 3.0  # times the stated errors
CLEARLY_BETTER = 0.8  # of a misfit. The linearisation is at a map that has seen every experiment, which flatters it.


def unexplained(run: Run, found: Assessment | None, fitted: Array) -> tuple[dict[str, Any], str]:
    """The summary's entries, and a sentence for the verdict. What puts the fit in doubt is also logged as a warning."""
    state, context = run.iterate.state, run.iterate.level.context
    data, sound = context.problem.data, np.delete(np.arange(len(fitted)), list(context.loss.wild))
    gaps, residuals = (fitted - data.values)[sound], state.plain_residuals[sound]
    level = np.full(len(data), np.median(data.values)) if data.reference is None else data.reference
    variation = np.sum(context.comparison.residuals(level, data.values)[sound] ** 2)
    figures = {
        "rms": float(np.sqrt(np.mean(gaps**2))),
        "relative_rms": float(np.linalg.norm(gaps) / (np.linalg.norm(data.values[sound]) or np.inf)),
        "share_of_variation": float(residuals @ residuals / variation) if variation else None,
    }
    doubts, sentence = [], ""
    if found and not data.noise_is_known:
        doubts = _of_level(data, figures["share_of_variation"] or 0.0, float(np.sqrt(np.mean(residuals**2))))
        sentence = (
            f" That level was found from the fit, which leaves {figures['rms']:.3g} rms unexplained, or "
            f"{100 * (figures['relative_rms'] or 0):.2g}% of the readings' size."
        )
    if found and run.iterate.noise.fit and run.iterate.level.parameter.functions:
        doubts += _of_map(run, found)
    for doubt in doubts:
        run.ledger.warn(f"{doubt} Check the model and the readings.")
    return {"unexplained": figures, "doubts": doubts}, sentence


def _of_level(data: Data, share: float, times_stated: float) -> list[str]:
    """A floor on the level says that sigma is more than a weight."""
    doubts = []
    if data.noise_floor is not None and times_stated > FAR_BEYOND * max(data.noise_floor, 1):
        doubts.append(f"The fit misses the readings by {times_stated:.2g} times their stated errors.")
    if share > LITTLE and (data.noise_floor is None or doubts):
        explained = max(1 - share, 0)
        doubts.append(f"The fit explains only {explained:.0%} of the readings' variation, and calls the rest noise.")
    return doubts


def _of_map(run: Run, found: Assessment) -> list[str]:
    if not found.optimum.significant:
        return ["The data support no map: beside errors of this size and pattern, the prior does as well."]
    with suppress(SolveError), run.ledger.phase("uncertainty"):
        misfits = left_out_misfits(run.iterate, found.optimum.beta)
        if misfits and misfits[0] > CLEARLY_BETTER * misfits[1]:
            return [
                "The data support no map: an experiment that is left out is predicted little or no better than by a "
                f"uniform parameter, with {(misfits[0] / misfits[1]) ** 0.5:.2g} times its error."
            ]
    return []
