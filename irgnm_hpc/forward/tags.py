"""The tags of a mesh, and the nodes that carry them."""

from typing import Any

import firedrake as fd

from ..internals import CELL_SETS_LABEL, FACE_SETS_LABEL
from ..parallel import Array

_LABELS = {"boundary": FACE_SETS_LABEL, "region": CELL_SETS_LABEL}


def mesh_tags(mesh: fd.MeshGeometry, kind: str) -> list[int]:
    plex, label = mesh.topology_dm, _LABELS[kind]
    own = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted({tag for tags in mesh.comm.allgather(own) for tag in tags if tag >= 0})


def own_boundary_nodes(space: Any, tags: Any) -> Array:
    """This rank's own nodes on the facets with these tags, or on "all" of the boundary."""
    nodes = fd.DirichletBC(space, 0, "on_boundary" if tags == "all" else tags).nodes
    return nodes[nodes < space.node_set.size]
