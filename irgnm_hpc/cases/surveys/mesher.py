"""Gmsh runs in a process of its own: its library brings another PETSc, and may crash on a poor geometry."""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

# The package is the parent's own, and with -P nothing is imported from the working directory.
_PROGRAM = f"""
import sys
sys.path.insert(0, sys.argv.pop())
import irgnm_hpc
del sys.path[0]
from {__package__}.meshing import main
main()
"""
_POLL_SECONDS = 0.05


def run_mesher(ground: object, path: Path, finish: str, stop_for: Callable[[], str | None]) -> str:
    """Why it failed, or nothing. The process does not outlive this call, nor this process, whose pipe it watches."""
    command = [sys.executable, "-P", "-c", _PROGRAM, str(path), finish, str(Path(__file__).parents[3])]
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=log)
        assert process.stdin is not None
        try:
            with suppress(BrokenPipeError):  # it has failed already, and the log says why
                pickle.dump(ground, process.stdin)
                process.stdin.flush()
            while process.returncode is None:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
                if cause := stop_for():
                    raise InterruptedError(f"{cause} stopped the meshing. Nothing was written; run it again.")
        finally:
            process.kill()
            process.communicate()
        log.seek(0)
        said = log.read().decode(errors="replace").strip().splitlines() or [f"status {process.returncode}"]
    return said[-1] if process.returncode else ""
