"""Profiles and model choice, against the closed forms of regression."""

import numpy as np
import pytest
from scipy import stats

import debjax
from tests.helpers.simple_models import Decay, Line, lognormal, normal, series

TIMES = np.linspace(1, 10, 12)
VALUES = 0.7 * TIMES + np.random.default_rng(0).normal(0, 0.3, 12)
SLOPE = TIMES @ VALUES / (TIMES @ TIMES)
RSS = np.sum((VALUES - SLOPE * TIMES) ** 2)
# With the scale estimated, the log likelihood falls by n/2 log(1 + d^2 sum(t^2) / RSS).
REACH = np.sqrt(RSS * np.expm1(1.959964**2 / 12) / (TIMES @ TIMES))


def line(parameters, initial=None, values=VALUES, **keys):
    one = series(TIMES, values, "y", **keys)
    return debjax.Study(Line(), parameters=parameters, initial=initial or {}, series=[one])


def ends(entry):
    return [entry["lower"], entry["upper"]]


def test_a_product_is_determined_and_its_factors_are_not(tmp_path):
    study = line(
        {"slope": "a * b", "a": lognormal(1), "b": {"start": 2, "lower": 0.01, "upper": 90}}
    )
    debjax.profile(study, starts=2, out=tmp_path)
    found = debjax.load(tmp_path).summary["parameters"]
    for name in "ab":
        assert ends(found[name]) == [None, None]
        assert found[name]["verdict"].startswith("structurally unidentifiable")
    assert found["a"]["limited_by"] == ["b"]
    assert ends(found["a * b"]) == pytest.approx([SLOPE - REACH, SLOPE + REACH], rel=2e-4)
    assert found["a * b"]["verdict"] == found["sd.y"]["verdict"] == "determined"
    falls = [
        12 * (np.log(sd) + (RSS / sd**2 - 12) / 24 - np.log(RSS / 12) / 2)
        for sd in ends(found["sd.y"])
    ]
    assert falls == pytest.approx([1.9207] * 2, abs=0.01)


def test_formulas_and_signed_parameters():
    found = debjax.profile(
        line({"slope": {"start": -1}}), ["slope", "1 / slope", "slope - 1"], starts=2
    )
    lower, upper = SLOPE - REACH, SLOPE + REACH
    wanted = [[lower, upper], [1 / upper, 1 / lower], [lower - 1, upper - 1]]
    np.testing.assert_allclose(
        [*map(ends, found.summary["parameters"].values())], wanted, rtol=5e-4
    )


def test_an_end_is_open_where_the_data_allow_zero():
    values = 10 + np.resize([0.1, -0.1], 12) - 0.002 * TIMES
    study = debjax.Study(
        Decay(), parameters={"k": {"start": 0.1}}, series=[series(TIMES, values, "N", sd=0.1)]
    )
    found = debjax.profile(study, starts=2).summary["parameters"]["k"]
    assert (found["lower"], found["verdict"]) == (
        None,
        "not determined: the data give only an upper limit",
    )
    squares = [
        np.sum((values - 10 * np.exp(-found[k] * TIMES)) ** 2) / 0.01 for k in ("upper", "estimate")
    ]
    assert squares[0] - squares[1] == pytest.approx(3.8415, abs=0.02)


def test_a_better_optimum_is_announced_and_refitted():
    """A low ridge parts the start's valley from a deeper one."""
    parameters = {
        "slope": f"{SLOPE} + 0.012 * (1 + cos(u)) + 0.003 * abs(u - 9.42)",
        "u": {"start": 3.2, "lower": -1, "upper": 11},
    }
    result = debjax.profile(line(parameters, sd=0.5), starts=1)
    assert "A profile found a better fit" in result.warnings[-1]
    assert result.summary["parameters"]["u"]["estimate"] == pytest.approx(9.42, abs=0.5)


def test_profile_refuses_a_formula_of_unknown_names():
    with pytest.raises(debjax.InputError, match=r'of="slop \* 2".*"slope"'):
        debjax.profile(line({"slope": {"start": 1}}), ["slop * 2"])


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    folder, slope = tmp_path_factory.mktemp("fits"), {"slope": {"start": 1}}
    debjax.fit(line(slope), starts=1, out=folder / "origin")
    debjax.fit(line(slope, {"y": {"start": 0}}), starts=1, out=folder / "intercept")
    return folder


def test_aic_and_bic(cli, fits):
    run = cli("compare", fits / "intercept", fits / "origin", "--json", "--out", "ranked")
    squares = {"origin": RSS, "intercept": np.polyfit(TIMES, VALUES, 1, full=True)[1][0]}
    for row in run.json["ranking"]:
        count = 2 + (row["name"] == "intercept")
        deviance = 12 * (np.log(2 * np.pi * squares[row["name"]] / 12) + 1)
        wanted = deviance + 2 * count, deviance + count * np.log(12)
        assert (row["aic"], row["bic"]) == pytest.approx(wanted, abs=1e-4)
    assert run.json["ranking"][0]["bic"] < run.json["ranking"][1]["bic"]
    assert "BIC gap" in debjax.load("ranked").html()


def test_a_forecast_of_the_held_out_end(fits):
    results = {name: debjax.load(fits / name, Line()) for name in ("origin", "intercept")}
    ranking = debjax.compare(results, holdout=0.25).summary["ranking"]
    (row,), early = (row for row in ranking if row["name"] == "origin"), TIMES <= 7.75
    slope = TIMES[early] @ VALUES[early] / (TIMES[early] @ TIMES[early])
    misses = VALUES - slope * TIMES
    wanted = stats.norm.logpdf(misses[~early], 0, np.sqrt(np.mean(misses[early] ** 2))).sum()
    assert row["forecast_score"] == pytest.approx(wanted, rel=1e-3)
    naive = VALUES[~early] - VALUES[early][-1]
    assert row["forecast_error"] == pytest.approx(
        np.linalg.norm(misses[~early]) / np.linalg.norm(naive), rel=1e-3
    )


def test_each_stretch_is_forecast_from_all_before_it(fits, tmp_path):
    result = debjax.load(fits / "origin", Line())
    debjax.compare({"=origin": result}, holdout=0.25, stretches=2, out=tmp_path / "out")
    compared = debjax.load(tmp_path / "out")
    scores, ours, naive = [], [], []
    for cut, end in [(5.5, 7.75), (7.75, 10)]:
        early, late = cut >= TIMES, (cut < TIMES) & (end >= TIMES)
        misses = VALUES - TIMES * (TIMES[early] @ VALUES[early]) / (TIMES[early] @ TIMES[early])
        sd = np.sqrt(np.mean(misses[early] ** 2))
        scores.append(stats.norm.logpdf(misses[late], 0, sd).sum())
        ours.append(np.linalg.norm(misses[late]))
        naive.append(np.linalg.norm(VALUES[late] - VALUES[early][-1]))
    table = compared.forecasts
    assert table[["name", "series", "from", "to", "points"]].to_numpy().tolist() == [
        ["=origin", "y", 5.5, 7.75, 3],
        ["=origin", "y", 7.75, 10, 3],
    ]
    np.testing.assert_allclose(table["forecast_score"], scores, rtol=2e-3)
    np.testing.assert_allclose(table["forecast_error"], np.divide(ours, naive), rtol=2e-3)
    row = compared.ranking.iloc[0]
    assert row["forecast_score"] == pytest.approx(sum(scores), rel=2e-3)
    assert row["forecast_error"] == pytest.approx(np.hypot(*ours) / np.hypot(*naive), rel=2e-3)
    assert "the last 50% of the time, in 2 stretches" in compared.verdict[0]
    assert "no better" not in compared.verdict[1]


def test_a_forecast_that_loses_to_the_last_value_is_said_to():
    levelling = line({"slope": {"start": 1}}, values=np.minimum(VALUES, 4) + 0.01 * np.sin(TIMES))
    compared = debjax.compare([debjax.fit(levelling, starts=1)], holdout=0.25)
    assert compared.verdict[-1].endswith("so it is no better than that.")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--stretches", "2"], "Give --holdout too"),
        (["--holdout", "0.25", "--stretches", "4"], "leave nothing to fit"),
        (["--holdout", "0.25", "--stretches", "0"], "stretches"),
    ],
)
def test_stretches_that_cannot_be_held_out_are_refused(cli, fits, flags, words):
    run = cli("compare", fits / "origin", fits / "intercept", *flags)
    assert (run.status, words in run.err) == (2, True)


def test_results_of_other_data_are_refused(cli, fits):
    debjax.fit(line({"slope": {"start": 1}}, values=VALUES + 1e-3), starts=1, out="shifted")
    run = cli("compare", fits / "origin", "shifted")
    assert (run.status, "fitted to different data" in run.err) == (2, True)
    assert "two or more" in cli("compare", "shifted").err


def test_loo_is_the_exact_leave_one_out_density():
    priors = {"wide": (-1.0, 10.0), "wrong": (0.0, 0.02)}
    results = {
        k: debjax.sample(line({"slope": normal(*v)}, sd=0.3), ess=1000) for k, v in priors.items()
    }
    best, _ = debjax.compare(results).summary["ranking"]
    precision = 1 / 100 + (TIMES @ TIMES - TIMES**2) / 0.09
    means = (-1 / 100 + (TIMES @ VALUES - TIMES * VALUES) / 0.09) / precision
    exact = stats.norm.logpdf(VALUES, means * TIMES, np.sqrt(0.09 + TIMES**2 / precision)).sum()
    assert (best["name"], best["elpd_loo"]) == ("wide", pytest.approx(exact, abs=0.15))
