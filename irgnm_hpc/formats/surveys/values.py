"""One resistance and one error for each reading, from whichever columns the file has."""

import numpy as np

from ...geometry import Array
from .choices import SurveyChoices
from .recording import Recording

_DISAGREEMENT, _SHARE_DISAGREEING = 0.1, 0.1  # of a value, and of the readings


def _given(values: Array) -> Array:
    return np.isfinite(values) & (values != 0)


def own_factors(recording: Recording) -> Array | None:
    """The geometric factors that the file states or implies."""
    if recording.factors is None and recording.apparent is not None and recording.resistances:
        return recording.apparent / next(iter(recording.resistances.values()))
    return recording.factors


def needs_factors(recording: Recording, choices: SurveyChoices) -> bool:
    return recording.apparent is not None or bool(recording.doubtful) or choices.values == "apparent"


def resistances(recording: Recording, half_space: Array, choices: SurveyChoices) -> tuple[Array, list[str]]:
    """With notes. `half_space` has the factors for the positions in the file, or NaN if they are not known."""
    sources, apparent, notes = dict(recording.resistances), recording.apparent, []
    stated = np.zeros(len(half_space)) if recording.factors is None else recording.factors
    factors, wanted = np.where(_given(stated), stated, half_space), None if recording.settled else choices.values
    if recording.doubtful and not wanted:
        wanted = "apparent" if _look_apparent(sources[recording.doubtful], factors) else "resistance"
        kind, switch = ("apparent resistivities", "resistance") if wanted == "apparent" else ("resistances", "apparent")
        notes.append(f"The column {recording.doubtful} is taken for {kind} (otherwise: --values {switch}).")
    if wanted == "apparent" and apparent is None:
        apparent, sources = next(iter(sources.values())), {}
    elif wanted == "resistance" and not sources and apparent is not None:
        sources, apparent = {"rhoa": apparent}, None
    if apparent is not None:
        leads = wanted == "apparent" or (not wanted and recording.factors is not None and list(sources) == ["u/i"])
        sources = {"rhoa": apparent / factors} | sources if leads else sources | {"rhoa": apparent / factors}

    (leading, values), *others = sources.items()
    for name, other in others:
        both = _given(values) & _given(other)
        ratios = np.abs(other[both] / values[both])
        if both.any() and np.mean(differ := np.abs(np.log(ratios)) > _DISAGREEMENT) > _SHARE_DISAGREEING:
            switch = f" (otherwise: --values {'resistance' if leading == 'rhoa' else 'apparent'})"
            notes.append(
                f"{leading} and {name} disagree in {differ.sum():,} readings, where the median ratio is "
                f"{np.median(ratios[differ]):.3g}. {leading} is used{switch * ('rhoa' in (leading, name))}."
            )
        if (gaps := ~_given(values) & _given(other)).any():
            values = np.where(gaps, other, values)
            notes.append(f"{name} stands in for {leading} in {gaps.sum():,} of the readings, which lack it.")
    return values, notes


def _look_apparent(values: Array, factors: Array) -> bool:
    """Resistances fall as the geometric factor grows, and apparent resistivities have no such trend."""
    usable = _given(values) & _given(factors)
    if not usable.any():
        return False
    sizes, reach = np.log(np.abs(values[usable])), np.log(np.abs(factors[usable]))
    return bool(np.std(sizes) < np.std(sizes + reach) - 0.01)


def relative_errors(recording: Recording, values: Array) -> tuple[Array | None, list[str]]:
    """With notes. An error of 0 has been rounded, or was never filled in: the reading is none the worse for it."""
    if recording.errors is None:
        return None, []
    errors = recording.errors / np.abs(values) if recording.absolute_errors else recording.errors.copy()
    stated, lacking = np.isfinite(errors) & (errors > 0), _given(values) & ((errors == 0) | np.isnan(errors))
    if not (stated.any() and lacking.any()):
        return errors, []
    rounded, usual = errors[stated].min(), np.median(errors[stated])
    errors[lacking] = np.where(errors[lacking] == 0, rounded, usual)
    given = " or ".join(f"{own:.2%}" for own in np.unique(errors[lacking]))
    return errors, [f"The error is 0 or missing in {lacking.sum():,} of the readings, which get {given} from the rest."]
