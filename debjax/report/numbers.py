"""Formatting of numbers, for the terminal and for the report alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

WITH_MODEL_ERROR = ("lower_with_model_error", "upper_with_model_error")
"""The columns of a table of estimates that hold the interval which allows for model error."""

# For each score of a comparison: its heading, and its decimals.
_SCORES = {
    "parameters": ("parameters", 0),
    "log_likelihood": ("log likelihood", 1),
    "delta_aic": ("AIC gap", 1),
    "delta_bic": ("BIC gap", 1),
    "bic_weight": ("BIC weight", 2),
    "elpd_loo": ("score", 1),
    "p_loo": ("effective parameters", 1),
    "delta_elpd": ("gap", 1),
    "delta_se": ("its standard error", 1),
    "forecast_score": ("forecast score", 1),
    "forecast_error": ("forecast error", 2),
    "next_score": ("one-step score", 1),
    "next_error": ("one-step error", 2),
}


def short(value: float | None, digits: int = 3) -> str:
    """Format a number to a few significant digits, with an exponent only if it is extreme.

    Examples:
        >>> short(0.000123456), short(123456.0), short(0.5), short(float("inf"))
        ('0.000123', '123000', '0.500', 'inf')
    """
    if value is None or math.isnan(value):
        return "none"
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    rounded = float(f"{value:.{digits}g}")
    if not 1e-4 <= abs(rounded) < 1e6:
        return f"{value:.{digits - 1}e}"
    return f"{rounded:.{max(digits - 1 - math.floor(math.log10(abs(rounded))), 0)}f}"


def estimate_and_interval(estimate: float, lower: float, upper: float) -> tuple[str, str]:
    """Format an estimate and its interval, with enough digits to tell the two ends apart.

    An end that is not finite is written as "open".

    Examples:
        >>> estimate_and_interval(10.012, 10.001, 10.023)
        ('10.012', '10.001 to 10.023')
    """
    width = upper - lower
    digits = 3
    if math.isfinite(width) and width > 0 and estimate:
        digits = min(max(3, 2 + math.floor(math.log10(abs(estimate) / width) + 0.5)), 8)
    ends = [short(end, digits) if math.isfinite(end) else "open" for end in (lower, upper)]
    return short(estimate, digits), " to ".join(ends)


def interval_with_model_error(row: Mapping[Any, Any]) -> str:
    """Format the interval of a row of estimates that allows for model error, if it has one."""
    lower, upper = (row[column] for column in WITH_MODEL_ERROR)
    return "" if math.isnan(lower) else estimate_and_interval(row["estimate"], lower, upper)[1]


def complex_number(parts: Sequence[float | None]) -> str:
    """Format an eigenvalue or a Floquet multiplier from its real and imaginary parts.

    A complex one is written with +/-, to stand for its conjugate too.

    Examples:
        >>> complex_number([-0.5, 0.0]), complex_number([0.04137, -0.134])
        ('-0.5000', '0.04137 +/- 0.1340 i')
    """
    real, imaginary = parts
    return short(real, 4) + (f" +/- {short(abs(imaginary), 4)} i" if imaginary else "")


def cycle_stability(cycle: Mapping[str, Any]) -> str:
    """Say whether a cycle of transfers is stable, and which species could invade it."""
    if cycle["stable"]:
        return "stable"
    if not cycle["isolated"]:
        return "one of a continuum"
    if cycle["attracts"] and cycle["invadable"]:
        invaders = [name for name, factor in cycle["invasion"].items() if (factor or 0) > 1]
        return f"can be invaded by {' or '.join(invaders)}"
    return "not stable"


def point_details(point: Mapping[str, Any]) -> str:
    """Describe a bifurcation point: its invader, period, criticality and interval, if any."""
    words = []
    if "invader" in point:
        words.append(f"{point['invader']} just holds its own")
    if "period" in point:
        words.append(f"period {short(point['period'], 5)}")
    if point.get("supercritical") is not None:
        kind = "supercritical" if point["supercritical"] else "subcritical"
        words.append(f"{kind} (l1 = {short(point['lyapunov'])})")
    if "lower" in point:
        ends = ("open" if point[k] is None else short(point[k], 4) for k in ("lower", "upper"))
        words.append(f"95% interval {' to '.join(ends)}")
    return "; ".join(words)


def profile_interval(entry: Mapping[str, Any]) -> tuple[str, str]:
    """Format a profiled quantity's estimate and interval. An end that is `None` is open."""
    lower, upper = (math.inf if entry[end] is None else entry[end] for end in ("lower", "upper"))
    return estimate_and_interval(entry["estimate"], lower, upper)


def ranking_cells(ranking: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """Format a comparison of models as rows of text, of which the first is the headings."""
    keys = [key for key in _SCORES if key in ranking[0]]
    cells = [["name", *(_SCORES[key][0] for key in keys)]]
    for row in ranking:
        scores = [_fixed_point(row[key], decimals=_SCORES[key][1]) for key in keys]
        cells.append([row["name"], *scores])
    return cells


def _fixed_point(value: float | None, decimals: int) -> str:
    """Format a number with this many decimals, or give "none" if it is missing."""
    return "none" if value is None else f"{value:.{decimals}f}"


def gain_cells(gains: Mapping[str, Mapping[str, Any]]) -> list[list[str]]:
    """Format a design's expected gains as rows of text, of which the first is the headings."""
    keys = {"designed": "designed", "least": "at best", "most": "at worst", "plain": "plain"}
    rows = [[name, *(short(one[key], 2) for key in keys)] for name, one in gains.items()]
    return [["name", *keys.values()], *rows]
