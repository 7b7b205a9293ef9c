"""Tables with a row of times, and a row for each well."""

import itertools
import re

from debjax.errors import InputError
from debjax.support.findings import Finding
from debjax.tables.clocks import is_moment
from debjax.tables.numbers import is_number, to_number
from debjax.tables.plates import headings
from debjax.tables.plates.cell_labels import label_of, well_name
from debjax.tables.plates.cell_values import are_readings
from debjax.tables.plates.pages import Page
from debjax.tables.plates.row_checks import is_end, looks_like_a_well, require_alignment
from debjax.tables.plates.times import is_time, runs_in
from debjax.tables.plates.traces import FoundBlocks, NamedHeadings, TimeCells, Trace, TraceBlock
from debjax.tables.plates.wells import position_of, row_of
from debjax.tables.rows import Row, folded

# MARS may put the read, the cycle and the time in one heading: "Raw Data (600) 2 - 0 h 15 min".
_READ_AND_TIME = re.compile(r"(.*?)\s+\d+ - (\d+ (?:h|min|s)\b.*)", re.DOTALL)
_MOST_LABELS = 30


def wells_down(page: Page, start: int, named_headings: NamedHeadings) -> FoundBlocks | None:
    """Read the table whose times are in the row `start`, if it is one."""
    header = page.rows[start]
    above = page.rows[start - 1] if start and page.rows[start - 1].line == header.line - 1 else None
    joined = [_READ_AND_TIME.fullmatch(cell) for cell in header.cells] if " - " in header[3] else []
    if any(joined):
        cells = zip(joined, header.cells, strict=True)
        above = Row(header.place, [one[1] if one else "" for one in joined])
        header = Row(header.place, [one[2] if one else cell for one, cell in cells], header.line)
    if (first := _first_time(page, start, header, named_headings)) is None:
        return None
    names = [header[i] or (above[i] if above else "") for i in range(first)]
    if above and headings.is_time_heading(names[-1]) and first > 1:
        names[-1] = above[first - 1]
    rows, stop = _body(page, start + 1, first, header)
    columns = _columns(page, header, rows, first)
    if not rows or len(columns) < 2:
        return None
    if not page.maker:
        require_alignment(page, header, rows)
    heading = next((one for one in header.cells[:first] if headings.is_time_heading(one)), "")
    heading = named_headings.time or heading
    if above and position_of(above[0]) and any(row[0] == "Mean" for row in rows):
        # i-control gives a well that was read at several spots a table of its own.
        rows = [row.with_cell(0, above[0]) for row in rows if row[0] == "Mean"]
        names, above = [""], None
    keys = headings.well_columns(names) or _key_columns(rows, first)
    findings = _check_unused_rows(page, rows, first, columns)
    rows = [row for row in rows if not _is_bookkeeping(row, first)]
    if any(joined) and len(rows) > 1 and not any(rows[0].cells[:first]):
        rows = rows[1:]  # the times once more, as numbers
    named = [(well_name([page.label(row[i]) for i in keys]), row) for row in rows]
    if unnamed := [row for name, row in named if not name]:
        raise InputError(
            f"{page.source}, {unnamed[0].place} has readings but no well. Start each row with its "
            "well, or export the plate again with the wells' positions."
        )
    summaries = headings.summaries_among([name for name, _ in named])
    if left_out := [name for name, _ in named if name in summaries]:
        findings.append(Finding("plate-summaries", source=page.source, names=left_out))
    plate, read = headings.plate_column(names), headings.read_column(names)
    labelled = [i for i in range(first) if names[i] and i not in (*keys, plate, read)]
    labelled = [i for i in labelled if not headings.is_time_heading(names[i])]
    blocks: dict[tuple[str, str, int], list[Trace]] = {}
    for title, run in _runs(header, above, columns):
        times = TimeCells(heading, [header[i] for i in run], [f"column {i + 1}" for i in run])
        for name, row in named:
            if name not in summaries:
                labels = {names[i]: label_of(row[i], page) for i in labelled}
                trace = Trace(name, row.place, times, [row[i] for i in run], labels)
                key = (title if read is None else row[read], "" if plate is None else row[plate])
                blocks.setdefault((*key, run[0]), []).append(trace)
    shape = "a row for each well"
    found = [TraceBlock(page, one, shape, *key[:2], (), findings) for key, one in blocks.items()]
    return (found, stop) if found else None


def _first_time(page: Page, start: int, header: Row, named_headings: NamedHeadings) -> int | None:
    """Find where the times begin, if the row is one of times."""
    top = header.cells[: _MOST_LABELS + 2]
    first = next((i for i, cell in enumerate(top) if is_time(cell)), None)
    if first is None or not is_time(header[first + 1]):
        return None
    before = header.cells[:first]
    if first == 0 or any(map(headings.is_bookkeeping, before[-1:])):
        return None
    if named_headings.time is not None:
        return first if folded(named_headings.time) in map(folded, before) else None
    if any(map(headings.is_time_heading, before)):
        # A column of times may also be followed by wells that are numbered, as Bioscreen's are.
        below = [row[first - 1] for row in page.rows[start + 1 : start + 4]]
        return None if below and all(map(is_time, below)) else first
    if any(map(position_of, before)) or any(map(headings.is_wavelength, before)):
        return None
    below = page.rows[start + 1].cells[:first] if start + 1 < len(page.rows) else []
    if is_moment(header[first + 1]):
        times = [cell for cell in header.cells[first:] if cell]
        is_preamble = len(times) < 3 and start > 0 and not any(map(position_of, below))
        is_across = any(map(is_time, below[:1])) and not headings.well_columns(before)
        return first if all(map(is_time, times)) and not (is_preamble or is_across) else None
    # Bare numbers are times only if they rise, and stand right above the wells.
    numbers = [to_number(cell.replace(",", "."), ".") for cell in header.cells[first:] if cell]
    rises = all(a is not None and b is not None and a < b for a, b in itertools.pairwise(numbers))
    has_wells = headings.well_columns(before) or any(map(position_of, below))
    is_top = start == 0 and bool(below) and not any(is_time(c) or row_of(c) == 0 for c in below)
    return (
        first if rises and (has_wells or is_top) and not page.maker and len(numbers) > 2 else None
    )


def _body(page: Page, start: int, first: int, header: Row) -> tuple[list[Row], int]:
    """Collect the rows of readings under the times, until something else begins."""
    rows, stop = [], start
    for index in range(start, len(page.rows)):
        row = page.rows[index]
        before = row.cells[:first]
        is_well = any(map(position_of, before))
        is_apart = row.line > page.rows[index - 1].line + 1
        if any(map(headings.is_time_heading, before)) or is_moment(row[first]):
            if rows or is_apart:
                break
        elif (
            row.cells == header.cells
            or is_end(row)
            or (rows and page.maker and _counts_cycles(page, index))
        ):
            break
        elif is_well or (
            are_readings(row.cells[first:])
            and not (page.maker and rows and (is_apart or index > stop))
        ):
            rows.append(row)
            stop = index + 1
    return rows, stop


def _counts_cycles(page: Page, index: int) -> bool:
    """Tell whether a row is the 1, 2, 3 above the times with which i-control starts a table."""
    below = page.rows[index + 1 : index + 2]
    return page.rows[index].cells[1:3] == ["1", "2"] and any(
        headings.is_time_heading(row[0]) for row in below
    )


def _columns(page: Page, header: Row, rows: list[Row], first: int) -> list[int]:
    """List the columns that have a time, without the empty ones of a run that was stopped."""
    width = max((len(row.cells) for row in [header, *rows]), default=0)
    columns = [i for i in range(first, width) if is_time(header[i])]
    for i in sorted({*range(first, width)} - {*columns}):
        is_other = headings.summaries_among([header[i], ""]) or (page.maker and i > columns[-1])
        if not is_other and any(is_number(row[i]) for row in rows):
            raise InputError(
                f"{page.source}, {header.place}: column {i + 1} has readings, but its heading is "
                f'"{header[i][:60]}". Write its time as in the other columns, or delete the column.'
            )
    wells = [row for row in rows if not _is_bookkeeping(row, first)]
    while columns and not any(row[columns[-1]] for row in wells):
        columns.pop()
    return columns


def _is_bookkeeping(row: Row, first: int) -> bool:
    return any(map(headings.is_bookkeeping, row.cells[:first]))


def _check_unused_rows(
    page: Page, rows: list[Row], first: int, columns: list[int]
) -> list[Finding]:
    """Warn of a row that is left out for a name such as `temp`, though it may be a well."""
    names = [
        name
        for row in rows
        for name in filter(headings.is_bookkeeping, row.cells[:first])
        if looks_like_a_well(name, [row[i] for i in columns])
    ]
    if not names or page.maker:
        return []
    return [Finding("plate-columns-unused", source=page.source, names=list(dict.fromkeys(names)))]


def _key_columns(rows: list[Row], first: int) -> list[int]:
    """Choose the column of addresses, or else the first that has anything."""
    for test in (position_of, bool):
        if found := [i for i in range(first) if test(rows[-1][i])]:
            return found[:1]
    return [0]


def _runs(header: Row, above: Row | None, columns: list[int]) -> list[tuple[str, list[int]]]:
    """Split the columns among reads that stand side by side, each starting from the first time."""
    runs = [columns[run] for run in runs_in([header[i] for i in columns], in_minutes=False)]
    titles = [above[run[0]] if above else "" for run in runs]
    return [
        ("" if is_number(title) else title, run) for title, run in zip(titles, runs, strict=True)
    ]
