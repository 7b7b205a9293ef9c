"""The one reader of tables, from files and from pandas frames."""

import csv
import dataclasses
import hashlib
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from debjax.errors import InputError, suggest
from debjax.study.cells import decimal_mark, is_missing, is_number, to_number
from debjax.study.text import decode, read_bytes

type Column = str | int
"""A column's name, or its position counted from 1."""

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|REF!|VALUE!|NUM!|NULL!|NAME\?)", re.IGNORECASE)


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
    """

    values: Float[np.ndarray, "rows columns"]
    headings: list[str]
    places: list[str]
    notes: list[str]
    below: Bool[np.ndarray, " rows"] = dataclasses.field(default_factory=lambda: np.zeros(0, bool))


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
    """

    source: str
    rows: list[Row]
    notes: list[str]
    checksum: str
    headed: bool = False
    spaced: bool = False

    def select(
        self,
        columns: Sequence[Column],
        where: Mapping[str, str | float] | None = None,
        decimal: str | None = None,
        limits: bool = False,
    ) -> Selection:
        """Read `columns` from the rows whose `where` columns hold the given values.

        With `limits`, a cell of the last column may be a limit.
        """
        where = where or {}
        first = 1 if self.headed else self._first_data_row([*columns, *where])
        header = self.rows[first - 1] if first else Row("", [])
        indices = [self.index(column, header) for column in columns]
        rows, notes = self.rows[first:], list(self.notes)
        notes.append(f"header in {header.place}" if first else "no header")
        if rows and all(_is_unit(rows[0][i]) for i in indices) and first:
            notes.append(f"{rows[0].place} taken as units")
            rows = rows[1:]
        if first or self.spaced:
            self._require_width(rows, header if first else rows[0])
        rows = [_without_limit(row, indices[-1]) for row in rows] if limits else rows
        mark = decimal or self._decimal_mark(rows, indices)
        if mark == ",":
            notes.append("decimal commas")
        for name, wanted in where.items():
            index = self.index(name, header)
            for row in (row for row in rows if not row[index] and row[indices[-1]]):
                raise InputError(
                    f'{self.source}, {row.place}: "{name}" is blank, so the row belongs to no '
                    "group. Fill it in on every row."
                )
            rows = self._matching(rows, name, index, wanted, mark)
        headings = [header[i] or f"column {i + 1}" for i in indices]
        values = [
            [self._number(row, i, name, mark) for i, name in zip(indices, headings, strict=True)]
            for row in rows
        ]
        array = np.array(values, float).reshape(len(rows), len(indices))
        below = np.array([row.below for row in rows], bool)
        return Selection(array, headings, [row.place for row in rows], notes, below)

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
                labels.setdefault(_folded(row[index]), row[index])
        if not labels:
            raise InputError(f'{self.source} has nothing in the column "{column}". Fill it in.')
        return list(labels.values())

    def _first_data_row(self, columns: Sequence[Column]) -> int:
        """The index of the row after the header."""
        names = {_folded(column) for column in columns if isinstance(column, str)}
        positions = [column - 1 for column in columns if isinstance(column, int)]
        if not names:
            numeric = (any(is_number(row[i]) for i in positions) for row in self.rows)
            return next((i for i, found in enumerate(numeric) if found), 0)
        top = self.rows[:200]
        # With no name found, the first full row of text is the likeliest header to suggest from.
        scores = [
            (len(names & set(map(_folded, row.cells))), sum(map(_is_text, row.cells)))
            for row in top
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
        found = found or [i for i, c in enumerate(header.cells) if _folded(c) == _folded(column)]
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
        commas_elsewhere = decimal_mark(cell for row in rows for cell in row.cells)[0] == ","
        if doubtful := [cell for cell in ambiguous if "," in cell or commas_elsewhere]:
            place = next(row.place for row in rows if doubtful[0] in row.cells)
            raise InputError(
                f'{self.source}, {place}: the mark in "{doubtful[0]}" may be for decimals or for '
                'thousands. Say which with decimal = "," or decimal = ".".'
            )
        return mark

    def _matching(
        self, rows: list[Row], name: str, index: int, wanted: str | float, mark: str
    ) -> list[Row]:
        if isinstance(wanted, str):
            kept = [row for row in rows if _folded(row[index]) == _folded(wanted)]
        else:
            kept = [row for row in rows if to_number(row[index], mark) == wanted]
        if not kept:
            hint = suggest(str(wanted), dict.fromkeys(row[index] for row in rows))
            raise InputError(f'{self.source} has no row whose "{name}" is "{wanted}". {hint}')
        return kept

    def _number(self, row: Row, index: int, heading: str, mark: str) -> float:
        cell = row[index]
        value = math.nan if is_missing(cell) else to_number(cell, mark)
        if value is not None:
            return value
        mend = "Write a plain number, or leave the cell blank if the value is missing."
        if is_number(cell):
            mend = f'The decimal mark of the other cells is "{mark}": use one mark throughout.'
        elif re.match(r"\d+[-/:.]\d+[-/:.]?", cell):
            mend = "Times must be numbers: the time elapsed, not a date or a clock time."
        raise InputError(
            f'{self.source}, {row.place}, column "{heading}": "{cell[:60]}" is not a number. {mend}'
        )


def read_table(path: Path) -> Table:
    """Read delimited text. Rows are numbered as a spreadsheet or an editor shows them."""
    content = read_bytes(path)
    text, encoding = decode(content, path)
    lines = ["" if _is_comment(line) else line for line in text.split("\n")]
    separator = _separator([line for line in lines if line.strip()])
    spaced = separator is None
    if separator is None:
        lines, separator = [" ".join(line.split()) for line in lines], " "
    stream = io.StringIO("\n".join(lines))
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=False)
    rows, line = [], 1
    try:
        for cells in reader:
            if rows and reader.line_num > line and is_number(cells[0]) and separator in cells[-1]:
                raise csv.Error("a quotation mark is not closed")
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(Row(f"row {line}", cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: {error}. Mend the row, or save as CSV.") from None
    if not rows:
        raise InputError(f"{path} is empty.")
    notes = [encoding, f"separated by {_SEPARATORS.get(separator, 'spaces')}"]
    if comments := sum(map(_is_comment, text.split("\n"))):
        notes.append(f"{comments} comment lines")
    return Table(str(path), rows, notes, hashlib.sha256(content).hexdigest(), spaced=spaced)


def frame_table(frame: pd.DataFrame, source: str) -> Table:
    """A frame as a table. A named index counts as a column, after the others."""
    names = [str(name) for name in frame.columns]
    index = [str(frame.index.name)] if frame.index.name not in (None, *frame.columns) else []
    rows = [Row("the column names", [name.strip() for name in names + index])]
    for label, *cells in frame.itertuples(name=None):
        rows.append(Row(f"row {label}", [str(c).strip() for c in cells + [label] * len(index)]))
    checksum = hashlib.sha256(repr([row.cells for row in rows]).encode()).hexdigest()
    return Table(source, rows, ["a pandas frame"], checksum, headed=True)


def _separator(lines: list[str]) -> str | None:
    """The first separator that most lines have outside quotes, or `None` for runs of spaces."""
    bare = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines[:500]]
    return next((s for s in _SEPARATORS if 2 * sum(s in line for line in bare) > len(bare)), None)


def _without_limit(row: Row, index: int) -> Row:
    number = row[index][1:].removeprefix("=").strip()
    if not (row[index].startswith(("<", "\N{LESS-THAN OR EQUAL TO}")) and is_number(number)):
        return row
    return Row(
        row.place, [number if i == index else cell for i, cell in enumerate(row.cells)], True
    )


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line.lstrip())


def _is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def _is_unit(cell: str) -> bool:
    """Text that could not be a mistyped number."""
    return bool(cell) and not re.match(r"[<>~+-]?[.,]?\d+(?![\d^/e])", cell) and _is_text(cell)


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
