"""Against hIPPYlib on the Poisson benchmark."""

import json
import statistics
import tempfile
from pathlib import Path

from .cases import poisson
from .timing import Bench, profile, table, timed

FAIR_MESHES = {"1e-2": 16, "1e-3": 24, "1e-4": 64}  # the coarsest tried whose answer holds up
REPEATS = {"1e-2": 5, "1e-3": 5, "1e-4": 3}  # short runs scatter more
PACKAGES = ["python3-dolfin", "python3-venv", "python3-matplotlib", "python3-scipy"]
# The peer brings Debian's PETSc and Python, which must not meet ours.
APART = ["env", "-u", "PYTHONPATH", "-u", "PETSC_DIR", "-u", "SLEPC_DIR", "-u", "PYTHONHOME"]


def install(folder: Path) -> Path:
    """hIPPYlib 3.2.0 on Debian's FEniCS. Installing that needs root."""
    python = folder / "bin" / "python"
    if not (folder / "ready").exists():
        if timed([*APART, "/usr/bin/python3", "-c", "import dolfin, ensurepip, matplotlib, scipy"], (0, 1)).output:
            timed(["apt-get", "update"])
            timed(["apt-get", "install", "-y", "--no-install-recommends", *PACKAGES], DEBIAN_FRONTEND="noninteractive")
        timed([*APART, "/usr/bin/python3", "-m", "venv", "--system-site-packages", folder])
        timed([*APART, python, "-m", "pip", "install", "--no-deps", "hippylib==3.2.0"])
        (folder / "ready").touch()
    return python


def compare(bench: Bench) -> str:
    python, rows = install(bench.folder / "peer"), []
    with tempfile.TemporaryDirectory() as empty:
        caches = {"FIREDRAKE_CACHE_DIR": f"{empty}/ours", "DIJITSO_CACHE_DIR": f"{empty}/theirs"}
        for sigma, cells in FAIR_MESHES.items():
            case = poisson(bench, sigma)
            theirs = [*APART, python, Path(__file__).with_name("hippylib_poisson.py"), case.with_suffix(".csv"), cells]
            if not rows:
                cold = bench.solve(case, **caches)[0].seconds, timed(theirs, **caches).seconds
            pairs = [(bench.solve(case, **caches), timed(theirs, **caches)) for _ in range(REPEATS[sigma])]
            ours = statistics.median(run.seconds for (run, _), _ in pairs)
            peer = statistics.median(run.seconds for _, run in pairs)
            ratios = [theirs.seconds / run.seconds for (run, _), theirs in pairs]
            (run, summary), peer_run = sorted(pairs, key=lambda pair: pair[0][0].seconds)[len(pairs) // 2]
            found = json.loads(next(line for line in peer_run.output.splitlines() if line.startswith("{")))
            rows.append([
                sigma, f"{ours:.1f}", f"{peer:.1f}", f"**{peer / ours:.2f}**",
                f"{min(ratios):.1f} to {max(ratios):.1f}",
                f"{summary['state_dofs']:,} / {found['state_dofs']:,}",
                f"{summary['relative_error']:.3f} / {found['relative_error']:.3f}",
                f"{bench.true_misfit(case):.2f}", f"{run.megabytes:.0f}",
            ])  # fmt: skip
    header = ["sigma", "ours, s", "hIPPYlib, s", "ratio", "of single pairs", "unknowns, ours / theirs"]
    header += ["error, ours / theirs", "our misfit on 256x256, in delta", "our MB"]
    return (
        table(header, rows)
        + f"\nWith empty compiler caches, the first row takes {cold[0]:.1f} s and {cold[1]:.1f} s.\n"
        + f"The last row's time by phase: {profile(summary, run.seconds)}.\n"
    )
