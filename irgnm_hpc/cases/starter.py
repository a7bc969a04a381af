"""Starter cases, for the built-in models."""

import os
import shutil
from contextlib import ExitStack
from pathlib import Path

from ..errors import InputError
from ..files import replacing

STARTERS = Path(__file__).with_name("starters")


def starter_names() -> list[str]:
    return sorted(case.parent.name for case in STARTERS.glob("*/case.toml"))


def write_starter(folder: Path, model: str) -> Path:
    """Copy a starter into `folder` without replacing any file there, and return its case file."""
    sources = sorted((STARTERS / model).iterdir())
    for source in sources:
        target = folder / source.name
        if os.path.lexists(target):
            raise InputError(f"{target} exists already, and nothing was written. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as together:  # no file gets its name before all are written
            for source in sources:
                shutil.copyfile(source, together.enter_context(replacing(folder / source.name)))
    except OSError as error:
        why = f"Cannot write a case to {folder}: {error.strerror}." if error.strerror else error
        raise InputError(f"{why} Choose another folder.") from None
    return folder / "case.toml"
