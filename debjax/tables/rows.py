"""The rows of a table, and how names in their cells are matched."""

import dataclasses
import unicodedata

type Column = str | int
"""A column's name, or its position counted from 1."""


@dataclasses.dataclass(frozen=True)
class Row:
    """A row of a table that is not blank. A cell beyond its end reads as blank.

    Attributes:
        place: Where a user can find it, such as "row 7".
        cells: The text of each cell.
        below: Whether its value was written as a detection limit, such as `<0.01`.
    """

    place: str
    cells: list[str]
    below: bool = False

    def __getitem__(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


def folded(name: str) -> str:
    """Return the form in which names are compared, which ignores case and extra spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
