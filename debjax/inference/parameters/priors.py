"""The prior distributions that a study can name.

Their quantiles come from `scipy.special`, as `scipy.stats` is slow to import and slow to call.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import jax.scipy.stats as jax_stats
import numpy as np
from jaxtyping import Array
from scipy import special


@dataclasses.dataclass(frozen=True)
class PriorFamily:
    """A kind of prior. Each function takes the `settings` in order, after any other argument.

    Attributes:
        settings: the keys that a study gives.
        positive: those of them that must be above 0.
        support: the lowest and highest values.
        log_density: the density at a value, for JAX. The settings may be traced arrays.
        cdf: the probability below a value of the support.
        inverse_cdf: the value that has a given probability below it.
        survival: the probability above a value of the support.
        inverse_survival: the value that has a given probability above it.
        tails: whether the density falls off towards the lower and towards the upper end, so that
            an estimate far out there contradicts the prior.
        peak: where the density is highest, for a family that is often cut in half there.
        heavy_tailed: whether the peak is much narrower than the quantiles suggest.
        kinked: whether the log density is `-|x - median| / scale` plus a constant, or is so
            in the logarithm.
    """

    settings: tuple[str, ...]
    positive: tuple[str, ...]
    support: Callable[..., tuple[float, float]]
    log_density: Callable[..., Array]
    cdf: Callable[..., Any]
    inverse_cdf: Callable[..., Any]
    survival: Callable[..., Any]
    inverse_survival: Callable[..., Any]
    tails: tuple[bool, bool] = (True, True)
    peak: Callable[..., float] | None = None
    heavy_tailed: bool = False
    kinked: bool = False


def _symmetric_family(
    shape_settings: tuple[str, ...],
    log_density: Callable[..., Array],
    cdf: Callable[..., Any],
    inverse_cdf: Callable[..., Any],
    kinked: bool = False,
) -> PriorFamily:
    """Return a heavy-tailed family with a `median` and a `scale`, from its standard member.

    Each function takes its argument and then the `shape_settings`.
    """
    return PriorFamily(
        settings=("median", "scale", *shape_settings),
        positive=("scale", *shape_settings),
        support=lambda *settings: (-math.inf, math.inf),
        log_density=lambda x, median, scale, *shape: (
            log_density((x - median) / scale, *shape) - jnp.log(scale)
        ),
        cdf=lambda x, median, scale, *shape: cdf((x - median) / scale, *shape),
        inverse_cdf=lambda p, median, scale, *shape: median + scale * inverse_cdf(p, *shape),
        survival=lambda x, median, scale, *shape: cdf((median - x) / scale, *shape),
        inverse_survival=lambda p, median, scale, *shape: median - scale * inverse_cdf(p, *shape),
        peak=lambda median, *others: median,
        heavy_tailed=True,
        kinked=kinked,
    )


def laplace_quantile(share: Any) -> Any:
    """Return the quantiles of the Laplace distribution with the median 0 and the scale 1."""
    with np.errstate(divide="ignore"):
        return np.sign(0.5 - share) * np.log(2 * np.minimum(share, 1 - share))


def _laplace_cdf(z: Any) -> Any:
    tail = np.exp(-np.abs(z)) / 2
    return np.where(z < 0, tail, 1 - tail)


def _cauchy_quantile(share: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.sign(share - 0.5) / np.tan(np.pi * np.minimum(share, 1 - share))


def _student_quantile(share: Any, freedom: float) -> Any:
    # SciPy gives plus infinity at a share of 0, so the sign is set here.
    return np.sign(share - 0.5) * np.abs(special.stdtrit(freedom, np.minimum(share, 1 - share)))


def _exponential_quantile(share: Any, rate: float) -> Any:
    return -special.log1p(-share) / rate


LOG_LAPLACE = "log-laplace"

FAMILIES: Mapping[str, PriorFamily] = {
    "lognormal": PriorFamily(
        settings=("median", "sigma"),
        positive=("median", "sigma"),
        support=lambda median, sigma: (0.0, math.inf),
        log_density=lambda x, median, sigma: (
            jax_stats.norm.logpdf(jnp.log(x), jnp.log(median), sigma) - jnp.log(x)
        ),
        cdf=lambda x, median, sigma: special.ndtr(np.log(x / median) / sigma),
        inverse_cdf=lambda p, median, sigma: median * np.exp(sigma * special.ndtri(p)),
        survival=lambda x, median, sigma: special.ndtr(-np.log(x / median) / sigma),
        inverse_survival=lambda p, median, sigma: median * np.exp(-sigma * special.ndtri(p)),
    ),
    "normal": PriorFamily(
        settings=("mean", "sd"),
        positive=("sd",),
        support=lambda mean, sd: (-math.inf, math.inf),
        log_density=jax_stats.norm.logpdf,
        cdf=lambda x, mean, sd: special.ndtr((x - mean) / sd),
        inverse_cdf=lambda p, mean, sd: mean + sd * special.ndtri(p),
        survival=lambda x, mean, sd: special.ndtr((mean - x) / sd),
        inverse_survival=lambda p, mean, sd: mean - sd * special.ndtri(p),
    ),
    "halfnormal": PriorFamily(
        settings=("sd",),
        positive=("sd",),
        support=lambda sd: (0.0, math.inf),
        log_density=lambda x, sd: jax_stats.norm.logpdf(x, 0, sd) + math.log(2),
        cdf=lambda x, sd: special.erf(x / sd / math.sqrt(2)),
        inverse_cdf=lambda p, sd: sd * math.sqrt(2) * special.erfinv(p),
        survival=lambda x, sd: special.erfc(x / sd / math.sqrt(2)),
        inverse_survival=lambda p, sd: sd * math.sqrt(2) * special.erfcinv(p),
        tails=(False, True),
    ),
    "uniform": PriorFamily(
        settings=("lower", "upper"),
        positive=(),
        support=lambda lower, upper: (lower, upper),
        log_density=lambda x, lower, upper: jnp.zeros_like(x) - jnp.log(upper - lower),
        cdf=lambda x, lower, upper: (x - lower) / (upper - lower),
        inverse_cdf=lambda p, lower, upper: lower + p * (upper - lower),
        survival=lambda x, lower, upper: (upper - x) / (upper - lower),
        inverse_survival=lambda p, lower, upper: upper - p * (upper - lower),
        tails=(False, False),
    ),
    "loguniform": PriorFamily(
        settings=("lower", "upper"),
        positive=("lower", "upper"),
        support=lambda lower, upper: (lower, upper),
        log_density=lambda x, lower, upper: -jnp.log(x) - jnp.log(jnp.log(upper / lower)),
        cdf=lambda x, lower, upper: _log_ratio(x, lower) / _log_ratio(upper, lower),
        inverse_cdf=lambda p, lower, upper: np.exp(np.log(lower) + p * _log_ratio(upper, lower)),
        survival=lambda x, lower, upper: _log_ratio(upper, x) / _log_ratio(upper, lower),
        inverse_survival=lambda p, lower, upper: np.exp(
            np.log(upper) - p * _log_ratio(upper, lower)
        ),
        tails=(False, False),
    ),
    "gamma": PriorFamily(
        settings=("shape", "rate"),
        positive=("shape", "rate"),
        support=lambda shape, rate: (0.0, math.inf),
        log_density=lambda x, shape, rate: jax_stats.gamma.logpdf(x, shape, scale=1 / rate),
        cdf=lambda x, shape, rate: special.gammainc(shape, rate * x),
        inverse_cdf=lambda p, shape, rate: special.gammaincinv(shape, p) / rate,
        survival=lambda x, shape, rate: special.gammaincc(shape, rate * x),
        inverse_survival=lambda p, shape, rate: special.gammainccinv(shape, p) / rate,
    ),
    "beta": PriorFamily(
        settings=("alpha", "beta"),
        positive=("alpha", "beta"),
        support=lambda a, b: (0.0, 1.0),
        log_density=jax_stats.beta.logpdf,
        cdf=lambda x, a, b: special.betainc(a, b, x),
        inverse_cdf=lambda p, a, b: special.betaincinv(a, b, p),
        survival=lambda x, a, b: special.betaincc(a, b, x),
        inverse_survival=lambda p, a, b: special.betainccinv(a, b, p),
    ),
    "exponential": PriorFamily(
        settings=("rate",),
        positive=("rate",),
        support=lambda rate: (0.0, math.inf),
        log_density=lambda x, rate: jnp.log(rate) - rate * x,
        cdf=lambda x, rate: -np.expm1(-rate * x),
        inverse_cdf=_exponential_quantile,
        survival=lambda x, rate: np.exp(-rate * x),
        inverse_survival=lambda p, rate: -special.xlogy(1, p) / rate,
        tails=(False, True),
    ),
    "cauchy": _symmetric_family(
        shape_settings=(),
        log_density=lambda z: -jnp.log1p(z**2) - math.log(math.pi),
        cdf=lambda z: np.arctan2(1, -z) / np.pi,
        inverse_cdf=_cauchy_quantile,
    ),
    "student-t": _symmetric_family(
        shape_settings=("degrees_of_freedom",),
        log_density=jax_stats.t.logpdf,
        cdf=lambda z, freedom: special.stdtr(freedom, z),
        inverse_cdf=_student_quantile,
    ),
    "laplace": _symmetric_family(
        shape_settings=(),
        log_density=lambda z: -jnp.abs(z) - math.log(2),
        cdf=_laplace_cdf,
        inverse_cdf=laplace_quantile,
        kinked=True,
    ),
    LOG_LAPLACE: PriorFamily(
        settings=("median", "scale"),
        positive=("median", "scale"),
        support=lambda median, scale: (0.0, math.inf),
        log_density=lambda x, median, scale: (
            -jnp.abs(jnp.log(x / median)) / scale - jnp.log(2 * scale * x)
        ),
        cdf=lambda x, median, scale: _laplace_cdf(np.log(x / median) / scale),
        inverse_cdf=lambda p, median, scale: median * np.exp(scale * laplace_quantile(p)),
        survival=lambda x, median, scale: _laplace_cdf(-np.log(x / median) / scale),
        inverse_survival=lambda p, median, scale: median * np.exp(-scale * laplace_quantile(p)),
        heavy_tailed=True,
        kinked=True,
    ),
    "rayleigh": PriorFamily(
        settings=("scale",),
        positive=("scale",),
        support=lambda scale: (0.0, math.inf),
        log_density=lambda x, scale: jnp.log(x / scale**2) - (x / scale) ** 2 / 2,
        cdf=lambda x, scale: -np.expm1(-((x / scale) ** 2) / 2),
        inverse_cdf=lambda p, scale: scale * np.sqrt(_exponential_quantile(p, 0.5)),
        survival=lambda x, scale: np.exp(-((x / scale) ** 2) / 2),
        inverse_survival=lambda p, scale: scale * np.sqrt(-2 * special.xlogy(1, p)),
    ),
}


def _log_ratio(a: Any, b: Any) -> Any:
    """Return the logarithm of `a / b`, even where that quotient would overflow."""
    return np.log(a) - np.log(b)


@dataclasses.dataclass(frozen=True)
class Prior:
    """One of the `FAMILIES`, with its settings, on a parameter's natural scale."""

    family: str
    settings: tuple[float, ...]

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and highest values that it allows."""
        return FAMILIES[self.family].support(*self.settings)

    @property
    def median(self) -> float:
        """The median, before any truncation."""
        return float(FAMILIES[self.family].inverse_cdf(0.5, *self.settings))

    def quantile(self, share: Any, lower: float, upper: float) -> Any:
        """Return the quantiles of the prior truncated to `lower` and `upper`."""
        family = FAMILIES[self.family]
        ends = np.clip([lower, upper], *self.support)
        # The upper tail keeps its digits in the survival function.
        forward, inverse = (
            (family.survival, family.inverse_survival)
            if lower > self.median
            else (family.cdf, family.inverse_cdf)
        )
        with np.errstate(divide="ignore"):  # a support may begin at 0, whose logarithm is taken
            first, last = forward(ends, *self.settings)
        return inverse(first + share * (last - first), *self.settings)

    def truncated_log_density(self, value: float, lower: float, upper: float) -> float:
        """Return the log density of a value, once the prior is cut to the bounds and normalised."""
        if not lower <= value <= upper:
            return -math.inf
        family = FAMILIES[self.family]
        share = family.survival if lower > self.median else family.cdf
        with np.errstate(divide="ignore"):
            log_mass = np.log(np.ptp(share(np.clip([lower, upper], *self.support), *self.settings)))
        return float(family.log_density(value, *self.settings) - log_mass)

    @property
    def may_have_heavy_tails(self) -> bool:
        """Whether its peak may be much narrower than its quantiles suggest."""
        return FAMILIES[self.family].heavy_tailed

    def tails(self, lower: float, upper: float) -> tuple[bool, bool]:
        """Return whether the truncated density falls off towards its lower and its upper end."""
        family = FAMILIES[self.family]
        if family.peak is None:
            return family.tails
        peak = family.peak(*self.settings)
        return lower < peak, peak < upper

    def __str__(self) -> str:
        pairs = zip(FAMILIES[self.family].settings, self.settings, strict=True)
        return f"{self.family}({', '.join(f'{key} {value:.4g}' for key, value in pairs)})"
