"""Intervals that allow for model error, from a problem's residuals and its plain intervals."""

import numpy as np
from jaxtyping import Float

from debjax.inference.derived import Quantity, quantity_jacobian
from debjax.inference.diagnostics.residuals import NEGLIGIBLE, standardised
from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.predictors.traits import TraitPredictor
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.discrepancy import SeriesResiduals
from debjax.inference.uncertainty.fisher import sensitivities
from debjax.inference.uncertainty.model_error import Widening, widening
from debjax.inference.uncertainty.propagate import Draws, Linearised, Uncertainty
from debjax.support.trees import take

# The intervals stay as they are unless one would be widened by this factor.
_LEAST_FACTOR = 1.2
# The same, if the errors are more likely independent than not.
_LEAST_IF_UNLIKELY = 1.5


def widening_at(
    problem: Problem, uncertainty: Uncertainty, quantities: tuple[Quantity, ...]
) -> Widening | None:
    """Find the factor on the interval of each free parameter, and then of each quantity.

    They are all 1 unless the residuals run together. There is no answer if the residuals cannot
    tell, because they are too few, not finite, or only the solver's error.
    """
    vector = uncertainty.centre
    found, size = sensitivities(problem, vector[None]), len(vector)
    residuals = standardised(problem, take(found.evaluation, 0))
    every = np.concatenate(residuals)
    if not (np.isfinite(every).all() and np.std(every) > NEGLIGIBLE):
        return None
    series, other = [], np.diag(found.prior[0])
    for i, (own, root) in enumerate(zip(found.places, found.roots(), strict=True)):
        on_prediction, on_sd = np.split(root[0], 2)
        other[np.ix_(own, own)] += on_sd.T @ on_sd
        series.append(_series_residuals(problem, i, residuals[i], own, on_prediction))
    gradients = np.vstack([np.eye(size), quantity_jacobian(problem, vector, quantities)[1]])
    scale_estimated = any(jacobians[0, 1].any() for jacobians in found.jacobians)
    try:
        with np.errstate(all="ignore"):
            result = widening(series, other, gradients, scale_estimated)
    except np.linalg.LinAlgError:  # jacobians that overflow, in a fit that has other warnings
        return None
    if result is None or np.isnan(result.probability):
        return None
    most = _up_to_priors(problem, uncertainty, gradients)
    return result._replace(factors=factors_in_use(result, most))


def factors_in_use(found: Widening, most: np.ndarray | float = np.inf) -> np.ndarray:
    """Give the factors, each up to its `most`, or all as 1 if the case for widening is weak."""
    # A quantity that moves in steps has no slope to go by.
    factors = np.fmin(np.nan_to_num(found.factors, nan=np.nanmax(found.factors)), most)
    least = _LEAST_FACTOR if found.probability > 0.5 else _LEAST_IF_UNLIKELY
    is_widened = found.is_suspected and factors.max() >= least
    return factors if is_widened else np.ones(len(factors))


def _up_to_priors(
    problem: Problem, uncertainty: Uncertainty, gradients: Float[np.ndarray, "names parameters"]
) -> Float[np.ndarray, " names"]:
    """Find the factors that make each interval as wide as the priors alone would, or else NaN.

    A sandwich can be far wider, since it is the scatter of an estimate that trusts bad data.
    """
    if isinstance(uncertainty, Linearised):
        covariance = uncertainty.covariance
    else:
        assert isinstance(uncertainty, Draws)
        covariance = np.atleast_2d(np.cov(uncertainty.vectors.T))
    with np.errstate(all="ignore"):
        before = np.where(gradients == 0, 0.0, gradients * problem.free_parameters.prior_widths())
        ratios = (before**2).sum(axis=1) / (gradients @ covariance * gradients).sum(axis=1)
        return np.maximum(np.sqrt(ratios), 1)


def _series_residuals(
    problem: Problem,
    index: int,
    residuals: np.ndarray,
    parameters: np.ndarray,
    jacobian: np.ndarray,
) -> SeriesResiduals:
    one, sizes = problem.observations[index], np.zeros(len(residuals))
    if one.timed:
        times = one.times - float(problem.experiments[one.experiment].t0)
    else:  # conditions are often spaced by factors, so only their order is used
        times = 1.0 + np.unique(one.times, return_inverse=True)[1]
    if isinstance(one, Histograms):
        sizes = (one.columns + 0.5) / np.bincount(one.which)[one.which]
    culture, kind = one.predictor, one.observes.text
    if isinstance(problem.predictors[one.predictor], TraitPredictor):
        # Each data set is of other animals, so its errors run together with no other's.
        culture, kind = -1 - index, "" if problem.is_single_value(one) else kind
    return SeriesResiduals(culture, kind, times, sizes, residuals, parameters, jacobian)


def stretched(
    estimates: Float[np.ndarray, " names"],
    ends: Float[np.ndarray, "2 names"],
    factors: Float[np.ndarray, " names"],
    limits: Float[np.ndarray, "2 names"],
) -> Float[np.ndarray, "2 names"]:
    """Move the `ends` of each interval away from its estimate by a factor, up to its `limits`.

    An interval keeps its skew. One above 0 is stretched on the logarithm, unless it is lopsided
    there, as when the estimate is all but 0. Then its upper end is stretched as it is.

    Examples:
        >>> ends, limits = np.array([[1.0, -1.0], [4.0, 2.0]]), np.array([[0, -2], [99, 99]])
        >>> stretched(np.array([2.0, 0.0]), ends, np.array([3.0, 3.0]), limits).round(2).tolist()
        [[0.25, -2.0], [16.0, 6.0]]
    """
    with np.errstate(all="ignore"):
        steps = np.log(ends / estimates)
        is_logged = (limits[0] >= 0) & (estimates > 0)
        is_logged = np.array([is_logged, is_logged & (ends[0] > 0) & (steps[1] < -2 * steps[0])])
        moved = np.where(
            is_logged, estimates * np.exp(factors * steps), estimates + factors * (ends - estimates)
        )
    return np.where(factors == 1, ends, np.clip(moved, *limits))
