"""Tables as loggers write them, and measured series in a case."""

import datetime
from pathlib import Path

import openpyxl
import pytest
from firedrake import SpatialCoordinate
from mpi4py import MPI

from irgnm_hpc import InputError
from irgnm_hpc.cases.case import load_case
from irgnm_hpc.cases.readings import write_readings

CASE = (
    """[model]\nname = "diffusion"\n[mesh]\nsquare = 1\n[time]\ninitial = 0\n[data]\nfile = "data.csv"\nsigma = 1\n"""
)
SENSORS = "sensor,x,y,sigma\nOW 1,0.25,0.5,\nT,0.75,0.5,2\n"
NAMED, START = "data.sensors=sensors.csv", "time.start=2024-03-13 10:00:00"
SERIES = "series.rate.file=rate.csv", "model.source=2 * rate"


@pytest.fixture
def loaded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)
    Path("sensors.csv").write_text(SENSORS)

    def load(table, *settings, rate=""):
        Path("data.csv").write_text(table)
        Path("rate.csv").write_text(rate)
        return load_case("case.toml", settings, comm=MPI.COMM_SELF)

    return load


def at_one_place(heading, *times):
    return f"{heading},x,y,value\n" + "".join(f"{time},0.5,0.5,1\n" for time in times)


@pytest.mark.parametrize(
    ("heading", "first", "second", "settings"),
    [
        ("time", "300", "600", []),
        ("Time (min)", "5", "10", ["time.unit=s"]),
        ("t", "00:05:00", "0:10", []),
        ("t", "10:05:00", "10:10:00", ["time.start=10:00:00"]),
        ("t", "23:59:00", "00:04:00", ["time.start=23:54:00"]),
        ("t", "0 days 00:05:00", "0 days 00:10:00", []),
        ("Time (mm:ss)", "05:00", "10:00", []),
        ("TIMESTAMP", "2024-03-13 10:05:00", "2024-03-13T10:10", [START]),
        ("t", "2024-03-13T09:05:00Z", "2024-03-13 11:10:00+02:00", [START + "+01:00"]),
        ("Date Time", "13.03.2024 10:05", "13.3.24 10:10:00", [START]),
        ("date", "3/13/2024 10:05 AM", "03/13/24 10:10:00 am", [START]),
        ("t", "13-Mar-2024 10:05", '"Wednesday, March 13th, 2024 10:10"', [START]),
        ("t", "01/03/2024 12:05 PM", "01/03/2024 12:10", ["time.start=2024-03-01 12:00", "time.dates=dmy"]),
        ("t", "202403131005", "20240313101000", [START]),
        ("Date,Time", "2024-03-13,10:05:00", "2024-03-13,10:10:00", [START]),
        ("t", "1710324300", "1710324600", [START]),
        ("t", "1710324300000", "1710324600000", [START]),
        ("T (°C),time", "11,300", "12,600", []),
        ("T,t", "11,300", "12,600", []),
        ("date,time,t", "45364,10:05,11", "45364,10:10,12", [START]),
        ("time", "45364.42013888889", "45364.42361111111", [START]),
        ("T", "300", "600", []),
        ("t,date", "300,2024-01-01", "600,2024-01-01", []),
    ],
)
def test_times_in_any_spelling(loaded, heading, first, second, settings):
    problem = loaded(at_one_place(heading, first, second), *settings).problem
    assert problem.start == 0 and problem.data.times.tolist() == [300, 600]


def test_t_keeps_a_numeric_clock_and_counts_dates_in_its_unit(loaded):
    case = loaded(at_one_place("t", 1699999000, 1700000300), "time.start=1.7e9")
    assert case.problem.start == 1.7e9 and case.problem.data.times.tolist() == [1700000300]
    assert "before time.start are left out (lines 2)" in case.warnings[0]
    days = loaded(at_one_place("date", "2024-03-14", "2024-04-13"), "time.start=2024-03-13", "time.unit=d")
    assert days.problem.data.times.tolist() == [1, 31]


@pytest.mark.parametrize(
    ("table", "settings", "reason"),
    [
        (
            at_one_place("t", "01/03/2024 10:00"),
            [START],
            "line 2.*ambiguous.*3 January 2024 or 1 March 2024.*time.dates",
        ),
        (at_one_place("t", "13/03/2024", "03/14/2024"), [START], "line 3.*another order"),
        (at_one_place("t", "2024-02-30 10:00"), [START], "is no date"),
        (at_one_place("t", "2024-03-13 10:05"), [], 'time.start = "2024-03-13 10:05:00"'),
        (at_one_place("T (°C)", 11), [], "needs a column named 't' or 'time'"),
        (at_one_place("date,t", "2024-03-14,11"), [START], "both 't' and 'date' could be the time"),
        ("t,OW1,OW2\n1,2,3\n", [], "data.sensors"),
        ("t,sensor,value\n1,OW1,3\n", [NAMED], "line 2.*no sensor 'OW1'. Did you mean 'OW 1'"),
        ("t,sensor,x,y,value\n1,T,0.1,0.5,3\n", [NAMED], "x differs"),
    ],
)
def test_what_is_unclear_is_refused(loaded, table, settings, reason):
    with pytest.raises(InputError, match=reason):
        loaded(table, *settings)


@pytest.mark.parametrize(
    "table",
    [
        "t,OW 1,T\n1,0.5,-9999\n2,1.5,2.5\n",
        "Logger 7\nTime;ow 1 [m];T;battery\ns;;°C;V\n;Avg;Avg;Smp\n1;0,5;;12\n2;1,5;2,5;12\n",
        "sensor,time,value\nOW 1,1,0.5\nT,1,-9999.0\nOW 1,2,1.5\nT,2,2.5\n",
    ],
)
def test_named_sensors(loaded, table):
    case = loaded(table, NAMED)
    write_readings("again.csv", case.problem, case.problem.data.values, case.problem.data.sigma)
    for data in (case.problem.data, loaded(Path("again.csv").read_text(), NAMED).problem.data):
        assert data.values.tolist() == [0.5, 1.5, 2.5] and data.times.tolist() == [1, 2, 2]
        assert data.names["sensor"] == ["OW 1", "OW 1", "T"] and data.sigma.tolist() == [1, 1, 2]
        assert data.sensors.coordinates[:, 0].tolist() == [0.25, 0.25, 0.75]


def test_each_sensor_passes_midnight_by_itself(loaded):
    case = loaded(
        "sensor,t,value\nT,01:00,1\nT,23:00,1\nOW 1,01:00,1\nOW 1,23:00,1\nOW 1,02:00,1\n", NAMED, "time.unit=h"
    )
    assert case.problem.data.times.tolist() == [1, 23, 1, 23, 26]


def test_a_workbook_with_a_date_and_a_time(loaded):
    book = openpyxl.Workbook()
    for row in (["Date", "Time", "T"], [datetime.date(2024, 3, 13), datetime.time(10, 5), 1.234]):
        book.active.append(row)
    book.save("data.xlsx")
    data = loaded("", NAMED, START, "data.file=data.xlsx").problem.data
    assert data.times.tolist() == [300] and data.values.tolist() == [1.234]


def test_predictions_have_the_same_clock_and_sensors(loaded):
    Path("wanted.csv").write_text("when noted,time,sensor\nlater,2024-03-13 11:00,T\n")
    planned = loaded("t,T\n1,1\n", NAMED, START, "predictions.file=wanted.csv").problem.predictions
    assert planned.times.tolist() == [3600] and planned.sensors[0].coordinates.tolist() == [[0.75, 0.5]]
    assert planned.table == [["when noted", "time", "sensor"], ["later", "2024-03-13 11:00", "T"]]


@pytest.mark.parametrize(
    ("rate", "settings"),
    [
        ("0 1\n60 3\n", []),
        ("time,Flow\ns,m3/s\n60,3\n30,-9999\n0,1\n", []),
        ("t,T,flow (l/s)\n0,11,1\n60,12,3\n", ["series.rate.column=flow"]),
        ("date time rate\n2024-03-13 10:00 1\n2024-03-13 10:01 3\n", [START]),
        ("timestamp rate\n2024-03-13 10:00 1\n2024-03-13 10:01 3\n", [START]),
    ],
)
def test_a_series_from_a_file(loaded, rate, settings):
    case = loaded(at_one_place("t", 60), *SERIES, *settings, rate=rate)
    source = case.problem.model.options["source"]
    assert [float(source(SpatialCoordinate(case.problem.mesh), t)) for t in (0, 15, 60)] == [2, 3, 6]
    assert case.inputs["series rate"].name == "rate.csv" and "2 rows from t = 0 to 60" in case.descriptions[0]


@pytest.mark.parametrize(
    ("rate", "reason"),
    [
        ("t,a,b\n0,1,2\n", "Set series.rate.column to one of 'a', 'b'"),
        ("t,rate\n0,1\n0,2\n", "line 3: an earlier row has the same time"),
        ("t (min),rate\n0,1\n", "in s, but .* in min. Set time.unit"),
    ],
)
def test_an_unclear_series_is_refused(loaded, rate, reason):
    with pytest.raises(InputError, match=reason):
        loaded(at_one_place("t (s)", 60), *SERIES, rate=rate)
