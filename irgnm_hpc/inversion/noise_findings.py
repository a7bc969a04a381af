"""What a finished run can say about the noise: its level, its pattern, and the wild readings."""

from typing import Any

import numpy as np

from ..errors import SolveError
from ..problem.neighbours import are_clustered
from .assessment import Assessment, assess
from .run import Run

DISAGREEMENT = 1.25  # a stated sigma is this factor outside the data's interval before it is questioned
GROSS_DISAGREEMENT = 3.0  # the same where the readings are too few to show noise, and the interval rests on the prior

CLUSTER_WARNING = (
    "Several of the outliers are neighbours, so they may be a sharp feature that the robust misfit has set aside. "
    'To see, remove the isolated outliers from the data and solve again with misfit.kind = "l2".'
)


def noise_findings(run: Run) -> dict[str, Any]:
    """Entries for the summary. The warnings and notes that go with them are logged."""
    data = run.iterate.level.context.problem.data
    if (found := _final_assessment(run)) is None:
        return {}
    (low, high), level = found.noise_interval, found.optimum.variance**0.5
    if not data.noise_is_known:
        low, high = min(low, level), max(high, level)
        _tell_level(run, level, low, high)
    elif not low / DISAGREEMENT <= level <= high * (DISAGREEMENT if low else GROSS_DISAGREEMENT):
        run.ledger.warn(
            f"The stated sigma disagrees with the data, which suggest {low / level:.2g} to {high / level:.2g} times "
            'that. Check it, or set data.noise = "estimate".'
        )
    effective = len(data) / found.optimum.inflation
    if effective < len(data):
        run.ledger.warn(
            'Neighbouring readings have similar residuals, so much of this "noise" is an error of the model. '
            f"The {len(data):,} readings are worth about {effective:,.0f} independent ones."
        )
    if are_clustered(data, np.array(list(found.wild), dtype=int)):
        run.ledger.warn(CLUSTER_WARNING)
    unit = 1.0 if data.noise_is_known else level
    outliers = [
        {"line": None if data.lines is None else int(data.lines[i]), "reading": i, "residual": residual / unit}
        for i, residual in sorted(found.wild.items())
    ]
    return {"noise_interval": [low, high], "effective_readings": effective, "outliers": outliers}


def _final_assessment(run: Run) -> Assessment | None:
    """A run that had no use for one gets one now, if that is cheap or its outliers are asked for."""
    level = run.iterate.level
    if (
        run.assessment
        or not run.course.beta_scale
        or not (level.context.trimmed or run.iterate.linearisation.has_cheap_evidence)
    ):
        return run.assessment
    try:
        return assess(
            run.iterate, run.rules.noise.delta_squared / len(level.context.problem.data), run.course.last_beta
        )
    except SolveError:  # the answer stands without it
        return None


def _tell_level(run: Run, level: float, low: float, high: float) -> None:
    sigma = run.iterate.level.context.problem.data.sigma
    unit, name = (sigma[0], "") if np.ptp(sigma) == 0 else (1.0, " times the stated sigma")
    interval = f"95% interval {unit * low:.2g} to {unit * high:.2g}"
    if run.assessment and run.assessment.optimum.floored:
        run.ledger.note(f"The data show less noise than data.noise_floor allows: {unit * level:.3g}{name} is taken.")
        return
    run.ledger.note(f"The noise level found is {unit * level:.3g}{name} ({interval}).")
    if low == 0:
        run.ledger.warn(
            "These readings are too few to tell noise from signal: they might have no noise at all. The answer is the "
            "smoothest that is about as probable as the best. Give sigma if you know it."
        )
