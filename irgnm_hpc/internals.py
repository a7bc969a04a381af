"""All that we take from the insides of Firedrake, PyOP2 and PETSc, for the series that `version.py` requires.

Importing this adapts PyOP2's compiler cache to clusters. A part of it that is not as expected is left as it is.
"""

import ctypes
import inspect
import json
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.cython.dmcommon import CELL_SETS_LABEL as CELL_SETS_LABEL
from firedrake.cython.dmcommon import FACE_SETS_LABEL as FACE_SETS_LABEL
from firedrake.formmanipulation import ExtractSubBlock as ExtractSubBlock
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP
from firedrake.mesh import plex_from_cell_list as plex_from_cell_list
from firedrake.mg.mesh import make_unoverlapped_dm
from firedrake.petsc import PETSc
from mpi4py import MPI
from packaging.version import Version
from pyop2 import compilation, mpi

from .parallel import Array, reduced


def plex_from_cells(comm: MPI.Comm, cells: Array, positions: Array) -> PETSc.DMPlex:
    """From each rank's cells, in global vertex numbers, and its run of the vertices. petsc4py lacks these calls."""
    library, whole = ctypes.CDLL(PETSc.__file__), np.ctypeslib.as_ctypes_type(PETSc.IntType)
    cells, positions = np.ascontiguousarray(cells, PETSc.IntType), np.ascontiguousarray(positions, PETSc.RealType)
    plex, owners = PETSc.DMPlex().create(comm=comm), ctypes.c_void_p()
    plex.setDimension(cells.shape[1] - 1)

    def call(name: str, *arguments: Any) -> None:
        if code := getattr(library, name)(*arguments):
            raise PETSc.Error(code)

    sizes = map(whole, (len(cells), len(positions), reduced(comm, len(positions)), cells.shape[1]))
    handle = ctypes.c_void_p(plex.handle)
    call("DMPlexBuildFromCellListParallel", handle, *sizes, cells.ctypes, ctypes.byref(owners), None)
    plex.interpolate()
    handle, axes = ctypes.c_void_p(plex.handle), whole(positions.shape[1])
    call("DMPlexBuildCoordinatesFromCellListParallel", handle, axes, owners, positions.ctypes)
    call("PetscSFDestroy", ctypes.byref(owners))
    return plex


def plex_of_own_cells(whole: PETSc.DMPlex) -> PETSc.DMPlex:
    """A mesh's plex without its ghosts and without what Firedrake has noted on it, to be spread anew."""
    plex = make_unoverlapped_dm(whole)
    for label in ("exterior_facets", "interior_facets"):
        plex.removeLabel(label)
    return plex


def with_edges_split(mesh: fd.MeshGeometry, edges: Array) -> fd.MeshGeometry:
    """PETSc's refinement, for edges given by its own numbers. Firedrake offers it only for cells."""
    from firedrake.adapt import ADAPT_LABEL, DM_ADAPT_REFINE  # this takes much of SciPy with it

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


def add_over_ranks(dat: fd.op2.Dat, shares: Array) -> None:
    """Set each owned entry to the sum of all ranks' shares in it, which include those of their ghosts."""
    dat.data_wo_with_halos.reshape(shares.shape)[:] = shares
    dat.local_to_global_begin(fd.op2.INC)
    dat.local_to_global_end(fd.op2.INC)


def form_assembler(form: Any, degree: int | None) -> Any:
    """What `fd.assemble` makes anew in each call. Its `assemble(tensor=None)` serves many."""
    options = {"mat_type": "aij"} if len(form.arguments()) == 2 else {}
    parameters = {} if degree is None else {"quadrature_degree": degree}
    return get_assembler(form, form_compiler_parameters=parameters, **options)


def compiled_library(code: str, comm: MPI.Comm) -> ctypes.CDLL | None:
    """Collective. C code from the compiler cache, or None if it cannot be had, for whatever reason."""
    with suppress(Exception):
        return compilation.load(code, "c", comm=comm)
    return None


def _looking_by_node(make_so: Callable[..., Path]) -> Callable[..., Path]:
    """The ranks of a node get one answer to whether a kernel is in the cache.

    PyOP2 lets each rank look for itself, and those that find nothing then compile collectively. They disagree if
    another job stores the kernel meanwhile, or if nodes have their own caches. A rank then waits for ever for a
    broadcast, or takes the one that was meant for the kernel before, runs that kernel, and stores it under the wrong
    name.
    """
    internal_comm, compilation_comm, on_first = mpi.internal_comm, mpi.compilation_comm, mpi.safe_noncollective

    @wraps(make_so)
    def make_by_node(compiler: Any, code: str, extension: str, comm: MPI.Comm) -> Path:
        if comm.size == 1:
            return make_so(compiler, code, extension, comm)
        ranks = internal_comm(comm, compiler)
        node = compilation_comm(ranks, compiler)
        try:
            made = on_first(node, lambda: make_so(compiler, code, extension, MPI.COMM_SELF), root=0)
        except Exception as error:  # a caller who does without the kernel must do so on every node
            made = error
        if (failed := ranks.allreduce(ranks.rank if isinstance(made, Exception) else -1, op=MPI.MAX)) >= 0:
            raise ranks.bcast(made, root=failed)
        return made

    return make_by_node


def _remembering(sniff_compiler: Callable[..., Any]) -> Callable[..., Any]:
    """PyOP2 files each kernel under the compiler's name and version, and runs the compiler to learn them.

    So note them in the cache, for the nodes that have no compiler to ask.
    """
    folder, anonymous = Path(compilation.configuration["cache_dir"]), compilation.AnonymousCompiler
    note = folder / "compiler.json"

    def recall() -> dict[str, str] | None:
        with suppress(OSError, ValueError):
            return json.loads(note.read_text())
        return None

    def no_compiler(*arguments: object, **options: object) -> NoReturn:
        raise RuntimeError(
            f"A kernel is missing from {folder}, and this node has no C compiler. "
            "Run 'irgnm-hpc check CASE --warm' where there is one, with the same FIREDRAKE_CACHE_DIR and --set options."
        )

    @cache
    def identify(program: str) -> tuple[Any, bool]:
        """The compiler, and whether it is missing."""
        try:
            compiler = sniff_compiler(program, MPI.COMM_SELF)
        except OSError:
            compiler = partial(anonymous, version=None)
        if not isinstance(compiler, partial) or "version" not in compiler.keywords:
            return compiler, False
        if compiler.keywords["version"] is not None:
            found = {"family": compiler.func.__name__, "version": str(compiler.keywords["version"])}
            if found != recall():
                with suppress(OSError):
                    folder.mkdir(parents=True, exist_ok=True)
                    draft = folder / f"compiler.{os.urandom(8).hex()}.tmp"
                    draft.write_text(json.dumps(found))
                    draft.replace(note)
        elif compiler.func is anonymous and (known := recall()):
            return partial(getattr(compilation, known["family"]), version=Version(known["version"])), True
        return compiler, False

    @wraps(sniff_compiler)
    def sniff_once(exe: str, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        compiler, missing = comm.bcast(identify(exe) if comm.rank == 0 else None, root=0)
        if missing:  # on every rank, since the first of each node compiles
            compilation._run = no_compiler
        return compiler

    return sniff_once


def adapt(name: str, parameters: list[str], improved: Callable[[Any], Any]) -> bool:
    """Replace a function of PyOP2's compilation module, if it and what `improved` needs are as we know them."""
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        if list(inspect.signature(original := getattr(compilation, name)).parameters) == parameters:
            setattr(compilation, name, improved(original))
            return True
    return False


ADAPTED = {
    "make_so": adapt("make_so", ["compiler", "code", "extension", "comm"], _looking_by_node),
    "sniff_compiler": adapt("sniff_compiler", ["exe", "comm"], _remembering),
}
