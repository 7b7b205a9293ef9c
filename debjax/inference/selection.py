"""Scores by which models are compared: information criteria, cross-validation and forecasts."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import xarray as xr
from jaxtyping import Bool, Float

from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.problem import Problem, evaluate_all
from debjax.inference.uncertainty.propagate import Draws, Uncertainty

# A posterior's forecast is averaged over at most this many of its draws.
_MOST_FORECASTS = 400


def effective_parameters(
    variances: Float[np.ndarray, " parameters"], latent: Bool[np.ndarray, " parameters"]
) -> float:
    """Count a fit's parameters.

    A `latent` one has a standard normal prior, and counts by how far the data have narrowed it.
    """
    return float(np.where(latent, 1 - variances, 1.0).sum())


def information_criteria(log_likelihood: float, parameters: float, points: int) -> dict[str, float]:
    """Compute Akaike's and the Bayesian information criterion, as `aic` and `bic`."""
    deviance = -2 * log_likelihood
    return {"aic": deviance + 2 * parameters, "bic": deviance + parameters * np.log(points)}


def gaps_and_weights(criteria: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Give each model's gap to the lowest criterion, and its share of the support."""
    gaps = np.array(criteria) - min(criteria)
    return gaps, np.exp(-gaps / 2) / np.exp(-gaps / 2).sum()


class LeaveOneOut(NamedTuple):
    """Leave-one-out cross-validation, by Pareto-smoothed importance sampling.

    Attributes:
        elpd: the expected log predictive density.
        se: its standard error.
        parameters: the effective number of parameters.
        pointwise: each measurement's share of `elpd`.
        unreliable: how many measurements have a Pareto k above `largest_k`.
        largest_k: the most at which the estimate for a measurement can be trusted.
    """

    elpd: float
    se: float
    parameters: float
    pointwise: Float[np.ndarray, " points"]
    unreliable: int
    largest_k: float

    def gap_to(self, best: "LeaveOneOut") -> tuple[float, float]:
        """Give how far it is below the `best`, and the standard error of that paired difference."""
        gaps = best.pointwise - self.pointwise
        return gaps.sum(), np.sqrt(len(gaps) * gaps.var())


def leave_one_out(
    draws: xr.Dataset, log_likelihood: Float[np.ndarray, "chains draws points"]
) -> LeaveOneOut:
    """Score a posterior, whose `draws` tell how correlated its chains are."""
    import arviz  # it is slow to import

    terms = xr.Dataset({"all": (("chain", "draw", "point"), log_likelihood)})
    tree = xr.DataTree.from_dict({"posterior": draws, "log_likelihood": terms})
    with warnings.catch_warnings(action="ignore"):  # its one warning is that of `unreliable`
        loo: Any = arviz.loo(tree, pointwise=True)
    return LeaveOneOut(
        elpd=loo.elpd,
        se=loo.se,
        parameters=loo.p,
        pointwise=loo.elpd_i.values,
        unreliable=int((loo.pareto_k.values > loo.good_k).sum()),
        largest_k=loo.good_k,
    )


def holdout_cuts(problem: Problem, share: float) -> list[float]:
    """Find, for each series, the last time that is fitted if this `share` of the time is held out.

    It is the same throughout an experiment. A series under conditions is fitted whole.
    """
    cuts = []
    for series in problem.observations:
        if not series.timed:
            cuts.append(np.inf)
            continue
        alike = [o for o in problem.observations if o.timed and o.experiment == series.experiment]
        times = np.concatenate([one.times for one in alike])
        cuts.append(float(times.max() - share * np.ptp(times)))
    return cuts


def forecast_scores(problem: Problem, cuts: list[float], known: Uncertainty) -> dict[str, float]:
    """Score how well the measurements after the `cuts` are foreseen by what is `known` from before.

    Returns:
        `forecast_score` and `forecast_error` for a forecast from the cut, and `next_score` and
        `next_error` for that of each value from all those before it. A score is the log
        probability of the held-out values. An error is the root mean square of the residuals over
        that of repeating a series' last value, as a geometric mean over the series.
    """
    vectors = known.centre[None]
    if isinstance(known, Draws):
        vectors = known.vectors[:: math.ceil(len(known.vectors) / _MOST_FORECASTS)]
    problem = problem.with_enough_steps(known.centre)
    ends = [np.inf] * len(problem.experiments)
    for series, cut in zip(problem.observations, cuts, strict=True):
        if series.timed:
            ends[series.experiment] = cut
    blind = evaluate_all(problem.blind_after(ends), vectors)
    informed = evaluate_all(problem, vectors)
    forecast = _score_and_error(problem, cuts, blind.course, blind.course_sd, one_step=False)
    one_step = _score_and_error(problem, cuts, informed.predicted, informed.sd, one_step=True)
    keys = ("forecast_score", "forecast_error", "next_score", "next_error")
    return dict(zip(keys, (*forecast, *one_step), strict=True))


def _score_and_error(
    problem: Problem, cuts: list[float], centres: list[Any], sds: list[Any], one_step: bool
) -> tuple[float, float]:
    score, ratios = 0.0, []
    for series, cut, centre, sd in zip(problem.observations, cuts, centres, sds, strict=True):
        terms = np.array([series.log_density(*draw) for draw in zip(centre, sd, strict=True)])
        late = np.nan_to_num(terms[:, series.moments > cut], nan=-np.inf, neginf=-np.inf)
        score += float((scipy.special.logsumexp(late, axis=0) - np.log(len(terms))).sum())
        held_out = series.times > cut
        if not held_out.any() or isinstance(series, Histograms):
            continue
        previous = np.unique(series.times, return_inverse=True)[1][held_out] - 1
        repeated = series.in_sequence(series.values)[previous if one_step else previous[0]]
        observed, forecast = series.values[held_out], np.nanmedian(centre, axis=0)[held_out]
        ours = np.mean(np.square(series.noise.residual(observed, forecast)))
        naive = np.mean(np.square(series.noise.residual(observed, repeated)))
        if naive > 0:
            ratios.append(np.sqrt(ours / naive))
    return score, float(np.exp(np.mean(np.log(ratios)))) if ratios else np.nan
