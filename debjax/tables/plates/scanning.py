"""Finding the blocks of curves in a page, and the names of their reads and plates."""

import dataclasses
import re

from debjax.tables.clocks import is_moment
from debjax.tables.numbers import is_number
from debjax.tables.plates import headings
from debjax.tables.plates.across import wells_across
from debjax.tables.plates.down import wells_down
from debjax.tables.plates.drawn_reads import drawn_reads
from debjax.tables.plates.pages import Page
from debjax.tables.plates.times import runs_in
from debjax.tables.plates.traces import NamedHeadings, TimeCells, TraceBlock
from debjax.tables.rows import Row

_NOT_A_TITLE = re.compile(
    r"cycles / well|end kinetic|well positions|info|label|sep=.|.*:", re.IGNORECASE
)
_ROWS_OF_TITLE = 20


def blocks_in(page: Page, named_headings: NamedHeadings) -> list[TraceBlock]:
    """Find every block of curves. If nothing names the times, they are the first column."""
    blocks: list[TraceBlock] = []
    index = after = 0
    plate = ""
    while index < len(page.rows):
        row = page.rows[index]
        if row[0].casefold().rstrip(":") in ("plate number", "plate") and page.maker:
            plate = row[1]
        found = (
            drawn_reads(page, index)
            or wells_down(page, index, named_headings)
            or wells_across(page, index, named_headings)
        )
        if found is None:
            index += 1
            continue
        parts = [part for block in found[0] for part in _split_at_restarts(block)]
        if page.maker == "SoftMax":  # it may list all the times once more, with no readings
            parts = [one for one in parts if any(any(t.cells) for t in one.traces)] or parts
        titles = _titles(page, page.rows[after:index], row, len(parts))
        for block, title in zip(parts, titles, strict=True):
            # A table without a title goes on with the wells of the read before it.
            read = block.read or title or (blocks[-1].read if blocks else "")
            blocks.append(dataclasses.replace(block, read=read, plate=block.plate or plate))
        index = after = max(found[1], index + 1)
    if blocks or page.maker or named_headings.time is not None:
        return _with_kinds(page, blocks)
    for index, row in enumerate(page.rows[:_ROWS_OF_TITLE]):
        if found := wells_across(page, index, named_headings, is_unnamed=True):
            return found[0]
        if sum(map(is_number, row.cells)) > 1:
            break
    return []


def _split_at_restarts(block: TraceBlock) -> list[TraceBlock]:
    """Split an instrument's table where its times start again, since another read begins there."""
    times = block.traces[0].times
    if not block.page.maker or any(trace.times is not times for trace in block.traces):
        return [block]
    parts = []
    for run in runs_in(times.cells, in_minutes=block.page.maker == "SoftMax"):
        own = TimeCells(times.heading, times.cells[run], times.places[run])
        traces = [dataclasses.replace(one, times=own, cells=one.cells[run]) for one in block.traces]
        parts.append(dataclasses.replace(block, traces=traces))
    return parts


def _with_kinds(page: Page, blocks: list[TraceBlock]) -> list[TraceBlock]:
    """Say what each of Tecan's labels measured. The preamble describes them in their order."""
    kinds: list[str] = []
    for row in page.rows if page.maker == "Tecan" else ():
        said = next(filter(None, row.cells[1:]), "")
        if row[0] == "Mode" and said != "Kinetic":
            kinds.append(said)
        elif kinds and row[0].casefold() in ("wavelength", "measurement wavelength"):
            kinds[-1] += f" {said}"
    names = list(dict.fromkeys(block.read for block in blocks))
    if len(kinds) != len(names):
        return blocks
    return [dataclasses.replace(block, kind=kinds[names.index(block.read)]) for block in blocks]


def _titles(page: Page, above: list[Row], header: Row, count: int) -> list[str]:
    """Name the reads of some blocks, from the rows between them and the block before."""
    if page.maker == "SoftMax" and above and above[-1][0] == "Plate:":
        # The line about the plate lists its wavelengths.
        listed = (cell.split() for cell in above[-1].cells[14:17])
        for names in listed:
            if len(names) == count and all(re.fullmatch(r"\d{3}", name) for name in names):
                kind = above[-1][5]
                return [f"{kind} {name}" for name in names]
    names = [row[0] for row in above[-count:] if row[0] and not any(row.cells[1:])]
    if page.maker == "Tecan" and len(names) == count > 1:  # Magellan lists its reads at the top
        return names
    return [_title(page, above, header)] * count


def _title(page: Page, above: list[Row], header: Row) -> str:
    for row in reversed(above[-3:]):
        cells = [cell for cell in row.cells if cell]
        if headings.is_bookkeeping(cells[0]) or headings.is_time_heading(cells[0]):
            continue
        is_title = len(cells) == 1 and not _NOT_A_TITLE.fullmatch(cells[0])
        if is_title and not is_moment(cells[0]):
            return cells[0].removeprefix("Label: ")
        if len(cells) == 2 and page.separator == "," and re.search(r"\d{3}$", cells[0]):
            return ",".join(cells)  # the two wavelengths of a fluorescence
        break
    for cell in header.cells[:4]:
        if headings.is_temperature(cell) and (found := re.fullmatch(r"T\W{1,3} (.+)", cell)):
            return found[1]
    labels = [row[0] for row in above if row[0].startswith("Label: ")]
    return labels[-1].removeprefix("Label: ") if labels else ""
