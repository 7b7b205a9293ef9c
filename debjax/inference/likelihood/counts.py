"""Whole numbers: individuals in a sampled volume, or successes in some trials."""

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

# A mean or a chance of exactly 0 stands at this, so that a search can still leave it.
_TINY = 1e-300


@dataclasses.dataclass(frozen=True)
class CountDistribution(abc.ABC):
    """The law of a count, whose mean is the prediction times the `size` of the sample."""

    relative: ClassVar[bool] = False
    dispersed: ClassVar[bool] = False
    """Whether it has an `sd`."""

    @abc.abstractmethod
    def log_mass(self, count: Any, predicted: Array, size: Any, sd: Array) -> Array:
        """The log probability of a count."""

    @abc.abstractmethod
    def law(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        """As a frozen distribution of SciPy's."""

    def quantile(self, share: np.ndarray, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        """The count that this `share` of samples would not exceed."""
        return self.law(predicted, size, sd).ppf(share)

    def root_information(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> tuple[Any, Any]:
        """As that of a `Noise`. That on `sd` is from the first two moments."""
        variance, wider = (self.law(predicted, size, k * sd).var() for k in (1, 1.001))
        return size / np.sqrt(variance), np.log(wider / variance) / (0.001 * np.sqrt(2) * sd)

    def residual(self, observed: Any, predicted: Any) -> Any:
        """The plain miss."""
        return observed - predicted


class Poisson(CountDistribution):
    """Individuals that are spread at random."""

    def log_mass(self, count: Any, predicted: Array, size: Any, sd: Array) -> Array:
        mean = _above_zero(predicted * size)
        return count * jnp.log(mean) - mean - gammaln(count + 1)

    def law(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        return scipy.stats.poisson(np.clip(predicted * size, _TINY, 1e15))


class NegativeBinomial(CountDistribution):
    """The same, in samples whose own density varies by the share `sd`."""

    dispersed = True

    def log_mass(self, count: Any, predicted: Array, size: Any, sd: Array) -> Array:
        shape, odds = sd**-2, _above_zero(predicted * size) * sd**2
        ways = -betaln(count + 1, shape) - jnp.log(count + shape)
        return ways + count * jnp.log(odds) - (count + shape) * jnp.log1p(odds)

    def law(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        mean = np.clip(predicted * size, 1e-12, 1e15)
        shape = np.minimum(sd**-2.0, 1e8 * mean)  # beyond that, its chance would round to 1
        return scipy.stats.nbinom(shape, shape / (shape + mean))


class Binomial(CountDistribution):
    """Independent trials. The prediction is the chance of each."""

    def log_mass(self, count: Any, predicted: Array, size: Any, sd: Array) -> Array:
        ways = -betaln(count + 1, size - count + 1) - jnp.log(size + 1)
        logs = jnp.log(_above_zero(predicted)), jnp.log(_above_zero(1 - predicted))
        return ways + count * logs[0] + (size - count) * logs[1]

    def law(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        return scipy.stats.binom(np.rint(size), np.clip(predicted, 1e-200, 1 - 1e-16))


class BetaBinomial(CountDistribution):
    """Sets of trials whose own chance `p` varies by `sd sqrt(p (1 - p) / (1 + sd^2))`."""

    dispersed = True

    def log_mass(self, count: Any, predicted: Array, size: Any, sd: Array) -> Array:
        a, b = (_above_zero(chance) / sd**2 for chance in (predicted, 1 - predicted))
        ways = -betaln(count + 1, size - count + 1) - jnp.log(size + 1)
        return ways + betaln(count + a, size - count + b) - betaln(a, b)

    def law(self, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        chance, weight = np.clip(predicted, 1e-12, 1 - 1e-12), np.maximum(sd, 1e-4) ** -2.0
        return scipy.stats.betabinom(np.rint(size), chance * weight, (1 - chance) * weight)

    def quantile(self, share: np.ndarray, predicted: np.ndarray, size: Any, sd: np.ndarray) -> Any:
        """From the beta law of the same two moments, since SciPy's search takes minutes."""
        weight = size * (1 + sd**2) / (1 + size * sd**2) - 1 + 1e-3
        chance = np.clip(predicted, 1e-9, 1 - 1e-9)
        return np.rint(size * scipy.stats.beta.ppf(share, chance * weight, (1 - chance) * weight))


class CountObservation(Observation):
    """The `values` are the counts over the `sizes` of their samples, as the prediction is."""

    noise: CountDistribution = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    sizes: Points

    def log_density(self, predicted: Array, sd: Array) -> Float[Array, " moments"]:
        return self.noise.log_mass(jnp.rint(self.values * self.sizes), predicted, self.sizes, sd)

    def standardised(self, predicted: Points, sd: Points) -> Points:
        """The normal quantile of a point within the count's own step of probability."""
        law, counts = self.noise.law(predicted, self.sizes, sd), np.rint(self.values * self.sizes)
        within, mass = shares(counts), law.pmf(counts)
        below, above = law.cdf(counts - 1) + within * mass, law.sf(counts) + (1 - within) * mass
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
        sound = np.isfinite(predicted) & (sd > 0)
        law = self.noise.law(np.where(sound, predicted, 0.5), self.sizes, np.where(sound, sd, 1.0))
        return np.where(sound, law.rvs(predicted.shape, rng) / self.sizes, np.nan)


def _above_zero(value: Array) -> Array:
    """Round-off below 0 is forgiven, and anything more is left to give NaN."""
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
"""Each law of counts that has no `sd`, and its form that has one."""
