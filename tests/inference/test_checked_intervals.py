"""A fit's intervals, against profiles of closed forms that SciPy finds by itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import debjax
from tests.helpers.studies import curve

FALL = stats.chi2.ppf(0.95, 1) / 2


def interval(result, name):
    return result.estimates.loc[name, ["lower", "upper"]].tolist()


def crossing(profile, top, inside, outside):
    return optimize.brentq(lambda x: top - profile(x) - FALL, inside, outside)


def test_a_curved_ridge_gets_its_profile():
    times = np.linspace(0.5, 10, 10)
    values = np.random.default_rng(3).normal(10 * times / (12 + times), 0.15)
    parameters = {"V": {"start": 5, "lower": 0}, "K": {"start": 5, "lower": 0}}
    study = curve("V * t / (K + t)", times, values, parameters, {"slope": "V / K"}, sd=0.15)
    result = debjax.fit(study, starts=2, progress=False)

    def log_likelihood(V, K):
        return stats.norm.logpdf(values, V * times / (K + times), 0.15).sum()

    def of_K(K):
        shape = times / (K + times)
        return log_likelihood(shape @ values / (shape @ shape), K)

    def of_slope(slope):
        def loss(log_K):
            return -log_likelihood(slope * np.exp(log_K), np.exp(log_K))

        return -optimize.minimize_scalar(loss, bounds=(-3, 12), method="bounded").fun

    top, best = result.log_likelihood, result.estimates["estimate"]
    for name, profile in (("K", of_K), ("slope", of_slope)):
        ends = [crossing(profile, top, best[name], best[name] * far) for far in (0.01, 100)]
        assert interval(result, name) == pytest.approx(ends, rel=0.01)
    assert result.summary["parameters"]["K"]["method"] == "profile"
    plain = debjax.fit(study, starts=2, check_intervals=False, progress=False)
    assert set(plain.estimates["interval method"]) == {"unchecked"}
    assert interval(plain, "K")[1] < 0.9 * interval(result, "K")[1]


def test_a_line_has_students_intervals():
    times = np.arange(8.0)
    values = np.random.default_rng(0).normal(2 + times, 0.5)
    study = curve("a + b * t", times, values, {"a": {"start": 1}, "b": {"start": 0}})
    result, line = debjax.fit(study, starts=2, progress=False), stats.linregress(times, values)
    expected = stats.t.interval(0.95, 6, line.slope, line.stderr)
    assert interval(result, "b") == pytest.approx(expected, rel=1e-4)
    assert result.estimates.loc["b", "interval method"] == "normal"


@pytest.mark.parametrize("start", [0, 1])
def test_a_parameter_at_zero_has_an_upper_limit_and_frees_the_others(start):
    times = np.arange(1.0, 9)
    values = 2 * times - 0.15
    parameters = {"a": {"start": start, "lower": 0}, "b": {"start": 1, "lower": 0}, "ab": "a * b"}
    study = curve("ab / b + b * t", times, values, parameters, sd=0.5)
    result = debjax.fit(study, starts=2, progress=False)

    def log_likelihood(a, b):
        return stats.norm.logpdf(values, a + b * times, 0.5).sum()

    def of_a(a):
        return log_likelihood(a, times @ (values - a) / (times @ times))

    def of_b(b):
        return log_likelihood(max(np.mean(values - b * times), 0), b)

    top, slope = of_a(0), times @ values / (times @ times)
    assert interval(result, "a") == pytest.approx([0, crossing(of_a, top, 0, 5)], rel=0.01)
    ends = np.array([crossing(of_b, top, slope, far) for far in (1, 3)])
    assert interval(result, "b") - slope == pytest.approx(ends - slope, rel=0.01)
    assert interval(result, "ab")[0] == 0
    assert "not-determined" not in [finding.code for finding in result.findings]
    assert "Widen" not in " ".join(result.warnings)
    profiled = debjax.profile(study, starts=2, progress=False).summary["parameters"]
    assert profiled["a"]["upper"] == pytest.approx(interval(result, "a")[1], rel=0.02)
    assert profiled["b"]["lower"] - slope == pytest.approx(ends[0] - slope, rel=0.02)


@pytest.mark.parametrize("estimate", [1.8, 2.0, 2.5, 3.0, 4.5])
def test_the_end_near_a_bound_is_where_a_test_at_5_percent_rejects(estimate):
    values = estimate + np.array([-2, 2, -2, 2])  # whose mean has the standard error 1
    study = curve("a", [1, 2, 3, 4], values, {"a": {"start": 1, "lower": 0}}, sd=2)
    lower, upper = interval(debjax.fit(study, starts=1, progress=False), "a")

    def deviance(mean):
        return (mean - lower) ** 2 - np.minimum(mean, 0) ** 2

    means = stats.norm.ppf(np.linspace(0, 1, 100_001)[1:-1], lower)
    assert np.mean(deviance(means) > deviance(estimate)) == pytest.approx(0.05, abs=0.002)
    assert upper == pytest.approx(estimate + 1.96, abs=0.01)


def test_a_rate_that_is_too_fast_to_see_has_a_lower_limit():
    times = np.arange(1.0, 7)
    study = curve("1 - exp(-k * t)", times, np.ones(6), {"k": {"start": 1e4, "lower": 0}}, sd=0.01)
    result = debjax.fit(study, starts=1, progress=False)

    def of_k(k):
        return stats.norm.logpdf(np.exp(-k * times), 0, 0.01).sum()

    expected = [crossing(of_k, of_k(100), 100, 0.1), np.inf]
    assert interval(result, "k") == pytest.approx(expected, rel=0.01)
    assert result.estimates.loc["k", "note"] == "not determined"


def test_an_end_at_which_the_model_fails_is_open():
    times = np.arange(1.0, 7)
    formula = "t + 1e-3 * a + 1e-9 * log(2 - a)"
    result = debjax.fit(
        curve(formula, times, times + 1e-3, {"a": {"start": 1}}, sd=0.1), starts=1, progress=False
    )
    assert interval(result, "a") == pytest.approx([1 - 196 / 6**0.5, np.inf], rel=0.01)


def test_a_second_optimum_that_fits_as_well_is_inside_the_interval():
    times = np.arange(1.0, 7)
    study = curve("a * a * t", times, 4 * times, {"a": {"start": 1}}, sd=0.1)
    result = debjax.fit(study, starts=pd.DataFrame({"a": [1.0, -1.0]}), progress=False)
    farthest = np.sqrt(4 + 1.959964 * 0.1 / np.linalg.norm(times))
    assert interval(result, "a") == pytest.approx([-farthest, farthest], rel=1e-3)


def test_a_search_that_ran_to_zero_by_mistake_is_taken_up_again():
    times = np.arange(1.0, 9)
    parameters = {"a": {"start": 1, "lower": 0}, "b": {"start": 1, "lower": 0}}
    study = curve("a + b * t", times, 3 + 2 * times, parameters, sd=0.5)
    result = debjax.fit(study, starts=pd.DataFrame({"a": [1e-15]}), progress=False)
    assert result.estimates.loc["a", "estimate"] == pytest.approx(3, rel=1e-3)


@pytest.mark.long
def test_intervals_cover_the_truth_near_a_bound_and_on_a_ridge():
    times = np.linspace(0.5, 8, 14)
    truth = pd.Series({"V": 10.0, "K": 9.0, "blank": 0.1})
    parameters = {name: {"start": 1, "lower": 0} for name in truth.index}
    held = []
    for seed in range(200):
        values = np.random.default_rng(seed).normal(0.1 + 10 * times / (9 + times), 0.2)
        study = curve("blank + V * t / (K + t)", times, values, parameters)
        found = debjax.fit(study, starts=4, progress=False).estimates.loc[truth.index]
        held.append((found["lower"] <= truth) & (truth <= found["upper"]))
    shares = pd.DataFrame(held).mean()
    assert shares.between(0.91, 0.98).all(), shares
