"""What the figures show, against fields that are known exactly."""

import numpy as np
import pytest
from folders import box, electrodes, linear, make, means, points, sides

from irgnm_hpc.geometry import measures
from irgnm_hpc.report import charts, maps
from irgnm_hpc.report.canvas import styled
from irgnm_hpc.report.curves import unroll
from irgnm_hpc.report.scene import Scene
from irgnm_hpc.report.sensors import MOST_POINTS, place, point_text
from irgnm_hpc.report.views import PIXELS, across, flat, sights, sliced
from irgnm_hpc.results.stored import StoredRun


@pytest.fixture(autouse=True)
def style():
    with styled():
        yield


def scene_of(folder, *arguments, **options):
    return Scene(StoredRun.read(make(folder, *arguments, **options)))


def centres(extent, shape):
    """The two coordinates of each pixel's centre."""
    x, y = (np.linspace(*ends, 2 * count + 1)[1::2] for ends, count in ((extent[:2], shape[1]), (extent[2:], shape[0])))
    return np.stack(np.meshgrid(x, y), axis=2)


def shaken(dimension, n):
    """A box with its inner vertices moved, and each cell's corners in any order."""
    rng, (vertices, cells) = np.random.default_rng(1), box(dimension, n)
    inner = np.all((0 < vertices) & (vertices < 1), axis=1, keepdims=True)
    return vertices + inner * rng.uniform(-0.15, 0.15, vertices.shape) / n, rng.permuted(cells, axis=1)


def facets_of(vertices, cells, tags):
    rows = sides(vertices, cells)
    return np.array([np.delete(cells[cell], corner) for cell, corner, tag in rows if tag in tags])


@pytest.mark.parametrize("mesh", [box(2, 1), box(2, 8), shaken(2, 7), shaken(2, PIXELS + 50)], ids=lambda m: len(m[1]))
def test_every_pixel_of_a_map_has_the_fields_value(mesh):
    vertices = mesh[0] * [3, 1]
    view = flat(vertices, mesh[1])
    image = view.of_vertices(linear(vertices))
    np.testing.assert_allclose(image, linear(centres(view.extent, image.shape)), atol=1e-8)


def test_a_hole_stays_empty_and_cells_keep_their_values():
    vertices, cells = box(2, 4)
    squares = np.floor(4 * vertices[cells].mean(axis=1)) @ [1, 4]
    view = flat(vertices, cells[squares != 6])
    image = view.of_cells(squares[squares != 6])
    expected = np.floor(4 * centres(view.extent, image.shape)) @ [1, 4]
    np.testing.assert_array_equal(image, np.where(expected == 6, np.nan, expected))


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("mesh", "depth"), [(shaken(3, 4), 0.37), (box(3, 4), 0.5)], ids=["any", "through vertices"])
def test_a_slice_has_the_fields_values(mesh, depth, axis):
    view = sliced(*mesh, across(axis, depth))
    image = view.of_vertices(linear(mesh[0]))
    places = np.insert(centres(view.extent, image.shape), axis, depth, axis=2)
    np.testing.assert_allclose(image, linear(places), atol=1e-8)


def test_a_slice_outlines_cells_and_not_their_halves():
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 1], [0, -1, 1.0]])
    edges = sliced(corners, np.array([[0, 1, 2, 3]]), across(2, 0.5)).edges()
    assert sorted(np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)) == pytest.approx([0.5, 0.5, 1, 1])


def test_the_slices_go_through_the_anomaly_and_say_where_they_are(tmp_path):
    anomaly = np.array([0.25, 0.75, 0.5])
    scene = scene_of(tmp_path, 3, 8, field=lambda x: 5 - np.exp(-30 * ((x - anomaly) ** 2).sum(axis=1)))
    for panel in maps.parameter(scene).figure.axes[:3]:
        name, depth = panel.get_title("left").split(", ")[1].split(" = ")
        image = panel.images[0].get_array()
        lowest = centres(panel.images[0].get_extent(), image.shape).reshape(-1, 2)[image.argmin()]
        found = {name: float(depth), panel.get_xlabel(): lowest[0], panel.get_ylabel(): lowest[1]}
        assert [found[axis] for axis in "xyz"] == pytest.approx(anomaly, abs=1 / 8)


def test_a_flat_surface_is_seen_face_on(tmp_path):
    panel = maps.parameter(scene_of(tmp_path, 3, boundary=(4,))).figure.axes[0]
    image = panel.images[0].get_array()
    assert (panel.get_title("left"), panel.get_xlabel(), panel.get_ylabel()) == ("Parameter q, y = 1", "x", "z")
    np.testing.assert_allclose(image, linear(np.insert(centres((0, 1, 0, 1), image.shape), 1, 1, axis=2)), atol=1e-8)


def test_a_tilted_surface_keeps_its_size():
    vertices, triangles = box(2, 4)
    (view,) = sights(vertices @ [[1.8, 0, 2.4], [0, 1, 0]], triangles)
    assert np.diff(view.extent)[::2] == pytest.approx([3, 1])


def test_two_sights_show_the_near_faces_of_a_closed_surface():
    vertices, cells = box(3, 3)
    views = sights(vertices, facets_of(vertices, cells, range(1, 7)))
    for view, near, title in zip(views, ([1, 0, 1], [0, 1, 0]), ("+x, −y, +z", "−x, +y, −z"), strict=True):
        seen = np.stack([view.of_vertices(coordinate) for coordinate in vertices.T], axis=2)
        inside = ~np.isnan(seen[..., 0])
        faces = np.abs(seen[inside] - near) < 1e-8
        assert faces.any(axis=1).all() and faces.mean(axis=0).min() > 0.2 and title in view.plane.title
        np.testing.assert_allclose(
            view.plane.project(seen[inside]), centres(view.extent, inside.shape)[inside], atol=1e-8
        )


def test_a_straight_boundary_is_a_curve_over_its_coordinate(tmp_path):
    found, truth = maps.parameter(scene_of(tmp_path, boundary=(2,))).figure.axes[0].lines
    y = np.append(np.linspace(0, 1, 5), np.nan)
    assert found.axes.get_xlabel() == "y"
    np.testing.assert_allclose(found.get_xydata(), np.column_stack([y, 3 - 3 * y]))
    np.testing.assert_allclose(truth.get_ydata(), 4 - 3 * y)


def test_a_loop_is_unrolled_anticlockwise_whatever_its_numbering():
    vertices, cells = box(2, 2)
    rng = np.random.default_rng(2)
    for _ in range(5):
        order = rng.permutation(len(vertices))
        curve = unroll(vertices[order], np.argsort(order)[facets_of(vertices, cells, (1, 2, 3, 4))])
        assert curve.axis is None and curve.positions[0] == pytest.approx(np.linspace(0, 4, 9))
        assert vertices[order][curve.pieces[0]][::2].tolist() == [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]


def test_separate_boundaries_are_separate_pieces():
    vertices, cells = box(2, 2)
    curve = unroll(vertices, facets_of(vertices, cells, (3, 4)))
    assert [vertices[piece].tolist() for piece in curve.pieces] == [[[0, y], [0.5, y], [1, y]] for y in (0, 1)]
    assert curve.positions[0][-1] < curve.positions[1][0]


@pytest.mark.parametrize("dimension", [2, 3])
def test_measures_add_up(dimension):
    vertices, cells = shaken(dimension, 3)
    assert measures(2 * vertices, cells).sum() == pytest.approx(2**dimension)
    assert measures(2 * vertices, facets_of(vertices, cells, (1, 4))).sum() == pytest.approx(2**dimension)


def test_each_kind_of_sensor_is_placed_and_named(tmp_path):
    groups = [means("region", [8]), points(np.array([[0.2, 0.3], [0.2, 0.3]])), electrodes((1, 2, 3, 2))]
    scene = scene_of(tmp_path, sensors=groups)
    sensors = scene.sensors
    assert sensors.points.tolist() == [[0.2, 0.3]] and sensors.tags == [8, 1, 2, 3]
    np.testing.assert_allclose(sensors.centres, [[0.75, 0.5], [0, 0.5], [1, 0.5], [0.5, 0]])
    assert np.linalg.norm(np.diff(sensors.outlines, axis=1), axis=2).sum() == pytest.approx(3 + 3)
    names = ["mean over region 8", "(0.2, 0.3)", "(0.2, 0.3)", "current 1 → 2, voltage 3 − 2"]
    assert [place(scene.run, reading) for reading in range(4)] == names


def test_many_readings_are_thinned_without_losing_the_worst(tmp_path):
    rng = np.random.default_rng(3)
    residuals, coordinates = rng.standard_normal(100_000), rng.random((100_000, 2))
    residuals[54_321] = -9
    scene = scene_of(tmp_path, sensors=[points(coordinates)], arrays={"readings/residuals": residuals})
    against_normal, _, by_place = charts.residuals(scene).figure.axes
    expected, seen = against_normal.lines[0].get_data()
    assert seen[0] == -9 and np.abs(seen - expected)[np.abs(expected) < 3].max() < 0.1 and len(seen) < 1000
    drawn = by_place.collections[0].get_offsets()
    assert len(drawn) < 2 * MOST_POINTS and drawn[-1].tolist() == coordinates[54_321].tolist()
    assert len(scene.sensors.points) == MOST_POINTS and "2,000 of the 100,000" in scene.sensors.legend()


def test_the_charts_plot_the_stored_numbers(tmp_path):
    scene = scene_of(tmp_path)
    spectrum, picard = charts.spectrum(scene).figure.axes
    assert spectrum.lines[0].get_ydata().tolist() == [100, 4, 0.25]
    assert [line.get_ydata().tolist() for line in picard.lines[:2]] == [[9, 3, 0.7], [10, 2, 0.5]]
    shares = charts.estimates(scene).figure.axes[0].lines[0].get_ydata()
    assert shares == pytest.approx([abs(step["eta1"]) / step["eta1_limit"] for step in scene.steps])
    for panel, key in zip(charts.steps(scene).figure.axes, ("misfit_over_noise", "beta", "state_dofs"), strict=True):
        drawn = dict(panel.lines[0].get_xydata().tolist())
        assert [drawn[step["step"]] for step in scene.steps] == [step[key] for step in scene.steps]
        assert panel.get_ylim()[0] < min(drawn.values()) and max(drawn.values()) < panel.get_ylim()[1]


def test_an_estimate_of_zero_is_drawn_without_stretching_the_axis(tmp_path):
    scene = scene_of(tmp_path)
    scene.steps[0]["eta1"], scene.steps[1]["eta1"] = 0.0, 1e-20
    drawing = charts.estimates(scene)
    panel = drawing.figure.axes[0]
    assert 1e-4 < panel.get_ylim()[0] < panel.lines[0].get_ydata().min() and "that or less" in drawing.caption


def test_estimates_without_a_stored_limit_get_the_methods(tmp_path):
    scene = scene_of(tmp_path)
    scene.steps[0] |= {"eta4": -3.0, "I3": 20.0, "eta_dI2": 1.0, "dI2_dbeta": -8.0}
    shares = {panel.get_title("left"): panel.lines[0].get_ydata()[0] for panel in charts.estimates(scene).figure.axes}
    assert (shares["eta4: the new misfit"], shares["eta_dI2: the slope in beta"]) == pytest.approx((1.5, 0.25))


@pytest.mark.parametrize(("factor", "shared"), [(1, True), (100, False), (0.01, False)])
def test_the_truth_shares_the_colours_unless_that_hides_one_of_them(tmp_path, factor, shared):
    vertices, cells = box(2, 4)
    scene = scene_of(tmp_path, arrays={"in_cells/truth": factor * linear(vertices[cells].mean(axis=1))})
    drawing = maps.parameter(scene)
    found, truth = (panel.images[0].get_clim() for panel in drawing.figure.axes[:2])
    assert (found == truth) == shared == ("the same colour scale" in drawing.caption)


def test_large_and_small_coordinates_are_written_alike():
    assert point_text(np.array([4500.0, 500.0, -5_400_210.54])) == "(4500, 500, −5400210.5)"
