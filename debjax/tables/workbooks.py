"""The sheets of an xlsx workbook, as rows of text."""

import datetime
import decimal
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from debjax.errors import InputError
from debjax.limits import LARGEST_FILE, MOST_SHEET_CELLS
from debjax.tables.rows import Row

# A program that cannot compute formulas stores 0 for each, and asks the spreadsheet to do so.
_NOT_COMPUTED = re.compile(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?(row|col)\s([^>]*\bhidden="(?:1|true)"[^>]*)>')
_MOST_COLUMNS = 2**14
# A "date" within so many days of the workbook's first is a number of hours shown as a clock.
_LONGEST_DURATION = 3650


class Sheet(NamedTuple):
    """The `rows` of a sheet that are not blank, and what of it is hidden."""

    rows: list[Row]
    hidden: bool
    hidden_columns: set[int]


def is_workbook(content: bytes) -> bool:
    """Tell whether a file's content starts as that of an xlsx workbook does."""
    return content.startswith(b"PK\x03\x04")


def read_sheets(content: bytes, path: Path) -> dict[str, Sheet]:
    """Read the sheets that hold anything, by name. A formula with no saved value stays as text."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * LARGEST_FILE:
                raise InputError(f"{path} is too large once unpacked. Save the one sheet as CSV.")
        with warnings.catch_warnings(action="ignore"):
            sheets = _sheets(content, path)
    except InputError:
        raise
    except Exception:  # a damaged file fails in many ways
        raise InputError(
            f"{path} is not an xlsx workbook that can be read. Save the sheet as CSV, or as xlsx."
        ) from None
    return {name: sheet for name, sheet in sheets.items() if sheet.rows}


def _sheets(content: bytes, path: Path) -> dict[str, Sheet]:
    """Read the workbook twice: for its saved values, and for its formulas."""
    from openpyxl.reader.excel import ExcelReader  # slow to import

    saved, typed = (
        ExcelReader(io.BytesIO(content), read_only=True, data_only=one) for one in (True, False)
    )
    for reader in (saved, typed):
        reader.read()
    # openpyxl's quick mode tells neither of these things, so they are read from the XML.
    computed = not _NOT_COMPUTED.search(saved.archive.read(saved.parser.workbook_part_name))
    parts = {sheet.name: link.target for sheet, link in saved.parser.find_sheets()}
    sheets = {}
    for values, formulas in zip(saved.wb.worksheets, typed.wb.worksheets, strict=True):
        hidden_rows, hidden_columns = _hidden(saved.archive.read(parts[values.title]))
        rows = [
            Row(f"row {number}", cells, number, number in hidden_rows)
            for number, cells in _cells(values, formulas, computed, path)
        ]
        sheets[values.title] = Sheet(rows, values.sheet_state != "visible", hidden_columns)
    return sheets


def _hidden(xml: bytes) -> tuple[set[int], set[int]]:
    """Find the hidden rows and columns of a sheet, counted from 1."""
    rows, columns = set(), set()
    for kind, attributes in _HIDDEN.findall(xml):
        given = {key: int(value) for key, value in re.findall(rb'(\w+)="(\d+)"', attributes)}
        if kind == b"row":
            rows.add(given.get(b"r"))
        else:
            columns.update(range(given[b"min"], min(given[b"max"], _MOST_COLUMNS) + 1))
    return rows, columns


def _cells(values: Any, formulas: Any, computed: bool, path: Path) -> list[tuple[int, list[str]]]:
    """Give the number and the cells of each row of one sheet that is not blank."""
    rows = []
    count = 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs save a wrong size, which would cut rows off
    both = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    for number, (saved, typed) in enumerate(both, 1):
        if (count := count + len(saved) + 1) > MOST_SHEET_CELLS:
            raise InputError(
                f"{path} has over {MOST_SHEET_CELLS:,} cells in a sheet. Save less of it."
            )
        cells = []
        for cell, formula in zip(saved, typed, strict=True):
            # A formula that gave empty text is saved as text with no value.
            is_unsaved = cell.value is None and cell.data_type == "n"
            is_placeholder = not computed and cell.value in (0, datetime.time())
            if formula.data_type == "f" and (is_unsaved or is_placeholder):
                cells.append(str(getattr(formula.value, "text", formula.value) or "="))
            else:
                cells.append(_text(cell.value, cell.number_format or "", values.parent.epoch))
        if any(cells):
            rows.append((number, cells))
    return rows


def _text(value: Any, number_format: str, epoch: datetime.datetime) -> str:
    match value:
        case None:
            return ""
        case int() | float() if "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format):
            return f"{_unmistakable(f'{decimal.Decimal(str(+value)).scaleb(2):f}')}%"
        case float():
            return _unmistakable(repr(value))
        case datetime.datetime() if (length := _as_duration(value, epoch)) is not None:
            return _text(length, "", epoch)
        case datetime.timedelta():
            minutes, seconds = divmod(value.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        case _:
            return str(value).strip()


def _unmistakable(number: str) -> str:
    """Add a fourth decimal to three, which shows that the point is no mark of thousands."""
    return f"{number}0" if re.search(r"\.\d{3}$", number) else number


def _as_duration(moment: datetime.datetime, epoch: datetime.datetime) -> datetime.timedelta | None:
    """Undo the reading of 36 hours, in the format h:mm, as noon on the workbook's first day."""
    length = moment - epoch
    if not 0 <= length.days < _LONGEST_DURATION:
        return None
    if epoch.year >= 1900 or length.days > 60:
        return length
    # Excel counts a 29 February 1900, so its days 59 and 60 arrive as one and the same date.
    return None if length.days == 60 else length - datetime.timedelta(days=1)
