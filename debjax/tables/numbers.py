"""The numbers in a table's cells."""

import math
import re

_MISSING = frozenset(
    ["", "na", "nan", "nat", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "missing"]
) | {"-", "--", ".", "?", "\u2013", "\u2014"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# A number with commas between its thousands, such as 1,234.5.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII)
_GAP = "[ '\u2019\u00a0\u2009\u202f]"
# A number with spaces or apostrophes between its thousands, such as 1 234,5.
_SPACED = re.compile(rf"[+-]?[1-9]\d{{0,2}}({_GAP}\d{{3}})+([.,]\d+)?", re.ASCII)
# A power of ten written out, such as 1.2 x 10^6. Without its caret, "106" could be anything.
_POWER = re.compile(r"(?:([+-]?[\d.,]+)\s*[xX*\u00d7\u00b7\u22c5]\s*)?10\s*(?:\^|\*\*)([+-]?\d+)")
_RAISED = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079\u207a\u207b"
_LOWER = str.maketrans(_RAISED, "0123456789+-")
_SWAP_MARKS = str.maketrans(",.", ".,")


def is_missing(cell: str) -> bool:
    """Tell whether a cell is blank or holds one of the usual marks for no value."""
    return cell.casefold() in _MISSING


def with_carets(text: str) -> str:
    """Write raised digits after a caret, and a minus sign as a hyphen.

    Examples:
        >>> with_carets("10\u2076 mL\u207b\u00b9")
        '10^6 mL^-1'
    """
    lowered = re.sub(f"[{_RAISED}]+", lambda power: f"^{power[0].translate(_LOWER)}", text)
    return lowered.replace("\u2212", "-")


def to_number(cell: str, decimal: str) -> float | None:
    """Return the finite number in a cell, given its `decimal` mark, or `None` if there is none.

    Examples:
        >>> to_number("1.234,5", ","), to_number("1,5", "."), to_number("1,2x10^6", ",")
        (1234.5, None, 1200000.0)
    """
    text = cell if cell.isascii() else with_carets(cell)
    if power := _POWER.fullmatch(text):
        text = f"{power[1] or 1}e{power[2]}"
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
