"""Wording that the messages of several layers share."""

import math


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def with_error(value: float, std: float | None) -> str:
    """With as many digits as its standard deviation leaves a meaning."""
    if not std:
        return f"{value:.4g}"
    digits = math.floor(math.log10(max(abs(value), std))) - math.floor(math.log10(std)) + 2
    return f"{value:.{min(digits, 15)}g} +/- {std:.2g}"


def typeset(number: str) -> str:
    """With the signs that a page has, and a terminal may not."""
    return number.replace("+/-", "±").replace("-", "−")
