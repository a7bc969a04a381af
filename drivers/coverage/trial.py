"""One problem, drawn at random: our predictions beside the truth's, and beside those of the exact most probable q."""

from typing import Any

import firedrake as fd
import numpy as np

import irgnm_hpc as irgnm

from . import plain

READING_TIMES, LATER = (0.025, 0.05, 0.075, 0.1), 0.2


def residual(q: Any, u: Any, v: Any, source: Any, u_t: Any = 0) -> Any:
    return ((u_t - source) * v + fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx


def outflow(q: Any, u: Any) -> Any:
    return -fd.exp(q) * u.dx(0) * fd.ds(2)


def _recharge(centre: np.ndarray, x: Any, exp: Any) -> Any:
    return 2 + 40 * exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.03)


def _sensors(readings: list[plain.Reading]) -> dict[str, Any]:
    groups = []
    for kind in dict.fromkeys(own[0] for own in readings):
        _, places, experiments, _ = zip(*(own for own in readings if own[0] == kind), strict=True)
        quantity = "parameter" if kind == "parameter" else None
        at_points = kind != "outflow"
        groups.append(
            irgnm.Points(places, experiment=experiments, quantity=quantity)
            if at_points
            else irgnm.Integrals(outflow, experiment=experiments)
        )
    return {"sensors": groups, "times": None if readings[0][3] is None else [own[3] for own in readings]}


def trial(seed: int, stds: tuple[float, float] = (0.3, 1.0)) -> dict[str, Any]:
    """Odd seeds are in time. Experiment 1 is never run."""
    random, in_time = np.random.default_rng(seed), seed % 2
    length, std = random.uniform(0.25, 0.7), random.uniform(*stds)
    centres, (here, there, spot) = random.uniform(0.25, 0.75, (2, 2)), random.uniform(0.1, 0.9, (3, 2))
    wells = random.uniform(0.05, 0.95, (random.integers(4, 9) if in_time else random.integers(6, 30), 2))
    times, later = (READING_TIMES, LATER) if in_time else ([None], None)
    taken: list[plain.Reading] = [("head", well, 0, time) for well in wells for time in times]
    taken += [("parameter", place, 0, times[0]) for place in random.uniform(0.05, 0.95, (random.integers(0, 4), 2))]
    wanted = [
        ("head", here, 0, later),
        ("head", there, 1, later),
        ("outflow", (), 0, later),
        ("parameter", spot, 0, later),
    ]

    sources, truth = (
        np.array([_recharge(own, plain.NODES.T, np.exp) for own in centres]),
        plain.draw(length, std, random),
    )
    exact, count = plain.read(truth, sources, taken + wanted)[0], len(taken)
    sigma = np.where([own[0] == "head" for own in taken], 10 ** random.uniform(-2.5, -1.5), 0.2)
    values = exact[:count] + sigma * random.standard_normal(count)

    problem = irgnm.Problem(
        fd.UnitSquareMesh(8, 8),
        irgnm.Model(residual),
        irgnm.Data(values=values, sigma=sigma, **_sensors(taken)),
        dirichlet={(1, 2): 0},
        experiments=[irgnm.Experiment(options={"source": lambda x, c=c: _recharge(c, x, fd.exp)}) for c in centres],
        penalty=irgnm.Penalty("matern", range=length, std=std),
        initial=0 if in_time else None,
        predictions=irgnm.Planned(**_sensors(wanted)),
    )
    result = irgnm.solve(problem, progress=False)
    best, spread = plain.most_probable(
        plain.covariance(length, std), sources, taken + wanted, values, sigma, result.sample(plain.NODES)
    )
    return {
        "seed": seed,
        "status": result.status,
        "truth": exact[count:].tolist(),
        "exact": best.tolist(),
        "exact_std": spread.tolist(),
        **{name: own.tolist() for name, own in result.predictions.items()},
        "state_dofs": [result.summary["state_dofs"], result.summary["prediction_mesh"]["state_dofs"]],
        "seconds": result.summary["seconds"],
        "set_aside": bool(result.summary["suspects"] or result.summary["noise_correlation"]),
    }
