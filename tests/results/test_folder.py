"""The lock, atomic writes, strict JSON and signals."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from irgnm_hpc import InputError
from irgnm_hpc.files import OutputError, replacing
from irgnm_hpc.results import folder, interrupts
from irgnm_hpc.results.folder import Claim


def test_json_is_strict():
    text = folder.to_json({"a": [np.nan, np.float32(2), -np.inf], "b": np.array([1, 2]), "c": np.bool_(True)})
    assert json.loads(text, parse_constant=pytest.fail) == {"a": [None, 2.0, None], "b": [1, 2], "c": True}


@pytest.mark.parametrize(("text", "why"), [('{"format": 99}', "Upgrade"), ("{", "damaged"), ("[]", "damaged")])
def test_unknown_records_are_refused(tmp_path, text, why):
    with pytest.raises(InputError, match=why):
        folder.from_json(text, tmp_path)


def test_a_claim_excludes_others_and_leaves_nothing(tmp_path):
    claim = Claim(tmp_path / "a" / "b")
    with pytest.raises(InputError, match="Another run"):
        Claim(tmp_path / "a" / "b")
    claim.release()
    assert not list(tmp_path.iterdir())


def test_a_killed_holder_leaves_no_lock(tmp_path):
    code = f"from {folder.__name__} import *; held = Claim(Path('.')); print(flush=True); time.sleep(60)"
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        try:
            with pytest.raises(InputError, match="Another run"):
                Claim(tmp_path)
        finally:
            holder.kill()
    Claim(tmp_path).release()


def test_runs_of_the_same_second_get_different_folders(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "strftime", lambda _: "now")
    claims = [Claim(tmp_path, stem="case") for _ in range(3)]
    assert [claim.folder.name for claim in claims] == ["case-now", "case-now-2", "case-now-3"]
    for claim in claims:
        claim.release()


@pytest.mark.parametrize("name", ["file", "file/inside"])
def test_a_folder_that_cannot_be_made_is_refused(tmp_path, name):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="Cannot write results"):
        Claim(tmp_path / name)
    assert (tmp_path / "file").read_text() == "mine"


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(OutputError, match="No space left"), replacing(path) as partial:
        partial.write_text("half")
        raise OSError(28, "full")
    assert [(entry.name, entry.read_text()) for entry in tmp_path.iterdir()] == [("file", "old")]


def test_a_signal_is_noted_and_spares_child_processes():
    before = signal.getsignal(signal.SIGUSR1)
    with interrupts.listening(signal.SIGUSR1):
        code = "import os, signal; os.kill(os.getpid(), signal.SIGUSR1); os.kill(os.getppid(), signal.SIGUSR1)"
        assert subprocess.run([sys.executable, "-c", code]).returncode == 0
        for _ in range(1000):
            if interrupts.received():
                break
            time.sleep(0.01)
        assert interrupts.received() == "SIGUSR1"
    assert interrupts.received() is None
    assert signal.getsignal(signal.SIGUSR1) == before
