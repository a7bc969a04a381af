"""Print the requirements of setup.cfg, with those of the extras named as arguments."""

import configparser
import sys
from pathlib import Path

if __name__ == "__main__":
    setup = configparser.ConfigParser(interpolation=None)
    setup.read(Path(__file__).parent.parent / "setup.cfg", encoding="utf-8")
    extras = setup["options.extras_require"]
    if unknown := set(sys.argv[1:]) - set(extras):
        sys.exit(f"setup.cfg has no extra {', '.join(sorted(unknown))}. It has {', '.join(extras)}.")
    print(setup["options"]["install_requires"], *(extras[name] for name in sys.argv[1:]))
