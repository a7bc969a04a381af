"""The simulated problems of the benchmarks."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from .timing import Bench, timed

BUMPS = "1.5 * exp(-((x - 0.7)^2 + (y - 0.65)^2) / 0.02) - 1.5 * exp(-((x - 0.28)^2 + (y - 0.3)^2) / 0.012)"
SQUARES = "log(10) * ((0.625 < x < 0.875) * (0.625 < y < 0.875) - (0.125 < x < 0.375) * (0.125 < y < 0.375))"
DIFFUSION = 'name = "diffusion"\nsource = 10'


def _text(model: str, mesh: str, truth: str) -> str:
    tables = f"[model]\n{model}\n[boundary]\ndirichlet = {{ all = 0 }}\n[mesh]\n{mesh}\n"
    return f'{tables}[truth]\nparameter = "{truth}"\n'


def _scattered(count: int, low: list[float], high: list[float]) -> np.ndarray:
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def poisson(bench: Bench, sigma: str) -> Path:
    """The Aristoff-Bangerth benchmark. The noise is scaled to a norm of exactly 13 sigma, as 169 readings expect."""
    case, data, exact = (bench.folder / name for name in (f"poisson-{sigma}.toml", f"poisson-{sigma}.csv", "exact.txt"))
    if not exact.exists():
        lines = timed([sys.executable, Path(__file__).with_name("poisson_values.py")]).output.splitlines()
        exact.write_text("".join(line.removeprefix("value ") + "\n" for line in lines if line.startswith("value ")))
    table, noise = np.loadtxt(exact), np.random.default_rng(0).standard_normal(169)
    table[:, 2] += float(sigma) * noise / np.sqrt(np.mean(noise**2))
    np.savetxt(data, np.c_[table, np.full(169, float(sigma))], delimiter=",", header="x,y,value,sigma", comments="")
    case.write_text(f'{_text(DIFFUSION, "square = 8", SQUARES)}[data]\nfile = "{data.name}"\n')
    return case


def bumps(bench: Bench, readings: int = 100, sigma: float = 1e-3) -> Path:
    """Two smooth inclusions."""
    points = _scattered(readings, [0.05] * 2, [0.95] * 2)
    return bench.simulated(f"bumps-{readings}-{sigma:g}", _text(DIFFUSION, "square = 8", BUMPS), points, sigma)


def heating(bench: Bench, times: int = 4) -> Path:
    """A plate under a source that is switched on, with 40 sensors that are read at equal intervals."""
    text = f"{_text(DIFFUSION, 'square = 8', BUMPS)}[time]\ninitial = 0\n"
    readings = [
        [*point, t] for t in np.linspace(0, 0.1, times + 1)[1:] for point in _scattered(40, [0.05] * 2, [0.95] * 2)
    ]
    return bench.simulated(f"heating-{times}", text, readings, 1e-3, "xyt")


def modes(bench: Bench, count: int) -> Path:
    """The heated plate at 20 times, with a conductivity whose logarithm is a sum of cosines with unknown weights."""
    waves = " + ".join(
        f"q.c{i} * cos(Constant({i // 5}) * pi * x) * cos(Constant({i % 5}) * pi * y)" for i in range(count)
    )
    (bench.folder / f"modes_{count}.py").write_text(
        "from firedrake import *\n\n\ndef residual(q, u, v, u_t):\n"
        "    x, y = SpatialCoordinate(v.ufl_function_space().mesh())\n"
        f"    return (u_t * v + exp({waves}) * inner(grad(u), grad(v)) - 10 * v) * dx\n"
    )
    text = f'[model]\nfile = "modes_{count}.py"\n[boundary]\ndirichlet = {{ all = 0 }}\n'
    text += "[mesh]\nsquare = 8\n[time]\ninitial = 0\n"
    weights = 0.4 * np.random.default_rng(1).standard_normal(count) / count**0.5
    text += "".join(f'[parameters.c{i}]\nkind = "constant"\ntruth = {own:.4f}\n' for i, own in enumerate(weights))
    readings = [[*point, t] for t in np.linspace(0.005, 0.1, 20) for point in _scattered(30, [0.1] * 2, [0.9] * 2)]
    return bench.simulated(f"modes-{count}", text, readings, 1e-3, "xyt")


def cubic(bench: Bench) -> Path:
    """-lap u + 20 u^3 = q."""
    text = _text('name = "source"\ncubic = 20', "square = 8", f"100 * ({BUMPS})")
    return bench.simulated("cubic", text, _scattered(150, [0.05] * 2, [0.95] * 2), 3e-4)


def solid(bench: Bench, name: str, gmsh_python: list[Any]) -> Path:
    """On tetrahedra from Gmsh: a conductivity in the `block`, or an absorption in the `drum`."""
    if not (mesh := bench.folder / f"{name}.msh").exists():
        timed([*gmsh_python, Path(__file__).with_name("gmsh_solids.py"), name, mesh])
    bumps = (
        "exp(-((x - 0.35)^2 + (y - 0.4)^2 + (z - 0.35)^2) / 0.03)"
        " - exp(-((x - 0.65)^2 + (y - 0.6)^2 + (z - 0.55)^2) / 0.02)"
    )
    if name == "block":
        text = _text(DIFFUSION, 'file = "block.msh"', f"1.5 * ({bumps})")
        return bench.simulated(name, text, _scattered(200, [0.1] * 3, [0.9, 0.9, 0.7]), 3e-4)
    text = _text('name = "reaction"\nsource = 10', 'file = "drum.msh"', f"3 + 2 * ({bumps})")
    points = _scattered(150, [0.17, 0.17, 0.1], [0.83, 0.83, 0.9])
    return bench.simulated(name, f"{text}[parameter]\nprior = 3\n", points, 2e-4)


def inclusion(bench: Bench, sigma: float, readings: int = 60, reach: float = 0.6) -> Path:
    """A resistive inclusion in a cube, with sensors around it up to `reach` along each axis."""
    truth = "-1.5 * exp(-((x - 0.3)^2 + (y - 0.35)^2 + (z - 0.4)^2) / 0.02)"
    text = _text(DIFFUSION, "cube = 4", truth)
    return bench.simulated(f"inclusion-{sigma:g}", text, _scattered(readings, [0.1] * 3, [reach] * 3), sigma)
