"""Whatever is cut from a file, repeated in it or garbled, the result is a reading or an InputError, and soon."""

import io
import os
import random
import re
import time
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import meshio
import numpy as np
import pytest
import test_field_files as fields
import test_foreign_files as meshes
from survey_texts import (
    GRID,
    HILL,
    HOLES,
    RING,
    SAMPLES,
    WENNER,
    general,
    plain,
    res2dinv,
    rows,
    saved_and_read,
    syscal,
    unified,
)
from test_mesh import PLATE, SQUARE
from test_survey_guesses import POLES, TABLE, workbook

from irgnm_hpc import InputError, read_field
from irgnm_hpc.cases.schema import read_document
from irgnm_hpc.cases.starter import STARTERS
from irgnm_hpc.cases.surveys.ground import Ground
from irgnm_hpc.formats.meshes.mesh import read_simplices
from irgnm_hpc.formats.tables.table import read_table

TRIALS = int(os.environ.get("IRGNM_DAMAGE_TRIALS", "80"))
MOST_SECONDS = 5
WORDS = b'0 -1 1 2 999 0.5 1e9 2000000000 1e300 -1e300 1e-300 99999999999999999999 nan inf x , ; " # * = $'.split() + [
    b""
]


def damaged(content, rng):
    """Once to three times, by bytes, words or lines."""
    for _ in range(rng.randint(1, 3)):
        parts = rng.choice(
            [re.findall(rb".", content, re.S), re.findall(rb"[\w.+-]+|.", content, re.S), content.splitlines(True)]
        )
        if not parts:
            break
        start = rng.randrange(len(parts))
        span = slice(start, start + rng.choice([1, 1, 2, 5, len(parts)]))
        garbled = [rng.choice([rng.randbytes(1), rng.choice(WORDS), rng.choice(parts)])]
        parts[span] = rng.choice([[], parts[span] * 2, garbled, garbled])
        content = b"".join(parts)
    return content


def damaged_within(content, rng):
    """An archive's checksums would hide the damage from the reader of its parts."""
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(packed := io.BytesIO(), "w") as new:
        victim = rng.choice([name for name in old.namelist() if re.search(r"sheet1|Strings|workbook.xml$|npy", name)])
        for name in old.namelist():
            new.writestr(name, damaged(old.read(name), rng) if name == victim else old.read(name))
    return packed.getvalue()


def survey(path, table=None):
    found = saved_and_read(path.parent, path.read_bytes(), table)
    assert np.isfinite(found.resistances).all() and np.isfinite(found.electrodes).all()
    assert len(set(found.numbers.tolist())) == len(found.electrodes)
    assert np.isfinite(Ground.under(found).sizes).all()


def positions(text, path):
    content = path.read_bytes() or b"\n"
    path.write_text(text)
    survey(path, content)


def table(path):
    found = read_table(path)
    for name in ("x", "y", "value"):
        found.numbers(name)


def field(path, array=None):
    read_field(path, array=array).at([[0.5, 0.5]])


def arrays():
    np.savez(content := io.BytesIO(), x=[0, 1, 0.0], y=[0, 0, 1], value=[1, 2, 3])
    return content.getvalue()


def binary_gmsh(folder):
    tags = {"gmsh:physical": [[9, 9]], "gmsh:geometrical": [[1, 1]]}
    source = meshio.Mesh(SQUARE, [("triangle", [[0, 1, 2], [0, 2, 3]])], {"gmsh:dim_tags": [[2, 1]] * 4}, tags)
    meshio.gmsh.write(folder / "sample.msh", source, "4.1", binary=True)
    return (folder / "sample.msh").read_bytes()


CSV = "well,x,y,value\nA,0,0,1\nB,3,0,2.5\nC,0,2,3\nD,3,2,4\nE,1,1,2\n"
SETS = "*Elset, elset=a, generate\n1, 3\n*Nset, nset=b\n1, 5\n*Surface, name=c\na, S1\n"
INSTANCE = "*Assembly, name=A\n*Instance, name=T, part=Tile\n4, 1, 0\n4, 1, 0, 4, 1, 1, 90\n*End Instance\n"
VIEW = ("NodeData", "id", [(2, 2), (7, 1), (9, 3), (40, 0)])
ERRORS = "1\nPFE\n%\n0.3,3\nError estimate for data present\nType of error estimate\n0\n"
FORMATS = {
    **{f"{name}.dat": (text, survey) for name, text in SAMPLES.items()},
    "boreholes.dat": (unified([(x, 80, -z) for x, z in HOLES], axes="x h d"), survey),
    "ring.dat": (unified(RING, names="rho err", values=[(9, 0.1)] * 24, axes="x y"), survey),
    "grid.dat": (unified(GRID, axes="x y z"), survey),
    "remote.dat": (unified([*((x, 0, z) for x, z in HILL), (5, 60, 50)], POLES, axes="x y z"), survey),
    "mid-points.dat": (res2dinv(6, [(x, a, 1, 9) for x, a, _ in WENNER], 1, end="2\n2\n0 0\n30 5\n2\n0\n"), survey),
    "errors.dat": (general([(3, x, 0, x + 2, 1, x + 4, 0, 9, 1, 2) for x in (0, 4, 8)], 2, ip=ERRORS), survey),
    "plain.csv": (plain(), partial(survey, table=TABLE)),
    "positions.csv": (
        "no,x,y,z\n" + rows((i, x, x, z) for i, (x, z) in enumerate(HILL, 1)),
        partial(positions, syscal()),
    ),
    "degrees.csv": ("lon lat alt\n" + rows((7 + x / 1e5, 50, z) for x, z in HILL), partial(positions, plain())),
    "levelled.csv": ("electrode x z\n1 0 50\n6 10 52\n12 22 52\n", partial(positions, unified())),
    "depths.csv": ("x depth\n" + rows((x, -z) for x, z in HOLES), partial(positions, syscal())),
    "table.csv": (CSV, table),
    "table.xlsx": (workbook(CSV), table),
    "table.npz": (arrays(), table),
    "field.csv": (CSV, field),
    "grid.asc": (fields.RASTER.format(-9999, 1), field),
    "view.msh": (fields.gmsh(0) + fields.view(*VIEW), partial(field, array="h")),
    "binary-view.msh": (fields.gmsh(1) + fields.view(*VIEW, 1), partial(field, array="h")),
    "2.2.msh": (meshes.GMSH, read_simplices),
    "4.1.msh": (PLATE, read_simplices),
    "binary-4.1.msh": (binary_gmsh, read_simplices),
    "sets.inp": (meshes.STRIP + SETS, read_simplices),
    "parts.inp": (meshes.PART + INSTANCE, read_simplices),
    "pieces.vtu": (meshes.vtu((SQUARE, 9), (SQUARE[:3] + [1, 0, 0], 5)), read_simplices),
    "case.toml": ((STARTERS / "pumping/case.toml").read_bytes(), partial(read_document, overrides=())),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    sample, read = FORMATS[name]
    sample = sample(tmp_path) if callable(sample) else sample if isinstance(sample, bytes) else sample.encode("latin-1")
    (path := Path(tmp_path, name)).write_bytes(sample)
    read(path)
    for seed in range(TRIALS):
        rng, began = random.Random(seed), time.process_time()
        damage = damaged_within if sample.startswith(b"PK") and seed % 4 else damaged
        path.write_bytes(content := damage(sample, rng))
        try:
            with suppress(InputError):
                read(path)
        except Exception as error:
            error.add_note(f"Seed {seed} gave {content!r}")
            raise
        assert time.process_time() - began < MOST_SECONDS, f"Seed {seed} gave {content!r}"
