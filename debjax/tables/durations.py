"""Lengths of time that carry their own unit, such as `600s` or `1 days 02:30:00`."""

import re

from debjax.tables.numbers import to_number

_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-3: "ms",
        1.0: "s sec secs second seconds",
        60.0: "m min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
        604800.0: "w wk week weeks",
    }.items()
    for spelling in spellings.split()
}
_PART = re.compile(r"(\d+(?:[.,]\d+)?)\s*([a-z]+)\.?[\s,]*")
# The clock that follows the days of a pandas or a Python duration.
_REST = re.compile(r"(-?\d+)(?: days?,? \+?|\.)(\d\d?):([0-5]\d):([0-5]\d(?:\.\d+)?)")
# In ISO 8601 an M before the T is a month, which has no fixed length.
_ISO = re.compile(r"p((?:[\d.,]+[wd])*)(?:t((?:[\d.,]+[hms])+))?")


def duration(cell: str, decimal: str | None = None) -> float | None:
    """Return the seconds in a cell that names its units, or `None` for any other cell.

    Without a `decimal` mark, a number such as `1,200` is not read, since it may mean two things.

    Examples:
        >>> [duration(cell) for cell in ("600s", "1 h 30 min", "1 days 00:00:30", "PT2H", "600")]
        [600.0, 5400.0, 86430.0, 7200.0, None]
    """
    if len(cell) > 60:
        return None
    text = cell.lower()
    if found := _REST.fullmatch(text):
        days, hours, minutes, seconds = map(float, found.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    if found := _ISO.fullmatch(text):
        text = found[1] + (found[2] or "")
    sign = -1 if text.startswith("-") else 1
    text = text.removeprefix("-")
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text):
        return None
    units = [_SECONDS.get(unit, 0.0) for _, unit in parts]
    if not all(units) or units != sorted(set(units), reverse=True):
        return None
    total = 0.0
    for (number, _), unit in zip(parts, units, strict=True):
        mark = decimal or ("," if to_number(number, ".") is None else ".")
        value = to_number(number, mark)
        if value is None or (decimal is None and mark == "." and "," in number):
            return None
        total += value * unit
    return sign * total
