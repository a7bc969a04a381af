"""Known fields from files and by region: their values, their refusals, and their place in a case."""

import tomllib

import firedrake as fd
import meshio
import numpy as np
import pytest
from mpi4py import MPI

import irgnm_hpc as irgnm
from irgnm_hpc.cases.case import load_case

PROBES = np.random.default_rng(0).uniform(0.2, 0.8, (30, 2))
LATTICE = np.array([(x, y) for y in np.linspace(0, 1, 5) for x in np.linspace(0, 1, 3)])


def plane(points):
    return 1 + 2 * points[..., 0] + 5 * points[..., 1]


def esri(origin="corner", nodata=None):
    """Four columns and five rows of cells that are 0.25 wide."""
    values = plane(np.stack(np.meshgrid(0.125 + np.arange(4) / 4, 0.125 + np.arange(5)[::-1] / 4), axis=-1))
    if nodata:
        values[nodata] = -9999
    shift = 0.125 * (origin == "center")
    header = f"ncols 4\nnrows 5\nxll{origin} {shift}\nyll{origin} {shift}\ncellsize 0.25\nNODATA_value -9999\n"
    return header + "".join(" ".join(map(str, row)) + "\n" for row in values)


def table(points, header="x,y,value"):
    return "\n".join([header, *(",".join(map(str, row)) for row in np.column_stack([points, plane(points)]))])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("corner.asc", esri()),
        ("centre.txt", esri("center").upper().replace("\n", "\r\n")),
        ("grid.csv", table(LATTICE[::-1])),
        ("bare.xyz", table(LATTICE, "").replace(",", " ")),
        ("scattered.csv", table(np.vstack([LATTICE[[0, 2, -3, -1]], PROBES[:5]]))),
    ],
    ids=lambda text: text[:12],
)
def test_a_plane_is_read_exactly(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode())
    assert irgnm.read_field(tmp_path / name).at(PROBES) == pytest.approx(plane(PROBES))


def test_point_data_and_cell_data_of_a_mesh(tmp_path):
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)
    data = {"point_data": {"head": plane(corners)}, "cell_data": {"soil": [[3.5, 7.5]]}}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(corners, [("triangle", [[0, 1, 2], [0, 2, 3]])], **data))
    assert irgnm.read_field(tmp_path / "a.vtu", array="head").at(PROBES) == pytest.approx(plane(PROBES))
    soil = irgnm.read_field(tmp_path / "a.vtu", array="soil").at(PROBES)
    assert soil == pytest.approx(np.where(PROBES[:, 1] < PROBES[:, 0], 3.5, 7.5))
    with pytest.raises(irgnm.InputError, match="'head'.*'soil'"):
        irgnm.read_field(tmp_path / "a.vtu")


MESH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n2 3 "clay"\n2 4 "sand"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes
$Elements\n2\n1 2 2 3 1 1 2 3\n2 2 2 4 2 1 3 4\n$EndElements
"""
# u equals the source, so the readings show the fields.
MODEL = "from firedrake import dx, exp\ndef residual(q, u, v, source):\n    return (exp(q) * u - source) * v * dx\n"
CASE = """[model]\nfile = "model.py"\nsource = "depth * porosity"\n[mesh]\nfile = "two.msh"
[data]\nfile = "data.csv"\nsigma = 0.01
[fields.depth]\nfile = "depth.csv"
[fields.porosity]\nregions = { clay = 0.45, sand = 0.3 }
[output]\nreport = false
"""


@pytest.fixture
def case(shared_tmp_path):
    if MPI.COMM_WORLD.rank == 0:
        files = {"case.toml": CASE, "model.py": MODEL, "two.msh": MESH, "depth.csv": table(LATTICE)}
        files |= {"data.csv": "region,value\nclay,1.8\nsand,1.5\n", "holed.asc": esri(nodata=(2, 1))}
        files |= {"small.csv": table(LATTICE / 2)}
        for name, text in files.items():
            (shared_tmp_path / name).write_text(text)
    MPI.COMM_WORLD.barrier()
    return shared_tmp_path / "case.toml"


also_on_ranks = pytest.mark.parametrize("ranks", ["one", pytest.param("many", marks=pytest.mark.mpi)])


@also_on_ranks
def test_fields_reach_the_model_on_every_mesh(case, ranks):
    problem = load_case(case, comm=MPI.COMM_WORLD).problem
    means = [0.45 * plane(np.array([2, 1]) / 3), 0.3 * plane(np.array([1, 2]) / 3)]
    assert irgnm.predict(problem, 0.0, refinements=4) == pytest.approx(means, rel=0.02)
    x = fd.SpatialCoordinate(problem.mesh)
    source = problem.model.options["source"](x)
    assert [2 * fd.assemble(source * fd.dx(tag)) for tag in (3, 4)] == pytest.approx(means)


@also_on_ranks
@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("fields.depth.file={folder}/small.csv", "does not cover the mesh"),
        ("fields.depth.file={folder}/holed.asc", r"no data at \(0.375, 0.625\)"),
        ("fields.porosity.regions={{clay = 0.4}}", r"no value for the region 4 \(sand\)"),
        ("fields.porosity.regions={{clay = 0.4, silt = 0.2}}", "no region 'silt'"),
        ("fields.pi.regions={{clay = 1}}", "another meaning"),
        ("model.source=dept", "depth"),
    ],
)
def test_a_field_that_does_not_fit_the_mesh_is_refused(case, override, cause, ranks):
    with pytest.raises(irgnm.InputError, match=cause):
        irgnm.solve_case(case, overrides=[override.format(folder=case.parent)], progress=False)


def test_the_resolved_case_runs_again_and_a_changed_field_does_not_resume(case):
    out = case.with_name("out")
    first = irgnm.solve_case(case, out=out, progress=False)
    assert tomllib.loads((out / "resolved-case.toml").read_text())["fields"]["porosity"]["regions"]["clay"] == 0.45
    again = irgnm.solve_case(out / "resolved-case.toml", progress=False)
    assert (first.status, again.summary["I3"]) == ("converged", first.summary["I3"])
    case.with_name("depth.csv").write_text(table(LATTICE).replace(",8.0", ",8.5"))
    with pytest.raises(irgnm.InputError, match="has changed: fields.depth.file"):
        irgnm.solve_case(case, out=out, resume=True, progress=False)
