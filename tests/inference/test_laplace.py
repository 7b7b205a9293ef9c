"""Laplace noise and the heavy-tailed priors, against SciPy. All data here are synthetic."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import debjax
from debjax.inference.diagnostics.identifiability import check_determined
from debjax.inference.diagnostics.prior_sensitivity import check_conflicts
from debjax.inference.likelihood.noise import NOISES
from debjax.inference.optimise.fisher_scoring import scoring_objective
from debjax.inference.optimise.kinks import has_kinks, maximise_over_kinks, remaining_gain
from debjax.inference.parameters.free import FreeParameter, FreeParameters
from debjax.inference.parameters.priors import Prior
from debjax.study.study import compiled_of

TIMES = np.linspace(0, 3, 12)
POWERS = np.vander(TIMES, 3, increasing=True)
VALUES = POWERS @ [1, 2, 0] + np.random.default_rng(0).laplace(0, 0.2, len(TIMES))


class Still(debjax.Model):
    def states(self):
        return {"N": debjax.State(1.0)}

    def rates(self, t, y):
        return {"N": 0 * y["N"]}


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("laplace", lambda median, sd: stats.laplace(median, sd)),
        ("log-laplace", lambda median, sd: stats.loglaplace(1 / sd, scale=median)),
    ],
)
def test_laplace_noise_is_scipys(name, reference):
    noise, exact = NOISES[name], reference(2.0, 0.3)
    shares = np.array([0.01, 0.3, 0.5, 0.8, 0.999])
    x = exact.ppf(shares)
    np.testing.assert_allclose(noise.quantile(shares, 2.0, 0.3), x)
    np.testing.assert_allclose(noise.log_density(x, 2.0, 0.3), exact.logpdf(x))
    np.testing.assert_allclose(noise.log_share_below(x, 2.0, 0.3), np.log(shares))
    scores = noise.normal_scores(np.asarray(noise.residual(x, 2.0)) / 0.3)
    np.testing.assert_allclose(scores, stats.norm.ppf(shares), atol=1e-12)
    derivative = jax.jit(jax.jacfwd(noise.log_share_below, 1))(x, 2.0, 0.3)
    change = reference(2 + 1e-7, 0.3).logcdf(x) - reference(2 - 1e-7, 0.3).logcdf(x)
    np.testing.assert_allclose(derivative, change / 2e-7, rtol=1e-5)

    grid = exact.ppf((np.arange(100_000) + 0.5) / 100_000)
    for root, (a, b) in zip(noise.root_information(2.0, 0.3), 1e-7 * np.eye(2), strict=True):
        change = reference(2 + a, 0.3 + b).logpdf(grid) - reference(2 - a, 0.3 - b).logpdf(grid)
        assert root**2 == pytest.approx(np.mean((change / 2e-7) ** 2), rel=1e-3)
    draws = noise.draw(np.random.default_rng(0), np.full(2000, 2.0), 0.3)
    assert stats.kstest(draws, exact.cdf).pvalue > 0.01


def test_the_maximum_over_kinks_is_that_of_a_linear_programme():
    frame = pd.DataFrame({"t": TIMES, "y": VALUES})
    series = {"data": frame, "time": "t", "value": "y", "noise": "laplace", "sd": 0.2}
    sparse = {"prior": "laplace", "median": 0, "scale": 0.01}
    study = debjax.Study(
        Still(),
        parameters={"a": {"start": 2}, "b": {"start": 1}, "c": sparse},
        series=[series | {"observes": "a + b * t + c * t^2"}],
    )
    rows, targets = np.vstack([POWERS / 0.2, [0, 0, 100]]), np.append(VALUES / 0.2, 0)
    slack = np.eye(len(rows))
    exact = optimize.linprog(
        np.append(np.zeros(3), np.ones(2 * len(rows))),
        A_eq=np.hstack([rows, slack, -slack]),
        b_eq=targets,
        bounds=[(None, None)] * 3 + [(0, None)] * 2 * len(rows),
    )
    problem, free = compiled_of(study).problem, np.ones(3, bool)
    start = problem.free_parameters.start
    assert has_kinks(problem)
    assert remaining_gain(problem, start, free) > 1
    (found,) = maximise_over_kinks(problem, scoring_objective(problem), start[None], 1e-8)
    assert np.abs(rows @ found - targets).sum() == pytest.approx(exact.fun, abs=1e-3)
    assert remaining_gain(problem, found, free) < 1e-3


def test_an_estimate_that_is_only_a_cauchy_prior_is_said_to_rest_on_it():
    free = FreeParameters((FreeParameter("k", 0.0, prior=Prior("cauchy", (0.0, 3.0))),))
    alone = np.array([[3.0**2 / 2]])  # the inverse curvature at the peak
    ends = np.array([[-1.96], [1.96]]) * np.sqrt(alone)
    (finding,) = check_determined(free, np.zeros(1), ends, alone)
    assert finding.code == "rests-on-prior"
    assert not check_determined(free, np.zeros(1), ends / 3, alone / 9)


@pytest.mark.parametrize("prior", [Prior("exponential", (1.0,)), Prior("cauchy", (0.0, 1.0))])
def test_an_estimate_near_a_peak_at_zero_does_not_contradict_the_prior(prior):
    free = FreeParameters((FreeParameter("k", 1.0, lower=0.0, prior=prior),))
    assert not check_conflicts(free, np.log([1e-6]))
    assert check_conflicts(free, np.log([1e4]))
