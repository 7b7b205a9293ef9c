"""Times that are dates, clock times or durations."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from debjax import InputError
from tests.helpers.tables import codes, points, read, workbook


def table(*times, heading="t"):
    return "\n".join([f"{heading};N", *(f"{t};{i}" for i, t in enumerate(times))])


@pytest.mark.parametrize(
    ("times", "keys", "hours"),
    [
        (["0:00", "12:00", "90:00"], {"time_unit": "min"}, [0, 0.2, 1.5]),
        (["06:00", "54:00", "1:12:00"], {"time_unit": "min"}, [0.1, 0.9, 1.2]),
        (["00:00.0", "00:04.5"], {}, [0, 0.00125]),
        (["0:00", "12:00", "90:00"], {"time_unit": "h"}, [0, 12, 90]),
        (["0", "900s", "1800 s"], {}, [0, 0.25, 0.5]),
        (["30 min", "1,5 h", "2 d 3 h", "PT60H"], {}, [0.5, 1.5, 51, 60]),
        (["6:00:00", "1 day, 6:00:00", "2 days 00:30:00"], {}, [6, 30, 48.5]),
        (["20230228", "20230301"], {}, [0, 24]),
        (["20230228T2230", "20230301_013000"], {}, [0, 3]),
        (["202302282230", "202303010130"], {}, [0, 3]),
        (["230228", "230301"], {"date_order": "year-first"}, [0, 24]),
        (["28022023", "1032023"], {"date_order": "day-first"}, [0, 24]),
        (["23/02/28", "23/03/01"], {"date_order": "year-first"}, [0, 24]),
        (["28/02/23", "01/03/23"], {}, [0, 24]),
        (["2023\u5e742\u670828\u65e5 22:00", "2023\u5e743\u67081\u65e5 1:00"], {}, [0, 3]),
        (["2023-10-28 09:00 GMT+2", "2023-10-29 09:00 GMT+1"], {}, [0, 25]),
        (["28 Oct 2023 09:00 UTC-04:00", "28 Oct 2023 09:00 UTC-05:30"], {}, [0, 1.5]),
        (["2023-02-28_07-15-00", "2023-02-28_07-45-00"], {}, [0, 0.5]),
        (["28 Feb 2023 07-15-00", "28 Feb 2023 07.45.00"], {}, [0, 0.5]),
        (["Tue Feb 28 11:15:00 2023", "Feb 28, 2023 1 pm"], {}, [0, 1.75]),
        (["20230228", "20230301"], {"time_unit": "h"}, [20230228, 20230301]),
    ],
)
def test_times_in_each_form(tmp_path, times, keys, hours):
    compiled = read(tmp_path, table(*times), **keys)
    np.testing.assert_allclose(points(compiled)[0], hours, rtol=1e-12)
    assert not compiled.findings


@pytest.mark.parametrize(
    ("times", "heading", "words"),
    [
        (["0:00", "15:00"], "t (min)", 'time_unit = "min"'),
        (["0:00", "59:00", "1:01:00"], "t", 'time_unit = "min"'),
        (["23/02/27", "23/02/28"], "t", 'date_order = "year-first"'),
        (["23.02.27", "23.02.28"], "t", 'date_order = "year-first"'),
        (["10 s", "20"], "t", "row 3.*Give each its unit"),
        (["1,500 s", "2,500 s"], "t", "row 2.*decimal"),
        (["2023-02-28 07:15", "2023-02-28 25:15"], "t", "row 3.*not a whole date"),
        (["2023-02-28 07:15 CET", "2023-02-28 08:15 CET"], "t", "row 2.*not a whole date"),
    ],
)
def test_times_that_could_mean_two_things_are_refused(tmp_path, times, heading, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, table(*times, heading=heading), time=heading)


@pytest.mark.parametrize(
    ("times", "keys", "code"),
    [
        (["230228", "230301"], {}, "times-like-dates"),
        (["1677571200", "1677574800"], {"time_unit": "s"}, "times-like-dates"),
        (["0:00:00", "15:00:00", "30:00:00"], {"time_unit": "min"}, "time-unit-unused"),
    ],
)
def test_times_that_may_be_misread_get_a_warning(tmp_path, times, keys, code):
    assert codes(read(tmp_path, table(*times), **keys)) == [code]


@pytest.mark.parametrize("hours", [[6, 30, 54], [24, 36], [1400, 1500]])
def test_a_workbooks_clock_format_may_run_over_a_day(tmp_path, hours):
    rows = [["t", "N"], *([hour / 24, 1] for hour in hours)]
    assert points(read(tmp_path, workbook(tmp_path / "a.xlsx", rows, {"A": "h:mm"})))[0] == hours


def test_a_frames_durations_keep_their_start(tmp_path):
    frame = pd.DataFrame({"t": [dt.timedelta(hours=hour) for hour in (2, 49.5)], "N": [1, 2]})
    assert points(read(tmp_path, frame))[0] == [2, 49.5]


@pytest.mark.parametrize(
    ("times", "slips"),
    [
        ([*range(12), *range(12)], 0),
        ([*range(12), *range(4, 12)], 0),
        ([*range(4, 12), *range(12)], 0),
        ([0, 0, 4, 4, 8, 8, 1, 1, 5, 5, 9, 9], 0),
        ([0, 1, 2, 0.3, 4, 5], 1),
        ([0, 1, 20, 3, 4, 5], 1),
    ],
)
def test_stacked_replicates_are_no_slip(tmp_path, times, slips):
    assert codes(read(tmp_path, table(*times))) == ["time-steps-back"] * slips
