"""Where Firedrake keeps its compiled kernels, and how a node without a compiler can use them."""

from __future__ import annotations

import json
import os
import sys
import tempfile
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn


def can_write(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def private_scratch() -> Path:
    """The cache holds code that will be run, so a folder that another user made will not do."""
    folder = Path(tempfile.gettempdir(), f"irgnm-hpc-cache-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder if folder.lstat().st_uid == os.getuid() else Path(tempfile.mkdtemp(prefix=folder.name))


def choose_folder() -> None:
    """Firedrake's own choice, unless it cannot be written. Call this before Firedrake is imported."""
    if chosen := os.environ.get("FIREDRAKE_CACHE_DIR"):
        folder = Path(chosen).absolute()
        if not can_write(folder):
            print(f"irgnm-hpc: cannot write to FIREDRAKE_CACHE_DIR, {folder}. Choose another folder.", file=sys.stderr)
            raise SystemExit(2)
    else:
        os.environ.pop("FIREDRAKE_CACHE_DIR", None)  # Firedrake would take an empty name for the working directory
        folder = Path(sys.prefix if os.access(sys.prefix, os.W_OK) else os.path.expanduser("~"), ".cache").absolute()
        if not can_write(folder):
            folder = private_scratch()
        elif can_write(Path(os.environ.get("XDG_CACHE_HOME") or folder).absolute()):
            return
    # loopy and matplotlib follow only XDG_CACHE_HOME, which may be set to find a read-only stack.
    os.environ["FIREDRAKE_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = str(folder)


def remember_compiler(compilation: ModuleType) -> None:
    """PyOP2 files each kernel under the compiler's name and version, and runs the compiler to learn them.

    So note them in the cache, for the nodes that have no compiler to ask.
    """
    from mpi4py import MPI
    from packaging.version import Version

    ask = compilation.sniff_compiler
    folder = Path(compilation.configuration["cache_dir"])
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
        """The compiler, and whether it is missing and only remembered."""
        try:
            compiler = ask(program, MPI.COMM_SELF)
        except OSError:
            compiler = partial(compilation.AnonymousCompiler, version=None)
        if compiler.keywords["version"] is not None:
            found = {"family": compiler.func.__name__, "version": str(compiler.keywords["version"])}
            if found != recall():
                with suppress(OSError):
                    folder.mkdir(parents=True, exist_ok=True)
                    draft = folder / f"compiler.{os.urandom(8).hex()}.tmp"
                    draft.write_text(json.dumps(found))
                    draft.replace(note)
        elif compiler.func is compilation.AnonymousCompiler and (known := recall()):
            return partial(getattr(compilation, known["family"]), version=Version(known["version"])), True
        return compiler, False

    def sniff_compiler(exe: str, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        compiler, missing = comm.bcast(identify(exe) if comm.rank == 0 else None, root=0)
        if missing:  # on every rank, since the first of each node compiles
            compilation._run = no_compiler  # type: ignore[attr-defined]
        return compiler

    compilation.sniff_compiler = sniff_compiler  # type: ignore[attr-defined]
