"""Each format of survey is read exactly, however it was saved."""

import math
import re
from functools import partial

import numpy as np
import pytest
from survey_texts import (
    DIPOLES,
    GENERAL,
    GRID,
    HILL,
    HOLES,
    LINE,
    RHO,
    RING,
    SAMPLES,
    SLOPE,
    WENNER,
    assert_uniform,
    general,
    res2dinv,
    resistance,
    resistances,
    rows,
    saved_and_read,
    syscal,
    unified,
)

from irgnm_hpc.errors import InputError
from irgnm_hpc.formats.surveys.reading import read_survey
from irgnm_hpc.formats.surveys.survey import half_space_factors


@pytest.fixture
def read(tmp_path):
    return partial(saved_and_read, tmp_path)


def test_factors_are_the_textbooks():
    points = np.array([(0, 0), (3, 0), (6, 0), (9, 0), (12, 0)])
    abmn = np.array([(0, 3, 1, 2), (1, 0, 3, 4), (0, -1, 2, 3), (0, -1, 1, -1), (1, -1, 0, 2)])
    np.testing.assert_allclose(half_space_factors(points, abmn), math.pi * np.array([6, 72, 36, 6, math.inf]))
    deep = half_space_factors(np.array([(0, -1e9), (3, -1e9)]), np.array([(0, -1, 1, -1)]), np.full(2, 1e9))
    assert deep == pytest.approx(4 * math.pi * 3)


@pytest.mark.parametrize(
    "names, columns",
    [
        ("Rhoa/Ohmm", lambda r: (RHO,)),
        ("rhoa k", lambda r: (7 * r, 7)),
        ("rhoa k", lambda r: (RHO, abs(RHO / r))),
        ("U/mV I/mA", lambda r: (20 * r, 20)),
        ("u(uV) i[A]", lambda r: (2e6 * r, 2)),
        ("R", lambda r: (abs(r),)),
        ("err i ip k r rhoa u valid", lambda r: (0, 0, 0, 0, 0, RHO, 0, 1)),
        ("date rho", lambda r: ("2020-01-01", r)),
    ],
)
def test_unified_values(read, names, columns):
    survey = read(unified(names=names, values=[columns(r) for r in resistances(LINE, DIPOLES)]))
    assert (survey.layout, survey.relative_errors, survey.left_out) == ("profile", None, {})
    np.testing.assert_array_equal(survey.abmn + 1, DIPOLES)
    assert_uniform(survey)
    assert not any("polarisation" in note for note in survey.notes)


@pytest.mark.parametrize(
    "name, error", [("err", lambda r: 0.02), ("err/%", lambda r: 2), ("std/Ohm", lambda r: -r / 50)]
)
def test_unified_errors_and_ip(read, name, error):
    survey = read(unified(names=f"rhoa ip {name}", values=[(RHO, 3, error(r)) for r in resistances(LINE, DIPOLES)]))
    np.testing.assert_allclose(survey.relative_errors, 0.02)
    assert "polarisation" in survey.notes[0]


def test_unified_without_names(read):
    text = unified(values=[(RHO, 0.05)] * len(DIPOLES))
    survey = read(re.sub("#.*", "", text))
    assert_uniform(survey)
    np.testing.assert_allclose(survey.relative_errors, 0.05)


def test_only_b_and_n_are_remote(read):
    survey = read(unified(readings=[(1, 0, 2, 3), (0, 1, 3, 4), (2, 3, 0, 5), (0, 2, 0, 5)]))
    assert survey.abmn.tolist() == [[0, -1, 1, 2], [0, -1, 2, 3], [1, 2, 4, -1], [1, -1, 4, -1]]
    assert (len(survey.electrodes), len(survey.surface)) == (5, 12)
    assert_uniform(survey)


def test_unusable_readings_are_counted(read):
    good = (1, 4, 2, 3)
    cases = [
        (good, (5, 1, 0.1, 1)), (good, (-5, 1, 0.1, 1)), (good, (0, 1, 0.1, 1)), (good, ("nan", 1, 0.1, 1)),
        (good, ("1.#INF", 1, 0.1, 1)), (good, (5, 0, 0.1, 1)), (good, (5, 1, -0.1, 1)), (good, (5, 1, 0.1, 0)),
        ((1, 2, 2, 3), (5, 1, 0.1, 1)), ((1, 2, 13, 3), (5, 1, 0.1, 1)), ((2, 0, 1, 3), (5, 1, 0.1, 1)),
    ]  # fmt: skip
    readings, values = zip(*cases, strict=True)
    survey = read(unified([*LINE, LINE[0]], readings, "u i err valid", values))
    assert survey.resistances.tolist() == [5, -5]
    assert survey.left_out == {
        "zero value": 1, "no finite value": 2, "no current": 1, "no positive error": 1, "flagged invalid": 1,
        "an electrode used twice": 2, "infinite geometric factor": 1,
    }  # fmt: skip


def test_profiles_in_any_axes(read):
    for axes, points in {
        "x z": HILL,
        "x y": HILL,
        "x y z": [(x, z, 0) for x, z in HILL],
        "X Y Z": [(x, 7, z) for x, z in HILL],
        "x/m y/m z/m": [(7, x, z) for x, z in HILL],
        "x y z # on a map": [(5e5 - 0.6 * x, 6e6 + 0.8 * x, z) for x, z in HILL],
    }.items():
        survey = read(unified(points, axes=axes))
        assert (survey.layout, survey.buried.any()) == ("profile", False), axes
        np.testing.assert_allclose(survey.electrodes, HILL, atol=1e-7)
        np.testing.assert_allclose(survey.surface, HILL, atol=1e-7)
    np.testing.assert_allclose(
        read(unified([(5e5 + 0.8 * x, 6e6 + 0.6 * x) for x, _ in LINE], axes="x y")).electrodes, LINE, atol=1e-7
    )
    np.testing.assert_array_equal(read(unified([(x,) for x, _ in LINE], axes="x")).electrodes, LINE)


def test_a_flat_line_is_laid_on_its_topography(read):
    survey = read(unified(names="rhoa", values=[(RHO,)] * 24, end="2\n# x h for each topo point\n-10 9\n30 13\n"))
    np.testing.assert_allclose(survey.electrodes, [(x, 10 + x / 10) for x, _ in LINE])
    np.testing.assert_allclose(survey.surface[[0, -1]], [(-10, 9), (30, 13)])
    np.testing.assert_allclose(survey.resistances, resistances(LINE, DIPOLES))


@pytest.mark.parametrize("axes", ["x z", "x y"])
def test_boreholes(read, axes):
    survey = read(unified(HOLES, names="rhoa", values=[(RHO,)] * 24, axes=axes))
    assert (survey.layout, survey.buried.all(), survey.surface.tolist()) == ("profile", True, [[0, 0], [2.5, 0]])
    assert_uniform(survey, mirrored=True)


def test_boreholes_under_topography_or_a_line(read):
    lifted = [(x, z + 80) for x, z in HOLES]
    survey = read(unified(lifted, end="2\n-4 80\n9 80.5\n"))
    assert (survey.buried.all(), survey.surface.tolist()) == (True, [[-4, 80], [9, 80.5]])
    survey = read(unified([*HILL[:8], *((5, 49 - i) for i in range(4))]))
    assert survey.buried.tolist() == [False] * 8 + [True] * 4
    survey = read(unified([(x, 80, -z) for x, z in HOLES], axes="x h d"))
    assert (survey.buried.all(), survey.electrodes.tolist()) == (True, [list(point) for point in lifted])


def test_outlines_and_volumes(read):
    ring = read(unified(RING, axes="x y"))
    assert (ring.layout, ring.electrodes.tolist()) == ("outline", [list(point) for point in RING])
    shuffled = read(unified(sorted(RING), axes="x y"))
    assert np.all(np.diff(np.arctan2(shuffled.electrodes[:, 1], shuffled.electrodes[:, 0])) > 0)
    np.testing.assert_array_equal(shuffled.electrodes[shuffled.abmn], np.array(sorted(RING))[np.array(DIPOLES) - 1])
    loop, two_lines = [(100 * x, 100 * y, 0) for x, y in RING], [(x, y, 0) for y in (0, 3) for x in range(6)]
    south = [(x, y - 20, 0) for x, y, _ in GRID]
    scattered = (np.random.default_rng(0).random((12, 3)) * [9, -9, 0]).tolist()
    for points in GRID, south, scattered, loop, two_lines, [(x, y, x * y / 9) for x, y, _ in GRID]:
        survey = read(unified(points, axes="x y z"))
        assert (survey.layout, survey.buried.any(), len(survey.surface)) == ("volume", False, 12)
    holes = read(unified([(x, y, -3 - z) for x, y in ((0, 0), (5, 0.1), (2, 4)) for z in range(4)], axes="x y z"))
    assert (holes.layout, holes.buried.all(), holes.surface[:, 2].tolist()) == ("volume", True, [0, 0, 0])


@pytest.mark.parametrize(
    "code, spacings, first, middle, places",
    [
        (1, (4,), 10, 16, (10, 22, 14, 18)),
        (2, (4,), 10, 12, (10, None, 14, None)),
        (3, (2, 3), 10, 15, (12, 10, 18, 20)),
        (4, (2,), 10, 13, (12, 10, 14, 16)),
        (5, (2,), 10, 13, (10, 14, 12, 16)),
        (6, (2, 3), 10, 14, (10, None, 16, 18)),
        (6, (2, -3), 10, 14, (18, None, 12, 10)),
        (7, (2, 3), 10, 17, (10, 24, 16, 18)),
    ],
)
def test_standard_arrays(read, code, spacings, first, middle, places):
    for location, x in enumerate((first, middle)):
        survey = read(res2dinv(code, [(x, *spacings, RHO)], location))
        assert tuple(survey.electrodes[i, 0] if i >= 0 else None for i in survey.abmn[0]) == places
        assert_uniform(survey)


def test_equatorial_dipoles(read):
    survey = read(res2dinv(8, [(2 * i, 4, RHO) for i in range(6)], options="3.0\n"))
    assert (survey.layout, survey.electrodes.shape) == ("volume", (16, 3))
    np.testing.assert_allclose(survey.resistances, RHO / math.pi * (1 / 4 - 1 / 5))


def test_rounding_makes_no_new_electrodes(read):
    table = [(2 * i, 6, n, RHO) for n in (1, 1.333, 1.667) for i in range(9)]
    assert len(read(res2dinv(3, table)).electrodes) == 20
    halfway_to_m = [(2 * i + n * a / 2, a, n, RHO) for a in (2, 4) for n in (1, 2) for i in range(5)]
    assert read(res2dinv(6, halfway_to_m, 1)).electrodes[:, 0].tolist() == list(range(0, 22, 2))


def test_remote_electrodes_with_positions(read):
    options = "Remote electrodes included\nC2 remote electrode X, Y and Z location\n-25.0,10.0,0.0\n"
    options += "P2 remote electrode X, Y and Z location\n60.0,0.0,0.0\n"
    assert_uniform(read(res2dinv(2, WENNER, options=options + "Exact Geometric factor used\n")))
    table = [(x, a, a * 2 * math.pi * resistance((x, 0), (-25, 10), (x + a, 0), (60, 0))) for x, a, _ in WENNER]
    assert_uniform(read(res2dinv(2, table, options=options + "Approximate Geometric factor used\n")))


@pytest.mark.parametrize(
    "text",
    [
        res2dinv(1, WENNER, end="2\n2\n0 10\n25 25\n1\n0\n"),
        res2dinv(1, WENNER, end="2\n3\n95,7\n100,10\n125,25\n2\n0\n"),
        res2dinv(1, WENNER, end="1\n2\n0 10\n20 25\n1\n0\n"),
        general(GENERAL, 2, end="Topography in separate list\n2\n2\n0 10\n25 25\n1\n0\n"),
        general([(4, *(v for i in row for v in (LINE[i - 1][0], SLOPE[i - 1][1])), RHO) for row in DIPOLES], 2),
        general([(4, *(v for i in row for v in SLOPE[i - 1]), RHO) for row in DIPOLES], 1),
    ],
    ids=["along", "another origin", "horizontal", "general list", "general along", "general horizontal"],
)
def test_res2dinv_topography(read, text):
    survey = read(text)
    np.testing.assert_allclose(survey.electrodes, SLOPE, atol=1e-8)
    assert not survey.buried.any()
    assert_uniform(survey)


@pytest.mark.parametrize(
    "ip, columns",
    [("0\n", "{r} {e}"), ("1\nPFE\n%\n0.3,3\n", "{r} {e} 9 0.1"), ("1\nPhase\nmrad\n0,1\n", "{r} -4 {e} 0.1")],
)
def test_general_array_with_poles_and_errors(read, ip, columns):
    readings = [(1, 2, 4, 3), (1, 0, 2, 3), (2, 0, 5, 0)]
    table = [
        (np.count_nonzero(row), *(v for i in row if i for v in LINE[i - 1]), columns.format(r=r, e=r / 50))
        for row, r in zip(readings, resistances(LINE, readings), strict=True)
    ]
    ip += "Error estimate for data present\nType of error estimate (0=same unit as data)\n0\n"
    survey = read(general(table, measurement=1, ip=ip).replace("\n11\n", "\n11\n; measured on a Monday\n"))
    np.testing.assert_array_equal(survey.abmn + 1, readings)
    np.testing.assert_allclose(survey.relative_errors, 0.02)
    assert_uniform(survey)


@pytest.mark.parametrize("title", ["", "2019", "# 3", "12 05 2020", "3 layers"])
def test_any_title(read, title):
    assert len(read(res2dinv(1, WENNER).replace("Line 1, north", title)).abmn) == len(WENNER)


@pytest.mark.parametrize("far", [9999999, -99999, -1])
def test_syscal_poles(read, far):
    survey = read(syscal(readings=[(i, 0, i + 1, i + 2) for i in range(1, 11)], array="Pole Dipole", far=far))
    assert (survey.electrodes.tolist(), survey.relative_errors) == ([list(point) for point in LINE], None)
    assert_uniform(survey)


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_prosys_iii(read, separator):
    points = HOLES[::-1]
    header = ["El-array", *(f"{kind}x{e} (m)" for kind in ("", "Global ") for e in "ABMN"), "Dev. Rho (%)", "M (mV/V)"]
    header += ["VMN (mV)", "IAB (mA)", "Coef. k (m)", *(f"z{e} (m)" for e in "ABMN")]
    table = [header + [f"N° electrode {e}" for e in "ABMN"] + ["Name"]]
    for row, r in zip(DIPOLES, resistances(points, DIPOLES, mirrored=True), strict=True):
        x, z = zip(*(points[i - 1] for i in row), strict=True)
        table.append(["Hole surf.", *x, *x, 0.1, 2.5, 4 * r, 4, 0.1, *z, *row, "site#1"])
    survey = read("".join(separator.join(map(str, row)) + "\n" for row in table).encode("cp1252"))
    assert (survey.electrodes.tolist(), survey.buried.all()) == ([list(point) for point in points], True)
    assert_uniform(survey, mirrored=True)
    assert "polarisation" in survey.notes[0]


def test_reciprocals_give_the_noise_that_was_added(read):
    points = [(i, 0) for i in range(80)]
    normal = [(i, i + 1, i + 1 + n, i + 2 + n) for n in range(1, 9) for i in range(1, 79 - n)]
    readings = normal + [(n, m, a, b) for a, b, m, n in normal[:-10]]
    exact = np.array(resistances(points, readings))
    noisy = exact + (0.002 + 0.01 * np.abs(exact)) * np.random.default_rng(1).normal(size=len(exact))
    noisy[:3] *= [2, -1, 0.5]
    survey = read(unified(points, readings, values=[(r,) for r in noisy]))
    assert survey.left_out == {"disagrees with its reciprocal": 6}
    np.testing.assert_array_equal(survey.abmn + 1, normal[3:])
    assert survey.resistances[0] == pytest.approx((noisy[3] - noisy[len(normal) + 3]) / 2)
    np.testing.assert_allclose(survey.relative_errors, 0.01 + 0.002 / np.abs(survey.resistances), rtol=0.15)


@pytest.mark.parametrize(
    "table",
    [
        "x,z\n" + rows(HILL).replace(" ", ","),
        rows(HILL),
        rows((x, 0, z) for x, z in HILL),
        "label x y elevation\n" + rows((f"E{i}", x, 3, z) for i, (x, z) in reversed(list(enumerate(HILL, 1)))),
        "x(cm) z(m)\n" + rows((100 * x, z) for x, z in HILL),
    ],
    ids=["x z", "no header", "three columns", "labels", "units"],
)
def test_positions_from_a_table(read, table):
    skipping = [row for row in DIPOLES if 6 not in row]
    for text, readings in (unified(names="rhoa", values=[(RHO,)] * 24), DIPOLES), (syscal(readings=skipping), skipping):
        survey = read(text, table)
        np.testing.assert_allclose(survey.electrodes[survey.abmn], np.array(HILL)[np.array(readings) - 1])
        np.testing.assert_allclose(survey.resistances, resistances(LINE, readings), rtol=1e-6)
        np.testing.assert_allclose(survey.surface, HILL)


def test_tables_that_do_not_fit(read):
    with pytest.raises(InputError, match="lists 11 electrodes, but the survey has 12"):
        read(syscal(), rows(HILL[:-1]))
    with pytest.raises(InputError, match="may be x or the electrodes' numbers"):
        read(syscal(), rows((i, x, z) for i, (x, z) in enumerate(HILL, 1)))
    with pytest.raises(InputError, match="line 3: this electrode is listed twice"):
        read(syscal(), "electrode,x,z\n1,0,0\n1,2,0\n")


def separated(text, mark):
    return text.replace(",", mark) if "Spa.1" in text else re.sub(r"(?<=\w) (?=[-\w])", mark, text)


def decimal_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text)


SAVED = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no last line break": str.rstrip,
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "upper case": str.upper,
    "lower case": str.lower,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "comments": lambda text: text.replace("\n", "\n# a remark, 1 2\n"),
    "commas": lambda text: separated(text, ","),
    "commas and spaces": lambda text: separated(text, ", "),
    "spaces": lambda text: separated(text, "   "),
    "padded tabs": lambda text: separated(text, "\t").replace("\n", "\t\t\n"),
    "an empty first column": lambda text: ";" + separated(text, ";").replace("\n", "\n;"),
    "decimal commas and spaces": lambda text: decimal_commas(separated(text, " ")),
    "decimal commas and tabs": lambda text: decimal_commas(separated(text, "\t")),
    "decimal commas and semicolons": lambda text: decimal_commas(separated(text, ";")).replace("\n", ";;\n"),
}


@pytest.mark.parametrize("way", SAVED)
def test_alike_however_saved(read, way):
    for text in SAMPLES.values():
        np.testing.assert_equal(vars(read(SAVED[way](text))), vars(read(text)))


@pytest.mark.parametrize("sample", ["unified", "standard", "general", "syscal"])
def test_a_cut_is_refused_with_its_line(read, sample):
    text = SAMPLES[sample].removesuffix("0\n0\n0\n0\n").removesuffix("1\n0\n0\n")
    end_of_readings = text.rindex("100.00\n") + 7 if sample == "standard" else 0
    for size in (*range(len(text) - 70, len(text) - 1), *range(len(text) // 2, len(text) // 2 + 9)):
        kept = text[:size]
        between_rows = text[size - 1] == "\n" or text[size] == "\n"
        if (sample == "syscal" and between_rows) or size == end_of_readings:
            continue  # these are whole files too
        with pytest.raises(InputError, match=rf"line {kept.rstrip().count(chr(10)) + 1}: the file \w+ cut off"):
            read(kept)


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "is empty"),
        ("x,y,value\n" + "1,2,3\n" * 9, "is not in the unified format"),
        (unified().replace("\n24\n", "\n23\n"), "line 40: there are more readings than the 23"),
        (unified(end="0\n").replace("\n24\n", "\n25\n"), "line 41: the readings end after 24"),
        (unified().replace("12#", "11#"), "line 14: there are more electrodes"),
        (unified().replace("\n1 2 3 4 ", "\n1 2 3 14 "), "line 17: an electrode's number must be from 1 to 12"),
        (unified().replace("\n1 2 3 4 ", "\n1 2 3 4x "), "line 17: '4x' is not a number"),
        (unified(names="k"), "line 16: the readings have no values"),
        (unified(names="r/furlong"), "line 16: r is in 'furlong'"),
        (unified(readings=[(1, 1, 2, 3)], values=[(5,)]), "none of its readings can be used"),
        (res2dinv(12, WENNER), "line 3: Res2DInv's cross-borehole files are not supported"),
        (res2dinv(1, WENNER, end="2\n2\n0 0\n22 30\n1\n"), "rises by more than the distance"),
        (decimal_commas(syscal()), "line 2: the row has more cells than the header"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "name, layout, electrodes, readings, first",
    [
        ("gallery.dat", "profile", 21, 116, 107.57 / (-12 * math.pi)),
        ("bedrock.dat", "profile", 64, 1223, 23.21 / (10 * math.pi)),
        ("slagdump.ohm", "profile", 38, 222, 1.18411),
        ("crosshole2d.dat", "profile", 144, 1256, 65.31),
        ("hollow_limetree.ohm", "outline", 24, 264, -0.0078729 / 5e-5),
        ("gallery3d.dat", "volume", 126, 753, 181.2 / (-15 * math.pi)),
        ("slagdump3d.ohm", "volume", 577, 4245, 1.853),
        ("res2dinv-wenner.dat", "profile", 101, 1648, 9.8 / (2 * math.pi)),
        ("res2dinv-dipole-dipole.dat", "profile", 61, 591, 1264.926766 / (math.pi * 9 * 6 * 7 * 8)),
        ("res2dinv-pole-dipole.DAT", "profile", 19, 162, 0.8277 / (4 * math.pi * 63)),
        ("res2dinv-general.dat", "profile", 47, 540, 7366.8 / (20 * math.pi)),
        ("syscal.csv", "profile", 24, 190, -2400.061 / 154.75),
    ],
)
def test_field_files(reference_data, name, layout, electrodes, readings, first):
    survey = read_survey(reference_data / "surveys" / name)
    assert (survey.layout, len(survey.electrodes), len(survey.abmn), survey.left_out) == (
        layout,
        electrodes,
        readings,
        {},
    )
    assert survey.buried.all() if "crosshole" in name else not survey.buried.any()
    assert survey.resistances[0] == pytest.approx(first, rel=0.01 if "syscal" in name else 1e-9)  # a pair's mean
