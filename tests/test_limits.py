"""Files that are small but ask for much, a disk that fills, and which warnings reach the user."""

import resource
import sys
import warnings
from contextlib import contextmanager

import firedrake  # noqa: F401 (before main, which would otherwise set this process up as its own)
import numpy as np
import openpyxl
import pytest

from irgnm_hpc import InputError, read_field
from irgnm_hpc.api import simulation, tasks
from irgnm_hpc.cases import readings
from irgnm_hpc.cli import main
from irgnm_hpc.formats.surveys.reading import MAX_LINES, read_survey

# Runs commands under a cap of 4 GB, and prints the status and the CPU seconds of each.
CAPPED = """
import resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
from irgnm_hpc.cli import main
for words in sys.argv[1:]:
    began = time.process_time()
    print(main(words.split()), time.process_time() - began)
"""


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["new", "."]) == 0
    return tmp_path


def test_what_would_fill_the_memory_is_refused_within_seconds(case, launch):
    mesh = "*Node\n1,0,0\n2,1,0\n3,0,1\n*Element,type=CPS3\n1,1,2,3\n*Elset,elset=a,generate\n1,3000000000\n"
    (case / "set.inp").write_text(mesh)
    (case / "long.ohm").write_text("20000\n" + "".join(f"{x} 0\n" for x in range(20_000)) + "1\n1 2 3 4 100\n")
    rows = "".join(f"{x},{x + 1},{x + 2},{x + 3},100\n" for x in range(0, 20_000, 4))
    (case / "long.csv").write_text("Spa.1,Spa.2,Spa.3,Spa.4,Rho\n" + rows)
    causes = {
        "check case.toml --set mesh={file='set.inp'}": "labels end at 999,999,999",
        "check case.toml --set mesh.square=4000": "64,016,001 unknowns",
        "solve case.toml --set mesh={cube=200}": "refinement.max_dofs",
        "survey long.ohm": "long.ohm has 20,000 electrodes, but the limit is 5,000",
        "survey long.csv": "long.csv has 20,000 electrodes, but the limit is 5,000",
    }
    done = launch(sys.executable, "-c", CAPPED, *causes, cwd=case)
    statuses, seconds = np.loadtxt(done.stdout.splitlines()).T
    assert statuses.tolist() == [2] * len(causes) and seconds.max() < 10, done.stderr
    assert all(cause in done.stderr for cause in causes.values()), done.stderr


def test_a_built_in_meshs_unknowns_are_counted_in_the_models_own_space(tmp_path, capsys):
    assert main(["new", str(tmp_path), "--model", "elasticity"]) == 0
    assert main(["check", str(tmp_path / "case.toml"), "--set=mesh.square=50", "--set=refinement.max_dofs=20000"]) == 2
    assert f"{2 * 101**2:,} unknowns" in capsys.readouterr().err


def test_a_survey_of_too_many_lines_is_not_parsed(tmp_path):
    (tmp_path / "long").write_text("1\n" * (MAX_LINES + 1))
    with pytest.raises(InputError, match="over 500,000 lines"):
        read_survey(tmp_path / "long")


@pytest.mark.timeout(20)
def test_a_workbook_that_is_formatted_to_its_last_column_is_read_but_not_one_that_is_filled_there(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x", "y", "value"])
    for row in range(2000):
        book.active.cell(row + 2, 16_384).number_format = "0.00"
        for column, number in enumerate([row % 40, row // 40, row], 1):
            book.active.cell(row + 2, column, number)
    book.save(tmp_path / "wide.xlsx")
    assert read_field(tmp_path / "wide.xlsx").at([[39, 49]]) == pytest.approx([1999])
    for row in range(2000):
        book.active.cell(row + 2, 16_384, 1)
    book.save(tmp_path / "wide.xlsx")
    with pytest.raises(InputError, match="over 2,000,000 empty cells"):
        read_field(tmp_path / "wide.xlsx")


@contextmanager
def room_for(size):
    """A write beyond this many bytes fails, as on a full disk."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def test_a_full_disk_leaves_the_table_that_simulate_would_replace(case, monkeypatch, capsys):
    before = {path: path.read_bytes() for path in case.iterdir()}
    monkeypatch.setattr(readings, "write_readings", room_for(1000)(readings.write_readings))
    assert main(["simulate", "case.toml", "--out", "data.csv"]) == 2
    assert "data.csv is left as it was" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in case.iterdir()} == before


def test_a_full_disk_leaves_no_part_of_a_starter(tmp_path, capsys):
    with room_for(2000):
        status = main(["new", str(tmp_path)])
    assert status == 2 and not list(tmp_path.iterdir())


def test_our_warnings_reach_the_user_and_numpys_do_not(case, monkeypatch, capsys):
    simulate = tasks.simulate

    def noisily(*arguments, **options):
        np.log(np.zeros(1))
        warnings.warn("a library's own", stacklevel=1)
        return simulate(*arguments, **options)

    monkeypatch.setattr(tasks, "simulate", noisily)
    monkeypatch.setattr(simulation, "MOST_DOFS", 1)
    monkeypatch.setattr(sys, "warnoptions", [])
    exact = [f"{x},0.5,0,1e-12\n" for x in (0.3, 0.6)]
    (case / "data.csv").write_text("x,y,value,sigma\n" + "".join(exact))
    assert main(["simulate", "case.toml", "--out", "new.csv"]) == 0
    said = capsys.readouterr().err
    assert said.count("warning: The simulation's own error") == 1 and "divide" not in said and "library" not in said
