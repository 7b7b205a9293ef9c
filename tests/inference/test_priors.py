import jax
import numpy as np
import pytest
from scipy import stats

from debjax.inference.parameters.priors import FAMILIES, Prior

CASES = {
    "lognormal": ((2.0, 0.5), stats.lognorm(0.5, scale=2)),
    "normal": ((1.0, 2.0), stats.norm(1, 2)),
    "halfnormal": ((2.0,), stats.halfnorm(scale=2)),
    "uniform": ((0.5, 3.0), stats.uniform(0.5, 2.5)),
    "loguniform": ((0.5, 3.0), stats.loguniform(0.5, 3)),
    "gamma": ((3.0, 2.0), stats.gamma(3, scale=0.5)),
    "beta": ((2.0, 5.0), stats.beta(2, 5)),
    "exponential": ((2.0,), stats.expon(scale=0.5)),
    "cauchy": ((1.0, 2.0), stats.cauchy(1, 2)),
    "student-t": ((1.0, 2.0, 3.0), stats.t(3, 1, 2)),
    "laplace": ((1.0, 2.0), stats.laplace(1, 2)),
    "log-laplace": ((2.0, 0.5), stats.loglaplace(2, scale=2)),
    "rayleigh": ((2.0,), stats.rayleigh(scale=2)),
}
SHARES = np.array([0, 1e-6, 0.1, 0.5, 0.9, 1 - 1e-6, 1])


@pytest.mark.parametrize("family", FAMILIES)
def test_quantiles_are_those_of_scipy_however_the_prior_is_cut(family):
    settings, reference = CASES[family]
    prior = Prior(family, settings)
    assert prior.support == reference.support()
    assert prior.median == pytest.approx(reference.median(), rel=1e-14)
    whole = prior.quantile(SHARES, -np.inf, np.inf)
    np.testing.assert_allclose(whole, reference.ppf(SHARES), rtol=1e-9)
    for first, last in ((0.1, 0.7), (0.6, 0.99)):
        cut = prior.quantile(SHARES, *reference.ppf([first, last]))
        np.testing.assert_allclose(cut, reference.ppf(first + SHARES * (last - first)), rtol=1e-12)
    far = prior.quantile(SHARES, reference.isf(1e-30), np.inf)
    np.testing.assert_allclose(far, reference.isf(1e-30 * (1 - SHARES)), rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_gives_many_densities_at_once_from_traced_settings(family):
    settings, reference = CASES[family]
    values = reference.ppf([0.1, 0.5, 0.9])
    found = jax.jit(FAMILIES[family].log_density)(values, *(np.full(3, s) for s in settings))
    np.testing.assert_allclose(found, reference.logpdf(values), rtol=1e-12)
