"""The built-in PDEs. Each is a model file such as a user would write."""

from pathlib import Path

NAMES = ("diffusion", "source", "reaction", "robin", "elasticity", "electrodes", "tracer", "lame", "resistivity")


def path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.py")
