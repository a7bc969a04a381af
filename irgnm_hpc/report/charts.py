"""Figures of numbers: the steps, the error estimates, the residuals and the spectrum."""

from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes

from ..geometry import AXES, Array
from .canvas import BLUE, GREY, ORANGE, PALE, RED, Drawing, few_ticks, logarithmic, panels
from .scene import Scene
from .sensors import MOST_POINTS, point_readings, thinned

ESTIMATORS = {
    "eta1": "the step",
    "eta2": "the linearised misfit",
    "eta3": "the misfit",
    "eta4": "the new misfit",
    "eta_dI2": "the slope in beta",
    "eta_constants": "the constants",
    "data": "the known data",
    "check": "the misfit on a finer mesh",
}
_QUANTILES = 400
_MOST_DOTS = 20_000
_NEGLIGIBLE = 1e-3  # of its limit: an estimate of zero must not stretch the axis


def _by_step(axes: Axes, scene: Scene, title: str, first: int = 1) -> None:
    last = len(scene.steps)
    axes.set(title=title, xlabel="step", xlim=(first - 0.5, last + 0.9))
    axes.xaxis.set_major_locator(few_ticks(whole=True))
    axes.grid(axis="y", color="#e8eaed")


def steps(scene: Scene) -> Drawing | None:
    if not scene.steps:
        return None
    figure, (fit, weight, size) = panels(1, 3)
    numbers, start = scene.column("step"), scene.run.record.get("start") or {}
    from_start = np.append(0, numbers)

    misfits = np.append(np.array(start.get("misfit_over_noise"), dtype=float), scene.column("misfit_over_noise"))
    tau = scene.summary.get("tau")
    logarithmic(fit, misfits, 1, tau or 1)
    fit.plot(from_start, misfits, "o-", color=BLUE)
    fit.axhline(tau or 1, color=GREY, linestyle="--", label=f"stop at {tau:.3g}" if tau else "noise level")
    fit.legend(loc="upper right")
    _by_step(fit, scene, "Misfit over noise level", 0)

    logarithmic(weight, scene.column("beta"))
    weight.plot(numbers, scene.column("beta"), "o-", color=BLUE)
    _by_step(weight, scene, "Beta, the weight of the data")

    unknowns = np.append(np.array(start.get("state_dofs"), dtype=float), scene.column("state_dofs"))
    if (final := scene.summary.get("state_dofs", unknowns[-1])) != unknowns[-1]:  # refined after the last step
        from_start, unknowns = np.append(from_start, numbers[-1] + 0.5), np.append(unknowns, final)
    logarithmic(size, unknowns)
    size.plot(from_start, unknowns, "o-", color=BLUE)
    _by_step(size, scene, "Unknowns of the state", 0)

    caption = "The misfit should fall to the dashed line while beta grows. Step 0 is the start."
    if (cut := scene.column("back_offs") > 0).any():
        fit.plot(numbers[cut], misfits[1:][cut], "o", color=ORANGE)
        caption += " Orange steps were shortened."
    if (damped := scene.column("damped") > 0).any():
        weight.plot(numbers[damped], scene.column("beta")[damped], "o", color=BLUE, markerfacecolor="white")
        caption += " Hollow steps were damped: their penalty was on the change, not on the distance from the prior."
    return Drawing(figure, caption)


def estimates(scene: Scene) -> Drawing | None:
    refinements = scene.history["refinements"]
    names = [
        name
        for name in ESTIMATORS
        if np.isfinite(scene.column(name)).any() or any(entry["estimator"] == name for entry in refinements)
    ]
    if not names:
        return None
    columns = 2 if len(names) == 4 else min(len(names), 3)
    figure, axes = panels(-(-len(names) // columns), columns, width=5.5)
    floored = False
    for panel, name in zip(axes, names, strict=False):
        causes = [(e["step"] + 0.5, e["eta"], e["limit"]) for e in refinements if e["estimator"] == name]
        when, excess, allowed = np.abs(np.array(causes, dtype=float).reshape(-1, 3)).T
        with np.errstate(divide="ignore", invalid="ignore"):
            shares, excess = (np.abs(scene.column(name)) / _limits(scene, name)).clip(min=_NEGLIGIBLE), excess / allowed
        floored |= bool((shares == _NEGLIGIBLE).any())
        logarithmic(panel, shares, excess, 1)
        panel.plot(scene.column("step"), shares, "o-", color=BLUE)
        panel.plot(scene.column("step")[shares > 1], shares[shares > 1], "o", color=RED)
        panel.plot(when, excess, "^", color=ORANGE, markersize=6)
        panel.axhline(1, color=GREY, linestyle="--")
        panel.set_ylabel("estimate / limit")
        _by_step(panel, scene, f"{name}: {ESTIMATORS[name]}", 0)
    for spare in axes[len(names) :]:
        spare.remove()
    caption = (
        "Each eta estimates the error that the mesh causes in one quantity, and should end below the dashed line. "
        "Dots are the steps as taken, red if over the limit. Triangles are estimates that led to a finer mesh."
    )
    if floored:
        caption += f" Dots at {_NEGLIGIBLE:g} stand for that or less."
    return Drawing(figure, caption)


def _limits(scene: Scene, name: str) -> Array:
    """The history holds the limits of eta1 to eta3. Where it has none, the audit's applies."""
    if name == "eta_dI2":
        return np.abs(scene.column("dI2_dbeta")) / 2
    stored = scene.column(f"{name}_limit")
    return np.where(np.isnan(stored), scene.run.record["settings"]["method"]["c1"] * scene.column("I3"), stored)


def residuals(scene: Scene) -> Drawing | None:
    values = scene.residuals
    if values is None:
        return None
    at_points, points = point_readings(scene.run)
    figure, axes = panels(1, 3 if len(points) else 2)
    against_normal, in_order = axes[:2]

    wild = scene.doubted
    tame = np.sort(np.delete(values, wild))
    ranks = _ranks(len(tame))
    expected = np.array([NormalDist().inv_cdf((rank + 0.5) / len(tame)) for rank in ranks])
    against_normal.plot(expected, tame[ranks], "o", color=BLUE, markersize=3)
    reach = expected.max(initial=1)
    against_normal.plot([-reach, reach], [-reach, reach], "--", color=GREY)
    against_normal.set(title="Against a normal distribution", xlabel="expected of noise", ylabel="residual, in sigma")

    lines = scene.run.readings.get("lines")
    by_line = lines is not None and bool(np.all(np.diff(lines) >= 0))
    numbers = lines if lines is not None and by_line else np.arange(len(values))
    in_order.axhspan(-2, 2, color=PALE)
    shown = _telling(values, _MOST_DOTS)
    size = np.clip(70 / len(shown) ** 0.5, 0.8, 4)
    in_order.plot(numbers[shown], values[shown], "o", color=BLUE, mew=0, markersize=size)
    in_order.plot(numbers[wild], values[wild], "o", color=RED)
    in_order.set(title="In the order of the data", xlabel="line" if by_line else "reading")
    in_order.xaxis.set_major_locator(few_ticks(whole=True))

    caption = (
        "A residual is (prediction − reading) / sigma. If only noise is left, they follow the dashed line, about 95% "
        "lie in the band, and they show no pattern. A cluster of large ones points to a feature that the answer misses."
    )
    if len(shown) < len(values):
        caption += " The second panel has the largest, and a random sample of the others."
    if len(wild):
        caption += " Possible outliers and suspects' readings are red in the second panel, and left out of the first."
    if len(points):
        caption += _residual_map(axes[2], points, values[at_points])
    return Drawing(figure, caption)


def _ranks(count: int) -> Array:
    """Places in a sorted list: all of them, or both tails and even steps between."""
    tail = np.arange(min(count, _QUANTILES // 4))
    return np.unique(np.concatenate([tail, count - 1 - tail, np.linspace(0, count - 1, _QUANTILES).astype(int)]))


def _telling(values: Array, most: int = MOST_POINTS) -> Array:
    """A sample that misses none of the largest residuals, which come last."""
    order = np.argsort(np.abs(values))
    kept = np.zeros(len(values), dtype=bool)
    kept[thinned(len(values), most)] = kept[order[-most // 20 :]] = True
    return order[kept[order]]


def _residual_map(axes: Axes, points: Array, values: Array) -> str:
    shown = _telling(values)
    if points.shape[1] == 1:
        axes.axhspan(-2, 2, color=PALE)
        axes.plot(points[shown, 0], values[shown], "o", color=BLUE, mew=0)
        axes.set(title="By place", xlabel="x")
        return ""
    first, second = np.sort(np.argsort(-np.ptp(points, axis=0), kind="stable")[:2])
    reach = max(3.0, 4 * float(np.median(np.abs(values))))
    size = float(np.clip(5000 / len(shown), 5, 45))
    x, y = points[shown, first], points[shown, second]
    axes.scatter(x, y, size, values[shown], cmap="RdBu_r", vmin=-reach, vmax=reach, edgecolors=GREY, linewidths=0.3)
    axes.set(title="By place", xlabel=AXES[first], ylabel=AXES[second])
    caption = f" On the map, full red is +{reach:,.0f} sigma and full blue is −{reach:,.0f}"
    if len(shown) < len(values):
        return f"{caption}; it shows the largest residuals and a random sample of the others."
    overlap = len(np.unique(np.column_stack([x, y]), axis=0)) < len(shown)
    return f"{caption}; where readings overlap, it shows the largest." if overlap else f"{caption}."


def spectrum(scene: Scene) -> Drawing | None:
    if not scene.spectrum or not scene.spectrum["eigenvalues"]:
        return None
    weights = scene.spectrum["beta"] * np.array(scene.spectrum["eigenvalues"], dtype=float)
    numbers = np.arange(1, len(weights) + 1)
    coefficients = np.abs(np.array(scene.spectrum.get("picard") or [], dtype=float))
    figure, axes = panels(1, 2 if len(coefficients) else 1, width=5.5)

    logarithmic(axes[0], weights, 1)
    axes[0].plot(numbers, weights, "o", color=BLUE, markersize=3)
    axes[0].axhline(1, color=GREY, linestyle="--", label="data and prior weigh the same")
    axes[0].set(title="Spectrum", ylabel="beta × eigenvalue")
    caption = "Each direction is a pattern in the parameter. In the shaded ones, the data outweigh the prior."
    if len(coefficients):
        logarithmic(axes[1], coefficients.clip(min=1e-3), 1)
        axes[1].plot(numbers[: len(coefficients)], coefficients, "o", color=BLUE, markersize=3, label="data")
        axes[1].plot(numbers, np.sqrt(weights.clip(min=0)), color=ORANGE, label="signal that the prior expects")
        axes[1].axhline(1, color=GREY, linestyle="--", label="noise")
        axes[1].set(title="Picard plot", ylabel="coefficient, in sigma")
        caption += (
            " The data's coefficients should sink to the noise about where the shading ends. If they stay above it, "
            "signal or model error is left; if they sink much sooner, noise is being fitted."
        )
    for panel in axes:
        panel.axvspan(0.5, scene.spectrum["informed"] + 0.5, color=PALE, linewidth=0, zorder=0)
        panel.set_xlabel("direction")
        panel.xaxis.set_major_locator(few_ticks(whole=True))
        panel.legend(loc="upper right")
    return Drawing(figure, caption)
