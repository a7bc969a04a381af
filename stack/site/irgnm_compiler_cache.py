"""Where Firedrake keeps its compiled kernels."""

from __future__ import annotations

import os
import sys
import tempfile
from pathlib import Path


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
