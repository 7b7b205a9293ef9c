"""Series with errors of their own, values below a detection limit, or autocorrelated residuals."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import log_ndtr, ndtri_exp

from debjax.inference.likelihood.observation import Observation, Points
from debjax.simulation.forcing import Expression


class Weighted(Observation):
    """A series in which each value has its own error, of which `sd` is a multiple."""

    errors: Points

    def unit_of_sd(self) -> Any:
        return self.errors


class Censored(Weighted):
    """A series in which a value marked as `below` is a limit that the measurement was under."""

    below: Bool[np.ndarray, " points"]

    def log_density(self, predicted: Array, sd: Array) -> Float[Array, " moments"]:
        hidden = self.noise.log_share_below(self.values, predicted, sd * self.errors)
        return jnp.where(self.below, hidden, super().log_density(predicted, sd))

    def standardised(self, predicted: Points, sd: Points) -> Points:
        """Return the residuals. A censored value gets one of those that it could have had."""
        scores = super().standardised(predicted, sd)
        return np.where(self.below, ndtri_exp(log_ndtr(scores) + np.log(shares(scores))), scores)

    def least_seen(self) -> float:
        return float(np.median(self.values[self.below]))

    def unexplained(self, predicted: Points) -> float:
        return super().unexplained(
            np.where(self.below & (predicted < self.values), self.values, predicted)
        )

    def root_information(self, predicted: Points, sd: Points) -> tuple[Points, Points]:
        """Return the roots of the information, which fades far below a limit."""
        z = np.clip(super().standardised(predicted, sd), -30, 30)
        hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        share = np.sqrt(hazard * (z + hazard))
        on_prediction, on_sd = super().root_information(predicted, sd)
        return (
            on_prediction * np.where(self.below, share, 1.0),
            on_sd * np.where(self.below, share * np.abs(z) / np.sqrt(2), 1.0),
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
        carried = scale * jnp.append(0.0, jnp.exp(-decays) * residuals[:-1])
        centre = predicted * jnp.exp(carried) if self.noise.relative else predicted + carried
        return centre, sd * jnp.append(1.0, jnp.sqrt(-jnp.expm1(-2 * decays)))


def shares(like: np.ndarray) -> np.ndarray:
    """Return uniform numbers, the same at every call, for randomised quantile residuals."""
    return np.random.default_rng(0).uniform(size=np.shape(like))
