"""Warnings of a column of times that can be used, but may not mean what it seems to."""

import numpy as np

from debjax.support.findings import Finding
from debjax.tables.dates import are_compact_dates

# The numbers that a spreadsheet stores for 1 January of 1990 and of 2060.
_FIRST_DAY_NUMBER = 32_874
_LAST_DAY_NUMBER = 58_441
_SECONDS_PER_DAY = 86_400
_DAY_NUMBER_OF_1970 = 25_569


def check_like_dates(times: np.ndarray, source: str, unit: float | None = None) -> list[Finding]:
    """Warn of numbers that may stand for dates. `unit` is their stated unit, in seconds."""
    times = np.unique(times[~np.isnan(times)])
    if not len(times) or times[0] < _FIRST_DAY_NUMBER / 4:
        return []

    def are_day_numbers(days: np.ndarray) -> bool:
        return bool(_FIRST_DAY_NUMBER < days[0] <= days[-1] < _LAST_DAY_NUMBER)

    digits = [f"{time:.13g}" for time in times]
    orders = ("year-first", "day-first", "month-first") if unit is None else ()
    order = next((one for one in orders if are_compact_dates(digits, one)), None)
    if are_day_numbers(times) and unit in (None, _SECONDS_PER_DAY):
        form = "day-numbers"
    elif are_day_numbers(times / _SECONDS_PER_DAY + _DAY_NUMBER_OF_1970) and unit in (None, 1):
        form = "seconds-since-1970"
    elif order is not None and len(times) > 1:
        form = order
    else:
        return []
    return [Finding("times-like-dates", source=source, first=float(times[0]), form=form)]


def check_steps_back(times: np.ndarray, places: list[str]) -> list[Finding]:
    """Warn of rare steps back in a column of times, which are more likely slips than intended."""
    rows = np.flatnonzero(np.diff(times) < 0) + 1
    if len(rows) > max(1, len(times) // 10):
        return []
    ends = [0, *rows, len(times)]
    slips = [
        b
        for a, b, c in zip(ends, rows, ends[2:], strict=False)
        if not _restarts(times[a:b], times[b:c])
    ]
    return [
        Finding("time-steps-back", place=places[row], before=times[row - 1], after=times[row])
        for row in slips[:3]
    ]


def _restarts(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Return whether the `later` times go over the `earlier` ones again, as a replicate's do."""
    if len(earlier) < 2 or len(later) < 2:
        return False
    gaps = np.diff(np.unique(earlier))
    slack = max(gaps[0] if len(gaps) else 0, np.ptp(earlier) / 10)
    # After one mistyped time, the next is back in order. After midnight, a clock begins earlier.
    goes_on = later[1] <= earlier[-1] and later[0] <= earlier[-2]
    has_them_all = np.isin(earlier, later).all()
    return bool(goes_on and (later[0] >= earlier[0] - slack or has_them_all))
