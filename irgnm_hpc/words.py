"""Wording that the messages of several layers share."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

MOST_LISTED = 6


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def with_error(value: float, std: float | None) -> str:
    """With as many digits as its standard deviation leaves a meaning."""
    if not std:
        return f"{value:.4g}"
    digits = math.floor(math.log10(max(abs(value), std))) - math.floor(math.log10(std)) + 2
    return f"{value:.{min(digits, 15)}g} +/- {std:.2g}"


def listed(names: Iterable[str]) -> str:
    *first, last = names
    if len(first) >= MOST_LISTED:
        first, last = first[: MOST_LISTED - 1], f"{len(first) + 2 - MOST_LISTED} more"
    return f"{', '.join(first)} and {last}" if first else str(last)


def combination(weights: Mapping[str, float]) -> str:
    """Such as "k - c + 0.5 d"."""
    terms = (f"{'-' if own < 0 else '+'} {abs(own):.4g} {name}".replace(" 1 ", " ") for name, own in weights.items())
    return " ".join(terms).removeprefix("+ ")


def constant(entry: Mapping[str, Any]) -> str:
    """The value of one of the summary's `constants`, with its error bar or the reason why it has none."""
    remark = " (undetermined)" if entry["std"] is None else " (undetermined but for the stated priors)"
    return with_error(entry["value"], entry["std"]) + remark * (entry.get("determined") is False)


def power(name: str, entry: Mapping[str, Any]) -> str:
    """The quantity whose logarithm that is, with its interval. Empty if there is none."""
    if not (own := entry.get("quantity")):
        return ""
    subject = f"exp({name})" if own["base"] == math.e else f"{own['base']:g}^({name})"
    if not own["interval"]:
        return f"{subject} = {own['value']:.3g}"
    digits = min(max(2 - math.floor(math.log10(entry["std"])), 3), 15)
    low, value, high = (f"{end:.{digits}g}" for end in (own["interval"][0], own["value"], own["interval"][1]))
    return f"{subject} = {value} (95% interval {low} to {high})"


def typeset(number: str) -> str:
    """With the signs that a page has, and a terminal may not."""
    return number.replace("+/-", "±").replace("-", "−")


def about_function(name: str, entry: dict[str, Any]) -> str:
    """A series or a law in the summary, as a sentence."""
    subject = f"The {entry['kind']}" + ("" if name == "parameter" else f" {name}")
    low, high = entry["seen"] or (entry["points"][0], entry["points"][-1])
    values = [value for point, value in zip(entry["points"], entry["value"], strict=True) if low <= point <= high]
    extent = (
        f" It ranges from {min(values):.4g} to {max(values):.4g}{' there' * bool(entry['seen'])}." if values else ""
    )
    seen = f", and the data see it for arguments from {low:.4g} to {high:.4g}" if entry["seen"] else ""
    return f"{subject} has {len(entry['knots'])} knots{seen}.{extent}"
