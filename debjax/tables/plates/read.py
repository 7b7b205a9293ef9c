"""Reading the exports of plate readers, with their layouts."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from debjax.errors import InputError, suggest
from debjax.support.advice import option
from debjax.support.findings import Finding, listed
from debjax.tables.plates.cell_values import mark_of, numbers_of
from debjax.tables.plates.drawn_reads import drawn_on_sheets
from debjax.tables.plates.headings import seconds_in
from debjax.tables.plates.labelling import labelled
from debjax.tables.plates.layouts import PlateLayout, layouts_in
from debjax.tables.plates.pages import Page, pages_of
from debjax.tables.plates.read_choice import chosen_read, with_distinct_reads
from debjax.tables.plates.scanning import blocks_in
from debjax.tables.plates.times import scale_of, steps_back, times_of
from debjax.tables.plates.traces import NamedHeadings, TraceBlock
from debjax.tables.plates.wells import Plates, Well, key_of, positions_of
from debjax.tables.rows import folded


class _OnePlate(NamedTuple):
    """The wells of one plate, with times in the file's own `unit`."""

    wells: list[Well]
    unit: str
    source: str
    note: str
    findings: list[Finding]


def read_plates(
    sources: Sequence[Path | pd.DataFrame],
    *,
    layouts: Sequence[Path | pd.DataFrame] = (),
    read: str | None = None,
    time: str | None = None,
    value: str | None = None,
    well: Sequence[str] = (),
    time_unit: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Plates:
    """Read the curves of one or more plates, and label them.

    Args:
        sources: The exports or tables, as files or frames.
        layouts: What is in each well, as drawn plates or as tables.
        read: The read to take, if the files have several.
        time: The heading of the times, if it is not a usual one.
        value: The heading of the readings in a long table.
        well: The headings of the columns that tell the curves of a long table apart.
        time_unit: The unit of the times that are returned. Times whose unit the file does not
            give are taken to be in it already.
        sheet: The one sheet to read from each workbook of data.
        decimal: The decimal mark of the data, if they do not show it.

    Examples:
        >>> table = pd.DataFrame({"Time": ["0:00:00", "0:30:00"], "A1": [0.1, 0.2], "A2": 0.1})
        >>> layout = pd.DataFrame({"well": ["A01"], "strain": ["K-12"]})
        >>> first = read_plates([table], layouts=[layout]).wells[0]
        >>> first.name, first.times.tolist(), first.labels
        ('A1', [0.0, 0.5], {'strain': 'K-12'})
    """
    if not len(sources):
        raise InputError("there are no data. Give at least one file from a plate reader.")
    if decimal not in (None, ".", ","):
        raise InputError(f'{option("decimal")} must be "." or ",", and not "{decimal}".')
    named_headings = NamedHeadings(time, value, [well] if isinstance(well, str) else well)
    chosen, reads, taken, findings, notes, checksums = [], {}, {}, [], [], {}
    for number, source in enumerate(sources, 1):
        pages = pages_of(source, "the data" if len(sources) == 1 else f"table {number}", sheet)
        if pages[0].file in checksums:
            raise InputError(f"{pages[0].file} is given twice. Give each file once.")
        checksums[pages[0].file] = pages[0].checksum
        blocks = _blocks_of(pages, named_headings, notes)
        names = list(dict.fromkeys(block.read for block in blocks))
        name, found = chosen_read(blocks, read, pages[0].file)
        reads |= dict.fromkeys(filter(None, names))
        taken.setdefault(name, pages[0].file)
        findings += found
        chosen += [block for block in blocks if block.read == name]
    if len(named := [name for name in taken if name]) > 1:
        findings.append(
            Finding("plate-reads-differ", reads=named, sources=[taken[n] for n in named])
        )
    plates = [_one_plate(name, blocks, decimal) for name, blocks in _by_plate(chosen).items()]
    wells, unit = _in_one_unit(plates, time_unit)
    notes = [plate.note for plate in plates] + notes
    findings += [finding for plate in plates for finding in plate.findings]
    described = _layouts_of(layouts, wells, notes, checksums)
    wells, columns, found = labelled(wells, described)
    findings += found
    return Plates(
        wells=_with_final_names(wells, len(plates) > 1),
        columns=columns,
        time_unit=unit,
        read=next(iter(named), ""),
        reads=list(reads),
        notes=notes,
        findings=[one for i, one in enumerate(findings) if one not in findings[:i]],
        checksums=checksums,
    )


def _blocks_of(
    pages: list[Page], named_headings: NamedHeadings, notes: list[str]
) -> list[TraceBlock]:
    """Find the curves in the pages of one file."""
    found = [with_distinct_reads(blocks_in(page, named_headings)) for page in pages]
    if any(found):
        empty = [page for page, blocks in zip(pages, found, strict=True) if not blocks]
        notes += [f"{page.source}: no curves were found, so it was left out." for page in empty]
        return [block for blocks in found for block in blocks]
    if blocks := drawn_on_sheets(pages):
        return blocks
    if named_headings.time is not None:
        widest = max(pages[0].rows[:200], key=lambda row: sum(map(bool, row.cells)))
        cells = [cell for page in pages for row in page.rows[:200] for cell in row.cells]
        if folded(named_headings.time) not in map(folded, cells):
            hint = suggest(named_headings.time, filter(None, widest.cells))
            raise InputError(f'{pages[0].file} has no heading "{named_headings.time}". {hint}')
    raise InputError(
        f"{pages[0].file} has no curves in a form that debjax knows. Export a table with a column "
        'headed "Time" and a column for each well, or name the heading of the times with '
        f"{option('time')}."
    )


def _by_plate(blocks: list[TraceBlock]) -> dict[str, list[TraceBlock]]:
    """Name each plate by as much of its file, its sheet and its own name as tells it apart."""
    plates: dict[tuple[str, str, str], list[TraceBlock]] = {}
    for block in blocks:
        plates.setdefault((block.page.file, block.page.sheet, block.plate), []).append(block)
    stems = {block.page.file: block.page.stem or block.page.file for block in blocks}
    if len(set(stems.values())) < len(stems):
        stems = {file: str(Path(file).with_suffix("")) for file in stems}
    if len(set(stems.values())) < len(stems):
        stems = {file: file for file in stems}
    named = {}
    for (file, sheet, plate), own in plates.items():
        sheets = {key[1] for key in plates if key[0] == file}
        beside = [key for key in plates if key[:2] == (file, sheet)]
        is_own = bool(plate) and not own[0].page.maker
        is_unique = is_own and sum(key[2] == plate for key in plates) == 1
        levels = (stems[file], stems), (sheet, sheets), (plate or "-", beside)
        parts = [part for part, alternatives in levels if len(alternatives) > 1]
        name = plate if is_unique else " ".join(parts) or stems[file]
        named[name if name not in named else f"{file} {sheet} {plate}"] = own
    return named


def _one_plate(name: str, blocks: list[TraceBlock], decimal: str | None) -> _OnePlate:
    """Turn the cells of one plate into numbers."""
    page = blocks[0].page
    traces = [trace for block in blocks for trace in block.traces]
    whole = dataclasses.replace(blocks[0], traces=traces)
    mark = mark_of(whole, decimal)
    columns = list(dict.fromkeys(trace.times for trace in traces))
    scale = scale_of(columns, page, mark)
    times = {column: times_of(column, scale, page.source) for column in columns}
    wells, places = [], {}
    for trace, position in zip(traces, positions_of([one.name for one in traces]), strict=True):
        if (earlier := places.setdefault(key_of(trace.name), trace)) is not trace:
            raise InputError(
                f'{page.source} has the well "{trace.name}" twice, in {earlier.place} and '
                f"{trace.place}. Give each curve a name of its own."
            )
        values = numbers_of(trace, mark, decimal is not None, page.source)
        if page.maker and not any(trace.cells):
            continue  # an instrument lists the whole plate, though it read only a part
        order = np.argsort(times[trace.times], kind="stable")
        order = order[np.isfinite(values[order])]
        counts = int(np.isnan(values).sum()), int(np.isinf(values).sum())
        curve = times[trace.times][order], values[order]
        wells.append(Well(trace.name, name, position, *curve, trace.labels, *counts))
    if not any(len(well.values) for well in wells):
        raise InputError(f"{page.source} has no number in any well. Check that the run was saved.")
    findings = [*scale.findings, *(one for block in blocks for one in block.findings)]
    findings += steps_back(times, page.source)
    parts = [f"{page.maker} export" if page.maker else "", page.form, whole.shape]
    parts.append(f"{len(wells)} wells at {max(len(well.times) for well in wells)} times")
    parts += [f'the read "{whole.read}"' if whole.read else "", scale.form, *whole.remarks]
    if any(t.max() >= 24 > max(scale.times.values()) for t in times.values() if len(t)):
        parts.append("a clock that turns over at 24 hours")
    if unread := len(traces) - len(wells):
        parts.append(f"{unread} wells that were not read left out")
    if mark == ",":
        parts.append("decimal commas")
    where = f'{page.source}, plate "{whole.plate}"' if whole.plate in name and whole.plate else ""
    note = f"{where or page.source}: {'; '.join(filter(None, parts))}."
    return _OnePlate(wells, scale.unit, page.source, note, findings)


def _in_one_unit(plates: list[_OnePlate], wanted: str | None) -> tuple[list[Well], str]:
    """Bring the times of all plates to the `wanted` unit, or else to one that they share."""
    units = list(dict.fromkeys(plate.unit for plate in plates))
    if not wanted and len(units) > 1 and "" in units:
        bare = next(plate for plate in plates if not plate.unit)
        raise InputError(
            f"the times of {bare.source} have no unit, while those of other plates do. Put it in "
            f'their heading, as in "Time (min)", or give it with {option("time_unit")}.'
        )
    unit = wanted or (units[0] if len(units) == 1 else "h")
    wells = []
    for plate in plates:
        own, target = seconds_in(plate.unit), seconds_in(unit)
        if own is not None and target is None:
            raise InputError(
                f'the times of {plate.source} cannot be converted to "{unit}". Give s, min, h or d '
                f"as {option('time_unit')}."
            )
        if own is None or target is None or own == target:
            wells += plate.wells
        else:
            wells += [dataclasses.replace(w, times=w.times * own / target) for w in plate.wells]
    return wells, unit


def _layouts_of(
    sources: Sequence[Path | pd.DataFrame],
    wells: list[Well],
    notes: list[str],
    checksums: dict[str, str],
) -> list[PlateLayout]:
    """Read the layouts, and add to the `notes` and the `checksums`."""
    names = {key_of(well.name) for well in wells}
    layouts = []
    for number, source in enumerate(sources, 1):
        pages = pages_of(source, "the layout" if len(sources) == 1 else f"layout {number}")
        checksums[pages[0].file] = pages[0].checksum
        found = [layout for page in pages for layout in layouts_in(page, names)]
        if not found:
            raise InputError(
                f"{pages[0].file} is not a layout. Draw the plate with 1, 2, 3 along the top and "
                'A, B, C down the side, or give a table with a column "well" and others of labels.'
            )
        for layout in found:
            form = "a drawn plate" if layout.drawn else "a table"
            columns = listed([f'"{name}"' for name in layout.columns]) or "no labels"
            notes.append(f"{layout.page.source}: a layout as {form}, with {columns}.")
        layouts += found
    return layouts


def _with_final_names(wells: list[Well], is_several: bool) -> list[Well]:
    if is_several:
        return [dataclasses.replace(well, name=f"{well.plate}:{well.name}") for well in wells]
    return [dataclasses.replace(well, plate="") for well in wells]
