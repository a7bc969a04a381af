"""What a command defers at start-up is not imported, and still works when a model file asks for it."""

import sys

import pytest

from irgnm_hpc.api import deferred_imports

START = """
import builtins, pickle, sys
from irgnm_hpc.api import process
before = builtins.__import__
process.start_firedrake()
assert builtins.__import__ is before
import irgnm_hpc.api.solving, irgnm_hpc.cases.case, irgnm_hpc.report
import numpy as np
from firedrake import *
early = {"sympy", "symengine", "scipy.spatial", "numpy.f2py", "numpy.testing"} & set(sys.modules)
assert not early, early
"""

USES = """
import FIAT, finat, pyadjoint

pyadjoint.set_working_tape(pyadjoint.Tape())
pyadjoint.continue_annotation()
x = pyadjoint.AdjFloat(0.5)
y = x**3 + np.sin(x) + np.hypot(x, 2.0) + np.expm1(x) + np.log1p(x) + abs(x)
slope = pyadjoint.ReducedFunctional(y, pyadjoint.Control(x)).derivative()
pyadjoint.pause_annotation()
np.testing.assert_allclose(slope, 0.75 + np.cos(0.5) + 0.5 / np.hypot(0.5, 2) + np.exp(0.5) + 1 / 1.5 + 1)

square = FIAT.ufc_cell("quadrilateral")
element = FIAT.supported_elements["S"](square, 2)
assert element.space_dimension() == 8 and isinstance(element, FIAT.Serendipity)
assert pickle.loads(pickle.dumps(FIAT.Serendipity)) is FIAT.serendipity.Serendipity is type(element)
assert finat.DirectSerendipity(square, 2).space_dimension() == 8
class Mine(FIAT.TrimmedSerendipityEdge): ...
assert issubclass(Mine, FIAT.TrimmedSerendipityEdge) and Mine.__base__ is FIAT.Sminus.TrimmedSerendipityEdge

from firedrake import netgen, pointquery_utils
assert "X[0]" in pointquery_utils.inside_check(FIAT.ufc_simplex(2), 0.1)
assert netgen.cdist([[0, 0]], [[3, 4]]) == 5

space = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
assert RandomGenerator(PCG64(seed=1)).uniform(space, 1, 2).dat.data_ro.min() >= 1

from matplotlib.lines import Line2D
line = Line2D([], [])
line.set(lw=3)
assert line.get_linewidth() == 3
"""


def test_what_is_deferred_works_on_first_use(launch):
    done = launch(sys.executable, "-c", START + USES)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def importer(tmp_path, monkeypatch):
    """importer(STATEMENT) runs it in a module for which `heavy.known` is deferred, and gives that module's names."""
    (tmp_path / "heavy.py").write_text("def known(): return 1\nother = 2")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(deferred_imports, "_DEFERRED", {("light", "heavy"): ["known"]})
    monkeypatch.setattr(deferred_imports, "_NUMPY_TOOLS", ())

    def run(statement, name="light"):
        with deferred_imports.deferring_imports():
            exec(statement, names := {"__name__": name})
        return names

    yield run
    sys.modules.pop("heavy", None)


def test_a_listed_name_is_imported_when_it_is_called(importer):
    known = importer("from heavy import known")["known"]
    assert "heavy" not in sys.modules
    assert known() == 1


def test_a_name_that_is_not_listed_is_imported_at_once(importer):
    assert importer("from heavy import known, other")["other"] == 2
    with pytest.raises(ImportError):
        importer("from heavy import absent")


def test_another_importer_gets_the_real_thing(importer):
    assert importer("from heavy import known", name="user")["known"] is sys.modules["heavy"].known
