"""Long tables, which have a row for each reading and columns that say which curve it is of."""

import collections
import functools
import itertools
import statistics
from collections.abc import Sequence

from debjax.errors import InputError
from debjax.support.advice import option
from debjax.support.findings import Finding, listed
from debjax.tables.headers import named_column
from debjax.tables.numbers import is_number
from debjax.tables.plates import headings
from debjax.tables.plates.cell_labels import label_of, well_name
from debjax.tables.plates.cell_values import are_readings
from debjax.tables.plates.pages import Page
from debjax.tables.plates.times import rough_time
from debjax.tables.plates.traces import NamedHeadings, TimeCells, Trace, TraceBlock
from debjax.tables.plates.wells import key_of, position_of
from debjax.tables.rows import Row


def is_long(header: Row, rows: list[Row], time: int, named_headings: NamedHeadings) -> bool:
    """Tell a long table from one that has a column for each well."""
    if named_headings.value is not None or named_headings.well:
        return True
    if sum(position_of(cell) is not None for cell in header.cells) > 2:
        return False
    wells = headings.well_columns(header.cells)
    if wells and any(row[wells[0]] for row in rows) and _names_wells(rows, wells[0]):
        return True
    if _addresses(header, rows):
        return True
    if not (values := headings.value_columns(header.cells)):
        return False
    if 4 * len({row[time] for row in rows}) <= 3 * len(rows):
        return True
    others = (i for i, cell in enumerate(header.cells) if cell and i != time and i not in values)
    return any(not are_readings([row[i] for row in rows]) and rows[0][i] for i in others)


def _names_wells(rows: list[Row], column: int) -> bool:
    """Tell a column of wells from the readings of a curve that is headed "pos" or "well"."""
    return all(row[column].isdigit() or not is_number(row[column]) for row in rows[:50])


def long_blocks(
    page: Page, header: Row, rows: list[Row], time: int, heading: str, named_headings: NamedHeadings
) -> list[TraceBlock]:
    """Gather the rows into curves, with a block for each plate and each read."""
    named = [named_column(name, header, page.source) for name in named_headings.well]
    plate, read = headings.plate_column(header.cells), headings.read_column(header.cells)
    wells = named or headings.well_columns(header.cells) or _addresses(header, rows)
    # PerkinElmer's Victor gives each read a column of times, just before it.
    clocks = [i for i, cell in enumerate(header.cells) if cell == header[time]]
    values = [i + 1 for i in clocks if header[i + 1]]
    if len(values) < 2 or named_headings.value is not None:
        values = _value_columns(page, header, rows, [time, plate, read, *wells], named_headings)
    plate, read = (None if one in (*named, *values) else one for one in (plate, read))
    taken = [*clocks, plate, read, *values, *headings.value_columns(header.cells)]
    others = [i for i, cell in enumerate(header.cells) if cell and i not in taken]
    keys = wells or _label_columns(page, header, rows, time, others, [plate, read])
    is_address = bool(wells) and [header[i] for i in keys] == [
        header[keys[i]] for i in headings.well_columns([header[i] for i in keys])
    ]
    label = functools.cache(lambda cell: label_of(cell, page))
    curves: dict[tuple[str, str], dict[tuple[str, ...], list[Row]]] = {}
    for row in rows:
        if wells and not any(row[i] for i in keys):
            raise InputError(
                f'{page.source}, {row.place} has nothing under "{header[keys[0]]}". Name the well '
                "in every row."
            )
        block = ("" if plate is None else row[plate], "" if read is None else row[read])
        key = tuple(key_of(row[i]) if is_address else label(row[i]) for i in keys)
        curves.setdefault(block, {}).setdefault(key, []).append(row)
    groups = [group for block in curves.values() for group in block.values()]
    others = [i for i in others if not (is_address and i in keys)]
    steady = [i for i in others if all(len({label(row[i]) for row in one}) == 1 for one in groups)]
    changing = [i for i in others if i not in steady]
    _require_one_curve(page, header, groups, time, keys, changing)
    names = [header[i] for i in changing if not _is_expected_to_change(header[i])]
    findings = [Finding("plate-columns-change", source=page.source, names=names)] if names else []
    by = listed([f'"{header[i]}"' for i in keys])
    shape = f"a long table, with a curve for each {by}" if keys else "a table of one curve"
    # One column may name the curves by itself, as a sample's code does.
    alone = (i for i in keys if len({group[0][i] for group in groups}) == len(groups))
    naming = [i for i in alone if not is_number(rows[0][i]) and not wells][:1]
    varying = [i for i in keys if is_address or len({group[0][i] for group in groups}) > 1]
    naming = naming or varying or keys
    repeats = any(len({row[time] for row in group}) < len(group) for group in groups)
    remarks = ["readings of one curve at one time are all used"] if repeats else []
    blocks = []
    for (plate_name, read_name), block in curves.items():
        for value in values:
            traces = []
            own = max((i for i in clocks if i < value), default=time)
            for group in block.values():
                first = group[0]
                cells = [page.label(first[i]) for i in naming]
                name = well_name(cells) if is_address else _joined(header, naming, cells)
                times = TimeCells(heading, [row[own] for row in group], [r.place for r in group])
                labels = {header[i]: label_of(first[i], page) for i in steady}
                readings = [row[value] for row in group]
                traces.append(Trace(name or header[value], first.place, times, readings, labels))
            is_named = len(values) > 1 or not read_name
            title = f"{read_name} {header[value] if is_named else ''}".strip()
            blocks.append(TraceBlock(page, traces, shape, title, plate_name, remarks, findings))
    return blocks


def _joined(header: Row, keys: Sequence[int], cells: list[str]) -> str:
    """Name a curve by its labels. Among several, a number needs its heading."""
    if len(cells) == 1:
        return cells[0] or f"no {header[keys[0]]}"
    named = zip(keys, cells, strict=True)
    return ", ".join(f"{header[i]} {cell}" if is_number(cell) else cell or "-" for i, cell in named)


def _addresses(header: Row, rows: list[Row]) -> list[int]:
    """Find a column of addresses under another heading, if they span rows and columns."""
    for i, cell in enumerate(header.cells):
        if cell and position_of(rows[0][i]):
            positions = {position_of(row[i]) for row in rows}
            if None not in positions and (0, 0) in positions and len(positions) >= 24:
                return [i]
    return []


def _value_columns(
    page: Page, header: Row, rows: list[Row], taken: list[int | None], named_headings: NamedHeadings
) -> list[int]:
    if named_headings.value is not None:
        return [named_column(named_headings.value, header, page.source)]
    numeric = [
        i
        for i, cell in enumerate(header.cells)
        if cell and i not in taken and are_readings([row[i] for row in rows])
    ]
    if named := [i for i in headings.value_columns(header.cells) if i in numeric]:
        return named
    numeric = [i for i in numeric if not _is_expected_to_change(header[i])]
    curves = len({tuple(row[i] for i in taken[1:] if i is not None) for row in rows})
    changing = [i for i in numeric if len({row[i] for row in rows}) > curves] or numeric
    if len(changing) != 1:
        choices = ", ".join(header[i] for i in changing[:20])
        raise InputError(
            f"{page.source} is a long table, but it is not plain which column has the readings. "
            f"Name it with {option('value')}" + (f", from: {choices}." if choices else ".")
        )
    return changing


def _is_expected_to_change(heading: str) -> bool:
    return headings.is_bookkeeping(heading) or headings.is_time_heading(heading)


def _label_columns(
    page: Page, header: Row, rows: list[Row], time: int, others: list[int], by: list[int | None]
) -> list[int]:
    """Find the columns that tell curves apart, without those that change along a curve.

    A label leaves each curve with all of its times. A column such as the temperature would part
    the times of one curve among several, so that its pieces never share a time.
    """
    fixed = [i for i in by if i is not None]

    def times_by(columns: list[int]) -> list[int]:
        """Count the different times of each curve."""
        found = collections.defaultdict(set)
        for row in rows:
            found[tuple(row[i] for i in (*fixed, *columns))].add(row[time])
        return sorted(map(len, found.values()))

    # A label has far fewer values than the table has rows.
    keys = [i for i in others if len({row[i] for row in rows}) <= max(len(rows) / 2, 1)]
    order = {cell: rough_time(cell) for cell in {row[time] for row in rows}}
    changes = {i: [(a, b) for a, b in itertools.pairwise(rows) if a[i] != b[i]] for i in keys}

    def is_plainly_a_label(i: int) -> bool:
        """Tell whether a column changes only as the time starts again, or names wells in turn."""
        restarts = sum(order[b[time]] < order[a[time]] for a, b in changes[i])
        in_turn = 2 * len(changes[i]) > len(rows) and not are_readings([row[i] for row in rows])
        return restarts >= 0.9 * len(changes[i]) or (in_turn and all(row[i] for row in rows))

    chosen = list(keys)
    doubtful = [i for i in keys if not is_plainly_a_label(i)]
    doubtful.sort(key=lambda i: (not _is_expected_to_change(header[i]), -len(changes[i])))
    for i in doubtful:  # those that are not needed to tell readings apart
        if sum(times_by(rest := [k for k in chosen if k != i])) == sum(times_by(chosen)):
            chosen = rest
    for i in (i for i in doubtful if i in chosen):  # those that cut curves into pieces
        rest = [k for k in chosen if k != i]
        if 4 * statistics.median(times_by(chosen)) < 3 * statistics.median(times_by(rest)):
            chosen = rest
    # A column that was not needed is a label all the same, if it splits no curve.
    count = len(times_by(chosen))
    chosen = [i for i in keys if i in chosen or len(times_by([*chosen, i])) == count]
    if chosen and 3 * statistics.median(times_by(chosen)) < min(len(order), 9):
        raise InputError(
            f"{page.source}: {listed([header[i] for i in chosen])} part the rows into curves of "
            f"very few times. Name the columns that tell curves apart, with {option('well')}."
        )
    return chosen


def _require_one_curve(
    page: Page,
    header: Row,
    groups: list[list[Row]],
    time: int,
    keys: list[int],
    changing: list[int],
) -> None:
    """Refuse a well that has each time again under another label, since it is several curves."""
    for group in groups:
        times = len({row[time] for row in group})
        if 4 * times > 3 * len(group):
            continue
        for i in changing:
            count = len({row[i] for row in group})
            if 1 < count <= len(group) / 2 and len({(r[time], r[i]) for r in group}) >= 1.5 * times:
                names = listed([f'"{header[k]}"' for k in [*keys, i]])
                raise InputError(
                    f"{page.source}, {group[0].place}: this well has its times again for each "
                    f'"{header[i]}". To make a curve of each, give {names} as {option("well")}. '
                    f'If they are different reads, rename "{header[i]}" to "read".'
                )
