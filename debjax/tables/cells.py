"""Turning the text of rows into numbers: limits, missing values, decimal marks and dates."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from debjax.errors import InputError
from debjax.tables.clocks import is_moment
from debjax.tables.numbers import decimal_mark, is_missing, is_number, to_number
from debjax.tables.rows import Column, Row, folded


class Clock(NamedTuple):
    """How to read a column of dates or clock times.

    Attributes:
        read: A function from the cells' texts and places to the times that have elapsed.
        column: The column of clock times, if they are kept apart from the dates.
    """

    read: Callable[[list[str], list[str]], np.ndarray]
    column: Column | None = None


def cell_number(row: Row, index: int, heading: str, mark: str, source: str) -> float:
    """Return the number in a cell, NaN if it is missing, or raise an `InputError`."""
    cell = row[index]
    value = math.nan if is_missing(cell) else to_number(cell, mark)
    if value is not None:
        return value
    mend = f'Write a plain number. If it means that there is none, add missing = ["{cell[:20]}"].'
    if cell.startswith("="):
        mend = "The formula's value was not saved. Open the workbook, and save it again."
    elif is_number(cell):
        mend = f'The decimal mark of the other cells is "{mark}": use one mark throughout.'
    elif re.match(r"\d+[-/:.]\d+[-/:.]?", cell):
        mend = "It looks like a date. Only times may be dates, and then in every row."
    raise InputError(
        f'{source}, {row.place}, column "{heading}": "{cell[:60]}" is not a number. {mend}'
    )


def decimal_mark_of(rows: Sequence[Row], indices: Sequence[int], source: str) -> str:
    """Find the decimal mark of some columns, or raise an `InputError` if it is in doubt."""
    mark, ambiguous = decimal_mark(row[i] for row in rows for i in indices)
    everywhere = (cell for row in rows for cell in row.cells)
    commas_elsewhere = bool(ambiguous) and decimal_mark(everywhere)[0] == ","
    if doubtful := [cell for cell in ambiguous if "," in cell or commas_elsewhere]:
        place = next(row.place for row in rows if doubtful[0] in row.cells)
        raise InputError(
            f'{source}, {place}: the mark in "{doubtful[0]}" may be for decimals or for '
            'thousands. Say which with decimal = "," or decimal = ".".'
        )
    return mark


def without_limit(row: Row, index: int) -> Row:
    """Replace a detection limit such as `<0.01` with its number, and mark the row as below it."""
    number = row[index][1:].removeprefix("=").strip()
    if not (row[index].startswith(("<", "\N{LESS-THAN OR EQUAL TO}")) and is_number(number)):
        return row
    return dataclasses.replace(_with_cell(row, index, number), below=True)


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


def with_elapsed_times(
    rows: list[Row], index: int, *, clock: Clock, clock_index: int | None, mark: str, source: str
) -> list[Row]:
    """Replace the dates in the column at `index`, if it holds any, with the times elapsed.

    If the clock times have a column of their own, at `clock_index`, a date needs to be given only
    on the first row of its day.
    """
    texts = [row[index] for row in rows]
    if clock_index is not None:
        day = ""
        for i, row in enumerate(rows):
            day = (row[index] or day).removesuffix(" 00:00:00")
            texts[i] = "" if is_missing(row[clock_index]) else f"{day} {row[clock_index]}"
    first = next((text for text in texts if not is_missing(text)), "")
    if not first or (clock_index is None and not is_moment(first)):
        return rows
    times = clock.read(texts, [f"{source}, {row.place}" for row in rows])
    cells = ("" if math.isnan(time) else f"{time:.17e}".replace(".", mark) for time in times)
    return [_with_cell(row, index, cell) for row, cell in zip(rows, cells, strict=True)]


def _with_cell(row: Row, index: int, cell: str) -> Row:
    return dataclasses.replace(row, cells=[*row.cells[:index], cell, *row.cells[index + 1 :]])
