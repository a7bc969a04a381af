"""From a case file to a problem, and the settings to solve it with."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike

from .. import models
from ..errors import InputError, require_one_of, require_positive
from ..formats.meshes.mesh import interval_mesh, read_mesh, unit_mesh
from ..formats.meshes.tags import whole_number
from ..formats.tables.table import NoRowsError
from ..formats.tables.times import TableClock
from ..formats.text import listed, quoted, suggestion
from ..method.history import UNNAMED
from ..method.settings import Method, Refinement, Solver
from ..parallel import Array, on_root
from ..problem.data import Data, noise_kind
from ..problem.fields import domain_size
from ..problem.misfit import Misfit
from ..problem.model import Experiment, Model
from ..problem.parameter import Parameter
from ..problem.penalty import Penalty
from ..problem.problem import Problem
from . import formula
from .electrodes import PointElectrodes, read_electrodes
from .entries import Entries
from .loggers import LoggerLayout, NamedSensors
from .model_file import ModelFile, PythonFile
from .named_fields import named_fields
from .planned import PlanReader
from .quantities import Vocabulary, with_functions
from .readings import Readings, SensorFrame, read_readings
from .schema import TABLES, Document, Output, as_written, is_number, read_document
from .series import add_series

Built = TypeVar("Built")

_OWN_KINDS = ("penalty", "misfit")


@dataclass(frozen=True)
class Noise:
    """The rule for sigma: the table's own where it has one, else hypot(absolute, relative * value)."""

    column: Array
    absolute: float
    relative: float
    reference: Array | None
    stated: bool = True

    def sigma_for(self, values: ArrayLike) -> Array:
        scale = np.asarray(values, dtype=float) if self.reference is None else self.reference
        return np.where(np.isnan(self.column), np.hypot(self.absolute, self.relative * scale), self.column)


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """A loaded case file.

    `resolved` has every default and absolute paths, and loads again when written as TOML. `inputs` holds each file
    that was read, by its role, and `imports` those that its Python files import. `warnings` are sentences.
    """

    problem: Problem
    method: Method
    refinement: Refinement
    solver: Solver
    output: Output
    path: Path
    resolved: dict[str, Any]
    inputs: dict[str, Path]
    imports: dict[str, Path]
    warnings: list[str]
    descriptions: list[str]  # of the known fields
    noise: Noise
    electrodes: PointElectrodes | None
    read_plan: PlanReader
    notes: Sequence[str] = ()  # on where the data came from

    def sigma_for(self, values: ArrayLike) -> Array:
        """The standard deviations that the case would give to these values of its readings."""
        return self.noise.sigma_for(values)


def load_case(path: str | Path, overrides: Sequence[str] = (), *, comm: MPI.Comm, values_needed: bool = True) -> Case:
    """Read a case and the files that it names. Collective: an InputError is raised on all ranks alike.

    `overrides` are KEY=VALUE, as for --set. Without `values_needed` the data table only places the sensors.
    """
    document = on_root(comm, lambda: read_document(Path(path), overrides))
    tables = document.tables
    inputs = _inputs(document)
    petsc = {key.lstrip("-"): value for key, value in tables["petsc"].items()}
    method, refinement = _build(document, "method", Method), _build(document, "refinement", Refinement)
    solver, output = _build(document, "solver", Solver, petsc=petsc), _build(document, "output", Output)
    own = {
        name: PythonFile(file, f"{name} file", comm)
        for name, file in inputs.items()
        if name in _OWN_KINDS or name.startswith("parameters.")
    }
    penalty = _build(document, "penalty", Penalty, **_own_kind(own, "penalty"))
    misfit = _build(document, "misfit", Misfit, **_own_kind(own, "misfit"))
    model_file = ModelFile(inputs["model"], comm)
    if "predictions' functions" in inputs:
        own["predictions"] = PythonFile(inputs["predictions' functions"], "predictions file", comm)
    imports = {role: path for file in (model_file, *own.values()) for role, path in file.imports.items()}
    _check_options(document, model_file)
    names = _experiment_names(document)

    if "mesh" in inputs:
        mesh, tags = read_mesh(inputs["mesh"], comm)
    elif "interval" in tables["mesh"]:
        mesh, tags = interval_mesh(comm, tables["mesh"]["interval"])
    else:
        _require_room(document, model_file, refinement.max_dofs)
        mesh, tags = unit_mesh(comm, **tables["mesh"])
    fields = named_fields(document, mesh, tags.region)
    time = {key: value for key, value in tables["time"].items() if key != "initial"}
    clock = TableClock(**time, place=document.place("time.start"))
    add_series(document, clock, fields, comm)
    entries = Entries(document, mesh, tags, model_file, fields)
    space: dict[str, Any] = {"state_space": model_file.state_space} if model_file.state_space else {}
    state = tables["state"] | {"guess": entries.guess()}
    options, loads = entries.options(tables["model"], "model"), entries.loads(tables["model"], "model")
    model = Model(model_file.residual, options=options, loads=loads, **space, **state)
    experiments = [
        Experiment(
            options=entries.options(table, f"experiment.{number}"),
            dirichlet=entries.dirichlet(table, f"experiment.{number}"),
            loads=entries.loads(table, f"experiment.{number}"),
        )
        for number, table in enumerate(tables["experiment"])
    ]
    dirichlet = entries.dirichlet(tables["boundary"], "boundary")
    parameter = _build(document, "parameter", Parameter, **entries.parameter(tables["parameter"], "parameter"))
    named = {name: _named_parameter(entries, name, own) for name in tables["parameters"]}
    initial = entries.initial()
    truth = entries.value_of(tables["parameter"], tables["truth"].get("parameter"), "truth.parameter")

    dimension, electrodes = mesh.geometric_dimension, None
    if "electrodes" in inputs:
        electrodes = on_root(comm, lambda: read_electrodes(inputs["electrodes"], dimension))
    choices = [None] if "combination" in tables["data"] else names
    quantities = Vocabulary([*named, UNNAMED], list(model_file.quantities))
    layout = on_root(comm, lambda: _layout(document))
    frame = SensorFrame(dimension, domain_size(mesh), tags, choices, electrodes, quantities, layout, clock)
    readings = on_root(
        comm, lambda: read_readings(inputs["data"], inputs.get("reference"), frame, values_needed=values_needed)
    )
    with_functions(readings.sensors, model_file.quantities)
    functions = model_file.quantities | (own["predictions"].quantities if "predictions" in own else {})
    read_plan = PlanReader(
        replace(frame, quantities=replace(frame.quantities, functions=list(functions))), functions, comm
    )
    predictions, remarks = None, list[str]()
    if "predictions" in inputs:
        settings = {key: value for key, value in tables["predictions"].items() if key == "samples"}
        predictions, _, remarks = read_plan(inputs["predictions"], **settings)
    warnings = [*tags.warnings, *fields.warnings, *fields.unused_warnings(), *readings.warnings, *remarks]
    noise = _noise(document, readings, warnings, needed=not values_needed)
    called: dict[str, Any] = {"experiment": names, "electrode": electrodes.names if electrodes else []}
    called |= {"sensor": readings.names} if readings.names else {}
    problem = Problem(
        mesh,
        model,
        _data(document, readings, noise, model_file, values_needed, called),
        dirichlet=dirichlet,
        experiments=experiments or [Experiment()],
        parameter=parameter,
        penalty=penalty,
        misfit=misfit,
        truth=truth,
        parameters=named or None,
        initial=initial,
        predictions=predictions,
        start=clock.first,
    )
    return Case(
        problem=problem,
        method=method,
        refinement=refinement,
        solver=solver,
        output=output,
        path=inputs["case"],
        resolved=_resolved(document, model_file),
        inputs=inputs | imports,
        imports=imports,
        warnings=warnings,
        descriptions=fields.descriptions,
        noise=noise,
        electrodes=electrodes,
        read_plan=read_plan,
    )


def data_at_hand(path: Path, overrides: Sequence[str]) -> str:
    """Whether the case has "values", only the "places" of readings, or "none". Call it on one rank."""
    if isinstance(data := as_written(path, overrides).tables.get("data", {}), dict) and "file" not in data:
        return "none"
    try:
        document = read_document(path, overrides)
        table = _layout(document).rows(Path(document.tables["data"]["file"]), [])
    except NoRowsError:
        return "none"
    return "places" if np.isnan(table.numbers("value")).all() else "values"


def _layout(document: Document) -> LoggerLayout:
    sensors = document.tables["data"].get("sensors")
    return LoggerLayout(bool(document.tables["time"]), NamedSensors.read(Path(sensors)) if sensors else None)


def _inputs(document: Document) -> dict[str, Path]:
    tables = document.tables
    inputs = {"case": Path(os.path.abspath(document.path))}
    with_file = {name: tables[name] for name in TABLES if "file" in TABLES[name] and name not in ("fields", "series")}
    with_file |= {f"series {name}": table for name, table in tables["series"].items()}
    with_file |= {f"field {name}": table for name, table in tables["fields"].items()}
    with_file |= {
        f"parameters.{name}.penalty": table.get("penalty", {}) for name, table in tables["parameters"].items()
    }
    inputs |= {role: Path(table["file"]) for role, table in with_file.items() if "file" in table}
    inputs |= {
        role: Path(tables["data"][role]) for role in ("reference", "electrodes", "sensors") if role in tables["data"]
    }
    if "functions" in tables["predictions"]:
        inputs["predictions' functions"] = Path(tables["predictions"]["functions"])
    if "model" not in inputs:
        name = tables["model"]["name"]
        if name not in models.NAMES:
            hint = (
                " For a file of your own, use model.file." if name.endswith(".py") else suggestion(name, models.NAMES)
            )
            place = document.place("model.name")
            raise InputError(f"{place}: there is no model {quoted(name)}.{hint} Built in are {listed(models.NAMES)}.")
        inputs["model"] = models.path(name)
    return inputs


def _build(document: Document, name: str, settings: Callable[..., Built], **converted: Any) -> Built:
    """The dataclass of a table."""
    table = reduce(getitem, name.split("."), document.tables)
    with _placed(document, name):
        return settings(**{key: value for key, value in table.items() if key != "file"} | converted)


def _named_parameter(entries: Entries, name: str, files: dict[str, PythonFile]) -> Parameter:
    document, prefix = entries.document, f"parameters.{name}"
    converted = entries.parameter(table := document.tables["parameters"][name], prefix)
    if "penalty" in table:
        converted["penalty"] = _build(document, f"{prefix}.penalty", Penalty, **_own_kind(files, f"{prefix}.penalty"))
    return _build(document, prefix, Parameter, **converted)


@contextmanager
def _placed(document: Document, table: str = "") -> Iterator[None]:
    """Add the file to an error that begins with its key. The keys of a nested `table` get their whole path."""
    try:
        yield
    except InputError as error:
        key = str(error).partition(" ")[0]
        whole = f"{table}.{key.partition('.')[2]}" if "." in table and "." in key else key
        raise InputError(document.place(whole) + str(error).removeprefix(key)) from None


def _own_kind(files: dict[str, PythonFile], name: str) -> dict[str, Any]:
    if (file := files.get(name)) is None:
        return {}
    return {
        "kind": file.function(name, "r")
        if name == "misfit"
        else file.function("penalty", "p", returns=ufl.form.BaseForm)
    }


def _time_arguments(document: Document) -> tuple[str, ...]:
    """Those of the model's arguments that are no options."""
    return ("u_t", "t") if document.tables["time"] else ()


def _check_options(document: Document, model_file: ModelFile) -> None:
    shared = document.tables["model"]
    if document.tables["time"] and "u_t" not in model_file.defaults:
        cure = "It needs a residual(q, u, v, u_t)" + (", as diffusion has." if model_file.built_in else ".")
        raise InputError(
            f"{document.place('time')} makes the case time-dependent, but {model_file.title} is not. {cure}"
        )
    experiments = {f"experiment.{number}": table for number, table in enumerate(document.tables["experiment"])}
    for prefix, table in {"model": shared, **experiments}.items():
        own_keys = tuple(TABLES[prefix.partition(".")[0]])
        for option in table:
            place = document.place(f"{prefix}.{option}")
            if option not in own_keys and not (option == "loads" and model_file.gets_point_loads(table)):
                model_file.require_known(option, place, own_keys)
            if option == model_file.boundary_option and prefix != "model":
                raise InputError(f"{place}: all experiments share the parameter and its boundary. Move it to [model].")
    for prefix, table in (experiments or {"model": {}}).items():
        model_file.require_complete(dict.fromkeys(_time_arguments(document)) | shared | table, document.place(prefix))


def _require_room(document: Document, model_file: ModelFile, max_dofs: float) -> None:
    """Count a built-in mesh's unknowns before it takes its memory. They are a polynomial in the cells along a side,
    so a few tiny meshes give those of any space."""
    [(shape, cells)], degree = document.tables["mesh"].items(), document.tables["state"]["degree"]
    dimension = 2 if shape == "square" else 3
    dofs = (degree * cells + 1) ** dimension
    if model_file.state_space:
        sides = range(1, dimension + 2)
        spaces = [model_file.state_space(unit_mesh(MPI.COMM_SELF, **{shape: side})[0], degree) for side in sides]
        counts = [space.dim() if hasattr(space, "dim") else 0 for space in spaces]  # what is no space is refused later
        dofs = sum(math.comb(cells - 1, order) * int(np.diff(counts, order)[0]) for order in range(len(counts)))
    if dofs > max_dofs:
        raise InputError(
            f"{document.place(f'mesh.{shape}')} = {cells} gives {dofs:,} unknowns before any refinement, but "
            f"refinement.max_dofs is {max_dofs:,}. Start from a coarser mesh, or raise that limit."
        )


def _experiment_names(document: Document) -> list[str | None]:
    names = [table.get("name", "").strip() or None for table in document.tables["experiment"]]
    for number, name in enumerate(names):
        place = document.place(f"experiment.{number}.name")
        if name and whole_number(name) not in (None, number):
            raise InputError(f"{place} is {name!r}, which a table would read as a number counted from 0. Use a word.")
        if name and name.casefold() in (other.casefold() for other in names[:number] if other):
            raise InputError(f"{place} is {name!r}, as for an earlier experiment. Give each a name of its own.")
    return names or [None]


def _noise(document: Document, readings: Readings, warnings: list[str], *, needed: bool) -> Noise:
    """Without any sigma all readings weigh the same, unless one is `needed` to simulate noise."""
    table = document.tables["data"]
    keys = " and ".join(f"data.{key}" for key in ("sigma", "relative_sigma") if key in table)
    column, blank = readings.sigma, np.isnan(readings.sigma)
    rule = Noise(
        np.full(len(column), np.nan), table.get("sigma", 0.0), table.get("relative_sigma", 0.0), readings.reference
    )
    # A column that `simulate` wrote follows the rule, but for the noise in the values that it is relative to.
    agree = np.allclose(rule.sigma_for(readings.values)[~blank], column[~blank], rtol=1e-6 + 5 * rule.relative, atol=0)
    if not table["sigma_column"]:
        if keys and not agree:
            warnings.append(f"sigma comes from {keys}; the sigma column of {table['file']} is not used.")
        column = rule.column
    elif keys and not blank.any() and not agree:
        cure = "Set data.sigma_column = false to reverse that."
        warnings.append(f"sigma comes from the sigma column of {table['file']}, not from {keys}. {cure}")
    if np.isnan(column).all() and not (table.get("sigma") or table.get("relative_sigma")):
        if keys:
            place = document.place(keys.partition(" ")[0])
            raise InputError(f"{place} must be positive. Give the standard deviation of the noise.")
        if not needed and table.get("noise") != "known":
            return replace(rule, absolute=1.0, stated=False)
        cure = f"Set data.sigma or data.relative_sigma, or give {table['file']} a sigma column."
        raise InputError(f"{document.path}: sigma, the standard deviation of the noise, is missing. {cure}")
    if not keys and blank.any():
        place = f"{table['file']}, line {readings.lines[blank].min()}"
        raise InputError(f"{place}: sigma is missing. Fill it in, or set data.sigma for the rows that have none.")
    return replace(rule, column=column)


def _data(
    document: Document,
    readings: Readings,
    noise: Noise,
    model_file: ModelFile,
    values_needed: bool,
    names: dict[str, Any],
) -> Data:
    table = document.tables["data"]
    transform: Any = model_file.observe
    if "transform" in table:
        place = document.place("data.transform")
        if transform:
            raise InputError(f"{place} and the function observe in {model_file.path} do the same job. Keep one.")
        transform = _map_of_readings(document, "transform")
    require_positive(document.place("data.delta"), table.get("delta"))
    with _placed(document):
        kind = noise_kind(table.get("noise"), noise.stated, table.get("delta"))
    # Values that are yet to be simulated must not make a relative sigma vanish.
    sigma = noise.sigma_for(readings.values if values_needed else np.ones(len(readings.values)))
    vanishing = (sigma == 0) & np.isnan(noise.column)
    if vanishing.any():
        place = f"{table['file']}, line {readings.lines[vanishing].min()}"
        raise InputError(f"{place}: sigma must be positive, but it is relative to a value of 0. Set data.sigma too.")
    if "offsets" in table:
        require_one_of(document.place("data.offsets"), table["offsets"], ("experiment", "sensor"))
    return Data(
        readings.sensors[0] if len(readings.sensors) == 1 else readings.sensors,
        readings.values,
        sigma,
        reference=readings.reference,
        transform=transform,
        delta=table.get("delta"),
        source=table["file"],
        lines=readings.lines,
        noise=kind,
        times=readings.times,
        compare=_map_of_readings(document, "compare") if "compare" in table else None,
        **{key: table.get(key) for key in ("offsets", "noise_floor", "combination", "finer_combinations")},
        **{key: table[key] for key in ("correlation", "suspects") if key in table},
        names=names,
    )


def _map_of_readings(document: Document, key: str) -> Any:
    place = document.place(f"data.{key}")
    if not callable(parsed := formula.parse(document.tables["data"][key], place, ("u",))):
        raise InputError(f'{place} must be a formula in u, such as "log(u)".')
    return parsed


def _resolved(document: Document, model_file: ModelFile) -> dict[str, Any]:
    tables = {name: document.tables[name] for name in TABLES if document.tables[name]}
    defaults = {
        name: default
        for name, default in model_file.defaults.items()
        if (type(default) is bool or type(default) in (int, float) and is_number(default))
        and name not in (*TABLES["model"], *tables["model"], *_time_arguments(document))
    }
    if tables.get("parameters"):
        del tables["parameter"]
    return tables | {"model": tables["model"] | defaults}
