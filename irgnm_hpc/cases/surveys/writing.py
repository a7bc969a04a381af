"""The case file and the tables of a survey."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.surveys.survey import REMOTE, Survey, half_space_factors
from ...geometry import AXES, Array, electrode_distances
from .ground import BOUNDARIES, Ground, stated_errors
from .wavenumbers import quadratures

CASE, MESH, DATA, ELECTRODES, REFERENCE = "case.toml", "mesh.msh", "data.csv", "electrodes.csv", "reference.csv"

LEAST_ERROR = 0.01  # electrodes are no points, and are not placed better than this
WAVENUMBER_TOLERANCES = (2e-3, 2e-4, 2e-5)  # of the worst reading over a half-space, for each of the far boundaries
CANCELLATION = 1e4  # where the four potentials are this much larger than their sum, a small change turns its sign
LEAST_MEMORY_MB = 512


@dataclass(frozen=True, eq=False)
class SurveyCase:
    """`reference` has the resistances of the same readings at an earlier time."""

    survey: Survey
    ground: Ground
    reference: Array | None = None

    @cached_property
    def half_space_factors(self) -> Array:
        """They are the geometric factors if the ground is flat."""
        electrodes, level = self.survey.electrodes, self.survey.surface[:, -1].mean()
        return half_space_factors(electrodes, self.survey.abmn, self.survey.buried * (level - electrodes[:, -1]))

    def write(self, folder: Path, factors: Array, mark: str, title: str) -> None:
        """All but the mesh, for these geometric factors. The `mark` and the `title` head the case file."""
        import jinja2

        survey = self.survey
        values = factors * survey.resistances
        baseline = values if self.reference is None else factors * self.reference
        errors = stated_errors(survey)
        linear_below = self._linear_below(factors, np.concatenate([values, baseline]))

        rows = ((number, *place) for number, place in zip(survey.numbers, survey.electrodes.tolist(), strict=True))
        _write_table(folder / ELECTRODES, ("electrode", *AXES[: survey.electrodes.shape[1]]), rows)
        self._write_readings(
            folder / DATA, current=factors, value=values, sigma=errors * np.hypot(baseline, linear_below)
        )
        if self.reference is not None:
            self._write_readings(folder / REFERENCE, current=factors, value=baseline)

        typical, (experiments, combinations) = float(np.median(np.abs(baseline))), self._experiments
        template = Path(__file__).with_name(f"{CASE}.j2").read_text(encoding="utf-8")
        text = jinja2.Template(template, trim_blocks=True, keep_trailing_newline=True).render(
            mark=mark,
            remarks=["".join(own if own.isprintable() else "?" for own in line) for line in (title, *survey.notes)],
            reference=self.reference is not None,
            compare=f"log(u + sqrt(u^2 + {_rounded(linear_below)}^2))" if linear_below else "log(u)",
            noise_floor=_rounded(min(LEAST_ERROR / np.median(errors), 1.0)),
            least_error=f"{min(LEAST_ERROR, np.median(errors)):.2%}",
            combinations=combinations,
            prior=round(np.log(typical), 4),
            resistivity=_rounded(typical),
            length=_rounded(self.ground.length / 4),
            width=_rounded(self.ground.length / 20),
            memory_mb=self._memory_mb,
            experiments=experiments,
        )
        (folder / CASE).write_text(text, encoding="utf-8")

    def _write_readings(self, path: Path, **columns: Array) -> None:
        names = np.where(self.survey.abmn == REMOTE, "", self.survey.numbers[self.survey.abmn].astype(str))
        numbers = ([f"{number:.10g}" for number in column] for column in columns.values())
        _write_table(path, ("a", "b", "m", "n", *columns), zip(*names.T, *numbers, strict=True))

    @cached_property
    def _distances(self) -> Array:
        return electrode_distances(self.survey.electrodes, self.survey.abmn)

    def _linear_below(self, factors: Array, values: Array) -> float:
        """0 if every reading is safely positive. Else the value at which the logarithm gives way to a straight line."""
        cancellation = np.abs(factors) * np.nansum(1 / self._distances, axis=1) / (2 * np.pi)
        if values.min() > 0 and cancellation.max() < CANCELLATION:
            return 0.0
        return _rounded(np.quantile(np.abs(values), 0.05) / 4)

    @cached_property
    def _experiments(self) -> tuple[list[dict[str, Any]], list[list[float]]]:
        """Each far boundary with its own wavenumbers, and the combinations, each of which takes one boundary's."""
        sums: Iterable[tuple[Array, Array]] = [(np.zeros(1), np.ones(1))] * BOUNDARIES
        if self.survey.layout != "volume":
            poles = bool((self.survey.abmn == REMOTE).sum(axis=1).max() == 2)
            sums = quadratures(np.nanmin(self._distances), np.nanmax(self._distances), poles, WAVENUMBER_TOLERANCES)
        terms = [(rung, k, weight) for rung, own in enumerate(sums) for k, weight in zip(*own, strict=True)]
        return (
            [
                {"wavenumber": _rounded(k, 8), "boundary": self.ground.widths and f"far{rung + 1}"}
                for rung, k, _ in terms
            ],
            [[_rounded(weight, 8) if own == rung else 0 for own, _, weight in terms] for rung in range(BOUNDARIES)],
        )

    @property
    def _memory_mb(self) -> int:
        """Room for the rows of T, on a mesh with a hundred vertices for each electrode."""
        readings = len(self.survey.abmn)
        return max(LEAST_MEMORY_MB, round(8 * readings * max(100 * len(self.survey.electrodes), readings) / 2**20))


def _rounded(number: float, digits: int = 3) -> float:
    return float(f"{number:.{digits}g}")


def _write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
