"""Likelihoods of counts: of individuals in a sampled volume, or of successes in some trials."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import betaln, gammaln
from jaxtyping import Array, Float

from debjax.inference.likelihood.censored_and_correlated import shares
from debjax.inference.likelihood.observation import Observation, Points

# A mean or a probability of exactly 0 is raised to this, so that a search can still leave it.
_TINY = 1e-300


@dataclasses.dataclass(frozen=True)
class CountDistribution(abc.ABC):
    """The distribution of a count, whose mean is the prediction times the sample's `size`."""

    relative: ClassVar[bool] = False
    dispersed: ClassVar[bool] = False
    """Whether the distribution is overdispersed, and so has a parameter `sd`."""

    @abc.abstractmethod
    def log_mass(self, count: Any, predicted: Array, size: Any, sd: Array) -> Array:
        """Return the log probability of a count."""

    @abc.abstractmethod
    def law(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        """Return the distribution of the count as a frozen SciPy distribution."""

    def quantile(self, share: np.ndarray, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        """Return the count that this `share` of samples would not exceed."""
        return self.law(predicted, size, sd).ppf(share)

    def root_information(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> tuple[Any, Any]:
        """Return the square roots of the Fisher information on the prediction and on `sd`.

        The information on `sd` is approximated from the first two moments.
        """
        variance, wider = (self.law(predicted, size, k * sd).var() for k in (1, 1.001))
        return size / np.sqrt(variance), np.log(wider / variance) / (0.001 * np.sqrt(2) * sd)

    def residual(self, observed: Any, predicted: Any) -> Any:
        """Return the observed value less the predicted one."""
        return observed - predicted


class Poisson(CountDistribution):
    """Counts of individuals that are spread at random."""

    def log_mass(self, count: Any, predicted: Array, size: Any, sd: Array) -> Array:
        mean = _above_zero(predicted * size)
        return count * jnp.log(mean) - mean - gammaln(count + 1)

    def law(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        return scipy.stats.poisson(np.clip(predicted * size, _TINY, 1e15))


class NegativeBinomial(CountDistribution):
    """Counts in samples whose density varies, with the coefficient of variation `sd`."""

    dispersed = True

    def log_mass(self, count: Any, predicted: Array, size: Any, sd: Array) -> Array:
        shape = sd**-2
        odds = _above_zero(predicted * size) * sd**2
        log_coefficient = -betaln(count + 1, shape) - jnp.log(count + shape)
        return log_coefficient + count * jnp.log(odds) - (count + shape) * jnp.log1p(odds)

    def law(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        mean = np.clip(predicted * size, 1e-12, 1e15)
        shape = np.minimum(sd**-2.0, 1e8 * mean)  # beyond that, its probability would round to 1
        return scipy.stats.nbinom(shape, shape / (shape + mean))


class Binomial(CountDistribution):
    """Successes in independent trials. The prediction is the probability of success."""

    def log_mass(self, count: Any, predicted: Array, size: Any, sd: Array) -> Array:
        log_coefficient = -betaln(count + 1, size - count + 1) - jnp.log(size + 1)
        log_success = jnp.log(_above_zero(predicted))
        log_failure = jnp.log(_above_zero(1 - predicted))
        return log_coefficient + count * log_success + (size - count) * log_failure

    def law(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        return scipy.stats.binom(np.rint(size), np.clip(predicted, 1e-200, 1 - 1e-16))


class BetaBinomial(CountDistribution):
    """Successes in sets of trials whose probability of success varies from set to set.

    That probability has the predicted mean `p`, and the sd `sd sqrt(p (1 - p) / (1 + sd^2))`.
    """

    dispersed = True

    def log_mass(self, count: Any, predicted: Array, size: Any, sd: Array) -> Array:
        a, b = (_above_zero(p) / sd**2 for p in (predicted, 1 - predicted))
        log_coefficient = -betaln(count + 1, size - count + 1) - jnp.log(size + 1)
        return log_coefficient + betaln(count + a, size - count + b) - betaln(a, b)

    def law(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        p = np.clip(predicted, 1e-12, 1 - 1e-12)
        concentration = np.maximum(sd, 1e-4) ** -2.0
        return scipy.stats.betabinom(np.rint(size), p * concentration, (1 - p) * concentration)

    def quantile(self, share: np.ndarray, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        """Approximate a quantile by a beta of the same two moments, since SciPy takes minutes."""
        concentration = size * (1 + sd**2) / (1 + size * sd**2) - 1 + 1e-3
        p = np.clip(predicted, 1e-9, 1 - 1e-9)
        return np.rint(
            size * scipy.stats.beta.ppf(share, p * concentration, (1 - p) * concentration)
        )


class CountObservation(Observation):
    """A series of counts. Its `values` and predictions are counts over their samples' `sizes`."""

    noise: CountDistribution = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    sizes: Points

    def recast[C: CountObservation](self, kind: type[C], noise: CountDistribution) -> C:
        """Copy the series as one of another `kind`, with this `noise`."""
        fields: Any = {one.name: getattr(self, one.name) for one in dataclasses.fields(self)}
        return kind(**fields | {"noise": noise})

    def log_density(self, predicted: Array, sd: Array) -> Float[Array, " moments"]:
        return self.noise.log_mass(jnp.rint(self.values * self.sizes), predicted, self.sizes, sd)

    def standardised(self, predicted: Points, sd: Points) -> Points:
        """Return quantile residuals, from a point within each count's step of probability."""
        law = self.noise.law(predicted, self.sizes, sd)
        counts = np.rint(self.values * self.sizes)
        within = shares(counts)
        mass = law.pmf(counts)
        below = law.cdf(counts - 1) + within * mass
        above = law.sf(counts) + (1 - within) * mass
        scores = np.where(below < above, scipy.stats.norm.ppf(below), scipy.stats.norm.isf(above))
        return np.clip(scores, -40, 40)

    def root_information(self, predicted: Points, sd: Points) -> tuple[Points, Points]:
        return self.noise.root_information(predicted, self.sizes, sd)

    def new_root_information(self, predicted: np.ndarray, sd: np.ndarray) -> tuple[Any, Any]:
        return self.noise.root_information(predicted, self._usual_size, sd)

    @property
    def _usual_size(self) -> float:
        return float(np.quantile(self.sizes, 0.5, method="lower"))

    def quantile(self, share: np.ndarray, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.noise.quantile(share, predicted, self._usual_size, sd) / self._usual_size

    def draw(self, rng: np.random.Generator, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        valid = np.isfinite(predicted) & (sd > 0)
        law = self.noise.law(np.where(valid, predicted, 0.5), self.sizes, np.where(valid, sd, 1.0))
        return np.where(valid, law.rvs(predicted.shape, rng) / self.sizes, np.nan)


def _above_zero(value: Array) -> Array:
    """Raise 0, and round-off below it, to a tiny number. Anything lower is left to give NaN."""
    return jnp.where((value > -1e-12) & (value < _TINY), _TINY, value)


COUNT_DISTRIBUTIONS: Mapping[str, CountDistribution] = {
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "beta-binomial": BetaBinomial(),
}
DISPERSED_FORMS = {
    "multinomial": "dirichlet-multinomial",
    "poisson": "negative-binomial",
    "binomial": "beta-binomial",
}
"""The overdispersed form of each distribution of counts that has no `sd`."""
