"""The prior distributions that a study can name."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import jax.scipy.stats as jax_stats
import scipy
from jaxtyping import Array


@dataclasses.dataclass(frozen=True)
class Family:
    """A kind of prior. Both functions take the `settings` in order.

    Attributes:
        settings: the keys that a study gives.
        positive: those of them that must be above 0.
        distribution: builds SciPy's distribution, for quantiles.
        log_density: the same density at a value, for JAX.
    """

    settings: tuple[str, ...]
    positive: tuple[str, ...]
    distribution: Callable[..., Any]
    log_density: Callable[..., Array]


FAMILIES: Mapping[str, Family] = {
    "lognormal": Family(
        ("median", "sigma"),
        ("median", "sigma"),
        lambda median, sigma: scipy.stats.lognorm(sigma, scale=median),
        lambda x, median, sigma: (
            jax_stats.norm.logpdf(jnp.log(x), math.log(median), sigma) - jnp.log(x)
        ),
    ),
    "normal": Family(
        ("mean", "sd"), ("sd",), lambda mean, sd: scipy.stats.norm(mean, sd), jax_stats.norm.logpdf
    ),
    "halfnormal": Family(
        ("sd",),
        ("sd",),
        lambda sd: scipy.stats.halfnorm(scale=sd),
        lambda x, sd: jax_stats.norm.logpdf(x, 0, sd) + math.log(2),
    ),
    "uniform": Family(
        ("lower", "upper"),
        (),
        lambda lower, upper: scipy.stats.uniform(lower, upper - lower),
        lambda x, lower, upper: jnp.full_like(x, -math.log(upper - lower)),
    ),
    "loguniform": Family(
        ("lower", "upper"),
        ("lower", "upper"),
        lambda lower, upper: scipy.stats.loguniform(lower, upper),
        lambda x, lower, upper: -jnp.log(x) - math.log(math.log(upper / lower)),
    ),
    "gamma": Family(
        ("shape", "rate"),
        ("shape", "rate"),
        lambda shape, rate: scipy.stats.gamma(shape, scale=1 / rate),
        lambda x, shape, rate: jax_stats.gamma.logpdf(x, shape, scale=1 / rate),
    ),
    "beta": Family(
        ("alpha", "beta"),
        ("alpha", "beta"),
        lambda a, b: scipy.stats.beta(a, b),
        jax_stats.beta.logpdf,
    ),
}


@dataclasses.dataclass(frozen=True)
class Prior:
    """One of the `FAMILIES`, with its settings, on a parameter's natural scale."""

    family: str
    settings: tuple[float, ...]

    def distribution(self) -> Any:
        """SciPy's form of it."""
        return FAMILIES[self.family].distribution(*self.settings)

    def log_density(self, value: Array) -> Array:
        """The log density, before any truncation."""
        return FAMILIES[self.family].log_density(value, *self.settings)

    def quantile(self, share: Any, lower: float, upper: float) -> Any:
        """The quantiles of the prior cut to `lower` and `upper`."""
        distribution = self.distribution()
        if (
            lower > distribution.median()
        ):  # the upper tail keeps its digits in the survivor function
            above, below = distribution.sf([lower, upper])
            return distribution.isf(above - share * (above - below))
        below, above = distribution.cdf([lower, upper])
        return distribution.ppf(below + share * (above - below))

    def __str__(self) -> str:
        pairs = zip(FAMILIES[self.family].settings, self.settings, strict=True)
        return f"{self.family}({', '.join(f'{key} {value:.4g}' for key, value in pairs)})"
