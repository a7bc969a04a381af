"""Make the stored files again.

./run python tests/results/remake.py starters [MODEL...]   the data and meshes of `irgnm-hpc new`
./run python tests/results/remake.py fixture               the results folder of the current format
"""

import itertools
import os
import shutil
import sys
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

from irgnm_hpc.cases.starter import STARTERS, starter_names
from irgnm_hpc.cli import main
from irgnm_hpc.results.folder import CASE, FORMAT, PARAVIEW, PIECES

ELECTRODES = 8
SIGMA = {"diffusion": 3e-4, "source": 2e-3, "reaction": 1e-3, "robin": 1e-2, "elasticity": 3e-4, "electrodes": 5e-4}
SIGMA |= {"pumping": 2e-3, "tracer": 5e-3, "lame": 1e-3}


def disc():
    """A unit disc in Gmsh's format 2.2. Each electrode covers two of the 32 boundary edges."""
    rings = [np.exp(2j * np.pi * np.arange(8 * ring) / (8 * ring)) * ring / 4 for ring in (4, 3, 2, 1)]
    points = np.concatenate([*rings, [0]])
    cells = Delaunay(np.column_stack([points.real, points.imag])).simplices + 1
    elements = [f"1 2 {i // 4 + 1} 1 {i + 1} {i + 2}" for i in range(4 * ELECTRODES) if i % 4 < 2]
    elements += [f"2 2 100 1 {a} {b} {c}" for a, b, c in cells]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
    lines += [f"{i} {z.real:.9f} {z.imag:.9f} 0" for i, z in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", len(elements), *(f"{i} {text}" for i, text in enumerate(elements, 1))]
    return "\n".join(map(str, [*lines, "$EndElements", ""]))


def sensors(model):
    grid = [round(i / 10, 1) for i in range(1, 10)]
    if model == "electrodes":
        pairs = [(i + 1, (i + 1) % ELECTRODES + 1) for i in range(ELECTRODES)]
        return "a,b,m,n,current", [(*ab, *mn, 1) for ab in pairs for mn in pairs if not set(ab) & set(mn)]
    if model == "elasticity":
        return "x,y,component", itertools.product(grid[::2], grid[::2], (0, 1))
    if model == "lame":
        return "x,y,component,experiment", itertools.product(grid[::2], grid[::2], (0, 1), range(3))
    if model == "pumping":
        wells = itertools.product((0.15, 0.4, 0.6, 0.85), (0.25, 0.5, 0.75))
        return "t,experiment,x,y", [(t, e, *at) for at in wells for e in (0, 1) for t in (0.025, 0.05, 0.1, 0.15, 0.3)]
    if model == "tracer":
        return "x,y,t", itertools.product((0.5, 0.75), (0.2, 0.35, 0.5, 0.65), (0.1, 0.2, 0.3, 0.4, 0.5))
    if model == "robin":
        return "x,y", itertools.product(grid, (0.05, 0.15, 0.3))
    return "x,y", itertools.product(grid, grid)


def starters(*models):
    for model in models or starter_names():
        folder = STARTERS / model
        if model == "electrodes":
            (folder / "disc.msh").write_text(disc())
        header, rows = sensors(model)
        lines = [f"{header},sigma", *(",".join(map(str, (*row, SIGMA[model]))) for row in rows)]
        (folder / "data.csv").write_text("\n".join(lines) + "\n")
        assert main(["simulate", str(folder / "case.toml"), "--out", str(folder / "data.csv")]) == 0


def short_survey():
    """Dipole-dipole readings on eight electrodes, whose apparent resistivity falls with the depth."""
    rows = [
        f"{i + 1} {i} {i + 1 + n} {i + 2 + n} {120 / (1 + 0.3 * n):.1f}" for n in range(1, 6) for i in range(1, 7 - n)
    ]
    return "\n".join(["8", "# x z", *(f"{x} 0" for x in range(8)), str(len(rows)), "# a b m n rhoa", *rows, ""])


def fixture():
    """Runs that their step limits stopped, with their inputs and what `sample` gave for them."""
    from irgnm_hpc import load

    folder = Path(__file__).absolute().with_name(f"format-{FORMAT}")
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(STARTERS / "diffusion", folder)
    os.chdir(folder)
    os.environ.pop("SLURM_JOB_ID", None)
    Path("line.dat").write_text(short_survey())
    for command, source, out, steps, samples in [
        ("solve", "case.toml", "stopped", 3, "samples.csv"),
        ("survey", "line.dat", "survey", 1, "survey-samples.csv"),
    ]:
        assert (
            main([command, source, "--out", out, f"--set=method.max_steps={steps}", "--set=output.report=false"]) == 3
        )
        shutil.rmtree(Path(out, PIECES))
        Path(out, PARAVIEW).unlink()
        case = Path(out, CASE)
        case.write_text(case.read_text().replace(str(folder), ".."))
        points = np.random.default_rng(0).random((12, 2)) * ((1, 1) if command == "solve" else (7, -2))
        table = np.column_stack([points, load(out).sample(points)])
        np.savetxt(samples, table, delimiter=",", header="x,y,parameter", comments="")
    assert not [path for path in folder.rglob("*") if path.is_file() and bytes(folder) in path.read_bytes()]


if __name__ == "__main__":
    {"starters": starters, "fixture": fixture}[sys.argv[1]](*sys.argv[2:])
