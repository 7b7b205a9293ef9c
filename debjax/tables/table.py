"""A table of text, whatever it was saved as, and the selection of its columns and rows."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from debjax.errors import InputError, suggest
from debjax.tables.cells import (
    Clock,
    cell_number,
    decimal_mark_of,
    with_elapsed_times,
    without_limit,
    without_missing,
)
from debjax.tables.headers import first_data_row, named_column, units_in
from debjax.tables.numbers import is_missing, is_number, to_number
from debjax.tables.rows import Column, Row, folded

__all__ = ["Clock", "Column", "Row", "Selection", "Table", "folded"]


@dataclasses.dataclass(frozen=True)
class Selection:
    """Some of a table's columns, as numbers.

    Attributes:
        values: The numbers, with NaN where one is missing.
        headings: Each column's heading.
        places: Where a user can find each row.
        notes: Remarks on how the table was read.
        below: Which rows have a detection limit, such as `<0.01`, in their last column.
        units: The units by heading, if a row under the header gives them.
    """

    values: Float[np.ndarray, "rows columns"]
    headings: list[str]
    places: list[str]
    notes: list[str]
    below: Bool[np.ndarray, " rows"] = dataclasses.field(default_factory=lambda: np.zeros(0, bool))
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def label(self, column: int) -> str:
        """Return a column's heading, with its unit if that stood in a row of its own."""
        heading = self.headings[column]
        return f"{heading} ({self.units[heading]})" if heading in self.units else heading


type _Groups = dict[str | float, list[Row]]


class _Body(NamedTuple):
    """The rows under a header, prepared so that some of their columns can be read.

    Attributes:
        header: The row of headings, which is empty if the table has none.
        indices: The index of each column to read.
        headings: The heading of each of those columns.
        units: Their units by heading, if a row gives them.
        rows: The rows of data.
        mark: The decimal mark.
        notes: Remarks on how the table was read.
        groups: A cache of the rows by the value in a `where` column. Its keys are the values
            wanted of the `where` columns before that one.
    """

    header: Row
    indices: list[int]
    headings: list[str]
    units: dict[str, str]
    rows: list[Row]
    mark: str
    notes: list[str]
    groups: dict[tuple[str | float, ...], _Groups]


@dataclasses.dataclass(frozen=True)
class Table:
    """A table as rows of text.

    Attributes:
        source: The file's name, for messages.
        rows: The rows that are not blank.
        notes: Remarks on how the file was read.
        checksum: The SHA-256 of the file's content.
        headed: Whether the first row is known to be the header. Otherwise the header is found
            from the names that are asked for.
        spaced: Whether spaces separate the cells, so that a blank one leaves no trace.
        missing: The study's own marks for a missing value.
    """

    source: str
    rows: list[Row]
    notes: list[str]
    checksum: str
    headed: bool = False
    spaced: bool = False
    missing: tuple[str | float, ...] = ()

    @functools.cached_property
    def _bodies(self) -> dict[object, _Body]:
        return {}

    def select(
        self,
        columns: Sequence[Column],
        where: Mapping[str, str | float] | None = None,
        decimal: str | None = None,
        limits: bool = False,
        clock: Clock | None = None,
    ) -> Selection:
        """Read `columns` from the rows whose `where` columns hold the given values.

        With `limits`, a cell of the last column may be a limit. With a `clock`, the first column
        may hold dates or clock times.
        """
        where = where or {}
        # All the groups in a table share this part of the work.
        key = (tuple(columns), tuple(where), decimal, limits)
        if key not in self._bodies:
            self._bodies[key] = self._body(columns, list(where), decimal, limits)
        body = self._bodies[key]
        rows = self._matching_rows(body, where)
        if clock is not None:
            clock_index = None if clock.column is None else self.index(clock.column, body.header)
            rows = with_elapsed_times(
                rows,
                body.indices[0],
                clock=clock,
                clock_index=clock_index,
                mark=body.mark,
                source=self.source,
            )
        named = list(zip(body.indices, body.headings, strict=True))
        values = [
            [cell_number(row, i, heading, body.mark, self.source) for i, heading in named]
            for row in rows
        ]
        return Selection(
            values=np.array(values, float).reshape(len(rows), len(named)),
            headings=list(body.headings),
            places=[row.place for row in rows],
            notes=list(body.notes),
            below=np.array([row.below for row in rows], bool),
            units=body.units,
        )

    def headings(self) -> list[str]:
        """Return the headings of a table of numbers: the widest row of text above them."""
        top = itertools.takewhile(lambda row: not any(map(is_number, row.cells)), self.rows)
        candidates = [list(filter(None, row.cells)) for row in top]
        if not (names := max(candidates, key=len, default=[])):
            raise InputError(f"{self.source} has no header. Put a name above each column.")
        return names

    def labels(
        self, column: str, beside: Column, where: Mapping[str, str | float], decimal: str | None
    ) -> list[str]:
        """List the different texts in `column`, among the rows with a value in `beside`."""
        body = self._body([beside], list(where), decimal, limits=True)
        rows = self._matching_rows(body, where)
        filled = {row.place for row in rows if not is_missing(row[body.indices[0]])}
        first = 1 if self.headed else first_data_row(self.rows, [column, beside, *where])
        index = self.index(column, self.rows[first - 1])
        labels = {}
        for row in self.rows[first:]:
            if row.place in filled and row[index]:
                labels.setdefault(folded(row[index]), row[index])
        if not labels:
            raise InputError(f'{self.source} has nothing in the column "{column}". Fill it in.')
        return list(labels.values())

    def index(self, column: Column, header: Row) -> int:
        """Return the index of a column, counted from 0."""
        if isinstance(column, str):
            return named_column(column, header, self.source)
        widest = max(len(row.cells) for row in self.rows)
        if not 1 <= column <= widest:
            raise InputError(f"{self.source} has columns 1 to {widest}, and no column {column}.")
        return column - 1

    def _body(
        self, columns: Sequence[Column], others: Sequence[str], decimal: str | None, limits: bool
    ) -> _Body:
        """Find the header, which also names the `others`, and prepare the rows under it."""
        first = 1 if self.headed else first_data_row(self.rows, [*columns, *others])
        header = self.rows[first - 1] if first else Row("", [])
        indices = [self.index(column, header) for column in columns]
        headings = [header[i] or f"column {i + 1}" for i in indices]
        rows = self.rows[first:]
        notes = [*self.notes, f"header in {header.place}" if first else "no header"]
        units = units_in(rows[0], headings, indices) if first and rows else {}
        if units:
            notes.append(f"{rows[0].place} taken as units")
            rows = rows[1:]
        if first or self.spaced:
            self._require_width(rows, header if first else rows[0])
        if limits:
            rows = [without_limit(row, indices[-1]) for row in rows]
        if self.missing:
            rows = [without_missing(row, indices, self.missing) for row in rows]
        mark = decimal or decimal_mark_of(rows, indices, self.source)
        if mark == ",":
            notes.append("decimal commas")
        return _Body(
            header=header,
            indices=indices,
            headings=headings,
            units=units,
            rows=rows,
            mark=mark,
            notes=notes,
            groups={},
        )

    def _matching_rows(self, body: _Body, where: Mapping[str, str | float]) -> list[Row]:
        """Return the rows whose `where` columns hold the given values."""
        rows = body.rows
        earlier: tuple[str | float, ...] = ()
        for name, wanted in where.items():
            index = self.index(name, body.header)
            if earlier not in body.groups:
                body.groups[earlier] = self._grouped(rows, name, index, body)
            found = body.groups[earlier].get(folded(wanted) if isinstance(wanted, str) else wanted)
            if found is None:
                hint = suggest(str(wanted), dict.fromkeys(row[index] for row in rows))
                raise InputError(f'{self.source} has no row whose "{name}" is "{wanted}". {hint}')
            rows = found
            earlier += (wanted,)
        return rows

    def _require_width(self, rows: list[Row], header: Row) -> None:
        for row in rows:
            if self.spaced and len(row.cells) != len(header.cells):
                raise InputError(
                    f"{self.source}, {row.place}: there are {len(row.cells)} cells, but "
                    f"{len(header.cells)} in {header.place}. Spaces cannot show a blank cell or a "
                    "heading of two words: write NA in blank cells, or save the table as CSV."
                )
            if any(row.cells[len(header.cells) :]):
                raise InputError(
                    f"{self.source}, {row.place}: there are {len(row.cells)} cells under "
                    f"{len(header.cells)} headings. Give every column a heading, and put quotes "
                    "round any cell that holds the separator."
                )

    def _grouped(self, rows: list[Row], name: str, index: int, body: _Body) -> _Groups:
        """Group the rows by the text in one column, and also by the number that it spells."""
        groups: _Groups = {}
        for row in rows:
            if not row[index] and not is_missing(row[body.indices[-1]]):
                raise InputError(
                    f'{self.source}, {row.place}: "{name}" is blank, so the row belongs to no '
                    "group. Fill it in on every row."
                )
            groups.setdefault(folded(row[index]), []).append(row)
            if (number := to_number(row[index], body.mark)) is not None:
                groups.setdefault(number, []).append(row)
        return groups
