"""Finding a table's header, the columns that it names, and any row of units under it."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Any

from debjax.errors import InputError, suggest
from debjax.support.findings import Finding
from debjax.tables.cells import side_of_word
from debjax.tables.clocks import is_moment
from debjax.tables.numbers import is_missing, is_number
from debjax.tables.rows import Column, Row, folded

HEADER_SEARCH_ROWS = 200
"""The header is looked for among this many rows at the top of a table."""

_OF_TIMES = re.compile(r"(time|t|hours?|days?|date|zeit|temps|tiempo)(?![a-z])")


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


def has_names(rows: Sequence[Row], names: Iterable[str]) -> bool:
    """Tell whether all the names are among the rows that may be a header."""
    absent = {*map(folded, names)}
    for row in rows[:HEADER_SEARCH_ROWS]:
        if not (absent := absent - {*map(folded, row.cells)}):
            break
    return not absent


def header_among_comments(
    comments: Sequence[Row], usual: Row, columns: Sequence[Column], spaced: bool
) -> Row | None:
    """Find a header that starts with `#`, if one has more of the columns' names than the `usual`.

    The `#` may be the first heading, stand before it, or be a part of it.
    """
    names = {folded(column) for column in columns if isinstance(column, str)}

    def score(row: Row) -> int:
        return len(names & set(map(folded, row.cells)))

    best = usual
    for row in comments[:HEADER_SEARCH_ROWS]:
        bare = row.with_cell(0, row[0].lstrip("# "))
        if spaced and not bare[0]:
            bare = dataclasses.replace(row, cells=row.cells[1:])
        best = max(best, bare, row, key=score)
    return None if best is usual else best


def check_same_table(
    header: Row, rows: Sequence[Row], indices: Sequence[int], source: str
) -> list[Finding]:
    """Check that the first and the last column are not of two tables that stand side by side.

    The sign of that is a column nearer to the values that seems to be their own first column.
    """
    first, last = indices[0], indices[-1]
    if last >= len(header.cells):
        return []
    gaps = [i for i, cell in enumerate(header.cells) if not cell]
    start = max((i + 1 for i in gaps if i < last), default=0)
    stop = min((i for i in gaps if i > last), default=len(header.cells))
    is_apart = not start <= first < stop
    name = folded(header[first])
    for i in range(start, stop) if is_apart else range(first + 1, last):
        if i in indices or all(row[i] == row[first] for row in rows):
            continue
        other = folded(header[i])
        # Single letters such as t and T are different quantities.
        if other == name and (is_apart or len(name) > 1):
            raise InputError(
                f'{source} has the columns "{header[first]}" and "{header[i]}", as two tables side '
                f'by side would. Give the one that goes with "{header[last]}" by its position, '
                f"which is {first + 1} or {i + 1}."
            )
        is_numbered_copy = re.fullmatch(rf"{re.escape(name)}[ ._]*\d+", other)
        if is_numbered_copy or (is_apart and _OF_TIMES.match(name) and _OF_TIMES.match(other)):
            names: dict[str, Any] = {"taken": header[first], "nearer": header[i]}
            return [
                Finding(
                    "tables-side-by-side",
                    source=source,
                    values=header[last],
                    position=first + 1,
                    **names,
                )
            ]
    return []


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
    """Tell whether a cell holds text that is neither a date, a formula nor a mistyped number."""
    if cell.startswith(("=", "#DIV", "#REF", "#VALUE", "#NUM", "#NAME")) or side_of_word(cell):
        return False
    starts_like_a_number = re.match(r"[<>~+-]?[.,]?\d+(?![\d^/e])", cell)
    return not starts_like_a_number and _is_text(cell) and not is_moment(cell)
