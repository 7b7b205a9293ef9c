"""Reads that are drawn as one plate for each time."""

import dataclasses
import re

from debjax.errors import InputError
from debjax.tables.clocks import is_moment
from debjax.tables.plates import headings
from debjax.tables.plates.across import FoundBlocks
from debjax.tables.plates.cell_values import are_readings
from debjax.tables.plates.drawn import Drawing, drawings_at, numbered_columns
from debjax.tables.plates.pages import Page
from debjax.tables.plates.times import is_time
from debjax.tables.plates.traces import TimeCells, Trace, TraceBlock
from debjax.tables.plates.wells import SHAPES, address_of
from debjax.tables.rows import Row

_IN_BRACKETS = re.compile(r"(.*?)[\s-]*(?:cycle|time|kinetic read|read)\s*#?\d*\s*\((.+)\)", re.I)
_AFTER_HEADING = re.compile(r"(.+?)\s*[:= ]\s*(\d.*)")
_ROWS_SEARCHED = 6
_SHAPE = "a drawn plate for each time"

type _Moment = tuple[str, str, str]
"""The name of a read, the heading of its times, and one time."""


def drawn_reads(page: Page, start: int) -> FoundBlocks | None:
    """Read the drawn plates from the row `start` on, if they have times."""
    if not numbered_columns(page.rows[start]):
        return None
    if found := _without_letters(page, start):
        return found
    reads: dict[tuple[str, int], list[tuple[_Moment, Drawing]]] = {}
    index, stop = start, max(start - _ROWS_SEARCHED, 0)
    untimed = None
    while index < len(page.rows) and index <= max(stop, start) + 8 * _ROWS_SEARCHED:
        drawings, after = drawings_at(page, index)
        moments = [_moment(page.rows[stop:index], one, len(drawings) > 1) for one in drawings]
        if drawings and not all(moments):
            if not reads:
                return None
            untimed = untimed or drawings[0]
        elif drawings and untimed:
            raise InputError(
                f"{page.source}, {untimed.header.place}: this plate has no time, as the others "
                'have. Write it above the plate, as in "Time 0:15:00".'
            )
        for moment, drawing in zip(moments, drawings, strict=True):
            if moment is not None:
                earlier = [key for key in reads if key[0] == moment[0]]
                key = earlier[-1] if earlier else (moment[0], 0)
                if earlier and reads[key][0][0] == moment:  # the times start again
                    key = (moment[0], len(earlier))
                reads.setdefault(key, []).append((moment, drawing))
        if not drawings and not reads:
            return None
        index, stop = (after, after) if drawings else (index + 1, stop)
    blocks = [_block(page, name, plates) for (name, _), plates in reads.items() if len(plates) > 1]
    return (blocks, stop) if blocks else None


def drawn_on_sheets(pages: list[Page]) -> list[TraceBlock]:
    """Read a workbook whose sheets are named by their times, and each hold one drawn plate."""
    plates: list[tuple[_Moment, Drawing]] = []
    for page in pages:
        drawings = [one for i in range(len(page.rows)) for one in drawings_at(page, i)[0]]
        if len(drawings) != 1:
            continue
        moment = _moment([Row("", [page.sheet])], drawings[0]._replace(corner=""), False)
        if moment is None:
            return []
        header = dataclasses.replace(drawings[0].header, place=f'the top of "{page.sheet}"')
        plates.append((moment, drawings[0]._replace(header=header)))
    if len(plates) < 2:
        return []
    return [_block(dataclasses.replace(pages[0], sheet=""), "", plates)]


def _moment(above: list[Row], drawing: Drawing, is_beside: bool) -> _Moment | None:
    """Find a drawn plate's time, in its corner or in the rows above it."""
    left, right = min(drawing.columns.values()) - 1, max(drawing.columns.values()) + 1
    lines = [row.cells[left:right] if is_beside else row.cells for row in above[-_ROWS_SEARCHED:]]
    for line in ([drawing.corner], *reversed(lines)):
        cells = [cell for cell in line if cell]
        if cells in (["Layout"], ["Results"]):  # Gen5's, under a preamble with the time of day
            return None
        for i, cell in enumerate(cells):
            if (found := _IN_BRACKETS.fullmatch(cell)) and is_moment(found[2].strip()):
                return found[1], "", found[2].strip()
            if headings.is_time_heading(cell) and cells[i + 1 :] and is_time(cells[i + 1]):
                return "", cell.rstrip(":"), cells[i + 1]
            found = _AFTER_HEADING.fullmatch(cell)
            if found and headings.is_time_heading(found[1]) and is_time(found[2]):
                return "", found[1], found[2]
        if len(cells) == 1 and is_moment(cells[0]):
            return "", "", cells[0]
    return None


def _block(page: Page, name: str, plates: list[tuple[_Moment, Drawing]]) -> TraceBlock:
    first = plates[0][1]
    for _, one in plates:
        if one.rows.keys() != first.rows.keys() or one.columns.keys() != first.columns.keys():
            raise InputError(
                f"{page.source}, {one.header.place}: this plate has other rows or columns than "
                f"the one in {first.header.place}. Complete it, or delete it."
            )
    places = [f"the plate under {one.header.place}" for _, one in plates]
    times = TimeCells(plates[0][0][1], [moment[2] for moment, _ in plates], places)
    traces = []
    for r in first.rows:
        for c in first.columns:
            cells = [one.rows[r][one.columns[c]] for _, one in plates]
            traces.append(Trace(address_of(r, c), first.rows[r].place, times, cells))
    return TraceBlock(page, traces, _SHAPE, name)


def _without_letters(page: Page, start: int) -> FoundBlocks | None:
    """Read SoftMax's plates, whose first rows have the time and the temperature."""
    header = page.rows[start]
    runs = numbered_columns(header)
    if not headings.is_temperature(header[1]) or runs[0].get(0) != 2:
        return None
    heights = {columns: rows for rows, columns in SHAPES}
    stop = start + 1
    while stop < len(page.rows) and (not page.rows[stop][0] or is_time(page.rows[stop][0])):
        stop += 1
    by_line = {row.line: row for row in page.rows[start + 1 : stop]}
    tops = [row for row in by_line.values() if row[0]]
    height = heights.get(len(runs[0]), 0)
    if len(tops) < 2 or not height or tops[1].line - tops[0].line < height:
        return None
    times = TimeCells(header[0], [row[0] for row in tops], [row.place for row in tops])
    blocks = []
    for run in runs:
        traces = []
        for r in range(height):
            rows = [by_line.get(top.line + r, Row("", [])) for top in tops]
            for c, i in run.items():
                traces.append(
                    Trace(address_of(r, c), rows[0].place, times, [row[i] for row in rows])
                )
        if any(are_readings(trace.cells) for trace in traces):
            blocks.append(TraceBlock(page, traces, _SHAPE))
    return blocks, stop
