"""Numbers as people read them."""

import math


def short(value: float | None, digits: int = 3) -> str:
    """A few significant digits, in plain notation where that is short.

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
    """The estimate and its interval, with enough digits to tell their ends apart.

    Examples:
        >>> estimate_and_interval(10.012, 10.001, 10.023)
        ('10.012', '10.001 to 10.023')
    """
    width, digits = upper - lower, 3
    if math.isfinite(width) and width > 0 and estimate:
        digits = min(max(3, 2 + math.floor(math.log10(abs(estimate) / width) + 0.5)), 8)
    ends = [short(end, digits) if math.isfinite(end) else "open" for end in (lower, upper)]
    return short(estimate, digits), " to ".join(ends)
