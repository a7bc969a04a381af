"""The report of a survey, on made-up results whose fields and readings are known."""

import numpy as np
import pytest
from folders import STOPPED, make
from matplotlib.colors import LogNorm

from irgnm_hpc.formats.surveys.survey import half_space_factors
from irgnm_hpc.report import maps, pseudosections, wording, write_report
from irgnm_hpc.report.canvas import styled
from irgnm_hpc.report.electrodes import Quadrupoles
from irgnm_hpc.report.scene import Scene
from irgnm_hpc.report.sensors import place
from irgnm_hpc.results.stored import StoredRun, read_record

pytestmark = pytest.mark.filterwarnings("error")
SLOPE, TOP, EAST = 0.25, 80.0, 5e5
WENNER = np.array([(i, i + 3 * a, i + a, i + 2 * a) for a in (1, 2, 3) for i in range(13 - 3 * a)])


@pytest.fixture(autouse=True)
def style():
    with styled():
        yield


def depth(points):
    return TOP + SLOPE * (points[..., 0] - EAST) - points[..., -1]


def hillside(unit):
    """The unit box as a slope that is 4 km wide, with cells of a few metres in its middle."""
    flat = 2000 * np.sinh(8 * np.column_stack([2 * unit[:, :-1] - 1, unit[:, -1] - 1])) / np.sinh(8)
    flat[:, -1] += TOP + SLOPE * flat[:, 0]
    flat[:, 0] += EAST
    return flat


def line(dimension=2):
    x = np.arange(-12.0, 13, 2)
    return np.column_stack([EAST + x, *[6 * (-1) ** np.arange(13)] * (dimension - 2), TOP + SLOPE * x])


def settings(name):
    return read_record(STOPPED)["settings"] | {"exponential": name}


def survey(folder, dimension=2, *, positions=None, abmn=WENNER, record=(), arrays=(), **options):
    """The resistivity is 100 at the surface, and grows by e in 10 m of depth."""
    positions = line(dimension) if positions is None else positions
    group = {"kind": "electrodes", "over": None, "positions": positions, "current": half_space_factors(positions, abmn)}
    values = 100 + 10.0 * np.arange(len(abmn))
    stored = {"readings/values": values, "readings/fitted": 1.02 * values, "readings/residuals": 0 * values + 0.5}
    stored |= dict.fromkeys(["at_vertices/resolution", "at_vertices/std", "in_cells/truth"])
    options = {"n": 24 if dimension == 2 else 12, "bend": hillside, "field": growing} | options
    record = {"survey": True, "settings": settings("resistivity")} | dict(record)
    sensors = [group | dict(zip("abmn", abmn.T, strict=True))]
    make(folder, dimension, sensors=sensors, record=record, arrays=stored | dict(arrays), **options)
    return Scene(StoredRun.read(folder))


def test_the_picture_is_of_the_line_though_a_current_electrode_stands_far_off(tmp_path):
    far = np.vstack([line(), [EAST + 300, TOP + SLOPE * 300]])
    scene = survey(
        tmp_path, positions=far, abmn=np.array([(i, 13, i + n, i + n + 1) for n in (1, 2) for i in range(10)])
    )
    assert np.transpose(scene.site.box)[0] - EAST == pytest.approx([-14, 14], abs=0.2)
    assert pseudosections.readings(scene).figure.axes[0].get_xlim() == pytest.approx((EAST - 12, EAST + 12))


def growing(points):
    return np.log(100) + depth(points) / 10


def pixels(axes, number=0):
    """An image's values, and where its pixels' centres are."""
    image = axes.images[number]
    values, (left, right, bottom, top) = np.ma.filled(image.get_array(), 0), image.get_extent()
    x, y = ((np.arange(count) + 0.5) / count for count in values.shape[1::-1])
    y = y if image.origin == "lower" else y[::-1]
    return values, np.stack(np.meshgrid(left + (right - left) * x, bottom + (top - bottom) * y), axis=2)


def panels_of(drawing):
    return [axes for axes in drawing.figure.axes if axes.images]


@pytest.mark.parametrize(
    ("abmn", "median_depth", "midpoint"),
    [
        ((0, 3, 1, 2), 0.519, 1.5),
        ((1, 0, 2, 3), 0.416, 1.5),
        ((1, 0, 7, 8), 1.730, 4),
        ((0, -1, 1, 2), 0.519, 0.75),
        ((0, -1, 1, -1), 0.867, 0.5),
    ],
    ids=["Wenner", "dipole-dipole", "dipole-dipole, n = 6", "pole-dipole", "pole-pole"],
)
def test_readings_are_placed_at_the_published_median_depths(abmn, median_depth, midpoint):
    """Edwards (1977), in units of the electrodes' spacing."""
    one = Quadrupoles(np.column_stack([np.arange(9.0), np.zeros(9)]), np.array([abmn]), np.ones(1), np.arange(1))
    assert one.median_depths == pytest.approx([median_depth], abs=2e-3) and one.midpoints == [midpoint]


def test_a_section_shows_ohm_metres_under_the_topography_to_scale(tmp_path):
    drawing = maps.parameter(survey(tmp_path))
    (axes,) = panels_of(drawing)
    values, points = pixels(axes)
    np.testing.assert_allclose(values, np.where(depth(points) > 0, np.exp(growing(points)), 0), rtol=1e-6)
    assert axes.get_title("left") == "Resistivity (Ω m)" and "the depth alone" in drawing.caption
    norm = axes.images[0].norm
    assert isinstance(norm, LogNorm) and 100 < norm.vmin < norm.vmax < values.max()
    np.testing.assert_array_equal(axes.lines[-1].get_xydata(), line())
    labels = [label.get_text() for label in drawing.figure.axes[-1].get_yticklabels()]
    assert len(labels) >= 3 and all(label.isdigit() for label in labels)


@pytest.mark.parametrize("dimension", [2, 3])
def test_every_map_zooms_to_the_electrodes_and_is_to_scale(tmp_path, dimension):
    ones = np.ones(25**2 if dimension == 2 else 13**3)
    fields = {f"at_vertices/{name}": ones / 2 for name in ("sensitivity", "resolution", "std")}
    scene = survey(tmp_path, dimension, arrays=fields)
    for draw in (maps.parameter, maps.uncertainty, maps.meshes, maps.indicators):
        for axes in panels_of(draw(scene)):
            spans = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
            assert 12 < spans.min() and spans.max() < 50
            assert axes.bbox.width / axes.bbox.height == pytest.approx(spans[0] / spans[1])


def test_depth_slices_follow_the_topography(tmp_path):
    *slices, first, second = panels_of(maps.parameter(survey(tmp_path, 3)))
    assert len(slices) == 4 and first.get_ylabel() == second.get_ylabel() == "elevation (m)"
    for axes in slices:
        stated = float(axes.get_title("left").split()[-3])
        values, points = pixels(axes)
        amid = (np.abs(points - [EAST, 0]) < 6).all(axis=2)
        np.testing.assert_allclose(10 * np.log(values[amid] / 100), stated, atol=0.05)


def test_what_the_data_do_not_see_is_faded_and_sets_no_colour(tmp_path):
    vertices = survey(tmp_path).run.mesh.vertices
    blind = vertices[:, 0] > EAST + 6
    scene = survey(
        tmp_path,
        field=lambda x: np.where(x[:, 0] > EAST + 9, 20, growing(x)),
        arrays={"at_vertices/sensitivity": np.where(blind, 1e-9, 1e4 / (1 + depth(vertices)) ** 2)},
    )
    (axes,) = panels_of(maps.parameter(scene))
    fog, points = pixels(axes, 1)
    ground, east = depth(points) > 0, points[..., 0] - EAST
    assert (fog[ground & (east > 9), 3] > 220).all() and not fog[~ground, 3].any()
    assert not fog[ground & (depth(points) < 1) & (np.abs(east) < 3), 3].any()
    assert (fog[depth(points) > 8, 3] > 220).all()  # Wenner's median depth is 3.2 m here
    assert axes.images[0].norm.vmax < 400
    assert "from 100 to " in (sentence := wording.found(scene)[0]) and "e+" not in sentence


def test_pseudosections_put_each_reading_in_its_place_on_one_scale(tmp_path):
    values = 100 + 10.0 * np.arange(len(WENNER))
    values[4] *= -1
    fitted = values * (1 + np.arange(len(WENNER)) / 100)
    drawing = pseudosections.readings(survey(tmp_path, arrays={"readings/values": values, "readings/fitted": fitted}))
    panels = panels_of(drawing)
    x, spacing = line()[WENNER, 0].mean(axis=1), np.hypot(2, 2 * SLOPE) * (WENNER[:, 2] - WENNER[:, 0])
    for axes, expected in zip(panels, (values.clip(min=0), fitted.clip(min=0), range(len(WENNER))), strict=True):
        image, points = pixels(axes)
        at = [np.linalg.norm(points - place, axis=2).argmin() for place in zip(x, 0.519 * spacing, strict=True)]
        np.testing.assert_allclose(image.flat[at], expected, atol=1e-9)
    assert panels[0].images[0].norm is panels[1].images[0].norm and "Grey ones are not positive" in drawing.caption
    assert panels[0].get_title("left") == "Measured apparent resistivity (Ω m)"


def test_the_misfit_is_told_in_per_cent_and_against_the_stated_errors(tmp_path):
    assert "rms misfit is 2%, and χ² is 0.25 against the stated errors." in " ".join(
        wording.fit(survey(tmp_path, summary={"noise_factor": 0.5}))
    )
    residuals = np.r_[21.0, np.zeros(20)]
    summary = {"outliers": [{"reading": 0, "line": 2, "residual": 21}]}
    text = " ".join(wording.fit(survey(tmp_path, summary=summary, arrays={"readings/residuals": residuals})))
    assert "χ² is 21 against the stated errors; without the possible outliers, 2% and 0." in text


@pytest.mark.parametrize("fitted", [False, True])
def test_a_time_lapse_pair_shows_ratios(tmp_path, fitted):
    history = read_record(STOPPED)["history"] | {"fitted_prior": 3.0 if fitted else None}
    record = {"history": history, "fingerprint": {"parameter.prior": "fit" if fitted else 3.0}}
    earlier = {"readings/reference": 200 + 20.0 * np.arange(len(WENNER))}
    scene = survey(tmp_path, field=lambda x: 0 * x[:, 0] + 3 + np.log(0.25), record=record, arrays=earlier)
    for drawing, ratio in ((maps.parameter(scene), 0.25), (pseudosections.readings(scene), 0.5)):
        image = panels_of(drawing)[0].images[0]
        np.testing.assert_allclose(image.get_array().compressed(), ratio)
        assert image.get_clim() == pytest.approx((ratio, 1 / ratio))
    assert wording.found(scene)[0] == "The resistivity ratio is 0.25 everywhere."


def test_boreholes_are_shown_whole_with_fitted_against_measured_values(tmp_path):
    holes = np.array([(EAST + x, TOP - z) for x in (-4, 4) for z in range(4, 40, 5)], dtype=float)
    scene = survey(tmp_path, positions=holes, abmn=np.array([(i, i + 8, i + 1, i + 9) for i in range(7)]))
    bottom, top = panels_of(maps.parameter(scene))[0].get_ylim()
    assert TOP - 60 < bottom < TOP - 39 and TOP < top < TOP + 10
    measured, fitted = pseudosections.readings(scene).figure.axes[0].lines[1].get_data()
    np.testing.assert_allclose(fitted, 1.02 * measured)


def test_a_running_survey_is_reported_with_what_there_is(tmp_path):
    absent = dict.fromkeys(["readings/fitted", "readings/residuals", "in_cells/eta3"])
    survey(tmp_path, summary=None, arrays=absent, record={"spectrum": None})
    page = write_report(tmp_path).read_text()
    assert "could not" not in page and "the depth alone" in page and "fitted values are stored when" in page


def test_electrodes_are_named_as_in_the_file(tmp_path):
    scene = survey(tmp_path, abmn=np.array([(0, -1, 1, 2), (3, -1, 12, -1)]))
    assert place(scene.run, 1) == "current 4 → ∞, voltage 13 − ∞"


def test_any_model_may_name_its_exponential(tmp_path):
    named = {"settings": settings("k")}
    scene = Scene(StoredRun.read(make(tmp_path, field=lambda x: 2 * x[:, 0], record=named)))
    axes = panels_of(maps.parameter(scene))[0]
    values, points = pixels(axes)
    np.testing.assert_allclose(values, np.exp(2 * points[..., 0]))
    assert axes.get_title("left") == "k" and isinstance(axes.images[0].norm, LogNorm)
    assert wording.found(scene)[0] == "The k ranges from 1 to 7.39, with a geometric mean of 2.72."

    scene = Scene(StoredRun.read(make(tmp_path, field=lambda x: 2 * x[:, 0], boundary=(3,), record=named)))
    graph = maps.parameter(scene).figure.axes[0]
    x, k = graph.lines[0].get_data()
    np.testing.assert_allclose(k, np.exp(2 * x))
    assert graph.get_yscale() == "log"
