"""Every name, argument, flag and study key of version 0.1.0 still works as it did.

`0.1.0.json` is what `interface.py` printed for commit e9fb67d. Never edit it to pass this test.
"""

import dataclasses
import enum
import json
from pathlib import Path
from typing import Annotated

import pytest
import typer

from tests.released.interface import breaks, describe, describe_command, describe_name

RELEASED = json.loads(Path(__file__).with_name("0.1.0.json").read_text(encoding="utf-8"))


def test_nothing_that_was_released_is_broken():
    assert breaks(RELEASED, describe()) == []


def described(value, how=describe_name):
    description = {"facts": {}, "signatures": {}, "duties": {}}
    how("it", value, description)
    return description


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a, b=1, new=0, *, other=0, c=2, **more: 0, []),
        (lambda a=0, b=1, c=2: 0, []),
        (lambda a, b=1: 0, ["it: c is gone"]),
        (lambda a, new=0, b=1, *, c=2: 0, ["it: b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["it: b was positional_or_keyword and is keyword_only"]),
        (lambda a, /, b=1, *, c=2: 0, ["it: a was positional_or_keyword and is positional_only"]),
        (lambda a, b=3, *, c=2: 0, ["it: the default of b was ['1'] and is ['3']"]),
        (lambda a, b=1, *, c: 0, ["it: the default of c was ['2'] and is []"]),
        (lambda a, b=1, *, c=2, new: 0, ["it: new is new and has no default"]),
    ],
)
def test_a_function_may_change_only_in_ways_that_break_no_call(changed, faults):
    assert breaks(described(lambda a, b=1, *, c=2: 0), described(changed)) == faults


def test_a_lost_member_of_a_class_is_found():
    @dataclasses.dataclass
    class Before:
        rate: float = dataclasses.field(init=False)
        size: float = dataclasses.field(init=False)

        def grow(self): ...

    class After:
        def __init__(self): ...

        @property
        def rate(self): ...

    faults = breaks(described(Before), described(After))
    assert faults == ["it.size is gone", "it.grow can no longer be called"]


def test_a_renumbered_enum_is_found():
    before, after = enum.IntEnum("Status", "OK FAILED"), enum.IntEnum("Status", "OK NEW FAILED")
    assert breaks(described(before), described(after)) == ["it.FAILED was 2 and is 3"]


def test_a_lost_flag_and_a_new_required_one_are_found():
    def before(study: str, seed: int = 0): ...

    def after(study: str, sheet: Annotated[str, typer.Option()], starts: int = 8): ...

    def command(function):
        app = typer.Typer(add_completion=False)
        app.command()(function)
        return described(typer.main.get_command(app), describe_command)

    faults = breaks(command(before), command(after))
    assert faults == ["it --seed is gone", "it now requires --sheet"]
