"""Layouts, which say what is in each well: drawn plates, and tables with a row for each well."""

import dataclasses
from typing import NamedTuple

from debjax.errors import InputError
from debjax.tables.plates import headings
from debjax.tables.plates.cell_labels import label_of, well_name
from debjax.tables.plates.drawn import Drawing, drawings_at, numbered_columns
from debjax.tables.plates.pages import Page
from debjax.tables.plates.wells import SHAPES, address_of, key_of, position_of
from debjax.tables.rows import Row

_ROWS_SEARCHED = 20
_NO_NAME = ("", "<>", "row", "rows", "well", "unnamed: 0", "\\", "/")


class LayoutEntry(NamedTuple):
    """What a layout says of one well. An empty `plate` means every plate."""

    plate: str
    well: str
    place: str
    labels: dict[str, str]


@dataclasses.dataclass(frozen=True)
class PlateLayout:
    """One drawn plate, or one table.

    Attributes:
        page: Where it stands.
        columns: The names of its labels.
        entries: Its wells.
        drawn: The rows and the columns of a drawn plate, counted from 0.
        plate_heading: The heading of a table's column of plates.
    """

    page: Page
    columns: list[str]
    entries: list[LayoutEntry]
    drawn: tuple[list[int], list[int]] | None = None
    plate_heading: str = ""


def layouts_in(page: Page, names: set[str]) -> list[PlateLayout]:
    """Find the layouts in a page. The `names` of the data's wells show a table's first column."""
    return _drawn(page) or _listed(page, names) or _bare(page)


def _drawn(page: Page) -> list[PlateLayout]:
    layouts = []
    index = after = 0
    while index < len(page.rows):
        drawings, stop = drawings_at(page, index)
        if drawings and headings.well_columns(page.rows[0].cells) and index and not layouts:
            return []  # a table's rows and columns
        for drawing in drawings:
            _require_shape(page, drawing, drawings, page.rows[stop : stop + 1])
            name = _name(page, drawing, page.rows[after:index], len(drawings) > 1)
            entries = [
                LayoutEntry("", address_of(r, c), row.place, {name: label_of(row[i], page)})
                for r, row in drawing.rows.items()
                for c, i in drawing.columns.items()
            ]
            shape = (sorted(drawing.rows), sorted(drawing.columns))
            layouts.append(PlateLayout(page, [name], entries, shape))
        index, after = stop, stop if drawings else after
    return layouts


def _name(page: Page, drawing: Drawing, above: list[Row], is_beside: bool) -> str:
    """Name a drawn plate by its corner, its title, its sheet or its file."""
    if drawing.corner.casefold() not in _NO_NAME:
        return drawing.corner
    left, right = min(drawing.columns.values()) - 1, max(drawing.columns.values()) + 1
    if above:
        cells = above[-1].cells[left:right] if is_beside else above[-1].cells
        if len(titles := list(filter(None, cells))) == 1 and not titles[0].startswith("sep="):
            return titles[0].rstrip(":")
    return page.sheet or page.stem or "label"


def _require_shape(page: Page, drawing: Drawing, beside: list[Drawing], below: list[Row]) -> None:
    """Refuse a drawn plate whose cells may not stand under their numbers."""
    last = max(drawing.columns.values())
    count = len(drawing.columns)
    for row in drawing.rows.values():
        is_long = bool(row[last + 1]) and not any(
            min(other.columns.values()) == last + 2 for other in beside
        )
        is_short = (
            len(row.cells) <= last and page.separator in (",", ";", " ") and any(row.cells[1:])
        )
        if is_long or is_short:
            raise InputError(
                f"{page.source}, {row.place} has {'more' if is_long else 'fewer'} cells than the "
                f"{count} columns that are numbered in {drawing.header.place}. Give each row one "
                "cell under each number, and number the columns in order."
            )
    final = max(row.line for row in drawing.rows.values())
    for row in below:
        filled = sum(bool(row[i]) for i in drawing.columns.values())
        if row.line == final + 1 and filled > 1 and not numbered_columns(row) and len(beside) == 1:
            raise InputError(
                f"{page.source}, {row.place} has labels, but no letter of a row. Start it with its "
                "letter, or part it from the plate by an empty row."
            )


def _listed(page: Page, names: set[str]) -> list[PlateLayout]:
    for index, header in enumerate(page.rows[:_ROWS_SEARCHED]):
        rows = [row for row in page.rows[index + 1 :] if any(row.cells)]
        if sum(map(bool, header.cells)) < 1 + (len(header.cells) < 2 or bool(header[0])):
            continue
        if keys := headings.well_columns(header.cells) or _column_of_names(header, rows, names):
            break
    else:
        return []
    plate = headings.plate_column(header.cells)
    columns = {i: cell for i, cell in enumerate(header.cells) if cell and i not in (*keys, plate)}
    for i, name in columns.items():
        if name in header.cells[:i]:
            raise InputError(f'{page.source} has two columns named "{name}". Rename one.')
    entries, seen = [], {}
    for row in rows:
        name = well_name([page.label(row[i]) for i in keys])
        labels = {column: label_of(row[i], page) for i, column in columns.items()}
        if any(row.cells[len(header.cells) :]):
            raise InputError(
                f"{page.source}, {row.place} has more cells than there are headings. Name each "
                "column, and put quotes around a label that has the separator in it."
            )
        if not name and any(labels.values()):
            raise InputError(f"{page.source}, {row.place} has labels but no well. Name its well.")
        entry = LayoutEntry("" if plate is None else row[plate], name, row.place, labels)
        if name and (earlier := seen.setdefault((entry.plate, key_of(name)), row)) is not row:
            raise InputError(
                f'{page.source} has the well "{name}" twice, in {earlier.place} and {row.place}. '
                'Delete one, or tell plates apart with a column "plate".'
            )
        if name:
            entries.append(entry)
    heading = "" if plate is None else header[plate]
    layout = PlateLayout(page, list(columns.values()), entries, plate_heading=heading)
    return [layout] if entries else []


def _column_of_names(header: Row, rows: list[Row], names: set[str]) -> list[int]:
    """Find a column that names wells under some other heading."""
    for test in (lambda cell: key_of(cell) in names, position_of):
        for i, heading in enumerate(header.cells):
            if not test(heading) and 2 * sum(bool(test(row[i])) for row in rows) > len(rows):
                return [i]
    return []


def _bare(page: Page) -> list[PlateLayout]:
    """Read a plate that has no letters and no numbers, if it has just the cells of a whole one."""
    widths = {len(row.cells) for row in page.rows}
    shape = (len(page.rows), max(widths))
    if shape not in SHAPES[2:] or len(widths) > 1 or not page.stem:
        return []
    if page.rows[-1].line - page.rows[0].line >= shape[0] or any(
        map(numbered_columns, page.rows[:1])
    ):
        return []
    name = page.sheet or page.stem
    entries = [
        LayoutEntry("", address_of(r, c), row.place, {name: label_of(cell, page)})
        for r, row in enumerate(page.rows)
        for c, cell in enumerate(row.cells)
    ]
    return [PlateLayout(page, [name], entries, (list(range(shape[0])), list(range(shape[1]))))]
