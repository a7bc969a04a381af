"""Loaded by every Python under ./run. Takes irgnm_hpc from this checkout, and sets up Open MPI and the kernel cache."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

CHECKOUT = os.path.abspath(os.path.join(__file__, "..", "..", ".."))
LAUNCHED_BY = ("OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "PMI_RANK", "SLURM_STEP_ID")
CHOSEN_BY_USER = ("OMPI_MCA_pml", "OMPI_MCA_mtl", "OMPI_MCA_btl", "OMPI_MCA_ess_singleton_isolated")


def has_stamp(name: str) -> bool:
    return os.path.exists(os.path.join(os.environ.get("VIRTUAL_ENV", ""), ".irgnm-hpc", name))


def quick_start_settings(environment: dict[str, str]) -> dict[str, str]:
    """Open MPI's settings for a job that is known to lie on one machine, and none for any other."""
    if any(name in environment for name in CHOSEN_BY_USER):
        return {}
    launched = any(name in environment for name in LAUNCHED_BY)
    ranks = environment.get("OMPI_COMM_WORLD_SIZE")
    if launched and not (ranks and ranks == environment.get("OMPI_COMM_WORLD_LOCAL_SIZE")):
        return {}
    no_network_search = {"OMPI_MCA_pml": "ob1"}
    if has_stamp("conda"):
        # Open MPI 5 searches for a second even so, and a lone process would leave its shared memory behind.
        # UCX is linked in, and takes half a second to hook into mmap.
        return no_network_search | {"OMPI_MCA_btl": "self,sm" if launched else "self", "UCX_MEM_EVENTS": "no"}
    if launched:
        return no_network_search
    # A lone process needs no daemon. Without one, though, all such processes would share a session folder, and the
    # first to end would delete it under the others' MPI-IO.
    scratch = environment.get("TMPDIR", "")
    if not os.access(scratch, os.W_OK):
        scratch = "/tmp"
    session = os.path.join(os.path.abspath(scratch), f"ompi.{os.urandom(8).hex()}")
    return no_network_search | {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_orte_top_session_dir": session}


def adapted_on_import(spec: ModuleSpec | None) -> ModuleSpec | None:
    """A script may compile kernels before it imports the package, and they need its changes to the cache too."""
    if spec and spec.loader:
        execute = spec.loader.exec_module

        def execute_and_adapt(module: ModuleType) -> None:
            execute(module)
            with suppress(Exception):  # with another Firedrake, the package says what is wrong once it is imported
                import irgnm_hpc.internals  # noqa: F401

        spec.loader.exec_module = execute_and_adapt  # type: ignore[method-assign]
    return spec


class ImportHook:
    # A user's own Firedrake comes with an MPI that its site has tuned.
    mpi_is_settled = has_stamp("host")

    @classmethod
    def find_spec(cls, name: str, path: list[str] | None = None, target: object = None) -> ModuleSpec | None:
        if name == "irgnm_hpc":  # whatever the working directory holds
            return PathFinder.find_spec(name, [CHECKOUT])
        if name == "firedrake":
            from irgnm_compiler_cache import choose_folder

            choose_folder()
            return adapted_on_import(PathFinder.find_spec(name, path))
        if name in ("mpi4py.MPI", "petsc4py", "h5py") and not cls.mpi_is_settled:
            cls.mpi_is_settled = True
            # Only now, and not in os.environ: jobs that this process submits must not inherit these.
            for variable, value in quick_start_settings(dict(os.environ)).items():
                os.putenv(variable, value)
        return None


def run_hidden_sitecustomize() -> None:
    """Clusters' module systems rely on a file of this name too."""
    spec = PathFinder.find_spec("sitecustomize", [path for path in sys.path if not path.endswith("/stack/site")])
    if spec and spec.loader:
        from importlib.util import module_from_spec

        spec.loader.exec_module(module_from_spec(spec))


sys.meta_path.insert(0, ImportHook)
run_hidden_sitecustomize()
