"""How the counts in a histogram's bins scatter, given their total."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import betaln, gammaln, xlogy
from jaxtyping import Array


@dataclasses.dataclass(frozen=True)
class MultinomialNoise:
    """Multinomial counts, or if `dispersed` Dirichlet-multinomial with the concentration 1/sd².

    In every method, arrays have an element for each bin, and `total` is that of its histogram.
    """

    dispersed: bool

    def bin_terms(self, counts: Any, share: Array, sd: Array) -> Array:
        """Return each bin's term of the log probability, given its predicted `share`."""
        if not self.dispersed:
            return xlogy(counts, share) - gammaln(counts + 1)
        at_least_one = jnp.maximum(counts, 1.0)
        return jnp.where(
            counts > 0, -jnp.log(at_least_one) - betaln(share / sd**2, at_least_one), 0.0
        )

    def total_term(self, total: Any, sd: Array) -> Array:
        """Return the term of a histogram's log probability that depends on its total alone."""
        if not self.dispersed:
            return gammaln(total + 1)
        return jnp.where(sd > 0, jnp.log(total) + betaln(1 / sd**2, total), jnp.nan)

    def inflation(self, total: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Return the variance of a count as a multiple of the multinomial variance."""
        return (1 + total * sd**2) / (1 + sd**2) if self.dispersed else np.ones_like(total)

    def standardised(
        self, counts: np.ndarray, total: np.ndarray, predicted: np.ndarray, sd: np.ndarray
    ) -> np.ndarray:
        """Return Dunn and Smyth's quantile residuals, which are normal even for small counts."""
        share = np.clip(predicted / total, 1e-300, 1.0)
        ends = np.stack([counts - 1, counts])
        cdf = scipy.stats.binom.cdf(ends, total, share)
        # A negative binomial of the same mean and variance stands in for the beta-binomial.
        success = 1 / np.maximum(self.inflation(total, sd) * (1 - share), 1 + 1e-9)
        dispersed_cdf = scipy.stats.nbinom.cdf(
            ends, share * total * success / (1 - success), success
        )
        cdf = np.where(success < 0.999, dispersed_cdf, cdf)
        uniform = np.random.default_rng(0).uniform(size=len(counts))
        return scipy.stats.norm.ppf(np.clip(cdf[0] + uniform * (cdf[1] - cdf[0]), 1e-15, 1 - 1e-15))

    def root_information(
        self, total: np.ndarray, predicted: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the square roots of the Fisher information on each bin's prediction and on `sd`.

        With overdispersion they are approximated from the first two moments.
        """
        inflation = self.inflation(total, sd)
        slope = 2 * sd * (total / (1 + total * sd**2) - 1 / (1 + sd**2))  # of log(inflation)
        occupancy = predicted / (predicted + inflation)
        on_prediction = 1 / np.sqrt(inflation * np.maximum(predicted, 1e-300))
        return on_prediction, self.dispersed * slope * np.sqrt(occupancy / 2)

    def draw(
        self, rng: np.random.Generator, total: int, predicted: np.ndarray, sd: np.ndarray
    ) -> np.ndarray:
        """Draw one histogram for each row of `predicted`. A prediction of NaN gives NaN."""
        weights = np.nan_to_num(predicted / total, posinf=1.0)
        if self.dispersed:
            # This works in logarithms, since a gamma variate of a tiny shape underflows.
            shape = np.clip(weights / np.nan_to_num(sd, nan=1.0) ** 2, 1e-200, 1e200)
            logs = np.log(rng.gamma(shape + 1)) - rng.exponential(size=shape.shape) / shape
            weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
        weights = weights + 1e-300
        counts = rng.multinomial(total, weights / weights.sum(axis=-1, keepdims=True))
        return np.where(np.isnan(predicted), np.nan, counts)


HISTOGRAM_DISTRIBUTIONS: Mapping[str, MultinomialNoise] = {
    "multinomial": MultinomialNoise(dispersed=False),
    "dirichlet-multinomial": MultinomialNoise(dispersed=True),
}
