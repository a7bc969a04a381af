"""One seed's problem with its noise and its faults, and the ruling on a run."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

import irgnm_hpc as irgnm

from ..trial import HOLDS_UP, HONEST_STOPS, rms
from .models import MODELS, Setting

FAULTS = ("bias", "gain", "swap")
GROSS = 8.0  # times the noise: the least by which a fault changes its sensor's readings
NARROW_MISS = 0.97  # of tau: a run may miss the noise level if the exact model's best fit is above this


@dataclass(frozen=True, eq=False)
class Trial:
    setting: Setting
    values: np.ndarray
    sigma: float
    stated: bool  # whether the run is told sigma
    noise: str  # white, time or space
    fault: str | None
    bad: list[int]  # sensors

    def __str__(self) -> str:
        noise = "white noise" if self.noise == "white" else f"noise correlated in {self.noise}"
        words = (
            f"{self.setting.name}, {len(self.values)} readings, {noise}, sigma {'stated' if self.stated else 'found'}"
        )
        return words + (f", {self.fault} of sensor {' and '.join(map(str, self.bad))}" if self.fault else "")

    @property
    def plain(self) -> bool:
        return self.noise == "white" and not self.fault

    def problem(self) -> irgnm.Problem:
        own, each = self.setting, len(self.values) // len(self.setting.sensors)
        times = None if own.times is None else np.tile(own.times, len(own.sensors))
        sensors, sigma = irgnm.Points(np.repeat(own.sensors, each, axis=0)), self.sigma if self.stated else None
        return irgnm.Problem(
            own.mesh,
            irgnm.Model(own.residual, options=own.options),
            irgnm.Data(sensors, self.values, sigma, times=times),
            dirichlet=own.dirichlet,
            parameters=own.parameters,
            initial=None if times is None else 0,
        )

    def residuals(self, constants: Any) -> np.ndarray:
        """Of the sound sensors, in units of the noise."""
        by_sensor = (self.setting.exact(*constants) - self.values).reshape(len(self.setting.sensors), -1)
        return np.delete(by_sensor, self.bad, axis=0).ravel() / self.sigma

    @cached_property
    def least_squares(self) -> tuple[float, dict[str, float]]:
        """The exact model's least misfit, and the usual standard deviations of the constants that are determined."""
        truth = np.array(list(self.setting.truth.values()))
        unit = np.minimum(np.abs(truth), 1)
        best = optimize.least_squares(lambda p: self.residuals(truth + (p - 1) * unit), 1 + 0 * truth, diff_step=1e-6)
        level = 1.0 if self.stated else np.sqrt(2 * best.cost / (len(best.fun) - len(truth)))
        bars = level * unit * np.linalg.norm(np.linalg.pinv(best.jac, rcond=1e-5), axis=1)
        named = zip(self.setting.truth, bars, strict=True)
        return rms(best.fun), {name: bar for name, bar in named if name not in self.setting.undetermined}

    def verdict(self, summary: dict[str, Any]) -> str:
        """To give up is right if a sensor is bad, or if this draw of the noise is larger than its sigma allows."""
        least = self.least_squares[0]
        if summary["status"] == "cannot_fit" and self.stated and (self.fault or least > NARROW_MISS * summary["tau"]):
            return "true"
        if summary["status"] != "converged":
            return "stopped" if summary["status"] in HONEST_STOPS else "FALSE"
        found = summary["constants"]
        holds_up = rms(self.residuals([found[name]["value"] for name in self.setting.truth])) <= HOLDS_UP * max(
            least, 1
        )
        undetermined = {name for name, own in found.items() if not own["determined"]}
        return "true" if holds_up and undetermined == set(self.setting.undetermined) else "FALSE"

    def covered(self, summary: dict[str, Any]) -> list[bool]:
        """For each 95% interval of a constant or a combination, whether it holds the truth."""
        truth = self.setting.truth
        pairs = [(truth[name], own["interval"]) for name, own in summary.get("constants", {}).items()]
        for own in summary.get("combinations", []):
            pairs.append((sum(weight * truth[name] for name, weight in own["weights"].items()), own["interval"]))
        return [bool(interval[0] <= right <= interval[1]) for right, interval in pairs if interval]

    def bar_ratios(self, summary: dict[str, Any]) -> list[float]:
        found = summary.get("constants", {})
        return [
            found[name]["std"] / bar for name, bar in self.least_squares[1].items() if found.get(name, {}).get("std")
        ]

    def named(self, summary: dict[str, Any]) -> list[int]:
        """The sensors among the suspects, which go by their places. Any other suspect counts as -1."""
        sensors = []
        for suspect in summary.get("suspects") or []:
            place = re.match(r"\(([^,]+),", str(suspect["name"]))
            sensors.append(int(np.argmin(np.abs(self.setting.sensors[:, 0] - float(place[1])))) if place else -1)
        return sorted(sensors)


def draw(seed: int) -> Trial:
    rng = np.random.default_rng([seed, 25])
    setting = MODELS[seed % len(MODELS)](rng)
    exact = setting.exact(*setting.truth.values()).reshape(len(setting.sensors), -1)
    sigma, stated = 10 ** rng.uniform(-2.3, -1.6) * float(np.std(exact)), bool(rng.integers(2))
    in_time, chance = setting.times is not None, rng.uniform()
    noise = "white" if chance < 0.65 else "time" if in_time and chance < 0.92 else "space"
    errors = rng.standard_normal(exact.shape)
    if noise == "time":
        errors = errors @ _root(rng, setting.times[:, None]).T
    elif noise == "space":
        errors = _root(rng, setting.sensors) @ errors
    fault = str(rng.choice(FAULTS)) if in_time and rng.uniform() < 0.3 else None
    values, bad = _spoilt(rng, exact, fault, sigma)
    return Trial(setting, (values + sigma * errors).ravel(), sigma, stated, noise, fault, bad)


def _root(rng: np.random.Generator, places: np.ndarray) -> np.ndarray:
    """Of a covariance with a white share. The rest is exponential or Gaussian, over 3% to 20% of the extent."""
    distances = cdist(places, places)
    white, scaled = rng.uniform(0.05, 0.5), distances / (rng.uniform(0.03, 0.2) * distances.max())
    return np.linalg.cholesky(white * np.eye(len(places)) + (1 - white) * np.exp(-(scaled ** rng.integers(1, 3))))


def _spoilt(
    rng: np.random.Generator, exact: np.ndarray, fault: str | None, sigma: float
) -> tuple[np.ndarray, list[int]]:
    if fault is None:
        return exact, []
    values, first = exact.copy(), int(rng.integers(len(exact) - 2))
    size = rng.choice([-1, 1]) * rng.uniform(1, 3) * GROSS * sigma
    if fault == "swap":
        values[[first, first + 2]] = exact[[first + 2, first]]
        return values, [first, first + 2]
    values[first] += size * (1 if fault == "bias" else exact[first] / rms(exact[first]))
    return values, [first]
