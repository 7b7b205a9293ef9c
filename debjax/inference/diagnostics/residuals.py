"""What the residuals say about the noise model."""

import numpy as np
from jaxtyping import Float
from scipy import special

from debjax.inference.likelihood.counts import (
    COUNT_DISTRIBUTIONS,
    DISPERSED_FORMS,
    CountObservation,
)
from debjax.inference.likelihood.histograms import Counts, Histograms
from debjax.inference.likelihood.noise import StudentT
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.traits import TraitPredictor
from debjax.inference.problem import Evaluation, Problem
from debjax.support.findings import Finding
from debjax.support.robust import robust_sd

# A pattern is reported only if chance alone would give it less often than this.
_SIGNIFICANCE = 1e-3
# A single value is reported if its noise alone would put it so far off less often than this.
_FAR = 0.003
NEGLIGIBLE = 0.01
"""Standardised residuals below this size are the solver's error, and have no pattern to find."""


def standardised(problem: Problem, evaluation: Evaluation) -> list[Float[np.ndarray, " _points"]]:
    """Each series' residuals in units of its `sd`."""
    series = zip(problem.observations, evaluation.predicted, evaluation.sd, strict=True)
    return [o.standardised(np.asarray(centre), np.asarray(sd)) for o, centre, sd in series]


def sum_of_squares(problem: Problem, evaluation: Evaluation) -> float:
    """The plain sum of squared differences between data and predictions."""
    series = zip(problem.observations, evaluation.course, strict=True)
    return float(sum(np.sum((o.values - centre) ** 2) for o, centre in series))


def scale_error(residuals: Float[np.ndarray, " points"]) -> float:
    """The residuals' size over `sd`, or 1 if that is within a factor of 2 or could be chance."""
    squares, count = np.sum(residuals**2), len(residuals)
    ratio = float(np.sqrt(squares / count))
    p_value = min(special.chdtr(count, squares), special.chdtrc(count, squares))
    return ratio if p_value < _SIGNIFICANCE and not 0.5 < ratio < 2 else 1.0


def check_residuals(problem: Problem, evaluation: Evaluation) -> list[Finding]:
    """Warn of residuals that the noise models do not account for."""
    findings = []
    too_low, too_high, correlations, missed = {}, {}, {}, {}
    series = zip(problem.observations, standardised(problem, evaluation), strict=True)
    for i, (observation, residuals) in enumerate(series):
        if problem.is_single_value(observation):
            # A fit may well pass through a single value, so only a large miss says anything.
            if 2 * special.ndtr(-abs(residuals[0])) < _FAR:
                missed[observation.name] = float(residuals[0])
            continue
        if isinstance(observation, Counts):
            findings += _check_counts(observation, np.asarray(evaluation.predicted[i]), residuals)
        elif isinstance(observation, CountObservation) and not observation.noise.dispersed:
            findings += _check_count_series(observation, residuals)
        elif (ratio := scale_error(residuals)) != 1:
            stated = float(np.mean(evaluation.sd[i]))
            sizes = {"sd": stated, "residuals": ratio * stated}
            (too_high if ratio < 1 else too_low)[observation.name] = sizes
        if not np.std(residuals) > NEGLIGIBLE:
            continue
        continuous = not isinstance(observation, Histograms | CountObservation)
        if continuous:
            course = np.asarray(evaluation.course[i])
            on_axis = isinstance(problem.predictors[observation.predictor], TraitPredictor)
            findings += _check_shape(observation, course, residuals, on_axis)
        means = observation.in_sequence(residuals)
        correlation = means[1:] @ means[:-1] / (means @ means + 1e-300)
        if correlation > max(0.4, 3.3 / np.sqrt(len(means))):
            correlations[observation.name] = correlation
    if too_low:
        findings.append(Finding("noise-scale-off", series=too_low, too_high=False))
    if too_high:
        findings.append(Finding("noise-scale-off", series=too_high, too_high=True))
    if correlations:
        findings.append(Finding("residuals-correlated", correlations=correlations))
    if missed:
        findings.append(Finding("values-missed", misses=missed))
    return findings


def _check_shape(
    series: Observation, predicted: np.ndarray, residuals: np.ndarray, on_axis: bool
) -> list[Finding]:
    """Warn of residuals whose size follows the predicted value, or else of an outlier."""
    count, relative, sizes = len(residuals), series.noise.relative, np.abs(residuals)
    if count < 12 or not np.isfinite(residuals).all():
        return []
    trend, p_value = rank_correlation(predicted, sizes)
    if p_value < _SIGNIFICANCE and (-trend if relative else trend) > 0.35:
        return [Finding("residuals-follow-value", series=series.name, rank_correlation=trend)]
    # The scale is from the median absolute residual, which has 37% of the efficiency of an sd.
    worst = sizes.max() / (robust_sd(residuals) + 1e-300)
    p_value = 2 * count * special.stdtr(0.37 * count, -worst)
    if not p_value < _SIGNIFICANCE or isinstance(series.noise, StudentT):
        return []
    return [
        Finding(
            "outlier",
            series=series.name,
            time=series.times[sizes.argmax()] if series.timed else None,
            ratio=worst,
            **({"x": series.times[sizes.argmax()]} if on_axis else {}),
        )
    ]


def rank_correlation(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """Spearman's correlation, and the two-sided chance of one so large between unrelated values."""
    if not (np.ptp(a) > 0 and np.ptp(b) > 0):
        return 0.0, 1.0
    correlation, dof = float(np.corrcoef(_ranks(a), _ranks(b))[0, 1]), len(a) - 2
    return correlation, float(special.betainc(dof / 2, 0.5, 1 - correlation**2))


def _ranks(values: np.ndarray) -> np.ndarray:
    """Equal values share the mean of their ranks."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[which]


def _check_count_series(series: CountObservation, residuals: np.ndarray) -> list[Finding]:
    if (ratio := _overdispersion(residuals)) == 1:
        return []
    name = next(
        name for name, one in COUNT_DISTRIBUTIONS.items() if type(one) is type(series.noise)
    )
    wider = DISPERSED_FORMS[name]
    return [
        Finding(
            "overdispersed", series=series.name, ratio=ratio, wider_noise=wider, histograms=False
        )
    ]


def _overdispersion(residuals: np.ndarray) -> float:
    """The residuals' size, or 1 if that is small or could be chance."""
    squares = np.sum(residuals**2)
    ratio = float(np.sqrt(squares / len(residuals)))
    return ratio if ratio > 1.2 and special.chdtrc(len(residuals), squares) < _SIGNIFICANCE else 1.0


def _check_counts(counts: Counts, predicted: np.ndarray, residuals: np.ndarray) -> list[Finding]:
    findings = []
    if (ratio := _overdispersion(residuals)) > 1:
        wider = None if counts.noise.dispersed else "dirichlet-multinomial"
        findings.append(
            Finding(
                "overdispersed", series=counts.name, ratio=ratio, wider_noise=wider, histograms=True
            )
        )
    if (stray := (counts.values > 0) & (predicted < 0.01 / len(predicted))).any():
        first = np.flatnonzero(stray)[0]
        findings.append(
            Finding(
                "stray-counts",
                series=counts.name,
                count=counts.values[stray].sum(),
                time=counts.times[first],
                lower=counts.lower[first],
                upper=counts.upper[first],
            )
        )
    return findings
