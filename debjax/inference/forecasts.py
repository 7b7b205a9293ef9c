"""Scores of forecasts of stretches of time that were held out of a fit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.likelihood.observation import Observation
from debjax.inference.problem import Problem, evaluate_all
from debjax.inference.uncertainty.propagate import Draws, Uncertainty

# A posterior's forecast is averaged over at most this many of its draws.
_MOST_FORECASTS = 400


class Stretch(NamedTuple):
    """The times after `cut`, up to and including `end`. A fit sees nothing after the cut."""

    cut: float
    end: float

    def holds(self, times: np.ndarray) -> np.ndarray:
        """Mark the times that lie in it."""
        return (times > self.cut) & (times <= self.end)


class Skill(NamedTuple):
    """How well some values were forecast.

    Attributes:
        score: the sum of their log probabilities.
        misses: the sum of the squared residuals. It is 0 for histograms.
        naive_misses: the same for a forecast that repeats an earlier value.
    """

    score: float
    misses: float
    naive_misses: float


class Forecast(NamedTuple):
    """The forecast of one series over one stretch.

    Attributes:
        series: its name.
        stretch: the times that were held out.
        points: how many independent measurements lie in them.
        from_cut: the skill with nothing known after the cut.
        one_step: the skill when each value is forecast from all those before it.
    """

    series: str
    stretch: Stretch
    points: int
    from_cut: Skill
    one_step: Skill


def held_out_stretches(problem: Problem, share: float, count: int) -> list[list[Stretch]]:
    """Cut the end of the time into `count` stretches that each last this `share` of it.

    Returns:
        For each stretch, earliest first, its times in each series. They are the same throughout an
        experiment. A series under conditions is fitted whole, and has no time in any stretch.
    """

    def of(series: Observation, later: int) -> Stretch:
        if not series.timed:
            return Stretch(np.inf, np.inf)
        alike = [o for o in problem.observations if o.timed and o.experiment == series.experiment]
        times = np.concatenate([one.times for one in alike])
        cut, end = (float(times.max() - n * share * np.ptp(times)) for n in (later + 1, later))
        return Stretch(cut, end)

    return [[of(one, later) for one in problem.observations] for later in reversed(range(count))]


def score_forecasts(
    problem: Problem, stretches: Sequence[Stretch], known: Uncertainty
) -> list[Forecast]:
    """Forecast each series that has values in its stretch, by what is `known` from before."""
    vectors = known.centre[None]
    if isinstance(known, Draws):
        vectors = known.vectors[:: math.ceil(len(known.vectors) / _MOST_FORECASTS)]
    problem = problem.with_enough_steps(known.centre)
    cuts = [np.inf] * len(problem.experiments)
    for series, stretch in zip(problem.observations, stretches, strict=True):
        if series.timed:
            cuts[series.experiment] = stretch.cut
    blind = evaluate_all(problem.blind_after(cuts), vectors)
    informed = evaluate_all(problem, vectors)
    return [
        Forecast(
            series.name,
            stretch,
            points,
            _skill(series, stretch, blind.course[i], blind.course_sd[i], one_step=False),
            _skill(series, stretch, informed.predicted[i], informed.sd[i], one_step=True),
        )
        for i, (series, stretch) in enumerate(zip(problem.observations, stretches, strict=True))
        if (points := int(stretch.holds(series.moments).sum()))
    ]


def pooled_scores(forecasts: Sequence[Forecast]) -> dict[str, float]:
    """Sum up the forecasts of any number of series and stretches.

    Returns:
        `forecast_score` and `forecast_error` for forecasts from the cuts, and `next_score` and
        `next_error` for those one step ahead. A score is the log probability of the held-out
        values. An error is the root mean square of a series' residuals over that of repeating its
        last value, as a geometric mean over the series.
    """
    names = np.array([one.series for one in forecasts])
    scores = {}
    for prefix, skills in (
        ("forecast", np.array([one.from_cut for one in forecasts])),
        ("next", np.array([one.one_step for one in forecasts])),
    ):
        totals = [Skill(*skills[names == name].sum(axis=0)) for name in np.unique(names)]
        ratios = [np.sqrt(one.misses / one.naive_misses) for one in totals if one.naive_misses > 0]
        scores[f"{prefix}_score"] = float(sum(one.score for one in totals))
        scores[f"{prefix}_error"] = float(np.exp(np.mean(np.log(ratios)))) if ratios else np.nan
    return scores


def _skill(
    series: Observation, stretch: Stretch, centres: np.ndarray, sds: np.ndarray, one_step: bool
) -> Skill:
    """Score a stretch of a series, given a row of `centres` and of `sds` for each draw."""
    terms = np.array([series.log_density(*draw) for draw in zip(centres, sds, strict=True)])
    late = np.nan_to_num(terms[:, stretch.holds(series.moments)], nan=-np.inf, neginf=-np.inf)
    score = float((scipy.special.logsumexp(late, axis=0) - np.log(len(terms))).sum())
    if isinstance(series, Histograms):
        return Skill(score, 0.0, 0.0)
    held_out = stretch.holds(series.times)
    previous = np.unique(series.times, return_inverse=True)[1][held_out] - 1
    repeated = series.in_sequence(series.values)[previous if one_step else previous[0]]
    ours, naive = (
        float(np.sum(np.square(series.noise.residual(series.values[held_out], forecast))))
        for forecast in (np.nanmedian(centres, axis=0)[held_out], repeated)
    )
    return Skill(score, ours, naive)
