"""From a survey's file to its image. The data are closed forms, which share nothing with the solver."""

import io
import json

import numpy as np
import pytest
import scipy.special
from mpi4py import MPI

from drivers.benchmarks import closed_forms
from irgnm_hpc import InputError, predict, solve_case, solve_survey, taylor_test
from irgnm_hpc.cases.case import load_case
from irgnm_hpc.cases.surveys.ground import Ground
from irgnm_hpc.cases.surveys.time_lapse import paired
from irgnm_hpc.cases.surveys.wavenumbers import quadratures
from irgnm_hpc.cases.surveys.writing import SurveyCase
from irgnm_hpc.formats.meshes.mesh import read_simplices
from irgnm_hpc.formats.surveys.survey import Survey
from irgnm_hpc.parallel import on_root

PLACES = np.arange(14.0)
ABMN = closed_forms.readings(len(PLACES))
QUIET = {"progress": False, "overrides": ["output.report=false"]}


def written(path, potential=closed_forms.two_layers, noise=0.02, factors=1.0, seed=0):
    values = closed_forms.resistances(potential, PLACES, ABMN) * factors
    values *= np.exp(noise * np.random.default_rng(seed).standard_normal(len(ABMN)))
    return on_root(MPI.COMM_WORLD, lambda: closed_forms.write_survey(path, PLACES, ABMN, values))


def survey_of(electrodes, layout, abmn, buried=False, surface=None):
    buried = np.broadcast_to(buried, len(electrodes))
    surface = electrodes[~buried] if surface is None else np.array(surface, dtype=float)
    numbers = np.arange(1, len(electrodes) + 1), np.arange(1, len(abmn) + 1)
    return Survey(electrodes, layout, buried, surface, np.array(abmn), np.ones(len(abmn)), None, "", (), {}, *numbers)


@pytest.mark.parametrize(("longest", "poles"), [(6, False), (300, False), (40, True)])
def test_the_wavenumbers_sum_to_a_point_source_ever_more_closely(longest, poles):
    distances, tolerances = 0.5 * np.linspace(1, longest, 2000) + 0.5 * np.arange(3)[:, None], (2e-3, 2e-4, 2e-5)
    for tolerance, (wavenumbers, weights) in zip(
        tolerances, quadratures(0.5, longest / 2, poles, tolerances), strict=True
    ):
        summed, exact = scipy.special.k0(distances[..., None] * wavenumbers) @ weights, 1 / (2 * distances)
        for order in range(0 if poles else 1, 3):
            assert np.diff(summed, order, 0) == pytest.approx(np.diff(exact, order, 0), rel=1.2 * tolerance)


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.long)])
def test_a_half_space_two_layers_and_a_contact_match_their_closed_forms(dimension):
    assert max(closed_forms.largest_errors(dimension).values()) <= 0.003


LINE = np.column_stack([np.arange(6.0), np.zeros(6)])
HOLES = np.array([(x, -depth) for x in (0.0, 2.0) for depth in (1, 2, 3)])
GRID = np.array([(x, y, 0.0) for x in range(3) for y in range(2)]) + (512_000, 5_403_000, 300)


@pytest.mark.parametrize(
    ("survey", "degree"),
    [
        (survey_of(LINE, "profile", [(0, -1, 1, -1), (0, -1, 5, -1), (2, -1, 4, -1)]), 2),
        (survey_of(HOLES, "profile", [(0, 3, 1, 4), (0, 1, 3, 5), (2, -1, 3, 4)], True, [(0, 0), (2, 0)]), 2),
        (survey_of(GRID, "volume", [(0, 1, 2, 3), (0, 4, 1, 5), (0, -1, 3, 5)]), 3),
        (survey_of(HOLES[:, [0, 0, 1]], "volume", [(0, 3, 1, 4), (0, 1, 3, 5)], True, [(0, 0, 0), (2, 2, 0)]), 3),
    ],
)
def test_the_meshed_ground_is_a_half_space_for_poles_boreholes_and_map_coordinates(survey, degree, tmp_path):
    case = SurveyCase(survey, Ground.under(survey))
    case.write(tmp_path, case.half_space_factors, "", "")
    case.ground.write_mesh(tmp_path / "mesh.msh")
    problem = load_case(tmp_path / "case.toml", comm=MPI.COMM_WORLD).problem
    assert predict(problem, np.log(40), degree=degree) == pytest.approx(40, rel=0.003)


@pytest.mark.parametrize(
    "survey",
    [
        survey_of(LINE + np.outer(np.sin(np.arange(6)), (0, 0.7)), "profile", [(0, 1, 2, 3)]),
        survey_of(GRID + np.outer(np.arange(6), (0, 0, 0.3)), "volume", [(0, 1, 2, 3)]),
        survey_of(np.column_stack([2 * np.cos(np.arange(6)), np.sin(np.arange(6))]), "outline", [(0, 1, 2, 3)]),
    ],
)
def test_every_electrode_is_a_vertex_of_the_surface(survey, tmp_path):
    Ground.under(survey).write_mesh(tmp_path / "mesh.msh")
    mesh = read_simplices(tmp_path / "mesh.msh")
    facets = np.concatenate([np.delete(np.sort(mesh.cells), corner, axis=1) for corner in range(mesh.cells.shape[1])])
    distinct, counts = np.unique(facets, axis=0, return_counts=True)
    outside = mesh.points[np.unique(distinct[counts == 1])]
    assert np.linalg.norm(survey.electrodes[:, None] - outside, axis=2).min(axis=1).max() < 1e-8


def test_an_earlier_survey_is_matched_by_position_in_any_polarity():
    now = survey_of(LINE, "profile", [(0, 1, 2, 3), (1, 2, 3, 4), (0, -1, 4, 5), (2, 3, 4, 5)])
    before = survey_of(LINE[::-1] + 1e-4, "profile", [(5, -1, 0, 1), (3, 2, 5, 4), (3, 4, 2, 1)])
    before.resistances[:] = 2, 3, 5
    common, earlier = paired(now, before, "before.dat")
    assert earlier.tolist() == [3, -5, -2] and common.left_out == {"not in the reference": 1}
    with pytest.raises(InputError, match="before.dat has no reading in common"):
        paired(now, survey_of(LINE + 0.3, "profile", [(0, 1, 2, 3)]), "before.dat")


def test_the_command_images_two_layers_through_wild_readings_and_leaves_a_case(command, tmp_path):
    factors = np.ones(len(ABMN))
    factors[[5, 40, 77]] = 3, 0.4, -1
    file, out = written(tmp_path / "line.dat", factors=factors), tmp_path / "out"
    done = command("survey", file, "--out", out)
    summary = json.loads((out / "summary.json").read_text())
    assert (done.returncode, summary["status"]) == (0, "converged"), done.stderr
    assert [outlier["reading"] for outlier in summary["outliers"]] == [5, 40, 77]
    assert 0.03 * summary["noise_factor"] == pytest.approx(0.02, rel=0.25)
    assert (out / "report.html").exists()

    (points := tmp_path / "points.csv").write_text("x,y\n6.5,-0.3\n6.5,-3.5\n6.5,3\n")
    sampled = command("sample", out, points)
    top, below, air = np.genfromtxt(io.StringIO(sampled.stdout), delimiter=",", names=True)["resistivity"]
    assert (top, below) == pytest.approx((closed_forms.NEAR, closed_forms.FAR), rel=0.25)
    assert np.isnan(air) and "line 4" in sampled.stderr
    assert taylor_test(load_case(out / "case.toml", comm=MPI.COMM_WORLD).problem).passed


@pytest.mark.parametrize("ranks", ["one", pytest.param("many", marks=[pytest.mark.mpi, pytest.mark.two_ranks])])
def test_a_pair_of_surveys_shows_the_change_whatever_errors_they_share(ranks, shared_tmp_path):
    shared = np.exp(0.2 * np.random.default_rng(7).standard_normal(len(ABMN)))
    before = written(shared_tmp_path / "before.dat", closed_forms.half_space, 0.007, shared, seed=1)
    after = written(shared_tmp_path / "after.dat", closed_forms.contact, 0.007, shared)
    overrides = [f"data.reference={before}", "output.report=false"]
    result = solve_survey(after, shared_tmp_path / "out", overrides=overrides, progress=False)
    assert result.converged
    assert result.sample([(1.5, -0.4), (8, -0.8)], "resistivity") == pytest.approx([100, 20], rel=0.15)
    assert np.exp(result.sample([(1.5, -0.4), (8, -0.8)], "change")) == pytest.approx([1, 0.2], rel=0.15)


def test_exact_data_converge_at_the_floor_of_the_noise(tmp_path):
    result = solve_survey(written(tmp_path / "exact.dat", closed_forms.half_space, 0), tmp_path / "out", **QUIET)
    assert result.converged and 0.03 * result.summary["noise_factor"] == pytest.approx(0.01, rel=0.01)
    assert result.sample([(6, -2)], "resistivity") == pytest.approx(100, rel=0.003)


def test_a_case_keeps_its_edits_and_is_never_replaced_unasked(tmp_path):
    file, out = written(tmp_path / "line.dat"), tmp_path / "out"
    stopped = solve_survey(file, out, overrides=["output.report=false", "method.max_steps=1"], progress=False)
    assert stopped.status == "step_limit"
    (out / "case.toml").write_text(edited := (out / "case.toml").read_text() + "# mine\n")
    other = written(tmp_path / "other.dat", seed=1)
    for source, options, words in [
        (file, {}, "holds results"),
        (other, {"resume": True}, "was not made from this survey"),
        (file, {"overwrite": True, "overrides": ["method.taw=2"]}, "method.taw"),
    ]:
        with pytest.raises(InputError, match=words):
            solve_survey(source, out, **options)
    resumed = solve_survey(file, out, resume=True, **QUIET)
    assert resumed.converged and (out / "case.toml").read_text() == edited
    again = solve_case(out / "case.toml", progress=False)
    assert again.sample([(6, -1)]) == pytest.approx(resumed.sample([(6, -1)]), abs=0.01)


def test_the_input_is_not_replaced_by_a_table_of_the_same_name(tmp_path):
    content = written(tmp_path / "data.csv").read_text()
    with pytest.raises(InputError, match="would replace the input file"):
        solve_survey(tmp_path / "data.csv", tmp_path, overwrite=True)
    assert (tmp_path / "data.csv").read_text() == content


@pytest.mark.parametrize("name", ["gallery.dat", "res2dinv-pole-dipole.DAT", "syscal.csv"])
def test_a_field_survey_of_each_format_converges_from_its_file_alone(name, reference_data, tmp_path):
    result = solve_survey(reference_data / "surveys" / name, tmp_path, **QUIET)
    assert result.converged
    if (theirs := reference_data / "surveys" / "pygimli" / name.replace(".dat", ".csv")).exists():
        cells = np.loadtxt(theirs, delimiter=",", skiprows=1)
        assert np.corrcoef(result.sample(cells[:, :2]), np.log(cells[:, 2]))[0, 1] >= 0.85
