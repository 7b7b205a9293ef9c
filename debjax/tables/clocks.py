"""Dates and clock times in a column of times."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dateutil import parser

from debjax.errors import InputError
from debjax.tables.numbers import is_missing, is_number

# A clock time such as 8:05, 36:00:30.5 or 2:15 pm.
_CLOCK = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.I)
# A date that ends in its year, such as 25/03/2024, and perhaps a clock time.
_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)(?:[ ,]+(.*))?")
# A date that starts with its year, or has its month in letters.
_WHOLE_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?.*|(?=.*[a-z]{3})(?=.*\d).*", re.I)
_SECONDS_PER_DAY = 86400.0


class Elapsed(NamedTuple):
    """Times as the `seconds` since an `origin`, with NaN where a cell is blank."""

    seconds: np.ndarray
    origin: str


def is_moment(cell: str) -> bool:
    """Tell whether a cell is written like a date or a clock time, even an impossible one."""
    if is_number(cell) or is_missing(cell) or len(cell) > 60:
        return False
    return (
        any(form.fullmatch(cell) for form in (_CLOCK, _NUMERIC_DATE))
        or _whole_date(cell) is not None
    )


def elapsed(
    cells: Sequence[str], places: Sequence[str], order: str | None, since: str | None
) -> Elapsed:
    """Turn dates or clock times into the seconds that have elapsed.

    Args:
        cells: The texts to read. At least one must not be blank.
        places: Where each cell is, for messages.
        order: "day-first" or "month-first", for dates such as 03/04/2024 that could be either.
        since: The moment to count from. The default is the earliest of the cells.
    """
    filled = [i for i, cell in enumerate(cells) if not is_missing(cell)]
    texts = [cells[i] for i in filled]
    where = [places[i] for i in filled]
    clocks = bool(_CLOCK.fullmatch(texts[0]))
    if since is not None:
        texts.append(since)
        where.append("since")
    read = np.array(_clock_times(texts, where) if clocks else _dates(texts, where, order))
    first = len(read) - 1 if since is not None else int(read.argmin())
    if (
        clocks and read.max() >= _SECONDS_PER_DAY and since is None
    ):  # hours beyond a day are elapsed ones
        first = len(read)
        read = np.append(read, 0.0)
        texts.append("0:00")
    elif clocks:
        _require_one_day(read[: len(filled)], texts, where, since)
    seconds = np.full(len(cells), np.nan)
    seconds[filled] = read[: len(filled)] - read[first]
    return Elapsed(seconds, texts[first] if clocks else _shown(read[first]))


def _require_one_day(
    read: np.ndarray, texts: list[str], where: list[str], since: str | None
) -> None:
    """Refuse clock times that may run past midnight, or whose start is not known."""
    steps_back = np.diff(read) < 0
    if steps_back.any() and read.max() < _SECONDS_PER_DAY:
        i = int(steps_back.argmax()) + 1
        raise InputError(
            f'{where[i]}: "{texts[i]}" is earlier than the time before it, so it may be of the '
            'next day. Sort the rows, or name the dates too, as in time = ["date", "clock"].'
        )
    if since is None and read.min() > 0:
        raise InputError(
            f'{where[0]}: "{texts[0]}" may be a time of day, or hours and minutes elapsed. Say '
            f'when the run starts, with since = "{texts[0]}" or since = "0:00".'
        )


def _clock_times(texts: list[str], where: list[str]) -> list[float]:
    """Read clock times as the seconds since 0:00."""
    seconds = []
    for text, place in zip(texts, where, strict=True):
        if (found := _CLOCK.fullmatch(text)) is None:
            raise InputError(f'{place}: "{text[:60]}" is not a clock time, as the first row is.')
        hours, minutes, second, half_of_day = found.groups()
        hour = int(hours)
        if half_of_day:
            hour = hour % 12 + (12 if half_of_day in "pP" else 0)
        seconds.append(3600 * hour + 60 * int(minutes) + float((second or "0").replace(",", ".")))
    return seconds


def _dates(texts: list[str], where: list[str], order: str | None) -> list[float]:
    """Read dates as the seconds since 1970. Those with no time zone are taken to be in UTC."""
    numeric = {i: found for i, text in enumerate(texts) if (found := _NUMERIC_DATE.fullmatch(text))}
    proofs = {
        "day-first": any(int(one[1]) > 12 or one[2] == "." for one in numeric.values()),
        "month-first": any(int(one[3]) > 12 for one in numeric.values()),
    }
    order = order or next((name for name, proved in proofs.items() if proved), None)
    seconds = []
    zoned = set()
    for i, (text, place) in enumerate(zip(texts, where, strict=True)):
        if one := numeric.get(i):
            if order is None and int(one[1]) != int(one[3]):
                raise InputError(
                    f'{place}: in "{text}" either the day or the month may come first. Say which '
                    'with date_order = "day-first" or date_order = "month-first".'
                )
            month, day = (one[3], one[1]) if order == "day-first" else (one[1], one[3])
            year = int(one[4])
            if len(one[4]) == 2:
                year += 1900 if year > 69 else 2000
            text = f"{year}-{month}-{day} {one[5] or ''}" if int(month) <= 12 else ""
        if (moment := _whole_date(text)) is None:
            how = f", read {order}" if one else ""
            raise InputError(
                f'{place}: "{texts[i][:60]}" is not a whole date{how}. '
                "Write all the times as numbers, or all as dates such as 2024-03-25 14:30."
            )
        zoned.add(moment.tzinfo is not None)
        if len(zoned) > 1:
            raise InputError(f"{place}: some times have a time zone and some do not. Give all one.")
        seconds.append(moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp())
    return seconds


def _whole_date(text: str) -> datetime.datetime | None:
    """Parse a date that has its year first or its month in letters, if no part is missing."""
    if not _WHOLE_DATE.fullmatch(text := text.strip()):
        return None
    try:
        # A missing part is filled in from the default, so the two results then differ.
        one, other = (
            parser.parse(text, default=datetime.datetime(*usual), tzinfos=_zone)
            for usual in ((2000, 1, 1), (2004, 3, 3))
        )
    except (ValueError, OverflowError):
        return None
    month = re.match(r"\d{4}[-/.](\d+)", text)
    return one if one == other and (month is None or int(month[1]) == one.month) else None


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError("a zone's name does not say its offset")
    return offset


def _shown(seconds: float) -> str:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).strftime("%Y-%m-%d %H:%M:%S")
