"""A survey's measured and fitted readings, and the figures of misfit that its users go by."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from ..geometry import Array
from .canvas import BLUE, GREY, RED, Drawing, colour_bar, few_ticks, log_scale, panels, plain_log_ticks
from .electrodes import Quadrupoles
from .scene import Scene
from .site import Site

PIXELS = (110, 400)  # rows and columns
LEAST_MISFIT_SCALE = 1.0  # per cent
_LEVELLING = 6  # the weight on depth that makes a pixel prefer its own level, so that the tiles form rows


@dataclass(frozen=True)
class Compared:
    """The readings between point electrodes. In a time-lapse pair they are ratios to the earlier ones."""

    name: str
    unit: str
    measured: Array
    fitted: Array | None
    is_outlier: Array
    are_ratios: bool

    @classmethod
    def of(cls, scene: Scene) -> "Compared":
        assert scene.survey is not None
        readings, own = scene.run.readings, scene.survey.readings
        name, unit = "reading", ""
        if scene.in_metres and scene.survey.give_apparent_values:
            name, unit = "apparent resistivity", " (Ω m)"
        earlier = np.ones(len(own))
        if are_ratios := "reference" in readings:
            name, unit, earlier = f"{name} ratio", "", _or_nan(readings["reference"][own])
        fitted = readings["fitted"][own] / earlier if "fitted" in readings else None
        return cls(name, unit, readings["values"][own] / earlier, fitted, np.isin(own, scene.doubted), are_ratios)

    @property
    def misfits(self) -> Array:
        """In per cent. NaN for a reading of zero."""
        assert self.fitted is not None
        return 100 * (self.fitted / _or_nan(self.measured) - 1)


def _or_nan(divisors: Array) -> Array:
    return np.where(divisors == 0, np.nan, divisors)


def readings(scene: Scene) -> Drawing | None:
    if scene.survey is None or "times" in scene.run.readings:
        return None
    compared, site = Compared.of(scene), scene.site
    if not (np.abs(compared.measured) > 0).any():
        return None
    if site and site.is_profile and (compared.measured > 0).mean() > 0.5 and spread_out(site.survey):
        return _pseudosections(site, compared)
    if compared.fitted is None:
        return None
    figure, (against, spread) = panels(1, 2, height=3.2, width=4.2)
    caption = _draw_against(against, compared)
    misfits, reach = compared.misfits, 1.5 * _misfit_scale(compared)
    counts, edges = np.histogram(misfits[np.isfinite(misfits)].clip(-reach, reach), 41, (-reach, reach))
    spread.stairs(counts, edges, fill=True, color=BLUE)
    spread.set(title="Misfit", xlabel="fitted / measured − 1 (%)", ylabel="readings")
    spread.yaxis.set_major_locator(few_ticks(whole=True))
    return Drawing(figure, f"{caption} The histogram's outermost bars count all misfits beyond them too.")


def spread_out(survey: Quadrupoles) -> bool:
    """A sounding has only one midpoint, and a traverse only one depth."""
    return bool(np.ptp(survey.midpoints) > survey.spacing and np.ptp(survey.median_depths) > survey.spacing / 10)


def _misfit_scale(compared: Compared) -> float:
    return max(float(np.nanquantile(np.abs(compared.misfits), 0.98)), LEAST_MISFIT_SCALE)


def _pseudosections(site: Site, compared: Compared) -> Drawing:
    fitted, survey = compared.fitted, site.survey
    figure, axes = panels(*((1, 1) if fitted is None else (2, 2)), height=2.2, width=6, gap=1.45, right=0.95)
    worst_first = np.arange(len(survey.abmn)) if fitted is None else np.argsort(-np.abs(compared.misfits))
    tiles = Tiles.of(survey, site.unit, worst_first)
    scale = log_scale(compared.measured[compared.measured > 0], about_one=compared.are_ratios)
    for panel, which, values in zip(axes, ("Measured", "Fitted"), (compared.measured, fitted), strict=False):
        assert values is not None
        tiles.draw(panel, f"{which} {compared.name}{compared.unit}", np.where(values > 0, values, np.nan), scale)
    caption = "Each reading is drawn at its electrodes' midpoint and its median depth of investigation."
    if (compared.measured <= 0).any() or (fitted is not None and (fitted <= 0).any()):
        caption += " Grey ones are not positive."
    if hidden := len(survey.abmn) - tiles.count:
        caption += f" Readings that share their place with another hide {hidden:,}"
        caption += "." if fitted is None else "; the worst fitted is shown."
    if fitted is None:
        return Drawing(figure, f"{caption} The fitted values are stored when the run ends.")
    reach = _misfit_scale(compared)
    misfit_scale = ScalarMappable(Normalize(-reach, reach), "coolwarm")
    tiles.draw(axes[2], "Misfit: fitted / measured − 1 (%)", compared.misfits, misfit_scale)
    return Drawing(figure, f"{caption} {_draw_against(axes[3], compared)}")


@dataclass(frozen=True)
class Tiles:
    """Each pixel shows the nearest reading, since mixed arrays lie on no grid."""

    survey: Quadrupoles
    unit: str
    readings: Array  # by row and column; -1 where none is near
    extent: tuple[float, float, float, float]
    count: int

    @classmethod
    def of(cls, survey: Quadrupoles, unit: str, preferred: Array) -> "Tiles":
        from scipy.spatial import KDTree

        # Depth levels thin out downwards, and their square roots far less.
        stretch = 2 * np.sqrt(survey.spacing)
        points = np.column_stack([survey.midpoints, stretch * np.sqrt(survey.median_depths)])
        shown = preferred[np.unique((20 * points[preferred] / survey.spacing).round(), axis=0, return_index=True)[1]]
        gaps = KDTree(points[shown]).query(points[shown], k=[min(4, len(shown))])[0][:, 0]
        radii = 0.75 * gaps.clip(survey.spacing * 0.75, 3 * max(np.median(gaps), survey.spacing))

        left, right = survey.in_view[:, 0].min(), survey.in_view[:, 0].max()
        bottom = 1.08 * survey.median_depths.max()
        z, x = ((np.arange(count) + 0.5) / count for count in PIXELS)
        pixels = np.stack(np.meshgrid(left + (right - left) * x, stretch * np.sqrt(bottom * z)), axis=2)
        nearest, near = np.zeros(PIXELS, int), np.full(PIXELS, False)
        for weights in ((1, 1), (1, _LEVELLING)):
            found = KDTree(points[shown] * weights).query(pixels * weights)[1]
            within = np.abs(pixels - points[shown][found]).max(axis=2) <= radii[found]
            nearest, near = np.where(within, found, nearest), near | within
        near &= bottom * z[:, None] > survey.median_depths.min() / 2
        return cls(survey, unit, np.where(near, shown[nearest], -1), (left, right, bottom, 0.0), len(shown))

    def draw(self, axes: Axes, title: str, values: Array, scale: ScalarMappable) -> None:
        image, unit = np.append(values, np.nan)[self.readings], f" ({self.unit})" if self.unit else ""
        placed = {"extent": self.extent, "aspect": "auto", "interpolation": "nearest"}
        axes.imshow(image, cmap=scale.cmap, norm=scale.norm, **placed)  # type: ignore[arg-type]
        if (blank := np.isnan(image) & (self.readings >= 0)).any():
            axes.imshow(np.where(blank, 1.0, np.nan), cmap=ListedColormap([GREY]), **placed)  # type: ignore[arg-type]
        x = self.survey.in_view[:, 0]
        axes.plot(x, 0 * x, "|", color="black", markersize=3, mew=0.6, clip_on=False)
        axes.set(title=title, xlabel=f"x{unit}", ylabel=f"pseudo-depth{unit}")
        axes.spines[["top", "right"]].set_visible(False)
        colour_bar(axes, scale, plain=True)


def _draw_against(axes: Axes, compared: Compared) -> str:
    assert compared.fitted is not None
    sizes = np.abs([compared.measured, compared.fitted])
    drawn = (sizes > 0).all(axis=0)
    low, high = (sizes[:, drawn].min(), sizes[:, drawn].max()) if drawn.any() else (1.0, 1.0)
    margin = max((high / low) ** 0.05, 1.02)
    limits = low / margin, high * margin
    axes.set(xlim=limits, ylim=limits, xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        plain_log_ticks(axis, *limits)
    axes.plot(limits, limits, "--", color=GREY, linewidth=1)
    wrong = compared.is_outlier | (compared.measured * compared.fitted < 0)
    size = float(np.clip(70 / len(compared.measured) ** 0.5, 1.5, 4))
    axes.plot(*sizes[:, drawn & ~wrong], "o", color=BLUE, mew=0, markersize=size)
    axes.plot(*sizes[:, drawn & wrong], "o", color=RED, mew=0, markersize=4)
    axes.set(title=f"{compared.name.capitalize()}{compared.unit}", xlabel="measured", ylabel="fitted")
    caption = "In the plot of fitted against measured values, a perfect fit lies on the dashed line."
    if (compared.measured < 0).any():
        caption += " Negative values are drawn by their size."
    return caption + (
        " Red ones are possible outliers, a suspect's, or fitted with the wrong sign." if wrong.any() else ""
    )
