"""Whether the answer fits, in the data's own terms. With a noise level that was found, the misfit is 1 in any case."""

from typing import Any

import numpy as np

from ..parallel import Array
from .assessment import Assessment
from .run import Run

LITTLE = 0.5  # of the readings' variation
FAR_BEYOND = 3.0  # times the stated errors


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
    if data.noise_is_known or found is None:
        return {"unexplained": figures, "doubts": []}, ""
    share, times_stated = figures["share_of_variation"] or 0.0, float(np.sqrt(np.mean(residuals**2)))
    doubts = []
    if data.noise_floor is not None and times_stated > FAR_BEYOND * max(data.noise_floor, 1):
        doubts.append(f"The fit misses the readings by {times_stated:.2g} times their stated errors.")
    if share > LITTLE and (data.noise_floor is None or doubts):
        doubts.append(
            f"The fit explains only {max(1 - share, 0):.0%} of the readings' variation, and calls the rest noise."
        )
    if run.iterate.level.parameter.fields and found.pattern and not found.optimum.significant:
        doubts.append("The data support no map: beside errors of this size and pattern, a uniform one does as well.")
    for doubt in doubts:
        run.ledger.warn(f"{doubt} Check the model and the readings.")
    sentence = (
        f" That level was found from the fit, which leaves {figures['rms']:.3g} rms unexplained, or "
        f"{100 * (figures['relative_rms'] or 0):.2g}% of the readings' size."
    )
    return {"unexplained": figures, "doubts": doubts}, sentence
