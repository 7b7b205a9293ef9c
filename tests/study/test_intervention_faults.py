"""Each slip in an event, a transfer, a steady start or a derived quantity is one clear message."""

import pytest

from debjax import InputError, Study

STUDY = """\
[model]
name = "monod"
levels = 1

[parameters]
{parameters}

[initial]
{initial}

{tables}
"""
LOG = "day,kept,percent,D,late,gap,vessel\n1,0.5,50,0.2,1,1,A\n2,0.25,25,0.2,1,,B\n"
EVENT = "[[events]]\nset = { x1 = 1 }\n"
DAILY = "[[events]]\nevery = 24\n"
TRANSFER = "[[transfers]]\nevery = 24\n"
LOGGED = "[[transfers]]\nfile = 'log.csv'\ntime = 'day'\n"
SERIES = "[[series]]\nfile = 'log.csv'\nvalue = 'kept'\nsd = 1\n"
TIMED = f"{SERIES}time = 'day'\n"
STEADY = f"{SERIES}conditions = {{ D = 'D' }}\nobserves = 'x1'\n"
TWO = "[experiments.A]\n[experiments.C]\n"

FAULTS = [
    (EVENT, r"\[\[events\]\] 1: say when it happens"),
    (EVENT + "every = 1\nwhen = 'x1 > 1'", "has every and when, and takes only one"),
    (EVENT + "every = 0", "every: it must be a finite number above 0, not 0"),
    (EVENT + "every = '1 - 2'", "every: it must be .*not -1"),
    (EVENT + "every = [1, 2]", "every: .*not a list"),
    (EVENT + "every = 'x1'", 'every: "x1" is an output'),
    (EVENT + "every = 't'", 'every: "t" changes with time'),
    (EVENT + "time = -1", "the time -1 is before the start"),
    (EVENT + "time = '-D'", "time: it must be a time that is not before the start"),
    (EVENT + "time = { start = -1 }", "time: its start must be"),
    (EVENT + "time = [3, 1, 3]", "3 is listed twice"),
    (EVENT + "time = []", "empty list"),
    (EVENT + "time = inf", "must be finite"),
    (EVENT + "time = [1, true]", "a time must be a number, not true"),
    (EVENT + "time = 'lag'", 'time: there is no name "lag"'),
    (EVENT + "when = 'x1 - 5'", "is not a condition"),
    (EVENT + "when = 5", "when must be a condition in quotes"),
    (EVENT + "when = 'D > 1'", "reads nothing that changes"),
    (EVENT + "when = 'X1 > 1'", 'Did you mean "x1"'),
    (EVENT + "every = 1\nwhere = { a = 1 }", "no file is named. For a condition, write when"),
    (EVENT + "every = 1\nexperiment = 'low'", 'no experiment "low"'),
    (EVENT + "evry = 1", 'Did you mean "every"'),
    (DAILY, "it does nothing"),
    (DAILY + "set = { x9 = 1 }", 'set: there is no state "x9"'),
    (DAILY + "set = { D = 1 }", '"D" is a parameter'),
    (DAILY + "set = { 'x1[0]' = 1 }", "x1 is one number"),
    (DAILY + "set = { x1 = -1 }", "set x1: it must be .*not -1. That state cannot be negative"),
    (DAILY + "set = { x1 = '-k1' }", "set x1: it must be .*not -8"),
    (DAILY + "set = { x1 = { steps = [[0, 1]] } }", "only a parameter can follow a schedule"),
    (DAILY + "name = 'a b'", "name: write it in letters"),
    (DAILY + "name = 'a'\n" + DAILY + "name = 'a'", r'\[\[events\]\] 1 is called "a" too'),
    (DAILY + "name = 'a'\n[process_noise]\nx1 = 0.1", r"cannot be combined with \[\[events"),
    (TRANSFER, r'\[\[transfers\]\] 1: the key "keep" is missing'),
    (TRANSFER + "keep = 10", "keep: it must be between 0 and 1, not 10. It is the share"),
    (TRANSFER + "keep = -0.1", "keep: it must be between 0 and 1"),
    (TRANSFER + "keep = { start = 2 }", "keep: its start must be .*between 0 and 1"),
    (TRANSFER + "keep = [0.1]", "needs a list of plain numbers under time"),
    (TRANSFER + "keep = 0.1\nmedium = { S = 1 }", 'medium: there is no state "S"'),
    (TRANSFER + "keep = 0.1\nmedium = { x0 = -1 }", "medium x0: it must be"),
    (TRANSFER + "keep = 0.1\n" + STEADY, "comes to no steady state"),
    ("[[transfers]]\ntime = [1, 2]\nkeep = [0.1]", "1 numbers for 2 times"),
    ("[[transfers]]\ntime = [2, 1]\nkeep = [3, 0.1]", "at the time 2: it must be between"),
    (LOGGED + "keep = 'percent'", "log.csv, row 2: it must be between 0 and 1, not 50"),
    (LOGGED + "keep = 'kpt'", 'neither a name in the study nor a column .*Did you mean "kept"'),
    (LOGGED + "keep = 'D'", "both a name in the study and a column"),
    (LOGGED + "keep = 'kept * gap'", 'row 3: "gap" has no value'),
    (LOGGED + "keep = 'k1'\ncolumns = { k1 = 'kept' }", '"k1" is in use'),
    (LOGGED.replace("day", "late") + "keep = 0.1", "row 3: the time 1 is also in row 2"),
    (LOGGED.replace("time = 'day'", "every = 1") + "keep = 0.1", "Name the column of times"),
    (
        f"{TWO}{LOGGED}keep = 0.1\ngroup = 'vessel'\n{TIMED}observes = 'x1'\nexperiment = 'C'",
        'none for the experiment "C"',
    ),
    (
        f"{TWO}{DAILY}name = 'a'\nexperiment = 'A'\n{TIMED}observes = 'a_time'\nexperiment = 'C'",
        "not in this experiment",
    ),
    ("[[doses]]\ntime = [1, 2]\nstate = 'x1'\namount = [1, -1]", "amount: it must be .*not -1"),
    (
        "[[doses]]\ntime = { start = 1 }\nstate = 'x1'\namount = 1\n[process_noise]\nx1 = 0.1",
        "a dose whose time is not a number",
    ),
    ("[derived]\nD = '2 * k1'", r'\[derived\] D: "D" is a parameter already'),
    ("[derived]\nx1 = '2 * k1'", "is a state already"),
    ("[derived]\na = 2", "takes a formula in quotes"),
    ("[derived]\na = 'x1 / 2'", '"x1" changes during a run.*write initial.x1'),
    ("[derived]\na = 'mu1'", '"mu1" changes during a run'),
    ("[derived]\na = 't'", '"t" changes during a run'),
    ("[derived]\nb = 'a'\na = 'kk1'", r'\[derived\] a: there is no name "kk1". Did you mean "k1"'),
    ("[derived]\na = 'b'\nb = 'a'", "round in a circle"),
    ("[derived]\na = 'k1[0]'", "k1 is one number"),
    ("[derived]\na = { value = 'k1', units = 'h' }", 'takes no "units"'),
    (f"[derived]\na = 'k1'\n{TIMED}observes = 'a'", r"under \[derived\], which is only reported"),
    ("[equations]\nX = 'X'", 'Write name = "equations"'),
    ("[meanings]\nK1 = 'a'", r'\[meanings\]: .*Did you mean "k1"'),
]
IN_PARAMETERS = [
    (
        "D = { steps = [[0, 1], ['a', 2], [4, 3]] }\na = 5",
        "at the starting values they are 0, 5, 4",
    ),
    ("D = { steps = [['a', 2]] }\na = 5", "begins at time 5"),
    ("D = { steps = [[0, 1], [{ start = 2 }, 2]] }", "To estimate it, write a name"),
    ("D = { steps = [[0, 1], ['t', 2]] }", '"t" changes with time'),
    ("D = { unit = '1/h' }", "it has no value"),
    ("D = { value = 1, start = 1 }", "write start in place of value"),
    ("D = { value = 1, unit = 1 }", "unit must be text"),
]
IN_INITIAL = [
    ("steady = 0.1", "takes the earlier conditions"),
    ("steady = { d = 0.1 }", r'\[initial\] steady.d: .*Did you mean "D"'),
    ("steady = { D = -1 }", "steady.D: it must be .*not -1"),
    ("steady = { x1 = 1 }", "that is a state"),
    ("steady = { D = 't' }", "changes with time"),
    ("steady = { D = { steps = [[0, 1]] } }", "needs constant conditions"),
    ("steady_except = ['x1']", "it is for a start from a steady state"),
    ("steady = true\nsteady_except = ['x9']", 'no state "x9"'),
    ("steady = true\nsteady_except = ['x0', 'x1']", "leaves no state"),
]


@pytest.mark.parametrize(
    ("part", "text", "message"),
    [
        *(("tables", *fault) for fault in FAULTS),
        *(("parameters", *fault) for fault in IN_PARAMETERS),
        *(("initial", *fault) for fault in IN_INITIAL),
    ],
)
def test_each_fault_is_one_line_that_names_the_file_and_the_mend(tmp_path, part, text, message):
    (tmp_path / "log.csv").write_text(LOG)
    parts = {"parameters": "", "initial": "", "tables": "", part: text}
    (tmp_path / "study.toml").write_text(STUDY.format(**parts))
    with pytest.raises(InputError, match=rf"^[^\n]*study\.toml[^\n]*{message}[^\n]*$"):
        Study.from_file(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("transfer.2.keep", r"has 1 \[\[transfers\]\]"),
        ("transfer.1.kep", "write one of every, time, when, keep, medium.STATE"),
        ("a.transfer.1.keep", "for all experiments"),
    ],
)
def test_a_name_that_cannot_be_set(name, message):
    study = Study("monod", experiments={"a": {}}, transfers=[{"every": 1, "keep": 0.1}])
    with pytest.raises(InputError, match=message):
        study.with_values({name: 0.5})


def test_the_words_of_these_keys_are_still_free_as_names():
    words = ["events", "steady", "derived", "keep", "when", "every", "value", "unit", "where"]
    parameters = {word: {"start": 1} for word in words} | {"D": " * ".join(words)}
    assert Study("monod", parameters=parameters, experiments={"steady": {}}).names == words
