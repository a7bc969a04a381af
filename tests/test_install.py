"""The package works when pip installs it outside the checkout. Firedrake is borrowed from the running Python."""

import json
import os
import shutil
import sys
import zipfile
from pathlib import Path

import pytest

from irgnm_hpc.version import __version__

CHECKOUT = Path(__file__).resolve().parent.parent
OFFLINE = ["--no-index", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"]


@pytest.fixture(scope="module")
def outside(launch):
    """Runs a program that must succeed, with no way to the checkout's code."""
    path = [folder for folder in os.environ["PATH"].split(os.pathsep) if not folder.endswith("/stack/bin")]

    def run(*arguments, cwd):
        result = launch(*arguments, cwd=cwd, env={"PYTHONPATH": None, "PATH": os.pathsep.join(path)})
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    return run


@pytest.fixture(scope="module")
def repository(tmp_path_factory, outside):
    """The working tree's package as a git repository, less what .gitignore hides."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(CHECKOUT / "irgnm_hpc", folder / "irgnm_hpc", ignore=shutil.ignore_patterns("__pycache__"))
    for file in CHECKOUT.iterdir():
        if file.is_file() and file.name != ".git":
            shutil.copy(file, folder)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for words in (["init"], ["add", "."], ["commit", "-m", "Package"]):
        outside(*git, *words, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(tmp_path_factory, repository, outside):
    folder = tmp_path_factory.mktemp("wheel")
    outside(sys.executable, "-m", "pip", "wheel", "--no-deps", *OFFLINE, repository, cwd=folder)
    return folder / f"irgnm_hpc-{__version__}-py3-none-any.whl"


def test_the_wheel_holds_every_file_of_the_package_and_no_other(wheel, repository):
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    files = {str(file.relative_to(repository)) for file in (repository / "irgnm_hpc").rglob("*") if file.is_file()}
    assert "irgnm_hpc/py.typed" in packed
    assert packed == files


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_solves_its_starter_case(source, wheel, repository, outside, tmp_path):
    venv = tmp_path / "venv"
    python, command = venv / "bin/python", venv / "bin/irgnm-hpc"
    outside(sys.executable, CHECKOUT / "stack/overlay.py", venv, cwd=tmp_path)
    package = wheel if source == "wheel" else f"git+{repository.as_uri()}"
    outside(python, "-m", "pip", "install", *OFFLINE, package, cwd=tmp_path)
    assert outside(python, "-c", "import irgnm_hpc; print(irgnm_hpc.__file__)", cwd=tmp_path).startswith(str(venv))

    outside(command, "new", "demo", cwd=tmp_path)
    outside(command, "solve", "demo/case.toml", cwd=tmp_path)
    (summary,) = tmp_path.glob("results/*/summary.json")
    assert json.loads(summary.read_text())["status"] == "converged"
    assert (summary.parent / "report.html").is_file()
