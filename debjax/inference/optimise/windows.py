"""Fitting the start of an oscillating record first, and then ever more of it.

Over many cycles, a model of slightly the wrong period fits worse than a flat line, so a climb
heads for the line. Over one or two cycles it does not.
"""

import numpy as np
from jaxtyping import Bool

from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.filtered import KalmanPredictor
from debjax.inference.problem import Problem

type Window = list[Bool[np.ndarray, " _moments"]]
"""Which measurements of each series count."""

_FEWEST_CYCLES, _FIRST_CYCLES, _GROWTH = 4, 1.5, 1.7


def growing_windows(problem: Problem) -> list[Window]:
    """The horizons to climb through, of which the last is everything."""
    timed = [o for o in problem.observations if o.timed]
    cycles = max((_cycles(o) for o in timed if not isinstance(o, Histograms)), default=0)

    def within(series: Observation, share: float) -> np.ndarray:
        if not series.timed or share >= 1:
            return np.ones(len(series.moments), bool)
        times = np.concatenate([o.times for o in timed if o.experiment == series.experiment])
        return series.moments <= times.min() + share * np.ptp(times)

    shares = [
        _FIRST_CYCLES / cycles
        if cycles >= _FEWEST_CYCLES and not problem.predictors_of_kind(KalmanPredictor)
        else 1
    ]
    while shares[-1] < 1:
        shares.append(shares[-1] * _GROWTH)
    *early, whole = ([within(one, share) for one in problem.observations] for share in shares)
    return [
        *(one for one in early if sum(map(np.sum, one)) > 2 * len(problem.free_parameters)),
        whole,
    ]


def _cycles(series: Observation) -> float:
    """How often it swings from its lowest third to its highest and back, unless that is noise."""
    ranks = series.in_sequence(series.values).argsort().argsort()
    ranks = (ranks + 0.5) / len(ranks) - 0.5
    if ranks[1:] @ ranks[:-1] < 0.3 * ranks @ ranks:
        return 0.0
    return np.count_nonzero(np.diff(np.sign(ranks[np.abs(ranks) > 1 / 6]))) / 2
