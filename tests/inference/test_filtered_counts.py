"""Counts and limits under process noise, against filters on a fine grid and of particles."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import debjax
from debjax.inference.likelihood.kalman_smoother import smoothed_draws
from debjax.inference.uncertainty.propagate import Draws
from debjax.study.study import compiled_of
from tests.helpers.simple_models import Decay, lognormal, series

TIMES = np.array([0, 0.5, 1, 1, 2.5, 3, 4, 6, 6, 6.5, 8, 11])
COUNTS = np.array([9, 14, 6, 10, 3, 2, 0, 2, 1, 1, 0, 1])
LIMITED = np.clip(COUNTS, 1.5, 12)
GRID = np.linspace(-10, 6, 641)


def limited(law):
    def chance(i, x):
        one = law(x)
        if COUNTS[i] < 1.5:
            return one.cdf(1.5)
        return one.sf(12) if COUNTS[i] > 12 else one.pdf(COUNTS[i])

    return chance


CASES = {
    "poisson": (
        {"noise": "poisson", "volume": 0.8},
        lambda i, x: stats.poisson.pmf(COUNTS[i], 0.8 * x),
    ),
    "negative-binomial": (
        {"noise": "negative-binomial", "sd": 0.5},
        lambda i, x: stats.nbinom.pmf(COUNTS[i], 4, 4 / (4 + x)),
    ),
    "binomial": (
        {"noise": "binomial", "trials": 25, "observes": "N / (N + 15)"},
        lambda i, x: stats.binom.pmf(COUNTS[i], 25, x / (x + 15)),
    ),
    "beta-binomial": (
        {"noise": "beta-binomial", "trials": 25, "sd": 0.25, "observes": "N / (N + 15)"},
        lambda i, x: stats.betabinom.pmf(COUNTS[i], 25, 16 * x / (x + 15), 16 * 15 / (x + 15)),
    ),
    "limits": (
        {"noise": "lognormal", "sd": 0.4, "limit": 1.5, "upper_limit": 12},
        limited(lambda x: stats.lognorm(0.4, scale=x)),
    ),
}


def decay(case, k):
    keys = {"observes": "N"} | CASES[case][0]
    measured = series(TIMES, LIMITED if case == "limits" else COUNTS, **keys)
    return debjax.Study(
        Decay(), parameters={"k": k}, process_noise={"N": 0.5}, series=[measured], tolerance=1e-8
    )


def on_a_grid(case, k):
    """The log likelihood of a random walk in log N, and its smoothed distribution at each time."""
    chances = [CASES[case][1](i, np.exp(GRID)) for i in range(len(TIMES))]
    chances[0] = CASES[case][1](0, 10.0)
    moves = [
        stats.norm.pdf(GRID, (GRID if i else np.log(10))[..., None] - k * dt, 0.5 * dt**0.5) / 40
        if dt
        else np.eye(len(GRID))
        for i, dt in enumerate(np.diff(TIMES))
    ]
    forward, backward = [chances[0] * moves[0] * chances[1]], [np.ones(len(GRID))]
    for move, chance in zip(moves[1:], chances[2:], strict=True):
        forward.append(forward[-1] @ move * chance)
    for move, chance in zip(moves[:0:-1], chances[:1:-1], strict=True):
        backward.insert(0, move @ (chance * backward[0]))
    return np.log(forward[-1].sum()), np.array(forward) * backward / forward[-1].sum()


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_near_that_of_an_exact_filter(case):
    found = debjax.check(decay(case, 0.4)).log_likelihood
    assert found == pytest.approx(on_a_grid(case, 0.4)[0], abs=0.15)


@pytest.mark.long
@pytest.mark.parametrize("case", ["poisson", "limits"])
def test_the_gradient_is_near_that_of_an_exact_filter(case):
    study = decay(case, {"start": 0.7})
    low, high = (on_a_grid(case, 0.7 * np.exp(step))[0] for step in (-1e-4, 1e-4))
    slope = jax.jit(jax.grad(study.log_density))(study.start)
    assert float(slope[0]) == pytest.approx((high - low) / 2e-4, rel=0.05)


@pytest.mark.parametrize("case", ["poisson", pytest.param("limits", marks=pytest.mark.long)])
def test_the_smoothed_states_are_near_those_of_an_exact_smoother(case):
    problem, times = compiled_of(decay(case, 0.4)).problem, np.unique(TIMES[1:])
    known, rng = Draws(np.zeros((1, 0))), np.random.default_rng(0)
    drawn = np.log(smoothed_draws(problem, known, rng, 0, times)["N"])
    exact = on_a_grid(case, 0.4)[1][np.searchsorted(TIMES[1:], times)]
    means = exact @ GRID
    sds = np.sqrt(exact @ GRID**2 - means**2)
    assert np.abs((drawn.mean(0) - means) / sds).max() < 0.15
    np.testing.assert_allclose(drawn.std(0), sds, rtol=0.15)


def test_one_count_has_the_probability_that_quadrature_gives():
    for count, volume, noise in [(0, 30, 1.0), (3, 0.01, 2.0), (250_000, 1e4, 0.5), (7, 1, 0.0)]:
        measured = series([1.0], [count], "N", noise="poisson", volume=volume)
        study = debjax.Study(Decay(k=0.0), process_noise={"N": noise}, series=[measured])

        def joint(z, count=count, mean=10 * volume, noise=noise):
            return stats.norm.pdf(z) * stats.poisson.pmf(count, mean * np.exp(noise * z))

        normals = np.linspace(-9, 9, 200_001)
        exact = np.log(integrate.trapezoid(joint(normals), normals))
        assert float(study.log_density(study.start)) == pytest.approx(exact, abs=1e-3)


class Logistic(debjax.Model):
    r: float = debjax.parameter(0.8)

    def states(self):
        return {"N": debjax.State(2.0)}

    def rates(self, t, y):
        return {"N": self.r * y["N"] * (1 - y["N"] / 50)}


def logistic_step(z, rng):
    for _ in range(25):
        z = z + 0.02 * 0.8 * (1 - np.exp(z) / 50) + rng.normal(0, 0.2 * 0.02**0.5, np.shape(z))
    return z


def test_a_nonlinear_culture_with_counts_and_limits_agrees_with_a_particle_filter():
    rng, times = np.random.default_rng(0), np.arange(0.5, 15.1, 0.5)
    z, particles, exact, rows = np.log(2), np.full(20_000, np.log(2)), 0.0, []
    for _ in times:
        z, particles = logistic_step(z, rng), logistic_step(particles, rng)
        count, value = rng.poisson(0.5 * np.exp(z)), np.clip(rng.normal(np.exp(z), 3), 5, 50)
        law = stats.norm(np.exp(particles), 3)
        heights = {5: law.logcdf, 50: law.logsf}.get(value, law.logpdf)(value)
        heights += stats.poisson.logpmf(count, 0.5 * np.exp(particles))
        exact += special.logsumexp(heights) - np.log(len(heights))
        particles = rng.choice(particles, len(particles), p=special.softmax(heights))
        rows.append((count, value))
    counts, values = np.transpose(rows)
    assert (values == 5).any() and (values == 50).any()
    both = [
        series(times, counts, "N", name="counted", noise="poisson", volume=0.5),
        series(times, values, "N", name="read", sd=3, limit=5, upper_limit=50),
    ]
    study = debjax.Study(Logistic(), process_noise={"N": 0.2}, series=both)
    assert debjax.check(study).log_likelihood == pytest.approx(exact, abs=0.5)


@pytest.mark.long
def test_a_fit_of_counts_recovers_the_process_noise(tmp_path):
    rng, times = np.random.default_rng(3), np.arange(1.0, 201)
    counts = rng.poisson(30 * np.exp(np.cumsum(rng.normal(-0.01, 0.15, 200))))
    study = debjax.Study(
        Decay(),
        parameters={"k": lognormal(0.02)},
        process_noise={"N": {}},
        series=[series(times, counts, "N", noise="poisson", volume=3)],
    )
    fit = debjax.fit(study, starts=2, out=tmp_path, progress=False)
    for name, truth in {"k": 0.01, "process_noise.N": 0.15}.items():
        assert fit.estimates.loc[name, "lower"] < truth < fit.estimates.loc[name, "upper"]
    assert not fit.warnings
    assert fit.residuals["standardised"].std() == pytest.approx(1, abs=0.1)
