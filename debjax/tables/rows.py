"""The rows of a table, what a study says about them, and how names in their cells are matched."""

import dataclasses
import unicodedata
from collections.abc import Sequence
from typing import Literal

from debjax.support.findings import listed

type Column = str | int
"""A column's name, or its position counted from 1."""

_MOST_PLACES = 5


@dataclasses.dataclass(frozen=True)
class Row:
    """A row of a table that is not blank. A cell beyond its end reads as blank.

    Attributes:
        place: Where a user can find it, such as "row 7".
        cells: The text of each cell.
        line: Its number in the file.
        hidden: Whether a workbook hides it.
        side: -1 if its value was written as below a limit, as `<0.01` is, and 1 if above one.
    """

    place: str
    cells: list[str]
    line: int = 0
    hidden: bool = False
    side: int = 0

    def __getitem__(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def with_cell(self, index: int, cell: str) -> "Row":
        """Copy the row with another text in one cell."""
        cells = [*self.cells[:index], cell, *self.cells[index + 1 :]]
        return dataclasses.replace(self, cells=cells)


@dataclasses.dataclass(frozen=True)
class Reading:
    """What a study says of a table's cells and rows. `None` leaves a question to the reader.

    Attributes:
        missing: The study's own marks for a missing value.
        percent: Whether `45%` is the "fraction" 0.45 or the "number" 45.
        summary_rows: What to do with rows labelled Mean, SD, Total and the like.
        hidden_rows: What to do with the rows that a workbook hides.
        comments: Whether a row that starts with `#` is a comment, though it holds data.
        match_case: Whether labels that differ only by case name different groups.
    """

    missing: tuple[str | float, ...] = ()
    percent: Literal["fraction", "number"] | None = None
    summary_rows: Literal["keep", "skip"] | None = None
    hidden_rows: Literal["keep", "skip"] | None = None
    comments: bool | None = None
    match_case: bool | None = None


def spelling(name: str) -> str:
    """Return a name without extra spaces, and with one form of characters that look alike."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def folded(name: str) -> str:
    """Return the form in which names are compared, which ignores case and extra spaces."""
    return spelling(name).casefold()


def places_of(rows: Sequence[Row]) -> str:
    """Name the first few of some rows, for a message."""
    places = [row.place for row in rows[:_MOST_PLACES]]
    more = len(rows) - len(places)
    return listed([*places, f"{more} more"] if more else places)
