"""What the misses say about the noise model."""

import numpy as np
from jaxtyping import Float
from scipy import special

from debjax.inference.likelihood.counts import DISPERSED_FORMS, CountObservation
from debjax.inference.likelihood.histograms import Counts, Histograms
from debjax.inference.likelihood.noise import StudentT
from debjax.inference.likelihood.observation import Observation
from debjax.inference.problem import Evaluation, Problem
from debjax.support.findings import Finding, listed

FAR_OFF, IN_RUNS = "The noise scale is far off", "The model misses in runs"
"""How two warnings begin. A comparison looks for them in stored results."""
_SCATTER = (
    "The counts of {} scatter at least {:.1f} times as much as their noise model allows, so the "
    "intervals are too narrow."
)
_DRIFT = (
    " If that is drift that no model will follow, give those series a correlation_time, or the "
    "study [process_noise]."
)
_DISPERSE = 'Use noise = "dirichlet-multinomial"'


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
    chance = min(special.chdtr(count, squares), special.chdtrc(count, squares))
    return ratio if chance < 1e-3 and not 0.5 < ratio < 2 else 1.0


def check_residuals(problem: Problem, evaluation: Evaluation) -> list[Finding]:
    """Warn of a noise scale that is far off, and of misses that come in runs."""
    in_runs, far_off, findings, drift = [], {False: [], True: []}, [], ""
    series = zip(problem.observations, standardised(problem, evaluation), strict=True)
    for i, (observation, residuals) in enumerate(series):
        ratio, stated = scale_error(residuals), float(np.mean(evaluation.sd[i]))
        if isinstance(observation, Counts):
            findings += _check_counts(observation, np.asarray(evaluation.predicted[i]), residuals)
        elif isinstance(observation, CountObservation) and not observation.noise.dispersed:
            findings += _check_count_series(observation, residuals)
        elif ratio != 1:
            far_off[ratio < 1].append(
                f"{observation.name} (sd is {stated:.3g}, residuals are near {ratio * stated:.2g})"
            )
        if np.std(residuals) > 0.01:  # below that, what is left is the solver's error
            if not isinstance(observation, Histograms | CountObservation):
                centres, plain = np.asarray(evaluation.course[i]), not problem.timetables
                findings += _check_shape(observation, centres, residuals, plain)
            means = observation.in_sequence(residuals)
            correlation = means[1:] @ means[:-1] / (means @ means + 1e-300)
            if correlation > max(0.4, 3.3 / np.sqrt(len(means))):
                in_runs.append(f"{observation.name} ({correlation:.2f})")
                if observation.assay is None and not isinstance(
                    observation, Histograms | CountObservation
                ):
                    drift = _DRIFT
    findings += [
        Finding(
            f"{FAR_OFF} for {listed(names)}. The intervals take sd as stated, so "
            f"they are too {'wide' if too_high else 'narrow'}. Let it be estimated, as with "
            'sd = { prior = "lognormal", median = 0.1, sigma = 1 }.'
        )
        for too_high, names in far_off.items()
        if names
    ]
    if in_runs:
        findings.append(
            Finding(
                f"{IN_RUNS}: neighbouring residuals are correlated for "
                f"{listed(in_runs)}. The noise model takes them as independent, so the estimates "
                "are less sure than their intervals say. The residual plots show where the model "
                f"falls short.{drift}"
            )
        )
    return findings


def _check_shape(
    series: Observation, predicted: np.ndarray, residuals: np.ndarray, any_noise: bool
) -> list[Finding]:
    """Whether the misses follow the value, or have outliers, which a filter has no noise for."""
    count, relative, sizes = len(residuals), series.noise.relative, np.abs(residuals)
    if count < 12 or not np.isfinite(residuals).all():
        return []
    trend, chance = rank_correlation(predicted, sizes)
    if chance < 1e-3 and trend * (-1 if relative else 1) > 0.35:
        fault, mend = "grow with the value", 'noise = "lognormal", or a relative_sd'
        if relative:
            fault, mend = "are relatively larger at low values", '"normal" noise with a relative_sd'
        return [Finding(f"The misses in {series.name} {fault}. Try {mend}.")]
    worst = sizes.max() / (1.4826 * np.median(sizes) + 1e-300)
    if 2 * count * special.stdtr(0.37 * count, -worst) < 1e-3 and not isinstance(
        series.noise, StudentT
    ):
        where = "" if series.assay is not None else f", at time {series.times[sizes.argmax()]:g},"
        robust = f', or try noise = "{"log-" * relative}student-t", under which outliers pull less'
        message = (
            f"The worst miss in {series.name}{where} is {worst:.0f} times the usual. Check that "
            f"value{robust * any_noise}."
        )
        return [Finding(message)]
    return []


def rank_correlation(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """Spearman's correlation, and the two-sided chance of one so large between unrelated values."""
    if not (np.ptp(a) > 0 and np.ptp(b) > 0):
        return 0.0, 1.0
    correlation, freedom = float(np.corrcoef(_ranks(a), _ranks(b))[0, 1]), len(a) - 2
    return correlation, float(special.betainc(freedom / 2, 0.5, 1 - correlation**2))


def _ranks(values: np.ndarray) -> np.ndarray:
    """Equal values share the mean of their ranks."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[which]


def _check_count_series(series: CountObservation, residuals: np.ndarray) -> list[Finding]:
    if (ratio := _overdispersion(residuals)) == 1:
        return []
    wider = DISPERSED_FORMS[type(series.noise).__name__.lower()]
    return [Finding(f'{_SCATTER.format(series.name, ratio)} Try noise = "{wider}".')]


def _overdispersion(residuals: np.ndarray) -> float:
    """The residuals' size, or 1 if that is small or could be chance."""
    squares = np.sum(residuals**2)
    ratio = float(np.sqrt(squares / len(residuals)))
    return ratio if ratio > 1.2 and special.chdtrc(len(residuals), squares) < 1e-3 else 1.0


def _check_counts(counts: Counts, predicted: np.ndarray, residuals: np.ndarray) -> list[Finding]:
    findings = []
    if (ratio := _overdispersion(residuals)) > 1:
        mend = "Let sd be estimated" if counts.noise.dispersed else _DISPERSE
        message = (
            f"{_SCATTER.format(counts.name, ratio)} {mend}, and look at the histograms for where "
            "the model falls short."
        )
        findings.append(Finding(message))
    if (stray := (counts.values > 0) & (predicted < 0.01 / len(predicted))).any():
        first = np.flatnonzero(stray)[0]
        message = (
            f"{counts.values[stray].sum():g} of the individuals in {counts.name} are where the "
            f"model has almost none, first at time {counts.times[first]:g} between "
            f"{counts.lower[first]:g} and {counts.upper[first]:g}. They can pull the fit hard. If "
            "they are debris, give the series a threshold or a background."
        )
        findings.append(Finding(message))
    return findings
