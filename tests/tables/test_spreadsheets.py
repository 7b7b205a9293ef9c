"""The same series from a table however it was kept, or a message that names the key."""

import datetime as dt
import os
import re
import tomllib

import jax.numpy as jnp
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import debjax
from debjax.formulas import parse_formula
from debjax.report.messages import message_of
from debjax.study.snapshot import snapshot
from debjax.study.spec.schema import SeriesKeys
from debjax.study.study import compiled_of
from tests.helpers.simple_models import Decay

HOURS, VALUES = [0, 6.5, 30, 336], [10, 1.234, 1200, 0.5]
DATES = [dt.datetime(2024, 3, 1, 8) + dt.timedelta(hours=hours) for hours in HOURS]


def csv(times, values=VALUES, head="t,N", between=","):
    return "\n".join([head, *(f"{t}{between}{x}" for t, x in zip(times, values, strict=True))])


def dated(form, dates=DATES):
    return [date.strftime(form) for date in dates]


def study(folder, content, units=None, more=(), **keys):
    path = folder / ("crème brûlée.csv" if isinstance(content, str) else "crème brûlée.xlsx")
    if isinstance(content, str):
        path.write_text(content, encoding="utf-8")
    else:
        book = openpyxl.Workbook()
        for name, rows in content.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(path)
    one = {"file": path, "time": "t", "value": "N", "observes": "N", "sd": 1} | keys
    return debjax.Study(Decay(), series=[one, *(one | other for other in more)], units=units)


def sheet(times):
    return [
        ["Jar 4"],
        [],
        [None, " T ", None, "n"],
        *([None, t, None, x] for t, x in zip(times, VALUES, strict=True)),
    ]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ({"Notes": [["fed at noon"]], "Jar": sheet(HOURS)}, {}),
        ({"A": sheet([1, 2, 3, 4]), "B": sheet(HOURS)}, {"sheet": "b"}),
        ({"Jar": sheet(DATES)}, {}),
        ({"Jar": sheet([dt.timedelta(hours=hours) for hours in HOURS])}, {}),
        (
            {
                "Jar": [
                    ["d", "c", "N"],
                    *([d.date(), d.time(), x] for d, x in zip(DATES, VALUES, strict=True)),
                ]
            },
            {"time": ["d", "c"]},
        ),
        ("Jar 4\nt,0,6.5,30,336\nOD,1,2,3,4\nN,10,1.234,1200,0.5\n", {"transposed": True}),
        (csv([*HOURS, 400, 500], [*VALUES, "ND", -999]), {"missing": ["nd", -999]}),
        (csv([*HOURS, 400, 500], [10, 1.234, "1\u202f200", 0.5, "\u2014", "?"]), {}),
        (csv(dated("%Y-%m-%dT%H:%M")), {}),
        (csv(dated("%Y/%m/%d %H:%M:%S")), {}),
        (csv(dated("%d/%m/%Y %H:%M")), {}),
        (csv(dated("%m/%d/%y %I:%M %p")), {}),
        (csv(dated("%d %b %Y %H:%M")), {}),
        (csv(dated('"%B %d, %Y %H:%M"')), {}),
        (csv(dated("%d.%m.%Y %H:%M"), ["10", "1,234", "1200", "0,5"], "t;N", ";"), {}),
        (
            csv(
                [
                    "2024-03-01T08:00Z",
                    "2024-03-01T15:30+01:00",
                    "2024-03-02T14:00Z",
                    "2024-03-15T08:00Z",
                ]
            ),
            {},
        ),
        (
            csv(["2024-03-01,8:00", ",14:30", "2024-03-02,14:00", "2024-03-15,8:00"], head="d,c,N"),
            {"time": ["d", "c"]},
        ),
        (csv(["0:00", "6:30", "30:00", "336:00:00"]), {}),
        (csv(np.divide(HOURS, 24)), {"time_unit": "days"}),
        (csv(np.multiply(HOURS, 60), np.divide(VALUES, 1000)), {"time_unit": "min", "unit": "g/L"}),
        (csv(HOURS), {"unit": "µg mL-1"}),
    ],
)
def test_the_same_series_however_it_was_kept(tmp_path, content, keys):
    compiled = compiled_of(study(tmp_path, content, **keys))
    (series,) = compiled.parsed.series
    np.testing.assert_allclose([series.times, series.values], [HOURS, VALUES], rtol=1e-12)
    assert not compiled.findings


def test_dates_that_were_saved_as_numbers_get_a_warning(tmp_path):
    (warning,) = map(
        message_of, compiled_of(study(tmp_path, csv(45352 + np.divide(HOURS, 24)))).findings
    )
    assert "numbers for dates" in warning


@pytest.mark.parametrize(
    ("head", "keys", "words"),
    [
        ("Day,N", {"time": "Day"}, '"Day" seems not to be in h.*time_unit = "d"'),
        ("t,N\ndays,mg/L", {}, r'"t \(days\)" seems not to be in h'),
        ("t,N (g/L)", {"value": "N (g/L)"}, 'not to be in mg/L.*unit = "g/L"'),
        ("t,N\n[h],[g/L]", {}, 'not to be in mg/L.*unit = "g/L"'),
        ("t,N\nhours,ug/mL", {}, None),
        ("t,N\nd,g/L", {"time_unit": "d", "unit": "g/L"}, None),
        ("t,N (mean)", {"value": "N (mean)"}, None),
    ],
)
def test_a_column_in_another_unit_than_the_studys_gets_a_warning(tmp_path, head, keys, words):
    built = study(tmp_path, csv(HOURS, head=head), {"t": "h", "N": "mg/L"}, **keys)
    found = [bool(re.search(words, message_of(one))) for one in compiled_of(built).findings]
    assert found == [True] * bool(words)


@pytest.mark.parametrize(("heading", "unit"), [("D", None), ("D (1/d)", "d"), ("rate_per_h", "h")])
def test_a_rates_heading_names_the_unit_of_time_only_as_a_rate(tmp_path, heading, unit):
    keys = {"time": None, "conditions": {"k": heading}, "duration": 1.0}
    assert (
        compiled_of(study(tmp_path, csv(HOURS, head=f"{heading},N"), **keys)).units.get("t") == unit
    )


def test_a_stored_study_holds_what_was_converted(tmp_path):
    content = csv(dated("%d/%m/%Y %H:%M", DATES[:3]), ["<1,0.1", "2,0.2", "3,0.3"], "t,N,se")
    keys = {"date_order": "day-first", "since": "2024-02-29 08:00", "unit": "g/L", "errors": "se"}
    files = snapshot(compiled_of(study(tmp_path, content, {"t": "d"}, **keys)))
    stored = tomllib.loads(files["study.toml"].decode())
    assert not stored["series"][0].keys() & {"since", "unit", "date_order"}
    assert stored["units"] == {"t": "d", "N": "mg/L"}
    rows = files["study-series-1.csv"].decode().split()
    assert (rows[1], rows[3]) == ("1.0,100.0,<1000.0", "2.25,300.0,3000.0")


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        ({"A": sheet(HOURS), "B": sheet(HOURS)}, {}, 'Say which, as in sheet = "A"'),
        ({"Jar": sheet(HOURS)}, {"sheet": "Jars"}, 'Did you mean "Jar"'),
        ({"Jar": [["t", "N"], [0, 1], [1, "=B2*2"]]}, {}, "row 3.*formula's value was not saved"),
        (csv(dated("%d/%m/%Y", DATES[:3]), VALUES[:3]), {}, 'row 2.*date_order = "day-first"'),
        (csv(["13/01/2024", "01/14/2024"], [1, 2]), {}, "row 3.*not a whole date"),
        (csv(["2024-01-05", "2024-13-01"], [1, 2]), {}, "row 3.*not a whole date"),
        (csv(["2024-01-05", "7"], [1, 2]), {}, "row 3.*not a whole date"),
        (csv(["5 Jan 2024", "6 Jan"], [1, 2]), {}, "row 3.*not a whole date"),
        (csv(["2024-01-05 8:00", "2024-01-05 9:00Z"], [1, 2]), {}, "time zone"),
        (csv(["8:00", "9:30"], [1, 2]), {}, 'since = "8:00" or since = "0:00"'),
        (csv(["22:00", "2:00"], [1, 2]), {"since": "22:00"}, "row 3.*may be of the next day"),
        (csv(HOURS), {"since": "2024-01-05"}, "these are not"),
        (csv([0, 1], [1, "nd"]), {}, r'missing = \["nd"\]'),
        (csv(HOURS), {"unit": "mmol/L"}, '"mmol/L" cannot be converted to "mg/L"'),
        (csv(HOURS), {"time_unit": "mg"}, "cannot be converted"),
        (csv(HOURS), {"unit": "9^9^9^9"}, "not a unit"),
        (csv(HOURS), {"unit": "g/L", "observes": "2 * N"}, "factor in the formula"),
        (
            csv(dated("%Y-%m-%d"), ["1,a", "2,a", "3,b", "4,b"], "t,N,what"),
            {"where": {"what": "a"}, "more": [{"where": {"what": "b"}}]},
            "begins at 2024-03-02.*since =",
        ),
        (csv(dated("%Y-%m-%d")), {"more": [{"since": "2024-02-01"}]}, "begins at 2024-02-01"),
    ],
)
def test_what_is_ambiguous_names_the_key_that_settles_it(tmp_path, content, keys, words):
    with pytest.raises(debjax.InputError, match=words):
        study(tmp_path, content, **keys)


def test_huge_files_pipes_and_endless_times_are_refused_at_once(tmp_path):
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(6 * 10**6)
    with pytest.raises(debjax.InputError, match="has 6 MB, and may have 5"):
        debjax.Study.from_file(tmp_path / "big.toml")
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(debjax.InputError, match="not a file"):
        study(tmp_path, "", file=tmp_path / "pipe.csv")
    with pytest.raises(debjax.InputError, match="1,000,000 times"):
        debjax.simulate(Decay(), np.arange(1_000_001))


JUNK = st.recursive(
    st.sampled_from(
        [
            0,
            -1,
            1e308,
            10**400,
            float("nan"),
            True,
            "",
            "k",
            "N",
            "t",
            "1/0",
            "\0",
            "a.py:B",
            dt.date(2024, 1, 1),
        ]
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(
                [
                    "start",
                    "lower",
                    "prior",
                    "steps",
                    "smooth",
                    "over",
                    "pooling",
                    "between",
                    "group",
                    "file",
                    "k",
                    "parameters",
                ]
            ),
            inner,
            max_size=3,
        )
    ),
    max_leaves=6,
)
PLACES = [
    ("parameters", "k"),
    ("initial", "N"),
    ("initial", "t"),
    ("process_noise", "N"),
    ("experiments", "A"),
    ("units", "t"),
    ("doses",),
    ("series",),
]
PLACES += [("series", 0, key) for key in SeriesKeys.model_fields]


@settings(max_examples=int(os.environ.get("FUZZ", 150)))
@given(st.sampled_from(PLACES), JUNK)
def test_no_study_gives_a_traceback(tmp_path_factory, place, junk):
    (path := tmp_path_factory.getbasetemp() / "fuzzed.csv").write_text(csv(HOURS))
    keys = tables = {"series": [{"file": path, "time": "t", "value": "N", "observes": "N"}]}
    for key in place[:-1]:
        tables = tables[key] if key == 0 else tables.setdefault(key, {})
    tables[place[-1]] = junk
    try:
        built = debjax.Study(Decay(), **keys)
    except debjax.InputError as error:
        assert str(error).startswith("study")
    else:
        assert np.isfinite(built.start).all()


@given(
    st.lists(
        st.sampled_from(
            [*"()+-*/^.,:[]'\"9e ", "**", "exp", "k", "__import__", "lambda", "os", "if"]
        ),
        max_size=12,
    )
)
def test_no_formula_runs_code(pieces):
    try:
        formula = parse_formula("".join(pieces))
    except debjax.InputError:
        return
    assert not {*"[]'\":"} & {*formula.text}
    assert np.shape(formula(dict.fromkeys(formula.names, jnp.asarray(2.0)))) == ()
