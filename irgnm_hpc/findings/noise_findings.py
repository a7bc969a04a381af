"""What a finished run can say about the noise: its level, its pattern, and the wild readings."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import SolveError
from ..inference.assessment import MATTERS, Assessment, assess
from ..inversion.run import Run
from ..iterates.iterate import Iterate
from ..method.correlation import Correlation
from ..problem.neighbours import are_clustered
from ..words import counted

DISAGREEMENT = 1.25  # a stated sigma is this factor outside the data's interval before it is questioned
GROSS_DISAGREEMENT = 3.0  # the same where the readings are too few to show noise, and the interval rests on the prior
CONFOUNDED = 0.3  # directions that the fit decides, for each effective reading

CLUSTER_WARNING = (
    "Several of the outliers are neighbours, so they may be a sharp feature that the robust misfit has set aside. "
    'To see, remove the isolated outliers from the data and solve again with misfit.kind = "l2".'
)


def final_assessment(run: Run) -> tuple[Iterate, Assessment | None]:
    """The answer under the noise that its error bars are to allow for. A run that had no use for an assessment gets
    one now, if that is cheap or its outliers are asked for."""
    iterate, context = run.iterate, run.iterate.level.context
    if run.assessment or not run.course.beta_scale or not (context.trimmed or iterate.linearisation.has_cheap_evidence):
        return iterate, run.assessment
    try:
        if not iterate.level.parameter.functions:
            return assess(iterate, run.stated_variance, run.course.last_beta)
        # Such a run has not asked its mesh to hold all of the signal, and what is left of that looks like a pattern.
        return iterate, replace(assess(iterate, run.stated_variance, run.course.last_beta, False)[1], pattern=None)
    except SolveError:  # the answer stands without it
        return iterate, None


def noise_findings(run: Run, answer: Iterate, found: Assessment) -> dict[str, Any]:
    """Entries for the summary. The warnings and notes that go with them are logged."""
    data, noise = answer.level.context.problem.data, answer.noise
    (low, high), level = found.noise_interval, found.level**0.5
    if not data.noise_is_known:
        low, high = min(low, level), max(high, level)
        _tell_level(run, found, low, high)
    elif not low / DISAGREEMENT <= level <= high * (DISAGREEMENT if low else GROSS_DISAGREEMENT):
        run.ledger.warn(
            f"The stated sigma disagrees with the data, which suggest {low / level:.2g} to {high / level:.2g} times "
            'that. Check it, or set data.noise = "estimate".'
        )
    _tell_pattern(run, answer, found)
    if are_clustered(data, np.array(list(found.wild), dtype=int)):
        run.ledger.warn(CLUSTER_WARNING)
    unit = 1.0 if data.noise_is_known else level
    outliers = [
        {"line": None if data.lines is None else int(data.lines[i]), "reading": i, "residual": residual / unit}
        for i, residual in sorted(found.wild.items())
    ]
    return {
        "noise_interval": [low, high],
        "effective_readings": noise.effective_readings,
        "noise_correlation": noise.correlation and noise.correlation.as_dict(),
        "outliers": outliers,
    }


def suspect_findings(run: Run) -> list[dict[str, Any]]:
    noise = run.iterate.noise
    entries: list[dict[str, Any]] = [
        noise.origins.described(own)
        | {"readings": noise.origins.readings(own).tolist(), "kept": own not in noise.suspects}
        for own in run.suspects
    ]
    if entries:
        named = " and ".join(f"{own['kind']} {own['name']}" for own in entries)
        count = counted(len(noise.origins.readings(*run.suspects)), "reading")
        fate = f"The fit includes the {count} in doubt."
        if noise.suspects:
            fate = f'The fit and its misfit all but ignore the {count} in doubt; data.suspects = "keep" would use them.'
        swapped = " Two suspects may have been swapped." * (
            len(entries) == 2 and entries[0]["kind"] == entries[1]["kind"]
        )
        run.ledger.warn(f"The other readings contradict {named}.{swapped} {fate}")
    return entries


def _tell_pattern(run: Run, answer: Iterate, found: Assessment) -> None:
    noise, count = answer.noise, len(found.residuals)
    if noise.correlation and answer.level.context.problem.data.correlation != "estimate":
        return
    if noise.fit:
        run.ledger.warn(
            f"The residuals are alike {_reach(noise.fit.correlation)}: correlated noise, or an error of the model. The "
            f"error bars count the {count:,} readings as about {noise.effective_readings:,.0f} independent ones."
        )
        if answer.level.parameter.functions and found.optimum.informed > CONFOUNDED * noise.effective_readings:
            run.ledger.note(
                "At that scale the data cannot tell the noise from the parameter's effect. The answer shows only what "
                "stands out from such noise, and its error bars are wider for that."
            )
    elif found.pattern and MATTERS * noise.having(found.pattern).effective_readings <= count:
        run.ledger.warn(
            f"The residuals are alike {_reach(found.pattern.correlation)}, which points to an error of the model. "
            "The fit takes them to be independent, so its error bars are too narrow."
        )


def _reach(correlation: Correlation) -> str:
    scales = {"a distance": correlation.length, "a time": correlation.time}
    return "over " + " and ".join(f"{name} of about {value:.2g}" for name, value in scales.items() if value)


def _tell_level(run: Run, found: Assessment, low: float, high: float) -> None:
    sigma, level = run.iterate.level.context.problem.data.sigma, found.level**0.5
    unit, name = (sigma[0], "") if np.ptp(sigma) == 0 else (1.0, " times the stated sigma")
    interval = f"95% interval {unit * low:.2g} to {unit * high:.2g}"
    if found.optimum.floored:
        run.ledger.note(f"The data show less noise than data.noise_floor allows: {unit * level:.3g}{name} is taken.")
        return
    run.ledger.note(f"The noise level found is {unit * level:.3g}{name} ({interval}).")
    if low == 0:
        run.ledger.warn(
            "These readings are too few to tell noise from signal: they might have no noise at all. The answer is the "
            "smoothest that is about as probable as the best. Give sigma if you know it."
        )
