"""ParaView files: one piece for each rank, in VTK's XML format with raw binary data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..files import OutputError, replace_text, replacing, writing
from ..geometry import on_facets
from ..inversion.outcome import Outcome
from ..linalg import cellwise
from ..method.history import UNNAMED
from ..parallel import Array, on_root
from .folder import PARAVIEW, PIECES
from .layout import Layout

_EDGES = [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]  # in the order of VTK's mid-edge nodes
_CELL_TYPES = {(2, 1): 3, (3, 1): 5, (4, 1): 10, (2, 2): 21, (3, 2): 22, (4, 2): 24}  # by corners and degree
_NUMBER_TYPES = {"f": "Float64", "i": "Int64", "u": "UInt8"}
_HEAD = '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'


def write_paraview(folder: Path, outcome: Outcome, layout: Layout) -> None:
    """Write the parameters, the states and the indicators. Each parameter on a boundary gets a part of its own, and so
    do the states at each of some times."""
    mesh, fields, pieces = outcome.snapshot.mesh, outcome.fields, folder / PIECES
    inside = {name: field for name, field in fields.items() if layout.boundary_of(name) is None}
    states = {} if outcome.frames else _named(layout.shown(outcome.states))
    parts = [_write_domain(pieces, "domain", mesh, inside | states, outcome.indicators, layout.exponential)]
    for name in layout.names:
        if (boundary := layout.boundary_of(name)) is not None:
            own = {key: field for key, field in fields.items() if not layout.named or key.partition(".")[0] == name}
            part = f"boundary-{name}" if layout.named else "boundary"
            parts.append(_write_boundary(pieces, part, mesh, own, boundary, layout.exponential))
    frames = [
        (repr(time), [*parts, _write_domain(pieces, f"time-{number}", mesh, _named(states), {})])
        for number, (time, states) in enumerate(outcome.frames)
    ]
    lines = "".join(
        f'<DataSet timestep="{time}" part="{i}" file="{PIECES}/{part}"/>\n'
        for time, own in frames or [("0", parts)]
        for i, part in enumerate(own)
    )
    text = f"{_HEAD.format('Collection')}<Collection>\n{lines}</Collection>\n</VTKFile>\n"
    on_root(mesh.comm, lambda: replace_text(folder / PARAVIEW, text))


def _named(states: list[fd.Function]) -> dict[str, fd.Function]:
    named: dict[str, fd.Function] = {}
    for experiment, state in enumerate(states):
        name, fields = "state" if len(states) == 1 else f"state_{experiment}", state.subfunctions
        named |= {name if len(fields) == 1 else f"{name}_field_{i}": field for i, field in enumerate(fields)}
    return named


def _write_domain(
    folder: Path,
    part: str,
    mesh: fd.MeshGeometry,
    at_points: Mapping[str, fd.Function],
    in_cells: Mapping[str, fd.Function],
    exponential: str | None = None,
) -> str:
    degree = 2 if any(f.ufl_element().embedded_superdegree > 1 for f in at_points.values()) else 1
    count = cellwise.corner_count(mesh)
    space = fd.FunctionSpace(mesh, "CG", degree)
    barycentric = cellwise.nodes(space)
    nodes = space.cell_node_map().values
    if any(map(cellwise.is_discontinuous, at_points.values())):  # each cell gets points of its own
        nodes = np.arange(nodes.size)
    _, first_use, cells = np.unique(nodes, return_index=True, return_inverse=True)
    cells = cells.reshape(-1, len(barycentric))

    def in_vtk_order(corners: list[int]) -> Array:
        weights = barycentric[:, corners]
        pairs = [(i, i) for i in range(count)] + [edge for edge in _EDGES if degree == 2 and max(edge) < count]
        return cells[:, [np.argmax(weights[:, i] * weights[:, j]) for i, j in pairs]]

    def at_nodes(function: fd.Function) -> Array:
        values = cellwise.values_in_cells(function, barycentric)
        return values.reshape(-1, values.shape[2])[first_use]

    corners = cellwise.corners(mesh)
    edges = (corners[:, 1:] - corners[:, :1])[..., : count - 1]
    mirrored = np.linalg.det(edges) < 0  # VTK takes these for negative volumes
    ordered = np.where(mirrored[:, None], in_vtk_order([1, 0, *range(2, count)]), in_vtk_order(list(range(count))))
    cell_data = {name: cellwise.cell_values(function)[:, None] for name, function in in_cells.items()}
    cell_data["rank"] = np.full((len(cells), 1), mesh.comm.rank)
    point_data = _with_exponential({name: at_nodes(function) for name, function in at_points.items()}, exponential)
    grid = _grid(at_nodes(mesh.coordinates), ordered, _CELL_TYPES[count, degree], point_data, cell_data)
    return _write_part(folder, part, mesh.comm, grid)


def _write_boundary(
    folder: Path,
    part: str,
    mesh: fd.MeshGeometry,
    at_points: Mapping[str, fd.Function],
    boundary: Any,
    exponential: str | None,
) -> str:
    facets = cellwise.marks(mesh, boundary)["parameter_facets"]
    count = cellwise.corner_count(mesh)

    def at_nodes(function: fd.Function) -> Array:
        values = on_facets(cellwise.values_in_cells(function, np.eye(count)), facets)
        return values.reshape(-1, values.shape[2])

    cells = np.arange(len(facets) * (count - 1)).reshape(-1, count - 1)
    point_data = _with_exponential({name: at_nodes(function) for name, function in at_points.items()}, exponential)
    grid = _grid(at_nodes(mesh.coordinates), cells, _CELL_TYPES[count - 1, 1], point_data, {})
    return _write_part(folder, part, mesh.comm, grid)


def _with_exponential(fields: dict[str, Array], name: str | None) -> dict[str, Array]:
    return fields | {name: np.exp(fields[UNNAMED])} if name and UNNAMED in fields else fields


def _grid(
    points: Array, cells: Array, cell_type: int, point_data: Mapping[str, Array], cell_data: Mapping[str, Array]
) -> dict[str, Mapping[str, Array]]:
    def spatial(vectors: Array) -> Array:
        return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])

    return {
        "Points": {"points": spatial(points)},
        "Cells": {
            "connectivity": cells.reshape(-1, 1).astype(np.int64),
            "offsets": np.arange(1, len(cells) + 1)[:, None] * cells.shape[1],
            "types": np.full((len(cells), 1), cell_type, dtype=np.uint8),
        },
        "PointData": {name: spatial(data) if data.shape[1] == 2 else data for name, data in point_data.items()},
        "CellData": cell_data,
    }


def _declaration(name: str, data: Array) -> str:
    components = f' NumberOfComponents="{data.shape[1]}"' if data.shape[1] > 1 else ""
    return f'type="{_NUMBER_TYPES[data.dtype.kind]}" Name="{name}"{components}'


def _write_part(folder: Path, part: str, comm: MPI.Comm, grid: dict[str, Mapping[str, Array]]) -> str:
    failure = None
    has_cells = len(grid["Cells"]["types"]) > 0
    try:
        with writing(piece := folder / f"{part}-{comm.rank}.vtu"):
            folder.mkdir(exist_ok=True)
            if has_cells:
                _write_piece(piece, grid)
    except OutputError as error:
        failure = error
    reports = comm.allgather((has_cells, failure))
    for _, failure in reports:
        if failure:
            raise failure

    lines = ['<PUnstructuredGrid GhostLevel="0">']
    for section in ("Points", "PointData", "CellData"):
        declarations = [f"<PDataArray {_declaration(*entry)}/>" for entry in grid[section].items()]
        lines += [f"<P{section}>", *declarations, f"</P{section}>"]
    lines += [f'<Piece Source="{part}-{rank}.vtu"/>' for rank, (written, _) in enumerate(reports) if written]
    text = _HEAD.format("PUnstructuredGrid") + "\n".join([*lines, "</PUnstructuredGrid>", "</VTKFile>", ""])
    on_root(comm, lambda: replace_text(folder / f"{part}.pvtu", text))
    return f"{part}.pvtu"


def _write_piece(path: Path, grid: dict[str, Mapping[str, Array]]) -> None:
    sizes = f'NumberOfPoints="{len(grid["Points"]["points"])}" NumberOfCells="{len(grid["Cells"]["types"])}"'
    lines, offset = ["<UnstructuredGrid>", f"<Piece {sizes}>"], 0
    for section, arrays in grid.items():
        lines.append(f"<{section}>")
        for name, data in arrays.items():
            lines.append(f'<DataArray {_declaration(name, data)} format="appended" offset="{offset}"/>')
            offset += 8 + data.nbytes
        lines.append(f"</{section}>")
    lines += ["</Piece>", "</UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    with replacing(path) as partial, partial.open("wb") as file:
        file.write((_HEAD.format("UnstructuredGrid") + "\n".join(lines)).encode())
        for arrays in grid.values():
            for data in arrays.values():
                file.write(data.nbytes.to_bytes(8, "little") + data.astype(data.dtype.newbyteorder("<")).tobytes())
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
