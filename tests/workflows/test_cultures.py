"""Every command on transfers, a turbidostat, a fed-batch and a steady start, against SciPy."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import debjax
from tests.helpers.cultures import CULTURES, NOISE, TIMES, TRUTH

pytestmark = pytest.mark.long

PRIOR_SD = 2.0


@pytest.fixture(scope="module", params=CULTURES)
def culture(request):
    return CULTURES[request.param]


@pytest.fixture(scope="module")
def fitted(culture, tmp_path_factory):
    out = tmp_path_factory.mktemp("fit")
    return debjax.fit(culture.study(), starts=16, out=out, progress=False)


@pytest.fixture(scope="module")
def peak(culture):
    """The logarithms of the most probable parameters, and their covariance, by SciPy."""
    truth = np.log(list(TRUTH.values()))

    def residuals(logs):
        misses = np.log(culture.biomass(TIMES, *np.exp(logs)) / culture.measured) / NOISE
        return np.append(misses, (logs - truth - np.log(1.1)) / PRIOR_SD)

    best = least_squares(residuals, truth, diff_step=1e-6, x_scale=1e-3)
    return best.x, np.linalg.inv(best.jac.T @ best.jac)


def test_simulate_gives_the_course(culture, tmp_path):
    times = np.linspace(0, 48, 9)  # some of which are the very times of transfers
    result = debjax.simulate(culture.study(), times, parameters=TRUTH, out=tmp_path)
    np.testing.assert_allclose(result.outputs["x1"], culture.biomass(times), rtol=1e-6)
    assert not result.warnings


def test_fit_finds_the_peak_and_its_width(fitted, peak):
    table = np.log(fitted.estimates.loc[list(TRUTH), ["estimate", "lower", "upper"]].astype(float))
    sd = np.sqrt(np.diag(peak[1]))
    np.testing.assert_allclose((table["estimate"] - peak[0]) / sd, 0, atol=0.02)
    covariance = fitted.covariance.loc[list(TRUTH), list(TRUTH)]
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), sd, rtol=0.02)
    widths = table["upper"] - table["lower"]
    if "interval-crosses-switch" in [finding.code for finding in fitted.findings]:
        assert (widths < 2 * 1.96 * sd).all()  # a jump of the likelihood cuts the interval short
    else:
        np.testing.assert_allclose(widths, 2 * 1.96 * sd, rtol=0.02)
    assert not fitted.in_doubt


def test_a_fitted_curve_follows_each_jump(culture, fitted):
    curve, best = fitted.tables["curves"], fitted.estimates["estimate"][list(TRUTH)]
    times = np.random.default_rng(0).uniform(0, TIMES[-1], 2000)
    drawn = np.interp(times, curve["time"], curve["centre"])
    assert np.mean(np.abs(drawn / culture.biomass(times, *best) - 1) > 0.01) < 0.004


def test_sample_gives_the_posterior(culture, peak, tmp_path):
    """The true posterior is summed over a grid, since a turbidostat's is not smooth."""
    offsets = np.stack(np.meshgrid(*[np.linspace(-4, 4, 17)] * 2), axis=-1).reshape(-1, 2)
    grid = peak[0] + offsets @ np.linalg.cholesky(peak[1]).T
    courses = np.array([culture.biomass(TIMES, *np.exp(logs)) for logs in grid])
    squares = (np.log(courses / culture.measured) ** 2).sum(axis=1) / NOISE**2
    squares += ((grid - np.log(1.1 * np.array([*TRUTH.values()]))) ** 2).sum(axis=1) / PRIOR_SD**2
    weights = np.exp((squares.min() - squares) / 2)
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))

    result = debjax.sample(culture.study(), out=tmp_path, progress=False)
    draws = np.log([result.posterior["posterior"][name].values.ravel() for name in TRUTH])
    np.testing.assert_allclose((draws.mean(axis=1) - mean) / sd, 0, atol=0.25)
    np.testing.assert_allclose(draws.std(axis=1), sd, rtol=0.15)
    assert not result.in_doubt


def test_sweep_sees_between_its_times(culture, tmp_path):
    rates, times = [0.47, 0.6], np.linspace(12, 48, 37 if culture.vessel != "batch" else 4)
    result = debjax.sweep(
        culture.study().with_values(TRUTH),
        times,
        vary={"mu_m1": rates},
        outputs=["x1"],
        keep=["trajectory", "mean", "min", "max"],
        out=tmp_path,
        progress=False,
    )
    for rate in rates:
        run = result.runs.sel(mu_m1=rate)
        dense = culture.biomass(np.linspace(12, 48, 72_001), rate)
        np.testing.assert_allclose(run["x1"], culture.biomass(times, rate), rtol=1e-4)
        found = [run[f"x1.{what}"] for what in ("mean", "min", "max")]
        np.testing.assert_allclose(found, [dense.mean(), dense.min(), dense.max()], rtol=1e-3)
    assert not result.warnings


def test_design_predicts_what_its_samples_would_teach(culture, fitted, peak, tmp_path):
    result = debjax.design(fitted, samples=3, draws=16, out=tmp_path, progress=False)
    chosen = np.array(result.summary["design"]["times"])

    def course(logs):
        return np.log(culture.biomass(chosen, *np.exp(logs))) / NOISE

    slopes = np.array([course(peak[0] + h) - course(peak[0] - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    after = np.linalg.inv(np.linalg.inv(peak[1]) + slopes @ slopes.T)
    gains = [result.summary["gains"][name]["designed"] for name in TRUTH]
    np.testing.assert_allclose(gains, np.sqrt(np.diag(after) / np.diag(peak[1])), rtol=0.05)
