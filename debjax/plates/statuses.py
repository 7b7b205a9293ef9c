"""What is wrong with a well's fit, in a word."""

import math

import numpy as np

from debjax.inference.experiment import INITIAL
from debjax.plates.fitting import WellFit
from debjax.plates.shapes import CurveShape, by_time, greatest_fall
from debjax.plates.template import BASELINE

OK = "ok"
STATUSES = (
    "blank",
    "excluded",
    "too-few-points",
    "no-growth",
    "failed",
    "outlier",
    "decline",
    "poor-fit",
    "not-saturated",
    "not-determined",
    OK,
)
"""A well's status is the first of these that holds."""

# A fit is poor if the root mean square of its systematic error is this share of the rise.
_SYSTEMATIC_SHARE = 0.025
# So it is if that of all its residuals is this share.
_RMS_SHARE = 0.25
# So it is if one residual is this share, and so many times the usual one.
_SPIKE_SHARE = 0.25
_SPIKE_SDS = 12.0
# The error is systematic if the residuals' autocorrelation is so many standard errors above 0.
_CORRELATED = 3.5
# With few points that cannot be seen, so it is too if the residuals are so many times the noise.
_TIMES_NOISE = 5.0
# A curve is still growing if it ends at this share of its steepest slope. A logistic one is then
# at 95% of its capacity.
_STILL_GROWING = 0.2


def flags_of(fit: WellFit, shape: CurveShape) -> list[str]:
    """List all that is wrong with a fit, in the order of `STATUSES`."""
    if fit.failed:
        return ["failed"]
    times, curve = fit.drawn
    slopes = np.diff(curve) / np.diff(times)
    # The start and the baseline seldom matter, and the rest of a growth curve may be open.
    names = [x for x in fit.template.curve.free_parameters.names if not x.startswith(INITIAL)]
    essential = {"mu"} if fit.template.is_growth_curve and "mu" in names else {*names} - {BASELINE}
    flags = {
        "decline": shape.falls and greatest_fall(curve) < shape.fall / 2,
        "poor-fit": _is_poor(fit, shape),
        "not-saturated": slopes[-1] > _STILL_GROWING * slopes.max() > 0,
        "not-determined": not all(fit.intervals[name].determined for name in essential),
    }
    return [name for name, holds in flags.items() if holds]


def _is_poor(fit: WellFit, shape: CurveShape) -> bool:
    """Judge the mean residual of each time, on the scale on which the fit was made."""
    values, predicted, rise = fit.well.values, fit.predicted, shape.rise
    noise = shape.noise
    if fit.template.compiled.problem.observations[0].noise.relative:
        values, predicted = np.log(values), np.log(predicted)
        logged = CurveShape.of(fit.well.times, values)
        rise, noise = logged.rise, logged.noise
    _, residuals = by_time(fit.well.times, values - predicted)
    squares = float(residuals @ residuals)
    if not squares:
        return False
    # Noise that grows with the reading would make neighbours look more alike than they are.
    products = residuals[1:] * residuals[:-1]
    is_correlated = products.sum() > _CORRELATED * math.sqrt(products @ products)
    rms = math.sqrt(squares / len(residuals))
    if is_correlated:
        systematic = math.sqrt(max(products.mean(), 0))
    else:
        systematic = rms if rms > _TIMES_NOISE * noise else 0.0
    upper = np.quantile(np.abs(residuals), 0.9)
    has_spike = np.abs(residuals).max() > max(_SPIKE_SHARE * rise, _SPIKE_SDS * upper / 1.645)
    return bool(systematic > _SYSTEMATIC_SHARE * rise or rms > _RMS_SHARE * rise or has_spike)
