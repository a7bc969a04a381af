"""preview.html: a survey as it was understood, before anything is inverted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from ..files import replacing
from ..formats.surveys.survey import REMOTE, Survey
from ..geometry import Array
from .canvas import BLUE, GREY, RED, Drawing, few_ticks, log_scale, logarithmic, panels
from .electrodes import Quadrupoles
from .page import picture_of, template
from .pseudosections import Tiles, spread_out
from .sensors import point_text, thinned

MOST_LABELS, MOST_ROWS, MOST_DOTS = 48, 2000, 20_000
NEIGHBOURS = 8
_FRAMES = {
    "profile": "Lengths are in metres. The ground is taken as uniform across the line, and level beyond its ends.",
    "outline": "Lengths are in metres. The body is taken to be long, and not to vary along its axis.",
    "volume": "Lengths are in metres. The surface passes through the known points, and levels out far from them.",
}


@dataclass(frozen=True, eq=False)
class _Readings:
    survey: Survey
    apparent: Array  # resistivities

    @cached_property
    def quadrupoles(self) -> Quadrupoles:
        return Quadrupoles(self.survey.electrodes, self.survey.abmn, np.ones(len(self.apparent)), self.survey.rows)

    @cached_property
    def over_neighbours(self) -> Array:
        """Each value over the median of the readings whose electrodes lie most like its own."""
        survey = self.survey
        places = np.where(
            (survey.abmn == REMOTE)[..., None], survey.electrodes.min(axis=0), survey.electrodes[survey.abmn]
        )
        places = places.reshape(len(places), -1)
        nearest = KDTree(places).query(places, range(1, min(NEIGHBOURS, len(places) - 1) + 2))[1]
        return self.apparent / np.median(np.abs(self.apparent[nearest]), axis=1)

    @cached_property
    def departures(self) -> Array:
        """The same as a factor of at least 1."""
        return np.exp(np.abs(np.log(np.abs(self.over_neighbours))))

    @cached_property
    def by_electrode(self) -> list[Array]:
        """The readings that each electrode is in."""
        readings, roles = np.nonzero(self.survey.abmn != REMOTE)
        electrodes = self.survey.abmn[readings, roles]
        counts = np.bincount(electrodes, minlength=len(self.survey.electrodes))
        return np.split(readings[np.argsort(electrodes, kind="stable")], np.cumsum(counts)[:-1])

    def medians(self, values: Array) -> Array:
        return np.array([np.median(values[own]) if len(own) else np.nan for own in self.by_electrode])


def write_preview(path: Path, survey: Survey, factors: Array, title: str, remarks: Sequence[str]) -> None:
    """`factors` are the readings' geometric factors, and `remarks` say what was left out or guessed."""
    readings = _Readings(survey, factors * survey.resistances)
    figures = {"layout": _layout, "pseudosection": _pseudosection, "electrodes": _electrodes}
    pictures = {name: own for name, draw in figures.items() if (own := picture_of(name, partial(draw, readings)))}
    page = template("preview.html").render(
        title=title,
        remarks=[*remarks, _FRAMES[survey.layout]],
        pictures=pictures,
        count=len(survey.abmn),
        readings=_reading_rows(readings),
        electrodes=_electrode_rows(readings),
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")  # a file's name need not be valid Unicode


def _layout(readings: _Readings) -> Drawing:
    survey = readings.survey
    views = {"profile": [(0, 1)], "outline": [(0, 1)], "volume": [(0, 1), (0, 2)]}[survey.layout]
    names = {"profile": ("x", "elevation"), "outline": ("x", "y"), "volume": ("x", "y", "elevation")}[survey.layout]
    figure, axes = panels(1, len(views), height=2.6 if survey.layout == "profile" and not survey.buried.any() else 4)
    shown = np.flatnonzero(~readings.quadrupoles.far)
    low, high = survey.electrodes[shown].min(axis=0), survey.electrodes[shown].max(axis=0)
    beside = np.abs(survey.surface - (low + high) / 2)[:, :-1] <= 0.7 * readings.quadrupoles.length
    surface = survey.surface[beside.all(axis=1)]
    for panel, view in zip(axes, views, strict=True):
        if survey.layout == "volume":
            panel.plot(*surface[thinned(len(surface))][:, view].T, ".", color=GREY, markersize=2)
        else:
            panel.plot(*np.vstack([surface, surface[: int(survey.layout == "outline")]]).T, color=GREY, linewidth=1)
        for buried, colour in (False, BLUE), (True, RED):
            panel.plot(*survey.electrodes[shown[survey.buried[shown] == buried]][:, view].T, "o", color=colour, mew=0)
        panel.set(xlabel=f"{names[view[0]]} (m)", ylabel=f"{names[view[1]]} (m)")
        panel.set_aspect("equal", adjustable="datalim")
    for index in shown[:: -(-len(shown) // MOST_LABELS)]:
        place = tuple(survey.electrodes[index, :2])
        axes[0].annotate(str(survey.numbers[index]), place, (0, 5), textcoords="offset points", ha="center", size=7.5)
    caption = "The electrodes with their numbers, to scale. Grey is the surface."
    caption += " Red ones are buried." * bool(survey.buried.any())
    return Drawing(figure, caption + " Those that stand far off are not drawn." * (len(shown) < len(survey.numbers)))


def _pseudosection(readings: _Readings) -> Drawing:
    survey, values, quadrupoles = readings.survey, readings.apparent, readings.quadrupoles
    figure, [axes] = panels(1, 1, height=2.8, right=0.95)
    if survey.layout != "profile" or survey.buried.any() or (values > 0).mean() <= 0.5 or not spread_out(quadrupoles):
        _draw_values(axes, survey.rows, values, "reading")
        return Drawing(
            figure, "These readings form no section, so they stand in the file's order. Red ones are negative."
        )
    tiles = Tiles.of(quadrupoles, "m", np.argsort(-readings.departures))
    tiles.draw(axes, "Apparent resistivity (Ω m)", np.where(values > 0, values, np.nan), log_scale(values[values > 0]))
    caption = "Each reading is drawn at its electrodes' midpoint and its median depth of investigation."
    caption += " Grey ones are negative." * bool((values < 0).any())
    return Drawing(figure, f"{caption} A slanting stripe follows one electrode, and seldom the ground.")


def _draw_values(axes: Axes, places: Array, values: Array, label: str) -> None:
    shown = thinned(len(values), MOST_DOTS)
    for chosen, colour in (shown[values[shown] > 0], BLUE), (shown[values[shown] < 0], RED):
        axes.plot(places[chosen], np.abs(values[chosen]), "o", color=colour, mew=0, markersize=3, alpha=0.6)
    logarithmic(axes, np.abs(values))
    axes.set(title="Apparent resistivity (Ω m)", xlabel=label)
    axes.xaxis.set_major_locator(few_ticks(whole=True, most=24))


def _electrodes(readings: _Readings) -> Drawing:
    numbers, groups = readings.survey.numbers, readings.by_electrode
    figure, (values, departures) = panels(2, 1, height=2.2, right=0.95)
    places = np.repeat(numbers, [len(own) for own in groups])
    _draw_values(values, places, readings.apparent[np.concatenate(groups)], "electrode")
    values.plot(numbers, readings.medians(np.abs(readings.apparent)), "_", color="black", markersize=9)
    departures.vlines(
        numbers, 0, 100 * (readings.medians(readings.departures) - 1), BLUE, lw=min(200 / len(numbers), 8)
    )
    departures.set(title="Departure from similar readings (%)", xlabel="electrode", xlim=values.get_xlim())
    departures.set_ylim(0, max(departures.get_ylim()[1], 5))
    departures.xaxis.set_major_locator(few_ticks(whole=True, most=24))
    caption = (
        "Above, each reading stands at each of its electrodes: red if it is negative, and with a dash for the median. "
        f"Below is the median of how far an electrode's readings lie from their {NEIGHBOURS} nearest neighbours. "
        "An electrode with poor contact stands out, as may one beside a small body. Swapped ones give red dots."
    )
    return Drawing(figure, caption)


def _reading_rows(readings: _Readings) -> list[list[object]]:
    survey = readings.survey
    names = np.where(survey.abmn == REMOTE, "∞", survey.numbers[survey.abmn].astype(str))
    figures = np.column_stack([survey.resistances, readings.apparent, readings.over_neighbours])
    shown = np.sort(np.argsort(-readings.departures, kind="stable")[:MOST_ROWS])
    return [[survey.rows[row], *names[row], *(f"{own:.4g}" for own in figures[row])] for row in shown]


def _electrode_rows(readings: _Readings) -> list[list[object]]:
    survey, values = readings.survey, readings.apparent
    medians, departures = readings.medians(values), readings.medians(readings.departures) - 1
    return [
        [
            survey.numbers[row],
            point_text(survey.electrodes[row]),
            len(own),
            np.count_nonzero(values[own] < 0),
            f"{medians[row]:.4g}",
            f"{departures[row]:.1%}",
        ]
        for row, own in enumerate(readings.by_electrode)
    ]
