"""Known fields as other programs save them."""

import struct

import meshio
import numpy as np
import pytest

from irgnm_hpc.errors import InputError
from irgnm_hpc.formats.fields.reading import read_field


@pytest.fixture
def read(tmp_path):
    def field(name, content, array=None):
        (tmp_path / name).write_bytes(content.encode("latin-1"))
        return read_field(tmp_path / name, array=array)

    return field


RASTER = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value {}\n{} 2\n3 4\n"


@pytest.mark.parametrize(
    ("mark", "cell"),
    [("-9999.9", "-9999.900390625"), ("1e+20", "1.0000000200408773e+20"), ("-9999", "-3.4e+38"), ("void", "void")],
)
def test_a_rasters_gap_is_not_taken_for_a_value(read, mark, cell):
    values = read("a.asc", RASTER.format(mark, cell)).values
    assert sorted(values[~np.isnan(values)]) == [2, 3, 4]


@pytest.mark.parametrize("size", ["cellsize 1 0,5", "xcellsize 1\nycellsize 0.5", "DX = 1 # metres\nDY = 0.5"])
def test_oblong_cells(read, size):
    field = read("a.asc", RASTER.format(-9999, 1).replace("cellsize 1", size))
    assert field.at([[0.5, 0.75], [1.5, 0.25]]) == pytest.approx([1, 4])


@pytest.mark.parametrize("breaks", ["0 1\n2 3\n4 5\n", "0 1 2 3 4 5", "0\n1 2 3 4\n5\n"])
@pytest.mark.parametrize("between", ["\n", " "])
def test_a_rasters_line_breaks_mean_nothing(read, breaks, between):
    header = ["ncols 3", "nrows 2", "xllcorner 0", "yllcorner 0", "cellsize 1", breaks]
    assert read("a.asc", between.join(header)).at([[2.5, 1.5], [0.5, 0.5]]) == pytest.approx([2, 3])


@pytest.mark.parametrize("last", ["Total,6,4,10", ",6,4,10", "Mean,1.5,1,2.5\nMax,3,2,4"])
def test_a_row_of_totals_is_no_point_of_a_field(read, last):
    field = read("a.csv", f"well,x,y,value\nA,0,0,1\nB,3,0,2\nC,0,2,3\nD,3,2,4\n{last}\n")
    assert sorted(field.values.ravel()) == [1, 2, 3, 4] and "totals from line 6" in field.warnings[0]


def test_a_last_corner_is_no_row_of_totals(read):
    assert read("a.csv", "x,y,value\n0,0,0\n1,0,1\n0,1,2\n1,1,3\n").at([[1, 1]]) == pytest.approx([3])


def test_a_tables_gap_is_not_taken_for_a_value(read):
    assert np.nanmax(read("surfer.dat", "0 0 1\n1 0 2\n0 1 3\n1 1 1.70141e+38\n").values) == 3


def test_an_array_of_any_name_in_an_npz(tmp_path):
    np.savez(tmp_path / "a.npz", x=[0, 1, 0], y=[0, 0, 1], depth=[1, 2, 3])
    assert read_field(tmp_path / "a.npz", array="depth").at([[0.5, 0.25]]) == pytest.approx([2])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", RASTER.format(-9999, 1).replace(" ", ","), "line 1: ncols needs its value"),
        ("a.asc", "A title\n" + RASTER.format(-9999, 1), "above ncols"),
        ("a.asc", "north: 1\nsouth: 0\n", "GRASS"),
        ("a.csv", "Easting,Northing,value\n0,0,1\n", "columns x and y"),
        ("a.xyz", "0 0 0 1\n1 0 0\n", "line 2: 3 cells"),
        ("a.pvd", "<VTKFile/>", "lists other files"),
    ],
)
def test_the_true_cause_is_named(read, name, text, cause):
    with pytest.raises(InputError, match=cause):
        read(name, text)


# The unit square. Its lower triangle is in two groups, so format 2.2 lists it twice.
NODES = [(40, 0, 0, 0), (7, 1, 0, 0), (9, 1, 1, 0), (2, 0, 1, 0)]
CELLS = [(5, 1, 1, 40, 7, 9), (6, 2, 1, 40, 7, 9), (3, 1, 1, 40, 9, 2)]
PROBES = [[0.75, 0.25], [0.25, 0.75]]


def rows(layout, entries, binary):
    if binary:
        return b"".join(struct.pack(f"<{layout}", *row) for row in entries).decode("latin-1") + "\n"
    return "".join(" ".join(map(str, row)) + "\n" for row in entries)


def gmsh(binary):
    one, heading = (rows("i", [(1,)], True), rows("3i", [(2, 3, 2)], True)[:-1]) if binary else ("", "")
    cells = rows("6i", CELLS if binary else [(label, 2, 2, *rest) for label, *rest in CELLS], binary)
    return (
        f"$MeshFormat\n2.2 {binary} 8\n{one}$EndMeshFormat\n$Nodes\n4\n{rows('i3d', NODES, binary)}$EndNodes\n"
        f"$Elements\n3\n{heading}{cells}$EndElements\n"
    )


def view(kind, layout, entries, binary=0, step=0):
    return f'${kind}\n1\n"h"\n1\n0\n3\n{step}\n1\n{len(entries)}\n{rows(layout, entries, binary)}$End{kind}\n'


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(
    ("kind", "layout", "entries", "expected"),
    [
        ("NodeData", "id", [(2, 2), (7, 1), (9, 3), (40, 0)], [1.25, 1.75]),
        ("ElementData", "id", [(3, 8), (6, 5)], [5, 8]),
        ("ElementNodeData", "2i3d", [(3, 3, 10, 13, 12), (6, 3, 0, 1, 3)], [1.25, 11.75]),
    ],
)
def test_a_gmsh_view_goes_by_its_labels(read, kind, layout, entries, expected, binary):
    field = read("a.msh", gmsh(binary) + view(kind, layout, entries, binary), "h")
    assert field.at(PROBES) == pytest.approx(expected)


@pytest.mark.parametrize(("step", "cause"), [(1, "time steps"), (0, "several views")])
def test_no_gmsh_view_is_chosen_silently(read, step, cause):
    both = view("ElementData", "id", [(3, 8)]) + view("ElementData", "id", [(3, 9)], step=step)
    with pytest.raises(InputError, match=cause):
        read("a.msh", gmsh(0) + both, "h")


def test_pieces_keep_their_own_values_and_ghost_cells_do_not_count(read, tmp_path):
    points, cells = np.array(NODES, dtype=float)[:, 1:], [("triangle", [[0, 1, 2], [0, 2, 3]])]
    for rank, own in enumerate((5.0, 8.0)):
        ghost = np.array([rank, 1 - rank], dtype="u1")
        data = {"vtkGhostType": [ghost], "soil": [np.where(ghost, 99, own)]}
        meshio.write(tmp_path / f"{rank}.vtu", meshio.Mesh(points, cells, {"head": np.full(4, own)}, data))
    pieces = '<PUnstructuredGrid><Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid>'
    for array in ("soil", "head"):
        field = read("a.pvtu", f'<VTKFile type="PUnstructuredGrid">{pieces}</VTKFile>', array)
        assert field.at(PROBES) == pytest.approx([5, 8])
