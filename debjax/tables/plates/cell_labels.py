"""The cells that name wells, and that say what is in them."""

import re
import unicodedata
from collections.abc import Sequence

from debjax.tables.plates.pages import Page
from debjax.tables.plates.wells import SHAPES, address_of

# "None" and "-" are left as labels, since they often mean a treatment that was not given.
_NOTHING = frozenset(["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>"])


def label_of(cell: str, page: Page) -> str:
    """Return what a cell says of a well. A number's decimal comma becomes a point."""
    if cell in _NOTHING:
        return ""
    cell = unicodedata.normalize("NFC", cell)
    is_decimal = r"-?\d+,\d+(?:[eE][+-]?\d+)?" if page.separator == ";" else r"-?0,\d+|\d+,\d\d?"
    return cell.replace(",", ".") if re.fullmatch(is_decimal, cell) else page.label(cell)


def well_name(cells: Sequence[str]) -> str:
    """Name a well by its one cell, or by its row and its column.

    Examples:
        >>> well_name(["B07"]), well_name(["B", "7"]), well_name(["2", "7"])
        ('B07', 'B7', 'B7')
    """
    if len(cells) == 2 and all(re.fullmatch(r"[0-9]{1,2}", cell) for cell in cells):
        row, column = (int(cell) - 1 for cell in cells)
        if 0 <= row < SHAPES[-1][0] and column >= 0:
            return address_of(row, column)
        return ", ".join(cells)
    return "".join(cells)
