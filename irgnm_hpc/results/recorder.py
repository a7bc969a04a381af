"""The observer that keeps the results folder up to date."""

import csv
import dataclasses
import io
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..files import replace_text
from ..integrals.assembler import Assembler
from ..inversion.outcome import Observer, Outcome, Snapshot
from ..linalg import cellwise
from ..method.history import StepRecord, field_name
from ..parallel import Array, on_root
from ..problem.data import quantity_name
from ..problem.fields import Field, expression
from ..problem.problem import Problem
from ..problem.simplex import cell_measures
from .checkpoint import MeshWriter, exact_values, state_values
from .folder import (
    CASE,
    CHECKPOINT,
    END_OF_RUN,
    FORMAT,
    HISTORY,
    OURS,
    PREDICTIONS,
    SETUP,
    SUMMARY,
    plain,
    remove,
    to_json,
)
from .layout import Layout
from .paraview import write_paraview
from .predictions import with_columns

_TRUTH_QUADRATURE_DEGREE = 6


class Recorder(Observer):
    """Touches nothing until the run has started. `record` goes into each checkpoint, and `began` dates its seconds."""

    def __init__(
        self, folder: Path, problem: Problem, record: dict[str, Any], *, case: str | None, began: float, resumed: bool
    ) -> None:
        self._folder, self._problem, self._record = folder, problem, record
        self._case, self._began, self._resumed = case, began, resumed
        self._comm = problem.mesh.comm
        self._layout = Layout.of(record)
        self._writer: MeshWriter | None = None

    def started(self, snapshot: Snapshot, misfit_over_noise: float, state_dofs: int) -> None:
        if not self._resumed:
            self._record["start"] = {"misfit_over_noise": misfit_over_noise, "state_dofs": state_dofs}
        self._begin(snapshot)

    def stepped(self, snapshot: Snapshot) -> None:
        self._checkpoint(snapshot)
        self._write_history(snapshot)

    def store(self, outcome: Outcome) -> None:
        """Write all but the summary."""
        on_root(self._comm, lambda: remove(self._folder, END_OF_RUN))  # a report made while the run was going
        self._record |= {"spectrum": outcome.spectrum, "uncertainty_note": outcome.uncertainty_note, **outcome.record}
        in_cells = {f"in_cells/{name}": cellwise.cell_values(field) for name, field in outcome.indicators.items()}
        readings = {"residuals": outcome.residuals, "fitted": outcome.fitted}
        self._checkpoint(
            outcome.snapshot,
            functions=outcome.fields,
            spread=in_cells | self._truths(outcome.snapshot.mesh) | state_values(self._layout.shown(outcome.states)),
            shared={f"readings/{name}": own for name, own in readings.items() if own is not None},
        )
        self._write_history(outcome.snapshot)
        write_paraview(self._folder, outcome, self._layout)
        if (rows := outcome.summary.get("predictions")) and (planned := self._problem.predictions):
            on_root(self._comm, lambda: replace_text(self._folder / PREDICTIONS, with_columns(planned.table, rows)))

    def finish(self, summary: dict[str, Any]) -> None:
        """Write the summary, which tells that all else is there."""
        on_root(self._comm, lambda: replace_text(self._folder / SUMMARY, to_json(summary, indent=2) + "\n"))

    def _begin(self, snapshot: Snapshot) -> None:
        on_root(self._comm, lambda: remove(self._folder, END_OF_RUN if self._resumed else OURS))
        self._write_setup()
        self._checkpoint(snapshot)
        self._write_history(snapshot)
        if (case := self._case) is not None:
            on_root(self._comm, lambda: replace_text(self._folder / CASE, case))

    def _write_history(self, snapshot: Snapshot) -> None:
        on_root(self._comm, lambda: replace_text(self._folder / HISTORY, _history_rows(snapshot.history.steps)))

    def _write_setup(self) -> None:
        data = self._problem.data
        columns = {name: getattr(data, name) for name in ("values", "sigma", "reference", "lines", "times")}
        shared = {f"readings/{name}": np.asarray(column) for name, column in columns.items() if column is not None}
        if data.times is not None:
            shared["readings/series"] = data.series_numbers
        if data.offsets:
            shared["readings/offset"] = data.offset_numbers
        sensors = []
        for i, group in enumerate(data.groups):
            arrays = {name: entry for name, entry in vars(group).items() if isinstance(entry, np.ndarray)}
            shared |= {f"sensors/{i}/{name}": array for name, array in arrays.items()}
            sensors.append({"kind": type(group).__name__.lower(), "over": getattr(group, "over", None)})
            sensors[-1] |= {"quantity": quantity_name(group.quantity)} if group.quantity else {}
        record = {"format": FORMAT, "sensors": sensors}
        self._writer_for(self._problem.mesh).write(self._folder / SETUP, record, {}, shared)

    def _writer_for(self, mesh: fd.MeshGeometry) -> MeshWriter:
        named = {name: self._layout.boundary_of(name) for name in self._layout.named or ()}
        return MeshWriter(mesh, self._layout.boundary, named)

    def _checkpoint(
        self,
        snapshot: Snapshot,
        functions: Mapping[str, fd.Function] = {},
        spread: Mapping[str, Array] = {},
        shared: Mapping[str, Array] = {},
    ) -> None:
        mesh = snapshot.mesh
        if self._writer is None or self._writer.mesh is not mesh:
            self._writer = self._writer_for(mesh)
        arrays, discontinuous = dict(spread), []
        for name, function in {**snapshot.parameters, **functions}.items():
            boundary = self._layout.boundary_of(name)
            arrays[f"functions/{name}"] = exact_values(function)
            if cellwise.is_discontinuous(function):
                discontinuous.append(name)
                arrays[f"at_corners/{name}"] = at_corners = cellwise.corner_values(function, boundary)
                arrays[f"at_vertices/{name}"] = cellwise.vertex_means(mesh, at_corners)
            else:
                arrays[f"at_vertices/{name}"] = _meaningful(function, boundary)
        progress = {
            "history": dataclasses.asdict(snapshot.history),
            "discontinuous": discontinuous,
            "seconds": time.monotonic() - self._began,
        }
        self._writer.write(self._folder / CHECKPOINT, self._record | progress, arrays, shared)

    def _truths(self, mesh: fd.MeshGeometry) -> dict[str, Array]:
        arrays = {}
        for name, stated in self._problem.unknowns.items():
            if stated.truth is not None and not stated.is_curve:
                group = "in_cells" if stated.boundary is None else "at_vertices"
                arrays[f"{group}/{field_name(name, 'truth')}"] = _truth(stated.truth, mesh, stated.boundary)
        return arrays


def _meaningful(function: fd.Function, boundary: Any) -> Array:
    """Vertex values, with NaN where the parameter does not live."""
    values = cellwise.vertex_values(function)
    if boundary is None:
        return values
    tags = "on_boundary" if isinstance(boundary, str) else tuple(np.ravel(boundary).tolist())
    on_boundary = fd.FunctionSpace(function.function_space().mesh(), "CG", 1).boundary_nodes(tags)
    return np.where(np.isin(np.arange(len(values)), on_boundary), values, np.nan)


def _truth(field: Field, mesh: fd.MeshGeometry, boundary: Any) -> Array:
    """Its mean in each cell, or its values at a boundary's vertices."""
    truth = expression(field, mesh)
    if boundary is not None:
        return _meaningful(fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(truth), boundary)
    space = fd.FunctionSpace(mesh, "DG", 0)
    integrals = Assembler(truth * fd.TestFunction(space) * fd.dx, _TRUTH_QUADRATURE_DEGREE).vector()
    volumes = cell_measures(mesh)
    return integrals[space.cell_node_map().values[:, 0]] / volumes


def _history_rows(steps: Sequence[StepRecord]) -> str:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(field.name for field in dataclasses.fields(StepRecord))
    for step in steps:
        entries = plain(dataclasses.asdict(step)).values()
        table.writerow(" ".join(map(str, entry)) if isinstance(entry, list) else entry for entry in entries)
    return text.getvalue()
