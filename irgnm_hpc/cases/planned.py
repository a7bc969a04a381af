"""From a table like the data's, but without values, to predictions or to candidates for new sensors."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..formats.tables import numerals
from ..formats.tables.columns import Table
from ..geometry import AXES, Array
from ..parallel import on_root
from ..problem.planned import Planned
from .quantities import with_functions
from .readings import Readings, SensorFrame, planned_readings

_NUMERIC = (*AXES, "t", "current", "sigma")


@dataclass(frozen=True)
class PlanReader:
    """A case's way to read such tables. `functions` are those that the column `quantity` may name."""

    frame: SensorFrame
    functions: Mapping[str, Any]
    comm: MPI.Comm

    def __call__(self, path: Path, **settings: Any) -> tuple[Planned, Array, list[str]]:
        """With the table's own sigma, which is NaN where it gives none, and warnings. Collective."""
        readings, text = on_root(self.comm, lambda: self._read(path))
        sensors = with_functions(readings.sensors, self.functions)
        where: dict[str, Any] = {"source": str(path), "lines": readings.lines}
        return (
            Planned(sensors, times=readings.times, table=text, names=readings.names, **where, **settings),
            readings.sigma,
            readings.warnings,
        )

    def _read(self, path: Path) -> tuple[Readings, list[list[str]]]:
        warnings: list[str] = []
        table = self.frame.layout.rows(path, warnings)
        readings, (header, *rows) = planned_readings(self.frame.completed(table), self.frame), _as_text(table)
        assert readings.rows is not None
        readings.warnings.extend(warnings)
        return readings, [header, *(rows[row] for row in readings.rows[np.argsort(readings.lines, kind="stable")])]


def _as_text(table: Table) -> list[list[str]]:
    """Its cells as they were written, but for decimal commas."""
    columns = []
    for name, heading, cells in zip(table.names, table.headings, table.columns, strict=True):
        words = [cell.strip() for cell in cells] if isinstance(cells, list) else list(map(str, cells.tolist()))
        if (
            name in _NUMERIC
            and table.names.count(name) == 1
            and any("," in own and numerals.is_number(own) for own in words)
        ):
            pairs = zip(words, table.numbers(name).tolist(), strict=True)
            words = ["" if numerals.is_missing(word) else repr(number) for word, number in pairs]
        columns += [[heading.strip(), *words]] if name else []
    return [list(row) for row in zip(*columns, strict=True)]
