"""Ordinary mistakes and spellings in a survey are read right or named, and each guess has a switch."""

import io
import math
from functools import partial

import numpy as np
import openpyxl
import pytest
from survey_texts import (
    DIPOLES,
    GRID,
    HILL,
    HOLES,
    LINE,
    RHO,
    RING,
    SLOPE,
    WENNER,
    assert_uniform,
    general,
    plain,
    res2dinv,
    resistances,
    rows,
    saved_and_read,
    syscal,
    unified,
)

from irgnm_hpc import InputError, SurveyChoices

TABLE = "x z\n" + rows(LINE)
POLES = [(i, 13, i + n, i + n + 1) for n in (1, 2, 4) for i in range(1, 12 - n)]
R = resistances(LINE, DIPOLES)


@pytest.fixture
def read(tmp_path):
    return partial(saved_and_read, tmp_path)


def said(survey):
    return " ".join(survey.notes)


def test_a_sound_survey_has_no_notes(read):
    assert read(unified()).notes == read(syscal()).notes == read(res2dinv(1, WENNER)).notes == ()


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [1, 0, 3, 2]])
def test_numbering_from_0(read, order):
    readings = np.array(DIPOLES)[:, order]
    text = unified(readings=readings - 1, values=[(r,) for r in R])
    survey = read(text)
    assert survey.numbers.tolist() == list(range(12)) and "numbered from 0" in said(survey)
    np.testing.assert_array_equal(survey.abmn + 1, readings)
    assert (read(text, first_electrode=1).abmn == -1).sum() == 3
    np.testing.assert_array_equal(read(text, "x z\n" + rows(HILL)).electrodes, HILL)


def test_a_remote_0_stays_one_though_the_last_electrode_is_unused(read):
    survey = read(unified(readings=[(i, 0, i + 1, i + 2) for i in range(1, 10)]))
    assert (survey.abmn[:, 1] == -1).all() and survey.numbers.tolist() == list(range(1, 12))


@pytest.mark.parametrize(("nominal", "unused"), [((1, 1), 12), ((1, 1), 1), ((0, 2), 1), ((2, 2), 12), ((0, 2), 12)])
def test_an_unused_end_electrode_does_not_shift_the_table(read, nominal, unused):
    true = [(x + dx, 0) for (x, _), dx in zip(LINE, np.random.default_rng(0).uniform(-0.4, 0.4, 12), strict=True)]
    readings, lines = [row for row in DIPOLES if unused not in row], ["Spa.1,Spa.2,Spa.3,Spa.4,Vp,In"]
    for row, r in zip(readings, resistances(true, readings), strict=True):
        lines.append(",".join(str(nominal[0] + nominal[1] * (i - 1)) for i in row) + f",{r:.9f},1")
    if nominal == (1, 1) and unused == 1:
        survey = read("\n".join(lines) + "\n", "x z\n" + rows(true), first_electrode=2)
    else:
        survey = read("\n".join(lines) + "\n", "x z\n" + rows(true))
    assert survey.numbers.tolist() == [i for i in range(1, 13) if i != unused]
    assert_uniform(survey)


@pytest.mark.parametrize("names", ["x,y,alt", "Easting,Northing,Elevation", "E,N,H", "UTM_X;UTM_Y;Height (m)"])
def test_columns_as_surveyors_name_them(read, names):
    places = [(4e5 + 0.6 * x, 5e6 + 0.8 * x, z) for x, z in HILL]
    for survey in (
        read(syscal(), f"{names}\n" + rows(places).replace(" ", ";" if ";" in names else ",")),
        read(unified(places, axes=names)),
    ):
        np.testing.assert_allclose(survey.electrodes, HILL, atol=1e-7)


def test_a_column_that_is_not_understood_is_named(read):
    places = [(x, 0, z) for x, z in HILL]
    assert "'nap'" in said(read(syscal(), "x y nap\n" + rows(places)))
    assert "'nap'" in said(read(unified(places, axes="x y nap")))
    assert "'quality'" in said(read(unified(names="r quality", values=[(r, 3) for r in R])))
    assert "'quality'" in said(read(plain("a,b,m,n,r,quality", value=lambda r: f"{r},3"), TABLE))
    assert "'quality'" in said(read(syscal().replace("Sp  ", "Quality")))
    with pytest.raises(InputError, match="no values.*'widerstand'"):
        read(unified(names="widerstand"))


def test_degrees_are_converted_if_named_and_else_refused(read):
    # At 60 degrees north, a degree of longitude is 55,800 m, and one of latitude 111,412 m.
    places = rows((f"{10 + 0.6 * x / 55_800:.10f}", f"{60 + 0.8 * x / 111_412:.10f}", z) for x, z in HILL)
    np.testing.assert_allclose(read(syscal(), "lon lat alt\n" + places).electrodes, HILL, atol=2e-3)
    with pytest.raises(InputError, match="seem to be in degrees"):
        read(syscal(), "x y z\n" + places)


def test_scatter_does_not_make_a_profile_3d_but_a_second_line_or_a_corner_does(read):
    scatter = np.random.default_rng(0).normal(0, 0.4, (12, 2))
    table = "x y z\n" + rows(np.column_stack([np.outer(range(12), (1.2, 1.6)) + scatter + 5e5, np.array(HILL)[:, 1]]))
    survey = read(syscal(), table)
    assert survey.layout == "profile" and "moved onto it" in said(survey)
    assert read(syscal(), table, layout="3d").layout == "volume"
    corner = [(min(x, 12), max(x - 12, 0), 5) for x, _ in LINE]
    for points in (
        [(x, y, 5) for y in (0, 1) for x in range(0, 30, 5)],
        [(x, y, 5) for x in range(6) for y in (0, 0.4)],
        corner,
    ):
        assert read(unified(points, axes="x y z")).layout == "volume"
    assert read(unified(corner, axes="x y z"), layout="profile").layout == "profile"
    with pytest.raises(InputError, match="fall on one place"):
        read(unified(GRID, axes="x y z"), layout="profile")


def test_a_wide_ring_is_an_outline_only_if_chosen(read):
    text = unified([(100 * x, 100 * y, 0) for x, y in RING], axes="x y z")
    assert (read(text).layout, read(text, layout="outline").layout) == ("volume", "outline")


KINKED = [(x, 50 + min(x, 10) / 5) for x, _ in LINE]


@pytest.mark.parametrize(
    "table",
    [
        "x z\n0 50\n10 52\n22 52\n",
        "electrode x z\n1 0 50\n6 10 52\n12 22 52\n",
        "electrode,elevation\n1,50\n6,52\n12,52\n",
        "x,z\n" + "".join(f"{x},{z if x in (0, 10, 22) else ''}\n" for x, z in KINKED),
        "x z\n" + rows((x, z if x in (0, 10, 22) else 0) for x, z in KINKED),
    ],
    ids=["along x", "by number", "no x", "empty cells", "zeros"],
)
def test_a_few_levelled_points_are_interpolated(read, table):
    for text in syscal(), unified():
        survey = read(text, table)
        np.testing.assert_allclose(survey.electrodes, KINKED, atol=1e-9)
        assert "interpolated" in said(survey) and survey.numbers.tolist() == list(range(1, 13))


def test_ordinary_layouts_are_not_taken_for_mistakes(read):
    terrace = [(x, 5.0 * (x > 10)) for x, _ in LINE]
    assert read(unified(terrace)).electrodes.tolist() == [list(point) for point in terrace]
    tilted_ring, zigzag = [(x, y, 1 + x / 2) for x, y in RING], [(x, 3 * (x % 4) / 2, 1) for x in range(0, 48, 2)]
    ring_of_holes = [(x, y, z) for x, y in RING[::2] for z in (-1, -2)]
    for points in tilted_ring, zigzag, ring_of_holes:
        assert read(unified(np.round(points, 4).tolist(), axes="x y z")).layout == "volume"


def test_positions_are_not_extrapolated(read):
    with pytest.raises(InputError, match="no position for electrodes 11, 12"):
        read(unified(), "electrode x z\n1 0 50\n10 18 52\n")


def test_distances_along_the_tape(read):
    along = [(x, z) for (x, _), (_, z) in zip(LINE, SLOPE, strict=True)]
    text = unified(along, names="rhoa", values=[(RHO,)] * len(R))
    assert "--distances tape" in said(read(text))
    for survey in read(text, distances="tape"), read(syscal(), "x z\n" + rows(along), distances="tape"):
        np.testing.assert_allclose(survey.electrodes, SLOPE, atol=1e-9)
        assert_uniform(survey)
    sloping = res2dinv(1, WENNER, end="1\n2\n0 10\n20 25\n1\n0\n")
    np.testing.assert_allclose(read(sloping, distances="horizontal").electrodes[:, 0], np.array(LINE)[:, 0])


def test_an_electrode_beside_the_line_is_remote_with_its_effect_removed(read):
    text = unified([*((x, 0, 0) for x, _ in LINE), (5, 60, 0)], POLES, axes="x y z")
    survey = read(text)
    assert (survey.layout, set(survey.abmn[:, 1])) == ("profile", {-1}) and "Electrode 13" in said(survey)
    assert_uniform(survey)
    assert read(text, remote=[]).layout == "volume"


def test_a_far_electrode_on_the_line_stays_unless_its_position_is_made_up(read):
    text = unified([*LINE, (80, 0)], POLES)
    assert read(text).electrodes[-1].tolist() == [80, 0] and "--remote 13" in said(read(text))
    assert_uniform(read(text, remote=[13]))
    poles = [(a, 0, m, n) for a, _, m, n in POLES]
    for far in 999, 70:  # the second shows only in that the meter's Rho ignores it
        survey = read(syscal(readings=poles, array="Mixed", far=far))
        assert len(survey.electrodes) == 12 and f"({far}, 0, 0)" in said(survey)
        assert_uniform(survey, rtol=1e-5)


def test_depths(read):
    points, readings = [*HOLES, (1, 0), (2, 0)], [(1, 7, 2, 8), (3, 9, 4, 10), (5, 13, 6, 14), (11, 12, 13, 14)]
    downwards = unified([(x, -z) for x, z in points], readings, "rhoa", [(RHO,)] * 4)
    survey = read(downwards)
    assert survey.electrodes.tolist() == [list(point) for point in points] and "depth" in said(survey)
    assert_uniform(survey, mirrored=True)
    assert read(downwards, vertical="elevation").electrodes[:, 1].max() == 6
    holes = [(x, -z) for x, z in HOLES]
    assert "--vertical depth" in said(read(unified(holes)))
    for survey in read(unified(holes), vertical="depth"), read(unified(), "x depth\n" + rows(holes)):
        assert survey.buried.all() and survey.electrodes.tolist() == [list(point) for point in HOLES]


@pytest.mark.parametrize("junk", [(10, 0), (0, 0), (10, 25), (500, 50)])
def test_an_unused_electrode_with_no_true_position_makes_no_pit(read, junk):
    points = [*HILL[:5], junk, *HILL[6:]]
    survey = read(unified(points, [row for row in DIPOLES if 6 not in row]))
    np.testing.assert_array_equal(survey.surface, HILL[:5] + HILL[6:])
    assert "electrode 6" in said(survey) and 6 not in survey.numbers


@pytest.mark.parametrize("axes", [[0, 1, 2], [2, 0, 1]])
def test_a_laboratory_column_is_not_taken_for_boreholes(read, axes):
    points = np.array([(x, y, z) for z in (0.1, 0.3) for x, y in RING[::2]])[:, axes].round(4).tolist()
    with pytest.raises(InputError, match="closed body"):
        read(unified(points, axes="x y z"))
    assert read(unified(points, axes="x y z"), layout="3d").layout == "volume"


def test_electrodes_and_readings_are_dropped_by_the_files_numbers(read):
    survey = read(unified(), drop_electrodes=[12], drop_readings=[2])
    assert survey.left_out == {"dropped": 1, "with a dropped electrode": 3}
    np.testing.assert_array_equal(survey.numbers[survey.abmn], np.array(DIPOLES)[survey.rows - 1])
    assert survey.rows[:2].tolist() == [1, 3]
    for choices in {"drop_electrodes": [13]}, {"remote": [0]}, {"drop_readings": [25]}:
        with pytest.raises(InputError, match="has no (electrode|reading)"):
            read(unified(), **choices)


@pytest.mark.parametrize("choices", [{"layout": "2d"}, {"remote": 3}, {"drop_readings": "12"}, {"first_electrode": -1}])
def test_a_bad_choice_is_named(choices):
    with pytest.raises(InputError, match=next(iter(choices))):
        SurveyChoices(**choices)


@pytest.mark.parametrize(
    ("names", "values", "note"),
    [
        ("rho", [(RHO,)] * len(R), "rho is taken for apparent"),
        ("rho", [(r,) for r in R], "rho is taken for resistances"),
        ("rho/Ohmm", [(RHO,)] * len(R), ""),
        ("U/I", [(r,) for r in R], ""),
        ("r rhoa", [(r, 0) if i % 2 else (0, RHO) for i, r in enumerate(R)], "rhoa stands in for r in 12"),
        ("r rhoa", [(r, 2.5 * RHO) for r in R], "disagree in 24 readings, where the median ratio is 2.5"),
    ],
)
def test_columns_of_values(read, names, values, note):
    survey = read(unified(names=names, values=values))
    assert len(survey.abmn) == len(R) and (note in said(survey) if note else not survey.notes)
    assert_uniform(survey)


def test_the_user_picks_between_values_that_disagree(read):
    assert_uniform(read(unified(names="r rhoa", values=[(3 * r, RHO) for r in R]), values="apparent"))
    assert_uniform(read(unified(names="r", values=[(RHO,)] * len(R)), values="apparent"))


def test_errors_in_per_cent_and_rounded_to_zero(read):
    survey = read(unified(names="r err%", values=[(r, (0, 0.1, 0.5)[i % 3]) for i, r in enumerate(R)]))
    np.testing.assert_allclose(survey.relative_errors, [0.001, 0.001, 0.005] * 8)


def workbook(text):
    book = openpyxl.Workbook()
    for line in text.splitlines():
        book.active.append(line.split(","))
    book.save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        plain(),
        plain("A,B,M,N,Rho_a (Ohm m)", value=lambda r: RHO),
        plain("C1,C2,P1,P2,U (mV),I (mA)", value=lambda r: f"{20 * r},20"),
        plain("a,b,m,n,u,i\n,,,,mV,A", value=lambda r: f"{2000 * r},2"),
        plain("a,b,m,n,value"),
        plain("a,b,m,n,current,value", value=lambda r: f"{RHO / r},{RHO}"),
        "Line 3, June\n" + plain().replace(",", ";").replace(".", ","),
        plain(readings=[(i, 0, i + 1, i + 2) for i in range(1, 11)]),
        workbook(plain()),
    ],
    ids=["r", "rhoa", "u and i", "row of units", "value", "a case's own", "title and semicolons", "poles", "workbook"],
)
def test_a_plain_table(read, text):
    survey = read(text, TABLE)
    assert (survey.format, survey.electrodes.tolist()) == ("plain table", [list(point) for point in LINE])
    assert_uniform(survey)


def test_electrodes_keep_the_numbers_of_their_table(read):
    table = "electrode x z\n" + rows((101 + i, *point) for i, point in reversed(list(enumerate(LINE))))
    by_hundreds = "a b m n r\n" + rows((*(100 + i for i in row), r) for row, r in zip(DIPOLES, R, strict=True))
    for text in by_hundreds, syscal():
        survey = read(text, table)
        np.testing.assert_array_equal(survey.numbers[survey.abmn], np.array(DIPOLES) + 100)
        assert_uniform(survey, rtol=1e-5)


def test_res2dinv_has_the_error_before_a_smaller_chargeability(read):
    header = "1\nChargeability\nmV/V\n0.1,1\nError estimate for data present\nType of error estimate\n0\n"
    survey = read(general([(4, 0, 0, 6, 0, 2, 0, 4, 0, 500, 20, 3, 0.1)], ip=header))
    assert survey.relative_errors.tolist() == [0.04]


@pytest.mark.parametrize(("flag", "spacing"), [(0, 4), (1, 5)])
@pytest.mark.parametrize("location", [1, 2])
def test_res2dinv_says_which_distances_its_factors_have(read, flag, spacing, location):
    places = [value for i in (0, 3, 1, 2) for value in ((4, 5)[location - 1] * i, 3 * i)]
    text = general([(4, *places, 2 * math.pi * spacing)], location)
    survey = read(text.replace("resistance)\n0\n", f"resistance)\n0\nType of geometric factor\n{flag}\n"))
    assert survey.resistances == pytest.approx([1])


def test_res2dinvs_general_array_in_boreholes(read):
    survey = read(general([(4, *(value for i in row for value in HOLES[i - 1]), RHO) for row in DIPOLES]))
    assert survey.buried.all()
    assert_uniform(survey, mirrored=True)


def test_res2dinv_says_at_which_point_the_line_begins(read):
    survey = read(res2dinv(1, WENNER, end="1\n4\n0 5\n8 7\n12 9\n60 9\n3\n0\n0\n"))
    assert set(survey.electrodes[:, 1]) == {9} and "point 3" in said(survey)


def test_a_pole_dipoles_mid_point_is_named(read):
    survey = read(res2dinv(6, [(2 * i + n, 2, n, RHO) for n in (1, 2) for i in range(5)], 1))
    assert survey.electrodes[0, 0] == 0 and "mid-point" in said(survey)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (plain(), "has no positions. Add --electrodes"),
        (plain().replace("\n1,", "\n0.5,"), "line 2: a, b, m and n must be the electrodes' numbers"),
        (unified() * 2, "line 41: a second survey"),
        (unified(end="0\n") * 2, "line 42: a second survey"),
        (unified(end="2\n0 0\n22 0\n") * 2, "line 44: a second survey"),
        (res2dinv(1, WENNER) * 2, "a second survey"),
        (res2dinv(1, WENNER, end="1\n2\n0,0\n22,-2\n1\n0\n1\n30\n-50,50\n0\n1\n0\n"), "in water"),
        ("2\n1 1 2 3 4 -2.5\n2 2 3 4 5 -2.5\n", "protocol.dat of R2.*a,b,m,n,r"),
        ("2\n1 0 0 0 1\n2 1 0 0 1\n\n1\n1 1 0 2 0 5 0.1\n", "E4D"),
        ("Advanced Geosciences, Inc. SuperSting\nRecords: 1\nUnit: meter\n1,USER,20200101,9:00:00,2.5\n", "AGI"),
        ("Measured data\nC1[el] C2[el] P1[el] P2[el] I[mA] U[mV]\n1 4 2 3 10 20\n", "ARES"),
        (bytes(range(256)) * 3, "not a text file.*a,b,m,n,r"),
    ],
    ids=lambda value: value[-12:] if isinstance(value, str) and value.isascii() and len(value) < 70 else "",
)
def test_what_is_not_read_is_named(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
