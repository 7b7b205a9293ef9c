"""Practical identifiability, which is whether the data determine each parameter."""

import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from debjax.inference.parameters.free import FreeParameter, FreeParameters
from debjax.inference.uncertainty.fisher import NORMAL_95, Matrix
from debjax.support.findings import Finding

# A 95% interval this wide on each side, a factor of ten for a logarithm, determines nothing.
_TOO_WIDE = math.log(10)
# The data must narrow a prior to less than this share of its width.
PRIOR_SHARE = 2 / 3


def on_bound(
    free_parameters: FreeParameters, vector: Float[np.ndarray, " parameters"]
) -> np.ndarray:
    """Return -1 for each parameter on its lower bound, 1 on its upper bound, and otherwise 0."""
    lower, upper = free_parameters.bounds
    near = 1e-3 * np.minimum(free_parameters.scales, upper - lower)
    return (upper - vector < near).astype(int) - (vector - lower < near)


def check_bounds(
    free_parameters: FreeParameters, vector: Float[np.ndarray, " parameters"]
) -> list[Finding]:
    """Warn of each estimate that is on a bound."""
    findings = []
    for parameter, side in zip(free_parameters, on_bound(free_parameters, vector), strict=True):
        if side:
            which, bound = ("lower", parameter.lower) if side < 0 else ("upper", parameter.upper)
            can_widen = bound not in (0, *parameter.widest)
            findings.append(
                Finding(
                    "on-bound",
                    parameters=[parameter.name],
                    side=which,
                    bound=bound,
                    can_widen=can_widen,
                )
            )
    return findings


def check_determined(
    free_parameters: FreeParameters,
    vector: Float[np.ndarray, " parameters"],
    ends: Float[np.ndarray, "2 parameters"],
    covariance: Matrix,
    by_residuals: Matrix | None = None,
) -> list[Finding]:
    """Warn of parameters that the data leave open, naming any product or ratio that they fix.

    Args:
        free_parameters: What is estimated.
        vector: The best fit.
        ends: The natural values at the ends of each interval.
        covariance: That of the vector, from which the products and ratios are found.
        by_residuals: The covariance that the residuals imply, if a noise scale is far above them.
            An interval is then open only if it would be open at their size too.
    """
    members = free_parameters.members
    spans = np.array([one.to_vector(ends[:, i]) for i, one in enumerate(members)]).T
    if by_residuals is not None:
        covariance = by_residuals
        reach = NORMAL_95 * np.sqrt(np.diag(covariance))
        spans = np.clip(spans, vector - reach, vector + reach)
    loose = [
        i for i, u in enumerate(members) if u.prior is None and _is_open(u, vector[i], spans[:, i])
    ]
    findings = []
    alone = set(loose)
    for group, combinations in _ridges(free_parameters, loose, covariance):
        names = [members[i].name for i in group]
        alone -= set(group)
        findings.append(Finding("not-determined", parameters=names, combinations=combinations))
    for i in sorted(alone):
        one = members[i]
        if one.logged and ends[0, i] == one.lower and ends[1, i] < one.upper:
            findings.append(Finding("only-upper-limit", parameters=[one.name]))
        else:
            findings.append(Finding("not-determined", parameters=[one.name], combinations=[]))
    with np.errstate(invalid="ignore"):
        sd = np.nan_to_num(np.ptp(spans, axis=0), nan=np.inf) / (2 * NORMAL_95)
    # An interval that a bound has cut short says too little of the spread.
    is_cut = (ends == [[one.lower for one in members], [one.upper for one in members]]).any(axis=0)
    sd = np.where(is_cut, np.maximum(sd, np.sqrt(np.diag(covariance))), sd)
    return findings + check_priors(free_parameters, sd, vector)


def is_wide(lower: Any, upper: Any) -> Any:
    """Tell whether the interval of a positive quantity is too wide to determine it."""
    return upper > math.exp(2 * _TOO_WIDE) * lower


def check_priors(
    free_parameters: FreeParameters,
    sd: Float[np.ndarray, " parameters"],
    mode: Float[np.ndarray, " parameters"] | None = None,
) -> list[Finding]:
    """Warn of the parameters whose spread, on the scale of the vector, is vast or the prior's.

    If `sd` comes from a normal approximation, `mode` is the vector at which that was made.
    """
    widths = free_parameters.prior_widths(mode)
    names = [
        parameter.name
        for parameter, spread, width in zip(free_parameters, sd, widths, strict=True)
        if parameter.prior is not None
        and not parameter.latent
        and (spread > PRIOR_SHARE * width or (parameter.logged and NORMAL_95 * spread > _TOO_WIDE))
    ]
    return [Finding("rests-on-prior", parameters=names)] if names else []


def identifiable_combinations(
    free_parameters: FreeParameters, loose: list[int], covariance: Matrix
) -> list[tuple[int, int, int]]:
    """Return the pairs whose product (1) or ratio (-1) is determined, without redundant ones."""
    groups = {i: {i} for i in loose}
    found = []
    pairs = itertools.combinations([i for i in loose if free_parameters.members[i].logged], 2)
    variances = [
        (covariance[i, i] + covariance[j, j] + 2 * sign * covariance[i, j], i, j, sign)
        for i, j in pairs
        for sign in (1, -1)
    ]
    for variance, i, j, sign in sorted(variances):
        # The two must trade off, and not merely each look determined near the best fit.
        is_ridge = variance < min(covariance[i, i], covariance[j, j]) / 4
        if is_ridge and NORMAL_95**2 * variance < _TOO_WIDE**2 and j not in groups[i]:
            groups |= dict.fromkeys(groups[i] | groups[j], groups[i] | groups[j])
            found.append((i, j, sign))
    return found


def combination_name(free_parameters: FreeParameters, i: int, j: int, sign: int) -> str:
    """Return the product or the ratio of two parameters as a formula."""
    return f"{free_parameters.names[i]} {'*' if sign > 0 else '/'} {free_parameters.names[j]}"


def _is_open(parameter: FreeParameter, estimate: float, span: np.ndarray) -> bool:
    """Judge an interval by the `span` between its ends, on the scale of the vector."""
    lower, upper = parameter.to_vector(np.array([parameter.lower, parameter.upper]))
    size = 1.0 if parameter.logged else max(parameter.scale, abs(estimate))
    covers_bounds = span[0] <= lower and span[1] >= upper
    return covers_bounds or span[1] > span[0] + 2 * _TOO_WIDE * size


def _ridges(
    free_parameters: FreeParameters, loose: list[int], covariance: Matrix
) -> list[tuple[list[int], list[str]]]:
    """Return groups of undetermined parameters, each with the combinations that link them."""
    groups = {i: ([i], []) for i in loose}
    for i, j, sign in identifiable_combinations(free_parameters, loose, covariance):
        combinations = [*groups[i][1], *groups[j][1], combination_name(free_parameters, i, j, sign)]
        merged = (sorted(groups[i][0] + groups[j][0]), combinations)
        groups |= dict.fromkeys(merged[0], merged)
    return [group for i, group in groups.items() if group[1] and group[0][0] == i]
