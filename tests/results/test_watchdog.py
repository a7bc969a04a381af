"""Long phases speak, and end on SIGTERM, even inside a call that holds the GIL."""

import ctypes
import fcntl
import json
import os
import re
import signal
import sys
import time
from contextlib import suppress

import pytest
from mpi4py import MPI
from pyop2.exceptions import CompilationError

import irgnm_hpc
from irgnm_hpc import internals
from irgnm_hpc.cases.starter import STARTERS
from irgnm_hpc.results import interrupts, watchdog
from irgnm_hpc.results.folder import LOCK
from irgnm_hpc.results.progress import ProgressLines
from irgnm_hpc.results.recorder import Recorder

CASE = STARTERS / "diffusion" / "case.toml"
SMALL = ["mesh.square=4", "refinement.strategy=none", "method.max_steps=2", "output.report=false"]

# Runs the command, but in place of the function PLACE the RANKS send themselves SIGTERM and hold the GIL for good.
STUCK = """
import ctypes, os, pkgutil, signal, sys
from irgnm_hpc import cli
from irgnm_hpc.command import process
from irgnm_hpc.results import interrupts

place, ranks, *words = sys.argv[1:]
start_firedrake = process.start_firedrake

def stuck(*arguments, **options):
    libc = ctypes.PyDLL(None)
    if str(process.world().rank) in ranks:
        libc.kill(os.getpid(), signal.SIGTERM)
    while True:
        libc.sleep(600)

def start_with_a_trap():
    if ranks == "early":
        os.kill(os.getpid(), signal.SIGTERM)
    comm = start_firedrake()
    from irgnm_hpc.results import watchdog
    watchdog.SILENCE_SECONDS, watchdog.GRACE_SECONDS = 0.2, 1.0
    owner, name = place.rsplit(".", 1)
    setattr(pkgutil.resolve_name(f"irgnm_hpc.{owner}"), name, stuck)
    return comm

process.start_firedrake = start_with_a_trap
sys.exit(cli.main(words))
"""


def hold_the_gil(seconds):
    ctypes.PyDLL(None).usleep(int(1e6 * seconds))


def solve(out=None, *changes, **options):
    return irgnm_hpc.solve_case(CASE, overrides=[*SMALL, *changes], out=out, **options)


def wait_until_unlocked(folder):
    """Open MPI 5's mpiexec can return a moment before a rank that it has killed is gone."""
    deadline = time.monotonic() + 5
    for path in folder.glob(LOCK):
        with path.open() as file:
            while True:
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                assert time.monotonic() < deadline, "a rank outlived the run"
                time.sleep(0.01)


@pytest.fixture
def stuck(launch, tmp_path):
    def run(place, *options, signalled="0", ranks=1):
        words = ["solve", CASE, "--out", tmp_path, *(f"--set={change}" for change in SMALL), *options]
        done = launch(sys.executable, "-c", STUCK, place, signalled, *words, ranks=ranks, timeout=120)
        assert done.returncode == 75 and done.stderr.count("SIGTERM ended the run") == 1, done.stderr
        wait_until_unlocked(tmp_path)
        return done.stderr

    return run


@pytest.fixture
def slow_checkpoints(monkeypatch):
    monkeypatch.setattr(watchdog, "SILENCE_SECONDS", 0.05)
    monkeypatch.setattr(Recorder, "stepped", lambda *arguments: hold_the_gil(0.5))


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_phase_is_named_unless_progress_is_off(tmp_path, capfd, slow_checkpoints, progress):
    solve(tmp_path, progress=progress)
    printed = capfd.readouterr().err
    assert re.search(r"^ +still working \(output\), at \d+ s$", printed, re.MULTILINE) if progress else not printed


def test_a_run_that_keeps_speaking_gets_no_reminder(capfd, monkeypatch):
    monkeypatch.setattr(watchdog, "SILENCE_SECONDS", 1.0)
    watchdog.compiled_watchdog(MPI.COMM_SELF)
    with watchdog.watching(MPI.COMM_SELF, time.monotonic(), reminds=True, may_exit=False) as watching:
        progress = ProgressLines(MPI.COMM_SELF, True, 0.0, watching)
        for _ in range(30):
            progress.say("a line")
            time.sleep(0.05)
    assert "still working" not in capfd.readouterr().err


@pytest.mark.parametrize("failure", [CompilationError, FileNotFoundError, TypeError])
def test_without_a_compiler_the_run_goes_on_quietly(tmp_path, capfd, slow_checkpoints, monkeypatch, failure):
    load = internals.compilation.load

    def load_kernels_only(code, *arguments, **options):
        if "watchdog" in code:
            raise failure
        return load(code, *arguments, **options)

    monkeypatch.setattr(internals.compilation, "load", load_kernels_only)
    assert solve(tmp_path).history.steps
    assert "still working" not in capfd.readouterr().err


def test_a_library_call_leaves_sigterm_to_the_script(tmp_path, monkeypatch):
    def signalled(*arguments):
        os.kill(os.getpid(), signal.SIGTERM)
        hold_the_gil(0.3)

    monkeypatch.setattr(watchdog, "GRACE_SECONDS", 0.01)
    monkeypatch.setattr(Recorder, "stepped", signalled)
    heard = []
    handler = signal.signal(signal.SIGTERM, lambda *arguments: heard.append(True))
    try:
        assert solve(tmp_path).status != "interrupted" and heard
    finally:
        signal.signal(signal.SIGTERM, handler)


def test_only_sigterm_sets_a_deadline_and_nothing_is_left_behind(monkeypatch):
    monkeypatch.setattr(watchdog, "GRACE_SECONDS", 0.01)
    watchdog.compiled_watchdog(MPI.COMM_SELF)
    descriptors = len(os.listdir("/dev/fd"))
    with (
        interrupts.listening(signal.SIGUSR1, signal.SIGINT),
        watchdog.watching(MPI.COMM_SELF, time.monotonic(), reminds=False, may_exit=True),
    ):
        os.kill(os.getpid(), signal.SIGUSR1)
        os.kill(os.getpid(), signal.SIGINT)
        hold_the_gil(0.3)
    assert len(os.listdir("/dev/fd")) == descriptors and signal.set_wakeup_fd(-1) == -1


@pytest.mark.parametrize("signalled", ["0", "early"])
def test_sigterm_ends_a_run_that_is_reading_its_input(tmp_path, stuck, signalled):
    log = stuck("cases.case.load_case", "--quiet", signalled=signalled)
    assert log == "SIGTERM ended the run in a long phase (input). It had written no checkpoint; run it again.\n"
    assert solve(tmp_path, resume=True).summary["launches"][-1]["from_step"] == 0


@pytest.mark.parametrize(("signalled", "where"), [("01", "(output)"), ("1", "(output, on rank 1)")])
def test_sigterm_ends_all_ranks_and_the_run_resumes(tmp_path, stuck, signalled, where):
    log = stuck("results.recorder.Recorder.store", signalled=signalled, ranks=2)
    assert "still working (output)" in log and "still working (output, on" not in log
    assert f"{where}. The last checkpoint is whole. Go on with --resume --out {tmp_path}\n" in log
    steps = len(irgnm_hpc.load(tmp_path).history.steps)
    assert solve(tmp_path, resume=True).summary["launches"][-1]["from_step"] == steps > 0
    assert not list(tmp_path.glob(".irgnm-hpc*"))


def test_a_report_that_sigterm_cut_short_is_written_on_resuming(tmp_path, stuck, monkeypatch):
    assert "(report)" in stuck("report.write_report", "--set=output.report=true")
    summary = json.loads((tmp_path / "summary.json").read_text())
    written = []
    monkeypatch.setattr("irgnm_hpc.report.write_report", lambda folder, may_fork: written.append(folder))
    assert solve(tmp_path, "output.report=true", resume=True).summary == summary and written == [tmp_path]
