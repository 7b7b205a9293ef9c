"""Checks of the arguments that several jobs take."""

import math
import os
from typing import Any

from debjax.errors import InputError

type Location = str | os.PathLike[str]


def whole_number(value: Any, name: str, least: int) -> int:
    """Return `value`, or raise an `InputError` unless it is a whole number of `least` or more."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def rising_range(ends: Any, name: str) -> tuple[float, float]:
    """Return the two `ends`, or raise an `InputError` unless they are finite and rise."""
    try:
        lower, upper = map(float, () if isinstance(ends, str) else ends)
    except (TypeError, ValueError):
        raise InputError(f"The range of {name} must be two numbers, not {ends!r}.") from None
    if not (lower < upper and math.isfinite(upper - lower)):
        raise InputError(f"The range of {name}, {lower:g} to {upper:g}, must be finite and rise.")
    return lower, upper


def one_or_more(given: Any) -> list[Any]:
    """Make a list, where one name or one function may stand for a list of it alone."""
    return [given] if isinstance(given, str) or callable(given) else list(given)
