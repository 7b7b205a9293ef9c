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
_SHORTEST, _LONGEST, _TIMES = 0.3, 0.5, 4
# The errors of a histogram stay alike over one of these shares of its bins.
_SIZE_REACHES = (0.05, 0.25)


@dataclasses.dataclass(frozen=True)
class Misses:
    """A series about its fit, in a linear approximation.

    Attributes:
        culture: series with the same number share one run of the model, and its `places`.
        kind: series with the same text measure the same thing.
        times: since the start of the run. Under conditions, they number the cases from 1.
        sizes: where each bin is in its histogram, from 0 to 1. They are 0 for any other series.
        residuals: standard normal, if the noise model is right.
        places: the parameters that bear on it.
        slopes: the derivatives of the prediction by those, in the unit of the `residuals`.
    """

    culture: int
    kind: str
    times: Float[np.ndarray, " points"]
    sizes: Float[np.ndarray, " points"]
    residuals: Float[np.ndarray, " points"]
    places: Int[np.ndarray, " own"]
    slopes: Float[np.ndarray, "points own"]


@dataclasses.dataclass(frozen=True)
class Pooled(Misses):
    """A series in which neighbours have been summed, and divided by the root of their number.

    Attributes:
        counts: how many measurements each point stands for.
        scale: the size of the series' residuals, by which they and the slopes have been divided.
        squares_within: the sum of the squares of the residuals about the means of their pools.
    """

    counts: Int[np.ndarray, " points"]
    scale: float
    squares_within: float

    @classmethod
    def of(cls, series: Misses, scale: float, together: int) -> Self:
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
            series.places,
            sums(series.slopes / scale) / np.sqrt(counts)[:, None],
            counts,
            scale,
            max(float(residuals @ residuals - pooled @ pooled), 0.0),
        )


def _pools(series: Misses, most: int) -> Int[np.ndarray, " points"]:
    """Give each point the number of its pool of neighbours. There are at `most` so many."""
    if len(series.times) <= most:
        return np.arange(len(series.times))
    distinct, order = np.unique(series.times, return_inverse=True)
    along = min(len(distinct), math.isqrt(most) if series.sizes.any() else most)
    across = most // along
    pools = order * along // len(distinct) * across + (series.sizes * across).astype(int)
    return np.unique(pools, return_inverse=True)[1]


class Pattern(NamedTuple):
    """The covariance of the part of some series' errors that runs together.

    Attributes:
        series: those that it spans, end to end.
        covariance: with a mean of 1 on its diagonal, unless it is all 0.
    """

    series: Sequence[Pooled]
    covariance: Float[np.ndarray, "points points"]


def lingering(cultures: Sequence[Sequence[Pooled]]) -> Iterator[list[Pattern]]:
    """Yield, for each correlation time, the patterns of errors that linger in each series alone."""
    has_sizes = any(one.sizes.any() for culture in cultures for one in culture)
    for step, reach in itertools.product(range(_TIMES + 1), _SIZE_REACHES[: 1 + has_sizes]):
        patterns = []
        for one in itertools.chain(*cultures):
            across = np.exp(-np.abs(one.sizes - one.sizes[:, None]) / reach)
            shared = np.sqrt(np.outer(one.counts, one.counts))
            patterns.append(_pattern([one], shared * across * _in_time(one.times, step)))
        yield patterns


def wandering(
    cultures: Sequence[Sequence[Pooled]], covariance: Float[np.ndarray, "parameters parameters"]
) -> Iterator[list[Pattern]]:
    """Yield, for each correlation time, the patterns of a culture whose parameters wander.

    They wander in proportion to the `covariance` of their estimates. That moves all of a culture's
    series together and mostly in the ways that a fit absorbs, as process noise does. The last
    patterns are those of a random walk.
    """
    alike = []
    for culture in cultures:
        slopes, own = np.vstack([one.slopes for one in culture]), culture[0].places
        alike.append(slopes @ covariance[np.ix_(own, own)] @ slopes.T)
    for step in range(_TIMES + 1):
        yield [
            _pattern(culture, moved * _in_time(np.hstack([one.times for one in culture]), step))
            for culture, moved in zip(cultures, alike, strict=True)
        ]


def _in_time(times: np.ndarray, step: int) -> Float[np.ndarray, "points points"]:
    """Give the covariance for one of the correlation times, or after the last, a random walk's."""
    if step == _TIMES:
        return np.minimum(times, times[:, None])
    share = np.geomspace(_SHORTEST / len(np.unique(times)), _LONGEST, _TIMES)[step]
    return np.exp(-np.abs(times - times[:, None]) / (share * np.ptp(times) or 1.0))


def _pattern(series: Sequence[Pooled], covariance: np.ndarray) -> Pattern:
    return Pattern(series, covariance / (np.diag(covariance).mean() or 1.0))
