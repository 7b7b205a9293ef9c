"""Fitting the start of an oscillating record first, and then ever more of it.

Over many cycles, a model of slightly the wrong period fits worse than a flat line, so an
optimiser heads for the line. Over one or two cycles it does not.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool

from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.filtered import KalmanPredictor
from debjax.inference.problem import Problem

type Window = list[Bool[np.ndarray, " _moments"]]
"""Which measurements of each series count."""

# A record with fewer cycles than this is fitted whole.
_FEWEST_CYCLES = 4
# The first window holds this many cycles.
_FIRST_CYCLES = 1.5
# Each window is this many times as long as the one before.
_GROWTH = 1.7


def early_windows(problem: Problem) -> list[Problem]:
    """Return the problem on each window but the last. There are none unless the data oscillate."""
    return [
        dataclasses.replace(problem, counted=tuple(one)) for one in growing_windows(problem)[:-1]
    ]


def growing_windows(problem: Problem) -> list[Window]:
    """Return the windows to fit in turn. The last holds all the data."""
    timed = [o for o in problem.observations if o.timed]
    cycles = max((_cycles(o) for o in timed if not isinstance(o, Histograms)), default=0)

    def within(series: Observation, share: float) -> np.ndarray:
        if not series.timed or share >= 1:
            return np.ones(len(series.moments), bool)
        times = np.concatenate([o.times for o in timed if o.experiment == series.experiment])
        return series.moments <= times.min() + share * np.ptp(times)

    oscillates = cycles >= _FEWEST_CYCLES and not problem.predictors_of_kind(KalmanPredictor)
    shares = [_FIRST_CYCLES / cycles if oscillates else 1]
    while shares[-1] < 1:
        shares.append(shares[-1] * _GROWTH)
    *early, whole = ([within(one, share) for one in problem.observations] for share in shares)
    fewest_points = 2 * (~problem.free_parameters.latent).sum()  # a prior holds each latent one
    return [*(one for one in early if sum(map(np.sum, one)) > fewest_points), whole]


def _cycles(series: Observation) -> float:
    """Count the swings from the lowest third to the highest and back, unless they are noise."""
    ranks = series.in_sequence(series.values).argsort().argsort()
    ranks = (ranks + 0.5) / len(ranks) - 0.5
    if ranks[1:] @ ranks[:-1] < 0.3 * ranks @ ranks:
        return 0.0
    return np.count_nonzero(np.diff(np.sign(ranks[np.abs(ranks) > 1 / 6]))) / 2
