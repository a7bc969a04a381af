"""All that we take from the insides of Firedrake and PyOP2."""

import firedrake as fd
from firedrake.adapt import ADAPT_LABEL, DM_ADAPT_REFINE
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP
from firedrake.petsc import PETSc
from mpi4py import MPI

from .parallel import Array


def with_edges_split(mesh: fd.MeshGeometry, edges: Array) -> fd.MeshGeometry:
    """PETSc's refinement, for edges given by its own numbers. Firedrake offers it only for cells."""
    plex, points = mesh.topology_dm, PETSc.IS().createGeneral(edges.astype(PETSc.IntType), comm=MPI.COMM_SELF)
    plex.createLabel(ADAPT_LABEL)  # Firedrake adds its marked cells, here none, and removes the label
    plex.getLabel(ADAPT_LABEL).insertIS(points, DM_ADAPT_REFINE)
    fine = mesh.refine_marked_elements(fd.Function(fd.FunctionSpace(mesh, "DG", 0)))
    fine._adaptive_parent = None  # multigrid here is in the degree, so no mesh need keep its ancestors alive
    return fine


def mesh_in_place(refined: PETSc.DMPlex, coarse: fd.MeshGeometry) -> fd.MeshGeometry:
    """A mesh of a plex that PETSc has refined, whose cells stay on their ranks."""
    for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
        refined.removeLabel(label)
    keep = DISTRIBUTION_PARAMETERS_NOOP
    return fd.Mesh(refined, reorder=False, distribution_parameters=keep, comm=coarse.comm, tolerance=coarse.tolerance)
