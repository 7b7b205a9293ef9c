"""Where the fit of each well begins."""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from debjax.inference.experiment import INITIAL
from debjax.inference.optimise.multistart.starts import scatter
from debjax.inference.programs import Vectors
from debjax.plates.shapes import CurveShape
from debjax.plates.template import BASELINE, Template

_SCATTERED = 48
# A curve that has not bent over yet may be heading for a capacity so many times its peak.
_HEADROOM = 3.0


def candidates(template: Template, shape: CurveShape, seed: int) -> Vectors:
    """Offer vectors to start from. Every well of a template is offered as many.

    A growth curve's are read off the well's `shape`. Any other model's are scattered about its own
    starting values, by the same random numbers for every well.
    """
    parameters = template.curve.free_parameters
    has_own_baseline = any(one.name == BASELINE and one.prior is None for one in parameters)
    baseline = shape.start - 0.02 * shape.rise if has_own_baseline else 0.0
    first = max(shape.start - baseline, 0.3 * shape.noise, 1e-6 * shape.rise)
    read_off = {BASELINE: baseline, INITIAL + template.observes: first}

    def vector(values: Mapping[str, float], otherwise: np.ndarray) -> list[float]:
        return [
            one.to_vector(max(values[one.name], 1e-12) if one.logged else values[one.name])
            if one.name in values
            else other
            for one, other in zip(parameters, otherwise, strict=True)
        ]

    spreads = np.resize([0.0, 0.5, 1.0, 1.0, 2.0, 2.0], _SCATTERED)
    spreads[1:][spreads[1:] == 0] = 0.25
    scattered = scatter(parameters, spreads, np.random.default_rng(seed))
    if not template.is_growth_curve:
        return np.array([vector(read_off, one) for one in scattered])
    guesses = list(_growth_guesses(shape, baseline, first, "t_d" in parameters.names))
    # A growth curve may have parameters of the user's own too, which no shape shows.
    known = {*read_off, *guesses[0]}
    rows = scattered if set(parameters.names) - known else [parameters.start] * len(guesses)
    return np.array([vector(read_off | x, row) for x, row in zip(itertools.cycle(guesses), rows)])


def _growth_guesses(
    shape: CurveShape, baseline: float, first: float, declines: bool
) -> Iterator[dict[str, float]]:
    """Yield curves of several steepnesses and starts, each of which is half grown on time."""
    top = max(shape.peak - baseline, shape.rise)
    halfway, gap = shape.time_at(0.5), float(np.diff(shape.times).min())
    # A logistic curve takes this long, over its rate, from a quarter of its rise to three quarters.
    rate = 2 * math.log(3) / max(shape.time_at(0.75) - shape.time_at(0.25), gap / 2)
    level = min(first, 0.9 * top) + shape.rise / 2
    starts = min(first, 0.9 * top), min(max(3 * shape.noise, first / 2), 0.9 * top)
    for speed, start, headroom in itertools.product((1.0, 0.5, 2.0), starts, (1.05, _HEADROOM)):
        mu, capacity = speed * rate, headroom * max(top, 1.01 * level)
        odds = level / (capacity - level)
        lag = halfway - math.log(odds * (capacity - start) / start) / mu
        if lag < 0:  # it must then have started higher
            start = capacity / (1 + math.exp(min(mu * halfway, 30)) / odds)
        guess = {"mu": mu, "K": capacity, "lag": max(lag, 0.0), f"{INITIAL}X": start}
        if not declines:
            yield guess
        elif headroom < _HEADROOM:
            yield from (guess | decline for decline in _decline_guesses(shape, baseline, mu))


def _decline_guesses(shape: CurveShape, baseline: float, mu: float) -> Iterator[dict[str, float]]:
    """Yield declines that begin at the peak before the greatest fall, and part of the way down."""
    peaks = np.maximum.accumulate(shape.smooth)
    trough = int(np.argmax((peaks - shape.smooth) * (shape.times > shape.time_at(0.0))))
    peak = int(shape.smooth[: trough + 1].argmax())
    times, left = shape.times[peak : trough + 1], shape.smooth[peak : trough + 1]
    fallen = np.maximum.accumulate(left[0] - left) / (left[0] - left[-1] or 1.0)
    early, middle = np.interp([0.15, 0.6], fallen, times)
    floor = max(left[-1] - baseline, 0.0)
    for begins in (times[0], early):
        rate = 1 / (middle - begins) if middle > begins else mu
        yield {"t_d": begins, "k_d": rate, "X_d": floor}
