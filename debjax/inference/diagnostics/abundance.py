"""Whether a fit follows the counts of cells that were fitted beside their sizes."""

import numpy as np

from debjax.inference.problem import Problem, evaluate_one
from debjax.support.findings import Finding

# A drift matters if it exceeds this many standard errors, and this share of the division rate.
_STANDARD_ERRORS = 3.3
_MATERIAL = 0.05


def check_abundance(
    problem: Problem, vector: np.ndarray, series: int, division_rate: float
) -> list[Finding]:
    """Raise a doubt if the counts drift away from the fit, whose division rate is then wrong.

    There are far more bins than counts, so a model that misreads the shapes can overrule them.
    """
    counts, evaluation = problem.observations[series], evaluate_one(problem, vector)
    times = counts.times - counts.times.mean()
    drift = times @ np.log(counts.values / evaluation.course[series]) / (times @ times)
    error = np.mean(evaluation.course_sd[series]) / np.sqrt(times @ times)
    if abs(drift) <= max(_STANDARD_ERRORS * error, _MATERIAL * division_rate):
        return []
    return [
        Finding(
            "counts-not-followed", doubt=True, fitted=division_rate, counted=division_rate + drift
        )
    ]
