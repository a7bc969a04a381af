"""Write docs/api.md from the docstrings of the public names: ./run python docs/make_api.py"""

import dataclasses
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docstring_parser import DocstringStyle, parse
from mpi4py import MPI

import irgnm_hpc

PAGE = Path(__file__).with_name("api.md")
HEAD = """# The Python API

These names are imported from `irgnm_hpc`. All other modules are internal. [Using Python](python.md) has an example,
and says what serves as a *field*. This page is made from the docstrings by `docs/make_api.py`.
"""


def arguments(subject: Any) -> list[inspect.Parameter]:
    """Those that a user passes. Users make neither results nor errors."""
    if subject in (irgnm_hpc.Result, irgnm_hpc.InputError) or isinstance(subject, property):
        return []
    return [own for own in inspect.signature(subject).parameters.values() if own.name != "self"]


def _default(argument: inspect.Parameter) -> str:
    value = argument.default
    if value is inspect.Parameter.empty:
        return "required"
    if isinstance(value, MPI.Comm):
        return "`COMM_WORLD`"
    plain = value is None or isinstance(value, str | int | float) or value == ()
    return f"`{value!r}`".replace("'", '"') if plain else ""


def _section(name: str, subject: Any, level: str) -> Iterator[str]:
    """Raises ValueError if the docstring does not give exactly the arguments."""
    docstring, given = parse(inspect.getdoc(subject) or "", DocstringStyle.GOOGLE), arguments(subject)
    meanings = {entry.arg_name: " ".join(entry.description.split()).replace("|", r"\|") for entry in docstring.params}
    if not docstring.description or (given and set(meanings) != {own.name for own in given}):
        raise ValueError(f"The docstring of {name} must say what it is, and give each of its arguments and no other.")
    positional = [own.name for own in given if own.kind is not own.KEYWORD_ONLY]
    call = f"({', '.join(positional + ['*, ...'] * (len(positional) < len(given)))})"
    yield f"{level} `{name}{call if given or inspect.isfunction(subject) else ''}`\n\n{docstring.description.strip()}\n"
    if given:
        rows = (f"| `{own.name}` | {_default(own)} | {meanings[own.name]} |\n" for own in given)
        yield "| argument | default | meaning |\n|---|---|---|\n" + "".join(rows)
    elif meanings:
        yield "| attribute | is |\n|---|---|\n" + "".join(f"| `{key}` | {text} |\n" for key, text in meanings.items())
    for example in docstring.examples:
        yield f"```python\n{example.description}\n```\n"


def page() -> str:
    parts = [HEAD]
    for name in irgnm_hpc.__all__:
        parts += _section(name, subject := getattr(irgnm_hpc, name), "##")
        if inspect.isclass(subject) and not dataclasses.is_dataclass(subject):
            for member, own in vars(subject).items():
                if not member.startswith("_") and (callable(own) or isinstance(own, property)):
                    parts += _section(f"{name}.{member}", own, "###")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
