"""What Abaqus, Gmsh, VTK and spreadsheets write is read whole, or refused with the true cause."""

import zipfile

import numpy as np
import openpyxl
import pytest

from irgnm_hpc.errors import InputError
from irgnm_hpc.formats.meshes.mesh import read_simplices
from irgnm_hpc.formats.tables.table import read_table
from irgnm_hpc.geometry import measures


@pytest.fixture
def sizes(tmp_path):
    """sizes(NAME, TEXT) -> the measure of the domain and of each named tag, and the warnings."""

    def read(name, text):
        (tmp_path / name).write_text(text)
        mesh = read_simplices(tmp_path / name)
        cells = measures(mesh.points, mesh.cells)
        found = {"domain": cells.sum()}
        found |= {name: cells[mesh.regions[tag]].sum() for name, tag in mesh.tags.region.names.items()}
        found |= {
            name: measures(mesh.points, mesh.boundaries[tag]).sum() for name, tag in mesh.tags.boundary.names.items()
        }
        return found, " ".join(mesh.tags.warnings)

    return read


# A strip of three cells, 1, 2 and 4 long and 1 high. The last is two triangles.
NODES = "*Node\n1,0,0\n2,1,0\n3,3,0\n4,7,0\n5,0,1\n6,1,1\n7,3,1\n8,7,1\n"
STRIP = NODES + "*Element, type=CPS4\n1,1,2,6,5\n2,2,3,7,6\n*Element, type=CPS3\n3,3,4,8\n4,3,8,7\n"
PART = "*Part, name=Tile\n*Node\n1,0,0\n2,2,0\n3,2,1\n4,0,1\n*Element, type=CPE4R, elset=Body\n1,1,2,3,4\n*End Part\n"


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ("*Elset, elset=far\n3, 4\n", {"far": 4}),
        ("*ELSET, ELSET=both, GENERATE\n2, 3, 1\n", {"both": 4}),
        ("*Elset, elset=a\n1\n*Elset, elset=b\n4,\n** a comment\n*Elset, elset=ends\nA, b\n", {"ends": 3}),
        ("*Elset, elset=a\n1, 2\n*Surface, type=ELEMENT, name=floor\na, S1\n", {"floor": 3}),
        ("*Nset, nset=lid\n6, 7, 8\n", {"lid": 6}),
        ("*Elset,\n elset=far,\n unsorted\n4, 3\n", {"far": 4}),
        ('*Elset, elset="a, b"\n2\n*Surface, name=floor\n"a, b", S1\n', {"floor": 2}),
        ("*Surface, name=a\n1, S1\n*Surface, name=b\n2, S1\n*Surface, name=c, combine=UNION\na, b\n", {"c": 3}),
        ("*Node\n9, 2, 0\n*Element, type=T3D3, elset=rod\n9, 2, 9, 3\n", {"rod": 2}),
        ("*Orientation, name=o, system=C\n0, 0, 0, 0, 0, 1\n*System\n1, 0, 0\n", {}),
        ("*Node\n99, 50, 50\n*Element, type=MASS, elset=lump\n9, 99\n", {}),
    ],
    ids=[
        "second block",
        "two blocks",
        "set of sets",
        "surface",
        "node set",
        "continued",
        "quoted",
        "combined",
        "three-node line",
        "systems that move no node",
        "reference point",
    ],
)
def test_abaqus_sets_land_on_their_own_elements(sizes, more, expected):
    found = sizes("strip.inp", STRIP + more)[0]
    assert {name: found[name] for name in ("domain", *expected)} == pytest.approx({"domain": 7} | expected)


@pytest.mark.parametrize("opening", ["*Elset, elset=left, gen", "*ELS, ELS=left,\nGENER", "*El set, el=left, g"])
def test_abaqus_words_may_be_cut_short(sizes, opening):
    assert sizes("strip.inp", STRIP.replace("type=", "ty=") + f"{opening}\n1, 3, 1\n")[0] == {"domain": 7, "left": 5}


def test_a_sparse_abaqus_set_costs_no_more_than_its_members(sizes):
    assert sizes("strip.inp", STRIP + "*Elset, elset=a, generate\n2, 999999999\n")[0]["a"] == 6


def test_abaqus_instances_are_placed_and_joined(sizes):
    first = "*Instance, name=One, part=Tile\n*End Instance\n"
    turned = "*Instance, name=Two, part=Tile\n4, 1, 0\n4, 1, 0, 4, 1, 1, 180\n*End Instance\n"
    found, warned = sizes("tiles.inp", f"{PART}*Assembly, name=A\n{first}{turned}*End Assembly\n")
    assert found == pytest.approx({"domain": 4, "One.Body": 2, "Two.Body": 2})
    assert "at 2 vertices" in warned


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("*Ngen\n1, 4\n", "generated"),
        ("*Elset, elset=a, genrate\n1, 3\n", "Did you mean GENERATE"),
        ("*Elset, elset=a\nmissing\n", "'missing' is not defined"),
        ("*System\n1, 0, 0\n*Node\n9, 0, 0\n", "SYSTEM.*transformed"),
        ("*Element, type=CPS3\n1, 1, 2, 5\n", "second element has the number 1"),
        ("*Node\n9, <width>, 0\n", "PARAMETER"),
        ("*Include, file=more.inp\n", "INPUT="),
    ],
)
def test_abaqus_files_that_cannot_be_followed_are_refused(sizes, more, cause):
    with pytest.raises(InputError, match=cause):
        sizes("strip.inp", STRIP + more)


def test_abaqus_positions_have_seven_digits_and_may_be_only_a_turn(sizes):
    part = PART.replace(",2,0", ",1.33333337,0").replace(",2,1", ",1.33333337,1")
    places = ["", "1.333333, 0, 0\n", "0, 0, 0, 0, 0, 1, 90\n"]
    instances = "".join(f"*Instance, name=T{i}, part=Tile\n{place}*End Instance\n" for i, place in enumerate(places))
    found, warned = sizes("tiles.inp", part + instances)
    assert found["domain"] == pytest.approx(4) and "at 3 vertices" in warned


@pytest.mark.parametrize("name", ["nodes.inp", "parts/nodes.inp"])
def test_a_nested_include_is_found_from_either_folder(sizes, tmp_path, name):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/nodes.inp").write_text(NODES)
    (tmp_path / "parts/strip.inp").write_text(STRIP.replace(NODES, f"*include, input={name}\n"))
    assert sizes("job.inp", "*INCLUDE, INPUT=parts/strip.inp\n")[0] == pytest.approx({"domain": 7})


GMSH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n1 5 "west"\n2 3 "upper"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 3 0 0\n3 3 2 0\n4 0 2 0\n$EndNodes
$Elements\n3\n1 1 2 5 1 1 4\n2 2 2 8 1 1 2 3\n3 2 2 3 1 1 3 4\n$EndElements
"""
PARAMETRIC = "$ParametricNodes\n4\n1 0 0 0 0 1\n2 3 0 0 1 1 0.5\n3 3 2 0 2 1 0.1 0.2\n4 0 2 0 0 2\n$EndParametricNodes"


@pytest.mark.parametrize(
    "text",
    [
        GMSH.replace("2.2 0", "2.2000000000000002 0"),
        GMSH.replace(GMSH[GMSH.index("$Nodes") : GMSH.index("\n$Elements")], PARAMETRIC),
        GMSH.replace("$Nodes", "$Entities\n1 0 0 0\n1 0\n$EndEntities\n$Nodes"),
    ],
    ids=["long version", "parametric nodes", "topology"],
)
def test_valid_gmsh_files_are_not_called_damaged(sizes, text):
    assert sizes("plate.msh", text) == ({"domain": 6, "upper": 3, "west": 2}, "")


def test_gmsh_sections_that_change_the_meaning_are_noticed(sizes):
    assert "periodic" in sizes("plate.msh", GMSH + "$Periodic\n1\n1 2 1\n2\n2 1\n3 4\n$EndPeriodic\n")[1]
    untagged = GMSH.replace("1 1 2 5", "1 1 2 0").replace("2 2 2 8", "2 2 2 0").replace("3 2 2 3", "3 2 2 0")
    assert "save_all" in sizes("plate.msh", untagged)[1]
    with pytest.raises(InputError, match="only partition 2"):
        sizes("plate.msh", GMSH.replace("2 2 2 8 1", "2 2 4 8 1 1 2").replace("3 2 2 3 1", "3 2 4 3 1 1 2"))


def vtu(*pieces):
    def array(name, kind, values, more=""):
        text = " ".join(map(str, np.ravel(values)))
        return f'<DataArray Name="{name}" type="{kind}" format="ascii"{more}>{text}</DataArray>'

    def piece(points, kind):
        coordinates = array("Points", "Float64", points, ' NumberOfComponents="3"')
        cells = {"connectivity": range(len(points)), "offsets": len(points), "types": kind}
        return (
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="1"><Points>{coordinates}</Points>'
            f"<Cells>{''.join(array(name, 'Int32', values) for name, values in cells.items())}</Cells></Piece>"
        )

    text = "".join(piece(*own) for own in pieces)
    return f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{text}</UnstructuredGrid></VTKFile>'


def test_every_piece_and_every_kind_of_cell_in_a_vtu_is_kept(sizes):
    pixel, triangle = [[0, 0, 0], [2, 0, 0], [0, 1, 0], [2, 1, 0]], [[2, 0, 0], [3, 0, 0], [2, 1, 0]]
    found, warned = sizes("two.vtu", vtu((pixel, 8), (triangle, 5)))
    assert found == {"domain": 2.5} and "pieces" not in warned
    voxel = [[x, y, z] for z in (0, 3) for y in (0, 2) for x in (0, 1)]
    assert sizes("voxel.vtu", vtu((voxel, 11)))[0] == pytest.approx({"domain": 6})
    lagrange = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    assert sizes("quadratic.vtu", vtu((lagrange, 69)))[0] == pytest.approx({"domain": 2})
    with pytest.raises(InputError, match="polyhedra"):
        sizes("other.vtu", vtu((voxel, 42)))


def test_cells_that_meshio_would_drop_are_a_refusal(sizes):
    points = "POINTS 5 float\n0 0 0 1 0 0 0 1 0 1 1 0 2 0 0\n"
    cells = "CELLS 2 9\n3 1 4 3\n4 0 1 2 3\nCELL_TYPES 2\n5\n6\n"  # a triangle and a strip
    with pytest.raises(InputError, match="meshio"):
        sizes("old.vtk", f"# vtk DataFile Version 4.2\nstrip\nASCII\nDATASET UNSTRUCTURED_GRID\n{points}{cells}")


def workbook(path, value, sigma, percent=""):
    book = openpyxl.Workbook()
    for row in (["x", "y", "value", "sigma"], [0.5, 0.5, value, sigma]):
        book.active.append(row)
    for column in percent:
        book.active[f"{column}2"].number_format = "0.0%"
    book.save(path)
    return path


@pytest.mark.parametrize("saved", [b"", b"0"])
def test_a_formula_that_was_never_computed_is_no_reading(tmp_path, saved):
    source = workbook(tmp_path / "first.xlsx", "=A2*4", 0.1)
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(tmp_path / "data.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            new.writestr(name, content.replace(b"<v></v>", b"<v>%b</v>" % saved))
    with pytest.raises(InputError, match="formula whose value was never computed"):
        read_table(tmp_path / "data.xlsx").numbers("value")


def test_a_sigma_in_percent_is_not_taken_for_an_absolute_one(tmp_path):
    with pytest.raises(InputError, match="percentage"):
        read_table(workbook(tmp_path / "data.xlsx", 40, 0.02, percent="D")).numbers("sigma")
    both = read_table(workbook(tmp_path / "data.xlsx", 0.4, 0.02, percent="CD"))
    assert (both.numbers("value").tolist(), both.numbers("sigma").tolist()) == ([0.4], [0.02])
