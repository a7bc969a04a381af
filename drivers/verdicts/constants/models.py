"""Models of a few constants, each with its exact readings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import ds, dx, exp, grad, inner
from scipy import special

import irgnm_hpc as irgnm

IMAGES = np.arange(-20, 21)[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """`exact` takes the constants in the order of `truth`. The readings go by sensor, and then by time."""

    name: str
    mesh: Any
    residual: Callable[..., Any]
    dirichlet: dict[int, float]
    parameters: dict[str, irgnm.Parameter]
    truth: dict[str, float]
    exact: Callable[..., np.ndarray]
    sensors: np.ndarray
    times: np.ndarray | None = None
    options: dict[str, Any] = field(default_factory=dict)
    undetermined: tuple[str, ...] = ()


def _constants(rng: np.random.Generator, **truth: float) -> dict[str, Any]:
    """Logarithms, which are guessed to within a factor of about 2."""
    guesses = {name: irgnm.Parameter(kind="constant", prior=own + rng.normal(0, 0.7)) for name, own in truth.items()}
    return {"truth": truth, "parameters": guesses}


def _column(rng: np.random.Generator) -> tuple[float, float, np.ndarray, np.ndarray, dict[str, Any]]:
    """Its length and diffusivity, each reading's depth and time, and the parts of a setting."""
    length, diffusivity = 10 ** rng.uniform(-2, 1), 10 ** rng.uniform(-8, -4)
    count, duration = rng.integers(6, 10), rng.uniform(0.1, 0.4) * length**2 / diffusivity
    depths = length * (0.08 + 0.5 * (np.arange(count) + rng.uniform(0, 0.6, count)) / count)
    times = duration * np.linspace(0.05, 1, rng.integers(15, 60))
    sensors = np.column_stack([depths, np.full(count, length / 16)])
    parts = {"mesh": fd.RectangleMesh(8, 1, length, length / 8), "sensors": sensors, "times": times}
    return length, diffusivity, np.repeat(depths, len(times)), np.tile(times, count), parts


def _after_step(x: np.ndarray, spread: np.ndarray, length: float) -> np.ndarray:
    """The state is 1 at x = 0 from the start, and nothing crosses x = length. `spread` is diffusivity times time."""
    n, width = IMAGES[IMAGES >= 0, None], 2 * np.sqrt(spread)
    pairs = special.erfc((2 * n * length + x) / width) + special.erfc((2 * (n + 1) * length - x) / width)
    return np.sum((-1.0) ** n * pairs, axis=0)


def _heat(q: Any, u: Any, v: Any, u_t: Any, flux: Any) -> Any:
    return (exp(q.c) * u_t * v + exp(q.k) * inner(grad(u), grad(v))) * dx - flux * v * ds(1)


def warmed_column(rng: np.random.Generator) -> Setting:
    """Its unknown is the diffusivity itself, and no logarithm."""
    length, diffusivity, x, t, parts = _column(rng)
    return Setting(
        name="warmed column",
        residual=lambda q, u, v, u_t: (u_t * v + q.D * inner(grad(u), grad(v))) * dx,
        dirichlet={1: 10},
        parameters={"D": irgnm.Parameter(kind="constant", prior=diffusivity * np.exp(rng.normal(0, 1.5)))},
        truth={"D": diffusivity},
        exact=lambda D: 10 * _after_step(x, D * t, length),
        **parts,
    )


def ratio_only(rng: np.random.Generator) -> Setting:
    length, diffusivity, x, t, parts = _column(rng)
    return Setting(
        name="ratio only",
        residual=_heat,
        options={"flux": fd.Constant(0.0)},
        dirichlet={1: 10},
        exact=lambda k, c: 10 * _after_step(x, np.exp(k - c) * t, length),
        undetermined=("k", "c"),
        **_constants(rng, k=np.log(2e6 * diffusivity), c=np.log(2e6)),
        **parts,
    )


def heated_column(rng: np.random.Generator) -> Setting:
    length, diffusivity, x, t, parts = _column(rng)
    flux = 20 * 2e6 * diffusivity / length

    def exact(k: float, c: float) -> np.ndarray:
        width = 2 * np.sqrt(np.exp(k - c) * t)
        z = np.abs(x - 2 * length * IMAGES) / width
        return flux / np.exp(k) * width * np.sum(np.exp(-(z**2)) / np.sqrt(np.pi) - z * special.erfc(z), axis=0)

    return Setting(
        name="heated column",
        residual=_heat,
        options={"flux": fd.Constant(flux)},
        dirichlet={},
        exact=exact,
        **_constants(rng, k=np.log(2e6 * diffusivity), c=np.log(2e6)),
        **parts,
    )


def seepage(rng: np.random.Generator) -> Setting:
    """A known flow through zones in a row. In half of the problems no sensor lies in the last."""
    length, zones, hidden = 10 ** rng.uniform(0, 3), int(rng.integers(3, 5)), bool(rng.integers(2))
    mesh, edges = fd.RectangleMesh(2 * zones, 2, length, length / 2), np.linspace(0, length, zones + 1)
    cells, along = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)[0]
    zone = fd.Function(cells).interpolate(along).dat.data_ro // edges[1]
    marks = [fd.Function(cells) for _ in range(zones)]
    for number, mark in enumerate(marks):
        mark.dat.data_wo[:] = zone == number
    count, guess = rng.integers(40, 150), rng.uniform(-14, -6)
    x = edges[-1 - hidden] * (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count
    crossed, flow = np.clip(x[:, None] - edges[:-1], 0, edges[1]), 5 * np.exp(guess) / length
    truth = {f"K[{11 + number}]": guess + rng.normal(0, 0.5) for number in range(zones)}
    return Setting(
        name="seepage with an unseen zone" if hidden else "seepage",
        mesh=fd.RelabeledMesh(mesh, marks, list(range(11, 11 + zones))),
        residual=lambda q, u, v, flow: exp(q.K) * inner(grad(u), grad(v)) * dx - flow * v * ds(2),
        options={"flow": fd.Constant(flow)},
        dirichlet={1: 0},
        parameters={"K": irgnm.Parameter(kind="zones", prior=guess)},
        truth=truth,
        exact=lambda *K: flow * crossed @ np.exp(-np.array(K)),
        sensors=np.column_stack([x, rng.uniform(0, length / 2, count)]),
        undetermined=tuple(truth)[zones - hidden :],
    )


def fin(rng: np.random.Generator) -> Setting:
    """A plate that is heated along one edge, and loses heat through its faces."""
    length, k = 10 ** rng.uniform(-2, 0), 10 ** rng.uniform(0, 2.5)
    sensors, flux = length * rng.uniform(0.02, 0.98, (rng.integers(50, 250), 2)), 100 * k / length

    def exact(k: float, h: float) -> np.ndarray:
        m = np.exp((h - k) / 2)
        return flux / (np.exp(k) * m) * np.cosh(m * (length - sensors[:, 0])) / np.sinh(m * length)

    return Setting(
        name="fin",
        mesh=fd.SquareMesh(3, 3, length),
        residual=lambda q, u, v, flux: (exp(q.k) * inner(grad(u), grad(v)) + exp(q.h) * u * v) * dx - flux * v * ds(1),
        options={"flux": fd.Constant(flux)},
        dirichlet={},
        exact=exact,
        sensors=sensors,
        **_constants(rng, k=np.log(k), h=np.log(k * (rng.uniform(1.5, 6) / length) ** 2)),
    )


MODELS = (warmed_column, ratio_only, heated_column, seepage, fin)
