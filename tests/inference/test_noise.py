"""Observation models, against SciPy's densities and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import debjax
from debjax.inference.diagnostics.residuals import check_residuals
from debjax.inference.likelihood.counts import NegativeBinomial
from debjax.inference.likelihood.noise import StudentT
from debjax.inference.problem import evaluate_one
from debjax.report.messages import message_of
from debjax.study.compiled import compile_study
from debjax.study.opening import read_raw_study
from debjax.study.snapshot import snapshot
from debjax.study.study import compiled_of, study_of
from debjax.workflows.fitting.advice import with_advice
from tests.helpers.simple_models import Decay, Line, series

TIMES = np.array([0.0, 0.5, 2.0, 2.3, 7.0])
COURSE = 10 * np.exp(-0.1 * TIMES)
FAR = np.array([1e-8, 9.0, 8.0, 40.0, 3e4])
COUNTS, SIZES = np.array([0, 3, 40, 7, 5000]), np.array([60, 5, 41, 7, 6000])


def decay(values, columns=None, observes="N", **keys):
    one = series(TIMES, values, observes, **keys)
    one["data"] = one["data"].assign(**(columns or {}))
    study = debjax.Study(Decay(), parameters={"k": {"start": 0.1}}, series=[one])
    return study.with_tolerance(1e-12)


def evaluated(study):
    problem = compiled_of(study).problem
    return problem, evaluate_one(problem, study.start)


def t_logs(values, scale, freedom):
    return stats.t.logpdf(np.log(values), freedom, np.log(COURSE), scale) - np.log(values)


@pytest.mark.parametrize(
    ("values", "keys", "wanted"),
    [
        (FAR, {"noise": "student-t", "sd": 0.2}, stats.t.logpdf(FAR, 4, COURSE, 0.2)),
        (FAR, {"noise": "log-student-t", "sd": 0.2, "degrees_of_freedom": 7}, t_logs(FAR, 0.2, 7)),
        (FAR, {"errors": "n"}, stats.norm.logpdf(FAR, COURSE, SIZES)),
        (
            FAR,
            {"sd": 0.3, "relative_sd": 0.1},
            stats.norm.logpdf(FAR, COURSE, np.hypot(0.3, 0.1 * COURSE)),
        ),
        (COUNTS, {"noise": "poisson", "volume": "n"}, stats.poisson.logpmf(COUNTS, COURSE * SIZES)),
        (
            COUNTS,
            {"noise": "negative-binomial", "volume": 2, "sd": 0.25},
            stats.nbinom.logpmf(COUNTS, 16, 16 / (16 + 2 * COURSE)),
        ),
        (
            COUNTS,
            {"noise": "binomial", "trials": "n", "observes": "N / 11"},
            stats.binom.logpmf(COUNTS, SIZES, COURSE / 11),
        ),
        (
            COUNTS,
            {"noise": "beta-binomial", "trials": "n", "observes": "N / 11", "sd": 0.5},
            stats.betabinom.logpmf(COUNTS, SIZES, 4 * COURSE / 11, 4 - 4 * COURSE / 11),
        ),
        (
            FAR,
            {"sd": 0.01, "limit": 8.5},
            np.where(
                FAR < 8.5,
                stats.norm.logcdf(8.5, COURSE, 0.01),
                stats.norm.logpdf(FAR, COURSE, 0.01),
            ),
        ),
        (
            ["<1e-6", "<= 20", "<9", 0.0, 0.0],
            {"noise": "lognormal", "sd": 0.1, "limit": 1e-7},
            stats.norm.logcdf(np.log([1e-6, 20, 9, 1e-7, 1e-7] / COURSE) / 0.1),
        ),
        (
            ["<10", "<20", "<9", "<1", "<-1e6"],
            {"noise": "student-t", "sd": 0.1},
            stats.t.logcdf([10, 20, 9, 1, -1e6], 4, COURSE, 0.1),
        ),
    ],
)
def test_each_likelihood_far_into_its_tails_and_after_saving(values, keys, wanted, tmp_path):
    study = decay(values, {"n": SIZES}, **keys)
    np.testing.assert_allclose(evaluated(study)[1].log_likelihood[0], wanted, rtol=1e-7, atol=1e-12)
    for name, content in snapshot(compiled_of(study)).items():
        (tmp_path / name).write_bytes(content)
    again = study_of(compile_study(read_raw_study(tmp_path / "study.toml", Decay())))
    np.testing.assert_allclose(evaluated(again)[1].log_likelihood[0], wanted, rtol=1e-7, atol=1e-12)


def test_the_share_below_a_limit_has_the_density_as_its_slope():
    z = np.array([-1e4, -3.0, 0.0, 2.0])
    slopes = jax.vmap(jax.grad(lambda limit: StudentT().log_share_below(limit, 0.0, 1.0)))(z)
    np.testing.assert_allclose(slopes, stats.t.pdf(z, 4) / stats.t.cdf(z, 4), rtol=1e-9)


def test_counts_with_next_to_no_dispersion_are_poissons():
    found = NegativeBinomial().log_mass(COUNTS * 1.0, COURSE, 1.0, np.full(5, 1e-9))
    np.testing.assert_allclose(found, stats.poisson.logpmf(COUNTS, COURSE), rtol=1e-9)


@pytest.mark.parametrize("noise", ["normal", "lognormal"])
def test_lingering_residuals_at_uneven_times_are_a_multivariate_normal(noise):
    values = np.array([11.0, 9.0, 8.0, 9.5, 3.0])
    found = evaluated(decay(values, noise=noise, sd=0.4, correlation_time=1.5))[1]
    covariance = 0.16 * np.exp(-np.abs(TIMES - TIMES[:, None]) / 1.5)
    misses, stretch = (
        (values - COURSE, 0)
        if noise == "normal"
        else (np.log(values / COURSE), np.log(values).sum())
    )
    wanted = stats.multivariate_normal.logpdf(misses, cov=covariance) - stretch
    assert found.log_likelihood[0].sum() == pytest.approx(wanted, rel=1e-9)
    np.testing.assert_allclose(found.course[0], COURSE, rtol=1e-9)


def test_lingering_residuals_give_generalised_least_squares():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 30, 40))
    covariance = np.exp(-np.abs(times - times[:, None]) / 3)
    values = rng.multivariate_normal(0.5 * times, covariance)
    one = series(times, values, "y", sd=1.0, correlation_time=3.0)
    result = debjax.fit(
        debjax.Study(Line(), parameters={"slope": {"start": 1}}, series=[one]), starts=2
    )
    weights = np.linalg.solve(covariance, times)
    centre, reach = weights @ values / (weights @ times), 1.959964 / np.sqrt(weights @ times)
    found = result.estimates.loc["slope", ["lower", "estimate", "upper"]].tolist()
    assert found == pytest.approx([centre - reach, centre, centre + reach], rel=1e-5)
    assert result.summary["rss"] == pytest.approx(np.sum((values - centre * times) ** 2), rel=1e-5)


def test_counts_give_poisson_regression(tmp_path):
    rng = np.random.default_rng(0)
    volumes = rng.uniform(1, 20, 5)
    counts = rng.poisson(volumes * COURSE)
    one = series(TIMES, counts, "N", noise="poisson", volume="ml")
    one["data"]["ml"] = volumes
    study = debjax.Study(Decay(), initial={"N": {"start": 5}}, series=[one])
    found = debjax.fit(study, starts=2, out=tmp_path).estimates.loc["initial.N"]
    assert found["estimate"] == pytest.approx(counts.sum() / (volumes @ COURSE / 10), rel=1e-5)
    assert np.log(found["upper"] / found["estimate"]) == pytest.approx(
        1.959964 / counts.sum() ** 0.5, rel=1e-4
    )


def test_trials_with_depletion_follow_rogers_equation():
    offered, eaten = np.array([2, 5, 10, 30]), np.array([2, 3, 6, 9])
    trials = {
        "data": pd.DataFrame({"offered": offered, "eaten": eaten}),
        "conditions": {"n": "offered"},
        "duration": 2,
        "value": "eaten",
        "trials": "offered",
        "observes": "1 - x / n",
        "noise": "binomial",
    }
    study = debjax.Study(
        debjax.model("predator-prey"),
        parameters={"n": 1, "r": 0, "c": 0, "h": 0, "a": 0.8, "b": 0.15},
        initial={"x": "n", "p": 1},
        series=[trials],
    )
    left = special.lambertw(0.12 * offered * np.exp(0.12 * offered - 1.6)).real / 0.12
    wanted = stats.binom.logpmf(eaten, offered, 1 - left / offered).sum()
    assert debjax.check(study).summary["log_likelihood"] == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize(
    ("made", "keys", "advice"),
    [
        (lambda rng, x: x + rng.normal(size=200), {"sd": 1}, None),
        (lambda rng, x: np.maximum(x + rng.normal(size=200), 2), {"sd": 1, "limit": 2}, None),
        (lambda rng, x: rng.poisson(x), {"noise": "poisson"}, None),
        (lambda rng, x: x * np.exp(0.2 * rng.normal(size=200)), {"sd": 1}, '"lognormal"'),
        (
            lambda rng, x: x + rng.normal(size=200) + 9 * (np.arange(200) == 70),
            {"sd": 1},
            "student-t",
        ),
        (lambda rng, x: x + np.sin(np.arange(200) / 5), {"sd": 1}, "correlation_time"),
        (
            lambda rng, x: rng.poisson(x * rng.gamma(2, 0.5, 200)),
            {"noise": "poisson"},
            "negative-binomial",
        ),
    ],
)
def test_the_residuals_name_the_noise_to_try(made, keys, advice):
    times = np.linspace(0, 30, 200)
    values = made(np.random.default_rng(1), 10 * np.exp(-0.1 * times))
    study = debjax.Study(Decay(), series=[series(times, values, "N", **keys)])
    findings = with_advice(compiled_of(study), check_residuals(*evaluated(study)))
    messages = list(map(message_of, findings))
    assert [advice in message for message in messages] == [True] if advice else not messages


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        (COUNTS, {"noise": "lognormal"}, 'row 0: 0 cannot .* <LIMIT .* "poisson"'),
        (FAR, {"noise": "poisson"}, "row 0: 1e-08 is not a whole count"),
        (["<1", 1, 1, 1, 1], {"noise": "poisson"}, "row 0: 1 is a limit"),
        (["TNTC", 1, 1, 1, 1], {}, "upper_limit = "),
        (COUNTS, {"noise": "poisson", "sd": 1}, 'have no sd.*"negative-binomial"'),
        (COUNTS, {"noise": "binomial"}, "needs the number of trials"),
        (COUNTS, {"noise": "binomial", "trials": 40}, "row 4: 5000 is more than"),
        (COUNTS, {"volume": 2}, "volume is for poisson and negative-binomial noise, not normal"),
        (COUNTS, {"errors": "gaps"}, "row 1: a blank cannot be the row's errors"),
        (COUNTS, {"errors": "gap"}, '"gaps"'),
        (COUNTS, {"correlation_time": 1, "limit": 1}, "is a limit"),
        (COUNTS, {"duration": 1}, "duration is for a series without times"),
    ],
)
def test_bad_input(values, keys, message):
    with pytest.raises(debjax.InputError, match=message):
        decay(values, {"gaps": [1, np.nan, 1, 1, 1]}, **keys)
