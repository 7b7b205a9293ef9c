"""Whether several forms of a model agree on one positive quantity, and the range that they give."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from debjax.inference.diagnostics.residuals import standardised
from debjax.inference.problem import Problem, evaluate_one
from debjax.support.findings import Finding

# A form is ruled out, and a pattern in residuals is real, if chance would give it this seldom.
_SIGNIFICANCE = 1e-3
# Two forms disagree if their intervals would still be apart at this many times their width,
_WIDENING = 2.0
# and one estimate is at least this many times the other.
_MATERIAL = 1.1


@dataclasses.dataclass(frozen=True)
class FormEstimate:
    """What one form says of the quantity.

    Attributes:
        name: The form's name.
        estimate: The quantity at the form's best fit.
        lower: The lower end of its 95% interval.
        upper: The upper end.
        log_likelihood: That of the best fit.
        held: How many of the most flexible form's parameters this one lacks.
    """

    name: str
    estimate: float
    lower: float
    upper: float
    log_likelihood: float
    held: int


@dataclasses.dataclass(frozen=True)
class Agreement:
    """The forms taken together.

    Attributes:
        kept: The forms that the data do not rule out.
        lower: The lowest end of their intervals.
        upper: The highest end.
        findings: A doubt, if they disagree by far more than their intervals.
    """

    kept: list[FormEstimate]
    lower: float
    upper: float
    findings: list[Finding]


def leaves_pattern(problem: Problem, vector: np.ndarray, series: int) -> bool:
    """Tell whether neighbouring residuals of one series are more alike than chance would allow."""
    residuals = standardised(problem, evaluate_one(problem, vector))[series]
    correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)
    return bool(correlation * np.sqrt(len(residuals)) > -special.ndtri(_SIGNIFICANCE))


def agreement(forms: Sequence[FormEstimate], misfit: bool) -> Agreement:
    """Compare the `forms`, of which the first holds each of the others as a special case.

    A likelihood-ratio test against the first rules a form out. That test supposes that the first
    is right. So none is ruled out if the first has a `misfit` of its own: among wrong models, the
    one that fits best need not be the nearest to the truth in any one quantity.
    """
    first = forms[0]
    kept = [form for form in forms if misfit or not _is_ruled_out(form, first)]
    apart = [(low, high) for low in kept for high in kept if _is_far_below(low, high)]
    findings = []
    if apart:
        low, high = max(apart, key=lambda pair: pair[1].estimate / pair[0].estimate)
        findings.append(
            Finding(
                "forms-disagree",
                doubt=True,
                rates={low.name: low.estimate, high.name: high.estimate},
                misfit=misfit,
            )
        )
    lower, upper = min(form.lower for form in kept), max(form.upper for form in kept)
    return Agreement(kept, lower, upper, findings)


def _is_ruled_out(form: FormEstimate, first: FormEstimate) -> bool:
    deviance = 2 * (first.log_likelihood - form.log_likelihood)
    return deviance > 0 and bool(special.chdtrc(form.held, deviance) < _SIGNIFICANCE)


def _is_far_below(low: FormEstimate, high: FormEstimate) -> bool:
    ratio = high.estimate / low.estimate
    reach = (low.upper / low.estimate) * (high.estimate / high.lower)
    return ratio > _MATERIAL and np.log(ratio) > _WIDENING * np.log(reach)
