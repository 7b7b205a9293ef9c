"""A study's methods for JAX and numpyro, against SciPy and closed forms. All data are synthetic."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.optim
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, init_to_value, util
from scipy import integrate, stats

import debjax


class Line(debjax.Model):
    """x = a + b t, and z = 1 / (1 - k t), which cannot be solved beyond t = 1 / k."""

    a: float = debjax.parameter(0.0, domain="real")
    b: float = debjax.parameter(1.0, domain="real")
    k: float = debjax.parameter(0.1)

    def states(self):
        return {"x": debjax.State(self.a, positive=False), "z": debjax.State(1.0)}

    def rates(self, t, y):
        return {"x": self.b, "z": self.k * y["z"] ** 2}


def series(name, times, values, observes, **keys):
    data = pd.DataFrame({"t": times, "y": values})
    return {"name": name, "data": data, "time": "t", "value": "y", "observes": observes, **keys}


def prior_only(setting, name="a"):
    return debjax.Study(Line(), parameters={name: setting})


VALUES = {"a": -0.3, "b": 0.9, "k": 0.08}
FAILING = VALUES | {"k": 0.9}


@pytest.fixture(scope="module")
def study():
    """Two experiments, whose series are interleaved, out of order, with a gap and correlated."""
    return debjax.Study(
        Line(),
        parameters={
            "a": {"prior": "normal", "mean": 0, "sd": 2, "upper": 1},
            "b": {"prior": "lognormal", "median": 1, "sigma": 0.5},
            "k": {"prior": "uniform", "lower": 0.01, "upper": 1, "start": 0.1},
        },
        experiments={"A": {}, "B": {"initial": {"x": 5}}},
        series=[
            series("u", [3, 1, 2, 4], [2.5, 0.4, np.nan, 3.1], "x", sd=0.3, experiment="A"),
            series("v", [1, 3], [6.1, 7.5], "x", sd=0.4, correlation_time=2, experiment="B"),
            series("w", [2, 4], [1.1, 1.6], "z", sd=0.2, noise="lognormal", experiment="A"),
            series("s", [0.5], [0.2], "x", sd=0.5, experiment="A"),
        ],
        tolerance=1e-9,
    )


def exact_terms(a, b, k):
    first, second = 5 + b * np.array([1, 3])
    rho = np.exp(-1)
    return {
        "u": stats.norm.logpdf([0.4, 2.5, 3.1], a + b * np.array([1, 3, 4]), 0.3),
        "v": stats.norm.logpdf(
            [6.1, 7.5], [first, second + rho * (6.1 - first)], 0.4 * np.sqrt([1, 1 - rho**2])
        ),
        "w": stats.lognorm.logpdf([1.1, 1.6], 0.2, scale=1 / (1 - k * np.array([2, 4]))),
        "s": stats.norm.logpdf([0.2], a + 0.5 * b, 0.5),
    }


def exact_likelihood(a, b, k):
    return sum(terms.sum() for terms in exact_terms(a, b, k).values())


def exact_prior(a, b, k):
    """On the natural scale, and not normalised for the bound on `a`."""
    return stats.norm.logpdf(a, 0, 2) + stats.lognorm.logpdf(b, 0.5) - np.log(0.99)


def exact_density(vector):
    a, b, k = vector[0], *np.exp(vector[1:])
    return exact_likelihood(a, b, k) + exact_prior(a, b, k) + np.log(b * k)


def central_differences(function, x, step):
    steps = step * np.eye(len(x))
    return np.array([(function(x + one) - function(x - one)) / (2 * step) for one in steps])


def test_names_and_vectors_convert_both_ways(study):
    vector = jax.jit(study.to_vector)(VALUES)
    np.testing.assert_allclose(vector, [-0.3, np.log(0.9), np.log(0.08)])
    assert jax.jit(study.to_dict)(vector) == pytest.approx(VALUES)
    slopes = jax.grad(lambda values: study.to_vector(values).sum())(VALUES | {"a": 0.0})
    assert slopes == pytest.approx({"a": 1, "b": 1 / 0.9, "k": 1 / 0.08})
    many = study.to_vector(VALUES | {"b": np.array([1.0, 2.0])})
    np.testing.assert_allclose(study.to_dict(many)["b"], [1, 2])


def test_wrong_names_and_shapes_are_refused(study):
    with pytest.raises(debjax.InputError, match="k"):
        study.to_vector({"a": 0, "b": 1})
    with pytest.raises(debjax.InputError, match="kk"):
        study.to_vector(VALUES | {"kk": 1})
    for method in (study.to_dict, study.log_prior, study.log_likelihood, study.to_unconstrained):
        with pytest.raises(debjax.InputError, match="one number for each"):
            method([1.0, 2.0])
    with pytest.raises(debjax.InputError, match="one number for each"):
        study.unconstrained_log_density(np.zeros((2, 3)))


def test_the_parts_match_scipy_and_add_up(study):
    vector = study.to_vector(VALUES)
    by_point = study.log_likelihood_by_point(vector)
    by_series = study.log_likelihood_by_series(vector)
    assert list(by_point) == list(by_series) == ["u", "v", "w", "s"]
    for name, terms in exact_terms(**VALUES).items():
        np.testing.assert_allclose(by_point[name], terms, atol=1e-6)
        assert by_series[name] == pytest.approx(terms.sum(), abs=1e-6)
    assert study.log_prior(vector) == pytest.approx(exact_prior(**VALUES) + np.log(0.9 * 0.08))
    total = study.log_prior(vector) + study.log_likelihood(vector)
    assert total == pytest.approx(float(study.log_density(vector)), abs=1e-12)


def test_a_failed_solve_and_a_broken_bound_give_minus_infinity(study):
    failing = study.to_vector(FAILING)
    for terms in study.log_likelihood_by_point(failing).values():
        assert np.isneginf(terms).all()
    assert study.unconstrained_log_density(study.to_unconstrained(failing)) == -np.inf
    assert util.log_density(study.numpyro_model, (), {}, FAILING)[0] == -np.inf
    outside = study.to_vector(VALUES | {"a": 2.0})
    assert study.log_prior(outside) == -np.inf
    assert np.isfinite(study.log_likelihood(outside))


def test_derivatives_match_finite_differences(study):
    to_vector = jax.jit(study.from_unconstrained)

    def exact(point):
        jacobian = central_differences(to_vector, point, 1e-3)
        return exact_density(np.asarray(to_vector(point))) + np.linalg.slogdet(jacobian)[1]

    def exact_gradient(point):
        return central_differences(exact, point, 1e-3)

    def with_derivatives(point):
        value, gradient = jax.value_and_grad(study.unconstrained_log_density)(point)
        return gradient, (value, gradient)

    point = np.asarray(study.to_unconstrained(study.to_vector(VALUES)))
    hessian, (value, gradient) = jax.jit(jax.jacfwd(with_derivatives, has_aux=True))(point)
    assert value == pytest.approx(exact(point), abs=1e-5)
    np.testing.assert_allclose(gradient, exact_gradient(point), rtol=1e-4, atol=1e-4)
    expected = central_differences(exact_gradient, point, 1e-3)
    np.testing.assert_allclose(hessian, expected, rtol=1e-3, atol=1e-3)


def test_the_unconstrained_maps_invert_each_other(study):
    points = np.random.default_rng(0).normal(0, 3, (20, 3))

    def round_trip(point):
        return study.to_unconstrained(study.from_unconstrained(point))

    np.testing.assert_allclose(jax.jit(round_trip)(points), points, atol=1e-9)
    np.testing.assert_allclose(jax.jit(jax.jacrev(round_trip))(points[0]), np.eye(3), atol=1e-9)
    np.testing.assert_allclose(
        study.from_unconstrained(study.unconstrained_start), study.start, atol=1e-12
    )


@pytest.mark.parametrize(
    ("setting", "mass"),
    [
        ({"prior": "normal", "mean": 1, "sd": 3}, 1),
        ({"prior": "normal", "mean": 1, "sd": 3, "upper": 2}, stats.norm.cdf(1 / 3)),
        ({"prior": "lognormal", "median": 2, "sigma": 1, "lower": 2, "start": 2}, 0.5),
        ({"prior": "beta", "alpha": 2, "beta": 3}, 1),
        ({"start": -1, "lower": -1, "upper": 4}, 5),
        ({"start": 2, "lower": 1, "upper": 10}, np.log(10)),  # flat in the logarithm
    ],
)
def test_the_unconstrained_density_is_finite_and_holds_the_priors_mass(setting, mass):
    study = prior_only(setting)
    points = np.linspace(-60, 60, 4001)
    log_densities = jax.jit(jax.vmap(study.unconstrained_log_density))(points[:, None])
    assert np.isfinite(log_densities).all()
    assert np.isfinite(study.unconstrained_start).all()
    assert integrate.trapezoid(np.exp(log_densities), points) == pytest.approx(mass, rel=1e-8)


@pytest.mark.parametrize(
    ("setting", "uncut", "lower", "upper"),
    [
        ({"prior": "normal", "mean": 1, "sd": 3, "upper": 2}, stats.norm(1, 3), -np.inf, 2),
        ({"prior": "normal", "mean": 0, "sd": 1, "lower": 9}, stats.norm(), 9, np.inf),
        ({"prior": "gamma", "shape": 0.5, "rate": 2, "upper": 1}, stats.gamma(0.5, 0, 0.5), 0, 1),
        ({"prior": "beta", "alpha": 2, "beta": 3}, stats.beta(2, 3), 0, 1),
    ],
)
def test_a_site_has_the_truncated_prior(setting, uncut, lower, upper):
    model = handlers.substitute(prior_only(setting).numpyro_model, {"a": 0.5})
    prior = handlers.trace(model).get_trace()["a"]["fn"]
    mass = uncut.sf(lower) - uncut.sf(upper)
    draws = np.asarray(jax.jit(lambda key: prior.sample(key, (4000,)))(jax.random.key(0)))
    assert stats.kstest((uncut.sf(draws) - uncut.sf(upper)) / mass, "uniform").pvalue > 0.001
    outside = lower - 1 if np.isfinite(lower) else upper + 1
    log_prob = jax.jit(prior.log_prob)(np.append(draws, outside))
    np.testing.assert_allclose(log_prob[:-1], uncut.logpdf(draws) - np.log(mass), atol=1e-8)
    assert log_prob[-1] == -np.inf
    assert prior.support(draws).all() and not prior.support(outside)


def test_a_site_without_a_prior_is_flat_on_the_natural_scale():
    model = prior_only({"start": 2, "lower": 1, "upper": 10}).numpyro_model
    log_joint, trace = util.log_density(model, (), {}, {"a": 3.0})
    assert log_joint == 0
    assert trace["a"]["fn"].support(np.array([0.5, 3, 11])).tolist() == [False, True, False]


def test_a_positive_parameter_can_be_fixed_at_zero():
    model = prior_only({"prior": "halfnormal", "sd": 2}, "k").numpyro_model
    log_joint, _ = util.log_density(handlers.condition(model, {"k": 0}), (), {}, {})
    assert log_joint == pytest.approx(stats.halfnorm.logpdf(0, scale=2))


def test_the_numpyro_joint_density_matches_scipy(study):
    model = handlers.condition(study.numpyro_model, {"k": VALUES["k"]})
    log_joint, trace = util.log_density(model, (), {}, {"a": VALUES["a"], "b": VALUES["b"]})
    expected = exact_likelihood(**VALUES) + exact_prior(**VALUES) - stats.norm.logcdf(0.5)
    assert log_joint == pytest.approx(expected, abs=1e-6)
    assert list(trace) == ["a", "b", "k", *(f"log_likelihood.{name}" for name in "uvws")]


class TestLinearRegression:
    """With normal priors and noise, the posterior of a line's two coefficients is normal."""

    times = np.array([0.0, 1.0, 2.0, 3.0])
    values = np.array([0.9, 1.4, 2.2, 2.4])
    design = np.stack([np.ones(4), times], axis=1)
    covariance = np.linalg.inv(design.T @ design / 0.5**2 + np.eye(2))
    mean = covariance @ design.T @ values / 0.5**2

    @pytest.fixture(scope="class")
    @classmethod
    def study(cls):
        prior = {"prior": "normal", "mean": 0, "sd": 1}
        data = [series("x", cls.times, cls.values, "x", sd=0.5)]
        return debjax.Study(Line(), parameters={"a": prior, "b": prior}, series=data)

    def test_nuts(self, study):
        start = init_to_value(values=study.to_dict(study.start))
        kernel = NUTS(study.numpyro_model, init_strategy=start, dense_mass=True)
        mcmc = MCMC(kernel, num_warmup=300, num_samples=3000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        draws = study.to_vector(mcmc.get_samples())
        np.testing.assert_allclose(draws.mean(axis=0), self.mean, atol=0.04)
        np.testing.assert_allclose(np.cov(draws.T), self.covariance, rtol=0.15)

    def test_svi(self, study):
        guide = autoguide.AutoDelta(study.numpyro_model)
        svi = SVI(study.numpyro_model, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
        found = guide.median(svi.run(jax.random.key(0), 600, progress_bar=False).params)
        np.testing.assert_allclose(study.to_vector(found), self.mean, atol=1e-4)

    def test_the_prior_predictive(self, study):
        prior = Predictive(study.numpyro_model, num_samples=2000, return_sites=study.names)
        draws = study.to_vector(prior(jax.random.key(0)))
        np.testing.assert_allclose(jnp.cov(draws.T), np.eye(2), atol=0.12)


CELLS = pd.DataFrame({"t": [2, 4, 2, 4], "y": [19.0, 27.0, 18.0, 25.0], "jar": [*"AABB"]})
YIELD = {"prior": "lognormal", "median": 0.4, "sigma": 0.5}


@pytest.mark.parametrize(
    ("pooling", "keys", "process_noise"),
    [
        ({"pooling": "partial"}, {"time": "t", "group": "jar"}, None),
        ({}, {"time": "t"}, {"x1": 0.1}),
        ({}, {"conditions": {"x_r": "y"}}, None),
    ],
    ids=["groups", "process noise", "steady states"],
)
def test_the_parts_add_up_for_other_kinds_of_data(pooling, keys, process_noise):
    study = debjax.Study(
        {"name": "monod", "levels": 1},
        parameters={"y_m1": YIELD | pooling},
        series=[{"data": CELLS, "value": "y", "observes": "x1", "sd": 2, **keys}],
        process_noise=process_noise,
    )
    terms = np.concatenate(list(study.log_likelihood_by_point(study.start).values()))
    assert terms.shape == (4,)
    assert np.isfinite(terms).all()
    total = terms.sum() + study.log_prior(study.start)
    assert total == pytest.approx(float(study.log_density(study.start)))
