"""A text file, each sheet of a workbook, or a frame, as rows of text."""

import dataclasses
import functools
import hashlib
import re
from pathlib import Path

import pandas as pd

from debjax.errors import InputError, suggest
from debjax.tables.plates.headings import is_time_heading
from debjax.tables.plates.wells import position_of
from debjax.tables.read import SEPARATORS, frame_table, is_comment, split_lines
from debjax.tables.rows import Row, folded
from debjax.tables.text import decode, read_bytes
from debjax.tables.workbooks import is_workbook, read_sheets

type Source = Path | pd.DataFrame

# What each maker's program writes about itself, at the start of a row.
_MAKERS = {
    "BioTek": re.compile(r"software version|procedure details|reader type:|experiment file path"),
    "Tecan": re.compile(
        r"application: (tecan|spark)|cycle nr|well positions|date of measurement|cycles / well"
    ),
    "BMG": re.compile(r"test ?name:|test id:|id1:"),
    "PerkinElmer": re.compile(r"well results$|protocol name \.{3}"),
    "Thermo": re.compile(r"measurement results"),
    "SoftMax": re.compile(r"##blocks|~end"),
}
_LINES_SEARCHED = 500


@dataclasses.dataclass(frozen=True)
class Page:
    """The rows of one file or sheet that are not blank.

    Attributes:
        file: The file, for messages and checksums.
        stem: The file's name without its folder and ending, or "" for a frame.
        sheet: The sheet's name, if the workbook has several.
        rows: The rows, whose `line` shows where blank ones were left out.
        form: How it was saved, in a few words.
        checksum: The SHA-256 of the file.
        separator: What separates the cells of text, or "" in a workbook or a frame.
    """

    file: str
    stem: str
    sheet: str
    rows: list[Row]
    form: str
    checksum: str
    separator: str = ""

    @property
    def source(self) -> str:
        """The file and the sheet, for messages."""
        return f'{self.file}, sheet "{self.sheet}"' if self.sheet else self.file

    @functools.cached_property
    def maker(self) -> str:
        """The instrument's maker or program, if the text above or below the numbers shows it."""
        starts = [row[0].casefold() for row in self.rows[:200] + self.rows[-100:]]
        return next((name for name, sign in _MAKERS.items() if any(map(sign.match, starts))), "")

    def label(self, cell: str) -> str:
        """Return a cell as its author typed it, without the 0 that a workbook's number gained."""
        is_padded = (
            not self.separator and cell.endswith("0") and re.fullmatch(r"-?\d+\.\d{4}", cell)
        )
        return cell[:-1] if is_padded and self.stem else cell


def pages_of(source: Source, frame_name: str, sheet: str | None = None) -> list[Page]:
    """Read a file or a frame. Of a workbook, take one `sheet`, or else all that are shown."""
    if isinstance(source, pd.DataFrame):
        return [_frame_page(source, frame_name)]
    path = Path(source)
    content = read_bytes(path)
    checksum = hashlib.sha256(content).hexdigest()
    if not is_workbook(content):
        text, encoding = decode(content, path)
        lines = text.split("\n")
        separator = _separator(lines)
        rows = split_lines([_uncommented(line, separator) for line in lines], separator, path)
        if not rows:
            raise InputError(f"{path} is empty.")
        if len(rows) > 3 and len({row.line % 2 for row in rows}) == 1:  # a gap after every line
            rows = [dataclasses.replace(row, line=(row.line + 1) // 2) for row in rows]
        form = f"{encoding}, separated by {SEPARATORS.get(separator, 'spaces')}"
        return [Page(str(path), path.stem, "", rows, form, checksum, separator)]
    sheets = read_sheets(content, path)
    if sheet is None:
        names = [name for name in sheets if not sheets[name].hidden]
    elif not (names := [name for name in sheets if folded(name) == folded(sheet)]):
        raise InputError(f'{path} has no sheet "{sheet}" with cells. {suggest(sheet, sheets)}')
    if not names:
        raise InputError(f"{path} is empty.")
    shown = {name: name if len(sheets) > 1 else "" for name in names}
    return [
        Page(str(path), path.stem, shown[name], sheets[name].rows, "a workbook", checksum)
        for name in names
    ]


def _frame_page(frame: pd.DataFrame, name: str) -> Page:
    """Turn a frame into a page. An index that does more than count rows is its first column."""
    index = frame.index
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, one)).strip() for one in frame.columns], axis=1)
    has_only_wells = all(position_of(str(one)) for one in frame.columns)
    is_count = pd.api.types.is_integer_dtype(index) and not has_only_wells
    if any(index.names) or not (is_count or index.equals(pd.RangeIndex(len(index)))):
        names = ["" if one is None else str(one) for one in index.names]
        is_copy = all(one and one in frame.columns for one in names)
        frame = frame if is_copy else frame.reset_index(names=names, allow_duplicates=True)
    table = frame_table(frame.rename_axis(index=None), name)
    rows = [
        Row(row.place, ["" if cell in ("nan", "<NA>", "NaT") else cell for cell in row.cells], line)
        for line, row in enumerate(table.rows, 1)
    ]
    for row, blanks in zip(rows[1:], frame.isna().to_numpy(), strict=True):
        for column in blanks.nonzero()[0]:  # Python's None is no label, but the word is
            row.cells[column] = ""
    return Page(name, "", "", rows, "a pandas frame", table.checksum)


def _uncommented(line: str, separator: str) -> str:
    """Blank a comment, unless it is a header or SoftMax's first line."""
    if not is_comment(line) or line.startswith("##BLOCKS"):
        return line
    cells = line.lstrip("# ").split(separator)
    if line.startswith(f"#{separator}") and separator != " ":
        return line
    return line.lstrip("# ") if len(cells) > 1 and is_time_heading(cells[0]) else ""


def _separator(lines: list[str]) -> str:
    """Find the separator. The widest rows decide, since a preamble may outnumber them."""
    top = [line for line in lines[: 4 * _LINES_SEARCHED] if line.strip() and not is_comment(line)]
    bare = [re.sub(r'"[^"]*"', "", line) for line in top[:_LINES_SEARCHED]]
    # A comma between digits may be a decimal mark, so it counts for less.
    counts = {one: float(sum(line.count(one) for line in bare)) for one in SEPARATORS}
    counts[","] -= 0.6 * sum(len(re.findall(r"\d,(?=\d)", line)) for line in bare)
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] else " "
