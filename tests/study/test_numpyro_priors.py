"""Priors that are numpyro distributions, against SciPy."""

import tomllib

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from debjax import InputError, Study
from debjax.study.snapshot import STUDY_FILE, snapshot
from debjax.study.study import compiled_of
from tests.study.test_arrays import Patches, free_parameters, series

SHARES = np.array([0.001, 0.16, 0.5, 0.84, 0.999])


class Rayleigh(dist.Distribution):
    """A user's own distribution, which has nothing but a density."""

    support = dist.constraints.positive

    def log_prob(self, value):
        return jnp.log(value) - value**2 / 2


def study_with(prior):
    return Study(Patches(), parameters={"r": "k", "k": prior})


def stored(study):
    return tomllib.loads(snapshot(compiled_of(study))[STUDY_FILE].decode())["parameters"]


@pytest.mark.parametrize(
    ("make", "reference"),
    [
        (lambda: dist.Weibull(1.5, 0.5), stats.weibull_min(0.5, scale=1.5)),
        (lambda: dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
        (lambda: dist.Logistic(1000.0, 1e-3), stats.logistic(1000, 1e-3)),
        (lambda: dist.TruncatedNormal(1.0, 2.0, low=0.0, high=3.0), stats.truncnorm(-0.5, 1, 1, 2)),
        (
            lambda: dist.TransformedDistribution(
                dist.Logistic(0.0, 0.25), dist.transforms.ExpTransform()
            ),
            stats.fisk(4),
        ),
    ],
)
def test_a_distribution_has_scipys_density_and_quantiles_and_is_stored_exactly(make, reference):
    study = study_with(make())
    free = free_parameters(study)
    (k,) = free
    found = reference.cdf(k.prior.quantile(SHARES, k.lower, k.upper))
    np.testing.assert_allclose(found, SHARES, atol=2e-4)
    cut = k.prior.quantile(SHARES, *reference.ppf([0.6, 0.9]))
    np.testing.assert_allclose(reference.cdf(cut), 0.6 + 0.3 * SHARES, atol=2e-4)
    expected = reference.logpdf(k.start) + (np.log(k.start) if k.logged else 0)
    assert eqx.filter_jit(free.log_prior)(free.start)[0] == pytest.approx(expected, rel=1e-8)
    assert free_parameters(study_with(stored(study)["k"])) == free


def test_a_distribution_that_equals_a_built_in_prior_is_stored_as_it():
    study = study_with({"prior": dist.StudentT(3.0, 1.0, 2.0), "lower": 0})
    expected = {"prior": "student-t", "degrees_of_freedom": 3, "median": 1, "scale": 2, "lower": 0}
    assert stored(study)["k"] == expected


def test_batches_serve_arrays_and_any_estimate_takes_a_distribution():
    scales = np.array([1.0, 2.0, 3.0])
    study = Study(
        Patches(),
        parameters={"r": {"prior": dist.Weibull(scales, 2.0), "start": 0.5}},
        initial={"N": dist.LogNormal(np.log(scales), 0.5)},
        series=[series("N[0]", sd=dist.HalfCauchy(2.0))],
    )
    free = free_parameters(study)
    x = np.linspace(0.4, 1.6, 7)
    expected = [
        *stats.weibull_min.logpdf(x[:3], 2, scale=scales),
        *stats.lognorm.logpdf(x[3:6], 0.5, scale=scales),
        stats.halfcauchy.logpdf(x[6], scale=2),
    ]
    np.testing.assert_allclose(eqx.filter_jit(free.log_prior)(np.log(x)), expected + np.log(x))
    again = Study(Patches(), parameters=stored(study))
    assert free_parameters(again).members == free.members[:3]


def test_a_users_own_distribution_works_and_its_stored_study_says_what_is_lost():
    study = study_with(Rayleigh())
    assert np.exp(study.start[0]) == pytest.approx(stats.rayleigh.median(), rel=1e-4)
    with pytest.raises(InputError, match="Rayleigh, was defined in Python"):
        study_with(stored(study)["k"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Poisson(2.0), "discrete"),
        (lambda: dist.Dirichlet(np.ones(3)), "multivariate"),
        (lambda: dist.ImproperUniform(dist.constraints.positive, (), ()), "does not integrate"),
        (lambda: {"prior": {"numpyro": "eval"}}, "no numpyro distribution"),
        (lambda: dist.Weibull(np.ones(2), 2.0), "shape"),
    ],
)
def test_other_distributions_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        study_with(make())
