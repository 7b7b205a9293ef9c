"""The one reader of a table's columns, whatever it was saved as."""

import dataclasses
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from debjax.errors import InputError, suggest
from debjax.tables.clocks import is_moment
from debjax.tables.numbers import decimal_mark, is_missing, is_number, to_number

type Column = str | int
"""A column's name, or its position counted from 1."""


@dataclasses.dataclass(frozen=True)
class Row:
    """A row that is not blank, and how to tell a user where it is."""

    place: str
    cells: list[str]
    below: bool = False

    def __getitem__(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


@dataclasses.dataclass(frozen=True)
class Selection:
    """Some columns as numbers, NaN where missing, with their headings and each row's place.

    Attributes:
        below: the rows whose last column is a limit, written as `<0.01`.
        units: by heading, what a row of units under the header gives.
    """

    values: Float[np.ndarray, "rows columns"]
    headings: list[str]
    places: list[str]
    notes: list[str]
    below: Bool[np.ndarray, " rows"] = dataclasses.field(default_factory=lambda: np.zeros(0, bool))
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def label(self, column: int) -> str:
        """A column's heading, with its unit if that stood in a row of its own."""
        heading = self.headings[column]
        return f"{heading} ({self.units[heading]})" if heading in self.units else heading


class Clock(NamedTuple):
    """How dates are read: from their texts and places, with the clock times of another `column`."""

    read: Callable[[list[str], list[str]], np.ndarray]
    column: Column | None = None


type _Groups = dict[str | float, list[Row]]


class _Body(NamedTuple):
    """The rows under a header, ready for some columns to be read.

    `grouped` holds the rows by each `where` column, given the values wanted of those before it.
    """

    header: Row
    indices: list[int]
    headings: list[str]
    units: dict[str, str]
    rows: list[Row]
    mark: str
    notes: list[str]
    grouped: dict[tuple[str | float, ...], _Groups]


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text.

    Attributes:
        source: the file, for messages.
        rows: those that are not blank.
        notes: how it was read.
        checksum: the SHA-256 of its content.
        headed: whether the first row is known to be the header. Otherwise the names that are
            asked for settle which is.
        spaced: whether spaces separate the cells, so that a blank one leaves no trace.
        missing: the study's own marks for a missing value.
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
        header, indices, headings, units, rows, mark, notes, grouped = self._bodies[key]
        for place, (name, wanted) in enumerate(where.items()):
            index = self.index(name, header)
            if (path := (*where.values(),)[:place]) not in grouped:
                grouped[path] = self._grouped(rows, name, index, indices[-1], mark)
            found = grouped[path].get(folded(wanted) if isinstance(wanted, str) else wanted)
            if found is None:
                hint = suggest(str(wanted), dict.fromkeys(row[index] for row in rows))
                raise InputError(f'{self.source} has no row whose "{name}" is "{wanted}". {hint}')
            rows = found
        if clock is not None:
            beside = None if clock.column is None else self.index(clock.column, header)
            rows = self._with_elapsed(rows, indices[0], beside, clock, mark)
        values = [
            [self._number(row, i, name, mark) for i, name in zip(indices, headings, strict=True)]
            for row in rows
        ]
        array = np.array(values, float).reshape(len(rows), len(indices))
        below = np.array([row.below for row in rows], bool)
        return Selection(array, [*headings], [row.place for row in rows], [*notes], below, units)

    def _body(
        self, columns: Sequence[Column], others: Sequence[str], decimal: str | None, limits: bool
    ) -> _Body:
        first = 1 if self.headed else self._first_data_row([*columns, *others])
        header = self.rows[first - 1] if first else Row("", [])
        indices = [self.index(column, header) for column in columns]
        rows, notes = self.rows[first:], list(self.notes)
        notes.append(f"header in {header.place}" if first else "no header")
        headings, units = [header[i] or f"column {i + 1}" for i in indices], {}
        top = {k: row[i] for row in rows[:1] for k, i in zip(headings, indices, strict=True)}
        top = {heading: cell for heading, cell in top.items() if not is_missing(cell)}
        if first and top and all(map(_is_unit, top.values())):
            notes.append(f"{rows[0].place} taken as units")
            units = {heading: cell.strip("()[] ") for heading, cell in top.items()}
            rows = rows[1:]
        if first or self.spaced:
            self._require_width(rows, header if first else rows[0])
        rows = [_without_limit(row, indices[-1]) for row in rows] if limits else rows
        rows = [self._without_marks(row, indices) for row in rows] if self.missing else rows
        mark = decimal or self._decimal_mark(rows, indices)
        if mark == ",":
            notes.append("decimal commas")
        return _Body(header, indices, headings, units, rows, mark, notes, {})

    def _without_marks(self, row: Row, indices: list[int]) -> Row:
        """With blanks for the study's own marks of a missing value."""

        def is_mark(cell: str) -> bool:
            numbers = {to_number(cell, mark) for mark in ".,"} - {None}
            return any(
                folded(cell) == folded(m) if isinstance(m, str) else m in numbers
                for m in self.missing
            )

        cells = ["" if i in indices and is_mark(c) else c for i, c in enumerate(row.cells)]
        return dataclasses.replace(row, cells=cells)

    def _with_elapsed(
        self, rows: list[Row], index: int, beside: int | None, clock: Clock, mark: str
    ) -> list[Row]:
        """With numbers in place of dates. A date may be given only on the first row of its day."""
        texts, day = [row[index] for row in rows], ""
        for i, row in enumerate(rows if beside is not None else ()):
            day, time = (row[index] or day).removesuffix(" 00:00:00"), row[beside or 0]
            texts[i] = "" if is_missing(time) else f"{day} {time}"
        first = next((text for text in texts if not is_missing(text)), "")
        if not first or (beside is None and not is_moment(first)):
            return rows
        times = clock.read(texts, [f"{self.source}, {row.place}" for row in rows])
        cells = ("" if math.isnan(time) else f"{time:.17e}".replace(".", mark) for time in times)
        return [
            dataclasses.replace(row, cells=[*row.cells[:index], cell, *row.cells[index + 1 :]])
            for row, cell in zip(rows, cells, strict=True)
        ]

    def headings(self) -> list[str]:
        """Those of a table whose columns all hold numbers: the widest row of text above them."""
        top = list(itertools.takewhile(lambda row: not any(map(is_number, row.cells)), self.rows))
        if not (names := max(([c for c in row.cells if c] for row in top), key=len, default=[])):
            raise InputError(f"{self.source} has no header. Put a name above each column.")
        return names

    def labels(
        self, column: str, beside: Column, where: Mapping[str, str | float], decimal: str | None
    ) -> list[str]:
        """The different texts in `column`, among the rows that have a value `beside` it."""
        found = self.select([beside], where, decimal, limits=True)
        filled = {place for place, (x,) in zip(found.places, found.values, strict=True) if x == x}
        first = 1 if self.headed else self._first_data_row([column, beside, *where])
        index, labels = self.index(column, self.rows[first - 1]), {}
        for row in self.rows[first:]:
            if row.place in filled and row[index]:
                labels.setdefault(folded(row[index]), row[index])
        if not labels:
            raise InputError(f'{self.source} has nothing in the column "{column}". Fill it in.')
        return list(labels.values())

    def _first_data_row(self, columns: Sequence[Column]) -> int:
        """The index of the row after the header."""
        names = {folded(column) for column in columns if isinstance(column, str)}
        positions = [column - 1 for column in columns if isinstance(column, int)]
        if not names:
            numeric = (any(is_number(row[i]) for i in positions) for row in self.rows)
            return next((i for i, found in enumerate(numeric) if found), 0)
        top = self.rows[:200]
        # With no name found, the first full row of text is the likeliest header to suggest from.
        scores = [
            (len(names & set(map(folded, row.cells))), sum(map(_is_text, row.cells))) for row in top
        ]
        best = max(scores)
        return 1 + next(i for i, s in enumerate(scores) if s == best or 0 < best[0] == s[0])

    def index(self, column: Column, header: Row) -> int:
        """The place of a column, counted from 0."""
        if isinstance(column, int):
            widest = max(len(row.cells) for row in self.rows)
            if not 1 <= column <= widest:
                raise InputError(
                    f"{self.source} has columns 1 to {widest}, and no column {column}."
                )
            return column - 1
        found = [i for i, cell in enumerate(header.cells) if cell == column]
        found = found or [i for i, c in enumerate(header.cells) if folded(c) == folded(column)]
        if len(found) > 1:
            raise InputError(
                f'{self.source} has {len(found)} columns named "{column}". '
                f"Rename one, or give its position, such as {found[0] + 1}."
            )
        if not found:
            hint = "It has no header, so give each column's position, such as time = 1."
            if any(map(_is_text, header.cells)):
                hint = suggest(column, filter(None, header.cells))
            raise InputError(f'{self.source} has no column "{column}". {hint}')
        return found[0]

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

    def _decimal_mark(self, rows: list[Row], indices: list[int]) -> str:
        mark, ambiguous = decimal_mark(row[i] for row in rows for i in indices)
        everywhere = (cell for row in rows for cell in row.cells)
        commas_elsewhere = bool(ambiguous) and decimal_mark(everywhere)[0] == ","
        if doubtful := [cell for cell in ambiguous if "," in cell or commas_elsewhere]:
            place = next(row.place for row in rows if doubtful[0] in row.cells)
            raise InputError(
                f'{self.source}, {place}: the mark in "{doubtful[0]}" may be for decimals or for '
                'thousands. Say which with decimal = "," or decimal = ".".'
            )
        return mark

    def _grouped(self, rows: list[Row], name: str, index: int, last: int, mark: str) -> _Groups:
        """The rows by the text in one column, and also by its number."""
        groups: _Groups = {}
        for row in rows:
            if not row[index] and row[last]:
                raise InputError(
                    f'{self.source}, {row.place}: "{name}" is blank, so the row belongs to no '
                    "group. Fill it in on every row."
                )
            groups.setdefault(folded(row[index]), []).append(row)
            if (number := to_number(row[index], mark)) is not None:
                groups.setdefault(number, []).append(row)
        return groups

    def _number(self, row: Row, index: int, heading: str, mark: str) -> float:
        cell = row[index]
        value = math.nan if is_missing(cell) else to_number(cell, mark)
        if value is not None:
            return value
        mend = (
            f'Write a plain number. If it means that there is none, add missing = ["{cell[:20]}"].'
        )
        if cell.startswith("="):
            mend = "The formula's value was not saved. Open the workbook, and save it again."
        elif is_number(cell):
            mend = f'The decimal mark of the other cells is "{mark}": use one mark throughout.'
        elif re.match(r"\d+[-/:.]\d+[-/:.]?", cell):
            mend = "It looks like a date. Only times may be dates, and then in every row."
        raise InputError(
            f'{self.source}, {row.place}, column "{heading}": "{cell[:60]}" is not a number. {mend}'
        )


def _without_limit(row: Row, index: int) -> Row:
    number = row[index][1:].removeprefix("=").strip()
    if not (row[index].startswith(("<", "\N{LESS-THAN OR EQUAL TO}")) and is_number(number)):
        return row
    return Row(
        row.place, [number if i == index else cell for i, cell in enumerate(row.cells)], True
    )


def _is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def _is_unit(cell: str) -> bool:
    """Text that could not be a mistyped number."""
    return (
        not re.match(r"[<>~+-]?[.,]?\d+(?![\d^/e])", cell)
        and _is_text(cell)
        and not is_moment(cell)
    )


def folded(name: str) -> str:
    """A name as it is matched: whatever its case and its spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
