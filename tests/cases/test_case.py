"""Case files, with the tables and the Python files that they name."""

import inspect
import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import tomli_w
from mpi4py import MPI

from irgnm_hpc.cases.case import load_case
from irgnm_hpc.cases.formula import FUNCTIONS
from irgnm_hpc.cases.readings import write_readings
from irgnm_hpc.cases.schema import TABLES
from irgnm_hpc.errors import InputError
from irgnm_hpc.formats.tables.columns import KNOWN
from irgnm_hpc.method.settings import Method

CASE = '[model]\nname = "diffusion"\n[mesh]\nsquare = 2\n[data]\nfile = "data.csv"\nsigma = 0.5\n'
DATA = "x,y,value\n0.25,0.5,3\n0.5,0.5,-4\n0.75,0.5,5\n"
WITH_SIGMA = "x,y,value,sigma\n0.25,0.5,3,0.1\n0.5,0.5,-4,0.2\n"
MESH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n3\n1 5 "inlet"\n1 6 "outlet"\n2 3 "steel"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes
$Elements\n4\n1 1 2 5 1 1 4\n2 1 2 6 2 2 3\n3 2 2 3 1 1 2 3\n4 2 2 3 1 1 3 4\n$EndElements
"""
MODEL = """from firedrake import dx, grad, inner

def residual(q, u, v, load, rate=1.5, kind="plain", extra=None):
    return (inner(grad(u), grad(v)) + rate * q * u * v - load * v) * dx
"""
NAMED = "mesh.file=part.msh"
OWN = "model={file = 'model.py', load = 1}"
TWO = "experiment=[{name = 'cold'}, {name = 'hot', source = 2}]"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """load(*OVERRIDES, data_csv=TEXT, ...) writes the files to the working directory, and loads the case."""
    monkeypatch.chdir(tmp_path)

    def load(*overrides, values_needed=True, **files):
        for name, text in ({"case_toml": CASE, "data_csv": DATA, "part_msh": MESH, "model_py": MODEL} | files).items():
            Path(name.replace("_", ".")).write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_case("case.toml", overrides, comm=MPI.COMM_SELF, values_needed=values_needed)

    return load


def at(field, case, point=(0.25, 0.5)):
    return field(fd.SpatialCoordinate(case.problem.mesh))(point)


def residual(case):
    space = fd.FunctionSpace(case.problem.mesh, "CG", 1)
    model = case.problem.model
    return model.residual(fd.Function(space), fd.Function(space), fd.TestFunction(space), **model.options)


def test_reference_cases_load(reference_cases):
    cases = {path.stem: load_case(path, comm=MPI.COMM_SELF) for path in reference_cases.glob("*.toml")}
    poisson, tank = cases["poisson-1e-3"], cases["tank"].problem
    assert poisson.problem.data.sigma.tolist() == [1e-3] * 169
    assert at(poisson.problem.truth, poisson, (0.25, 0.25)) == pytest.approx(-np.log(10))
    assert (len(tank.data), tank.parameter.prior) == (2072, "fit")
    assert tank.data.sigma == pytest.approx(np.hypot(0.003, 0.01 * tank.data.reference))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_smallest_case_has_the_defaults(load, encoding):
    case = load(case_toml=CASE.replace("\n", "\r\n").encode(encoding))
    problem = case.problem
    assert (case.method, case.warnings, problem.penalty.kind, problem.model.degree) == (Method(), [], "h1", 2)
    assert problem.data.sensors.coordinates.tolist() == [[0.25, 0.5], [0.5, 0.5], [0.75, 0.5]]
    assert (problem.data.values.tolist(), problem.data.lines.tolist()) == ([3, -4, 5], [2, 3, 4])
    assert (problem.mesh.num_cells(), sorted(case.inputs)) == (8, ["case", "data", "model"])


def test_overrides_and_the_resolved_case(load, tmp_path, monkeypatch):
    case = load(
        *(NAMED, TWO, "experiment.0.source=x+y", "boundary.dirichlet.inlet=1", "refinement.max_dofs=2e4"),
        *("parameter.lower=log(0.1)", "penalty={kind = 'tv'}", "petsc.-state_ksp_type=cg", "data.sigma=2"),
        data_csv="x,y,experiment,value,sigma\n0.5,0.5,hot,1,7\n",
    )
    assert (case.refinement.max_dofs, case.solver.petsc) == (20000, {"state_ksp_type": "cg"})
    assert (case.problem.dirichlet, case.problem.parameter.lower) == ({5: 1}, np.log(0.1))
    assert at(case.problem.experiments[0].options["source"], case) == 0.75
    assert (case.resolved["model"], case.resolved["method"]["max_steps"]) == ({"name": "diffusion", "source": 1}, 60)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    Path("again.toml").write_text(tomli_w.dumps(case.resolved))
    again = load_case("again.toml", comm=MPI.COMM_SELF)
    assert (again.resolved, again.problem.data.sigma.tolist()) == (case.resolved, [2])


def test_paths_are_relative_to_where_they_are_given(load, tmp_path, monkeypatch):
    load()
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    Path("data.csv").write_text(WITH_SIGMA)
    for overrides, count in (((), 3), (["data.file=data.csv"], 2), (["data={file = 'data.csv'}"], 2)):
        assert len(load_case("../case.toml", overrides, comm=MPI.COMM_SELF).problem.data) == count


@pytest.mark.parametrize(
    ("overrides", "table", "sigma", "warning"),
    [
        ((), WITH_SIGMA, [0.1, 0.2], "not from data.sigma"),
        (["data.sigma=2"], WITH_SIGMA, [2, 2], "sigma column of .* is not used"),
        (["data.sigma_column=true", "data.sigma=2"], WITH_SIGMA, [0.1, 0.2], "not from data.sigma"),
        ((), WITH_SIGMA.replace("0.2\n", "\n"), [0.1, 0.5], "^$"),
        (["data.sigma=4", "data.relative_sigma=1"], DATA, [5, 32**0.5, 41**0.5], "^$"),
        ((), WITH_SIGMA.replace("sigma", "sigam"), [0.5, 0.5], "Did you mean 'sigma'"),
    ],
)
def test_where_sigma_comes_from(load, overrides, table, sigma, warning):
    case = load(*overrides, data_csv=table)
    assert case.problem.data.sigma == pytest.approx(sigma)
    assert re.search(warning, "".join(case.warnings))


def test_rows_without_a_value_are_left_out_of_data_and_reference(load):
    case = load("data.reference=ref.csv", data_csv=DATA.replace(",3", ","), ref_csv=DATA.replace("-4", "NaN"))
    data = case.problem.data
    assert (data.values.tolist(), data.reference.tolist(), data.lines.tolist()) == ([5], [5], [4])
    assert [re.search(r"(\w+).csv: 1 row.*line (\d)", text).groups() for text in case.warnings] == [
        ("data", "2"),
        ("ref", "3"),
    ]


def test_mixed_sensors_are_written_and_read_again(load):
    plan = "x,y,region,boundary,component,experiment\n,,,Outlet,y,hot\n0.5,0.25,,,0,0\n,,steel,,2,cold\n,,,5.0,x,1\n"
    overrides = (NAMED, TWO, "data={file = 'data.csv', relative_sigma = 0.5}")
    planned = load(*overrides, data_csv=plan, values_needed=False)
    assert planned.problem.data.values.tolist() == [0] * 4
    values = np.array([0.1, -2, 3e-9, 4])
    write_readings("made.csv", planned.problem, values, planned.sigma_for(values))
    data = load(*overrides, "data.file=made.csv").problem.data
    points, regions, boundaries = data.groups
    assert (points.coordinates.tolist(), regions.tags.tolist(), regions.over) == ([[0.5, 0.25]], [3], "region")
    assert [part.tolist() for part in (boundaries.tags, boundaries.component, boundaries.experiment)] == [
        [6, 5],
        [1, 0],
        [1, 1],
    ]
    assert (data.values.tolist(), data.sigma.tolist()) == (values.tolist(), (abs(values) / 2).tolist())
    assert data.lines.tolist() == planned.problem.data.lines.tolist() == [3, 4, 2, 5]


def test_written_electrode_readings_still_match_a_reference_with_gaps(load):
    table = "a,b,m,n,current,value\n1,2,3,4,2,7\n1,3,2,4,2,\n2,3,1,4,-1,9\n"
    case = load("data.reference=ref.csv", data_csv=table, ref_csv=table, values_needed=False)
    write_readings("made.csv", case.problem, [1, 2], 0.1)
    data = load("data.reference=ref.csv", "data.file=made.csv").problem.data
    assert [part.tolist() for part in (data.sensors.b, data.sensors.current, data.reference)] == [
        [2, 3],
        [2, -1],
        [7, 9],
    ]


def test_options_become_tags_formulas_or_stay_text(load):
    case = load(
        NAMED, OWN, "model.load=2*x", "model.rate=2^3", "model.kind=fancy", "model.extra=['steel', ['y', 'a b']]"
    )
    options = case.problem.model.options
    assert (at(options["load"], case), options["rate"], options["kind"]) == (0.5, 8, "fancy")
    assert (options["extra"][0], at(options["extra"][1][0], case), options["extra"][1][1]) == (3, 0.5, "a b")


def test_robin_and_vector_conditions(load):
    problem = load(NAMED, "model={name = 'robin', boundary = ['inlet', 6]}").problem
    assert problem.parameter.boundary == problem.model.options["boundary"] == [5, 6]
    problem = load("model.name=elasticity", "boundary.dirichlet={1 = [0, 'free'], all = '1/2'}").problem
    assert problem.dirichlet == {1: [0, None], "all": 0.5}
    assert problem.model.state_space(problem.mesh, 1).value_shape == (2,)


def test_python_files_import_neighbours_and_leave_no_bytecode(load, tmp_path):
    case = load(
        *(OWN, "penalty.file=terms.py", "misfit.file=terms.py"),
        model_py=MODEL + "def observe(u):\n    from neighbour import SCALE\n    return SCALE * u\n",
        neighbour_py="SCALE = 3\n",
        terms_py="from firedrake import dx\ndef penalty(p): return p**4 * dx\ndef misfit(r): return r**4\n",
    )
    assert (case.problem.data.transform(2), case.problem.misfit.kind(2), len(residual(case).arguments())) == (6, 16, 1)
    assert callable(case.problem.penalty.kind) and "kind" not in case.resolved["penalty"]
    assert list(inspect.signature(case.problem.model.residual).parameters)[3:] == ["load", "rate", "kind", "extra"]
    assert not list(tmp_path.rglob("__pycache__"))


def test_neighbours_of_one_name_in_two_folders_are_told_apart(load, tmp_path, monkeypatch):
    model = "from neighbour import SCALE\n" + MODEL + "def observe(u):\n    import neighbour\n"
    model += "    return SCALE * neighbour.SCALE * u\n"
    first = load(OWN, model_py=model, neighbour_py="SCALE = 2\n")
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path / "other")
    second = load(OWN, model_py=model, neighbour_py="SCALE = 5\n")
    assert (first.problem.data.transform(1), second.problem.data.transform(1)) == (4, 25)


def test_imported_neighbours_are_inputs_however_they_are_reached(load):
    Path("laws").mkdir()
    Path("laws/soil.py").write_text("from . import clay\nimport units\n")
    Path("laws/clay.py").write_text("not Python at all")
    case = load(
        *(OWN, "misfit.file=terms.py"),
        model_py="import json, __main__\n" + MODEL + "def never_called():\n    import laws.soil, absent\n",
        terms_py="from units import POWER\ndef misfit(r): return r**POWER\n",
        units_py="POWER = 4\ndef circle():\n    import units\n",
        json_py="HIDDEN_BY_THE_LIBRARY = True\n",
        unused_py="",
    )
    of_model = [f"the model file's {name}" for name in ("laws/clay.py", "laws/soil.py", "units.py")]
    assert list(case.imports) == [*of_model, "the misfit file's units.py"]
    assert case.inputs["the misfit file's units.py"] == Path("units.py").absolute()


@pytest.mark.parametrize(("column", "first", "other"), [("experiment", "cold", "hot"), ("component", "x", "1")])
def test_electrodes_refuse_an_experiment_or_component_that_they_would_ignore(load, column, first, other):
    table = f"a,b,m,n,{column},value\n1,2,3,4,,1\n1,2,3,4,{first},1\n"
    assert len(load(TWO, data_csv=table).problem.data) == 2
    with pytest.raises(InputError, match=f"line 4: electrodes always use the first {column}"):
        load(TWO, data_csv=f"{table}1,2,3,4,{other},1\n")


@pytest.mark.parametrize("rule", [["data.sigma=0.1"], ["data.sigma=0", "data.relative_sigma=0.02"]])
def test_a_sigma_column_that_follows_the_cases_rule_gives_no_warning(load, rule):
    table = "x,y,value,sigma\n0.25,0.5,5.2,0.1\n0.5,0.5,-4.9,{}\n"
    assert not load(*rule, "data.sigma_column=true", data_csv=table.format(0.1)).warnings
    assert "sigma column" in load(*rule, "data.sigma_column=true", data_csv=table.format(0.2)).warnings[0]


def test_transform_is_a_formula_in_u(load):
    assert float(load("data.transform=log10(u) + 1").problem.data.transform(100.0)) == pytest.approx(3)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (MODEL.replace("):", ")"), "model.py, line 3: SyntaxError"),
        ("import no_such_module\n" + MODEL, "model.py, line 1: ModuleNotFoundError"),
        (MODEL + "raise SystemExit(1)\n", "model.py, line 5: SystemExit"),
        (MODEL.replace("rate * q", "exp(q)"), "model.py, line 4: NameError.*from firedrake import exp"),
        (MODEL.replace("inner(grad(u), grad(v))", "grad(u)"), "model.py, line 4: "),
        (MODEL.replace("return ", ""), "line 3: residual must return a UFL form.*NoneType"),
        (MODEL.replace(" * dx", ""), "line 3: residual must return a UFL form"),
        (MODEL.replace("residual", "residuum"), r"must define the function residual\(q, u, v\). Rename 'residuum'"),
        ("def residual(u, v): pass\n", "line 1: residual must take the arguments"),
        (MODEL + "PARAMETER_BOUNDARY = 'wall'\n", "PARAMETER_BOUNDARY must be the name of an option"),
    ],
    ids=lambda text: text[-30:],
)
def test_errors_in_a_model_file_name_the_line(load, source, message):
    with pytest.raises(InputError, match=message):
        residual(load(OWN, model_py=source))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("method.tua=2", "--set method.tua is not a known key. Did you mean 'tau'"),
        ("methd.tau=2", "methd is not a table.*Did you mean 'method'"),
        ("tau=2", r"It belongs under \[method\]"),
        ("method.tau", "write KEY=VALUE"),
        ("method.tau=-1", "--set method.tau must be positive"),
        ("method.tau=nan", "must be a finite number"),
        ("method=3", "must be a table"),
        ("mesh.square=true", "must be a whole number"),
        ("mesh.square=1000000", "from 1 to 4096"),
        ("mesh={square = 2, cube = 2}", "both square and cube"),
        ("mesh={}", "needs square or cube or file"),
        ("mesh.square.n=2", "mesh.square is not a table"),
        ("experiment.0.source=1", "has 0 entries"),
        ("output.report=yes", "true or false"),
        ("model.name=difusion", "Did you mean 'diffusion'"),
        ("model.sorce=1", "not an option of the model 'diffusion'. Did you mean 'source'"),
        ("model.source=ten", "model.source = 'ten' is not a valid formula"),
        ("model.source=inf", "must be a finite number"),
        ("model.source=1/(x-x)", "infinite or undefined throughout"),
        ("model.name=robin", "model.boundary is missing"),
        (["model={name = 'robin', boundary = 1}", "parameter.boundary=2"], "differs from model.boundary"),
        ("parameter.prior=log(x)", "undefined at 3 of the mesh's vertices"),
        ("truth.parameter=z", "the mesh is 2D"),
        ("boundary.dirichlet={7 = 0}", "no boundary tagged 7. Its boundary tags are 1, 2, 3, 4"),
        ([NAMED, "boundary.dirichlet.inlt=0"], r"Did you mean 'inlet'\? .* are 5 \(inlet\), 6 \(outlet\)"),
        ([NAMED, "boundary.dirichlet={inlet = 0, 5 = 1}"], "already has a value"),
        ("experiment=[{name = 'a'}, {name = 'A'}]", "as for an earlier experiment"),
        ("experiment=[{name = '1'}, {name = '2'}]", "would read as a number"),
        (TWO, "needs a column named 'experiment'"),
        ("data.file=none.csv", "none.csv: the table does not exist"),
        ("data.sigma=0", "--set data.sigma must be positive"),
        ("data.sigma=-1", "--set data.sigma must be positive"),
        ("data={file = 'data.csv', noise = 'known'}", "sigma.* is missing"),
        ("data.transform=2", "must be a formula in u"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_keys_and_values(load, overrides, message):
    with pytest.raises(InputError, match=message):
        load(*([overrides] if isinstance(overrides, str) else overrides))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"case_toml": CASE + "sigam = 1\n"}, "case.toml: data.sigam is not a known key. Did you mean 'sigma'"),
        ({"case_toml": CASE.replace("0.5", "0,5")}, "case.toml, line 7: .*decimals with a point"),
        ({"case_toml": CASE + "[experiment]\n"}, r"\[\[experiment\]\]"),
        ({"case_toml": CASE + "a = " + "[" * 5000}, "nested too deeply"),
        ({"case_toml": CASE.replace("data.csv", r"runs\new.csv")}, "with / between folders"),
        ({"case_toml": ""}, r"\[model\] is missing"),
        ({"data_csv": WITH_SIGMA.replace("0.2\n", "0\n")}, "data.csv, line 3: sigma must be positive"),
        ({"data_csv": "x,y,value,sigma (%)\n0,0,1,1\n"}, "sigma in %"),
        ({"data_csv": "x,y,value\n0,0,\n"}, "no reading is left"),
        ({"data_csv": "x,y,reading\n0,0,1\n"}, "needs a column named 'value'"),
        ({"data_csv": "x,height,value\n0,0,1\n"}, "do not say where the readings are"),
        ({"data_csv": "region,value\n1,1\n"}, "line 2, column region: .*no region tags at all"),
        ({"data_csv": "x,y,boundary,value\n0,0,1,1\n"}, "line 2: the row gives two kinds"),
        ({"data_csv": "x,y,component,value\n0,0,w,1\n"}, "line 2, column component"),
        ({"data_csv": "x,y,experiment,value\n0,0,1,1\n"}, r"line 2, .*no \[\[experiment\]\] '1'"),
        ({"data_csv": "a,b,m,n,current,value\n1,1,2,3,1,1\n"}, "line 2: a must differ from b"),
        ({"ref_csv": "\n" + DATA.replace("0.75", "0.8")}, "ref.csv, line 5: .*data.csv, line 4, in its position"),
        ({"ref_csv": DATA + "1,1,1\n"}, "ref.csv, line 5: this has no match"),
        ({"ref_csv": DATA.replace("0.5,0.5,-4\n", "")}, "ref.csv, line 3: this does not match"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_bad_files(load, files, message):
    with pytest.raises(InputError, match=message):
        load(*(["data.reference=ref.csv"] if "ref_csv" in files else []), **files)


@pytest.mark.mpi
def test_all_ranks_get_the_same_case_or_the_same_error(shared_tmp_path):
    comm, path = MPI.COMM_WORLD, shared_tmp_path / "case.toml"
    last_rank_fails = f"from mpi4py import MPI\n1 / (MPI.COMM_WORLD.rank - {comm.size - 1})\n"
    if comm.rank == 0:
        for name, text in {"case.toml": CASE, "data.csv": DATA, "part.msh": MESH, "bad.py": last_rank_fails}.items():
            (shared_tmp_path / name).write_text(text)
    named = f"mesh.file={shared_tmp_path}/part.msh"
    case = load_case(path, [named, "boundary.dirichlet.inlet=x"], comm=comm)
    assert (case.problem.data.values.tolist(), list(case.problem.dirichlet)) == ([3, -4, 5], [5])
    for override, message in (
        ("method.tua=1", "Did you mean 'tau'"),
        ("data.file=none.csv", "does not exist"),
        ("parameter.prior=log(x + y)", "at 1 of the mesh's vertices"),
        (f"model.file={shared_tmp_path}/bad.py", "bad.py, line 2: ZeroDivisionError"),
    ):
        with pytest.raises(InputError, match=message):
            load_case(path, [override], comm=comm)


def test_the_manual_lists_every_key_column_and_function():
    manual = (Path(__file__).parents[2] / "docs" / "case-file.md").read_text()
    keys = {f"{table}.{key}" for table, keys in TABLES.items() for key in keys}
    keys -= {f"parameters.{key}" for key in TABLES["parameter"]}  # which it gives once for both tables
    assert set(re.findall(r"^\| `(\w+\.\w+)` \|", manual, re.MULTILINE)) == keys
    assert [name for name in (*KNOWN, *FUNCTIONS) if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("name", ["prior_misfit", "contact_penalty"])
def test_the_table_of_a_known_field_is_never_run_as_python(load, name):
    table = "x,y,value\n0,0,1\n1,0,2\n0,1,3\n1,1,4\n"
    case = load(OWN, f"model.load={name}", f"fields.{name}.file=field.csv", field_csv=table)
    assert case.inputs[f"field {name}"].name == "field.csv"
