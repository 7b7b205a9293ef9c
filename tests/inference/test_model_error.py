"""Intervals that allow for model error, against regressions whose true errors are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import debjax
from debjax.cli.printing import print_estimates
from debjax.inference.uncertainty.discrepancy import SeriesResiduals
from debjax.inference.uncertainty.model_error import widening
from tests.helpers.simple_models import Decay, Line, Spreading, lognormal, normal, series

WIDER = ["lower_with_model_error", "upper_with_model_error"]


def lingering(rng, count, correlation):
    """Standard normal errors, of which neighbours have this correlation."""
    fresh = rng.normal(0, np.sqrt(1 - correlation**2), count + 500)
    return signal.lfilter([1], [1, -correlation], fresh)[500:]


def regression(errors):
    """Fit a line to each of the `errors`. Gives the widening, and each estimate over its sd."""
    count = len(errors[0])
    times = np.arange(1.0, count + 1)
    design, misses, scores = np.column_stack([np.ones(count), times]), [], []
    for i, own in enumerate(errors):
        estimates, (squares,), *_ = np.linalg.lstsq(design, own)
        sd, places = np.sqrt(squares / count), np.arange(2 * len(errors))
        slopes = np.zeros((count, len(places)))
        slopes[:, 2 * i : 2 * i + 2] = design / sd
        residuals = (own - design @ estimates) / sd
        misses.append(SeriesResiduals(0, str(i), times, 0 * times, residuals, places, slopes))
        scores += [*estimates / np.sqrt(np.diag(np.linalg.inv(design.T @ design))) / sd]
    size = len(scores)
    return widening(misses, np.zeros((size, size)), np.eye(size), True), np.array(scores)


def test_intervals_cover_in_a_short_series_where_the_plain_ones_do_not():
    rng, plain = np.random.default_rng(0), 2.024 * np.sqrt(40 / 38)
    found = [regression([lingering(rng, 40, 0.8)]) for _ in range(150)]
    errors = np.abs([scores for _, scores in found]) / plain
    assert (errors < 1).mean() < 0.6
    assert 0.87 < (errors < [one.factors for one, _ in found]).mean() < 0.995


@pytest.mark.parametrize("correlation", [0.0, 0.6, 0.95])
def test_a_long_series_is_widened_by_the_known_factor(correlation):
    found, _ = regression([lingering(np.random.default_rng(1), 20000, correlation)])
    expected = np.sqrt((1 + correlation) / (1 - correlation))
    np.testing.assert_allclose(found.factors, expected, rtol=0.2)


def test_only_the_series_that_runs_together_is_widened():
    rng = np.random.default_rng(2)
    found, _ = regression([lingering(rng, 120, 0.8), rng.normal(size=120)])
    assert found.probability > 0.99
    assert found.factors[:2].min() > 2.2 and found.factors[2:].max() < 1.4


def decay(correlation, seed=0, count=60, prior=None, **keys):
    times = np.linspace(0.2, 12, count)
    errors = 0.1 * lingering(np.random.default_rng(seed), count, correlation)
    measured = series(times, 10 * np.exp(errors - 0.2 * times), "N", noise="lognormal", **keys)
    return debjax.Study(Decay(), parameters={"k": prior or lognormal(0.2)}, series=[measured])


def test_a_fit_shows_and_quotes_the_wider_intervals(tmp_path, capsys):
    fit = debjax.fit(decay(0.85), starts=1, out=tmp_path, progress=False)
    table, found = fit.estimates, fit.summary["model_error"]
    plain, wider = (np.log(table[b] / table[a]) for a, b in (("lower", "upper"), WIDER))
    assert found["widened"] and found["factors"]["k"] > 2.5
    assert wider["k"] / plain["k"] == pytest.approx(found["factors"]["k"])
    half_life = np.log(2) / table.loc["k", WIDER[::-1]].to_numpy(float)
    np.testing.assert_allclose(table.loc["half_life", WIDER].to_numpy(float), half_life, rtol=0.01)
    assert fit.summary["parameters"]["k"][WIDER[0]] == table.loc["k", WIDER[0]]
    assert fit.summary["parameters"]["sd.N"][WIDER[0]] is None

    quoted = "{:.3f} to {:.3f}".format(*table.loc["k", WIDER])
    assert any(f"k {quoted}" in sentence for sentence in fit.verdict)
    assert quoted in (tmp_path / "report.html").read_text().split("<h2>Estimates")[1]
    stored = debjax.load(tmp_path, Decay())
    print_estimates(stored)
    assert capsys.readouterr().out.count(quoted) == 2
    assert "model-error-left-out" in [one.code for one in debjax.simulate(stored, [1]).findings]


def test_independent_errors_leave_the_intervals_as_they_are():
    fit = debjax.fit(decay(0.0), starts=1, progress=False)
    np.testing.assert_array_equal(fit.estimates[WIDER], fit.estimates[["lower", "upper"]])
    assert not fit.summary["model_error"]["widened"]
    assert "model error" not in " ".join(fit.verdict)
    assert not debjax.simulate(fit, [1]).findings


def test_a_posterior_is_widened_as_its_fit_is():
    study = decay(0.85, sd=lognormal(0.1))
    fit = debjax.fit(study, starts=1, progress=False)
    drawn = debjax.sample(study, chains=2, ess=200, progress=False)
    ends = [one.estimates.loc["k", WIDER].to_numpy(float) for one in (fit, drawn)]
    np.testing.assert_allclose(*ends, atol=0.15 * np.ptp(ends[0]))
    assert any("with model error" in sentence for sentence in drawn.verdict)


def test_a_bound_and_a_narrow_prior_hold():
    times = np.linspace(0, 10, 50)
    study = debjax.Study(
        Line(),
        parameters={"slope": {"start": 0.2, "lower": 0.0, "upper": 0.31}},
        initial={"y": normal(1, 0.001)},
        series=[series(times, 1 + 0.3 * times + 0.2 * np.sin(1.3 * times), "y")],
    )
    fit = debjax.fit(study, starts=1, progress=False)
    assert fit.estimates.loc["slope", "upper"] < fit.estimates.loc["slope", WIDER[1]] == 0.31
    assert fit.summary["model_error"]["factors"]["initial.y"] < 1.1


def test_no_interval_grows_wider_than_its_prior():
    study = decay(0.85, prior=lognormal(0.2, 0.02))
    table = debjax.fit(study, starts=1, progress=False).estimates
    for name in ("k", "half_life"):
        lower, upper = table.loc[name, WIDER]
        assert np.log(upper / lower) == pytest.approx(2 * 1.96 * 0.02, rel=0.02)


@pytest.mark.parametrize(
    "keys", [{"noise": "poisson", "volume": 100}, {"noise": "log-student-t", "limit": 200}]
)
def test_counts_and_limits_in_replicates_are_widened(keys):
    rng, times = np.random.default_rng(0), np.repeat(np.linspace(0.2, 12, 30), 2)
    counts = rng.poisson(1000 * np.exp(0.2 * np.sin(times) - 0.2 * times))
    observes = "N" if "volume" in keys else "100 * N"
    measured = series(times, counts, observes, **keys)
    study = debjax.Study(Decay(), parameters={"k": {"start": 0.2}}, series=[measured])
    fit = debjax.fit(study, starts=1, progress=False)
    assert fit.summary["model_error"]["factors"]["k"] > 2
    assert fit.estimates.loc["k", WIDER[0]] < 0.2 < fit.estimates.loc["k", WIDER[1]]


@pytest.mark.long
@pytest.mark.parametrize(("spread", "is_widened"), [(0.2, False), (0.24, True)])
def test_histograms_are_widened_if_their_shape_is_wrong(spread, is_widened):
    rng, edges = np.random.default_rng(0), np.geomspace(0.4, 6, 31)
    rows = [
        {"t": t, "lower": a, "upper": b, "count": count}
        for t in np.linspace(0.2, 2, 8)
        for a, b, count in zip(
            edges,
            edges[1:],
            np.histogram(rng.lognormal(0.4 * t, spread, 2000), edges)[0],
            strict=False,
        )
    ]
    keys = {"time": "t", "value": "count", "bins": ["lower", "upper"], "observes": "n"}
    measured = {"data": pd.DataFrame(rows), "noise": "multinomial", **keys}
    study = debjax.Study(Spreading(), parameters={"r": {"start": 0.4}}, series=[measured])
    assert (
        debjax.fit(study, starts=1, progress=False).summary["model_error"]["widened"] == is_widened
    )
