"""No study gives a traceback, hangs or runs code, whatever stands under its keys.

Set `FUZZ` to a number of examples for a longer search.
"""

import copy
import datetime as dt
import os
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import debjax
from debjax.study.changes import changed
from debjax.study.compiled import RawStudy, compile_study
from debjax.study.snapshot import STUDY_FILE, snapshot
from debjax.study.spec.equations import StateKeys
from debjax.study.spec.schema import DoseKeys, EventKeys, StudyKeys, TransferKeys

EXAMPLES = int(os.environ.get("FUZZ", 100))
STUDY = tomllib.loads("""
model = { name = "equations" }
equations = { S = "-mu * X", X = "mu * X - D * X" }
states.S = { unit = "mg/L" }
initial = { S = 20, X = 0.1 }
experiments = { A = {}, B = { parameters = {}, initial = {} } }
series = [{ file = "log.csv", time = "day", value = "kept", observes = "cut_time", group = "jar" }]
doses = [{ time = [1, "lag"], state = "S", amount = 1 }]
events = [
    { when = "X > 5", set = { X = "X / 2" }, name = "cut" },
    { time = [1, 2], set = { S = "S + v" }, values = { v = [1, 2] } },
]
transfers = [
    { every = 24, keep = 0.1, medium = { S = 20, X = 0 } },
    { file = "log.csv", time = "day", keep = "kept", medium = { X = 0 }, group = "jar" },
]
derived = { life = "1 / k", load = "life * A.initial.X" }
meanings = { k = "growth" }

[parameters]
k = { start = 0.5, unit = "1/h" }
lag = 3
D = { steps = [[0, 0], ["lag", 0.1]] }
mu = "where(t > lag, k * S / (1 + S), 0)"
""")
LOG = "jar,day,kept,note\nA,1,0.5,x\nA,2,0.25,\nB,1,0.1,y\n"
# If any text were run as Python, this one would leave a file behind.
CODE = "__import__('pathlib').Path('ran').touch()"

NAMES = ["X", "S", "k", "D", "t", "mu", "lag", "life", "kept", "day", "jar", "cut", "cut_count"]
NAMES += ["A", "A.k", "initial.X", "X[0]", "steady", "v", "", "\0", "log.csv"]
KEYS = ["start", "lower", "prior", "steps", "smooth", "pooling", "value", "unit", "meaning"]
KEYS += ["every", "time", "when", "set", "keep", "medium", "file", "group", "name", "positive"]
PIECES = [*"()+-*/^.,[]<>=019", " and ", " or ", "not ", "where(", "mod(", "floor(", "sum(", CODE]
FORMULAS = st.lists(st.sampled_from([*PIECES, *NAMES]), max_size=5).map("".join)
SINGLE = st.sampled_from(
    [0, -1, 0.5, 2, 1e308, 10**400, float("nan"), float("inf"), True, False, dt.date(2024, 1, 1)]
) | st.sampled_from([*NAMES, "X > 1", "t > k", "1/0", "-X", "k * kept", CODE])
JUNK = st.recursive(
    SINGLE | FORMULAS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(KEYS) | st.sampled_from(NAMES), inner, max_size=2)
    ),
    max_leaves=4,
)


def paths_in(value, path=()):
    """Every place in a document."""
    items = value.items() if isinstance(value, dict) else ()
    for key, item in enumerate(value) if isinstance(value, list) else items:
        yield (*path, key)
        yield from paths_in(item, (*path, key))


PLACES = [*paths_in(STUDY), *((key,) for key in StudyKeys.model_fields), ("model", "duration")]
PLACES += [("states", "X"), *(("states", "S", key) for key in StateKeys.model_fields)]
PLACES += [("doses", 0, key) for key in DoseKeys.model_fields]
PLACES += [("events", i, key) for i in (0, 1) for key in EventKeys.model_fields]
PLACES += [("transfers", i, key) for i in (0, 1) for key in TransferKeys.model_fields]
for start in [("initial",), ("experiments", "B", "initial")]:
    PLACES += [(*start, "steady"), (*start, "steady_except"), (*start, "t")]
SETTINGS = [
    "k",
    "lag",
    "life",
    "duration",
    "initial.steady",
    "initial.steady.D",
    "B.initial.steady.k",
]
SETTINGS += [
    "dose.1",
    "dose.1.time",
    "dose.1.time.2",
    "event.1.when",
    "event.2.every",
    "event.3.time",
]
SETTINGS += [
    "event.1.set.S",
    "transfer.1.time",
    "transfer.2.keep",
    "transfer.2.medium.S",
    "event.1",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "log.csv").write_text(LOG)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield folder


def is_accepted(folder, build):
    """Check that a study is refused with a message, or else can be labelled and stored."""
    try:
        compiled = build()
    except debjax.InputError as error:
        assert "fuzzed" in str(error) or "cannot be set" in str(error)
        return False
    finally:
        assert not (folder / "ran").exists()
    assert np.isfinite(compiled.problem.free_parameters.start).all()
    assert compiled.model_labels
    assert compiled.problem.stacking.stacks
    assert tomllib.loads(snapshot(compiled)[STUDY_FILE].decode())
    return True


def test_the_study_that_is_fuzzed_is_sound(folder):
    assert is_accepted(folder, lambda: compile_study(RawStudy(STUDY, "", "fuzzed", folder)))


@settings(max_examples=EXAMPLES)
@given(st.sampled_from(PLACES), st.none() | JUNK | SINGLE)
def test_any_value_in_any_place(folder, place, junk):
    document = table = copy.deepcopy(STUDY)
    for key in place[:-1]:
        table = table[key]
    table[place[-1]] = junk
    if junk is None:
        del table[place[-1]]
    is_accepted(folder, lambda: compile_study(RawStudy(document, "", "fuzzed", folder)))


@settings(max_examples=EXAMPLES // 5)
@given(st.sampled_from(SETTINGS), JUNK | SINGLE)
def test_any_value_that_is_set(folder, name, junk):
    is_accepted(folder, lambda: changed(RawStudy(STUDY, "", "fuzzed", folder), {name: junk}))
