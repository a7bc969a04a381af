"""The answer of a run, fresh or loaded from its folder."""

import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating

from ..errors import InputError, require_type
from ..geometry import AXES
from ..method.history import History, field_name
from ..parallel import Array, on_root
from ..results.checkpoint import read_checkpoint
from ..results.curves import StoredCurves
from ..results.layout import Layout
from ..results.sampling import sample, state_at
from ..results.stored import history_in, read_record, read_summary
from ..words import counted


class Result:
    """What `solve` and `load` return. Use its functions and `sample` on all ranks together.

    Attributes:
        summary: The contents of `summary.json`.
        history: Its `steps` and `refinements` are lists of records, with the fields of `history.csv` and of the
            summary's `refinement_history`.
        folder: The results folder, or `None`.
    """

    def __init__(
        self,
        summary: dict[str, Any],
        history: History,
        functions: dict[str, fd.Function],
        layout: Layout,
        folder: Path | None,
        states: Sequence[fd.Function] = (),
    ) -> None:
        self.summary = summary
        self.history = history
        self.folder = folder and folder.absolute()
        self._functions = functions
        self._layout = layout
        self._states = list(states)
        self._curves = StoredCurves(history, summary)

    @property
    def status(self) -> str:
        """`converged`, `step_limit`, `mesh_limit`, `cannot_fit`, `forward_failed`, `interrupted` or `unfinished`."""
        return self.summary["status"]

    @property
    def converged(self) -> bool:
        """Whether the answer fits the data, on a mesh that was checked."""
        return self.status == "converged"

    @property
    def message(self) -> str:
        """The verdict in words, with what to change if the run stopped short."""
        return self.summary["message"]

    @property
    def parameter(self) -> Any:
        """The parameter on the final mesh. If it lives on a boundary, its other values mean nothing.

        A series or a law is no `Function`, but one that is called with numbers or with a UFL scalar.
        """
        return self.parameters[self._only_name]

    @property
    def parameters(self) -> dict[str, Any]:
        """Each of several parameters by its name. The summary's `constants` have the numbers, with their error bars."""
        return {name: self._curves.by_name.get(name) or self._functions[name] for name in self._layout.names}

    @property
    def state(self) -> fd.Function:
        """The PDE's solution for the answer, at the last time if it depends on time. `solution.pvd` has earlier times.
        A loaded result has it in a discontinuous space, and a mixed state as one vector of all its components."""
        if len(self.states) > 1:
            raise InputError(f"This result has {len(self.states)} experiments. Take one of its states, as states[0].")
        return self.states[0]

    @property
    def states(self) -> list[fd.Function]:
        """The `state` of each experiment. A survey keeps only that of its first electrode and wavenumber."""
        if not self._states:
            raise InputError(
                "This result holds no state: its run has not ended, never solved the PDE, or was stored by an earlier "
                "release."
            )
        return self._states

    @property
    def _only_name(self) -> str:
        name, *others = self._layout.names
        if others:
            raise InputError(f"This result has several parameters: {', '.join(self._layout.names)}. Name one of them.")
        return name

    @property
    def std(self) -> fd.Function | None:
        """The standard deviation of the parameter's local average, if the run computed it."""
        return self._functions.get(field_name(self._only_name, "std"))

    @property
    def samples(self) -> list[fd.Function]:
        """The draws from the linearised posterior, as many as the run was asked for."""
        return [self._functions[name] for name in self._sample_names(self._only_name)]

    @property
    def predictions(self) -> dict[str, Array]:
        """The figures of `predictions.csv`, each as an array: `"value"`, `"std"`, `"numerical_error"` and so on."""
        rows = self.summary.get("predictions") or [{}]
        return {key: np.array([row[key] for row in rows], dtype=float) for key in rows[0] if key != "name"}

    def _sample_names(self, parameter: str) -> list[str]:
        names = (field_name(parameter, f"sample_{number}") for number in itertools.count())
        return list(itertools.takewhile(self._functions.__contains__, names))

    @stop_annotating()
    def sample(self, points: ArrayLike, field: str = "parameter") -> Array:
        """An array of a field's values at points. It has NaN where the parameter does not live.

        Args:
            points: A row of coordinates for each. For a series or a law, a list of times or of arguments.
            field: `"parameter"`, or if the run computed them `"resolution"`, `"average"`, `"std"`, `"sample_0"`, ...
                Of several parameters, `"NAME"`, `"NAME.std"` and so on. The name that the run gave to exp(q) serves
                too, as `"resistivity"` does for a survey. A pair of surveys has `"change"`, q less its prior.
                `"state"` gives the `state`, with a column for each component if there are several.
        """
        if field == self._layout.exponential:
            return np.exp(self.sample(points))
        if field in self._curves.fields:
            return self._curves.sample(points, field)
        if field not in self._functions and field != "state":
            raise InputError(
                f"This result has no field {field!r}. It has {', '.join([*self._functions, *self._curves.fields])}."
            )
        dimension = (
            (self.state if field == "state" else self._functions[field])
            .function_space()
            .mesh()
            .unique()
            .geometric_dimension
        )
        try:
            coordinates = np.array(points, dtype=float)
        except (TypeError, ValueError):
            coordinates = np.empty(())
        if coordinates.ndim == dimension == 1:
            coordinates = coordinates[:, None]
        if coordinates.ndim != 2 or coordinates.shape[1] != dimension or not np.isfinite(coordinates).all():
            raise InputError(f"The points must be an array with {dimension} finite coordinates in each row.")
        if field not in self._functions:
            return state_at(self.state, coordinates)
        return sample(self._functions[field], coordinates, self._layout.boundary_of(field))

    def figures(self) -> Any:
        """The report's Matplotlib figures by name."""
        if self.folder is None:
            raise InputError("Figures are made from stored results. Pass out= to solve.")
        from ..report import figures

        return figures(self.folder)

    def __repr__(self) -> str:
        return f"<Result: {self.status} after {counted(len(self.history.steps), 'step')}>"


@stop_annotating()
def load(folder: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Open stored results, on any number of ranks. A run that has not ended has the status `"unfinished"`.

    Args:
        folder: The results folder.
        comm: The ranks to spread its mesh over.
    """
    require_type("The folder", folder, str | os.PathLike, "a path")
    path = Path(folder)
    record, summary = on_root(comm, lambda: (read_record(path), read_summary(path)))
    history = history_in(record, path)
    if summary is None:
        steps = len(history.steps)
        message = f"The run is still going, or was killed. This is its checkpoint after {counted(steps, 'step')}."
        summary = {"status": "unfinished", "message": message, "newton_steps": steps, "seconds": record["seconds"]}
    _, functions, states = read_checkpoint(path, comm)
    return Result(summary, history, functions, Layout.of(record), path, states)


def _sampled_curves(result: Result, path: Path, posterior: bool, dimension: int) -> tuple[list[str], Array] | None:
    """None for a table of positions, which serves if other parameters live on a mesh of this `dimension`."""
    from ..formats.tables.table import read_table

    def read() -> tuple[list[str], Array] | None:
        variables = sorted(set(result._layout.curves.values()))
        table = read_table(path, unnamed=AXES[:dimension], also=variables, known={*variables, *AXES}.__contains__)
        if dimension and AXES[0] in table:
            return None
        if len(given := [own for own in variables if own in table]) != 1:
            wanted = " or ".join(variables) + (", or the coordinates of points" if dimension else "")
            raise InputError(f"{path} must have the one column {wanted}.")
        points, columns = table.numbers(variable := given[0]), {}
        table.refuse(np.isnan(points), f"{variable} is missing. Fill it in, or remove the row.")
        for field, (name, _) in sorted(
            result._curves.fields.items(), key=lambda own: result._layout.names.index(own[1][0])
        ):
            if result._layout.curves[name] == variable and (posterior or field in (name, field_name(name, "std"))):
                columns[field] = result.sample(points, field)
                ends = "{:.6g} to {:.6g}".format(*result._curves.ends(name))
        outside = np.logical_and.reduce(np.isnan(list(columns.values())))
        table.refuse(outside, f"{variable} is outside the range of {ends}. Correct or remove it.")
        return [variable, *columns], np.column_stack([points, *columns.values()])

    return on_root(MPI.COMM_WORLD, read)


def sample_table(result: Result, path: Path, posterior: bool, warn: Callable[[str], None]) -> tuple[list[str], Array]:
    """The header and the rows that `irgnm-hpc sample` prints for a table of points.

    A point outside is an error, but for a survey, where a grid of points commonly reaches into the air.
    """
    from ..formats.tables.table import read_points

    names = [name for name in result._layout.names if name not in result._layout.curves]
    mesh = result.parameters[names[0]].function_space().mesh() if names else None
    if result._layout.curves and (
        table := _sampled_curves(result, path, posterior, mesh.geometric_dimension if mesh else 0)
    ):
        return table
    assert mesh is not None
    points, lines = on_root(mesh.comm, lambda: read_points(path, mesh.geometric_dimension))
    columns = {name: result.sample(points, name) for name in names}
    if len(missed := np.flatnonzero(np.isnan(list(columns.values())).all(axis=0))):
        others = f" (and {len(missed) - 1} more)" if len(missed) > 1 else ""
        inside = any(result._layout.boundary_of(name) is None for name in names)
        where = "outside the mesh" if inside else "off the boundary on which the parameter lives"
        point = tuple(points[missed[0]].tolist())
        fault = f"{path}, line {lines[missed[0]]}{others}: the point {point} is {where}."
        if not result._layout.survey or len(missed) == len(points):
            raise InputError(f"{fault} Correct or remove it.")
        warn(f"{fault} Its values are nan.")
    if result._layout.exponential:
        columns[result._layout.exponential] = np.exp(columns[names[0]])
        if "change" in result._functions:
            columns["ratio"] = np.exp(result.sample(points, "change"))
    for name in names:
        wanted = [field_name(name, "std")] if field_name(name, "std") in result._functions else []
        if posterior:
            named, lone_number = result._layout.named, "sample_0" in result._functions and result.std is None
            is_field = named[name]["kind"] == "field" if named else not lone_number
            wanted += [*([field_name(name, "average")] if is_field else []), *result._sample_names(name)]
        columns |= {field: result.sample(points, field) for field in wanted}
    return [*AXES[: points.shape[1]], *columns], np.column_stack([points, *columns.values()])
