"""Wide tables of histograms, whose headings are numbers, and bins that are known by one size."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from debjax.errors import InputError
from debjax.tables.numbers import decimal_mark, is_missing, is_number
from debjax.tables.table import Column, Selection, Table


def unstack(
    table: Table, named: Sequence[Column], where: Mapping[str, str | float], decimal: str | None
) -> Selection:
    """A row for each cell under a numeric heading: the `named` columns, the heading, the value."""
    numbers = [sum(map(is_number, row.cells)) for row in table.rows]
    first = 0 if table.headed else next((i for i, n in enumerate(numbers) if n >= 2), 0)
    header, body = (
        table.rows[first],
        dataclasses.replace(table, rows=table.rows[first:], headed=True),
    )
    own = {body.index(column, header) for column in [*named, *where]}
    columns = [i + 1 for i, cell in enumerate(header.cells) if i not in own and is_number(cell)]
    if not columns:
        raise InputError(
            f"{table.source}, {header.place}: a wide table needs numbers as headings, without "
            "units: the size of each class, or the time of each sample."
        )
    for i, cell in enumerate(header.cells):
        if i not in own and not is_number(cell) and any(is_number(r[i]) for r in body.rows[1:]):
            what = "blank" if is_missing(cell) else f'"{cell[:60]}"'
            raise InputError(
                f"{table.source}, {header.place}: heading {i + 1} is {what}, over numbers. Give it "
                "its size or its time, or remove the column."
            )
    commas = decimal_mark(header[column - 1] for column in columns)[0] == ","
    found = body.select([*named, *columns], where, decimal or ("," if commas else None))
    mark = decimal or ("," if "decimal commas" in found.notes else None)
    alone = dataclasses.replace(body, rows=[header, header])
    headings = alone.select(columns, None, mark).values[0]
    given, cells = np.split(found.values, [len(named)], axis=1)
    rows = [np.repeat(given, len(columns), axis=0), np.tile(headings, len(cells)), cells.ravel()]
    places = [f"{place}, column {column}" for place in found.places for column in columns]
    names = [*found.headings[: len(named)], "", "amount"]
    return Selection(np.column_stack(rows), names, places, [*found.notes, "wide"])


def edges_about(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's edges, half way to its neighbours on the scale on which they are more even."""
    sizes, which = np.unique(centres, return_inverse=True)
    if len(sizes) < 3:
        raise InputError("there must be three or more size classes.")

    def unevenness(places: np.ndarray) -> float:
        return float(np.std(np.log(np.diff(places))))

    logged = sizes[0] > 0 and unevenness(np.log(sizes)) < unevenness(sizes)
    places = np.log(sizes) if logged else sizes
    middles = (places[1:] + places[:-1]) / 2
    edges = np.concatenate([2 * places[:1] - middles[:1], middles, 2 * places[-1:] - middles[-1:]])
    edges = np.exp(edges) if logged else np.maximum(edges, min(sizes[0], 0.0))
    return edges[which], edges[which + 1]


def unwrapped(times: np.ndarray, period: float) -> np.ndarray:
    """Times on a clock that returns to 0 after each `period`, as times that go on."""
    filled = ~np.isnan(times)
    times = times.copy()
    times[filled] += period * np.cumsum(np.diff(times[filled], prepend=-np.inf) < 0)
    return times
