"""Replicates: their means and scatter, their outliers, and contrasts with a control."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtr, stdtrit

from debjax.errors import InputError
from debjax.plates.layout import Condition
from debjax.support.advice import option
from debjax.support.robust import robust_sd

# An outlier is so many standard deviations from the median of the others, and this share of it.
_FAR = 5.0
_LEAST_SHARE = 0.2
# The median distance between two standard normal numbers.
_MEDIAN_GAP = 0.9539


class Mean(NamedTuple):
    """The mean of `n` replicates, their standard deviation, and Student's 95% interval."""

    n: int
    mean: float
    sd: float
    lower: float
    upper: float

    @classmethod
    def of(cls, values: Float[np.ndarray, " replicates"]) -> "Mean":
        """Sum up the values that are not NaN. What too few cannot give is NaN.

        Examples:
            >>> [round(x, 3) for x in Mean.of(np.array([1.0, 2.0, np.nan, 3.0]))]
            [3, 2.0, 1.0, -0.484, 4.484]
        """
        values = values[np.isfinite(values)]
        n = len(values)
        mean = float(values.mean()) if n else math.nan
        sd = float(values.std(ddof=1)) if n > 1 else math.nan
        half = float(stdtrit(n - 1, 0.975)) * sd / math.sqrt(n) if n > 1 else math.nan
        return cls(n, mean, sd, mean - half, mean + half)


class Contrast(NamedTuple):
    """A mean against its control's: the `ratio`, and the `difference` with Welch's test."""

    ratio: float
    difference: float
    lower: float
    upper: float
    p: float

    @classmethod
    def of(cls, treated: Mean, control: Mean) -> "Contrast":
        """Compare two means. Without scatter on both sides there is no interval."""
        difference = treated.mean - control.mean
        ratio = treated.mean / control.mean if control.mean else math.nan
        if not treated.sd + control.sd > 0:
            return cls(ratio, difference, math.nan, math.nan, math.nan)
        parts = [(one.sd**2 / one.n, one.n - 1) for one in (treated, control)]
        variance = sum(part for part, _ in parts)
        dof = 1 / sum((part / variance) ** 2 / own for part, own in parts)
        half = float(stdtrit(dof, 0.975)) * math.sqrt(variance)
        p = 2 * float(stdtr(dof, -abs(difference) / math.sqrt(variance)))
        return cls(ratio, difference, difference - half, difference + half, p)


def holm(p: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    """Adjust p-values for their number, by Holm's method. NaN is no test.

    Examples:
        >>> holm(np.array([0.04, np.nan, 0.01, 0.03])).round(2).tolist()
        [0.06, nan, 0.03, 0.06]
    """
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def outliers(
    values: Float[np.ndarray, " wells"],
    errors: Float[np.ndarray, " wells"],
    conditions: Sequence[Sequence[int]],
) -> Bool[np.ndarray, " wells"]:
    """Mark each value that is far from those of at least two others, which agree with each other.

    Far is judged by the largest of three scales: the scatter of the others, the usual scatter of
    replicates in all the `conditions`, and the value's own standard error.
    """
    groups = [[i for i in own if np.isfinite(values[i])] for own in conditions]
    # Neighbours alone are paired in a large group, since all its pairs would outweigh the others.
    gaps = [abs(values[i] - values[j]) for own in groups for i, j in itertools.pairwise(own)]
    usual = np.median(gaps) / _MEDIAN_GAP if gaps else 0.0
    marks = np.zeros(len(values), bool)
    for own in (own for own in groups if len(own) > 2):
        for i in own:
            others = values[[j for j in own if j != i]]
            centre = np.median(others)
            # With five others or more, a second outlier must not hide this one.
            scatter = others.std(ddof=1)
            if len(others) > 4:
                scatter = robust_sd(others - centre)
            scale = max(scatter, usual, errors[i]) * math.sqrt(1 + 1 / len(others))
            marks[i] = abs(values[i] - centre) > max(_FAR * scale, _LEAST_SHARE * abs(centre))
    return marks


def controls_of(
    conditions: Sequence[Condition], by: Sequence[str], control: Mapping[str, str]
) -> dict[Condition, Condition | None]:
    """Give each other condition the control that is like it in the other columns, if there is one.

    A column in which all controls are the same is passed over, as when water has no concentration.
    """
    wanted = {by.index(column): label for column, label in control.items()}
    controls = [one for one in conditions if all(one[i] == x for i, x in wanted.items())]
    if not controls:
        labels = " and ".join(f'{column} "{label}"' for column, label in control.items())
        raise InputError(f"{option('control')}: no sample has {labels}. Name another control.")

    def is_passed_over(i: int) -> bool:
        labels = {one[i] for one in controls}
        return len(labels) == 1 and not any(x[i] in labels for x in conditions if x not in controls)

    matched = [i for i in range(len(by)) if i not in wanted and not is_passed_over(i)]
    by_key = {tuple(one[i] for i in matched): one for one in controls}
    return {x: by_key.get(tuple(x[i] for i in matched)) for x in conditions if x not in controls}
