"""predictions.csv: the table that asked for them, with their figures."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

from ..formats.tables.columns import name_and_unit


def with_columns(table: Sequence[Sequence[str]] | None, rows: Sequence[Mapping[str, Any]]) -> str:
    """As CSV: a table's header and rows, each with the entries of a further row. Those replace columns of their names.
    The entry "name" stands for a table that there is not."""
    added = [key for key in rows[0] if key != "name"]
    header, *cells = table or [["name"], *([row["name"]] for row in rows)]
    kept = [number for number, heading in enumerate(header) if name_and_unit(heading)[0] not in added]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow([*(header[number] for number in kept), *added])
    for own, row in zip(cells, rows, strict=True):
        figures = (int(row[key]) if isinstance(row[key], bool) else row[key] for key in added)
        writer.writerow([*(own[number] for number in kept), *figures])
    return text.getvalue()
