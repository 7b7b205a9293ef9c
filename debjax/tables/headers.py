"""Finding a table's header, the columns that it names, and any row of units under it."""

import re
from collections.abc import Sequence

from debjax.errors import InputError, suggest
from debjax.tables.clocks import is_moment
from debjax.tables.numbers import is_missing, is_number
from debjax.tables.rows import Column, Row, folded

HEADER_SEARCH_ROWS = 200
"""The header is looked for among this many rows at the top of a table."""


def first_data_row(rows: Sequence[Row], columns: Sequence[Column]) -> int:
    """Return the index of the row after the header, which is 0 if there is no header.

    The header is the first row that has the most of the columns' names. If all the columns are
    given by position, the data start at the first row with a number in one of them.
    """
    names = {folded(column) for column in columns if isinstance(column, str)}
    if not names:
        positions = [column - 1 for column in columns if isinstance(column, int)]
        for index, row in enumerate(rows):
            if any(is_number(row[i]) for i in positions):
                return index
        return 0
    top = rows[:HEADER_SEARCH_ROWS]
    scores = [len(names & set(map(folded, row.cells))) for row in top]
    if not any(scores):
        # The row with the most text is then the likeliest header to suggest names from.
        scores = [sum(map(_is_text, row.cells)) for row in top]
    return 1 + scores.index(max(scores))


def named_column(name: str, header: Row, source: str) -> int:
    """Return the index of the one column of this name. An exact match is preferred."""
    found = [i for i, cell in enumerate(header.cells) if cell == name]
    found = found or [i for i, cell in enumerate(header.cells) if folded(cell) == folded(name)]
    if len(found) > 1:
        raise InputError(
            f'{source} has {len(found)} columns named "{name}". '
            f"Rename one, or give its position, such as {found[0] + 1}."
        )
    if not found:
        hint = "It has no header, so give each column's position, such as time = 1."
        if any(map(_is_text, header.cells)):
            hint = suggest(name, filter(None, header.cells))
        raise InputError(f'{source} has no column "{name}". {hint}')
    return found[0]


def units_in(row: Row, headings: Sequence[str], indices: Sequence[int]) -> dict[str, str]:
    """Return the units that a row gives some columns, by heading, or none if it holds data."""
    cells = {heading: row[i] for heading, i in zip(headings, indices, strict=True)}
    filled = {heading: cell for heading, cell in cells.items() if not is_missing(cell)}
    if not all(map(_is_unit, filled.values())):
        return {}
    return {heading: cell.strip("()[] ") for heading, cell in filled.items()}


def _is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def _is_unit(cell: str) -> bool:
    """Tell whether a cell holds text that is neither a date nor a mistyped number."""
    starts_like_a_number = re.match(r"[<>~+-]?[.,]?\d+(?![\d^/e])", cell)
    return not starts_like_a_number and _is_text(cell) and not is_moment(cell)
