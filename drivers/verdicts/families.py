"""The kinds of model, each with the magnitudes that it has in SI units.

Every residual takes the same options: a positive `known` field, a `load` in the domain, a `flux` through the top, and
the model's own numbers `c`. Tags 1 to 4 are the left, the right, the bottom and the top.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from firedrake import as_vector, div, dot, ds, dx, exp, grad, inner, sym

LOADS = ("uniform", "broad", "well", "patch", "flux", "value")
EMISSION = 0.9 * 5.67e-8


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def conduction(conductivity, u, v, load, flux):
    return conductivity * inner(grad(u), grad(v)) * dx - load * v * dx - flux * v * ds(4)


def diffusion(q, u, v, known, load, flux, c):
    return conduction(known * exp(q), u, v, load, flux)


def unlogged(q, u, v, known, load, flux, c):
    return conduction(known * q, u, v, load, flux)


def reaction(q, u, v, known, load, flux, c):
    return conduction(c[0] * known, u, v, load, flux) + exp(q) * u * v * dx


def source(q, u, v, known, load, flux, c):
    return conduction(c[0] * known, u, v, load + q, flux)


def robin(q, u, v, known, load, flux, c):
    return conduction(c[0] * known, u, v, load, flux) - c[1] * v * ds(1) + exp(q) * (u - c[2]) * v * ds(2)


def advection(q, u, v, known, load, flux, c):
    return conduction(known * exp(q), u, v, load, flux) + dot(as_vector([c[0], c[1]]), grad(u)) * v * dx


def aquifer(q, u, v, known, load, flux, c):
    return conduction(known * exp(q) * u, u, v, load, flux)


def kelvin(q, u, v, known, load, flux, c):
    return conduction(known * exp(q) * (300 / u) ** 1.3, u, v, load, flux)


def radiation(q, u, v, known, load, flux, c):
    return conduction(known * exp(q), u, v, load, flux) - c[0] * v * ds(1) + EMISSION * (u**4 - c[1] ** 4) * v * ds(2)


def elasticity(q, u, v, known, load, flux, c):
    energy = 2 * inner(sym(grad(u)), sym(grad(v))) + c[0] * div(u) * div(v)
    return known * exp(q) * energy * dx + load * v[1] * dx + flux * v[1] * ds(4)


def electrodes(q, u, v, known, load, flux, c):
    return known * exp(q) * inner(grad(u), grad(v)) * dx


@dataclass(frozen=True)
class Scales:
    magnitude: float  # of the unknown coefficient
    conductivity: float  # the factor on the second derivatives
    swing: float  # how much the state varies
    level: float = 0.0  # around what it varies
    dirichlet: dict[int, Any] = field(default_factory=dict)
    numbers: tuple[float, ...] = (0.0,)


def conductor(rng: np.random.Generator, length: float) -> Scales:
    """Unit numbers, groundwater heads, temperatures, pore pressures or concentrations."""
    settings = [
        (1, 1, 1, 0),
        (1e-6, 1e-2, 3, 50),
        (0.05, 400, 20, 293),
        (1e-13, 1e-9, 1e5, 1e6),
        (1e-10, 1e-5, 1e-3, 0),
    ]
    low, high, swing, level = settings[rng.integers(len(settings))]
    conductivity = log_uniform(rng, low, high)
    return Scales(conductivity, conductivity, swing, level, {1: level + swing, 2: level})


def reacting(rng: np.random.Generator, length: float) -> Scales:
    rate, swing = log_uniform(rng, 1e-6, 1e2), log_uniform(rng, 1e-6, 1e2)
    diffusivity = rate * length**2 / rng.uniform(4, 30)
    return Scales(rate, diffusivity, swing, 0.0, {1: swing, 2: swing / 2}, (diffusivity,))


def heated(rng: np.random.Generator, length: float) -> Scales:
    own = conductor(rng, length)
    strength = rng.uniform(5, 20) * own.conductivity * own.swing / length**2
    return Scales(strength, own.conductivity, own.swing, own.level, own.dirichlet, (own.conductivity,))


def cooled(rng: np.random.Generator, length: float) -> Scales:
    conductivity, swing, ambient = log_uniform(rng, 0.5, 400), rng.uniform(5, 40), rng.choice([0.0, 293.0])
    transfer = log_uniform(rng, 0.5, 5) * conductivity / length
    return Scales(transfer, conductivity, swing, ambient, {}, (conductivity, conductivity * swing / length, ambient))


def carried(rng: np.random.Generator, length: float) -> Scales:
    diffusivity, swing, angle = log_uniform(rng, 1e-8, 1), log_uniform(rng, 1e-6, 1e2), rng.uniform(0.2, 0.7)
    speed = rng.uniform(3, 20) * diffusivity / length
    return Scales(
        diffusivity, diffusivity, swing, 0.0, {1: swing, 3: swing}, (speed * np.cos(angle), speed * np.sin(angle))
    )


def unconfined(rng: np.random.Generator, length: float) -> Scales:
    conductivity, depth = log_uniform(rng, 1e-6, 1e-2), rng.uniform(8, 60)
    swing = depth * rng.uniform(0.1, 0.3)
    return Scales(conductivity, conductivity * depth, swing, depth, {1: depth + swing, 2: depth})


def semiconductor(rng: np.random.Generator, length: float) -> Scales:
    conductivity, swing, cold = log_uniform(rng, 30, 400), rng.uniform(10, 40), rng.uniform(250, 350)
    return Scales(conductivity, conductivity, swing, cold, {1: cold + swing, 2: cold})


def radiating(rng: np.random.Generator, length: float) -> Scales:
    hot, ambient = rng.uniform(450, 1000), rng.uniform(250, 320)
    heating, swing = EMISSION * (hot**4 - ambient**4), hot * rng.uniform(0.03, 0.15)
    conductivity = heating * length / swing
    return Scales(conductivity, conductivity, swing, hot, {}, (heating, ambient))


def stretched(rng: np.random.Generator, length: float) -> Scales:
    modulus, pull, poisson = log_uniform(rng, 1e3, 8e10), length * log_uniform(rng, 1e-5, 1e-2), rng.uniform(0.15, 0.4)
    return Scales(modulus, modulus, pull, 0.0, {1: (0.0, 0.0), 2: (pull, 0.0)}, (2 * poisson / (1 - 2 * poisson),))


def insulated(rng: np.random.Generator, length: float) -> Scales:
    conductivity = log_uniform(rng, 1e-4, 10)
    return Scales(conductivity, conductivity, log_uniform(rng, 1e-2, 10))


@dataclass(frozen=True)
class Family:
    name: str
    residual: Callable[..., Any]
    scales: Callable[[np.random.Generator, float], Scales]
    lengths: tuple[float, float] = (1e-3, 1e4)
    loads: tuple[str, ...] = LOADS
    logged: bool = True  # q is the coefficient's logarithm
    linear: bool = True
    boundary: int | None = None  # where q lives, if not in the domain
    components: int = 1
    experiments: int = 1
    dimension: int = 2


PLANE = (
    Family("diffusion", diffusion, conductor),
    Family("reaction", reaction, reacting),
    Family("source", source, heated, logged=False),
    Family("robin", robin, cooled, (1e-3, 10), LOADS[:-1], boundary=2),
    Family("elasticity", elasticity, stretched, loads=LOADS[:-1], components=2),
    Family("advection", advection, carried),
    Family("aquifer", aquifer, unconfined, (100, 1e4), linear=False),
    Family("kelvin", kelvin, semiconductor, (1e-3, 0.3), linear=False),
    Family("radiation", radiation, radiating, (1e-2, 1), LOADS[:-1], linear=False),
    Family("electrodes", electrodes, insulated, (0.1, 1e3), ("currents",)),
    Family("experiments", diffusion, conductor, loads=LOADS[1:], experiments=3),
    Family("unlogged", unlogged, conductor, logged=False),
)
SOLID = (
    Family("diffusion-3d", diffusion, conductor, loads=("uniform", "broad", "patch"), dimension=3),
    Family("source-3d", source, heated, loads=("uniform", "broad", "patch"), logged=False, dimension=3),
)


def family_of(seed: int) -> Family:
    """The families take turns, so any 26 seeds in a row hold them all."""
    turn, place = divmod(seed, len(PLANE) + 1)
    return PLANE[place] if place < len(PLANE) else SOLID[turn % len(SOLID)]
