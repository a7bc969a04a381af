"""The names that the user's table gives to a run's point electrodes."""

import hashlib
import tomllib
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..formats.tables.table import MAX_BYTES, parse_table
from ..formats.text import read_bytes
from ..results.stored import StoredRun


def electrode_names(folder: Path, run: StoredRun) -> list[str] | None:
    """The results hold only their rows, so this needs the table unchanged: in the folder, or where the run read it."""
    if not (table := run.record["inputs"].get("electrodes")):
        return None
    paths = [folder / table["name"]]
    with suppress(tomllib.TOMLDecodeError, KeyError):
        paths.append(Path(tomllib.loads(run.case or "")["data"]["electrodes"]))
    for path in filter(Path.is_file, paths):
        with suppress(InputError):
            content = read_bytes(path, "table", MAX_BYTES)
            if table["hash"] == f"sha256:{hashlib.sha256(content).hexdigest()}":
                names = parse_table(path, content, also=("electrode",)).words("electrode")
                return names if all(names) else None
    return None
