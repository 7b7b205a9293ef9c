"""How the Kalman filter takes in one measurement: a normal value, a limit, or a count.

The forecast of what is measured is normal on some scale. Given the measurement it may no longer
be, and it is then replaced by the normal with the same mean and variance.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from debjax.inference.likelihood.censored_and_correlated import Censored
from debjax.inference.likelihood.counts import (
    BetaBinomial,
    Binomial,
    CountObservation,
    NegativeBinomial,
)
from debjax.inference.likelihood.observation import Observation, Points

RAREST = 1e-60
"""A rarer state counts as absent, so that third derivatives of its reciprocal do not overflow."""
# A probability is kept this far from 0 and 1, and a forecast's variance this far from 0.
_EDGE = 1e-12
# A forecast of a count varies by at least this share, which keeps its distribution regular.
_LEAST_SPREAD = 1e-4
# Gauss-Hermite quadrature for a standard normal, and the steps of Newton's method that centre it.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_NEWTON_STEPS = 5
_LONGEST_STEP = 2.0


class Measured(NamedTuple):
    """Measurements as the filter needs them.

    Attributes:
        value: on the filter's scale, or else a count.
        unit: what its `sd` is a multiple of, or the volume or the trials of a count.
        side: -1 if it was below that value, 1 if above, and otherwise 0.
    """

    value: Float[Array, "*shape"]
    unit: Float[Array, "*shape"]
    side: Float[Array, "*shape"]


class Correction(NamedTuple):
    """What a measurement says of its forecast.

    Attributes:
        pull: the derivative of its log probability by the forecast's mean.
        information: minus the second derivative.
        log_mass: for a count, that log probability itself, and otherwise 0.
    """

    pull: Float[Array, "*shape"]
    information: Float[Array, "*shape"]
    log_mass: Float[Array, "*shape"]


class FilteredCounts(CountObservation):
    """A series of counts whose predictions are forecasts, and whose `sd` includes their doubt.

    Its residuals, information and simulated values take a count as negative binomial or
    beta-binomial about its forecast. The likelihood does not: the filter integrates that itself.
    """

    @property
    def _forecast(self) -> CountObservation:
        wider = BetaBinomial() if _has_trials(self) else NegativeBinomial()
        return self.recast(CountObservation, wider)

    def log_density(self, predicted: Array, sd: Array) -> Float[Array, " moments"]:
        return self._forecast.log_density(predicted, sd)

    def standardised(self, predicted: Points, sd: Points) -> Points:
        return self._forecast.standardised(predicted, sd)

    def root_information(self, predicted: Points, sd: Points) -> tuple[Points, Points]:
        return self._forecast.root_information(predicted, sd)

    def draw(self, rng: np.random.Generator, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self._forecast.draw(rng, predicted, sd)


def readings(series: Observation) -> Measured:
    """Give all the measurements of a series."""
    ones = jnp.ones(len(series.values))
    if isinstance(series, CountObservation):
        return Measured(jnp.rint(series.values * series.sizes), ones * series.sizes, 0 * ones)
    sides = ones * (series.sides if isinstance(series, Censored) else 0)
    return Measured(on_filter_scale(series, series.values), ones * series.unit_of_sd(), sides)


def on_filter_scale(series: Observation, values: Any) -> Array:
    """Take the logarithm of relative values and of densities, and the logit of probabilities."""
    if _has_trials(series):
        shares = jnp.clip(values, _EDGE, 1 - _EDGE)
        return jnp.log(shares) - jnp.log1p(-shares)
    if series.noise.relative or isinstance(series, CountObservation):
        return jnp.log(jnp.maximum(values, RAREST))
    return jnp.asarray(values)


def update(
    series: Observation, seen: Measured, mean: Array, variance: Array, sd: Array
) -> Correction:
    """Compare one measurement with a forecast, which has this `mean` and `variance`."""
    if isinstance(series, CountObservation):
        return _count_update(series, seen, mean, jnp.maximum(variance, _EDGE), sd)
    whole, miss = variance + (sd * seen.unit) ** 2, seen.value - mean
    pull, information = miss / whole, 1 / whole
    if isinstance(series, Censored):  # by the moments of a truncated normal
        beyond = -seen.side * miss / jnp.sqrt(whole)
        hazard = jnp.exp(-(beyond**2) / 2 - log_ndtr(beyond)) / math.sqrt(2 * math.pi)
        pull = jnp.where(seen.side == 0, pull, seen.side * hazard / jnp.sqrt(whole))
        information *= jnp.where(seen.side == 0, 1.0, jnp.clip(hazard * (hazard + beyond), 0, 1))
    return Correction(pull, information, jnp.zeros_like(pull))


def forecast(series: Observation, mean: Array, variance: Array, sd: Array) -> tuple[Array, Array]:
    """Turn the forecasts on the filter's scale into the series' own predictions and `sd`."""
    if not isinstance(series, CountObservation):
        whole = jnp.sqrt(variance / series.unit_of_sd() ** 2 + sd**2)
        return jnp.exp(mean) if series.noise.relative else mean, whole
    own, variance = _dispersion(series, sd), jnp.maximum(variance, _EDGE)
    if _has_trials(series):  # the beta with the same two moments
        shares = _share(mean[:, None] + jnp.sqrt(variance)[:, None] * _NODES)
        centre = shares @ _WEIGHTS
        between = (shares - centre[:, None]) ** 2 @ _WEIGHTS / (centre * (1 - centre))
        dispersion = (own + between) / jnp.maximum(1 - between, _EDGE)
    else:  # the gamma whose logarithm has nearly the same two moments
        dispersion = jnp.sqrt((1 + own) ** 2 + 2 * variance) - 1
        centre = jnp.exp(mean + (dispersion - own) / 2)
    return centre, jnp.sqrt(dispersion + _LEAST_SPREAD**2)


def _count_update(
    series: CountObservation, seen: Measured, mean: Array, variance: Array, sd: Array
) -> Correction:
    """Integrate over the forecast, by quadrature about the peak that it has given the count."""
    peak, curvature = _peak(series, seen, mean, variance, _dispersion(series, sd))
    # All distances are in standard deviations of the forecast, which may be all but 0.
    width = (1 + variance * curvature) ** -0.5
    offsets = peak / jnp.sqrt(variance) + width * _NODES
    nodes = mean + jnp.sqrt(variance) * offsets
    predicted = _share(nodes) if _has_trials(series) else jnp.exp(nodes)
    log_terms = series.noise.log_mass(seen.value, predicted, seen.unit, sd)
    log_terms += (_NODES**2 - offsets**2) / 2 + np.log(_WEIGHTS)
    weights = jnp.exp(log_terms - (top := log_terms.max()))
    total = weights.sum()
    moved = (weights * offsets).sum() / total
    left = (weights * (offsets - moved) ** 2).sum() / total
    return Correction(
        moved / jnp.sqrt(variance), (1 - left) / variance, top + jnp.log(total * width)
    )


def _peak(
    series: CountObservation, seen: Measured, mean: Array, variance: Array, dispersion: Any
) -> tuple[Array, Array]:
    """Find how far from the forecast's mean that peak is, and the count's curvature there."""
    count, size = seen.value, seen.unit

    def slope_and_curvature(place: Array) -> tuple[Array, Array]:
        if _has_trials(series):
            share, excess = _share(place), (1 + size * dispersion) / (1 + dispersion)
            return (count - size * share) / excess, size * share * (1 - share) / excess
        excess = 1 + dispersion * (expected := size * jnp.exp(place))
        return (count - expected) / excess, expected * (1 + dispersion * count) / excess**2

    alone = jnp.log((count + 0.5) / (size - count + 0.5 if _has_trials(series) else size))
    curvature = slope_and_curvature(alone)[1]
    shift = (alone - mean) * variance * curvature / (1 + variance * curvature)
    for _ in range(_NEWTON_STEPS):
        slope, curvature = slope_and_curvature(mean + shift)
        step = (variance * slope - shift) / (1 + variance * curvature)
        shift += jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
    return shift, curvature


def _has_trials(series: Observation) -> bool:
    return isinstance(series.noise, Binomial | BetaBinomial)


def _dispersion(series: CountObservation, sd: Array) -> Any:
    return sd**2 if series.noise.dispersed else 0.0


def _share(logit: Array) -> Array:
    return jnp.clip(1 / (1 + jnp.exp(-jnp.clip(logit, -40, 40))), _EDGE, 1 - _EDGE)
