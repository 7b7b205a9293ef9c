"""Writing another program's texts into TOML and CSV, so that they stay text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from debjax.support.toml_text import toml_pair, toml_scalar

_FORMULA_START = re.compile(r"^(?=[=+\-@'])")  # a spreadsheet would compute such a cell


def one_line(text: str) -> str:
    r"""Put a text on one line, with no control characters.

    Examples:
        >>> one_line("age at\n[model] \x00birth")
        'age at [model] birth'
    """
    return " ".join("".join(one if one.isprintable() else " " for one in text).split())


def toml_line(key: str, value: Any, remark: str = "") -> str:
    """Write a key with its value, and perhaps a comment. Numbers are rounded to 15 digits.

    Examples:
        >>> print(toml_line("Li", {"value": 0.1 + 0.2, "under": {"f": "f_tL"}, "weight": 2.0}))
        Li = { value = 0.3, under = { f = "f_tL" }, weight = 2 }
    """
    line = toml_pair(key, value, _scalar)
    return f"{line}  {comment(remark)}" if remark else line


def _scalar(value: str | float) -> str:
    if isinstance(value, str):
        return toml_scalar(one_line(value))
    return toml_scalar(value) if isinstance(value, bool) else number_text(value)


def comment(text: str) -> str:
    """Write a comment of one line."""
    return f"# {one_line(text)}".rstrip()


def number_text(number: float) -> str:
    """Write a number to 15 digits, which hides the rounding of an entry's own arithmetic."""
    return f"{number:.15g}"


def csv_text(headings: Sequence[str], rows: Iterable[Iterable[str | float]]) -> str:
    """Write a table of numbers and texts."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(headings)
    writer.writerows(map(_cell, row) for row in rows)
    return stream.getvalue()


def _cell(cell: str | float) -> str:
    return _FORMULA_START.sub("'", one_line(cell)) if isinstance(cell, str) else number_text(cell)
