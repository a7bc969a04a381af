"""Survey files, written from the formats' descriptions, over ground whose voltages have a closed form."""

import math

import numpy as np

from irgnm_hpc import SurveyChoices
from irgnm_hpc.formats.surveys.reading import read_survey

RHO = 100.0
LINE = [(2.0 * i, 0.0) for i in range(12)]
DIPOLES = [(i, i + 1, i + 1 + n, i + 2 + n) for n in (1, 2, 3) for i in range(1, 11 - n)]


def resistance(a, b, m, n, mirrored=False):
    """Over uniform ground. None is a remote electrode. With `mirrored`, the surface is at elevation 0."""

    def potential(source, at):
        if source is None or at is None:
            return 0.0
        image = (*source[:-1], -source[-1]) if mirrored else source
        return RHO / (4 * math.pi) * (1 / math.dist(source, at) + 1 / math.dist(image, at))

    return potential(a, m) - potential(a, n) - potential(b, m) + potential(b, n)


def resistances(points, readings, mirrored=False):
    return [resistance(*(points[i - 1] if i else None for i in reading), mirrored) for reading in readings]


def assert_uniform(survey, rtol=1e-6, mirrored=False):
    expected = resistances(survey.electrodes.tolist(), (survey.abmn + 1).tolist(), mirrored)
    np.testing.assert_allclose(survey.resistances, expected, rtol=rtol)


def rows(table):
    return "".join(" ".join(map(str, row)) + "\n" for row in table)


def unified(points=LINE, readings=DIPOLES, names="r", values=None, axes="x z", end=""):
    values = values or [(f"{r:.8e}",) for r in resistances(points, readings)]
    data = rows([*reading, *value] for reading, value in zip(readings, values, strict=True))
    return f"{len(points)}# electrodes\n# {axes}\n{rows(points)}{len(readings)}\n#a b m n {names}\n{data}{end}"


def res2dinv(code, table, location=0, options="", ip="0\n", end="0\n0\n0\n0\n"):
    return f"Line 1, north\n2.0\n{code}\n{options}{len(table)}\n{location}\n{ip}{rows(table)}{end}"


def general(table, location=1, measurement=0, **more):
    options = f"0\nType of measurement (0=app. resistivity,1=resistance)\n{measurement}\n"
    return res2dinv(11, table, location, options, **more)


def syscal(points=LINE, readings=DIPOLES, array="Dipole Dipole", far=9999999):
    text = ",El-array,Spa.1,Spa.2,Spa.3,Spa.4,Rho ,Dev., M  ,Sp  ,Vp  ,In  \n"
    for reading, r in zip(readings, resistances(points, readings), strict=True):
        places = ",".join(f"{points[i - 1][0] if i else far:.2f}" for i in reading)
        text += f",{array},{places},100.00,0.10,0.00,-3.20,{r * 250:.5f},250.000\n"
    return text


WENNER = [(2.0 * i, 2.0 * a, "100.00") for a in (1, 2) for i in range(12 - 3 * a)]
GENERAL = [(4, *(value for i in reading for value in LINE[i - 1]), "100.00") for reading in DIPOLES]
SAMPLES = {
    "unified": unified(),
    "unified with topography": unified(end="2\n# x z\n-5.0 0.0\n30.0 0.0\n"),
    "standard": res2dinv(1, WENNER, end="1\n2\n0.0 5.5\n22.0 5.5\n1\n0\n0\n"),
    "general": general(GENERAL),
    "syscal": syscal(),
}
HILL = [(x, 50 + 3 * math.sin(x / 5)) for x, _ in LINE]
RING = [(0.3 * math.cos(i * math.pi / 6), 0.2 * math.sin(i * math.pi / 6)) for i in range(12)]
HOLES = [(x, -1.0 - i) for x in (0, 2.5) for i in range(6)]
GRID = [(x, y, 0) for x in (0, 1.1, 2.2) for y in (0, 1.5, 3, 4.5)]
SLOPE = [(0.8 * x, 10 + 0.6 * x) for x, _ in LINE]


def plain(names="a,b,m,n,r", readings=DIPOLES, points=LINE, value=lambda r: f"{r:.8e}"):
    cells = zip(readings, resistances(points, readings), strict=True)
    return f"{names}\n" + "".join(f"{','.join(str(i or '') for i in row)},{value(r)}\n" for row, r in cells)


def saved_and_read(folder, text, table=None, **choices):
    (folder / "survey").write_bytes(text if isinstance(text, bytes) else text.encode())
    if table:
        (folder / "table").write_bytes(table if isinstance(table, bytes) else table.encode())
    return read_survey(folder / "survey", folder / "table" if table else None, SurveyChoices(**choices))
