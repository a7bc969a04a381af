"""All that a release has offered is still there. released.json only ever grows."""

import inspect
import json
import runpy
from functools import reduce
from pathlib import Path

import pytest

import irgnm_hpc
from irgnm_hpc import cli
from irgnm_hpc.cases.schema import TABLES

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def written(argument):
    """As in released.json: * marks a keyword-only argument, and ... a default that is no plain value."""
    name, default = "*" * (argument.kind is argument.KEYWORD_ONLY) + argument.name, argument.default
    if default is argument.empty:
        return name
    return f"{name}={repr(default) if default is None or isinstance(default, str | int | float) else '...'}"


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_still_means_the_same(name):
    now = list(map(written, inspect.signature(reduce(getattr, name.split("."), irgnm_hpc)).parameters.values()))
    names, released = [own.partition("=")[0] for own in now], RELEASED["signatures"][name]
    for place, argument in enumerate(released):
        assert argument in (now if "=" in argument else names)
        assert argument.startswith("*") or names[place] == argument.partition("=")[0]
    assert all("=" in own or own in released for own in now)


def test_released_attributes_flags_and_keys_are_still_there():
    assert set(RELEASED["result"]) <= set(vars(irgnm_hpc.Result))
    commands = cli._parser()._subparsers._group_actions[0].choices
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(commands[command]._option_string_actions)
    for table, keys in RELEASED["keys"].items():
        assert set(keys) <= set(TABLES[table])


def test_the_reference_is_that_of_the_docstrings_which_give_every_argument():
    maker = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "make_api.py"))
    assert maker["PAGE"].read_text(encoding="utf-8") == maker["page"](), "Run ./run python docs/make_api.py"
