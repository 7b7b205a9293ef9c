"""The ways in which a model's errors may run together, as covariances of its residuals.

Everything here is in units of the stated noise, so that the plain fit took the identity for the
covariance. `debjax.inference.uncertainty.model_error` weighs these covariances against each other.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

# Longer series are averaged over neighbours, since a covariance costs the cube of its length.
_MOST_IN_SERIES = 120
_MOST_IN_CULTURE = 300
_FEWEST_IN_SERIES = 6
# The correlation times go from this share of the usual gap to this share of the whole run.
_SHORTEST = 0.3
_LONGEST = 0.5
_CORRELATION_TIMES = 4
# The errors of a histogram stay alike over one of these shares of its bins.
_SIZE_RANGES = (0.05, 0.25)


@dataclasses.dataclass(frozen=True)
class SeriesResiduals:
    """A series about its fit, in a linear approximation.

    Attributes:
        culture: series with the same number share one run of the model, and its `parameters`.
        kind: series with the same text measure the same thing.
        times: since the start of the run. Under conditions, they number the cases from 1.
        sizes: where each bin is in its histogram, from 0 to 1. They are 0 for any other series.
        residuals: standard normal, if the noise model is right.
        parameters: the indices of those that bear on it.
        jacobian: the derivatives of the prediction by those, in the unit of the `residuals`.
    """

    culture: int
    kind: str
    times: Float[np.ndarray, " points"]
    sizes: Float[np.ndarray, " points"]
    residuals: Float[np.ndarray, " points"]
    parameters: Int[np.ndarray, " own"]
    jacobian: Float[np.ndarray, "points own"]


@dataclasses.dataclass(frozen=True)
class PooledResiduals(SeriesResiduals):
    """A series in which neighbours have been summed, and divided by the root of their number.

    Attributes:
        counts: how many measurements each point stands for.
        scale: the size of the series' residuals, by which they and the Jacobian have been divided.
        squares_within: the sum of the squares of the residuals about the means of their pools.
    """

    counts: Int[np.ndarray, " points"]
    scale: float
    squares_within: float

    @classmethod
    def of(cls, series: SeriesResiduals, scale: float, together: int) -> Self:
        """Pool a series that is one of so many `together` in its culture, if it is too long."""
        most = min(max(_MOST_IN_CULTURE // together, _FEWEST_IN_SERIES), _MOST_IN_SERIES)
        pools = _pools(series, most)
        counts, residuals = np.bincount(pools), series.residuals / scale

        def sums(values: np.ndarray) -> np.ndarray:
            totals = np.zeros((len(counts), *values.shape[1:]))
            np.add.at(totals, pools, values)
            return totals

        pooled = sums(residuals) / np.sqrt(counts)
        return cls(
            series.culture,
            series.kind,
            sums(series.times) / counts,
            sums(series.sizes) / counts,
            pooled,
            series.parameters,
            sums(series.jacobian / scale) / np.sqrt(counts)[:, None],
            counts,
            scale,
            max(float(residuals @ residuals - pooled @ pooled), 0.0),
        )


def _pools(series: SeriesResiduals, most: int) -> Int[np.ndarray, " points"]:
    """Give each point the number of its pool of neighbours. There are at `most` so many."""
    if len(series.times) <= most:
        return np.arange(len(series.times))
    distinct, order = np.unique(series.times, return_inverse=True)
    along = min(len(distinct), math.isqrt(most) if series.sizes.any() else most)
    across = most // along
    pools = order * along // len(distinct) * across + (series.sizes * across).astype(int)
    return np.unique(pools, return_inverse=True)[1]


class ErrorCovariance(NamedTuple):
    """The covariance of the part of some series' errors that runs together.

    Attributes:
        series: those that it spans, end to end.
        covariance: with a mean of 1 on its diagonal, unless it is all 0.
    """

    series: Sequence[PooledResiduals]
    covariance: Float[np.ndarray, "points points"]


def autocorrelated_errors(
    cultures: Sequence[Sequence[PooledResiduals]],
) -> Iterator[list[ErrorCovariance]]:
    """Yield, for each correlation time, the covariance of each series' autocorrelated errors."""
    has_sizes = any(one.sizes.any() for culture in cultures for one in culture)
    for step, bin_range in itertools.product(
        range(_CORRELATION_TIMES + 1), _SIZE_RANGES[: 1 + has_sizes]
    ):
        patterns = []
        for one in itertools.chain(*cultures):
            across = np.exp(-np.abs(one.sizes - one.sizes[:, None]) / bin_range)
            shared = np.sqrt(np.outer(one.counts, one.counts))
            patterns.append(
                _normalised([one], shared * across * _covariance_in_time(one.times, step))
            )
        yield patterns


def drifting_parameters(
    cultures: Sequence[Sequence[PooledResiduals]],
    covariance: Float[np.ndarray, "parameters parameters"],
) -> Iterator[list[ErrorCovariance]]:
    """Yield, for each correlation time, the covariance of each culture if its parameters drift.

    They drift in proportion to the `covariance` of their estimates. That moves all of a culture's
    series together and mostly in the ways that a fit absorbs, as process noise does. The last
    covariances are those of a random walk.
    """
    alike = []
    for culture in cultures:
        jacobian, own = np.vstack([one.jacobian for one in culture]), culture[0].parameters
        alike.append(jacobian @ covariance[np.ix_(own, own)] @ jacobian.T)
    for step in range(_CORRELATION_TIMES + 1):
        yield [
            _normalised(
                culture,
                moved * _covariance_in_time(np.hstack([one.times for one in culture]), step),
            )
            for culture, moved in zip(cultures, alike, strict=True)
        ]


def _covariance_in_time(times: np.ndarray, step: int) -> Float[np.ndarray, "points points"]:
    """Give the covariance for one of the correlation times, or after the last, a random walk's."""
    if step == _CORRELATION_TIMES:
        return np.minimum(times, times[:, None])
    share = np.geomspace(_SHORTEST / len(np.unique(times)), _LONGEST, _CORRELATION_TIMES)[step]
    return np.exp(-np.abs(times - times[:, None]) / (share * np.ptp(times) or 1.0))


def _normalised(series: Sequence[PooledResiduals], covariance: np.ndarray) -> ErrorCovariance:
    return ErrorCovariance(series, covariance / (np.diag(covariance).mean() or 1.0))
