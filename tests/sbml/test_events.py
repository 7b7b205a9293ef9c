"""SBML's events, against outcomes that were worked out by hand from its specification."""

import numpy as np
import pytest

import debjax
from tests.sbml.models import study_of, write

EVENTS = [
    {"when": "time >= 1", "set": {"inclusive": "1"}},
    {"when": "time > 1", "set": {"strict": "1"}},
    {"when": "time == 2", "set": {"exact": "exact + 1"}},
    {"when": "time >= 0", "set": {"never": "1"}},
    {"when": "time >= 0", "set": {"once": "once + 1"}, "at_start": True},
    {"when": "time >= 1.5", "set": {"left": "right"}},
    {"when": "time >= 1.5", "set": {"right": "left"}},
    {"when": "A < 0.2", "set": {"digits": "10 * digits + 1"}, "early": False, "priority": 1},
    {"when": "A < 0.2", "set": {"digits": "10 * digits + 2"}, "early": False, "priority": 5},
    {"when": "time >= 0.5", "set": {"flag": "1"}},
    {"when": "flag == 1", "set": {"followed": "time"}},
    {"when": "time >= 2.5", "set": {"cell": "4"}},
]


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    names = {name for event in EVENTS for name in event["set"]} - {"cell"}
    path = write(
        tmp_path_factory.mktemp("events"),
        species={"A": 1, "B": 8},
        parameters=dict.fromkeys([*sorted(names), "flagged"], 0) | {"right": 7},
        reactions={"R": ({"A": -1}, "A * cell")},
        rates={"flagged": "piecewise(1, flag >= 1, 0)"},
        events=EVENTS,
    )
    return debjax.simulate(debjax.Study(str(path)), [0, 1, 2, 3]).outputs


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("inclusive", [0, 1, 1, 1]),
        ("strict", [0, 0, 1, 1]),
        ("exact", [0, 0, 1, 1]),
        ("never", [0, 0, 0, 0]),
        ("once", [1, 1, 1, 1]),
        ("left", [0, 0, 7, 7]),
        ("right", [7, 7, 0, 0]),
        ("digits", [0, 0, 21, 21]),
        ("followed", [0, 0.5, 0.5, 0.5]),
        ("flagged", [0, 0.5, 1.5, 2.5]),
        ("A", np.exp(-np.arange(4)) / [1, 1, 1, 4]),
        ("B", [8, 8, 8, 2]),
    ],
)
def test_outcome(outputs, name, expected):
    np.testing.assert_allclose(outputs[name], expected, rtol=1e-5, atol=1e-9)


def _rival(value, when="time >= 1", **keys):
    return {"when": when, "set": {"x": value}, **keys}


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([_rival("1", priority=1), _rival("2", priority=1)], "to chance"),
        ([_rival("1", priority="y"), _rival("2", priority=1)], "not a plain number"),
        ([_rival("1", "y > 1", priority=2), _rival("2", priority=1)], "only for one trigger"),
        ([_rival(k, "y > 1 && x < 1", persistent=False) for k in "12"], "undo the other's"),
        ([_rival("1", "y == 1")], "exactly equal"),
    ],
)
def test_events_whose_order_cannot_be_kept_are_refused(tmp_path, events, message):
    with pytest.raises(debjax.InputError, match=rf'line \d+, event "E\d": .*{message}'):
        study_of(tmp_path, parameters={"x": 0, "y": 0}, rates={"y": "1"}, events=events)


def test_events_that_cannot_coincide_stay_plain(tmp_path):
    events = [{"when": "x > 8", "set": {"x": "x / 2"}}, {"when": "x < 1", "set": {"x": "x + 3"}}]
    study = study_of(tmp_path, parameters={"x": 2}, rates={"x": "sin(time)"}, events=events)
    assert study["events"] == events
