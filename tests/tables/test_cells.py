"""Numbers, limits, errors and percentages, as laboratories write them."""

import numpy as np
import pytest
from scipy import stats

import debjax
from debjax import InputError
from debjax.study.study import study_of
from tests.helpers.simple_models import Decay
from tests.helpers.tables import codes, points, read, workbook


def column(*cells, between=";", times=None):
    rows = zip(times or range(len(cells)), cells, strict=True)
    return "\n".join([f"t{between}N", *(f"{t}{between}{cell}" for t, cell in rows)])


@pytest.mark.parametrize(
    ("content", "as_points", "as_commas"),
    [
        (column(720, "2.400", "31.000"), [720, 2.4, 31], [720, 2400, 31000]),
        (column(7, "2.413"), [7, 2.413], [7, 2413]),
        (column(720, "2.413", between="\t"), [720, 2.413], [720, 2413]),
        (column(720, "2.400", times=["0.5", "1.5"]), [720, 2.4], [720, 2400]),
        (column("1,375", "2,750", between="\t", times=[0.5, 2]), [1375, 2750], [1.375, 2.75]),
        (column("1.375", "2.750", between="\t", times=["0,5", 2]), [1.375, 2.75], [1375, 2750]),
    ],
)
def test_a_mark_that_may_mean_thousands_needs_the_key(tmp_path, content, as_points, as_commas):
    with pytest.raises(InputError, match=r'jar.csv, row \d: the mark in .* decimal = ","'):
        read(tmp_path, content)
    assert points(read(tmp_path, content, decimal="."))[1] == as_points
    assert points(read(tmp_path, content, decimal=","))[1] == as_commas


@pytest.mark.parametrize(
    "content", [column(0.7, '"1,375"', 1.6, between=","), column("0,7", "1.375", "1,6")]
)
def test_a_stray_mark_is_not_read_as_thousands(tmp_path, content):
    with pytest.raises(InputError, match="row 3: the mark"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "values", "warned"),
    [
        (column(720, "2.400", times=["0,5", 1]), [720, 2400], False),
        (column("1.200.000", "2.400"), [1.2e6, 2400], False),
        (column(1, "1.125", between=","), [1, 1.125], False),
        (column("0.125", "1.125"), [0.125, 1.125], False),
        (column("1.125", "2.250", between="\t"), [1.125, 2.25], True),
        (column('"1,125"', '"2,250"', between=",", times=[0.5, 1]), [1125, 2250], True),
        (column("1,2\u00d710^6", "3 x 10\u207b\u00b2", "10^3"), [1.2e6, 0.03, 1000], False),
    ],
)
def test_a_mark_is_read_as_its_neighbours_show(tmp_path, content, values, warned):
    compiled = read(tmp_path, content)
    assert points(compiled)[1] == values
    assert codes(compiled) == ["decimal-mark-assumed"] * warned


def test_a_power_that_lost_its_caret_is_refused(tmp_path):
    with pytest.raises(InputError, match="Write the number alone"):
        read(tmp_path, column("1.2\u00d7106", 5))


def test_a_value_with_its_error_names_the_key_that_reads_both(tmp_path):
    content = column("1.5 \u00b1 0.25", "2+/-1")
    with pytest.raises(InputError, match='errors = "N"'):
        read(tmp_path, content)
    (series,) = read(tmp_path, content, errors="N").parsed.series
    assert (series.values.tolist(), series.by_row["errors"].tolist()) == ([1.5, 2], [0.25, 1])


def test_a_percentage_is_what_the_study_says(tmp_path):
    content = column("4,1%", "50 %")
    with pytest.raises(InputError, match='percent = "fraction"'):
        read(tmp_path, content)
    assert points(read(tmp_path, content, percent="fraction"))[1] == [0.041, 0.5]
    assert points(read(tmp_path, content, percent="number"))[1] == [4.1, 50]
    path = workbook(tmp_path / "a.xlsx", [["t", "N"], [0, 0.04125], [1, 1]], {"B": "0.0%"})
    compiled = read(tmp_path, path)
    assert (points(compiled)[1], codes(compiled)) == ([0.04125, 1], ["percent-as-fraction"])
    assert points(read(tmp_path, path, percent="number"))[1] == [4.125, 100]


@pytest.mark.parametrize(
    ("cell", "key"), [("TNTC", "upper_limit"), ("OVRFLW", "upper_limit"), ("<LOD", "limit")]
)
def test_a_word_for_a_limit_is_never_quietly_missing(tmp_path, cell, key):
    content = column(cell, 5)
    with pytest.raises(InputError, match=f"row 2: .* as in {key} = ") as refusal:
        read(tmp_path, content)
    assert "missing" not in str(refusal.value).partition("row 2")[2]
    limit = 9 if key == "upper_limit" else 1
    assert points(read(tmp_path, content, **{key: limit}))[1] == [limit, 5]
    assert codes(read(tmp_path, content, missing=[cell])) == ["limit-taken-as-missing"]


@pytest.mark.parametrize(
    ("noise", "law"),
    [("normal", stats.norm), ("student-t", stats.t(4)), ("log-laplace", stats.laplace)],
)
def test_a_value_above_a_limit_adds_the_chance_of_that(tmp_path, noise, law):
    content = column(">9", "TNTC", 7, "<6")
    study = study_of(read(tmp_path, content, noise=noise, upper_limit=9.5, sd=0.7))
    scale = np.log if noise.startswith("log") else np.asarray
    model = debjax.simulate(study, [0, 1, 2, 3]).outputs["N"]
    z = (scale([9, 9.5, 7, 6]) - scale(model)) / 0.7
    density = law.logpdf(z[2]) - np.log(0.7 * (7 if noise.startswith("log") else 1))
    expected = law.logsf(z[:2]).sum() + density + law.logcdf(z[3])
    checked = debjax.check(study, out=tmp_path / "check")
    assert checked.summary["log_likelihood"] == pytest.approx(expected, 1e-5)
    assert checked.tables["residuals"]["above_limit"].tolist() == [1, 1, 0, 0]
    stored = debjax.load(tmp_path / "check", Decay()).study
    assert debjax.check(stored).summary["log_likelihood"] == pytest.approx(expected, 1e-5)
