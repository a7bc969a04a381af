"""Copies of the checkout, for tests of its scripts."""

import shutil
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent


def copy_checkout(folder):
    """The set-up's files around a package whose command prints where it lives."""
    shutil.copytree(CHECKOUT / "stack", folder / "stack")
    for name in ("run", "setup.cfg"):
        shutil.copy(CHECKOUT / name, folder)
    (folder / "irgnm_hpc").mkdir()
    (folder / "irgnm_hpc/__init__.py").touch()
    (folder / "irgnm_hpc/cli.py").write_text("import os\ndef main(): os.write(1, f'{__file__}\\n'.encode())\n")
    return folder
