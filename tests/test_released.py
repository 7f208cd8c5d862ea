"""Programs written against a release keep working. ``released.json`` only ever grows."""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path

import pytest

import sattjax as sj
from sattjax._cli.main import build_parser

RELEASED = json.loads((Path(__file__).parent / "data" / "released.json").read_text())


def find(name):
    value = sj
    for part in name.split("."):
        if dataclasses.is_dataclass(value) and part in value.__dataclass_fields__:
            return None
        value = getattr(value, part)
    return value


def test_every_name_keeps_its_arguments_and_their_defaults():
    for name, released in RELEASED["names"].items():
        value = find(name)
        if released is None:
            continue
        found = inspect.signature(value.__init__ if name == "core.MLP" else value).parameters
        now = [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in list(found.values())[name == "core.MLP" :]
        ]
        added = [argument for argument in now if argument not in released]
        assert [argument for argument in now if argument in released] == released, name
        assert all(kind == "KEYWORD_ONLY" and default for _, kind, default in added), name


@pytest.mark.parametrize("name", RELEASED["fields"])
def test_the_cores_results_still_unpack(name):
    assert list(getattr(sj.core, name)._fields) == RELEASED["fields"][name]


def test_every_flag_stays():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, released in RELEASED["flags"].items():
        actions = commands.choices[command]._actions
        now = {flag: [a.nargs, a.required] for a in actions for flag in a.option_strings}
        assert {flag: now.get(flag) for flag in released} == released
        assert not any(required for flag, (_, required) in now.items() if flag not in released)
