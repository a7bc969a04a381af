"""Meshes keep their volume, their tags and their conformity, whatever file they come in."""

import itertools

import firedrake as fd
import meshio
import numpy as np
import pytest
from mpi4py import MPI

from irgnm_hpc.errors import InputError
from irgnm_hpc.formats.meshes.mesh import read_mesh, read_simplices

# A 2 x 1 plate. Node 99 is unused, one cell runs clockwise, one has no tag, one edge has two, and 7 is interior.
PLATE = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
4
1 5 "inlet"
1 6 "côté"
1 7 "seam"
2 3 "steel"
$EndPhysicalNames
$Entities
0 3 2 0
1 0 0 0 0 1 0 2 5 6 0
2 2 0 0 2 1 0 1 6 0
3 1 0 0 1 1 0 1 7 0
1 0 0 0 1 1 0 1 3 0
2 1 0 0 2 1 0 0 0
$EndEntities
$Nodes
1 7 10 99
2 1 0 7
99
10
20
30
40
50
60
9 9 9
0 0 0
1 0 0
2 0 0
0 1 0
1 1 0
2 1 0
$EndNodes
$Elements
5 6 1 6
1 1 1 1
1 10 40
1 2 1 1
2 30 60
1 3 1 1
3 20 50
2 1 2 2
4 10 20 50
5 10 40 50
2 2 3 1
6 20 30 60 50
$EndElements
"""
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)


def volume(mesh):
    return np.abs(np.linalg.det(mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]])).sum() / (
        2 if mesh.points.shape[1] == 2 else 6
    )


def surface(mesh):
    """The area of the triangles that belong to one tetrahedron only. Cracks would add to it."""
    sides = np.sort(np.concatenate([mesh.cells[:, side] for side in itertools.combinations(range(4), 3)]), axis=1)
    sides, counts = np.unique(sides, axis=0, return_counts=True)
    a, b, c = mesh.points[sides[counts == 1]].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def through_file(path, points, cells, **data):
    meshio.write(path, meshio.Mesh(points, cells, **data))
    return read_simplices(path)


def check_plate(folder, comm):
    if comm.rank == 0:
        (folder / "plate.msh").write_text(PLATE)
    mesh, tags = read_mesh(folder / "plate.msh", comm)
    assert mesh.geometric_dimension == 2
    assert (tags.region.names, tags.boundary.names) == ({"steel": 3}, {"inlet": 5, "côté": 6, "seam": 7})
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    for level in (mesh, mesh.refine_marked_elements(marks)):
        one = fd.Constant(1.0)
        measures = (fd.dx, fd.dx(3), fd.ds, fd.ds(5), fd.ds(6), fd.dS(7))
        assert [fd.assemble(one * measure(domain=level)) for measure in measures] == pytest.approx([2, 1, 6, 1, 2, 1])
    space = fd.FunctionSpace(mesh, "CG", 1)
    fixed = fd.Function(space)
    fd.DirichletBC(space, 1, "on_boundary").apply(fixed)
    assert comm.allreduce(fixed.dat.data_ro.sum()) == 6


def test_tags_reach_firedrake_and_survive_refinement(tmp_path):
    check_plate(tmp_path, MPI.COMM_SELF)


@pytest.mark.mpi
def test_tags_and_errors_reach_all_ranks(shared_tmp_path):
    check_plate(shared_tmp_path, MPI.COMM_WORLD)
    with pytest.raises(InputError, match="does not exist"):
        read_mesh(shared_tmp_path / "none.msh", MPI.COMM_WORLD)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_gmsh_text_saved_on_windows(tmp_path, encoding):
    (tmp_path / "PLATE.MSH").write_bytes(PLATE.replace("\n", "\r\n").encode(encoding))
    mesh = read_simplices(tmp_path / "PLATE.MSH")
    assert (volume(mesh), len(mesh.points), mesh.tags.boundary.names["côté"]) == (2, 6, 6)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_versions(tmp_path, version, binary):
    source = meshio.Mesh(
        SQUARE * 1e3 + [5e5, 6e6, 0],
        [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])],
        cell_data={"gmsh:physical": [[4], [9, 9]], "gmsh:geometrical": [[1], [1, 1]]},
        point_data={"gmsh:dim_tags": [[1, 1], [1, 1], [2, 1], [2, 1]]},
        field_data={"south": [4, 1], "field": [9, 2]},
    )
    meshio.gmsh.write(tmp_path / "a.msh", source, version, binary=binary)
    mesh = read_simplices(tmp_path / "a.msh")
    assert volume(mesh) == pytest.approx(1e6)
    assert (mesh.tags.region.names, mesh.tags.boundary.names) == ({"field": 9}, {"south": 4})
    assert mesh.points[mesh.boundaries[4]].tolist() == [[[5e5, 6e6], [501e3, 6e6]]]
    assert mesh.regions[9].tolist() == [0, 1]


@pytest.mark.parametrize(("suffix", "array"), [(".vtu", "CellEntityIds"), (".mesh", "medit:ref"), (".xdmf", "marker")])
def test_other_formats_keep_their_tags(tmp_path, suffix, array):
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    mesh = through_file(tmp_path / f"a{suffix}", SQUARE, cells, cell_data={array: [[4], [1, 2]]})
    assert (volume(mesh), mesh.tags.region.numbers, mesh.tags.boundary.numbers) == (1, (1, 2), (4,))


def test_named_sets_become_tags(tmp_path):
    sets = {"upper": [np.array([1])]}
    mesh = through_file(tmp_path / "a.inp", SQUARE, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_sets=sets)
    assert mesh.cells[mesh.regions[mesh.tags.region.names["upper"]]].tolist() == [[0, 2, 3]]


@pytest.mark.parametrize("seed", range(5))
def test_hexahedra_prisms_and_pyramids_are_split_conformingly(tmp_path, seed):
    points = np.vstack([*(SQUARE + [0, 0, z] for z in range(3)), SQUARE[1:3] + [1, 0, 0], [[0.5, 0.5, 3]]])
    number = np.random.default_rng(seed).permutation(len(points))
    cells = {
        "hexahedron": [range(8), range(4, 12)],
        "wedge": [[1, 5, 12, 2, 6, 13]],
        "pyramid": [[8, 9, 10, 11, 14]],
        "quad": [[0, 1, 2, 3]],
    }
    blocks = [(kind, number[np.array(nodes)]) for kind, nodes in cells.items()]
    tags = {"tag": [[1, 1], [2], [3], [8]]}
    mesh = through_file(tmp_path / "a.vtu", points[np.argsort(number)], blocks, cell_data=tags)
    assert volume(mesh) == pytest.approx(2 + 1 / 2 + 1 / 3)
    assert surface(mesh) == pytest.approx(8 + (2 + np.sqrt(2)) + np.sqrt(5))
    assert len(mesh.boundaries[8]) == 2
    assert mesh.tags.warnings == (
        "The mesh's hexahedra and prisms and pyramids are split into simplices, which PETSc can refine.",
    )


def test_tetrahedra_reach_firedrake(tmp_path):
    cells = [("hexahedron", [list(range(8))]), ("quad", [[0, 1, 2, 3]])]
    through_file(tmp_path / "a.vtu", np.vstack([SQUARE, SQUARE + [0, 0, 2]]), cells, cell_data={"tag": [[1], [8]]})
    mesh, _ = read_mesh(tmp_path / "a.vtu", MPI.COMM_SELF)
    mesh = mesh.refine_marked_elements(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))
    assert [fd.assemble(1 * measure(domain=mesh)) for measure in (fd.ds, fd.ds(8))] == pytest.approx([10, 1])


@pytest.mark.parametrize("turn", range(4))
def test_a_dart_is_cut_along_its_inner_diagonal(tmp_path, turn):
    dart = np.roll([[0, 0, 0], [2, 0, 0], [0.5, 0.5, 0], [0, 2, 0]], turn, axis=0)
    assert volume(through_file(tmp_path / "a.vtu", dart, [("quad", [[0, 1, 2, 3]])])) == pytest.approx(1)


def test_second_order_cells_keep_their_corners(tmp_path):
    points = np.vstack([SQUARE[:3], [[0.5, -0.1, 0], [1, 0.5, 0], [0.5, 0.5, 0]]])
    mesh = through_file(tmp_path / "a.vtu", points, [("triangle6", [list(range(6))])])
    assert (len(mesh.points), volume(mesh)) == (3, 0.5)
    assert "higher order" in mesh.tags.warnings[0]


def test_unmerged_vertices_are_reported(tmp_path):
    mesh = through_file(tmp_path / "a.vtu", SQUARE[[0, 1, 2, 0, 2, 3]], [("triangle", [[0, 1, 2], [3, 4, 5]])])
    assert "2 pieces" in mesh.tags.warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (PLATE, "", "it is empty"),
        (PLATE, "x,y\n1,2\n", "meshio cannot read it"),
        ("4.1 0 8", "4 0 8", "its Gmsh format is 4. Save"),
        ("$EndElements\n", "", r"cut off in its section \$Elements"),
        ("2 1 0\n$EndNodes", "2 1\n$EndNodes", r"\$Nodes is missing or damaged"),
        ("9 9 9", "9 nine 9", r"\$Nodes is missing or damaged"),
        ("5 6 1 6", "4 6 1 6", r"\$Elements is missing or damaged"),
        ("4 10 20 50", "4 10 20 51", "a vertex that does not exist"),
        ("4 10 20 50", "4 10 20 30", r"near \(1, 0\), a cell is flat"),
        ("6 20 30 60 50", "6 20 30 50 60", "too distorted"),
        ("6 20 30 60 50", "6 10 30 60 50", "cells overlap"),
        ("2 1 0\n$EndNodes", "2 1 1\n$EndNodes", "a surface in space"),
        ("2 1 0\n$EndNodes", "2 nan 0\n$EndNodes", "not finite"),
        ("2 2 3 1", "2 2 34 1", "Gmsh type 34"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_meshes_are_refused_with_the_reason(tmp_path, capsys, old, new, message):
    (tmp_path / "a.msh").write_text(PLATE.replace(old, new))
    with pytest.raises(InputError, match=f"a.msh .*{message}"):
        read_simplices(tmp_path / "a.msh")
    assert capsys.readouterr() == ("", "")
