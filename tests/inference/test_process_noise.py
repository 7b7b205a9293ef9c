"""The filter, against the joint normal distribution of a linear model's measurements."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import debjax
from debjax.inference.optimise.multistart.windows import growing_windows
from debjax.study.study import compiled_of
from tests.helpers.simple_models import Decay, lognormal, series

DRIFT, NOISE, START = (
    np.array([[-0.3, 1.0], [-0.8, -0.1]]),
    np.array([0.2, 0.4]),
    np.array([1, 0.5]),
)
A_TIMES, B_TIMES = np.array([0, 0.4, 1.5, 1.5, 4, 4.2, 9]), np.array([1.5, 2.2, 9, 12])
A_VALUES, B_VALUES = np.array([2.9, 3, 1.9, 1.5, 0.4, 0.6, 1.4]), np.array([-0.7, -1.2, 0.3, 0.1])


class Spiral(debjax.Model):
    """Linear in the logarithm of a, and in b."""

    pull: float = debjax.parameter(0.3)

    def states(self):
        return {"a": debjax.State(np.e), "b": debjax.State(0.5, positive=False)}

    def rates(self, t, y):
        z = jnp.log(y["a"])
        return {"a": y["a"] * (y["b"] - self.pull * z), "b": -0.8 * z - 0.1 * y["b"]}


def joint(times, which, drift=DRIFT):
    """The mean and covariance of state `which[i]` at `times[i]`."""
    settled = linalg.solve_continuous_lyapunov(drift, -np.diag(NOISE**2))

    def between(s, t):
        if s > t:
            return between(t, s).T
        carried = linalg.expm(drift * s)
        return (settled - carried @ settled @ carried.T) @ linalg.expm(drift * (t - s)).T

    points = list(zip(times, which, strict=True))
    mean = np.array([(linalg.expm(drift * t) @ START)[i] for t, i in points])
    return mean, np.array([[between(s, t)[i, j] for t, j in points] for s, i in points])


TIMES, WHICH = np.append(A_TIMES, B_TIMES), [0] * 7 + [1] * 4
SEEN, ERRORS = np.append(np.log(A_VALUES), B_VALUES), np.diag([0.1**2] * 7 + [0.25**2] * 4)


def exact(pull):
    mean, covariance = joint(TIMES, WHICH, DRIFT + np.diag([0.3 - pull, 0]))
    return stats.multivariate_normal(mean, covariance + ERRORS).logpdf(SEEN) - SEEN[:7].sum()


def spiral(pull, **keys):
    return debjax.Study(
        Spiral(),
        parameters={"pull": pull},
        process_noise={"a": 0.2, "b": 0.4},
        series=[
            series(A_TIMES, A_VALUES, "a", noise="lognormal", sd=0.1),
            series(B_TIMES, B_VALUES, "b", sd=0.25),
        ],
        **keys,
    )


def test_the_likelihood_and_its_gradient_are_those_of_a_linear_model():
    study = spiral({"start": 0.3}, tolerance=1e-9)
    height, slope = jax.jit(jax.value_and_grad(study.log_density))(study.start)
    assert float(height) == pytest.approx(exact(0.3), abs=1e-6)
    expected = (exact(0.3 * np.exp(1e-5)) - exact(0.3 * np.exp(-1e-5))) / 2e-5
    assert float(slope[0]) == pytest.approx(expected, rel=1e-5)


def test_smoothed_states_and_forecasts_are_the_conditional_normal():
    from debjax.inference.likelihood.kalman_smoother import smoothed_draws
    from debjax.inference.uncertainty.propagate import Draws

    problem, asked = compiled_of(spiral(0.3)).problem, np.array([0.2, 1.5, 3.0, 10.0, 15.0])
    known, rng = Draws(np.zeros((1, 0))), np.random.default_rng(0)
    drawn = np.log(smoothed_draws(problem, known, rng, 0, asked)["a"])
    mean, covariance = joint(np.append(TIMES, asked), WHICH + [0] * 5)
    gain = covariance[11:, :11] @ np.linalg.inv(covariance[:11, :11] + ERRORS)
    left = np.diag(covariance[11:, 11:] - gain @ covariance[:11, 11:])
    np.testing.assert_allclose(drawn.mean(0), mean[11:] + gain @ (SEEN - mean[:11]), atol=1e-5)
    np.testing.assert_allclose(drawn.std(0), np.sqrt(left), rtol=0.08)


def test_a_dose_narrows_the_doubt_about_the_logarithm():
    study = debjax.Study(
        Decay(k=0.0),
        process_noise={"N": 0.01},
        doses=[{"time": 4, "state": "N", "amount": 30}],
        series=[series([5.0], [40.3], "N", noise="lognormal", sd=0.002)],
    )
    sd = np.sqrt(0.01**2 * (4 / 4**2 + 1) + 0.002**2)
    expected = stats.lognorm(sd, scale=40).logpdf(40.3)
    assert float(study.log_density(study.start)) == pytest.approx(expected, rel=1e-5)


def test_a_fit_parts_process_from_measurement_noise_and_forecasts(tmp_path):
    rng, times = np.random.default_rng(3), np.arange(1.0, 301)
    values = 10 * np.exp(np.cumsum(rng.normal(-0.02, 0.1, 300)) + rng.normal(0, 0.15, 300))
    study = debjax.Study(
        Decay(),
        parameters={"k": lognormal(0.03)},
        process_noise={"N": {}},
        series=[series(times, values, "N", noise="lognormal")],
    )
    fit = debjax.fit(study, starts=2, out=tmp_path, progress=False)
    for name, truth in {"k": 0.02, "process_noise.N": 0.1, "sd.N": 0.15}.items():
        assert fit.estimates.loc[name, "lower"] < truth < fit.estimates.loc[name, "upper"]
    assert not fit.warnings
    stored = debjax.load(tmp_path, Decay())
    ahead = debjax.simulate(stored, [300, 400]).tables["trajectory"]
    assert ahead["N"][0] == pytest.approx(values[-3:].mean(), rel=0.3)
    width = np.log(ahead["N.upper"][1] / ahead["N.lower"][1]) / 3.92
    assert width == pytest.approx(10 * fit.estimates.loc["process_noise.N", "estimate"], rel=0.1)
    assert "leaves out" in debjax.simulate(stored, [5], initial={"N": 1}).warnings[0]


@pytest.mark.parametrize(
    ("keys", "noise", "words"),
    [
        ({"noise": "student-t"}, {"N": 0.1}, "cannot have student-t noise"),
        ({"correlation_time": 2.5}, {"N": 0.1}, "cannot have a correlation_time"),
        ({}, {"n": 0.1}, 'Did you mean "N"'),
        ({}, {"N": -1}, "it must be"),
        ({}, {"N": "0.1 * t"}, "changes with time"),
    ],
)
def test_what_the_filter_cannot_take_is_refused(keys, noise, words):
    with pytest.raises(debjax.InputError, match=words):
        debjax.Study(Decay(), process_noise=noise, series=[series([1, 2], [3, 2], "N", **keys)])


class Wave(debjax.Model):
    speed: float = debjax.parameter(1.0)

    def states(self):
        return {"u": debjax.State(1.0, positive=False), "v": debjax.State(0.0, positive=False)}

    def rates(self, t, y):
        return {"u": -self.speed * y["v"], "v": self.speed * y["u"]}


def wave_study(values):
    free = {"speed": {"start": 0.85, "lower": 0.8, "upper": 1.15}}
    times = np.linspace(0, 200, len(values))
    return debjax.Study(Wave(), parameters=free, series=[series(times, values, "u", sd=0.2)])


def test_only_oscillating_data_get_a_growing_horizon():
    noise = np.random.default_rng(0).normal(0, 0.2, 400)
    assert len(growing_windows(compiled_of(wave_study(noise)).problem)) == 1
    ladder = growing_windows(
        compiled_of(wave_study(np.cos(np.linspace(0, 200, 400)) + noise)).problem
    )
    counts = [int(one[0].sum()) for one in ladder]
    assert counts == sorted(counts) and counts[0] < 25 and counts[-1] == 400


def test_a_growing_horizon_finds_the_period_of_thirty_cycles():
    values = np.cos(np.linspace(0, 200, 400)) + np.random.default_rng(0).normal(0, 0.2, 400)
    starts = debjax.fit(wave_study(values), starts=6, progress=False).tables["starts"]
    found = np.isclose(starts["speed"], 1, atol=1e-3)
    assert 4 <= found.sum() < 6  # a start that sees everything at once is caught
