"""The checks that tables share, whether their wells run across the page or down it."""

import re

import numpy as np

from debjax.errors import InputError
from debjax.tables.numbers import is_number
from debjax.tables.plates import headings
from debjax.tables.plates.cell_values import are_readings
from debjax.tables.plates.pages import Page
from debjax.tables.plates.times import rough_time
from debjax.tables.rows import Row

_END = re.compile(r"results|~end|end time:?|date of measurement.*", re.IGNORECASE)
# No plate is kept colder than this, in degrees Celsius, and no optical density is as high.
_COLDEST = 4.0


def is_end(row: Row) -> bool:
    """Tell whether a row starts an instrument's footer, or the results that it has computed."""
    return bool(_END.fullmatch(next(filter(None, row.cells), "")))


def require_alignment(page: Page, header: Row, rows: list[Row]) -> None:
    """Refuse a row that has lost or gained a cell, so that its readings may be of other wells."""
    if not page.separator:
        return
    last = max(i for i, cell in enumerate(header.cells) if cell)
    for row in rows:
        is_wide = any(row.cells[len(header.cells) :]) and not page.maker
        is_short = len(row.cells) <= last and page.separator != "\t" and row is not rows[-1]
        if is_wide or (is_short and sum(map(bool, row.cells)) > 1):
            raise InputError(
                f"{page.source}, {row.place} has {len(row.cells)} cells, but the headings in "
                f"{header.place} have {last + 1}. Give each row one cell under each heading, "
                "even if it is empty."
            )


def looks_like_a_well(name: str, cells: list[str]) -> bool:
    """Tell whether some numbers are unlike the temperature or the count that their `name` means."""
    if headings.is_time_heading(name) or not are_readings(cells):
        return False
    numbers = np.array([rough_time(cell) for cell in cells if is_number(cell)] or [0.0])
    if headings.is_temperature(name):
        return bool(0 < np.median(numbers) < _COLDEST)
    return "%" not in name and bool((numbers % 1).any())
