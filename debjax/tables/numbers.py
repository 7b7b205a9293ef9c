"""The numbers in a table's cells."""

import math
import re
from collections.abc import Iterable

_MISSING = frozenset(
    ["", "na", "nan", "nat", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "missing"]
) | {"-", "--", ".", "?", "\u2013", "\u2014"}
_EXPONENT = r"([eE][+-]?\d+)?"
_PLAIN = re.compile(rf"[+-]?(\d+\.?\d*|\.\d+){_EXPONENT}", re.ASCII)
# A number with commas between its thousands, such as 1,234.5.
_GROUPED = re.compile(rf"[+-]?[1-9]\d{{0,2}}(,\d{{3}})+(\.\d*)?{_EXPONENT}", re.ASCII)
_GAP = "[ '\u2019\u00a0\u2009\u202f]"
# A number with spaces or apostrophes between its thousands, such as 1 234,5.
_SPACED = re.compile(rf"[+-]?[1-9]\d{{0,2}}({_GAP}\d{{3}})+([.,]\d+)?", re.ASCII)
_SWAP_MARKS = str.maketrans(",.", ".,")


def is_missing(cell: str) -> bool:
    """Tell whether a cell is blank or holds one of the usual marks for no value."""
    return cell.casefold() in _MISSING


def to_number(cell: str, decimal: str) -> float | None:
    """Return the finite number in a cell, given its `decimal` mark, or `None` if there is none.

    Examples:
        >>> to_number("1.234,5", ","), to_number("1,5", ".")
        (1234.5, None)
    """
    text = cell.replace("\u2212", "-")
    if _SPACED.fullmatch(text):
        text = re.sub(_GAP, "", text)
    if decimal == ",":
        text = text.translate(_SWAP_MARKS)
    if not (_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text)):
        return None
    value = float(text.replace(",", ""))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number under either decimal mark."""
    return any(to_number(cell, mark) is not None for mark in ".,")


def decimal_mark(cells: Iterable[str]) -> tuple[str, list[str]]:
    """Find the decimal mark of some cells.

    Returns:
        The mark that is the only possible one in the most cells, with the point as the default.
        Then, if no cell settles the question, the cells whose value depends on it, such as "1,234".
    """
    votes = {".": 0, ",": 0}
    ambiguous = []
    for cell in cells:
        point, comma = to_number(cell, "."), to_number(cell, ",")
        if (point is None) != (comma is None):
            votes["," if point is None else "."] += 1
        elif point != comma:
            ambiguous.append(cell)
    return max(votes, key=votes.__getitem__), [] if any(votes.values()) else ambiguous
