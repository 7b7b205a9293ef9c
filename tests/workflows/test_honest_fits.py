"""A fit searches the whole range, admits what it cannot do, and gives advice that works."""

import numpy as np
import pandas as pd
import pytest

import debjax
from debjax import InputError
from debjax.cli.main import main
from debjax.report.messages import summary_entries
from debjax.support.findings import Finding
from tests.helpers.studies import curve

TIMES = np.linspace(0.25, 6, 24)


def codes(result):
    return [finding.code for finding in result.findings]


def warning(result, code):
    return next(finding.message for finding in result.findings if finding.code == code)


def two_peaks():
    """A peak at 1e3 fits best, but the start is near a lesser one at 1e-3."""
    formula = "t * (exp(-log(k / 1e3)^2 / 20) + 0.6 * exp(-log(k / 1e-3)^2 / 8))"
    bounded = {"k": {"start": 2e-3, "lower": 1e-6, "upper": 1e6}}
    return curve(formula, TIMES, TIMES, bounded, sd=0.1)


def test_starts_across_the_bounds_find_what_nearby_ones_miss():
    result = debjax.fit(two_peaks(), starts=8, progress=False)
    assert result.estimates.loc["k", "estimate"] == pytest.approx(1e3, rel=0.1)
    assert 1 in result.summary["starts_across_range"]
    assert len(result.plot("starts").axes[0].lines) == 2


def test_agreement_near_the_start_alone_gets_a_warning():
    bounded = {"w": {"start": 3.1, "lower": 1e-3, "upper": 1e6}}
    study = curve(
        "sin(w * t)", TIMES + TIMES**2 / 7, np.sin(3 * (TIMES + TIMES**2 / 7)), bounded, sd=0.1
    )
    found = codes(debjax.fit(study, starts=16, progress=False))
    assert {"range-not-covered", "one-start-at-best"} & {*found}


def test_a_table_gives_the_starts(tmp_path):
    study = two_peaks()
    near = debjax.fit(study, starts=pd.DataFrame({"k": [1e-3, 3e-3]}), progress=False, out=tmp_path)
    assert near.summary["starts"]["total"] == 2
    assert near.estimates.loc["k", "estimate"] < 1
    with pytest.raises(SystemExit):
        starts, again = str(tmp_path / "starts.csv"), str(tmp_path / "again")
        main(["fit", str(tmp_path / "study.toml"), "--starts-from", starts, "--out", again])
    assert debjax.load(again).log_likelihood == pytest.approx(near.log_likelihood)
    with pytest.raises(InputError, match=r"row 1: k is 1e\+07, outside its bounds"):
        debjax.fit(study, starts=pd.DataFrame({"k": [1, 1e7]}), progress=False)
    with pytest.raises(InputError, match='no estimated parameter "kk"'):
        debjax.fit(study, starts=pd.DataFrame({"kk": [1]}), progress=False)


def test_a_pooled_fit_of_many_cycles_grows_its_window():
    times = np.linspace(0, 30, 120)
    rng, true = np.random.default_rng(0), {"a": 2.0, "b": 2.04, "c": 1.97}
    rows = [
        pd.DataFrame({"jar": jar, "t": times, "y": rng.normal(np.sin(w * times), 0.1)})
        for jar, w in true.items()
    ]
    study = debjax.Study(
        "equations",
        equations={"idle": "0"},
        initial={"idle": 1},
        parameters={"w": {"start": 1.6, "lower": 0, "pooling": "partial"}},
        series=[
            {"data": pd.concat(rows), "group": "jar", "time": "t", "value": "y"}
            | {"observes": "sin(w * t)", "sd": 0.1}
        ],
    )
    found = debjax.fit(study, starts=1, progress=False).estimates["estimate"]
    assert found[[f"{jar}.w" for jar in true]].tolist() == pytest.approx([*true.values()], abs=0.01)


LINE = {"a": {"start": 1, "lower": 0}, "b": {"start": 1, "lower": 0}}


@pytest.mark.parametrize(
    ("times", "values", "code"),
    [
        ([1, 2, 3, 4, 5], [0, 0, 0, 0, 0], "all-zero"),
        ([2, 5, 5], [3, 4, 4], "too-few-points"),
        ([2], [3], "too-few-points"),
        ([1, 2, 3, 4, 5], [3, 3, 3, 3, 3], "exact-fit"),
        ([2, 2, 2, 2, 2], [3, 3, 3, 3, 3], "exact-fit"),
    ],
)
def test_degenerate_data_are_a_doubt_and_nothing_is_known(tmp_path, times, values, code):
    result = debjax.fit(curve("a + b * t", times, values, LINE), progress=False, out=tmp_path)
    assert code in [finding.code for finding in result.findings if finding.doubt]
    assert "known" not in " ".join(result.verdict).lower()


def test_a_model_that_fails_at_every_start_gets_one_message():
    study = curve("a + b * log(-t)", TIMES, TIMES, LINE)
    for starts in (4, pd.DataFrame({"a": [1, 2]})):
        with pytest.raises(InputError, match="cannot be compared with the data"):
            debjax.fit(study, starts=starts, progress=False)


def test_only_a_mend_that_the_study_allows_is_advised():
    def advice(times, **keys):
        values = times + np.sin(times) + np.random.default_rng(0).normal(0, 0.05, len(times))
        study = curve("a + b * t", times, values, LINE, **keys)
        return warning(debjax.fit(study, starts=1, progress=False), "residuals-correlated")

    assert "correlation_time" in advice(TIMES)
    assert "correlation_time" in advice(np.repeat(TIMES, 2))
    assert "correlation_time" not in advice(TIMES, correlation_time=0.01)
    assert "process_noise" not in advice(TIMES, noise="student-t")


def test_values_of_zero_are_not_advised_lognormal_noise():
    def advice(first, **keys):
        times = np.linspace(0.1, 10, 80)
        values = times * np.random.default_rng(0).lognormal(0, 0.2, 80)
        study = curve("a + b * t", times, [first, *values[1:]], LINE, **keys)
        return warning(debjax.fit(study, starts=1, progress=False), "residuals-follow-value")

    assert "lognormal" in advice(0.1)
    assert "lognormal" not in advice(0) and "relative_sd" in advice(0)
    assert "relative_sd" not in advice(0, relative_sd=1e-4)


@pytest.mark.parametrize(
    ("sd", "words"), [(1e3, "median = 2"), ({"start": 1e3, "upper": 2e3}, "its bounds hold it")]
)
def test_advice_on_the_noise_scale_suits_the_data_and_the_study(sd, words):
    values = 1e6 * TIMES + 2e5 * (-1) ** np.arange(24)
    result = debjax.fit(curve("a + b * t", TIMES, values, LINE, sd=sd), starts=1, progress=False)
    assert words in warning(result, "noise-scale-off")


def test_many_warnings_of_one_kind_are_one():
    findings = [Finding("not-determined", parameters=[name], combinations=[]) for name in "ab"]
    findings += [Finding("outlier", series=name, time=1.0, ratio=9.0) for name in "xyz"]
    open_ones, outliers = summary_entries(findings)
    assert open_ones["message"].startswith("a and b are not determined")
    assert outliers["message"].endswith("It also applies to y and z.")
    assert [one["series"] for one in outliers["others"]] == ["y", "z"]


def test_what_the_verdict_says_of_a_name_is_in_its_note():
    parameters = {
        "a": {"prior": "lognormal", "median": 1, "sigma": 0.01},
        "b": {"start": 1, "lower": 0},
    }
    study = curve("a + b * t", TIMES, 1 + TIMES, parameters, {"twice": "2 * a"}, sd=0.5)
    result = debjax.fit(study, starts=1, progress=False)
    assert "Known to within about 30%: b." in result.verdict
    assert all("prior" in note for note in result.estimates.loc[["a", "twice"], "note"])


def test_compare_pairs_points_however_the_series_are_split():
    frame = pd.DataFrame({"t": TIMES, "y": np.random.default_rng(0).normal(TIMES**1.3, 0.5)})
    frame["half"] = np.arange(24) % 2

    def sampled(formula, *filters):
        series = {"data": frame, "time": "t", "value": "y", "observes": formula, "sd": 0.5}
        study = debjax.Study(
            "equations",
            equations={"idle": "0"},
            initial={"idle": 1},
            parameters={"b": {"prior": "lognormal", "median": 1, "sigma": 1}},
            series=[series | {"where": one} for one in filters],
        )
        return debjax.sample(study, chains=2, progress=False)

    best = sampled("b * t^1.3", {})
    whole, split = sampled("b * t", {}), sampled("b * t", {"half": 1}, {"half": 0})
    errors = [
        debjax.compare([best, other]).summary["ranking"][1]["delta_se"] for other in (whole, split)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_a_parameter_may_be_named_like_a_column_of_text(tmp_path):
    parameters = {"unit": {"start": 1}, "name": {"start": 1}}
    study = curve("unit + name * t", TIMES, 2 + 3 * TIMES, parameters, sd=0.1)
    fitted = debjax.fit(study, starts=2, progress=False, out=tmp_path)
    opened = debjax.load(tmp_path)
    pd.testing.assert_frame_equal(opened.tables["starts"], fitted.tables["starts"])
    pd.testing.assert_frame_equal(opened.correlations, fitted.correlations)
