"""What a curve shows without any model: its noise, rise, fall, fastest growth and area."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

type Points = Float[np.ndarray, " points"]

FEWEST_TIMES = 5
"""With fewer different times than this, a curve has no shape to speak of."""

# The median size of a second difference of standard normal noise.
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * math.sqrt(6)
# A rise is real if a step up explains this many noise variances more than a level line does. Noise
# alone gives about 5.
_EXPLAINED = 40.0
# This, over the count of points, is added to that for the error in the noise's own estimate.
_FOR_FEW_POINTS = 800.0
# With fewer times than this a curve is sparse, and its own bends pass for noise.
_SPARSE = 16
# A sparse curve's rise is also real if it never falls, or goes below 0, by this share of the rise.
_STEADY = 0.1
# So it is if it is this share of the plate's larger rises.
_LIKE_OTHERS = 0.2
# For that comparison, this share of the wells must rise plainly.
_ENOUGH = 0.2
# A real rise is still only drift if it is below this share of the well's first reading.
_OF_START = 0.15
# So it is if it is below this share of the plate's larger rises, unless it grows by this factor.
_OF_PLATE = 0.03
_FOLD = 4.0
# A fall counts if it is this share of the rise, and so many standard errors of the smoothed curve.
_OF_RISE = 0.1
_FALL_ERRORS = 8.0
# A logarithm is taken only of values that are so many times the noise.
_ABOVE_NOISE = 5.0
# The first of those must be within this share of the rise, or the fastest growth is not seen.
_EARLY = 0.3
# A window's growth rate is judged by its estimate less so many standard errors.
_CAUTION = 3.0
# It must be so many times the error from noise, since some short windows are steep by chance.
_CLEAR_SLOPE = 10.0


@dataclasses.dataclass(frozen=True)
class CurveShape:
    """A curve with the readings of each time averaged.

    Attributes:
        times: its different times.
        values: the mean reading at each.
        smooth: those values with spikes and most of the noise taken out.
        noise: the standard deviation of a value about the curve.
    """

    times: Points
    values: Points
    smooth: Points
    noise: float

    @classmethod
    def of(cls, times: Points, values: Points) -> Self:
        """Describe readings that have at least `FEWEST_TIMES` different times."""
        times, values = by_time(times, values)
        smooth = _running_mean(_despiked(values), _window(len(values)))
        return cls(times, values, smooth, noise_of(values))

    @property
    def start(self) -> float:
        """The level from which it rises to its peak."""
        return float(self.smooth[self._rising.start])

    @property
    def peak(self) -> float:
        """The level at which its greatest rise ends."""
        return float(self.smooth[self._rising.stop - 1])

    @property
    def rise(self) -> float:
        """Its greatest rise."""
        return self.peak - self.start

    @property
    def fall(self) -> float:
        """Its greatest fall once it has begun to rise."""
        return greatest_fall(self.smooth[self._rising.start :])

    @property
    def area(self) -> float:
        """The area under it, by the trapezium rule."""
        return float(np.trapezoid(self.values, self.times))

    @property
    def rises(self) -> bool:
        """Whether its rise is beyond what noise would give."""
        lowest = max(greatest_fall(self.values), -self.values.min())
        if len(self.values) < _SPARSE and lowest < _STEADY * self.rise:
            return True
        values = _despiked(self.values)[: self._rising.stop]
        # This is the sum of squares that a single step up explains, at each place.
        before = np.arange(1, len(values))
        gaps = before * values.mean() - np.cumsum(values)[:-1]
        explained = np.maximum(gaps, 0) ** 2 * len(values) / (before * before[::-1])
        needed = _EXPLAINED + _FOR_FEW_POINTS / len(self.values)
        return bool(explained.max(initial=0) > needed * self.noise**2 and self.rise > 0)

    @property
    def falls(self) -> bool:
        """Whether it falls again by a good share of its rise."""
        upper = self.values[np.argmax(self.smooth > self.start + self.rise / 2) :]
        noise = max(self.noise, noise_of(upper))  # noise often grows with the reading
        error = noise / math.sqrt(_window(len(self.values)))
        return self.fall > max(_OF_RISE * self.rise, _FALL_ERRORS * error)

    def time_at(self, share: float) -> float:
        """Find when it has first made a share of its rise."""
        rising = self._rising
        levels = np.maximum.accumulate(self.smooth[rising])
        return float(np.interp(self.start + share * self.rise, levels, self.times[rising]))

    def fastest_growth(self) -> float:
        """Find the greatest specific growth rate, or NaN if noise hides the early growth.

        It is the slope of a straight line through the logarithms, in the window where that is
        highest after allowing for its error. The allowance keeps noise from choosing the window.
        """
        is_clear = self.smooth > _ABOVE_NOISE * self.noise
        is_clear &= np.abs(self.values - _despiked(self.values)) < self.smooth / 2
        is_clear &= self.values > 0
        times, logs = self.times[is_clear], np.log(self.values[is_clear])
        if not is_clear.any() or self.smooth[is_clear][0] > self.start + _EARLY * self.rise:
            return math.nan
        variances = (self.noise / self.smooth[is_clear]) ** 2
        best, width = (0.0, np.nan), 3 if len(self.times) < 20 else 5
        while width <= len(times):
            t, y, v = (sliding_window_view(x, width) for x in (times, logs, variances))
            middles = t.mean(axis=1, keepdims=True)
            squares = np.vecdot(t - middles, t - middles)
            slopes = np.vecdot(t - middles, y) / squares
            residuals = y - y.mean(axis=1, keepdims=True) - slopes[:, None] * (t - middles)
            scatter = np.maximum(np.vecdot(residuals, residuals) / (width - 2), v.mean(axis=1))
            cautious = slopes - _CAUTION * np.sqrt(scatter / squares)
            if len(self.times) >= _SPARSE:
                cautious[slopes < _CLEAR_SLOPE * np.sqrt(v.mean(axis=1) / squares)] = -np.inf
            i = cautious.argmax()
            best = max(best, (cautious[i], float(slopes[i])))
            width = math.ceil(1.5 * width)
        return best[1]

    @property
    def _rising(self) -> slice:
        end = int(np.argmax(self.smooth - np.minimum.accumulate(self.smooth))) + 1
        return slice(int(self.smooth[:end].argmin()), end)


def has_shape(times: Points) -> bool:
    """Tell whether a curve has enough different times to be described."""
    return len(np.unique(times)) >= FEWEST_TIMES


def grown(
    shapes: Sequence[CurveShape], first_readings: Sequence[float], least_rise: float | None = None
) -> Bool[np.ndarray, " wells"]:
    """Mark the curves that show growth, and not only noise or drift.

    Args:
        shapes: the curves of some plates.
        first_readings: where each began, before any blank was subtracted.
        least_rise: the rise that counts as growth, in place of the rules against drift.
    """
    is_real = np.array([shape.rises for shape in shapes], bool)
    rises, starts, noises = np.reshape([(x.rise, x.start, x.noise) for x in shapes], (-1, 3)).T
    is_marked = rises > _OF_START * np.abs(first_readings)
    plain = rises[is_real & is_marked]
    usual = np.quantile(plain, 0.75, method="lower") if len(plain) else np.inf
    is_sparse = np.array([len(shape.times) < _SPARSE for shape in shapes], bool)
    if len(plain) >= _ENOUGH * len(shapes):
        is_real |= is_sparse & (rises > _LIKE_OTHERS * usual)
    if least_rise is not None:
        return is_real & (rises >= least_rise)
    multiplies = (starts > _ABOVE_NOISE * noises) & (rises > (_FOLD - 1) * starts)
    return is_real & is_marked & ((rises > _OF_PLATE * usual) | multiplies)


def by_time(times: Points, values: Points) -> tuple[Points, Points]:
    """Give the different times, and the mean value at each."""
    distinct, indices, counts = np.unique(times, return_inverse=True, return_counts=True)
    return distinct, np.bincount(indices, values) / counts


def noise_of(values: Points) -> float:
    """Estimate the noise from second differences, which a smooth curve hardly adds to.

    Readings that are rounded may seldom differ at all, so the rounding's own noise is the least.
    """
    if len(values) < 3:
        return 0.0
    steps = np.abs(np.diff(values))
    steps = steps[steps > 1e-9 * np.abs(values).max()]
    rounding = steps.min() / math.sqrt(12) if 0 < len(steps) < 0.9 * (len(values) - 1) else 0.0
    return max(
        float(np.median(np.abs(np.diff(values, 2)))) / _MEDIAN_SECOND_DIFFERENCE, float(rounding)
    )


def greatest_fall(values: Points) -> float:
    """Find how far the values ever lie below an earlier one."""
    return float(np.max(np.maximum.accumulate(values) - values))


def _despiked(values: Points) -> Points:
    """Take a running median. Each end is also held between its neighbour and the trend there."""
    half = 1 if len(values) < 40 else 2
    padded = np.pad(values, half, mode="edge")
    medians = np.median(sliding_window_view(padded, 2 * half + 1), axis=1)
    for end, near, far in ((0, 1, 2), (-1, -2, -3)):
        medians[end] = np.median([values[end], medians[near], 3 * medians[near] - 2 * medians[far]])
    if len(values) < _SPARSE:  # most of the growth may lie between the first two readings
        medians[0] = min(medians[0], values[0])
    return medians


def _window(points: int) -> int:
    """Count the points that a running mean takes: an odd number, near a twentieth of them."""
    return 2 * (points // 40) + 1


def _running_mean(values: Points, window: int) -> Points:
    return sliding_window_view(np.pad(values, window // 2, mode="reflect"), window).mean(axis=1)
