"""The rows of totals or means that a spreadsheet's user puts under a table."""

import re

import numpy as np

from ...errors import InputError
from ...geometry import Array
from .columns import Table

_LABEL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|mittel(?:wert)?|moyenne"
    r"|median|min(?:imum)?|max(?:imum)?|count|std\.? ?dev)[.:]?(?:\s.*)?",
    re.IGNORECASE,
)
_ROUNDING = 1e-3  # of a sum that is saved with the digits that it is shown with


def without_totals(table: Table) -> tuple[Table, list[str]]:
    """The table's own rows, and a warning if others were left out. Those are told by a label, or by their sums."""
    labelled = np.zeros(len(table), dtype=bool)
    for cells in table.columns:
        if isinstance(cells, list):
            labels = {cell for cell in set(cells) if cell[:1] > "9" and _LABEL.fullmatch(cell.strip())}
            labelled |= np.array([cell in labels for cell in cells]) if labels else False
    # Totals stand under the rows. The same word further up is a remark, or the name of a place.
    totals = np.logical_and.accumulate(labelled[::-1])[::-1] & (not labelled.all())
    totals[-1] = totals[-1] or _ends_in_sums(table)
    if not totals.any():
        return table, []
    return table.rows(~totals), [f"{table.source}: the totals from line {table.lines[totals][0]} on are left out."]


def _ends_in_sums(table: Table) -> bool:
    """Whether the last row adds up two columns or more, and all that it fills. It must also lie outside the range of
    the other rows, or the last corner of a unit square would pass."""
    sums = outside = 0
    for name in table.names if len(table) > 3 else ():
        numbers = _numbers(table, name)
        above, last = numbers[:-1][~np.isnan(numbers[:-1])], numbers[-1]
        if np.isnan(last) or not len(above):
            continue
        if abs(above.sum() - last) > _ROUNDING * abs(last):
            return False
        sums, outside = sums + 1, outside + (not above.min() <= last <= above.max())
    return sums > 1 and outside > 1


def _numbers(table: Table, name: str) -> Array:
    try:
        return table.numbers(name)
    except InputError:  # a column of text
        return np.full(len(table), np.nan)
