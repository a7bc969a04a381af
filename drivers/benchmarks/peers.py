"""Against hIPPYlib, scikit-fem and pyGIMLi."""

import json
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

from . import cases
from .timing import Bench, Timed, profile, table, timed

FAIR_MESHES = {"1e-2": 16, "1e-3": 24, "1e-4": 64}  # the coarsest tried whose answer holds up
FAIR_CUBE = 8
FAIR_HEATING = [16, 12]  # cells along a side, and time steps
REPEATS = 3
PACKAGES = ["python3-dolfin", "python3-venv", "python3-matplotlib", "python3-scipy"]
# The peers bring their own PETSc, Python and compilers, which must not meet ours.
OURS = ("PYTHONPATH", "PYTHONHOME", "PETSC_DIR", "SLEPC_DIR", "OMPI_CC", "OMPI_CXX", "OMPI_FC")
APART = ["env", *(f"--unset={name}" for name in OURS), "PATH=/usr/local/bin:/usr/bin:/bin"]
HERE = Path(__file__).parent


def apt_install(*packages: str) -> None:
    timed(["apt-get", "update"])
    timed(["apt-get", "install", "-y", "--no-install-recommends", *packages], DEBIAN_FRONTEND="noninteractive")


def _environment(folder: Path, maker: list[str], packages: list[str]) -> list[Any]:
    """The words that start its Python."""
    python = [*APART, folder / "bin" / "python"]
    if not (folder / "ready").exists():
        timed([*APART, *maker, folder])
        timed([*python, "-m", "pip", "install", *packages])
        (folder / "ready").touch()
    return python


def hippylib(bench: Bench) -> list[Any]:
    """hIPPYlib 3.2.0 on Debian's FEniCS. Installing that needs root."""
    if timed([*APART, "/usr/bin/python3", "-c", "import dolfin, ensurepip, matplotlib, scipy"], (0, 1)).output:
        apt_install(*PACKAGES)
    maker = ["/usr/bin/python3", "-m", "venv", "--system-site-packages"]
    return [*_environment(bench.folder / "peer", maker, ["--no-deps", "hippylib==3.2.0"]), HERE / "hippylib_poisson.py"]


def tools(bench: Bench) -> list[Any]:
    """A Python with scikit-fem, pyGIMLi and Gmsh."""
    packages = ["scikit-fem", "pygimli==1.6.1", "gmsh"]
    return _environment(bench.folder / "tools", [sys.executable, "-m", "venv"], packages)


def json_in(run: Timed) -> dict[str, Any]:
    return json.loads(next(line for line in run.output.splitlines() if line.startswith("{")))


def _median(runs: list[Timed]) -> float:
    return statistics.median(run.seconds for run in runs)


def compare(bench: Bench) -> str:
    peer, rows = hippylib(bench), []
    with tempfile.TemporaryDirectory() as empty:
        caches = {"FIREDRAKE_CACHE_DIR": f"{empty}/ours", "DIJITSO_CACHE_DIR": f"{empty}/theirs"}
        for sigma, cells in FAIR_MESHES.items():
            case = cases.poisson(bench, sigma)
            theirs = [*peer, case.with_suffix(".csv"), cells]
            if not rows:
                cold = bench.solve(case, report=True, **caches)[0].seconds, timed(theirs, **caches).seconds
            pairs = [(bench.solve(case, report=True, **caches), timed(theirs, **caches)) for _ in range(REPEATS)]
            ours, other = _median([run for (run, _), _ in pairs]), _median([run for _, run in pairs])
            ratios = [theirs.seconds / run.seconds for (run, _), theirs in pairs]
            (run, summary), peer_run = sorted(pairs, key=lambda pair: pair[0][0].seconds)[len(pairs) // 2]
            found = json_in(peer_run)
            rows.append([
                sigma, f"{ours:.1f}", f"{other:.1f}", f"**{other / ours:.2f}**",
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


def script(bench: Bench) -> str:
    case = cases.poisson(bench, "1e-4")
    theirs = [*tools(bench), HERE / "skfem_poisson.py", case.with_suffix(".csv"), FAIR_MESHES["1e-4"]]
    bench.solve(case, report=True)
    rounds = [(bench.solve(case)[0], bench.solve(case, report=True)[0], timed(theirs)) for _ in range(3)]
    bare, ours, other = map(_median, map(list, zip(*rounds, strict=True)))
    return (
        f"At sigma = 1e-4 it takes {other:.1f} s, and we take {ours:.1f} s: a ratio of **{other / ours:.2f}**. "
        f"Our report is {ours - bare:.1f} s of that.\n"
    )


def cube(bench: Bench) -> str:
    return _one_pair(bench, cases.inclusion(bench, 1e-3), hippylib(bench), [2], [FAIR_CUBE])


def heating(bench: Bench) -> str:
    peer = [*hippylib(bench)[:-1], HERE / "hippylib_heating.py"]
    return _one_pair(bench, cases.heating(bench), peer, [2, 4], FAIR_HEATING)


def _one_pair(bench: Bench, case: Path, peer: list[Any], tiny: list[int], fair: list[int]) -> str:
    """The peer compiles its forms at the `tiny` size, and is timed at the `fair` one."""
    peer, answer = [*peer, case.with_suffix(".csv")], bench.folder / "answer.npy"
    timed([*peer, *tiny, answer], FEW_ITERATIONS=1)
    bench.solve(case, report=True)
    theirs, (run, summary) = timed([*peer, *fair, answer]), bench.solve(case, report=True)
    found = json_in(theirs)
    row = [
        f"{run.seconds:.1f}", f"{theirs.seconds:.0f}", f"**{theirs.seconds / run.seconds:.0f}**",
        f"{summary['state_dofs']:,} / {found['state_dofs']:,}",
        f"{summary['relative_error']:.3f} / {found['relative_error']:.3f}",
        f"{bench.true_misfit(case):.2f} / {bench.true_misfit(case, answer):.2f}",
    ]  # fmt: skip
    header = ["ours, s", "hIPPYlib, s", "ratio", "unknowns, ours / theirs", "error", "true misfit, in delta"]
    return table(header, [row]) + f"\nOur time by phase: {profile(summary, run.seconds)}.\n"
