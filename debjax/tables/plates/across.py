"""Tables with a column of times: those with a column for each well, and long ones."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np

from debjax.errors import InputError
from debjax.support.advice import option
from debjax.support.findings import Finding, listed
from debjax.tables.clocks import is_moment, joined_with_clocks
from debjax.tables.dates import is_date
from debjax.tables.numbers import is_missing, is_number
from debjax.tables.plates import headings
from debjax.tables.plates.cell_values import are_readings
from debjax.tables.plates.drawn import numbered_columns
from debjax.tables.plates.headings import unit_of
from debjax.tables.plates.long import is_long, long_blocks
from debjax.tables.plates.pages import Page
from debjax.tables.plates.row_checks import is_end, looks_like_a_well, require_alignment
from debjax.tables.plates.times import is_time, rough_time
from debjax.tables.plates.traces import FoundBlocks, NamedHeadings, TimeCells, Trace, TraceBlock
from debjax.tables.plates.wells import position_of
from debjax.tables.rows import Row, folded
from debjax.tables.screening import is_summary

# Under a header there may be rows of units or of the wells' contents.
_MOST_ROWS_BETWEEN = 4
# A column is the time in another unit if it has this correlation with the times.
_IN_STEP = 0.999


def wells_across(
    page: Page, start: int, named_headings: NamedHeadings, is_unnamed: bool = False
) -> FoundBlocks | None:
    """Read the table whose header is the row `start`, if it is one.

    With `is_unnamed`, the first column holds the times, whatever its heading is.
    """
    header = page.rows[start]
    below = page.rows[start + 1 : start + 2 + _MOST_ROWS_BETWEEN]
    if sum(map(bool, header.cells)) < (1 if is_unnamed else 2):
        return None
    for column in _time_columns(header, below, named_headings, is_unnamed):
        first = next((i for i, row in enumerate(below) if _is_data(row, column)), None)
        if first is not None and not any(_ends_table(row, header) for row in below[:first]):
            break
    else:
        return None
    lead = [row for row in below[:first] if not is_time(row[column])]
    rows, stop = _body(page, header, start + 1 + len(lead), column)
    heading = " ".join([header[column], *(row[column] for row in lead)]).strip()
    if len(rows) < 2 and not (rows and any(map(position_of, header.cells))):
        return None  # two lines of a preamble
    for row in lead:
        _require_time(page, header, row, column)
    require_alignment(page, header, rows)
    rows = _with_dates(header, rows, column)
    if is_long(header, rows, column, named_headings):
        return long_blocks(page, header, rows, column, heading, named_headings), stop
    blocks = _wide_blocks(page, header, rows, column, heading)
    if is_unnamed and is_number(rows[-1][column]) and not _mentions_time(heading):
        if not _never_go_back([row[column] for row in rows]):
            return None
        found = Finding("plate-time-assumed", source=page.source, heading=heading)
        blocks = [dataclasses.replace(one, findings=[*one.findings, found]) for one in blocks]
    return (blocks, stop) if blocks else None


def _time_columns(
    header: Row, below: list[Row], named_headings: NamedHeadings, is_unnamed: bool
) -> list[int]:
    """List the columns that may hold the times, with the likeliest first."""
    if named_headings.time is not None:
        return [
            i for i, cell in enumerate(header.cells) if folded(cell) == folded(named_headings.time)
        ]
    if not below:
        return []
    if named := headings.time_columns(header.cells):
        # A line of a preamble has its value beside its name, as in "Time, 1:29:17 PM".
        return [i for i in named if not is_moment(header[i + 1]) or _is_data(below[0], i)]
    wells = [i for i, cell in enumerate(header.cells) if position_of(cell)]
    if len(wells) > 1 and wells[0] > 0:  # Magellan and MARS leave the times without a heading
        for row in below:
            before = enumerate(row.cells[: wells[0]])
            if found := [i for i, one in before if is_moment(one) or headings.is_time_heading(one)]:
                return found
    if not is_unnamed or sum(map(bool, header.cells)) < sum(map(bool, below[0].cells)) - 1:
        return []
    if found := [i for i, cell in enumerate(header.cells[:3]) if _mentions_time(cell)]:
        return found
    first = next((i for i, cell in enumerate(below[0].cells) if cell or header[i]), 0)
    name = header[first]
    is_count = all(row[first] in (str(i), str(i + 1)) for i, row in enumerate(below))
    if not name and is_count and not position_of(header[first + 1]):
        return []  # these may be the numbers that R and pandas give to rows
    if not all(is_time(row[first]) or not is_number(row[first + 1]) for row in below[:2]):
        return []
    is_other = position_of(name) or is_time(name) or headings.is_wavelength(name)
    return [] if is_other or headings.is_bookkeeping(name) else [first]


def _mentions_time(heading: str) -> bool:
    return "time" in heading.casefold() or bool(re.search(r"[(\[_]", heading) and unit_of(heading))


def _never_go_back(cells: list[str]) -> bool:
    """Tell whether some times never go back."""
    return all(a <= b for a, b in itertools.pairwise(map(rough_time, cells)))


def _others(row: Row, column: int) -> list[str]:
    return row.cells[column + 1 :] + row.cells[:column]


def _is_data(row: Row, column: int) -> bool:
    return is_time(row[column]) and any(map(is_number, _others(row, column)))


def _ends_table(row: Row, header: Row) -> bool:
    """Tell whether a row that has no time is the start of something else."""
    cells = [cell for cell in row.cells if cell]
    if not cells:
        return False
    if is_end(row) or numbered_columns(row):
        return True
    has_wells = sum(position_of(cell) is not None for cell in cells[:8]) > 1
    has_time = any(map(headings.is_time_heading, cells[:4])) and len(cells) > 1
    is_header = bool(header[1]) and row.cells[:2] == header.cells[:2]
    return has_wells or is_header or (has_time and row.line > header.line + 2)


def _body(page: Page, header: Row, start: int, column: int) -> tuple[list[Row], int]:
    """Collect the rows of readings, past any remark, until something else begins."""
    rows: list[Row] = []
    stop = start
    known: set[str] = set()
    for index in range(start, len(page.rows)):
        row = page.rows[index]
        cell = row[column]
        if cell in known or is_time(cell):
            if index > stop and not _is_data(row, column):
                continue  # a title such as 600
            if row.line > page.rows[index - 1].line + 1 and not any(_others(row, column)):
                continue
            if any(map(is_summary, row.cells[:column])) and not any(
                map(is_summary, page.rows[start].cells[:column])
            ):
                continue
            known.add(cell)
            rows.append(row)
            stop = index + 1
        elif _ends_table(row, header):
            break
        elif any(map(is_summary, row.cells[: column + 1])):
            continue
        elif index == stop or not page.maker:
            _require_time(page, header, row, column)
    # A run that was stopped early leaves rows with nothing in them.
    while rows and not any(_others(rows[-1], column)):
        rows.pop()
    return rows, stop


def _require_time(page: Page, header: Row, row: Row, column: int) -> None:
    """Refuse a row that has readings, though it has no time."""
    is_full = 2 * sum(map(bool, row.cells)) >= sum(map(bool, header.cells))
    if is_full and any(map(is_number, _others(row, column))):
        cell = row[column]
        what = "has readings but no time" if is_missing(cell) else f'has "{cell[:60]}" for a time'
        raise InputError(
            f"{page.source}, {row.place} {what}. Write its time as in the other rows, or delete "
            "the row."
        )


def _with_dates(header: Row, rows: list[Row], column: int) -> list[Row]:
    """Join clock times to the dates in another column."""
    dates = [i for i, cell in enumerate(header.cells) if folded(cell) == "date" and i != column]
    if not (dates and rows and is_date(rows[0][dates[0]]) and ":" in rows[0][column]):
        return rows
    if is_date(rows[0][column]) or len({row[dates[0]] for row in rows} - {""}) == 1:
        return rows
    joined = joined_with_clocks(rows, dates[0], column)
    return [row.with_cell(column, cell) for row, cell in zip(rows, joined, strict=True)]


def _wide_blocks(
    page: Page, header: Row, rows: list[Row], column: int, heading: str
) -> list[TraceBlock]:
    """Make a curve of each column of readings, for each plate and read that the rows name."""
    plate, read = headings.plate_column(header.cells), headings.read_column(header.cells)
    if read is None and column > 0 and header[0] in ("", "Well") and not is_time(rows[0][0]):
        read = 0  # MARS names the read at the start of each row
    if read is not None and len({row[read] for row in rows}) > max(len(rows) / 2, 1):
        read = None  # a count of the readings
    if plate is not None and len({row[plate] for row in rows}) > max(len(rows) / 2, 1):
        plate = None
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        key = ("" if plate is None else row[plate], "" if read is None else row[read])
        groups.setdefault(key, []).append(row)
    keys = [column, plate, read, headings.read_column(header.cells)]
    wells, remarks, findings = _well_columns(page, header, rows, keys)
    blocks = []
    for (plate_name, read_name), group in groups.items():
        places = [row.place for row in group]
        times = {column: TimeCells(heading, [row[column] for row in group], places)}
        traces = []
        for i, own in wells.items():
            if own not in times:
                times[own] = TimeCells(header[own], [row[own] for row in group], places)
            cells = [row[i] for row in group]
            traces.append(Trace(page.label(header[i]), f"column {i + 1}", times[own], cells))
        _require_one_run(page, header, group, column)
        shape = "a column for each well"
        if traces:
            blocks.append(TraceBlock(page, traces, shape, read_name, plate_name, remarks, findings))
    return blocks


def _well_columns(
    page: Page, header: Row, rows: list[Row], keys: Sequence[int | None]
) -> tuple[dict[int, int], list[str], list[Finding]]:
    """Find the columns that are wells, each with its column of times, and say what is left out."""
    column = own = keys[0] or 0
    width = max(len(row.cells) for row in [header, *rows])
    wells, left_out, times = {}, [], [row[column] for row in rows]
    for i in range(width):
        name = header[i]
        if i in keys:
            continue
        if position_of(name):
            wells[i] = own
            continue
        cells = [row[i] for row in rows]
        if name and i > column and name == header[column]:
            own = i  # tables side by side
        elif not name:
            if i > column and are_readings(cells) and not page.maker:
                raise InputError(
                    f"{page.source}, {header.place}: column {i + 1} has numbers but no heading. "
                    "Name it or delete it, and check that the headings stand over their columns."
                )
        elif name == "Blank" and is_number(header[i + 1]) and not any(map(rough_time, cells)):
            left_out.append(name)  # Bioscreen writes zeros here if no blank was set
        elif headings.is_bookkeeping(name) or _is_other_time(name, cells, times, page):
            left_out.append(name)
        elif are_readings(cells) or (i > column and _may_be_well(cells)):
            wells[i] = own
        else:
            left_out.append(name)
    summaries = headings.summaries_among([header[i] for i in wells])
    names = [header[i] for i in wells if header[i] in summaries]
    findings = [Finding("plate-summaries", source=page.source, names=names)] if names else []
    unused = [i for i in range(width) if header[i] in left_out or (i in keys and i != column)]
    doubtful = [header[i] for i in unused if looks_like_a_well(header[i], [row[i] for row in rows])]
    if doubtful and not page.maker:
        findings.append(Finding("plate-columns-unused", source=page.source, names=doubtful))
    remarks = [listed([f'"{one}"' for one in left_out[:6]]) + " left out"] if left_out else []
    kept = {i: own for i, own in wells.items() if header[i] not in summaries}
    return kept, remarks, findings


def _may_be_well(cells: list[str]) -> bool:
    """Tell a well that is empty, or that has words among its numbers, from a column of remarks."""
    return all(map(is_missing, cells)) or 4 * sum(map(is_number, cells)) >= len(cells)


def _is_other_time(name: str, cells: list[str], times: list[str], page: Page) -> bool:
    """Tell whether a column is the time in another unit. A well may be named T, min or second."""
    if name == "T" or not headings.is_time_heading(name):
        return False
    if not are_readings(cells) or (page.maker and len(name) > 3):
        return True
    own, usual = (np.array([rough_time(cell) for cell in one]) for one in (cells, times))
    if not (np.ptp(own) and np.ptp(usual)):
        return True
    is_counted = _never_go_back(cells) and not (own % 1).any()  # as the day of the run is
    return is_counted or np.corrcoef(own, usual)[0, 1] > _IN_STEP


def _require_one_run(page: Page, header: Row, rows: list[Row], column: int) -> None:
    """Refuse a table whose times start again where a label changes, since it has several runs."""
    cells = [row[column] for row in rows]
    if 4 * len(set(cells)) > 3 * len(cells):
        return
    for i, name in enumerate(header.cells):
        labels = [row[i] for row in rows]
        count = len(set(labels))
        if i == column or not name or position_of(name) or not 1 < count <= len(rows) / 3:
            continue
        tells_apart = len(set(zip(labels, cells, strict=True))) == len(rows)
        is_label = not are_readings(labels) or tells_apart
        if is_label and not headings.is_bookkeeping(name):
            raise InputError(
                f'{page.source}: the times repeat for each "{name}", so this may be a long table. '
                f"Name its column of readings with {option('value')}. If each column is a well, "
                f'rename "{name}" to "plate" or "read".'
            )
