"""Series with errors of their own, values beyond a limit, or autocorrelated residuals."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import log_ndtr, ndtri_exp

from debjax.inference.likelihood.observation import Observation, Points
from debjax.simulation.forcing import Expression

# A prediction that has underflowed must still have a finite logarithm.
_TINY = 1e-300


class Weighted(Observation):
    """A series in which each value has its own error, of which `sd` is a multiple."""

    errors: Points

    def unit_of_sd(self) -> Any:
        return self.errors


class Censored(Weighted):
    """A series in which some values are limits that the measurement was beyond.

    Attributes:
        sides: -1 where the measurement was below its value, 1 where above, and otherwise 0.
    """

    sides: Int[np.ndarray, " points"]

    def log_density(self, predicted: Array, sd: Array) -> Float[Array, " moments"]:
        # The noise is symmetric, so the share above a limit is a share below with the two swapped.
        above = self.sides > 0
        lifted = jnp.maximum(predicted, _TINY) if self.noise.relative else predicted
        hidden = self.noise.log_share_below(
            jnp.where(above, lifted, self.values),
            jnp.where(above, self.values, predicted),
            sd * self.errors,
        )
        return jnp.where(self.sides != 0, hidden, super().log_density(predicted, sd))

    def standardised(self, predicted: Points, sd: Points) -> Points:
        """Return the residuals. A censored value gets one of those that it could have had."""
        scores = super().standardised(predicted, sd)
        drawn = -self.sides * ndtri_exp(log_ndtr(-self.sides * scores) + np.log(shares(scores)))
        return np.where(self.sides != 0, drawn, scores)

    def is_seen(self, predicted: np.ndarray) -> np.ndarray:
        below, above = self.values[self.sides < 0], self.values[self.sides > 0]
        seen = predicted > np.median(below) if len(below) else super().is_seen(predicted)
        return seen & (predicted < np.median(above)) if len(above) else seen

    def unexplained(self, predicted: Points) -> float:
        is_beyond = self.sides * (predicted - self.values) > 0
        return super().unexplained(np.where(is_beyond, self.values, predicted))

    def root_information(self, predicted: Points, sd: Points) -> tuple[Points, Points]:
        """Return the roots of the information, which fades far beyond a limit."""
        z = np.clip(-self.sides * super().standardised(predicted, sd), -30, 30)
        hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        share = np.sqrt(hazard * (z + hazard))
        on_prediction, on_sd = super().root_information(predicted, sd)
        return (
            on_prediction * np.where(self.sides != 0, share, 1.0),
            on_sd * np.where(self.sides != 0, share * np.abs(z) / np.sqrt(2), 1.0),
        )


class Autocorrelated(Weighted):
    """A series whose residuals a time `dt` apart have the correlation `exp(-dt / memory)`."""

    memory: Expression = eqx.field(static=True)
    pointwise: ClassVar[bool] = False

    @property
    def names(self) -> frozenset[str]:
        return super().names | self.memory.names

    def with_noise(self, change: Callable[[Expression], Expression]) -> Self:
        return dataclasses.replace(self, sd=change(self.sd), memory=change(self.memory))

    def given_earlier(self, scope: Mapping[str, Any]) -> tuple[Array, Array]:
        predicted, sd = self.predict(scope)
        scale = sd * self.errors
        decays = jnp.diff(self.times) / jnp.ravel(self.memory(scope))[0]
        residuals = self.noise.residual(self.values, predicted) / scale
        expected, variances = self._forecasts(scope, residuals, decays)
        carried = scale * expected
        centre = predicted * jnp.exp(carried) if self.noise.relative else predicted + carried
        return centre, sd * jnp.sqrt(variances)

    def _forecasts(
        self, scope: Mapping[str, Any], residuals: Array, decays: Array
    ) -> tuple[Array, Array]:
        """Give the mean and the variance of each standardised residual, given those before it."""
        expected = jnp.append(0.0, jnp.exp(-decays) * residuals[:-1])
        return expected, jnp.append(1.0, -jnp.expm1(-2 * decays))


class PartlyAutocorrelated(Autocorrelated):
    """A series in which only a `share` of the errors' variance lingers.

    Replicates have that part in common, and the rest is each measurement's own. The values
    are forecast in the `order` that `taking_order` gives.
    """

    share: Expression = eqx.field(static=True)
    order: Int[np.ndarray, " points"]

    @property
    def names(self) -> frozenset[str]:
        return super().names | self.share.names

    def with_noise(self, change: Callable[[Expression], Expression]) -> Self:
        return dataclasses.replace(super().with_noise(change), share=change(self.share))

    def _forecasts(
        self, scope: Mapping[str, Any], residuals: Array, decays: Array
    ) -> tuple[Array, Array]:
        share = jnp.ravel(self.share(scope))[0]
        share = jnp.where((share >= 0) & (share <= 1), share, jnp.nan)

        def step(known: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
            # This is a Kalman filter of the part that lingers.
            (mean, variance), (residual, decay) = known, row
            whole = variance + (1 - share)
            gain, lost = variance / whole, -jnp.expm1(-2 * decay)
            later = jnp.exp(-decay) * (mean + gain * (residual - mean))
            return (later, (1 - lost) * gain * (1 - share) + lost * share), (mean, whole)

        start = jnp.zeros_like(share), share
        _, found = jax.lax.scan(step, start, (residuals[self.order], jnp.append(decays, 0.0)))
        means, variances = (jnp.zeros_like(one).at[self.order].set(one) for one in found)
        return means, variances


def taking_order(times: Points) -> Int[np.ndarray, " points"]:
    """Give an order for forecasting each value from those before it, which shuffles replicates.

    A series has those sorted by value, and in that order their residuals would have a trend.
    """
    return np.lexsort((shares(times), times))


def shares(like: np.ndarray) -> np.ndarray:
    """Return uniform numbers, the same at every call, for randomised quantile residuals."""
    return np.random.default_rng(0).uniform(size=np.shape(like))
