"""The simulated problems of the benchmarks."""

from pathlib import Path

import numpy as np

from .timing import Bench

BUMPS = "1.5 * exp(-((x - 0.7)^2 + (y - 0.65)^2) / 0.02) - 1.5 * exp(-((x - 0.28)^2 + (y - 0.3)^2) / 0.012)"


def _text(model: str, mesh: str, truth: str) -> str:
    return f'[model]\n{model}\n[boundary]\ndirichlet = {{ all = 0 }}\n[mesh]\n{mesh}\n[truth]\nparameter = "{truth}"\n'


def _scattered(count: int, low: list[float], high: list[float]) -> np.ndarray:
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def diffusion(bench: Bench, readings: int, sigma: float) -> Path:
    text = _text('name = "diffusion"\nsource = 10', "square = 8", BUMPS)
    return bench.simulated(f"diffusion-{readings}", text, _scattered(readings, [0.02] * 2, [0.98] * 2), sigma)


def cubic(bench: Bench) -> Path:
    """-lap u + 20 u^3 = q."""
    text = _text('name = "source"\ncubic = 20', "square = 8", f"100 * ({BUMPS})")
    return bench.simulated("cubic", text, _scattered(150, [0.05] * 2, [0.95] * 2), 3e-4)


def inclusion(bench: Bench, sigma: float, readings: int = 60, reach: float = 0.6) -> Path:
    """A resistive inclusion in a cube, with sensors around it up to `reach` along each axis."""
    truth = "-1.5 * exp(-((x - 0.3)^2 + (y - 0.35)^2 + (z - 0.4)^2) / 0.02)"
    text = _text('name = "diffusion"\nsource = 10', "cube = 4", truth)
    return bench.simulated(f"inclusion-{sigma:g}", text, _scattered(readings, [0.1] * 3, [reach] * 3), sigma)
