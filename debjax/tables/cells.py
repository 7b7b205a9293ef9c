"""Turning the text of cells into numbers: limits, errors, percentages, and marks for no value."""

import dataclasses
import decimal
import math
import re
from collections.abc import Sequence

from debjax.errors import InputError
from debjax.tables.numbers import is_missing, is_number, to_number
from debjax.tables.rows import Row, folded

_SIDES = {"<": -1, "\N{LESS-THAN OR EQUAL TO}": -1, ">": 1, "\N{GREATER-THAN OR EQUAL TO}": 1}
# What laboratories and plate readers write for a value that is beyond a limit.
_WORDS = {
    -1: re.compile(r"(<=?|below )?\s*(l?lod|l?loq|dl|mdl)|b\.?d\.?l\.?|blq|blod|tftc|under", re.I),
    1: re.compile(
        r"t\.?[nm]\.?t\.?c\.?|too (numerous|many)( to count)?|ovrflw|ovfl|over(flow)?"
        r"|#?sat(urated)?|(>=?|above )\s*(u?loq|ulod|max|range)|confluent|lawn",
        re.I,
    ),
}
_PLUS_OR_MINUS = re.compile(r"(.{1,40}?)\s*(?:\N{PLUS-MINUS SIGN}|\+/?-)\s*(.{1,40})")


def side_of_word(cell: str) -> int:
    """Return 1 for a word such as TNTC, which means above a limit, -1 for one below, or else 0."""
    return next((side for side, words in _WORDS.items() if words.fullmatch(cell)), 0)


def cell_number(row: Row, index: int, heading: str, mark: str, source: str) -> float:
    """Return the number in a cell, NaN if it is missing, or raise an `InputError`.

    A word that `without_limit` has marked gives an infinity on its side of the limit.
    """
    cell = row[index]
    value = math.nan if is_missing(cell) else to_number(cell, mark)
    if value is not None:
        return value
    if row.side and side_of_word(cell):
        return row.side * math.inf
    raise InputError(
        f'{source}, {row.place}, column "{heading}": "{cell[:60]}" is not a number. '
        + _mend(cell, heading, mark)
    )


def _mend(cell: str, heading: str, mark: str) -> str:
    """Say what to do about a cell that holds no number."""
    if cell.startswith("="):
        return (
            "The formula's value was not saved. Open the workbook in a spreadsheet, have it "
            "recalculate every formula, and save it again."
        )
    if is_number(cell):
        return f'The decimal mark of the other cells is "{mark}": use one mark throughout.'
    if value_and_error(cell):
        return (
            "It looks like a mean \N{PLUS-MINUS SIGN} its sd. To take the second number as the "
            f'error of the first, give the series errors = "{heading}". Or split the column in two.'
        )
    if is_percentage(cell):
        return 'Say whether 45% is 0.45, with percent = "fraction", or 45, with percent = "number".'
    if cell[0] in _SIDES or side_of_word(cell):
        return "Only the values of a series may be limits, written as in <0.01 or >300."
    if re.fullmatch(r"\d+[-/:.]\d+([-/:.]\d.*)?", cell):
        return "It looks like a date. Only times may be dates, and then in every row."
    if re.match(r"[~+-]?[.,]?\d", cell):
        return "Write the number alone, as in 1200000 or 1.2e6."
    return (
        "Write a plain number, or a limit as in <0.01 or >300. If it means that nothing was "
        f'measured, add missing = ["{cell[:20]}"].'
    )


def without_limit(row: Row, index: int) -> Row:
    """Replace a limit such as `<0.01` or `>300` with its number, and mark the row with its side.

    A word such as TNTC stays in its cell, since only the study knows the limit.
    """
    cell = row[index]
    if not cell or cell[0].isdigit():
        return row
    number = cell[1:].removeprefix("=").strip()
    if cell[0] in _SIDES and (is_number(number) or is_percentage(number)):
        return dataclasses.replace(row.with_cell(index, number), side=_SIDES[cell[0]])
    return dataclasses.replace(row, side=side_of_word(cell))


def value_and_error(cell: str) -> tuple[str, str] | None:
    """Split a cell such as `1.2 +/- 0.1` into its two numbers, if it has that form."""
    found = _PLUS_OR_MINUS.fullmatch(cell)
    return (found[1], found[2]) if found and all(map(is_number, found.groups())) else None


def with_error_apart(row: Row, index: int, error_index: int) -> Row:
    """Move the error of a cell such as `1.2 +/- 0.1` to a new cell, after the end of the row."""
    value, error = value_and_error(row[index]) or (row[index], "")
    cells = [value if i == index else row[i] for i in range(error_index)]
    return dataclasses.replace(row, cells=[*cells, error])


def is_percentage(cell: str) -> bool:
    """Tell whether a cell holds a number and a percent sign."""
    return cell.endswith("%") and is_number(cell[:-1].strip())


def hundredth(value: float) -> float:
    """Divide by 100 without round-off, so that 4.1% is the same number as 0.041."""
    return float(decimal.Decimal(repr(value)).scaleb(-2))


def without_missing(row: Row, indices: Sequence[int], missing: Sequence[str | float]) -> Row:
    """Blank the cells of some columns that hold one of the user's own marks for no value."""

    def is_marked(cell: str) -> bool:
        numbers = {to_number(cell, mark) for mark in ".,"} - {None}
        return any(
            folded(cell) == folded(mark) if isinstance(mark, str) else mark in numbers
            for mark in missing
        )

    cells = ["" if i in indices and is_marked(cell) else cell for i, cell in enumerate(row.cells)]
    return dataclasses.replace(row, cells=cells)
