"""What the misses say about the noise model."""

import numpy as np
from jaxtyping import Float
from scipy import stats

from debjax.inference.findings import Finding, listed
from debjax.inference.problem import Evaluation, Problem


def standardised(problem: Problem, evaluation: Evaluation) -> list[Float[np.ndarray, " _points"]]:
    """Each series' residuals in units of its `sd`."""
    series = zip(problem.observations, evaluation.predicted, evaluation.sd, strict=True)
    return [np.asarray(o.noise.residual(o.values, centre)) / sd for o, centre, sd in series]


def sum_of_squares(problem: Problem, evaluation: Evaluation) -> float:
    """The plain sum of squared differences between data and predictions."""
    series = zip(problem.observations, evaluation.predicted, strict=True)
    return float(sum(np.sum((o.values - centre) ** 2) for o, centre in series))


def scale_error(residuals: Float[np.ndarray, " points"]) -> float:
    """The residuals' size over `sd`, or 1 if that is within a factor of 2 or could be chance."""
    squares, count = np.sum(residuals**2), len(residuals)
    ratio = float(np.sqrt(squares / count))
    chance = min(stats.chi2.cdf(squares, count), stats.chi2.sf(squares, count))
    return ratio if chance < 1e-3 and not 0.5 < ratio < 2 else 1.0


def check_residuals(problem: Problem, evaluation: Evaluation) -> list[Finding]:
    """Warn of a noise scale that is far off, and of misses that come in runs."""
    in_runs, far_off = [], {False: [], True: []}
    series = zip(
        problem.observations, standardised(problem, evaluation), evaluation.sd, strict=True
    )
    for observation, residuals, sd in series:
        ratio, stated = scale_error(residuals), float(np.mean(sd))
        if ratio != 1:
            far_off[ratio < 1].append(
                f"{observation.name} (sd is {stated:.3g}, residuals are near {ratio * stated:.2g})"
            )
        if np.std(residuals) > 0.01:  # below that, what is left is the solver's error
            _, moment, replicates = np.unique(
                observation.times, return_inverse=True, return_counts=True
            )
            means = np.bincount(moment, residuals) / replicates
            correlation = means[1:] @ means[:-1] / (means @ means + 1e-300)
            if correlation > max(0.4, 3.3 / np.sqrt(len(means))):
                in_runs.append(f"{observation.name} ({correlation:.2f})")
    findings = [
        Finding(
            f"The noise scale is far off for {listed(names)}. The intervals take sd as stated, so "
            f"they are too {'wide' if too_high else 'narrow'}. Let it be estimated, as with "
            'sd = { prior = "lognormal", median = 0.1, sigma = 1 }.'
        )
        for too_high, names in far_off.items()
        if names
    ]
    if in_runs:
        findings.append(
            Finding(
                f"The model misses in runs: neighbouring residuals are correlated for "
                f"{listed(in_runs)}. The noise model takes them as independent, so the estimates "
                "are less sure than their intervals say. The residual plots show where the model "
                "falls short."
            )
        )
    return findings
