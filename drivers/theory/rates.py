"""Theorem 2: the error's rate under source conditions, for -lap u = q with the l2 penalty."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import irgnm_hpc as ih

from .display import by_noise, exceptions, panels, table
from .runs import MISFIT_BOUND, NOISE_LEVELS, Row, certified_run, column, noisy, slope, source_problem
from .sines import QUADRATURE, Array, Grid, gains, sharp_element

# The index functions f, of the eigenvalues of F* F over the largest. The theorem needs f^2 concave, hence the 3.
CONDITIONS: dict[str, Callable[[Array], Array]] = {
    "nu = 1/2": lambda eigenvalue: eigenvalue**0.5,
    "nu = 1/4": lambda eigenvalue: eigenvalue**0.25,
    "logarithmic": lambda eigenvalue: 1 / (3 - np.log(eigenvalue)),
}
RATES = {"nu = 1/2": 1 / 2, "nu = 1/4": 1 / 3}
SENSORS = 60  # per side: three times the highest wave number that the least noise lets through, which is about 20
FEW_SENSORS = 10


def measure(conditions: Iterable[str] = CONDITIONS, levels: Sequence[float] = NOISE_LEVELS) -> dict[str, list[Row]]:
    return {name: [_run(CONDITIONS[name], level, Grid(SENSORS)) for level in levels] for name in conditions}


def _run(f: Callable[[Array], Array], level: float, sensors: Grid) -> Row:
    truth = f((gains() / gains().max()) ** 2) * sharp_element()
    size, exact = float(np.linalg.norm(truth)), sensors.forward(truth)
    data = noisy(sensors.points, exact, level * np.linalg.norm(exact))
    result, row = certified_run(source_problem(data, ih.Penalty("l2")), size**2)
    fit = row["misfit_over_noise"]
    return {
        **row,
        "noise": level,
        "sensors": len(exact),
        "error": QUADRATURE.norm(result.sample(QUADRATURE.points) - QUADRATURE.values(truth)) / size,
        "bound": _bound(f, level * sensors.norm(exact) / gains().max()) / size,
        "same_sensors": _error_without_mesh(truth, level, fit, sensors) / size,
        "many_sensors": _error_without_mesh(truth, level, fit, QUADRATURE) / size,
        "few_sensors": _error_without_mesh(truth, level, fit, Grid(FEW_SENSORS)) / size,
    }


def _bound(f: Callable[[Array], Array], delta: float) -> float:
    """The theorem's 2 |w| f(Theta^-1(C delta / 2 |w|)), with |w| = 1 and Theta(t) = f(t) sqrt(t)."""
    root = brentq(lambda t: f(np.exp(t)) * np.exp(t / 2) - MISFIT_BOUND * delta / 2, -80, 2)
    return float(2 * f(np.exp(root)))


def _error_without_mesh(truth: Array, level: float, misfit_over_noise: float, sensors: Grid) -> float:
    exact = sensors.forward(truth)
    data = noisy(sensors.points, exact, level * np.linalg.norm(exact))
    answer = sensors.tikhonov(data.values, misfit_over_noise * level * sensors.norm(exact))
    return float(np.linalg.norm(answer - truth))


def tables(results: dict[str, list[Row]]) -> str:
    first = next(iter(results.values()))
    counts = {"same_sensors": first[0]["sensors"], "many_sensors": QUADRATURE.n**2, "few_sensors": FEW_SENSORS**2}
    fits = table(
        ["condition", "rate in theory", "fitted rate", *(f"no mesh, m = {m:,}" for m in counts.values())]
        + ["error / bound", "largest R(q_k) / R(truth)", "audit's exceptions"],
        (
            [name, f"{RATES[name]:.3f}" if name in RATES else f"{slope(rows, 'bound'):.3f} (the bound's)"]
            + [f"**{slope(rows, 'error'):.3f}**", *(f"{slope(rows, key):.3f}" for key in counts)]
            + [
                " to ".join(f"{end(column(rows, 'error') / column(rows, 'bound')):.2f}" for end in (min, max)),
                f"{max(max(row['penalties']) for row in rows):.4f}",
                exceptions(rows),
            ]
            for name, rows in results.items()
        ),
    )
    return f"{fits}\n{by_noise(results)}"


def figure(results: dict[str, list[Row]]) -> Figure:
    figure, axes = panels(len(results))
    for panel, (name, rows) in zip(axes, results.items(), strict=True):
        noise = column(rows, "noise")
        panel.loglog(noise, column(rows, "bound"), "k--", label="bound of Theorem 2")
        panel.loglog(noise, column(rows, "error"), "o", label=f"adaptive runs, m = {rows[0]['sensors']:,}")
        panel.loglog(noise, column(rows, "many_sensors"), "C0", lw=1, label=f"no mesh, m = {QUADRATURE.n**2:,}")
        panel.loglog(noise, column(rows, "few_sensors"), "C1:", label=f"no mesh, m = {FEW_SENSORS**2}")
        panel.set(title=f"{name}: slope {slope(rows, 'error'):.2f}", xlabel="relative noise")
    axes[0].set_ylabel("relative L2 error")
    axes[0].legend(fontsize=8, loc="lower right")
    return figure
