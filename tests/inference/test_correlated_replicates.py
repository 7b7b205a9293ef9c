"""Replicates under a correlation time, against their joint normal distribution."""

import numpy as np
import pytest
from scipy import optimize, stats

import debjax
from tests.helpers.simple_models import Decay, Line, series


def covariance(times, sd, memory, share):
    lasting = np.exp(-np.abs(times - times[:, None]) / memory)
    return np.outer(sd, sd) * (share * lasting + (1 - share) * np.eye(len(times)))


@pytest.mark.parametrize("noise", ["normal", "lognormal"])
def test_the_likelihood_is_that_of_the_joint_normal(noise):
    times = np.array([0, 0, 0.4, 2, 2, 2, 2.1, 7, 7])
    values = np.array([11.0, 9.5, 9.0, 8.0, 9.5, 8.4, 7.7, 3.0, 4.5])
    errors, course = np.linspace(0.3, 0.8, 9), 10 * np.exp(-0.1 * times)
    measured = series(times, values, "N", noise=noise, correlation_time=1.5, correlated_share=0.7)
    measured["data"]["se"] = errors
    study = debjax.Study(Decay(), series=[measured | {"errors": "se"}], tolerance=1e-10)
    misses = values - course if noise == "normal" else np.log(values / course)
    wanted = stats.multivariate_normal.logpdf(misses, cov=covariance(times, errors, 1.5, 0.7))
    wanted -= (noise == "lognormal") * np.log(values).sum()
    assert debjax.check(study).log_likelihood == pytest.approx(wanted, rel=1e-7)


def test_replicates_have_their_share_estimated(tmp_path):
    times = np.repeat(np.linspace(1, 40, 40), 3)
    ones = np.ones(len(times))
    values = np.random.default_rng(0).multivariate_normal(
        0.5 * times, covariance(times, ones, 3, 0.7)
    )

    def deviance(x):
        law = stats.multivariate_normal(x[0] * times, covariance(times, x[1] * ones, *x[2:]))
        return -law.logpdf(values) - np.log(x[3])  # the uniform prior, on the share's logarithm

    bounds = [(0, 1), (0.1, 5), (0.1, 50), (0.01, 0.99)]
    best = optimize.minimize(deviance, [0.5, 1, 3, 0.7], bounds=bounds).x
    measured = series(times, values, "y", correlation_time={})
    study = debjax.Study(Line(), parameters={"slope": {"start": 1}}, series=[measured])
    fit = debjax.fit(study, starts=2, out=tmp_path, progress=False)
    names = ["slope", "sd.y", "correlation_time.y", "correlated_share.y"]
    np.testing.assert_allclose(fit.estimates.loc[names, "estimate"], best, rtol=5e-3)
    assert not fit.warnings and not fit.summary["model_error"]["widened"]
    assert debjax.load(tmp_path, Line()).study.names == study.names


def test_groups_have_one_share_between_them():
    measured = series([1, 1, 2] * 2, [9, 8, 7, 9.5, 8, 6], "N", correlation_time={}, group="jar")
    measured["data"]["jar"] = [*"aaabbb"]
    study = debjax.Study(Decay(), series=[measured])
    assert study.names == ["sd_N", "correlation_time_N", "correlated_share_N"]
    assert np.isfinite(debjax.check(study).log_likelihood)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"correlated_share": 0.5}, "needs a correlation_time"),
        ({"correlation_time": 1, "correlated_share": 1}, "row 1: 1 is a time that repeats"),
        ({"correlation_time": 1, "correlated_share": 70}, "between 0 and 1"),
    ],
)
def test_a_share_that_cannot_be_is_refused(keys, words):
    with pytest.raises(debjax.InputError, match=words):
        debjax.Study(Decay(), series=[series([1, 1, 2], [9, 8, 7], "N", **keys)])
