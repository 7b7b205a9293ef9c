"""Reading a file or a pandas frame as a `Table`."""

import csv
import dataclasses
import hashlib
import io
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from debjax.errors import InputError, suggest
from debjax.tables.headers import HEADER_SEARCH_ROWS
from debjax.tables.numbers import is_number
from debjax.tables.table import Row, Table, folded
from debjax.tables.text import decode, read_bytes
from debjax.tables.workbooks import Sheet, is_workbook, read_sheets

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|REF!|VALUE!|NUM!|NULL!|NAME\?)", re.IGNORECASE)


def read_table(path: Path, sheet: str | None = None, names: Iterable[str] = ()) -> Table:
    """Read a workbook or delimited text. Rows are numbered as a spreadsheet or an editor has them.

    If no `sheet` is named, a workbook must have just one, or just one that has all the `names`.
    """
    content = read_bytes(path)
    if is_workbook(content):
        return _read_workbook(content, path, sheet, {*map(folded, names)})
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets. Remove sheet.")
    return _read_text(content, path)


def transposed(table: Table) -> Table:
    """Turn each column into a row. A line with one cell is a title, and is left out."""
    rows = [row for row in table.rows if sum(map(bool, row.cells)) > 1]
    width = max((len(row.cells) for row in rows), default=0)
    turned = (Row(f"column {i + 1}", [row[i] for row in rows]) for i in range(width))
    kept = [row for row in turned if any(row.cells)]
    if not kept:
        raise InputError(f"{table.source} has one column, so it cannot be transposed.")
    return dataclasses.replace(table, rows=kept, notes=[*table.notes, "transposed"], headed=False)


def _read_workbook(content: bytes, path: Path, sheet: str | None, names: set[str]) -> Table:
    if not (sheets := read_sheets(content, path)):
        raise InputError(f"{path} is empty.")
    if sheet is not None:
        chosen = [name for name in sheets if folded(name) == folded(sheet)]
    else:
        chosen = [name for name in sheets if names <= _top_texts(sheets[name])] or list(sheets)
    if not chosen:
        raise InputError(f'{path} has no sheet "{sheet}" with cells. {suggest(str(sheet), sheets)}')
    if len(chosen) > 1:
        raise InputError(
            f'{path} has the sheets {", ".join(chosen)}. Say which, as in sheet = "{chosen[0]}".'
        )
    filled = [(n, cells) for n, cells in sheets[chosen[0]] if not _is_comment(cells[0])]
    rows = [Row(f"row {n}", cells) for n, cells in filled]
    checksum = hashlib.sha256(content)
    source = f'{path}, sheet "{chosen[0]}"' if len(sheets) > 1 else str(path)
    if not rows:
        raise InputError(f"{source} is empty.")
    return Table(source, rows, [f'the sheet "{chosen[0]}" of a workbook'], checksum.hexdigest())


def _top_texts(sheet: Sheet) -> set[str]:
    """Collect the texts in the rows that may be a sheet's header."""
    return {folded(cell) for _, cells in sheet[:HEADER_SEARCH_ROWS] for cell in cells}


def _read_text(content: bytes, path: Path) -> Table:
    text, encoding = decode(content, path)
    lines = ["" if _is_comment(line) else line for line in text.split("\n")]
    separator = _separator([line for line in lines if line.strip()])
    spaced = separator is None
    if separator is None:
        lines = [" ".join(line.split()) for line in lines]
        separator = " "
    stream = io.StringIO("\n".join(lines))
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=False)
    rows = []
    line = 1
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
        notes.append("1 comment line" if comments == 1 else f"{comments} comment lines")
    return Table(str(path), rows, notes, hashlib.sha256(content).hexdigest(), spaced=spaced)


def frame_table(frame: pd.DataFrame, source: str) -> Table:
    """Turn a frame into a table. A named index counts as a column, after the others."""
    names = [str(name) for name in frame.columns]
    index = [str(frame.index.name)] if frame.index.name not in (None, *frame.columns) else []
    rows = [Row("the column names", [name.strip() for name in names + index])]
    for label, *cells in frame.itertuples(name=None):
        if index:
            cells.append(label)
        rows.append(Row(f"row {label}", [str(cell).strip() for cell in cells]))
    checksum = hashlib.sha256(repr([row.cells for row in rows]).encode()).hexdigest()
    return Table(source, rows, ["a pandas frame"], checksum, headed=True)


def _separator(lines: list[str]) -> str | None:
    """Find the first separator that most lines have outside quotes, or `None` for spaces."""
    bare = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines[:500]]
    return next((s for s in _SEPARATORS if 2 * sum(s in line for line in bare) > len(bare)), None)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line.lstrip())
