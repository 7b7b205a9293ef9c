"""Dates, with or without a time of day.

dateutil reads only the names of months here. It takes the hyphens of `08-20-00` for an offset,
and it reverses the sign in `UTC+01:00`, so the clock and the zone are read by strict patterns.
"""

import datetime
import re
from collections.abc import Sequence

from dateutil import parser

from debjax.errors import InputError

_TIME_OF_DAY = (
    r"(?:(?P<clock>\d\d?[:h]\d\d(?:[:m]\d\d(?:[.,]\d+)?s?)?|\d\d?(?P<mark>[-._])\d\d(?P=mark)\d\d"
    r"|\d\d?(?=\s*[ap]\.?m\b){more})\s*(?:(?P<half>[ap])\.?m\.?)?\s*"
    r"(?P<zone>(?:utc|gmt)?\s*(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?!\d)"
    r"(?: \([a-z ]+\))?|z\b|utc|gmt)?)"
)
# After a date in numbers, a clock may also be 08-20, 0820, 082000 or the hour alone.
_AFTER_NUMBERS = re.compile(
    _TIME_OF_DAY.replace("{more}", r"|\d\d[-_]\d\d|\d{6}(?:\.\d+)?|\d{4}|\d\d?"), re.I
)
_AMONG_WORDS = re.compile(r"(?<=[\s,T_])" + _TIME_OF_DAY.replace("{more}", ""), re.I)
_THEN = r"(?:(?:\s+at\s+|[\sT,_-]+)(.+))?"
_NUMERIC = re.compile(r"(\d{1,2}|\d{4})([-/._])\s?(\d{1,2})\2\s?(\d{4}|\d{1,2})\.?" + _THEN)
_EAST_ASIAN = re.compile(
    r"(\d{4})\s*[\u5e74\ub144]\s*(\d+)\s*[\u6708\uc6d4]\s*(\d+)\s*[\u65e5\uc77c]"
)
_COMPACT = re.compile(r"((?:19[7-9]|20\d)\d)(\d\d)(\d\d)(?:[\sT_-]*(\d{4}|\d{6})|[\sT_-]+(.+))?")
_DIGITS_ONLY = re.compile(r"(\d\d)(\d\d)(\d{4}|\d\d)(?:\s+(.+))?")
# The places of the year, the month and the day.
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}


def is_date(cell: str) -> bool:
    """Tell whether a cell that is no number is written like a date, even an impossible one."""
    return _fields(cell, None) is not None or _with_month_name(cell) is not None


def are_compact_dates(cells: Sequence[str], order: str | None) -> bool:
    """Tell whether every one of some numbers is a date without marks, such as 20240330.

    Only that form is plain without an `order`.
    """
    return all(cell.isdigit() and _moment(cell, order) is not None for cell in cells)


def read_dates(texts: Sequence[str], places: Sequence[str], order: str | None) -> list[float]:
    """Read dates as the seconds since 1970. Those with no time zone are taken to be in UTC."""
    order = order or _evident_order(texts, places)
    seconds = []
    zoned = set()
    for text, place in zip(texts, places, strict=True):
        if (moment := _moment(text, order)) is None:
            how = f", read {order}" if order and _needs_order(text) else ""
            raise InputError(
                f'{place}: "{text[:60]}" is not a whole date{how}. '
                "Write all the times as numbers, or all as dates such as 2024-03-25 14:30."
            )
        zoned.add(moment.tzinfo is not None)
        if len(zoned) > 1:
            raise InputError(f"{place}: some times have a time zone and some do not. Give all one.")
        seconds.append(moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp())
    return seconds


def _evident_order(texts: Sequence[str], places: Sequence[str]) -> str | None:
    """Find the order of day, month and year, or raise an `InputError` if it could be two."""
    open_ones = {
        (text, place): found
        for text, place in zip(texts, places, strict=True)
        if _needs_order(text) and (found := _NUMERIC.fullmatch(text))
    }
    if not open_ones:
        return None
    if any(int(one[1]) > 12 or one[2] == "." for one in open_ones.values()):
        order = "day-first"
    elif any(int(one[3]) > 12 for one in open_ones.values()):
        order = "month-first"
    else:
        order = "day-first"
        for (text, place), one in open_ones.items():
            if int(one[1]) != int(one[3]):
                year = ' For the year first, it is "year-first".' if len(one[4]) < 4 else ""
                raise InputError(
                    f'{place}: in "{text}" either the day or the month may come first. Say which '
                    f'with date_order = "day-first" or date_order = "month-first".{year}'
                )
    # Samples that are days apart with the year first are years apart with the year last.
    short = [text for text, _ in open_ones]
    if _span(short, "year-first") < _span(short, order):
        text, place = next(iter(open_ones))
        raise InputError(
            f'{place}: in "{text}" the year may come first or last. Say which with date_order = '
            f'"year-first" or date_order = "{order}".'
        )
    return order


def _span(texts: Sequence[str], order: str) -> int:
    """Count the days that some dates span in this order. It is huge if one is then impossible."""
    days = [moment.toordinal() for text in texts if (moment := _moment(text, order))]
    return max(days) - min(days) if len(days) == len(texts) else datetime.date.max.toordinal()


def _needs_order(text: str) -> bool:
    found = _NUMERIC.fullmatch(text)
    return found is not None and len(found[1]) < 4


def _fields(text: str, order: str | None) -> tuple[list[str], str | None] | None:
    """Split a date in numbers into its three fields as they stand, and the rest of the text."""
    text = _EAST_ASIAN.sub(r"\1-\2-\3 ", text).strip()
    if found := _NUMERIC.fullmatch(text):
        return [found[1], found[3], found[4]], found[5]
    if order in (None, "year-first") and (found := _COMPACT.fullmatch(text)):
        return [found[1], found[2], found[3]], found[4] or found[5]
    if order is not None and (found := _DIGITS_ONLY.fullmatch(text.zfill(len(text) + 1 & ~1))):
        return [found[1], found[2], found[3]], found[4]
    return None


def _moment(text: str, order: str | None) -> datetime.datetime | None:
    """Read a date and any time of day, or return `None` unless all of the text is understood."""
    if (split := _fields(text, order)) is None:
        return _with_month_name(text)
    fields, rest = split
    places = _ORDERS["year-first" if len(fields[0]) == 4 else order or "day-first"]
    year, month, day = (fields[place] for place in places)
    clock = _AFTER_NUMBERS.fullmatch(rest) if rest else None
    if len(year) == 1 or (rest and clock is None):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) > 69 else 2000
    try:
        return _at(datetime.datetime(century + int(year), int(month), int(day)), clock)
    except (ValueError, OverflowError):
        return None


def _with_month_name(text: str) -> datetime.datetime | None:
    """Read a date that has its month in letters, if no part is missing."""
    if len(text) > 80 or not (re.search("[a-z]{3}", text, re.I) and re.search(r"\d", text)):
        return None
    clock = _AMONG_WORDS.search(text)
    date = f"{text[: clock.start() - 1]} {text[clock.end() :]}" if clock else text
    try:
        # A missing part is filled in from the default, so the two results then differ. If the
        # clock differs from the default's, a part of the text was taken for one.
        one, other = (
            parser.parse(date, default=datetime.datetime(*usual, 1, 1), ignoretz=True)
            for usual in ((2000, 1, 1), (2004, 3, 3))
        )
        is_whole = one == other and one.time() == datetime.time(1, 1)
        return _at(one.replace(hour=0, minute=0), clock) if is_whole else None
    except (ValueError, OverflowError):
        return None


def _at(day: datetime.datetime, clock: re.Match[str] | None) -> datetime.datetime:
    """Add a time of day and its zone to a date. An impossible one raises a `ValueError`."""
    if clock is None:
        return day
    parts = re.findall(r"\d\d?", clock["clock"])[:3]
    hour, minute, second = map(int, [*parts, "0", "0"][:3])
    fraction = None if clock["mark"] else re.search(r"[.,](\d+)", clock["clock"])
    if clock["half"] and hour <= 12:
        hour = hour % 12 + (12 if clock["half"] in "pP" else 0)
    zone = None
    if clock["zone"]:
        minutes = 60 * int(clock["hours"] or 0) + int(clock["minutes"] or 0)
        zone = datetime.timezone(
            datetime.timedelta(minutes=minutes * int(f"{clock['sign'] or ''}1"))
        )
    moment = day.replace(hour=hour, minute=minute, second=second, tzinfo=zone)
    return moment + datetime.timedelta(seconds=float(f"0.{fraction[1]}") if fraction else 0)
