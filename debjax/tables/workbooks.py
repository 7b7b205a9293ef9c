"""The sheets of an xlsx workbook, as rows of text."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from debjax.errors import InputError
from debjax.limits import LARGEST_FILE, MOST_SHEET_CELLS

type Sheet = list[tuple[int, list[str]]]
"""The number and the cells of each row that is not blank."""


def is_workbook(content: bytes) -> bool:
    """Tell whether a file's content starts as that of an xlsx workbook does."""
    return content.startswith(b"PK\x03\x04")


def read_sheets(content: bytes, path: Path) -> dict[str, Sheet]:
    """Read the sheets that hold anything, by name. A formula with no saved value stays as text."""
    import openpyxl  # slow to import

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * LARGEST_FILE:
                raise InputError(f"{path} is too large once unpacked. Save the one sheet as CSV.")
        with warnings.catch_warnings(action="ignore"):
            books = [
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
                for values in (True, False)
            ]
            pairs = zip(books[0].worksheets, books[1].worksheets, strict=True)
            sheets = {values.title: _rows(values, formulas, path) for values, formulas in pairs}
    except InputError:
        raise
    except Exception:  # a damaged file fails in many ways
        raise InputError(
            f"{path} is not an xlsx workbook that can be read. Save the sheet as CSV, or as xlsx."
        ) from None
    return {name: rows for name, rows in sheets.items() if rows}


def _rows(values: Any, formulas: Any, path: Path) -> Sheet:
    """Read one sheet, which was opened once for its saved values and once for its formulas."""
    rows = []
    count = 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs save a wrong size, which would cut rows off
    both = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (saved, typed) in enumerate(both, 1):
        if (count := count + len(saved) + 1) > MOST_SHEET_CELLS:
            raise InputError(
                f"{path} has over {MOST_SHEET_CELLS:,} cells in a sheet. Save less of it."
            )
        cells = [
            # A formula that gave empty text is saved as text with no value.
            _text(formula if cell.value is None and cell.data_type == "n" else cell.value)
            for cell, formula in zip(saved, typed, strict=True)
        ]
        if any(cells):
            rows.append((number, cells))
    return rows


def _text(value: Any) -> str:
    match value:
        case None:
            return ""
        case float():  # a fourth decimal shows that the point is no mark of thousands
            text = repr(value)
            return f"{text}0" if len(text.partition(".")[2]) == 3 else text
        case datetime.timedelta():
            minutes, seconds = divmod(value.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        case _:
            return str(value).strip()
