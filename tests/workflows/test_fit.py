"""Fits whose answers are those of a linear regression."""

import numpy as np
import pytest
from scipy import stats

import debjax
from debjax import InputError, Study
from debjax.inference.diagnostics.identifiability import check_priors
from debjax.study.study import compiled_of
from debjax.support.parallel import in_parallel
from tests.helpers.simple_models import (
    TIMES,
    Decay,
    Explosion,
    Line,
    line_data,
    lognormal,
    normal,
    series,
)

COLUMNS = ["estimate", "lower", "upper"]


def fit(study, starts=4):
    return debjax.fit(study, starts=starts, progress=False)


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


@pytest.fixture(scope="module")
def decay():
    values = np.exp(line_data(sd=0.2))
    study = Study(
        Decay(),
        parameters={"k": {"start": 0.05}},
        initial={"N": {}},
        series=[series(TIMES, values, "N", noise="lognormal")],
    )
    return fit(study), stats.linregress(TIMES, np.log(values)), values


def test_estimates_and_intervals_are_students(decay):
    result, line, values = decay
    reach = stats.t.ppf(0.975, len(TIMES) - 2) * np.array([0, -1, 1])
    k = -line.slope * np.exp(reach * line.stderr / -line.slope)
    table = result.estimates[COLUMNS]
    np.testing.assert_allclose(table.loc["k"], k, rtol=1e-5)
    np.testing.assert_allclose(table.loc["half_life"], np.log(2) / k[[0, 2, 1]], rtol=1e-5)
    start = np.exp(line.intercept + reach * line.intercept_stderr)
    np.testing.assert_allclose(table.loc["initial.N"], start, rtol=1e-5)

    fitted = np.exp(line.intercept + line.slope * TIMES)
    sd = np.sqrt(np.mean(np.log(values / fitted) ** 2))
    summary = result.summary
    assert summary["parameters"]["sd.N"]["estimate"] == pytest.approx(sd, rel=1e-5)
    assert summary["rss"] == pytest.approx(np.sum((values - fitted) ** 2), rel=1e-4)
    assert summary["log_likelihood"] == pytest.approx(
        stats.lognorm.logpdf(values, sd, 0, fitted).sum()
    )
    correlation = TIMES.mean() / np.sqrt(np.mean(TIMES**2))
    assert summary["correlations"]["k"]["initial.N"] == pytest.approx(correlation, rel=1e-5)
    assert summary["starts"] == {"total": 4, "at_best": 4, "failed": 0}
    assert result.warnings == []


def test_a_prediction_from_a_fit_has_the_regressions_band(decay):
    result, line, _ = decay
    predicted = debjax.simulate(result, [0.0, 5.0], initial={"N": 2.0})
    np.testing.assert_allclose(predicted.outputs["N"], 2 * np.exp([0, 5 * line.slope]), rtol=1e-5)
    band = predicted.summary["bands"]["N"]
    reach = stats.t.ppf(0.975, len(TIMES) - 2) * 5 * line.stderr
    assert (band["lower"][0], band["upper"][0]) == pytest.approx((2, 2))
    assert np.log(predicted.outputs["N"][1] / band["lower"][1]) == pytest.approx(reach, rel=0.08)


def test_the_band_of_a_signed_output_may_cross_zero():
    result = fit(Study(Line(), parameters={"slope": {}}, series=[series([1], [0.5], "y", sd=1)]))
    band = debjax.simulate(result, [1.0]).summary["bands"]["y"]
    assert (band["lower"][0], band["upper"][0]) == pytest.approx((-1.46, 2.46), abs=0.15)


def test_a_vague_prior_does_not_hide_an_open_parameter():
    free_parameters = compiled_of(
        Study(Decay(), parameters={"k": lognormal(1, 3)})
    ).problem.free_parameters
    assert [len(check_priors(free_parameters, np.array([sd]))) for sd in (0.5, 1.9)] == [0, 1]


def test_priors_and_a_known_scale_give_the_conjugate_answer():
    study = Study(
        Line(),
        parameters={"slope": normal(-0.5, 0.1)},
        initial={"y": normal(0, 3)},
        series=[series(TIMES, line_data(), "y", sd=0.5)],
    )
    design = np.transpose([TIMES, np.ones_like(TIMES)])
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.diag([100, 1 / 9]))
    mean = covariance @ (design.T @ line_data() / 0.25 + [-50, 0])
    expected = mean[:, None] + np.outer(np.sqrt(np.diag(covariance)), [0, -1.959964, 1.959964])
    np.testing.assert_allclose(fit(study).estimates[COLUMNS], expected, rtol=1e-5)


def test_bounds_ridges_idle_parameters_and_a_wrong_scale_are_all_named():
    study = Study(
        Decay(),
        parameters={
            **{name: {"start": 0.5, "lower": 1e-6} for name in ("a", "b", "idle")},
            "offset": {"start": -0.5, "lower": -1, "upper": -0.2},
            "k": "a * b + 0 * idle",
        },
        initial={"N": {}},
        series=[series(TIMES, 10 * np.exp(-0.7 * TIMES), "N + offset", sd=3)],
    )
    result = fit(study)
    assert warned(result, "a and b are not determined", "only a * b matters")
    assert warned(result, "idle is not determined")
    assert warned(result, "offset ended on its upper bound, -0.2")
    assert warned(result, "noise scale", "too wide")
    assert not warned(result, "initial.N")
    assert not result.in_doubt
    assert result.summary["parameters"]["idle"]["upper"] is None
    assert result.estimates.loc["k", "upper"] < 10


def test_many_starts_leave_a_local_optimum_and_misfit_is_reported():
    times = np.linspace(0, 10, 60)
    study = Study(
        Line(),
        parameters={"w": {"start": 1.0, "lower": 0.1, "upper": 5}, "slope": "w * cos(w * t)"},
        series=[series(times, np.sin(2.6 * times) + 0.03 * times, "y")],
    )
    assert abs(fit(study, starts=1).estimates.loc["w", "estimate"] - 2.6) > 0.3
    result = fit(study, starts=16)
    assert result.estimates.loc["w", "estimate"] == pytest.approx(2.6, abs=0.02)
    assert 0 < result.summary["starts"]["at_best"] < 16
    assert warned(result, "misses in runs")


def test_a_start_that_cannot_be_solved_is_left_and_a_hopeless_study_is_refused():
    def study(lower):
        data = series([0.2, 0.5, 1.0], 1 / (1 - 0.6 * np.array([0.2, 0.5, 1.0])), "N", sd=0.01)
        return Study(Explosion(), parameters={"r": {"start": 1.5, "lower": lower}}, series=[data])

    assert fit(study(0.0), starts=8).estimates.loc["r", "estimate"] == pytest.approx(0.6, rel=1e-4)
    assert debjax.check(study(1.2)).in_doubt
    with pytest.raises(InputError, match="blew up"):
        fit(study(1.2))


def test_a_stiff_model_is_fitted_with_no_choice_of_solver():
    """The substrate turns over a million times as fast as the cells, and stays all but used up."""
    times = np.linspace(0, 60, 13)  # from the very start, and beside a series of other times
    biomass = 0.4 * 100 + (10 - 0.4 * 100) * np.exp(-0.06 * times)
    study = Study(
        {"name": "monod", "levels": 1},
        parameters={"k1": 1e-5, "mu_m1": 2.0, "y_m1": {"start": 0.2}},
        initial={"x0": 0.0},
        series=[series(times, biomass, "x1", sd=0.1), series([7.0], [0.0], "x0", sd=0.1)],
    )
    result = fit(study, starts=1)
    assert (result.in_doubt, result.summary["points"]) == (False, 14)
    assert result.estimates.loc["y_m1", "estimate"] == pytest.approx(0.4, 1e-4)


def test_a_study_may_say_how_many_starts_it_needs(decay, tmp_path):
    decay[0].save(tmp_path)
    text = (tmp_path / "study.toml").read_text()
    (tmp_path / "study.toml").write_text("starts = 3\n" + text)
    study = debjax.load(tmp_path, Decay()).study
    assert [fit(study, starts).summary["starts"]["total"] for starts in (None, 2)] == [3, 2]


def test_a_fit_needs_data_and_unknowns():
    with pytest.raises(InputError, match="no data"):
        fit(Study(Decay(), parameters={"k": lognormal(1)}))
    with pytest.raises(InputError, match="nothing is estimated"):
        fit(Study(Decay(), series=[series([1], [1], "N", sd=1)]))


def test_a_thread_that_loses_a_race_to_trace_tries_again():
    from jax.extend.linear_util import StoreException

    failures = [StoreException()]

    def doubled(number):
        if number == 2 and failures:
            raise failures.pop()
        return 2 * number

    assert in_parallel(doubled, [1, 2, 3]) == [2, 4, 6]
    failures.append(KeyError())
    with pytest.raises(KeyError):
        in_parallel(doubled, [1, 2, 3])
