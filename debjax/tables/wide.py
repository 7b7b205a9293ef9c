"""Wide tables, whose headings are numbers such as sizes or times."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from debjax.errors import InputError
from debjax.tables.decimal_marks import likeliest_mark
from debjax.tables.numbers import is_missing, is_number
from debjax.tables.table import Clock, Column, Selection, Table


def unstack(
    table: Table,
    named: Sequence[Column],
    where: Mapping[str, str | float],
    decimal: str | None,
    clock: Clock | None = None,
) -> Selection:
    """Turn a wide table into a long one, with a row for each cell under a numeric heading.

    Returns:
        The `named` columns of the cell's row, then the cell's heading, and last its value.
    """
    body = _from_header(table)
    header = body.rows[0]
    columns = _numeric_columns(body, [*named, *where])
    if not decimal and likeliest_mark(header[column - 1] for column in columns) == ",":
        decimal = ","
    wide = body.select([*named, *columns], where, decimal, clock=clock)
    if not decimal and "decimal commas" in wide.notes:
        decimal = ","
    header_as_data = dataclasses.replace(body, rows=[header, header], comments=())
    headings = header_as_data.select(columns, decimal=decimal).values[0]
    named_values, cells = np.split(wide.values, [len(named)], axis=1)
    long_columns = [
        np.repeat(named_values, len(columns), axis=0),
        np.tile(headings, len(cells)),
        cells.ravel(),
    ]
    return Selection(
        values=np.column_stack(long_columns),
        headings=[*wide.headings[: len(named)], "", "amount"],
        places=[f"{place}, column {column}" for place in wide.places for column in columns],
        notes=[*wide.notes, "wide"],
        sides=np.zeros(cells.size, int),
    )


def first_column(table: Table) -> int:
    """Find the first column, counted from 1, that holds anything at or under the header."""
    rows = _from_header(table).rows
    return 1 + min((i for row in rows for i, cell in enumerate(row.cells) if cell), default=0)


def _from_header(table: Table) -> Table:
    """Drop any title above the header, which is the first row with two or more numbers."""
    if table.headed:
        return table
    numeric_rows = (i for i, row in enumerate(table.rows) if sum(map(is_number, row.cells)) >= 2)
    return dataclasses.replace(table, rows=table.rows[next(numeric_rows, 0) :], headed=True)


def _numeric_columns(table: Table, named: Sequence[Column]) -> list[int]:
    """Find the columns, counted from 1, that are not `named` and have a number as their heading."""
    header, *rows = table.rows
    taken = {table.index(column, header) for column in named}
    others = {i: cell for i, cell in enumerate(header.cells) if i not in taken}
    columns = [i + 1 for i, cell in others.items() if is_number(cell)]
    if not columns:
        raise InputError(
            f"{table.source}, {header.place}: a wide table needs numbers as headings, without "
            "units: the size of each class, or the time of each sample."
        )
    for i, cell in others.items():
        if not is_number(cell) and any(is_number(row[i]) for row in rows):
            what = "blank" if is_missing(cell) else f'"{cell[:60]}"'
            raise InputError(
                f"{table.source}, {header.place}: heading {i + 1} is {what}, over numbers. Give it "
                "its size or its time, or remove the column."
            )
    return columns
