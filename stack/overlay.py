"""Make a virtual environment that sees this Python's packages, while pip installs into the new one alone."""

import importlib.util
import site
import sys
import venv
from pathlib import Path


def create_overlay(folder: Path) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs on whichever Python the user has)
        sys.exit(f"irgnm-hpc needs Python 3.11 or later, and {sys.executable} is {sys.version.split()[0]}.")
    for stale in folder.glob("bin/python*"):
        stale.unlink()
    venv.create(folder, symlinks=True, with_pip=importlib.util.find_spec("pip") is None)
    sources = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
    sources += site.getsitepackages()
    packages = folder / "lib" / f"python{sys.version_info.major}.{sys.version_info.minor}" / "site-packages"
    # addsitedir follows .pth files too, which editable installations rely on.
    (packages / "host.pth").write_text("".join(f"import site; site.addsitedir({path!a})\n" for path in sources))


if __name__ == "__main__":
    create_overlay(Path(sys.argv[1]))
