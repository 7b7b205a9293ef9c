"""The rows of a problem's tables, each of which knows its file and line."""

import dataclasses
import io
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from debjax.errors import InputError, suggest
from debjax.limits import LARGEST_FILE
from debjax.petab.columns import require_columns
from debjax.petab.library import petab
from debjax.tables.text import decode, read_bytes


@dataclasses.dataclass(frozen=True)
class PetabRow:
    """One row, whose `cells` are text by their headings. A blank or NaN is the empty text."""

    path: Path
    line: int
    cells: Mapping[str, str]

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    @property
    def place(self) -> str:
        """Its file and line, for messages."""
        return f"{self.path}, row {self.line}"

    def error(self, why: str) -> InputError:
        """Return the error that says what is wrong with it."""
        shown = "".join(one if one.isprintable() else ascii(one)[1:-1] for one in why)
        return InputError(f"{self.place}: {shown}")

    def text(self, column: str) -> str:
        """Return a cell that must be filled."""
        if not self[column]:
            raise self.error(f"{column} is blank or NaN. Fill it in, or remove the row.")
        return self[column]

    def identifier(self, column: str) -> str:
        """Return a cell that holds an id."""
        if not petab().is_valid_identifier(text := self.text(column)):
            raise self.error(
                f'{column} is "{text[:60]}". Write an id in letters, digits and _, with no digit '
                "first."
            )
        return text

    def number(self, column: str) -> float:
        """Return a cell that holds a number, which may be infinite."""
        if (value := as_number(self.text(column))) is None:
            raise self.error(
                f'{column} is "{self[column][:60]}". Write a number, with a point for decimals.'
            )
        return value

    def choice(self, column: str, choices: Collection[str], default: str | None = None) -> str:
        """Return a cell that holds one of the `choices`. It may be blank if there is a default."""
        text = self.text(column) if default is None else self[column] or default
        if text not in choices:
            raise self.error(f'{column} is "{text[:60]}". Write one of: {", ".join(choices)}.')
        return text

    def reference(self, column: str, known: Collection[str], table: str) -> str:
        """Return a cell that holds one of the `known` ids of another `table`."""
        if (text := self.text(column)) not in known:
            raise self.error(
                f'{column} is "{text[:60]}", which is not in the {table} table. '
                + suggest(text, known)
            )
        return text


def as_number(text: str) -> float | None:
    """Return the number that a text is, or else `None`."""
    try:
        value = float(text)
    except ValueError:
        return None
    return None if math.isnan(value) or "_" in text or not text.isascii() else value


def read_rows(paths: Iterable[Path], kind: str, version: int) -> list[PetabRow]:
    """Read all the files of one kind of table, in a problem of this version of PEtab."""
    return [row for path in paths for row in _rows(path, kind, version)]


def by_id(rows: Iterable[PetabRow], column: str) -> dict[str, PetabRow]:
    """Return rows by the id in a column. Two rows may share an id only if they say the same."""
    found: dict[str, PetabRow] = {}
    for row in rows:
        first = found.setdefault(row.identifier(column), row)
        if any(row[key] != first[key] for key in {*row.cells, *first.cells}):
            raise row.error(f'"{row[column]}" is also defined in {first.place}. Remove one.')
    return found


def _cells(text: str, **options: Any) -> list[list[str]]:
    source = io.StringIO(text)
    frame = pd.read_csv(source, sep="\t", dtype=str, header=None, skip_blank_lines=False, **options)
    return [[cell.strip() for cell in line] for line in frame.fillna("").to_numpy()]


def _rows(path: Path, kind: str, version: int) -> Iterator[PetabRow]:
    text, _ = decode(read_bytes(path, LARGEST_FILE), path)
    body = text.lstrip("\r\n")
    first_line = len(text[: len(text) - len(body)].splitlines()) + 1
    try:
        with warnings.catch_warnings(action="error"):
            # A heading such as NA is an id, though a cell that holds it is blank.
            (headings,) = _cells(body, nrows=1, na_filter=False)
            _, *lines = _cells(body)
    except (ValueError, pd.errors.ParserWarning) as error:
        raise InputError(
            f"{path} is not a table with tabs between its cells: {str(error).strip()}. Save it "
            "as tab-separated text, with a heading for each column."
        ) from None
    require_columns(path, headings, kind, version)
    for line, cells in enumerate(lines, first_line + 1):
        if any(cells):
            yield PetabRow(path, line, {k: v for k, v in zip(headings, cells, strict=True) if k})
