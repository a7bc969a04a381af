"""Print the requirements of setup.cfg, with those of the extras named as arguments."""

import configparser
import re
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path

if __name__ == "__main__":
    setup = configparser.ConfigParser(interpolation=None)
    setup.read(Path(__file__).parent.parent / "setup.cfg", encoding="utf-8")
    extras = setup["options.extras_require"]
    if unknown := set(sys.argv[1:]) - set(extras):
        sys.exit(f"setup.cfg has no extra {', '.join(sorted(unknown))}. It has {', '.join(extras)}.")
    # pip would set about compiling another Firedrake beside the user's own.
    series = re.search(r"firedrake==(.*)\.\*", setup["options"]["install_requires"])[1]
    with suppress(metadata.PackageNotFoundError):
        if not (found := metadata.version("firedrake")).startswith(f"{series}."):
            sys.exit(f"irgnm-hpc needs Firedrake {series}, and yours is {found}. Set IRGNM_STACK=conda or source.")
    print(setup["options"]["install_requires"], *(extras[name] for name in sys.argv[1:]))
