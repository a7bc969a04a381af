"""Figures that are drawn by several processes."""

import os
import sys
import time
from functools import partial

import pytest
from folders import make

from irgnm_hpc.report import write_report
from irgnm_hpc.report.side_by_side import side_by_side

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only there is a process forked")


def test_the_page_is_the_same_from_any_number_of_processes(tmp_path, monkeypatch):
    monkeypatch.setattr("irgnm_hpc.report.page.usable_processes", lambda: 3)
    folder = make(tmp_path)
    assert write_report(folder, may_fork=True).read_bytes() == write_report(folder).read_bytes()


@pytest.mark.parametrize("dies", [False, True])
def test_a_helper_takes_jobs_and_loses_none_if_it_dies(tmp_path, dies):
    parent, sign = os.getpid(), tmp_path / "helped"

    def job(number):
        if os.getpid() != parent:
            sign.touch()
            if dies:
                os._exit(1)
        while not sign.exists():
            time.sleep(0.01)
        return number, os.getpid()

    numbers, workers = zip(*side_by_side([partial(job, number) for number in range(300)], 2), strict=True)
    assert numbers == tuple(range(300)) and (set(workers) == {parent}) == dies
